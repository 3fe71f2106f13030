"""One step: call the closure in the way that the policy names, step, and commit all or nothing."""

import contextlib
import copy
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from . import policy, tuning
from .evaluation import consistency
from .evaluation.capture import Closure, NotRepeatable
from .evaluation.objective import NotFiniteAtStart, Objective, Point
from .graph.internals import copy_each
from .graph.recording import ProbeResults
from .layout import Group, Layout, trainable
from .numerics import is_out_of_memory
from .options import Options
from .penalties import CompositeTerm, is_penalised, objective_at
from .policy import Route
from .report import NOT_FINITE, Status, StepReport
from .steppers.batch_closure import PlainCalls, average_gradients, tested
from .steppers.full_batch import FullBatchStepper
from .steppers.mini_batch import MiniBatchState, MiniBatchStepper, Outcome
from .steppers.state import RunState, moved


class Step(NamedTuple):
    """`report` is a function, since its figures would cost a read from the device.

    `longest` is the largest change of an entry, where that was computed.
    """

    report: Callable[[], StepReport]
    returned: Any = None
    calls: int = 1
    longest: float = math.inf


class Engine:
    def __init__(self, options: Options) -> None:
        self.options, self.state = options, RunState()
        self.full_batch, self.mini_batch = FullBatchStepper(options), MiniBatchStepper(options)
        self._probe_results: ProbeResults = {}
        self._layout: Layout | None = None
        self._plain = PlainCalls()
        self._wrapper_group: dist.ProcessGroup | None = None
        self._before: dict[Tensor, Tensor] = {}  # The parameters before an untested step.

    def step(
        self, groups: Sequence[Group], closures: Sequence[Closure], most_calls: float = math.inf
    ) -> Step | None:
        """None if there was no gradient to step by."""
        run = copy.copy(self.state)
        try:
            route = policy.route(self.options, run, groups, closures)
            step = self._by(route, groups, closures, run, most_calls)
        except NotRepeatable as reason:
            policy.check_gradient_suffices(self.options, closures, str(reason))
            run = copy.copy(self.state)
            run.single_calls = True
            step = self._by(Route.SINGLE_CALL, groups, closures, run, most_calls)
        self.state = run
        return step

    def _by(
        self,
        route: Route,
        groups: Sequence[Group],
        closures: Sequence[Closure],
        run: RunState,
        most_calls: float,
    ) -> Step | None:
        if route is Route.GRADIENT:
            return self._from_gradients(groups, run)
        if route is Route.RECORDED:
            return self._recorded(groups, closures, run, most_calls)
        if (step := self._called_plainly(route, groups, closures[0], run)) is not None:
            return step
        if route is Route.PLAIN_CALL:  # Something is wrong with this batch, or with the last step.
            return self._recorded(groups, closures, run, most_calls)
        return None

    # Steps from `.grad`

    def _update(
        self, groups: Sequence[Group], run: RunState, has_closure: bool, loss: Tensor | None = None
    ) -> Outcome:
        kind = groups[0]["params"][0].device.type if groups[0]["params"] else "cpu"
        casting = kind != "meta" and torch.is_autocast_enabled(kind)
        with torch.no_grad(), torch.autocast(kind, enabled=False) if casting else _NOTHING:
            if (outcome := self.mini_batch.inspect(groups, loss)).finite:
                last, run.rates = (
                    run.rates.last,
                    run.rates.after(groups, run.steps, not has_closure),
                )
                if has_closure and loss is not None:
                    self._remember(trainable(groups))
                self.mini_batch.move(run.rates.unit, scheduled=last not in (None, run.rates.last))
        if casting:
            torch.clear_autocast_cache()
        return outcome

    def _remember(self, parameters: list[Tensor]) -> None:
        kept = [(id(p), before.dtype, before.device) for p, before in self._before.items()]
        if kept != [(id(p), p.dtype, p.device) for p in parameters]:
            self._before = {p: torch.empty_like(p) for p in parameters}
        copy_each(list(self._before.values()), parameters)

    def _from_gradients(
        self, groups: Sequence[Group], run: RunState, returned: Any = None
    ) -> Step | None:
        parameters = trainable(groups)
        if self.options.process_group is not None and parameters:
            average_gradients(parameters, self.options.process_group)
        if all([p.grad is None for p in parameters]):
            return None
        loss = _as_loss(returned, parameters[0])
        outcome = self._update(groups, run, has_closure=False, loss=loss)
        if not outcome.finite:
            warnings.warn(NOT_FINITE, RuntimeWarning, stacklevel=1)
            return Step(self._report(None, Status.SKIPPED), returned)
        self._finish_untested(run)
        self._before = {}
        return Step(self._report(None if loss is None else outcome, Status.ACCEPTED), returned)

    def _finish_untested(self, run: RunState) -> None:
        run.steps, run.loss = run.steps + 1, None
        self.full_batch.forget_objective()

    def _report(self, outcome: Outcome | None, status: Status) -> Callable[[], StepReport]:
        stepper, metric = self.mini_batch, policy.running_metric(self.options)
        loss = None if outcome is None else outcome.loss + outcome.penalties

        def report() -> StepReport:
            norm, gamma, slope = stepper.figures()
            skipped = status == Status.SKIPPED
            return StepReport(
                *(loss, None if loss is None else loss + slope, None if skipped else norm, gamma),
                *(int(not skipped), 0, status, "fisher", metric, "direct"),
                stochastic=True,
                tested=False,
                message=NOT_FINITE if skipped else "",
            )

        return report

    def _called_plainly(
        self, route: Route, groups: Sequence[Group], closure: Closure, run: RunState
    ) -> Step | None:
        parameters, group = trainable(groups), self.options.process_group or self._wrapper_group
        checked, accumulated = route is Route.PLAIN_CALL, route is Route.ACCUMULATED
        try:
            returned = self._plain.call(closure, parameters, not accumulated, checked and not group)
            if not checked:
                return self._from_gradients(groups, run, returned)
            step = self._untested(groups, run, returned, parameters)
            if step is None:
                self._plain.take_back()
            return step
        except BaseException as error:
            self._plain.take_back()
            may_be_the_domain = isinstance(error, Exception) and not is_out_of_memory(error)
            if not (checked and may_be_the_domain and self._before and group is None):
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
        if (group := self.options.process_group or self._wrapper_group) is not None:
            if self._wrapper_group is None:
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
        self._finish_untested(run)
        return Step(
            self._report(outcome, Status.ACCEPTED),
            returned.detach() if isinstance(returned, Tensor) else loss,
        )

    # Steps that record the closure's graph

    def _layout_of(self, groups: Sequence[Group]) -> Layout:
        if self._layout is None or not self._layout.fits(groups):
            layout = self._layout = Layout(groups)
            self.full_batch.state = moved(self.full_batch.state, layout.device, layout.dtype)
        return self._layout

    def _begin(self, objective: Objective) -> tuple[Point, CompositeTerm | None]:
        layout, x, term = objective.layout, objective.origin, None
        if any(is_penalised(group) for group in layout.groups):
            term = CompositeTerm(layout)
            x = term.project(x)
        try:
            start = objective.start(x)
        except Exception as error:
            undoable = self._before and all(p in self._before for p in layout.parameters)
            if not undoable or is_out_of_memory(error) or isinstance(error, NotRepeatable):
                raise
            if objective.process_group is not None and not isinstance(error, NotFiniteAtStart):
                raise
            if not (isinstance(error, NotFiniteAtStart) or objective.raises_again(x, error)):
                raise
            # No trial tested the last step, so this was its trial, and it is rejected late.
            start = objective.start(layout.flatten(self._before[p] for p in layout.parameters))
            objective.went_back = True
        if objective.masked is not None:
            term = term or CompositeTerm(layout)
            term.pin(objective.masked, start.x)
        return start, term

    def _recorded(
        self, groups: Sequence[Group], closures: Sequence[Closure], run: RunState, most_calls: float
    ) -> Step:
        layout, options, full_batch = self._layout_of(groups), self.options, self.full_batch
        if run.moving != layout.moving:  # Vectors are dropped if other parameters move now.
            run.moving, full_batch = layout.moving, copy.copy(full_batch)
            full_batch.forget_objective()
        objective = Objective(closures, layout, options.process_group, self._probe_results)
        objective.most_calls, state = most_calls, full_batch.state
        # Fused attention is faster, but has no second derivative.
        fused = policy.is_sure_of_gradient_steps(options, run)
        with objective.transaction(twice_differentiable=not fused), self._undoing() as undo:
            start, term = self._begin(objective)
            if run.steps == 0:
                # A model that starts from zero has the same loss on every batch.
                zero = any(p.ndim > 1 and not p.any() for p in layout.parameters)
                run.jitter = consistency.check_repeatable(start, gradient_too=zero)
            changed = _note_change(start, run)
            fused = fused and policy.expects_mini_batches(options, run)
            if (report := _stays(options, start, term, state.gamma)) is not None:
                end = start
            elif not (fused or policy.is_mini_batch(options, run, start, term)):
                run.rates = run.rates.after(groups, run.steps, may_rescale=False)
                end, report, state = full_batch.propose(start, term, changed, run.steps)
            elif options.solves_each_batch:
                end, report, state = full_batch.propose_for_batch(start, term, run.steps)
            else:
                undo.append(self.mini_batch.state())
                end, report = self._tested(groups, run, start, term)
                state = type(state)(state.gamma)
            if report.status == Status.STALLED and not run.jitter:
                consistency.check_repeatable(start, gradient_too=False)
            longest = float((end.x - start.x).abs().max()) if options.tolerance_change else math.inf
            objective.commit(end.x)
            if report.status != Status.STALLED:
                undo.clear()
        if not run.changes and not report.stochastic and self.mini_batch.builds:
            self.mini_batch = MiniBatchStepper(options)
        run.steps, run.loss, run.returns_loss = run.steps + 1, end.loss, objective.returns_loss
        self.full_batch, self._before, self._wrapper_group = full_batch, {}, objective.wrapper_group
        full_batch.state = state
        return Step(lambda: report, objective.returned, objective.calls, longest)

    @contextlib.contextmanager
    def _undoing(self) -> Any:
        """The mini-batch stepper changes in place. A state that is left in the list is put back."""
        undo: list[MiniBatchState] = []
        try:
            yield undo
        finally:
            if undo:
                self.mini_batch = MiniBatchStepper(self.options, undo[0])

    def _tested(
        self, groups: Sequence[Group], run: RunState, start: Point, term: CompositeTerm | None
    ) -> tuple[Point, StepReport]:
        def move() -> None:
            if start.objective.went_back:
                self.mini_batch.retreat()
            start.objective.show_gradients()
            self._update(groups, run, has_closure=True)

        end, trials, status = tested(start, term, move)
        norm, gamma, _ = self.mini_batch.figures()
        run.tested_at, run.falls = run.steps, 0
        return end, StepReport(
            *(objective_at(start, term), objective_at(end, term), norm),
            *(gamma / 2 ** max(0, trials - 1), trials, 0, status),
            *("fisher", policy.running_metric(self.options), "direct"),
            stochastic=True,
        )


