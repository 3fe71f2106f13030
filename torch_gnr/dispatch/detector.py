"""Whether the objective changes between steps, told from losses that all processes share.

A tested step ends by evaluating the point at which the next one starts. If the two losses differ,
the objective has changed. Where a large constant hides such differences, the norms of the two
gradients are compared in their place.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..closure.forward_probe import ForwardProbe, relative_difference, same_loss_tolerance
from ..report import Step

_WATCHED_STEPS = 8  # Two changes among this many comparisons mean mini-batches.
_JITTER_MULTIPLE = 100  # Of the difference between two calls at one point, from inexact kernels.
_SMALL_DIFFERENCE = 1e-3  # That multiple holds up to this relative difference,
_LARGE_JITTER_MULTIPLE = 4  # and this one beyond, where batches could hide behind it.
_MOST_LOOKS = 8  # One look can show little jitter by chance.
_LARGEST_JITTER = 1e-2  # An objective that has changed lately needs no look to differ by more.
_SUSPICIOUS_FALLS = 7  # A loss that falls this often in a row may belong to one fixed objective,
_LONGEST_UNTESTED = 256  # and so may any other, after this many steps.


def _allowance(jitter: float) -> float:
    """Return the largest difference that this jitter explains. Batches differ by more."""
    return max(min(_JITTER_MULTIPLE * jitter, _SMALL_DIFFERENCE), _LARGE_JITTER_MULTIPLE * jitter)


@dataclass
class StochasticityDetector:
    """A step works on a copy."""

    steps: int = 0  # How many have been taken.
    loss: float | None = None  # The closure's where the last step ended, if that was computed.
    changes: int = 1  # A bit for each recent comparison, the last lowest. The start counts as one.
    jitter: float = 0.0  # The last relative difference above zero between two calls at one point.
    single_calls: bool = False  # Whether the closure can be called only once a step.
    returns_loss: bool = False  # Whether it returns the loss that it differentiates.
    tested_at: int = 0  # The last step that ended with a known loss.
    last_start: float | None = None  # The last untested step's loss,
    falls: int = 0  # and how often in a row that has fallen.
    gradient_norm: float | None = None  # Where the last step ended, if `loss` is too coarse.
    repeats_batches: bool = False  # Whether the script takes several steps on each of its batches.

    @property
    def sees_batches(self) -> bool:
        return self.repeats_batches or self.changes.bit_count() >= 2

    @property
    def is_in_doubt(self) -> bool:
        """Whether it is worth a forward pass to see if the objective still changes."""
        if self.repeats_batches:
            return False
        since = self.steps - self.tested_at
        suspicious = self.falls >= _SUSPICIOUS_FALLS and since >= self.steps / 4
        confirmed = self.sees_batches and self.changes & 1
        return not confirmed or suspicious or since >= _LONGEST_UNTESTED

    @property
    def is_young(self) -> bool:
        """Whether the run is still in the steps that decide what kind it is."""
        return self.steps < _WATCHED_STEPS

    def compare(
        self, seen: ForwardProbe, again: Callable[[], float], gradient_norm: Callable[[], float]
    ) -> bool:
        """Note whether the objective has changed. The functions evaluate it here once more."""
        self.returns_loss = seen.returns_loss
        if self.loss is None or self.loss == seen.loss == 0:
            return False
        changed = self._loss_differs(seen, again)
        if not changed and self.gradient_norm is not None:
            changed = self._gradient_differs(gradient_norm, seen.epsilon)
        self.changes = (2 * self.changes + changed) % 2**_WATCHED_STEPS
        return changed

    def discount_last_change(self) -> None:
        """Count the last comparison, which found a change, as if it had found none."""
        self.changes -= 1

    def _loss_differs(self, seen: ForwardProbe, again: Callable[[], float]) -> bool:
        """Tell a new objective from the jitter of inexact kernels, such as atomic additions.

        That jitter is measured at this very point, since it grows relative to a falling loss.
        """
        assert self.loss is not None
        difference = relative_difference(self.loss, seen.loss)
        if difference <= same_loss_tolerance(seen.epsilon):
            return False
        if difference <= min(_JITTER_MULTIPLE * self.jitter, _SMALL_DIFFERENCE):
            return False
        is_clear = difference >= _LARGEST_JITTER and self.changes > 0 and not self.jitter
        if is_clear or math.isinf(difference):
            return True
        for _ in range(_MOST_LOOKS):
            jitter_here = relative_difference(again(), seen.loss)
            self.jitter = jitter_here or self.jitter
            if difference <= _allowance(jitter_here):
                return False
            if difference > _JITTER_MULTIPLE * self.jitter:  # No further look could explain it.
                break
        return True

    def _gradient_differs(self, gradient_norm: Callable[[], float], epsilon: float) -> bool:
        assert self.gradient_norm is not None
        here = gradient_norm()
        difference = relative_difference(self.gradient_norm, here)
        if difference <= math.sqrt(epsilon):
            return False
        # Near a minimum, inexact kernels change all the digits of a gradient.
        return difference > _JITTER_MULTIPLE * relative_difference(gradient_norm(), here)

    def note(self, step: Step) -> None:
        if step.end_loss is not None:
            self.tested_at, self.falls = self.steps, 0
        elif step.loss is not None and not math.isfinite(step.loss):
            if not self.steps:
                return  # A first batch without a loss says nothing about the objective.
        elif step.loss is not None:
            falling = self.last_start is not None and step.loss < self.last_start
            self.falls, self.last_start = self.falls + 1 if falling else 0, step.loss
        self.steps, self.loss = self.steps + 1, step.end_loss
        self.gradient_norm = step.end_gradient_norm
