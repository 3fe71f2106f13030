"""A step on an objective that changes from step to step.

It is the paper's step after one CG iteration, with B and the curvature along B⁻¹g averaged over
batches, γ capped, and a multiple of the mean of earlier steps added. docs/method.md says why.
"""

import copy
import math
from typing import NamedTuple

from torch import Tensor

from .. import policy, tuning
from ..evaluation.objective import Point
from ..layout import Layout
from ..metrics.base import MetricAtPoint
from ..metrics.factors import Factors, Measurement, balanced, blend, measure
from ..metrics.sides import Damping
from ..metrics.store import MetricStore
from ..numerics import NotFinite
from ..options import Options
from ..penalties import CompositeTerm, objective_at
from ..report import Status, StepReport
from ..solvers.base import System
from ..solvers.composite import CompositeSystem
from . import running
from .state import FullBatchState, MiniBatchState, Proposal


class MiniBatchStepper:
    def __init__(self, options: Options) -> None:
        self.options, self.state = options, MiniBatchState()
        self._metrics = MetricStore(options.metric)
        self._balanced: tuple[Factors, Factors] | None = None

    def needs_products(self, layout: Layout) -> bool:
        due = running.measurement_is_due(self.state)
        return due or policy.solves_on_mini_batches(self.options, layout)

    def propose(
        self, start: Point, term: CompositeTerm | None, settled: bool, undone: bool, seed: int
    ) -> Proposal[MiniBatchState]:
        """`settled` says that the objective may have stopped changing."""
        state = copy.copy(self.state)
        state.untested, state.passed = None, 0 if settled or undone else state.passed
        if undone and state.gamma is not None:
            state.velocity, state.gamma = None, state.gamma / 2
        metric = self._metrics.given(start) or self._metric(state, start, term, seed)
        proposal = _Step(self, state, metric, start, term, seed).take()
        if running.measurement_is_due(state):
            state.measured = state.steps
        state.steps += 1
        return proposal

    def _metric(
        self, state: MiniBatchState, start: Point, term: CompositeTerm | None, seed: int
    ) -> MetricAtPoint:
        option = self.options.metric
        if state.factors is None or running.measurement_is_due(state):
            # A prox is exact only where B is diagonal.
            penalised = frozenset(slot.index for slot in (term.slots if term else ()))
            how = Measurement(policy.widest_factor(option), 1, 2048, diagonal_slots=penalised)
            state.factors = blend(state.factors, measure(start, how, seed), tuning.FACTOR_WEIGHT)
        if self._balanced is None or self._balanced[0] is not state.factors:
            self._balanced = state.factors, balanced(state.factors, tuning.LAYER_BALANCE)
        name = "diagonal" if option == "diagonal" else "kronecker"
        return self._metrics.measured(
            name, self._balanced[1], Damping(*tuning.BATCH_DAMPING), start.x
        )


class _Move(NamedTuple):
    """A trial point, with the running means that hold if it is accepted.

    `slope` is the change of the objective to first order.
    """

    x: Tensor
    step: Tensor
    slope: float
    velocity: Tensor | None
    length: float


