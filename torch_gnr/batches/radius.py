"""Each layer's own γ, on the host."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .. import tuning


class Pace(NamedTuple):
    """What all layers of a group share in one step.

    Attributes:
        rate: The group's `lr`.
        scheduled: Whether a schedule is changing it.
        first_gamma: Where γ starts, apart from the `gamma` option.
    """

    rate: float
    scheduled: bool
    first_gamma: float


@dataclass
class Radius:
    """A layer's step changes its entries by about γ·`size`.

    Attributes:
        steps: How many gradients the layer has had.
        growth: γ over its first value.
        first_size, size: The size of the layer's entries at the start, and the one in use.
        mean_norm: The running mean of the length of B⁻¹g.
        mean_slope: The running root mean square of the slope that `adapt` tests.
        measured: How many gradients its factors have been offered.
        peak_norm: The largest `mean_norm` so far.
    """

    steps: int = 0
    growth: float = 1.0
    first_size: float = 0.0
    size: float = 0.0
    mean_norm: float = 0.0
    mean_slope: float = 0.0
    measured: int = 0
    peak_norm: float = 0.0

    def resize(self, size: float) -> None:
        """Steps in proportion to the present size would let noise grow it exponentially."""
        self.first_size = self.first_size or size
        self.size = self.first_size * (size / self.first_size) ** tuning.SIZE_POWER

    def adapt(self, norm: float, slope: float, own: float, pace: Pace) -> None:
        """The paper's gradient test, late: γ grows while the recent steps still point downhill.

        `slope` is −⟨g, long mean⟩ for a batch that those steps never saw. `own` is −⟨g, d⟩ for
        the step that was made from that batch.
        """
        if not 0 < norm < math.inf:
            return
        weight = max(tuning.NORM_WEIGHT, 2 / (self.measured + 1)) if self.mean_norm else 1.0
        self.mean_norm += (norm - self.mean_norm) * min(1.0, weight)
        self.peak_norm = max(self.peak_norm, self.mean_norm)
        slope -= tuning.CONFIRMED_SHARE * self._noise() * own * long_weight(self.steps)
        if not 0 < abs(slope := slope / (self.mean_norm * self.size)) < math.inf:
            return
        weight = max(tuning.SLOPE_WEIGHT, 1 / max(1, self.measured - 1)) if self.mean_slope else 1.0
        self.mean_slope = math.hypot(self.mean_slope * (1 - weight) ** 0.5, slope * weight**0.5)
        evidence = max(-1.0, min(1.0, slope / self.mean_slope))
        # γ must not undo a schedule by growing, nor anneal a second time by falling.
        rise = (min(1.0, pace.rate) * min(1.0, self.measured / tuning.FIRST_SLOPES)) ** 2
        fall = tuning.SCHEDULED_FALL if pace.scheduled else 1.0
        change = evidence * (rise if evidence > 0 else fall) - tuning.NEEDED_EVIDENCE * fall
        speed = max(tuning.GAIN / math.sqrt(1 + self.steps / tuning.GAIN_STEPS), tuning.LEAST_GAIN)
        least = min(self._floor(pace), self.growth * tuning.CATCH_UP)
        most = tuning.LARGEST_GAMMA / math.sqrt(1 + self.steps / tuning.SETTLING_STEPS)
        self.growth = min(
            max(self.growth * math.exp(speed * change), least), most / pace.first_gamma
        )

    def _noise(self) -> float:
        """Near 1 while the gradient stays as long as it ever was, as that of noisy labels does."""
        return (self.mean_norm / self.peak_norm) ** tuning.NOISE_POWER

    def _floor(self, pace: Pace) -> float:
        """In a narrow valley the gradient pushes back whatever γ is, so the test needs a floor.

        It falls with time and with the gradient, and faster in noise, unless a schedule does the
        annealing.
        """
        if pace.scheduled:
            return 1.0
        age = self.steps / tuning.FLOOR_STEPS
        floor = math.sqrt(self.mean_norm / self.peak_norm / (1 + age))
        return max(tuning.LEAST_GROWTH, floor / (1 + tuning.NOISY_FALL * self._noise() * age))


def long_weight(steps: int) -> float:
    """Of a new direction in the long mean."""
    return max(tuning.HORIZON / (steps + tuning.HORIZON), tuning.LEAST_WEIGHT)
