"""Steps on an objective that stays the same from step to step."""

import copy
import dataclasses
import math

import torch

from ..closure.glance import check_repeatable
from ..layout import Layout
from ..penalties import CompositeTerm
from ..report import (
    KINK,
    PLATEAU,
    SWITCHED,
    TOO_SHORT,
    UNBOUNDED,
    NotFiniteAtStart,
    Status,
    Step,
    StepReport,
)
from . import plan, tuning
from .attempts import Attempt, Attempts
from .contest import Contest
from .metrics.store import MetricStore
from .objective import Point, objective_at
from .options import Options
from .searches.escape import Surroundings
from .searches.paper import DescentSearch
from .state import OneBatchState, moved

Proposal = tuple[Point, StepReport]


class OneBatch:
    def __init__(self, options: Options) -> None:
        self._options, self._metrics = options, MetricStore(options.metric)
        self.state = OneBatchState(options.gamma)
        self._layout: Layout | None = None  # That which the state was last used with.

    def forget_objective(self) -> None:
        self.state, self._layout = OneBatchState(self.state.gamma), None
        self._metrics = MetricStore(self._options.metric)

    def step(
        self,
        start: Point,
        term: CompositeTerm | None,
        steps: int,
        changed: bool,
        batches: bool,
        exact: bool,
    ) -> Step:
        """Moves the parameters and replaces the state, both after the last call of the closure.

        `changed` says that this is not the objective that the last step ended on, and `batches`
        that it is one of many. `exact` says that two calls at one point have always agreed.
        """
        objective, layout = start.objective, start.objective.layout
        if not is_finite(start):
            raise NotFiniteAtStart(start.value)
        if objective.facts.masked is not None:
            term = term or CompositeTerm(layout)
            term.pin(objective.facts.masked, start.x)
        state = copy.copy(self.state)
        if state.moving != layout.moving:
            state = OneBatchState(state.gamma, moving=layout.moving)
        elif layout is not self._layout:
            state = moved(state, layout.device, layout.dtype)
        if (report := self.stays(start, term)) is not None:
            end = start
        elif batches:
            end, report = self._propose_for_batch(state, start, term, steps)
        else:
            end, report = self._propose(state, start, term, changed, steps)
        if report.status == Status.STALLED and exact:
            repeat(start, gradient_too=False)
        longest = (
            float((end.x - start.x).abs().max()) if self._options.tolerance_change else math.inf
        )
        objective.place(end.x)
        torch.autograd.graph.increment_version(layout.parameters)
        self.state, self._layout = state, layout
        return Step(report, objective.facts.glance.returned, end_loss=end.loss, longest=longest)

    def stays(self, start: Point, term: CompositeTerm | None) -> StepReport | None:
        """A report, if every group has lr=0 or the gradient is within `tolerance_grad`."""
        paused, tolerance = start.objective.layout.paused, self._options.tolerance_grad
        if not paused and tolerance is None:
            return None
        gradient = start.gradient
        if term is not None:
            gradient = gradient + term.nearest_subgradient(start.x, -gradient)
        if not paused and not float(gradient.abs().max()) <= (tolerance or 0):
            return None
        value, status = objective_at(start, term), Status.ACCEPTED if paused else Status.CONVERGED
        norm, gamma = float(gradient.norm()), self.state.gamma
        return StepReport(value, value, norm, gamma, 0, 0, status, "zero", "identity", "direct")

    def _propose(
        self,
        state: OneBatchState,
        start: Point,
        term: CompositeTerm | None,
        changed: bool,
        steps: int,
    ) -> Proposal:
        value = objective_at(start, term)
        if changed or state.first_loss is None:
            state.first_loss, state.first_grad_norm = value, None
        if state.contest is None:
            secant = plan.opens_with_secant(self._options, start, term)
            state.contest = Contest(
                secant, turn=tuning.FIRST_TURN if secant else tuning.FIRST_NEWTON_TURN
            )
        attempts = Attempts(self._options, state, self._metrics, start, term, changed, steps)
        attempt = attempts.secant() if state.contest.secant else attempts.newton()
        status, message = Status.ACCEPTED, ""
        if attempt.end is start:
            attempt, status, message = self._second_thoughts(attempts, attempt, state, term)
        elif not self._options.fixes_curvature:
            message = _record(attempts, attempt, state, term)
        state.converged_at = [value, attempt.grad_norm] if status == Status.CONVERGED else None
        return attempt.end, _report(attempts, attempt, term, status, message)

    def _propose_for_batch(
        self, state: OneBatchState, start: Point, term: CompositeTerm | None, steps: int
    ) -> Proposal:
        """The paper's step on one of many batches, with a γ that shrinks as the run goes on."""
        state.converged_at = state.first_grad_norm = state.subgradient = None
        limit = self._options.gamma * tuning.SOLVED_GAMMA / (1 + steps / tuning.SOLVED_STEPS) ** 0.5
        state.gamma = limit if state.gamma > limit else max(state.gamma, limit / 2**4)
        options = dataclasses.replace(self._options, search=DescentSearch(), follows_paper=False)
        attempts = Attempts(options, state, self._metrics, start, term, steps=steps)
        attempt, status = attempts.newton(), Status.ACCEPTED
        if attempt.end is start:
            start.objective.raise_if_every_trial_did()
            noise = tuning.UNEXPLAINED_PROMISE * start.objective.epsilon * abs(start.value)
            status = Status.STALLED if attempt.promise > noise else Status.CONVERGED
        report = dataclasses.replace(_report(attempts, attempt, term, status, ""), stochastic=True)
        return attempt.end, report

    def _second_thoughts(
        self, attempts: Attempts, first: Attempt, state: OneBatchState, term: CompositeTerm | None
    ) -> tuple[Attempt, Status, str]:
        """No trial was accepted. Only when nothing else finds descent either has it converged."""
        start, stays = attempts.start, not self._options.adapts_gamma
        if state.converged_at == [value := objective_at(start, term), first.grad_norm]:
            return first, Status.CONVERGED, ""
        if value < -(torch.finfo(start.x.dtype).max ** 0.9):
            return first, Status.STALLED, UNBOUNDED
        start.objective.raise_if_every_trial_did()
        around, promise = Surroundings(start, term), first.promise
        if first.gave_up and self._options.follows_paper:
            return first, Status.STALLED, KINK
        for other in attempts.others(first, promise > around.least_gain):
            promise = max(promise, other.promise)
            polishes = first.curvature == "secant" != other.curvature and other.solver == "direct"
            decrease = value - objective_at(other.end, term)
            if other.end is not start and (polishes or decrease > around.least_gain):
                if stays:
                    return first, Status.STALLED, TOO_SHORT
                if not self._options.fixes_curvature:
                    state.contest = Contest(other.curvature == "secant")
                return other, Status.ACCEPTED, ""
        # At a singular root, no scale is left to measure the loss against but the first one.
        vanished = abs(value) <= start.objective.epsilon**2 * min(1.0, abs(state.first_loss or 0))
        # Probes are for points where the gradient shows nothing.
        if promise > plan.explained_promise(attempts.structure) * around.noise and not vanished:
            return first, Status.STALLED, KINK
        point = around.lower_point(attempts.hessian())
        if point is not None and not (vanished and point.value >= 0):
            if stays:
                return first, Status.STALLED, TOO_SHORT
            state.gamma, state.magnitudes, state.pairs = self._options.gamma, None, None
            return first._replace(end=point), Status.ACCEPTED, ""
        if vanished:
            return first, Status.CONVERGED, ""
        if around.is_flat and first.grad_norm == 0 and term is None:
            return first, Status.STALLED, PLATEAU
        return first, Status.CONVERGED, ""


