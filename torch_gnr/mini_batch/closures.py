"""How the gradient reaches the stepper: from `.grad`, or from a closure that a trial can test."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..closure import ranks
from ..closure.calls import Calls
from ..closure.glance import Glance, as_loss, glance, loss_here
from ..graph.internals import copy_each
from ..layout import Layout, real
from ..numerics import widest
from ..penalties import added_terms
from ..report import Status, Step
from . import tuning
from .stepper import MiniBatch, Reading


class ClosureSteps:
    def __init__(self, stepper: MiniBatch) -> None:
        self._stepper = stepper
        self._before: dict[Tensor, Tensor] = {}  # The parameters before the last untested step.

    def from_one_call(self, calls: Calls, clear: bool) -> Step | None:
        """Also with no closure. The loss is this process's own, so it decides nothing."""
        returned = calls.plainly(clear, spare_others=False) if calls.closures else None
        calls.share_gradients()
        if all([p.grad is None for p in calls.parameters]):
            return None
        loss = as_loss(returned, calls.parameters[0])
        reading = self._stepper.read(None if loss is None else calls.sign * loss)
        if not reading.finite:
            return self.skipped(calls, returned)
        self._stepper.move(reading)
        self.forget_last_step()
        return Step(lambda: self._stepper.report(reading), returned, by_gradients=True)

    def step(self, calls: Calls, seen: Glance | None, tested: bool) -> Step:
        """`seen` is what a recorded call has shown at this point. A `tested` step has one."""
        if tested:
            calls.on_failure(restore := self._stepper.restorer())
        returned, reading = self._call(calls, seen)
        sound = reading.finite and math.isfinite(reading.loss or 0)
        if not sound and self._can_go_back(calls):
            calls.keep()
            if (step := self._from_before(calls)) is not None:
                return step
            calls.restore_kept()
        if not reading.finite:
            return self.skipped(calls, returned)
        if seen is not None and tested and sound:
            return self._tested(calls, seen, reading, restore)
        if not self._can_go_back(calls):
            self._before = {p: torch.empty_like(p) for p in calls.parameters}
        copy_each(list(self._before.values()), calls.parameters)
        self._stepper.move(reading)
        return Step(
            lambda: self._stepper.report(reading), returned, reading.loss, by_gradients=True
        )

    def after_error(self, calls: Calls, error: Exception) -> Step | None:
        """A step, if the last one is to blame. Other processes would not join in a second call."""
        may_be = calls.ranks is None and self._can_go_back(calls)
        repeats = may_be and calls.may_be_the_domain(
            error, lambda: loss_here(calls, Layout(calls.groups))
        )
        return self._from_before(calls) if repeats else None

    def forget_last_step(self) -> None:
        self._before = {}

    def _call(self, calls: Calls, seen: Glance | None) -> tuple[Any, Reading]:
        returned, like = calls.plainly(), calls.parameters[0]
        calls.share_gradients()
        if seen is not None:
            calls.check_used([p.grad is not None for p in calls.parameters])
            reading = self._stepper.read(torch.zeros((), device=like.device))
            return seen.returned, reading._replace(loss=seen.loss)
        if (loss := as_loss(returned, like)) is None:
            return returned, self._stepper.read(None)
        shared = ranks.mean(loss if calls.sign > 0 else -loss, calls.ranks)
        return returned if isinstance(returned, Tensor) else loss, self._stepper.read(shared)

    def skipped(self, calls: Calls, returned: Any) -> Step:
        calls.keep()
        calls.replay.spare_buffers()
        return self._stepper.skipped(returned)

    def _can_go_back(self, calls: Calls) -> bool:
        kept = [(id(p), old.shape, old.dtype, old.device) for p, old in self._before.items()]
        return kept == [(id(p), p.shape, p.dtype, p.device) for p in calls.parameters] != []

    def _from_before(self, calls: Calls) -> Step | None:
        """The last step had no trial, so this call was it. None if the batch is at fault."""
        layout, here = Layout(calls.groups), [p.clone() for p in calls.parameters]
        calls.on_failure(lambda: copy_each(calls.parameters, here))
        copy_each(calls.parameters, list(self._before.values()))
        if not math.isfinite(ranks.mean(loss_here(calls, layout, with_gradient=True), calls.ranks)):
            copy_each(calls.parameters, here)
            return None
        calls.take_back()
        calls.on_failure(self._stepper.restorer())
        self.forget_last_step()
        self._stepper.retreat()
        return self.step(calls, glance(calls, layout)[0], tested=True)

    def _tested(
        self, calls: Calls, seen: Glance, reading: Reading, restore: Callable[[], None]
    ) -> Step:
        """Make the move, and halve it while it leaves the domain, or climbs and should descend."""
        layout, gradients = Layout(calls.groups), [p.grad for p in calls.parameters]
        moved = {p: (p.clone(), p.grad) for p in calls.parameters if p.grad is not None}
        go_back = functools.partial(copy_each, list(moved), [x for x, _ in moved.values()])
        calls.keep()
        calls.on_failure(go_back)
        self.forget_last_step()
        self._stepper.move(reading)
        report, value = self._stepper.report(reading), seen.loss + reading.added
        rounding = tuning.NOISE_IN_ROUNDING_UNITS * seen.epsilon * abs(value)

        def ended(status: Status, trials: int, loss: float, added: float) -> Step:
            gamma = report.gamma / 2 ** max(0, trials - 1)
            figures: Any = dict(loss_after=loss + added, gamma=gamma, trials=trials, status=status)
            tested = dataclasses.replace(report, tested=True, **figures)
            return Step(tested, seen.returned, end_loss=loss, by_gradients=True)

        errors: list[Exception] = []
        for trials in range(1, tuning.MAX_TRIALS + 1):
            if all(torch.equal(p, x) for p, (x, _) in moved.items()):
                status = Status.ACCEPTED if layout.paused else Status.CONVERGED
                return ended(status, trials - 1, seen.loss, reading.added)
            calls.set_gradients(gradients)
            added = sum(map(float, added_terms(calls.groups)))
            products = [
                (real(g) * real(p - x)).sum(dtype=layout.dtype) for p, (x, g) in moved.items()
            ]
            slope = calls.sign * float(torch.stack(products).sum()) + added - reading.added
            loss = _trial(calls, layout, errors)
            change = loss + added - value
            # The means may point uphill on this batch, and that is no fault of the step's length.
            if math.isfinite(change) and (slope >= 0 or change <= max(-slope / 2, rounding)):
                return ended(Status.ACCEPTED, trials, loss, added)
            for parameter, (x, _) in moved.items():
                parameter.lerp_(x, 0.5)
        calls.raise_together(errors[-1] if len(errors) == trials else None)
        go_back()
        restore()
        return ended(Status.STALLED, trials, seen.loss, reading.added)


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
