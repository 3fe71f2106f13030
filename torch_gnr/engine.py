"""One step: call the closure in the way that the policy names, step, and commit all or nothing."""

import copy
import math
from collections.abc import Sequence

from . import policy, tuning
from .evaluation import consistency
from .evaluation.capture import Closure, NotRepeatable
from .evaluation.objective import NotFiniteAtStart, Objective
from .evaluation.point import Point
from .graph.recording import ProbeResults
from .layout import Group, Layout
from .numerics import is_out_of_memory
from .options import Options
from .penalties import CompositeTerm, is_penalised, objective_at
from .policy import Route
from .report import Status, StepReport
from .steppers.batch_routes import BatchRoutes, Step
from .steppers.full_batch import FullBatchStepper
from .steppers.mini_batch import MiniBatchStepper
from .steppers.state import RunState, moved


class Engine:
    def __init__(self, options: Options) -> None:
        self.options, self.state = options, RunState()
        self.full_batch, self.batches = FullBatchStepper(options), BatchRoutes(options)
        self._probe_results: ProbeResults = {}
        self._layout: Layout | None = None

    def step(
        self, groups: Sequence[Group], closures: Sequence[Closure], most_calls: float = math.inf
    ) -> Step | None:
        """None if there was no gradient to step by."""
        if not closures and not any([group["lr"] for group in groups]):
            # Nothing can move. This is also how `torch.distributed.checkpoint` asks for the state.
            self.state.rates = self.state.rates.after(groups, self.state.steps, may_rescale=False)
            return self.batches.paused(groups)
        run = copy.copy(self.state)
        try:
            route = policy.route(self.options, run, groups, closures)
            step = self._by(route, groups, closures, run, most_calls)
        except NotRepeatable as reason:
            policy.check_gradient_suffices(self.options, closures, str(reason))
            run = copy.copy(self.state)
            run.single_calls = True
            step = self._by(Route.SINGLE_CALL, groups, closures, run, most_calls)
        if run.loss is None:  # No trial took part, so the one-batch state is out of date.
            self.full_batch.forget_objective()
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
            return self.batches.from_gradients(groups, run)
        if route is Route.RECORDED:
            return self._recorded(groups, closures, run, most_calls)
        if (step := self.batches.called_plainly(route, groups, closures[0], run)) is not None:
            return step
        if route is Route.PLAIN_CALL:  # Something is wrong with this batch, or with the last step.
            return self._recorded(groups, closures, run, most_calls)
        return None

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
            undoable = self.batches.before and all(
                p in self.batches.before for p in layout.parameters
            )
            if not undoable or is_out_of_memory(error) or isinstance(error, NotRepeatable):
                raise
            if objective.process_group is not None and not isinstance(error, NotFiniteAtStart):
                raise
            if not (isinstance(error, NotFiniteAtStart) or objective.raises_again(x, error)):
                raise
            # No trial tested the last step, so this was its trial, and it is rejected late.
            start = objective.start(
                layout.flatten(self.batches.before[p] for p in layout.parameters)
            )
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
        with objective.transaction(twice_differentiable=not fused), self.batches.undoing() as undo:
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
                undo.append(self.batches.stepper.state())
                end, report = self.batches.tested(groups, run, start, term)
                state = type(state)(state.gamma)
            if report.status == Status.STALLED and not run.jitter:
                consistency.check_repeatable(start, gradient_too=False)
            longest = float((end.x - start.x).abs().max()) if options.tolerance_change else math.inf
            objective.commit(end.x)
            if report.status != Status.STALLED:
                undo.clear()
        if not run.changes and not report.stochastic and self.batches.stepper.builds:
            self.batches.stepper = MiniBatchStepper(options)
        run.steps, run.loss, run.returns_loss = run.steps + 1, end.loss, objective.returns_loss
        self.full_batch, full_batch.state, self.batches.before = full_batch, state, {}
        return Step(lambda: report, objective.returned, objective.calls, longest)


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
