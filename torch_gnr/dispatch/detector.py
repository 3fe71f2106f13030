"""Detecting whether the objective changes between steps, as it does on mini-batches.

A tested step, which is one with a trial, ends by evaluating the point at which the next step
starts. If the two losses at that point differ, the objective has changed. Where a large constant
hides such differences, the norms of the two gradients are compared in their place. All processes
share these numbers, so they decide alike.

Two calls of one objective can also differ, through nondeterministic kernels such as atomic
additions. Their relative difference is called the jitter. A jitter j explains a relative difference
between two losses of up to

    max(min(100·j, 0.001), 4·j).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..closure.comparison import relative_difference, same_loss_tolerance
from ..closure.forward_probe import ForwardProbe
from ..report import Step

# So many changes among so many of the latest comparisons mean mini-batches.
_CHANGES_FOR_MINI_BATCHES = 2
_REMEMBERED_COMPARISONS = 8
# The first steps of a run decide what kind it is.
_DECIDING_STEPS = 8

# A loss may differ by this multiple of the jitter, up to a small relative difference.
_LOSS_JITTER_MULTIPLE = 100
_SMALL_DIFFERENCE = 1e-3
# Beyond that difference the multiple is smaller, since another batch could hide behind a large one.
_LARGE_LOSS_JITTER_MULTIPLE = 4
# A gradient's norm may differ by this multiple of its own jitter.
_GRADIENT_JITTER_MULTIPLE = 100
# One measurement can show little jitter by chance, so it is measured up to this often.
_MAX_JITTER_MEASUREMENTS = 8
# A relative difference of this size counts as a change without a measurement, if the objective has
# changed lately and has never shown jitter.
_CLEAR_DIFFERENCE = 1e-2

# A loss that falls this often in a row may belong to one fixed objective, and so is tested again,
_SUSPICIOUS_FALLS = 7
# provided that this share of the run has passed since the last test.
_MIN_UNTESTED_SHARE = 0.25
# Any objective is tested again after this many steps.
_MAX_UNTESTED_STEPS = 256


def _difference_explained_by(jitter: float) -> float:
    """Return the largest relative difference that this jitter explains. Batches differ by more."""
    small_allowance = min(_LOSS_JITTER_MULTIPLE * jitter, _SMALL_DIFFERENCE)
    return max(small_allowance, _LARGE_LOSS_JITTER_MULTIPLE * jitter)


@dataclass
class StochasticityDetector:
    """What the losses of a run have shown about whether its objective changes.

    A step works on a copy, which is dropped if the step fails. A `state_dict` saves the fields by
    their order.

    Attributes:
        steps: How many steps have been taken.
        last_end_loss: The closure's loss where the last step ended, if that was computed.
        change_bits: A bit for each recent comparison, set if the objective had changed. The latest
            is the lowest bit. The start of the run counts as a change.
        jitter: The last relative difference above zero between two calls at one point.
        is_single_call_only: Whether the closure can be called only once in a step.
        returns_loss: Whether the closure returns the loss that it differentiates.
        last_tested_step: The number of the last step that ended with a known loss.
        last_untested_loss: The loss at the start of the last untested step.
        consecutive_falls: How often in a row that loss has fallen.
        last_end_gradient_norm: The gradient's norm where the last step ended, if `last_end_loss` is
            too coarse to show another batch.
        repeats_batches: Whether the script takes several steps on each of its batches.
    """

    steps: int = 0
    last_end_loss: float | None = None
    change_bits: int = 1
    jitter: float = 0.0
    is_single_call_only: bool = False
    returns_loss: bool = False
    last_tested_step: int = 0
    last_untested_loss: float | None = None
    consecutive_falls: int = 0
    last_end_gradient_norm: float | None = None
    repeats_batches: bool = False

    @property
    def has_detected_mini_batches(self) -> bool:
        """Whether the evidence so far says that the closure runs on mini-batches."""
        return self.repeats_batches or self.change_bits.bit_count() >= _CHANGES_FOR_MINI_BATCHES

    @property
    def is_in_doubt(self) -> bool:
        """Whether it is worth a forward pass to see if the objective still changes."""
        if self.repeats_batches:
            return False
        has_changed_last_time = bool(self.change_bits & 1)
        if not (self.has_detected_mini_batches and has_changed_last_time):
            return True
        untested_steps = self.steps - self.last_tested_step
        keeps_falling = self.consecutive_falls >= _SUSPICIOUS_FALLS
        if keeps_falling and untested_steps >= _MIN_UNTESTED_SHARE * self.steps:
            return True
        return untested_steps >= _MAX_UNTESTED_STEPS

    @property
    def is_in_first_steps(self) -> bool:
        """Whether the run is still in the steps that decide what kind it is."""
        return self.steps < _DECIDING_STEPS

    def detect_change(
        self,
        probe: ForwardProbe,
        evaluate_loss: Callable[[], float],
        evaluate_norm: Callable[[], float],
    ) -> bool:
        """Note and return whether the objective has changed since the end of the last step.

        `probe` has the loss at this step's start. `evaluate_loss` and `evaluate_norm` call the
        closure there once more, for its loss and its gradient's norm, and are used only if needed.
        If the last step left no loss, or both losses are zero, no comparison is counted.
        """
        self.returns_loss = probe.returns_loss
        if self.last_end_loss is None or self.last_end_loss == probe.loss == 0:
            return False
        has_changed = self._loss_differs(probe, evaluate_loss)
        if not has_changed and self.last_end_gradient_norm is not None:
            has_changed = self._gradient_differs(evaluate_norm, probe.epsilon)
        history = (self.change_bits << 1) | int(has_changed)
        self.change_bits = history % 2**_REMEMBERED_COMPARISONS
        return has_changed

    def discount_last_change(self) -> None:
        """Count the last comparison, which found a change, as if it had found none."""
        self.change_bits -= 1

    def _loss_differs(self, probe: ForwardProbe, evaluate_loss: Callable[[], float]) -> bool:
        """Tell whether the loss differs from the last step's by more than rounding and jitter."""
        assert self.last_end_loss is not None
        difference = relative_difference(self.last_end_loss, probe.loss)
        if difference <= same_loss_tolerance(probe.epsilon):
            return False
        if difference <= min(_LOSS_JITTER_MULTIPLE * self.jitter, _SMALL_DIFFERENCE):
            return False  # The jitter that is already known explains it.
        has_changed_lately = self.change_bits > 0
        is_clear = difference >= _CLEAR_DIFFERENCE and has_changed_lately and not self.jitter
        if is_clear or math.isinf(difference):
            return True
        return not self._measured_jitter_explains(difference, probe.loss, evaluate_loss)

    def _measured_jitter_explains(
        self, difference: float, loss: float, evaluate_loss: Callable[[], float]
    ) -> bool:
        """Measure `jitter` anew, and tell whether it explains this relative difference.

        It is measured at this very point, since it grows relative to a falling loss.
        """
        for _ in range(_MAX_JITTER_MEASUREMENTS):
            jitter_here = relative_difference(evaluate_loss(), loss)
            if jitter_here:
                self.jitter = jitter_here
            if difference <= _difference_explained_by(jitter_here):
                return True
            if difference > _LOSS_JITTER_MULTIPLE * self.jitter:
                break  # No further measurement could explain it.
        return False

    def _gradient_differs(self, evaluate_norm: Callable[[], float], epsilon: float) -> bool:
        """Tell whether the gradient's norm differs by more than rounding and jitter."""
        assert self.last_end_gradient_norm is not None
        norm_here = evaluate_norm()
        difference = relative_difference(self.last_end_gradient_norm, norm_here)
        if difference <= math.sqrt(epsilon):
            return False
        # Near a minimum, nondeterministic kernels change all the digits of a gradient.
        gradient_jitter = relative_difference(evaluate_norm(), norm_here)
        return difference > _GRADIENT_JITTER_MULTIPLE * gradient_jitter

    def record_step(self, step: Step) -> None:
        """Count a finished step, and keep what the next one will be compared with."""
        if step.end_loss is not None:
            self.last_tested_step = self.steps
            self.consecutive_falls = 0
        elif step.loss is not None:
            if math.isfinite(step.loss):
                self._note_untested_loss(step.loss)
            elif self.steps == 0:
                return  # A first batch without a finite loss says nothing about the objective.
        self.steps += 1
        self.last_end_loss = step.end_loss
        self.last_end_gradient_norm = step.end_gradient_norm

    def _note_untested_loss(self, loss: float) -> None:
        """Count how often in a row the loss at the start of an untested step has fallen."""
        if self.last_untested_loss is not None and loss < self.last_untested_loss:
            self.consecutive_falls += 1
        else:
            self.consecutive_falls = 0
        self.last_untested_loss = loss
