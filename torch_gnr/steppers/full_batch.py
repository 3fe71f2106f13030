"""Steps on an objective that stays the same from step to step."""

import copy

from torch import Tensor

from .. import policy
from ..curvatures.base import CurvatureAtPoint, RankOne
from ..evaluation.objective import Point
from ..metrics.base import Identity, MetricAtPoint
from ..metrics.factors import measure
from ..metrics.magnitudes import magnitude_metric, magnitudes
from ..metrics.store import MetricStore
from ..numerics import NotFinite
from ..options import Options
from ..penalties import CompositeTerm, objective_at
from ..report import Status, StepReport
from ..searches.trials import LARGEST_GAMMA, SMALLEST_GAMMA, LocalModel
from .state import FullBatchState, Proposal


class FullBatchStepper:
    def __init__(self, options: Options) -> None:
        self.options, self.metrics = options, MetricStore(options.metric)
        self.state = FullBatchState(options.gamma)

    def forget_objective(self) -> None:
        self.state = FullBatchState(self.state.gamma)

    def propose(
        self, start: Point, term: CompositeTerm | None, changed: bool, steps: int
    ) -> Proposal[FullBatchState]:
        """`changed` says that this is not the objective that the last step ended on."""
        return FullBatchStep(self, start, term, changed, steps).take()


class FullBatchStep:
    """closure → H and B → solver → search."""

    def __init__(
        self,
        stepper: FullBatchStepper,
        start: Point,
        term: CompositeTerm | None,
        changed: bool,
        steps: int,
    ) -> None:
        self._options, self._metrics = stepper.options, stepper.metrics
        self._start, self._term, self._changed, self._steps = start, term, changed, steps
        self._state = copy.copy(stepper.state)
        self._curvature = policy.curvature_at(start, self._options.curvature)
        self._plan = self._plan_for(self._curvature)
        self._state.direct = self._plan.has_outgrown_cg
        self._metric = self._metrics.given(start) or self._measured_metric()
        self._gradient, self.grad_norm = self._full_gradient()

    def _plan_for(self, curvature: CurvatureAtPoint) -> policy.Plan:
        return policy.Plan(self._options, curvature, self._term, self._state)

    def _measured_metric(self) -> MetricAtPoint:
        plan, state, x = self._plan, self._state, self._start.x
        name = plan.metric()
        if name == "identity":
            return Identity(x)
        if name == "magnitudes":
            state.magnitudes = magnitudes(self._curvature, state.magnitudes)
            return magnitude_metric(state.magnitudes)
        state.factors_age += 1
        if state.factors is None or self._changed or plan.factors_are_stale(self._steps):
            state.factors = measure(self._start, plan.measurement(name), self._steps)
            # The ridge is saved with the factors, so that a resumed run rebuilds the same B.
            state.factors.ridge = self._curvature.ridge + x.new_zeros(())
            state.factors_age = 0
        return self._metrics.measured(name, state.factors, plan.damping(), x)

    def _full_gradient(self) -> tuple[Tensor, float]:
        """F′(x) and its dual norm, with whichever of two subgradients of ψ makes it smaller."""
        start, term, carried = self._start, self._term, self._state.subgradient
        candidates = [start.gradient]
        if term is not None:
            guesses = [-start.gradient] if carried is None else [-start.gradient, carried]
            if not term.separable:
                guesses = guesses[-1:]
            candidates = [start.gradient + term.nearest_subgradient(start.x, g) for g in guesses]
        return min(((g, self._metric.dual_norm(g)) for g in candidates), key=lambda pair: pair[1])

    def model(self) -> LocalModel:
        try:
            system = self._plan.system(self._metric, self.grad_norm, self._steps)
        except NotFinite:
            plan = self._plan_for(RankOne("zero", self._start, 0.0))
            system = plan.system(self._metric, self.grad_norm, self._steps)
        return LocalModel(system, self._gradient, self.grad_norm)

    def take(self) -> Proposal[FullBatchState]:
        state, start = self._state, self._start
        value = objective_at(start, self._term)
        if self._changed or state.first_grad_norm is None:
            state.first_grad_norm = self.grad_norm
        trial, trials, status, curvature = None, 0, Status.CONVERGED, self._curvature
        if self.grad_norm > 0 and state.converged_at != [value, self.grad_norm]:
            model = self.model()
            trial, gamma = self._options.search.run(model, state.gamma)
            trials, curvature = model.trials, model.system.curvature
            status = model.status() if trial is None else Status.ACCEPTED
            # At a singular root the gradient vanishes long before the steps do.
            vanished = self.grad_norm <= start.objective.epsilon * state.first_grad_norm
            status = Status.CONVERGED if trial is None and vanished else status
            state.gamma = min(max(gamma, SMALLEST_GAMMA), max(LARGEST_GAMMA, state.gamma))
            state.sample = model.system.sample
        state.products = curvature.products
        state.converged_at = [value, self.grad_norm] if status == Status.CONVERGED else None
        if trial is not None:
            state.subgradient = trial.subgradient
        end = start if trial is None else trial.point
        report = StepReport(
            loss=value,
            loss_after=objective_at(end, self._term),
            grad_norm=self.grad_norm,
            gamma=state.gamma if trial is None else trial.gamma,
            trials=trials,
            products=curvature.products,
            status=status,
            curvature=curvature.name,
            metric=self._metric.name,
            solver="direct" if self._plan.direct else "cg",
        )
        return Proposal(end.x, end.loss, report, state)