class _Step:
    def __init__(
        self,
        stepper: MiniBatchStepper,
        state: MiniBatchState,
        metric: MetricAtPoint,
        start: Point,
        term: CompositeTerm | None,
        seed: int,
    ) -> None:
        options, layout = stepper.options, start.objective.layout
        self._options, self._state, self._metric = options, state, metric
        self._start, self._term, self._layout = start, term, layout
        self._due, self._curvature = running.measurement_is_due(state), None
        if stepper.needs_products(layout):
            self._curvature = policy.curvature_at(start, options.curvature)
            state.curvature = self._curvature.name
        self._natural = metric.solve(start.gradient)
        self._grad_norm = metric.dual_norm(start.gradient, self._natural)
        self._value = objective_at(start, term)
        self._system: System | CompositeSystem | None = None
        if self._curvature is None or self._grad_norm == 0:
            return
        if self._due:
            kappa = abs(float(self._curvature.quadratic(self._natural / self._grad_norm)))
            if math.isfinite(kappa):
                weight = tuning.CURVATURE_WEIGHT
                state.kappa = running.average(state.kappa, kappa, weight, state.steps)
        if policy.solves_on_mini_batches(options, layout):
            plan = policy.Plan(options, self._curvature, term, FullBatchState())
            self._system = plan.system(metric, self._grad_norm, seed)

    def take(self) -> Proposal[MiniBatchState]:
        start, state, initial = self._start, self._state, self._options.gamma
        if self._grad_norm == 0:
            gamma = state.gamma or initial
            return self._result(start.x, start.loss, self._value, gamma, 0, Status.CONVERGED)
        first = running.first_gamma(state, start.loss, self._grad_norm, initial)
        rounding = 8 * start.objective.epsilon * max(abs(self._value), state.size or 0.0)
        status = Status.STALLED
        for trials in range(1, tuning.MAX_BATCH_TRIALS + 1):
            gamma = first / 2 ** (trials - 1)
            if (move := self._move(gamma, rejected=trials > 1)) is None:
                continue
            if trials == 1 and self._is_trusted():
                self._keep(move, gamma)
                state.untested = move.step
                estimate = self._value + state.gain * move.slope
                return self._result(move.x, None, estimate, gamma, 1, Status.ACCEPTED)
            end = start.objective.at(move.x)
            value = objective_at(end, self._term)
            if -math.inf < (change := value - self._value) < 0:
                self._keep(move, gamma)
                state.passed = state.passed + 1 if trials == 1 else 0
                state.gain = change / min(move.slope, change)
                return self._result(end.x, end.loss, value, gamma, trials, Status.ACCEPTED)
            if abs(move.slope) <= rounding and abs(change) <= rounding:
                status = Status.CONVERGED
                break
        state.passed = 0
        return self._result(start.x, start.loss, self._value, first, trials, status)

    def _is_trusted(self) -> bool:
        """Whether to save the forward pass that would test this step."""
        state, large = self._state, len(self._start.x) >= tuning.TRUSTED_SIZE
        settled = large and state.passed >= tuning.TRUSTED_STEPS
        return settled and not self._due and state.steps % tuning.TRUSTED_STEPS != 0

    def _keep(self, move: _Move, gamma: float) -> None:
        state = self._state
        running.record_step(state, self._value, -move.slope)
        state.velocity, state.gamma, state.length = (
            move.velocity,
            tuning.GROWTH * gamma,
            move.length,
        )

    def _move(self, gamma: float, rejected: bool) -> _Move | None:
        """Momentum is left out where it points uphill on this batch. A rejection also halves it."""
        damping = self._grad_norm / gamma
        length = 1 / ((self._state.kappa or 0.0) + damping)
        try:
            if isinstance(self._system, CompositeSystem):
                solution = self._system.solve(damping)
                return solution and self._to(solution.y, None, 0.0)
            direction = self._system.direction(damping) if self._system else self._natural * -length
        except NotFinite:
            self._system = None
            return None
        if direction is None:
            return None
        weight = tuning.HORIZON / (self._state.steps + tuning.HORIZON)
        velocity, kept = direction * weight, (1 - weight) / (2 if rejected else 1)
        if (earlier := self._state.velocity) is not None:
            velocity.add_(earlier, alpha=kept)
        mean_length = weight * length + kept * self._state.length
        rates, term = self._layout.per_entry("lr"), self._term
        for momentum in (0.0,) if rejected else (tuning.MOMENTUM * (1 - weight), 0.0):
            x = direction.add(velocity, alpha=momentum).mul_(rates).add_(self._start.x)
            if term is not None:
                # ψ pulls for as long as the gradients that the step is made of.
                x = term.prox(
                    x, rates * (length + momentum * mean_length) / self._metric.diagonal()
                )
            move = self._to(x, velocity, mean_length)
            if move is None or move.slope < 0:
                break
        return move

    def _to(self, x: Tensor, velocity: Tensor | None, length: float) -> _Move | None:
        start, term, x = self._start, self._term, self._layout.rounded(x)
        step = x - start.x
        slope = float(start.gradient @ step) + (term.change(start.x, x) if term else 0.0)
        return _Move(x, step, slope, velocity, length) if math.isfinite(slope) else None

    def _result(
        self, x: Tensor, loss: float | None, value: float, gamma: float, trials: int, status: Status
    ) -> Proposal[MiniBatchState]:
        report = StepReport(
            loss=self._value,
            loss_after=value,
            grad_norm=self._grad_norm,
            gamma=gamma,
            trials=trials,
            products=self._curvature.products if self._curvature else 0,
            status=status,
            curvature=self._state.curvature,
            metric=self._metric.name,
            solver=self._system.name if self._system else "cg",
            stochastic=True,
            tested=loss is not None,
        )
        return Proposal(x, loss, report, self._state)
