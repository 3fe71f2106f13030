"""Each layer's own γ, on the host."""

import math
from typing import Any, NamedTuple

from . import tuning


class Figures(NamedTuple):
    """What a step measured on the device, with p = B⁻¹g: ‖p‖, ⟨g, p⟩ and ⟨g, long mean⟩."""

    norm: float
    overlap: float
    slope: float


class Summary(NamedTuple):
    """Of a layer's last step. `change` estimates that of the objective to first order."""

    grad_norm: float
    growth: float
    change: float


class Radius:
    """A layer's step changes its entries by about γ·`size`. Its attributes are the entry's keys."""

    steps: int = 0  # How many gradients the layer has had,
    measured: int = 0  # and how many its factors have been offered.
    growth: float = 1.0  # γ over its first value.
    first_size: float = 0.0  # Of the layer's entries at the start,
    size: float = 0.0  # and the one in use.
    mean_norm: float = 0.0  # The running mean of the length of p,
    peak_norm: float = 0.0  # and its largest value.
    mean_slope: float = 0.0  # The running root mean square of the slope that `adapt` tests.
    # The last step moved by rate·growth·d, with d = −length·p/(offset + ‖p‖).
    rate: float = 0.0
    length: float = 0.0
    offset: float = 0.0
    extent: float = 0.0  # The norm of the layer, by `size`.
    scheduled: bool = False  # Whether a schedule was changing the rate.

    def __init__(self, entry: dict[str, Any]) -> None:
        self.__dict__ = entry

    def _own_gain(self, figures: Figures) -> float:
        """−⟨g, d⟩, for the batch that d was made from."""
        return self.length * figures.overlap / (self.offset + figures.norm) if figures.norm else 0.0

    def summary(self, figures: Figures) -> Summary:
        # B is scaled so that a step's norm is its change of the entries, over their size.
        grad_norm = figures.overlap / figures.norm * self.extent if figures.norm else 0.0
        share = tuning.LONG_SHARE
        change = share * figures.slope - (1 - share) * self._own_gain(figures)
        return Summary(grad_norm, self.growth, self.rate * self.growth * change)

    def resize(self, size: float) -> None:
        """Steps in proportion to the present size would let noise grow it exponentially."""
        self.first_size = self.first_size or size
        self.size = self.first_size * (size / self.first_size) ** tuning.SIZE_POWER

    def adapt(self, figures: Figures, first_gamma: float) -> None:
        """The paper's gradient test, late: γ grows while the recent steps still point downhill.

        The slope is that of a batch which those steps never saw.
        """
        norm, slope, own = figures.norm, -figures.slope, self._own_gain(figures)
        if not (self.rate and 0 < norm < math.inf):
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
        rise = (min(1.0, self.rate) * min(1.0, self.measured / tuning.FIRST_SLOPES)) ** 2
        fall = tuning.SCHEDULED_FALL if self.scheduled else 1.0
        change = evidence * (rise if evidence > 0 else fall) - tuning.NEEDED_EVIDENCE * fall
        speed = max(tuning.GAIN / math.sqrt(1 + self.steps / tuning.GAIN_STEPS), tuning.LEAST_GAIN)
        least = min(self._floor(), self.growth * tuning.CATCH_UP)
        most = tuning.LARGEST_GAMMA / math.sqrt(1 + self.steps / tuning.SETTLING_STEPS)
        self.growth = min(max(self.growth * math.exp(speed * change), least), most / first_gamma)

    def _noise(self) -> float:
        """Near 1 while the gradient stays as long as it ever was, as that of noisy labels does."""
        return (self.mean_norm / self.peak_norm) ** tuning.NOISE_POWER

    def _floor(self) -> float:
        """In a narrow valley the gradient pushes back whatever γ is, so the test needs a floor.

        It falls with time and with the gradient, and faster in noise, unless a schedule does the
        annealing.
        """
        if self.scheduled:
            return 1.0
        age = self.steps / tuning.FLOOR_STEPS
        floor = math.sqrt(self.mean_norm / self.peak_norm / (1 + age))
        return max(tuning.LEAST_GROWTH, floor / (1 + tuning.NOISY_FALL * self._noise() * age))


NUMBERS = {name: getattr(Radius, name) for name in Radius.__annotations__}


def long_weight(steps: int) -> float:
    """Of a new direction in the long mean."""
    return max(tuning.HORIZON / (steps + tuning.HORIZON), tuning.LEAST_WEIGHT)
