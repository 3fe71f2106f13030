"""Each layer's own γ, on the host."""

import math
from dataclasses import dataclass

from .. import tuning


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
    """

    steps: int = 0
    growth: float = 1.0
    first_size: float = 0.0
    size: float = 0.0
    mean_norm: float = 0.0
    mean_slope: float = 0.0
    measured: int = 0

    def resize(self, size: float) -> None:
        """Steps in proportion to the present size would let noise grow it exponentially."""
        self.first_size = self.first_size or size
        self.size = self.first_size * (size / self.first_size) ** tuning.SIZE_POWER

    def adapt(
        self, norm: float, slope: float, rise: float, fall: float, first_gamma: float
    ) -> None:
        """The paper's gradient test, late: γ grows while the recent steps still point downhill.

        `slope` is −⟨g, mean of the recent steps⟩ for a batch that those steps never saw. `rise`
        and `fall` scale the two responses.
        """
        if not 0 < norm < math.inf:
            return
        weight = max(tuning.NORM_WEIGHT, 2 / (self.measured + 1)) if self.mean_norm else 1.0
        self.mean_norm += (norm - self.mean_norm) * min(1.0, weight)
        if not 0 < abs(slope := slope / (self.mean_norm * self.size)) < math.inf:
            return
        weight = max(tuning.SLOPE_WEIGHT, 1 / max(1, self.measured - 1)) if self.mean_slope else 1.0
        self.mean_slope = math.hypot(self.mean_slope * (1 - weight) ** 0.5, slope * weight**0.5)
        evidence = max(-1.0, min(1.0, slope / self.mean_slope))
        rise *= min(1.0, self.measured / tuning.FIRST_SLOPES) ** 2
        most = (
            tuning.LARGEST_GAMMA / math.sqrt(1 + self.steps / tuning.SETTLING_STEPS) / first_gamma
        )
        gain = max(tuning.GAIN / math.sqrt(1 + self.steps / tuning.GAIN_STEPS), tuning.LEAST_GAIN)
        change = evidence * (rise if evidence > 0 else fall) - tuning.NEEDED_EVIDENCE * fall
        growth = self.growth * math.exp(gain * change)
        self.growth = max(tuning.LEAST_GROWTH, min(most, growth))
