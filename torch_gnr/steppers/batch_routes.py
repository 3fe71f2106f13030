"""The ways in which a gradient reaches the mini-batch stepper, and the reports of its steps."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .. import policy, tuning
from ..evaluation.capture import Closure
from ..evaluation.point import Point
from ..graph.internals import copy_each
from ..layout import Group, trainable
from ..numerics import is_out_of_memory
from ..options import Options
from ..penalties import CompositeTerm, objective_at
from ..policy import Route
from ..report import NOT_FINITE, Status, StepReport
from .batch_closure import PlainCalls, average_gradients, tested_move
from .mini_batch import MiniBatchState, MiniBatchStepper, Outcome
from .state import RunState


class Step(NamedTuple):
    """`report` is a function, since its figures would cost a read from the device.

    `longest` is the largest change of an entry, where that was computed.
    """

    report: Callable[[], StepReport]
    returned: Any = None
    calls: int = 1
    longest: float = math.inf


class BatchRoutes:
    """Methods write to `run`, which is the engine's working copy.

    Attributes:
        before: The parameters before the last step, if it had a closure and no trial.
    """

    def __init__(self, options: Options) -> None:
        self.options, self.stepper, self._plain = options, MiniBatchStepper(options), PlainCalls()
        self.before: dict[Tensor, Tensor] = {}

    def _update(
        self, groups: Sequence[Group], run: RunState, has_closure: bool, loss: Tensor | None = None
    ) -> Outcome:
        kind = groups[0]["params"][0].device.type if groups[0]["params"] else "cpu"
        casting = kind != "meta" and torch.is_autocast_enabled(kind)
        with torch.no_grad(), torch.autocast(kind, enabled=False) if casting else _NOTHING:
            if (outcome := self.stepper.inspect(groups, loss)).finite:
                last = run.rates.last
                run.rates = run.rates.after(groups, run.steps, may_rescale=not has_closure)
                if has_closure and loss is not None:
                    self._remember(trainable(groups))
                self.stepper.move(run.rates.unit, scheduled=last not in (None, run.rates.last))
        if casting:
            torch.clear_autocast_cache()
        return outcome

    def _remember(self, parameters: list[Tensor]) -> None:
        kept = [(id(p), before.dtype, before.device) for p, before in self.before.items()]
        if kept != [(id(p), p.dtype, p.device) for p in parameters]:
            self.before = {p: torch.empty_like(p) for p in parameters}
        copy_each(list(self.before.values()), parameters)

    def from_gradients(
        self, groups: Sequence[Group], run: RunState, returned: Any = None
    ) -> Step | None:
        parameters = trainable(groups)
        if self.options.process_group is not None and parameters:
            average_gradients(parameters, self.options.process_group)
        if all([p.grad is None for p in parameters]):
            return None
        loss = _as_loss(returned, parameters[0])
        if loss is not None and groups[0]["maximize"]:
            loss = -loss
        outcome = self._update(groups, run, has_closure=False, loss=loss)
        if not outcome.finite:
            warnings.warn(NOT_FINITE, RuntimeWarning, stacklevel=1)
            return Step(self._report(None, Status.SKIPPED), returned)
        run.steps, run.loss = run.steps + 1, None
        self.before = {}
        return Step(self._report(None if loss is None else outcome, Status.ACCEPTED), returned)

    def paused(self, groups: Sequence[Group]) -> Step:
        self.stepper.prepare(groups)
        gamma, metric = self.stepper.figures().gamma, policy.running_metric(self.options)
        report = StepReport(
            None, None, None, gamma, 0, 0, Status.ACCEPTED, "fisher", metric, "direct"
        )
        return Step(lambda: dataclasses.replace(report, stochastic=True, tested=False))

    def _report(self, outcome: Outcome | None, status: Status) -> Callable[[], StepReport]:
        stepper, metric = self.stepper, policy.running_metric(self.options)
        loss = None if outcome is None else outcome.loss + outcome.penalties

        def report() -> StepReport:
            norm, gamma, slope = stepper.figures()
            skipped = status == Status.SKIPPED
            return StepReport(
                loss=loss,
                loss_after=None if loss is None else loss + slope,
                grad_norm=None if skipped else norm,
                gamma=gamma,
                trials=int(not skipped),
                products=0,
                status=status,
                curvature="fisher",
                metric=metric,
                solver="direct",
                stochastic=True,
                tested=False,
                message=NOT_FINITE if skipped else "",
            )

        return report

    def called_plainly(
        self, route: Route, groups: Sequence[Group], closure: Closure, run: RunState
    ) -> Step | None:
        parameters = trainable(groups)
        checked, accumulated = route is Route.PLAIN_CALL, route is Route.ACCUMULATED
        try:
            returned = self._plain.call(closure, parameters, not accumulated, checked)
            if not checked:
                return self.from_gradients(groups, run, returned)
            step = self._untested(groups, run, returned, parameters)
            if step is None:
                self._plain.take_back()
            return step
        except BaseException as error:
            self._plain.take_back()
            may_be_the_domain = isinstance(error, Exception) and not is_out_of_memory(error)
            group = self.options.process_group or self._plain.wrapper_group
            if not (checked and may_be_the_domain and self.before and group is None):
                raise
            try:
                self._plain.call(closure, parameters, clear=True, alone=True)
            except type(error):
                return None
            finally:
                self._plain.take_back()
            raise
        finally:
            self._plain.forget_call()

    def _untested(
        self, groups: Sequence[Group], run: RunState, returned: Any, parameters: list[Tensor]
    ) -> Step | None:
        """None if the loss or the gradient is not finite."""
        loss = _as_loss(returned, parameters[0])
        if loss is None:
            return None
        if (group := self.options.process_group or self._plain.wrapper_group) is not None:
            if self._plain.wrapper_group is None:
                average_gradients(parameters, group)
            dist.all_reduce(loss := loss / dist.get_world_size(group), group=group)
        outcome = self._update(
            groups, run, has_closure=True, loss=-loss if groups[0]["maximize"] else loss
        )
        if not outcome.finite:
            return None
        if run.loss is not None:  # The last step was tested, so this loss can be compared.
            changed = not math.isclose(run.loss, outcome.loss, rel_tol=tuning.SAME_LOSS)
            run.changes = (2 * run.changes + changed) % 2**tuning.WATCHED_STEPS
        falling = run.last_start is not None and outcome.loss < run.last_start
        run.falls, run.last_start = run.falls + 1 if falling else 0, outcome.loss
        run.steps, run.loss = run.steps + 1, None
        return Step(
            self._report(outcome, Status.ACCEPTED),
            returned.detach() if isinstance(returned, Tensor) else loss,
        )

    @contextlib.contextmanager
    def undoing(self) -> Iterator[list[MiniBatchState]]:
        """The mini-batch stepper changes in place. A state that is left in the list is put back."""
        undo: list[MiniBatchState] = []
        try:
            yield undo
        finally:
            if undo:
                self.stepper = MiniBatchStepper(self.options, undo[0])

    def tested(
        self, groups: Sequence[Group], run: RunState, start: Point, term: CompositeTerm | None
    ) -> tuple[Point, StepReport]:
        def move() -> None:
            if start.objective.went_back:
                self.stepper.retreat()
            start.objective.show_gradients()
            self._update(groups, run, has_closure=True)

        end, trials, status = tested_move(start, term, move)
        norm, gamma, _ = self.stepper.figures()
        run.tested_at, run.falls = run.steps, 0
        return end, StepReport(
            loss=objective_at(start, term),
            loss_after=objective_at(end, term),
            grad_norm=norm,
            gamma=gamma / 2 ** max(0, trials - 1),
            trials=trials,
            products=0,
            status=status,
            curvature="fisher",
            metric=policy.running_metric(self.options),
            solver="direct",
            stochastic=True,
        )


_NOTHING = contextlib.nullcontext()


def _as_loss(returned: object, like: Tensor) -> Tensor | None:
    if isinstance(returned, float):
        return torch.tensor(returned, dtype=torch.float32, device=like.device)
    is_scalar = type(returned) is Tensor and returned.numel() == 1
    return returned.detach().reshape(()) if is_scalar else None  # type: ignore[attr-defined]
