"""Each tensor's own γ, on the host. It is in the units of the tensor's entries."""

import math
from typing import Any

from torch import Tensor

from . import tuning

_POINTS = 3  # A matrix with no more columns may hold points in space.
_SAMPLE = 512  # So many rows and columns tell as much as all of them.


def is_untrained(matrix: Tensor, is_vector: bool) -> bool:
    """Whether the entries are all alike, or look like independent noise around zero.

    Training correlates the rows. Points do not, so a narrow matrix must also fill the range that
    PyTorch draws a layer's weights from.
    """
    corner = matrix[:_SAMPLE, :_SAMPLE]
    if corner.numel() > 1 and bool((matrix == matrix[0, 0]).all()):
        return True
    (rows, columns), unit = corner.shape, corner / corner.square().mean().sqrt()
    fills_range = 0.5 < float(corner.abs().max()) ** 2 * columns <= 1
    if is_vector or (columns <= _POINTS and not fills_range):
        return False
    correlation = float((unit.T @ unit).square().sum()) / (rows * columns * (rows + columns + 1))
    return correlation < 1.1 + 3 / math.sqrt(rows * columns)  # Noise gives 1, but for chance.


class Radius:
    """Its attributes are the keys of a parameter's entry in the state."""

    steps: int = 0  # How many gradients the tensor has had,
    age: int = 0  # and how many since its factors were new.
    graph_age: int = 0  # Until this age, they are measured from the graph and not from gradients.
    untrained: bool = False  # As it was at the start.
    size: float = 0.0  # Of its entries,
    reached: float = 0.0  # and the root of how many of them have had a gradient.
    gamma: float = 0.0
    first_gamma: float = 0.0
    bold: float = 0.0  # The first γ of a bold start, over `size`.
    trust: float = 1.0  # What the trials have left of γ.
    mean_norm: float = 0.0  # The running mean of ‖p‖,
    peak_norm: float = 0.0  # and its largest value.
    mean_slope: float = 0.0  # The running root mean square of the slope that `adapt` tests.
    direct: float = 1.0  # What is left of the step's direct part.
    scale: float = 0.0  # `last` is this multiple of the last p,
    last_norm: float = 0.0  # and has this norm.
    last_length: float = 0.0  # The last step went back by this multiple of `last`,
    long_length: float = 0.0  # and by this one of `long`.

    def __init__(self, entry: dict[str, Any]) -> None:
        self.__dict__ = entry

    @property
    def _left(self) -> float:
        """Of the gradient's greatest length. Long steps at a loss near zero can only do harm."""
        return self.mean_norm / self.peak_norm if self.peak_norm else 1.0

    @property
    def in_use(self) -> float:
        bold = self.bold * self.size * self._left**0.5 / (1 + self.steps / (2 * tuning.HORIZON))
        return self.trust * max(self.gamma, bold)

    def resize(self, matrix: Tensor, is_vector: bool, multiplier: float) -> None:
        """γ follows the size by its root. In proportion, noise would grow both exponentially."""
        size = float(matrix.norm()) / math.sqrt(matrix.numel())
        if not self.first_gamma:
            self.untrained = self.untrained or is_untrained(matrix, is_vector)
        if is_vector:  # It may be passing through zero.
            size = max(self.size, size) or tuning.LEAST_SIZE
        elif self.untrained or not size:
            size = max(size, tuning.LEAST_SIZE / math.sqrt(3 * matrix.shape[1]))
        if not self.first_gamma:
            wide = min(1.0, tuning.USUAL_ENTRIES / matrix.numel()) ** 0.25
            share = tuning.FIRST_GAMMA * wide if self.untrained else tuning.CAUTIOUS_GAMMA
            is_gain = is_vector and self.untrained  # It needs no longer steps than a bias of 0.
            self.first_gamma = (
                multiplier * share * (min(size, tuning.LEAST_SIZE) if is_gain else size)
            )
            self.gamma = self.gamma or self.first_gamma
        growth, self.size = math.sqrt(size / (self.size or size)), size
        self.gamma, self.first_gamma = self.gamma * growth, self.first_gamma * growth

    def embolden(self, is_head: bool) -> None:
        """Long steps replace random features by learnt ones. Those of a head would add noise."""
        if is_head:
            self.gamma = self.first_gamma = self.gamma * tuning.CAUTIOUS_GAMMA / tuning.FIRST_GAMMA
        else:
            self.bold = tuning.BOLDNESS * self.gamma / self.size

    def adapt(self, norm: float, slope: float, rate: float, scheduled: bool) -> None:
        """The paper's gradient test, late: γ grows while the recent steps still point downhill.

        `slope` is ⟨g, long⟩ for a batch that those steps never saw.
        """
        weight = max(tuning.NORM_WEIGHT, 2 / (self.age + 1)) if self.mean_norm else 1.0
        self.mean_norm += (norm - self.mean_norm) * weight
        self.peak_norm = max(self.peak_norm, self.mean_norm)
        if 0 < abs(slope := slope / self.mean_norm) < math.inf:
            weight = max(tuning.WEIGHT, 1 / max(1, self.age - 1)) if self.mean_slope else 1.0
            self.mean_slope = math.hypot(self.mean_slope * (1 - weight) ** 0.5, slope * weight**0.5)
            evidence = max(-1.0, min(1.0, slope / self.mean_slope))
            if evidence > 0:  # γ must not undo a schedule, or a trial's verdict, by growing.
                evidence *= (min(1.0, rate) * self.trust) ** 2
            self.gamma *= math.exp(tuning.GAIN * self._settled() * (evidence - tuning.MARGIN))
        self.gamma = max(
            self.gamma, self.first_gamma * (tuning.SCHEDULED_FLOOR if scheduled else self._floor())
        )

    def limit(self, is_lone: bool, multiplier: float) -> None:
        """A lone number is often a multiplier, whose gradient answers late to what it does."""
        usual = tuning.LARGEST_GAMMA * self.size * self._settled() * self._left**0.25
        most = tuning.CAUTIOUS_GAMMA * max(1.0, self.size) if is_lone else usual
        self.gamma = min(self.gamma, multiplier * min(usual, most))

    def _settled(self) -> float:
        return 1 / math.sqrt(1 + self.steps / tuning.HORIZON)

    def _floor(self) -> float:
        """In a narrow valley the gradient pushes back whatever γ is, so the test needs a floor.

        A gradient that stays as long as it ever was is mostly noise, as that of noisy labels is.
        """
        noise = 1 + 2 * self._left**4 * self.steps / tuning.FLOOR_STEPS
        return math.sqrt(self._left / (1 + self.steps / tuning.FLOOR_STEPS)) / noise

    def after_trial(self, halvings: int) -> None:
        """The paper's rule, up to the γ that later batches bear out."""
        self.trust = self.trust / 2**halvings if halvings else min(1.0, 2 * self.trust)

    def damp(self, cosine: float) -> None:
        """A direction that reverses the last one has overshot across a narrow valley."""
        direct = self.direct * math.exp(tuning.GAIN * (cosine + tuning.OPPOSITION))
        self.direct = min(1.0, max(tuning.WEIGHT**2, direct))


NUMBERS = {name: getattr(Radius, name) for name in Radius.__annotations__}
