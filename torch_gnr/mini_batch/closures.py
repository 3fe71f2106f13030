"""How the gradient reaches the stepper: from `.grad`, or from a closure that a trial can test."""

import functools
import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..closure import ranks
from ..closure.calls import Calls
from ..closure.glance import Glance, as_loss, glance, loss_here
from ..graph.internals import each
from ..layout import Layout
from ..numerics import widest
from ..penalties import move_inside
from ..report import NOT_FINITE, Status, Step
from . import fisher, update
from .stacks import Stack
from .stepper import MiniBatch, Reading
from .update import Plan

_MAX_TRIALS = 12  # The next batch is a better use of time than more halvings.
_Moves = dict[Stack, tuple[Tensor, list[Plan]]]  # Directions, and their lengths.


class ClosureSteps:
    def __init__(self, stepper: MiniBatch) -> None:
        self._stepper = stepper
        self.untried: _Moves = {}  # The last step, if it had a closure and no trial.

    def from_one_call(self, calls: Calls, clear: bool) -> Step | None:
        """Also with no closure. The loss is this process's own, so it decides nothing."""
        returned = calls.plainly(clear, spare_others=False) if calls.closures else None
        calls.share_gradients()
        if all([p.grad is None for p in calls.parameters]):
            return None
        loss, self.untried = as_loss(returned, calls.parameters[0]), {}
        reading = self._stepper.read(None if loss is None else calls.sign * loss)
        if reading is None:
            return self.skipped(calls, returned)
        step, steps = self._moved(reading, returned)
        for stack, (used, _) in steps.items():
            fits = stack.touched is None and used.dtype == stack.dtype
            stack.spare = used if fits and used.is_cpu else None
        return step

    def untested(self, calls: Calls, seen: Glance | None) -> Step:
        """One plain call. `seen` stands in for what a closure does not return."""
        returned = calls.plainly()
        calls.share_gradients()
        returned = seen.returned if seen else returned
        if (loss := as_loss(returned, calls.parameters[0])) is not None:
            returned = returned if isinstance(returned, Tensor) else loss
            loss = ranks.mean(loss if calls.sign > 0 else -loss, calls.ranks)
        return self._on_trust(calls, loss, returned)

    def _on_trust(self, calls: Calls, loss: Tensor | None, returned: Any) -> Step:
        """With no trial. A NaN loss stops it only if the last step is to blame for that."""
        reading = self._stepper.read(loss, needs_loss=bool(self.untried))
        if reading is None and self.untried:
            calls.keep()
            if (step := self._from_before(calls)) is not None:
                return step
            calls.restore_kept()
            reading = self._stepper.read(loss)
        if reading is None:
            return self.skipped(calls, returned)
        step, steps = self._moved(reading, returned)
        self.untried = {} if loss is None else {s: v for s, v in steps.items() if s.touched is None}
        return step._replace(loss=reading.loss)

    def _moved(self, reading: Reading, returned: Any) -> tuple[Step, _Moves]:
        plans = self._stepper.plan(reading)
        step = Step(self._stepper.report(reading, plans), returned, by_gradients=True)
        return step, {s: (used, plans[s]) for s, used in self._stepper.move(reading, plans).items()}

    def tested(self, calls: Calls, layout: Layout, steps: int) -> Step:
        """Measure the graph, and halve the step while it leaves the domain or climbs."""
        stepper, parameters = self._stepper, calls.parameters
        calls.on_failure(restore := stepper.restorer())
        seen, parts = glance(calls, layout, lambda r: fisher.measure(r, stepper.stacks(), steps))
        measured: fisher.Measured = {}
        for (index, name), mean in ranks.mean_by_name(parts, calls.ranks, layout.zeros()).items():
            measured.setdefault(layout.everything[index], {})[name] = mean
        calls.plainly()
        calls.share_gradients()
        calls.check_used([p.grad is not None for p in parameters])
        loss = widest(layout.zeros()) + seen.loss
        if (reading := stepper.read(loss, True, measured)) is None:
            return self._on_trust(calls, loss, seen.returned)
        calls.keep()
        self.untried = {}
        gradients, before = [p.grad for p in parameters], [p.clone() for p in parameters]
        calls.on_failure(go_back := functools.partial(each.copy_, parameters, before))
        stepper.move(reading, plans := stepper.plan(reading), lasting=False)
        report = replace(stepper.report(reading, plans), tested=True)
        slope = sum(plan.slope for own in plans.values() for plan in own)
        value = seen.loss + reading.added
        errors: list[Exception] = []
        for halvings in range(_MAX_TRIALS):
            if all(map(torch.equal, parameters, before)):
                status = Status.ACCEPTED if layout.paused else Status.CONVERGED
                break
            added, end = stepper.added(plans), _trial(calls, layout, errors)
            calls.set_gradients(gradients)
            change, allowed = end + added - value, max(-slope / 2, 8 * seen.epsilon * abs(value))
            # The mean may point uphill on this batch, and that is no fault of the step's length.
            if math.isfinite(change) and (slope >= 0 or change <= allowed):
                stepper.remember(plans)
                for radius in (radius for stack in stepper.stacks() for radius in stack.radii):
                    radius.after_trial(halvings)
                figures = dict(loss_after=end + added, gamma=report.gamma / 2**halvings)
                report = replace(report, trials=halvings + 1, **figures)  # type: ignore[arg-type]
                return Step(report, seen.returned, end_loss=end, by_gradients=True)
            slope /= 2
            each.lerp_(parameters, before, 0.5)
        else:
            calls.raise_together(errors[-1] if len(errors) == _MAX_TRIALS else None)
            status, halvings = Status.STALLED, _MAX_TRIALS
            go_back()
            restore()
        report = replace(report, loss_after=value, trials=halvings, status=status)
        return Step(report, seen.returned, end_loss=seen.loss, by_gradients=True)

    def skipped(self, calls: Calls, returned: Any) -> Step:
        warnings.warn(NOT_FINITE, RuntimeWarning, stacklevel=1)
        calls.keep()
        calls.replay.spare_buffers()
        report = replace(self._stepper.report(None, {}), status=Status.SKIPPED, message=NOT_FINITE)
        return Step(report, returned)

    def after_error(self, calls: Calls, error: Exception) -> Step | None:
        """A step, if the last one is to blame. Other processes would not join in a second call."""
        calls.undo()
        again = lambda: loss_here(calls, Layout(calls.groups))  # noqa: E731
        repeats = self.untried and calls.ranks is None and calls.may_be_the_domain(error, again)
        return self._from_before(calls) if repeats else None

    def _from_before(self, calls: Calls) -> Step | None:
        """The last step had no trial, so this call was it. None if the batch is at fault."""
        layout, here = Layout(calls.groups), [p.clone() for p in calls.parameters]
        calls.on_failure(come_back := functools.partial(each.copy_, calls.parameters, here))
        for stack, (steps, plans) in self.untried.items():
            update.move_back(stack, steps, plans)
        move_inside(layout)
        if not math.isfinite(ranks.mean(loss_here(calls, layout, with_gradient=True), calls.ranks)):
            come_back()
            return None
        calls.take_back()
        calls.on_failure(self._stepper.restorer())
        self.untried = {}
        for stack in self._stepper.stacks():
            for entry, radius in zip(stack.entries, stack.radii, strict=True):
                entry["long"] = torch.zeros_like(entry["long"])  # It was heading out of the domain.
                radius.after_trial(halvings=1)
        return self.tested(calls, layout, 1)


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
