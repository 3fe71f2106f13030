"""How the gradient reaches the stepper: from `.grad`, or from a closure that a trial can test."""

import dataclasses
import functools
import math
import warnings
from typing import Any

import torch
from torch import Tensor

from ..closure import ranks
from ..closure.calls import Calls
from ..closure.glance import Glance, as_loss, glance, loss_here
from ..graph.internals import copy_each
from ..layout import Layout
from ..numerics import widest
from ..penalties import added_terms, move_inside
from ..report import NOT_FINITE, Status, Step
from . import fisher, tuning, update
from .stepper import MiniBatch, Reading


class ClosureSteps:
    def __init__(self, stepper: MiniBatch) -> None:
        self._stepper = stepper
        self.may_go_back = False  # Whether the last step had a closure and no trial.

    def from_one_call(self, calls: Calls, clear: bool) -> Step | None:
        """Also with no closure. The loss is this process's own, so it decides nothing."""
        returned = calls.plainly(clear, spare_others=False) if calls.closures else None
        calls.share_gradients()
        if all([p.grad is None for p in calls.parameters]):
            return None
        loss = as_loss(returned, calls.parameters[0])
        if not (
            reading := self._stepper.read(None if loss is None else calls.sign * loss, even_so=True)
        ).finite:
            return self.skipped(calls, returned)
        return Step(self._stepper.move(reading)[0], returned, by_gradients=True)

    def untested(self, calls: Calls, seen: Glance | None) -> Step:
        """One plain call. `seen` stands in for what a closure does not return."""
        returned = calls.plainly()
        calls.share_gradients()
        if (
            loss := as_loss(returned := seen.returned if seen else returned, calls.parameters[0])
        ) is not None:
            returned = returned if isinstance(returned, Tensor) else loss
            loss = ranks.mean(loss if calls.sign > 0 else -loss, calls.ranks)
        return self._moved(calls, self._stepper.read(loss), returned)

    def _moved(self, calls: Calls, reading: Reading, returned: Any) -> Step:
        """With no trial. A loss that is not finite does not hold up a gradient that is."""
        if not reading.sound and self.may_go_back:
            calls.keep()
            if (step := self._from_before(calls)) is not None:
                return step
            calls.restore_kept()
        if not reading.finite:
            return self.skipped(calls, returned)
        if not reading.sound:
            reading = self._stepper.read(None)._replace(loss=reading.loss)
        return Step(self._stepper.move(reading)[0], returned, reading.loss, by_gradients=True)

    def tested(self, calls: Calls, layout: Layout, seed: int) -> Step:
        """Measure the graph, and halve the step while it leaves the domain or climbs."""
        stepper = self._stepper
        calls.on_failure(restore := stepper.restorer())
        seen, parts = glance(calls, layout, lambda r: fisher.measure(r, stepper.stacks(), seed))
        shared = ranks.mean_by_name(parts, calls.ranks, layout.zeros())
        moments = {(id(layout.everything[k]), side, n): v for (k, side, n), v in shared.items()}
        calls.plainly()
        calls.share_gradients()
        calls.check_used([p.grad is not None for p in calls.parameters])
        reading = stepper.read(
            layout.zeros() + (0 if math.isfinite(seen.loss) else math.nan), moments
        )._replace(loss=seen.loss)
        if not reading.sound:
            return self._moved(calls, reading, seen.returned)
        gradients, before = (
            [p.grad for p in calls.parameters],
            [p.clone() for p in calls.parameters],
        )
        calls.keep()
        calls.on_failure(go_back := functools.partial(copy_each, calls.parameters, before))
        report, slope = stepper.move(reading)
        rounding = 8 * seen.epsilon * abs(value := seen.loss + reading.added)

        def ended(status: Status, trials: int, loss: float, added: float) -> Step:
            figures: Any = dict(loss_after=loss + added, trials=trials, status=status, tested=True)
            tested = dataclasses.replace(
                report, gamma=report.gamma / 2 ** max(0, trials - 1), **figures
            )
            return Step(tested, seen.returned, end_loss=loss, by_gradients=True)

        errors: list[Exception] = []
        for halvings in range(tuning.MAX_TRIALS):
            if all(map(torch.equal, calls.parameters, before)):
                return ended(
                    Status.ACCEPTED if layout.paused else Status.CONVERGED,
                    halvings,
                    seen.loss,
                    reading.added,
                )
            calls.set_gradients(gradients)
            added, loss = sum(map(float, added_terms(calls.groups))), _trial(calls, layout, errors)
            change = loss + added - value
            # The mean may point uphill on this batch, and that is no fault of the step's length.
            if math.isfinite(change) and (slope >= 0 or change <= max(-slope / 2, rounding)):
                for radius in (radius for stack in stepper.stacks() for radius in stack.radii):
                    radius.after_trial(halvings)
                return ended(Status.ACCEPTED, halvings + 1, loss, added)
            slope /= 2
            for parameter, x in zip(calls.parameters, before, strict=True):
                parameter.lerp_(x, 0.5)
        calls.raise_together(errors[-1] if len(errors) == tuning.MAX_TRIALS else None)
        go_back()
        restore()
        return ended(Status.STALLED, tuning.MAX_TRIALS, seen.loss, reading.added)

    def skipped(self, calls: Calls, returned: Any) -> Step:
        warnings.warn(NOT_FINITE, RuntimeWarning, stacklevel=1)
        calls.keep()
        calls.replay.spare_buffers()
        return Step(self._stepper.report(None, None, None, Status.SKIPPED), returned)

    def after_error(self, calls: Calls, error: Exception) -> Step | None:
        """A step, if the last one is to blame. Other processes would not join in a second call."""
        calls.undo()
        again = lambda: loss_here(calls, Layout(calls.groups))  # noqa: E731
        repeats = self.may_go_back and calls.ranks is None and calls.may_be_the_domain(error, again)
        return self._from_before(calls) if repeats else None

    def _from_before(self, calls: Calls) -> Step | None:
        """The last step had no trial, so this call was it. None if the batch is at fault."""
        layout, here = Layout(calls.groups), [p.clone() for p in calls.parameters]
        calls.on_failure(come_back := functools.partial(copy_each, calls.parameters, here))
        for stack in self._stepper.stacks():
            update.move_back(stack)
        move_inside(layout)
        if not math.isfinite(ranks.mean(loss_here(calls, layout, with_gradient=True), calls.ranks)):
            come_back()
            return None
        calls.take_back()
        calls.on_failure(self._stepper.restorer())
        self.may_go_back = False
        for stack in self._stepper.stacks():
            stack.long.zero_()  # It was heading out of the domain.
            for radius in stack.radii:
                radius.after_trial(halvings=1)
        return self.tested(calls, layout, 0)


def _trial(calls: Calls, layout: Layout, errors: list[Exception]) -> float:
    """The loss, which is infinite where the closure raises. Its error goes to `errors`."""
    try:
        loss = loss_here(calls, layout)
    except Exception as error:
        if not calls.may_be_the_domain(error, lambda: loss_here(calls, layout)):
            raise
        errors.append(error)
        loss = widest(layout.zeros()) + math.inf
    return float(ranks.mean(loss, calls.ranks))
