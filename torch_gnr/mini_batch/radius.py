"""Each tensor's own γ, on the host. It is in the units of the tensor's entries."""

import math
from typing import Any

from . import tuning


class Radius:
    """Its attributes are the keys of a parameter's entry in the state."""

    steps: int = 0  # How many gradients the tensor has had,
    age: int = 0  # and how many since its factors were new.
    graph_age: int = 0  # Until this age, they are measured from the graph and not from gradients.
    exact: bool = False  # Whether that gave the Gauss-Newton matrix, and not the empirical Fisher.
    untrained: bool = False  # As it was at the start.
    solved: bool = False  # Whether it was solved for on its first batches, so is near its place.
    size: float = 0.0  # Of its entries,
    reached: float = 0.0  # and the root of how many of them have had a gradient.
    gamma: float = 0.0
    first_gamma: float = 0.0
    bold: float = 0.0  # The first γ of a bold start, over `size`.
    lag: float = 1.0  # What that start leaves of a head's γ.
    trust: float = 1.0  # What the trials have left of γ.
    mean_norm: float = 0.0  # The running mean of ‖p‖,
    peak_norm: float = 0.0  # and its largest value.
    mean_slope: float = 0.0  # The running root mean square of the slope that `adapt` tests.
    pushback: float = 0.0  # The running mean of the evidence against γ, from −1 to 1.
    direct: float = 1.0  # What is left of the step's direct part.
    last_norm: float = 0.0  # That of the entry's "last".
    unit: float = 1.0  # The running mean of d is this times the entry's "long".
    scale: float = 0.0  # In the last step, d was this times p,
    length: float = 0.0  # and the step was this times a mean of d's.
    __slots__ = ("__dict__", "_multiplier")

    def __init__(self, entry: dict[str, Any], multiplier: float) -> None:
        """`multiplier` is the constructor's `gamma`, which is no part of the state."""
        self.__dict__, self._multiplier = entry, multiplier

    @property
    def _left(self) -> float:
        """Of the gradient's greatest length. Long steps at a loss near zero can only do harm."""
        return self.mean_norm / self.peak_norm if self.peak_norm else 1.0

    @property
    def _fading(self) -> float:
        """What is left of a bold start."""
        return math.sqrt(self._left) / (1 + self.steps / tuning.BOLD_STEPS) ** 2

    @property
    def in_use(self) -> float:
        return self.trust * max(self.gamma, self.bold and self.bold * self.size * self._fading)

    def resize(self, size: float, widths: tuple[int, int], is_vector: bool, drawn: bool) -> None:
        """γ follows the size by its root. In proportion, noise would grow both exponentially.

        A bias in the range that PyTorch has `drawn` it from may well be new, so it starts halfway
        between a trained one and one of 0.
        """
        if is_vector:  # It may be passing through zero.
            size = max(self.size, size) or tuning.LEAST_SIZE
        elif self.untrained or not size:
            size = max(size, tuning.LEAST_SIZE / math.sqrt(3 * widths[1]))
        if not self.first_gamma:
            wide = min(1.0, tuning.USUAL_ENTRIES / math.prod(widths)) ** 0.5
            new, trained = tuning.FIRST_GAMMA * wide**0.5, tuning.CAUTIOUS_GAMMA * wide
            if self.untrained:  # A norm's gain needs no longer steps than a bias of 0.
                first = new * (min(size, tuning.LEAST_SIZE) if is_vector else size)
            elif drawn:
                first = math.sqrt(new * tuning.LEAST_SIZE * trained * size)
            else:
                first = trained * size
            self.first_gamma = self._multiplier * first
            self.gamma = self.gamma or self.first_gamma
        self.rescale(math.sqrt(size / (self.size or size)))
        self.size = size

    def embolden(self) -> None:
        """For a hidden layer. Long steps replace random features by learnt ones."""
        self.bold = tuning.BOLDNESS * self.gamma / self.size

    def renew(self) -> None:
        """For a bias that started halfway, and is now known to be new."""
        unit = min(tuning.BOLDNESS * self.size, tuning.LEAST_SIZE)
        self.rescale(self._multiplier * tuning.FIRST_GAMMA * unit / self.first_gamma)

    def hold_back(self, share: float) -> None:
        """For a head with this share of the weights. A small one only adds noise at first."""
        self.lag = min(1.0, max(tuning.WEIGHT**2, share))
        self.gamma *= self.lag

    def rescale(self, factor: float) -> None:
        self.gamma, self.first_gamma = self.gamma * factor, self.first_gamma * factor

    def adapt(self, norm: float, slope: float, rate: float, scheduled: bool) -> None:
        """The paper's gradient test, late: γ grows while the recent steps still point downhill.

        `slope` is ⟨g, long⟩ for a batch that those steps never saw.
        """
        # This mean sets κ. It is slow, so that steps shrink as the gradient vanishes.
        weight = max(tuning.WEIGHT**2, 2 / (self.age + 1)) if self.mean_norm else 1.0
        self.mean_norm += (norm - self.mean_norm) * weight
        self.peak_norm = max(self.peak_norm, self.mean_norm)
        if 0 < abs(slope := slope / self.mean_norm) < math.inf:
            weight = max(tuning.WEIGHT, 1 / max(1, self.age - 1)) if self.mean_slope else 1.0
            self.mean_slope = math.hypot(self.mean_slope * (1 - weight) ** 0.5, slope * weight**0.5)
            evidence = max(-1.0, min(1.0, slope / self.mean_slope))
            weight = max(tuning.WEIGHT**2, 4 / (self.age + 4))
            self.pushback += (-evidence - self.pushback) * weight
            if evidence > 0:  # γ must not undo a schedule, or a trial's verdict, by growing.
                evidence *= (min(1.0, rate) * self.trust) ** 2
            self.gamma *= math.exp(tuning.GAIN * self._settled() * (evidence - tuning.MARGIN))
        floor = tuning.SCHEDULED_FLOOR if scheduled else self._floor()
        self.gamma = max(self.gamma, self.first_gamma * floor)

    def limit(self, is_lone: bool) -> None:
        """A lone number is often a multiplier, whose gradient answers late to what it does."""
        usual = tuning.LARGEST_GAMMA * self.size * self._settled() * self._left**0.25
        most = tuning.CAUTIOUS_GAMMA * max(1.0, self.size) if is_lone else usual
        self.gamma = min(self.gamma, self._multiplier * min(usual, most))

    def _settled(self) -> float:
        return 1 / math.sqrt(1 + self.steps / tuning.HORIZON)

    def _floor(self) -> float:
        """In a narrow valley the gradient pushes back whatever γ is, so the test needs a floor."""
        lag, time = self.lag / max(self.lag, self._fading), self.steps / tuning.FLOOR_STEPS
        return lag * math.sqrt(self._left / (1 + time)) / (1 + self._noise() * time)

    def _noise(self) -> float:
        """A gradient that stays as long as it ever was is mostly noise, as with noisy labels.

        One that steadily pushes back is not: it comes from the walls of a valley.
        """
        steady = min(1.0, max(0.0, 2 * self.pushback))
        return self._left**4 * (1 - steady**2) / 2

    def after_trial(self, halvings: int) -> None:
        """The paper's rule, up to the γ that later batches bear out."""
        self.trust = self.trust / 2**halvings if halvings else min(1.0, 2 * self.trust)

    def damp(self, turn: float, norm: float) -> None:
        """A direction that reverses the last one has overshot across a narrow valley."""
        if norm * self.last_norm > 0:
            cosine = turn / (norm * self.last_norm)
            direct = self.direct * math.exp(tuning.GAIN * (cosine + tuning.OPPOSITION))
            self.direct = min(1.0, max(tuning.WEIGHT**2, direct))
        self.last_norm = norm


NUMBERS = {name: getattr(Radius, name) for name in Radius.__annotations__}