def is_finite(point: Point) -> bool:
    # The sum is a quick filter; it can overflow where the entries are finite.
    total = point.value + float(point.gradient.sum())
    return math.isfinite(total) or (
        math.isfinite(point.value) and bool(point.gradient.isfinite().all())
    )


def repeat(start: Point, gradient_too: bool) -> float:
    """Calls the closure at the start again. Returns how far the two losses differ, relatively."""
    again, epsilon, same = start.objective.at(start.x), start.objective.epsilon, True
    if gradient_too:
        difference = (again.loss_gradient - start.loss_gradient).abs().max()
        allowed = 0.01 * start.loss_gradient.abs().max() + epsilon**0.5 * abs(start.loss)
        same = not difference > allowed
    return check_repeatable(start.loss, again.loss, epsilon, same)


def _report(
    attempts: Attempts, attempt: Attempt, term: CompositeTerm | None, status: Status, message: str
) -> StepReport:
    return StepReport(
        loss=objective_at(attempts.start, term),
        loss_after=objective_at(attempt.end, term),
        grad_norm=attempt.grad_norm,
        gamma=attempt.gamma,
        trials=attempts.trials,
        products=attempts.products,
        status=status,
        curvature=attempt.curvature,
        metric=attempt.metric,
        solver=attempt.solver,
        message=message,
    )


def _record(
    attempts: Attempts, attempt: Attempt, state: OneBatchState, term: CompositeTerm | None
) -> str:
    """Update the contest. Returns a message if the model's own curvature has just lost it."""
    before = state.contest
    assert before is not None
    if before.unit is None and attempt.poor and not before.secant and attempts.newton_is_reliable():
        before = Contest(False, unit=math.inf)
    if before.unit is None and attempt.poor and before.spent + attempt.cost >= tuning.LEAST_UNIT:
        before = dataclasses.replace(before, unit=attempts.contest_unit())
    decrease = objective_at(attempts.start, term) - objective_at(attempt.end, term)
    after = state.contest = before.after(attempt.cost, decrease, attempt.shrunk, attempt.poor)
    if before.secant and not after.secant and attempts.newton_is_reliable():
        state.contest = Contest(False, unit=math.inf)
    won = before.challenging and before.secant and after.secant and not after.challenging
    return SWITCHED if won else ""