_NOTHING = contextlib.nullcontext()


def _as_loss(returned: object, like: Tensor) -> Tensor | None:
    if isinstance(returned, float):
        return torch.tensor(returned, dtype=torch.float32, device=like.device)
    is_scalar = type(returned) is Tensor and returned.numel() == 1
    return returned.detach().reshape(()) if is_scalar else None  # type: ignore[attr-defined]


def _note_change(start: Point, run: RunState) -> bool:
    if run.loss is None or run.loss == start.loss == 0:
        return False
    changed, run.jitter = consistency.has_changed(start, run.loss, run.jitter)
    run.changes = (2 * run.changes + changed) % 2**tuning.WATCHED_STEPS
    return changed


def _stays(
    options: Options, start: Point, term: CompositeTerm | None, gamma: float
) -> StepReport | None:
    """A report, if every group has lr=0 or the gradient is within `tolerance_grad`."""
    paused, tolerance = start.objective.layout.paused, options.tolerance_grad
    if not paused and tolerance is None:
        return None
    gradient = start.gradient
    if term is not None:
        gradient = gradient + term.nearest_subgradient(start.x, -gradient)
    if not paused and not float(gradient.abs().max()) <= (tolerance or 0):
        return None
    value, status = objective_at(start, term), Status.ACCEPTED if paused else Status.CONVERGED
    return StepReport(
        value, value, float(gradient.norm()), gamma, 0, 0, status, "zero", "identity", "direct"
    )
