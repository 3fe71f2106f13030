"""The ways to step from one point of a fixed objective: closure → H and B → solver → search."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from ..numerics import NotFinite
from ..penalties import CompositeTerm
from . import plan as plans
from . import tuning
from .curvatures.base import CurvatureAtPoint, RankOne
from .curvatures.choice import recorded_curvature
from .curvatures.secant import SecantCurvature, SecantMatrix
from .magnitudes import equilibrating_metric, magnitude_metric, magnitudes
from .metrics.base import Identity, MetricAtPoint
from .metrics.factors import measure
from .metrics.store import MetricStore
from .objective import Point, objective_at
from .options import Options
from .searches.auto import AutoSearch
from .searches.secant import SecantSearch
from .searches.trials import LARGEST_GAMMA, SMALLEST_GAMMA, LocalModel, Search, Trial
from .solvers.base import System
from .solvers.composite import CompositeSystem
from .solvers.direct import Dual
from .solvers.secant import SecantSystem
from .state import OneBatchState


class Attempt(NamedTuple):
    """Where a way of stepping ended, which is the start if it accepted no trial.

    Attributes:
        promise: The largest gain that its rejected trials suggest.
        gave_up: Whether a search of the paper's ran out of trials.
        cost: In gradients.
        shrunk: ‖g⁺‖*/‖g‖*.
        poor: Whether the gradients disagreed with H, or shrank only slowly under a secant H.
    """

    end: Point
    grad_norm: float
    gamma: float
    curvature: str
    metric: str
    solver: str
    promise: float = 0.0
    gave_up: bool = False
    cost: float = 1.0
    shrunk: float = 1.0
    poor: bool = False


def _in_range(gamma: float, earlier: float) -> float:
    return min(max(gamma, SMALLEST_GAMMA), max(LARGEST_GAMMA, earlier))


class Attempts:
    """It writes to `state`, which is the stepper's working copy."""

    def __init__(
        self,
        options: Options,
        state: OneBatchState,
        metrics: MetricStore,
        start: Point,
        term: CompositeTerm | None,
        changed: bool = False,
        steps: int = 0,
    ) -> None:
        self._options, self._state, self._metrics = options, state, metrics
        self.start, self._term, self._changed, self._steps = start, term, changed, steps
        self.structure = start.structure()
        self.trials = self.products = 0

    @functools.cached_property
    def _curvature(self) -> CurvatureAtPoint | None:
        return plans.curvature_at(self.start, self._options.curvature)

    @functools.cached_property
    def _plan(self) -> plans.Plan:
        assert self._curvature is not None
        return self._plan_for(self._curvature)

    def _plan_for(self, curvature: CurvatureAtPoint) -> plans.Plan:
        return plans.Plan(self._options, curvature, self._term, self._state, self.structure)

    def contest_unit(self) -> float:
        return float("inf") if self._curvature is None else self._plan.contest_unit()

    def newton_is_reliable(self) -> bool:
        return self._curvature is not None and self._plan.is_reliable()

    def hessian(self) -> CurvatureAtPoint | None:
        """None where it cannot be had, or cannot be indefinite."""
        if self.structure.affine or self._options.curvature == "secant":
            return None
        hessian = recorded_curvature(self.start, "hessian")
        return hessian if hessian.has_products else None

    def _metric(self, name: str, curvature: CurvatureAtPoint | None) -> MetricAtPoint:
        state, x = self._state, self.start.x
        if name == "identity":
            return Identity(x)
        if name == "magnitudes" and curvature is not None:
            state.magnitudes = magnitudes(curvature, state.magnitudes)
            return magnitude_metric(state.magnitudes)
        state.factors_age += 1
        stale = plans.factors_are_stale(self._options, state, self.structure, self._steps)
        if state.factors is None or self._changed or stale:
            how = plans.measurement(self._options, name, self.structure)
            state.factors, state.factors_age = measure(self.start, how, self._steps), 0
            # The ridge is saved with the factors, so that a resumed run rebuilds the same B.
            ridge = self.start.objective.facts.decay if curvature is None else curvature.ridge
            state.factors.ridge = ridge + x.new_zeros(())
            state.pairs_metric = ""
        damping = plans.damping(self.structure, for_secant=curvature is None)
        return self._metrics.measured(name, state.factors, damping, x)

    def _full_gradient(self, point: Point, metric: MetricAtPoint) -> tuple[Tensor, float]:
        """F′(x) and its dual norm, with whichever of two subgradients of ψ makes it smaller."""
        term, carried, candidates = self._term, self._state.subgradient, [point.gradient]
        if term is not None:
            guesses = [-point.gradient] if carried is None else [-point.gradient, carried]
            if not term.separable:
                guesses = guesses[-1:]
            candidates = [point.gradient + term.nearest_subgradient(point.x, g) for g in guesses]
        return min(((g, metric.dual_norm(g)) for g in candidates), key=lambda pair: pair[1])

    def _is_settled(self, grad_norm: float) -> bool:
        here = [objective_at(self.start, self._term), grad_norm]
        return grad_norm == 0 or self._state.converged_at == here

    def model(self, metric: MetricAtPoint | None = None) -> LocalModel | Attempt:
        """Of a Newton step. Where there is nothing to solve for, the attempt that stays."""
        curvature, state, plan = self._curvature, self._state, self._plan
        assert curvature is not None
        metric = metric or self._metrics.given(self.start) or self._metric(plan.metric(), curvature)
        gradient, grad_norm = self._full_gradient(self.start, metric)
        state.first_grad_norm = state.first_grad_norm or grad_norm
        state.direct = plan.has_outgrown_cg
        if self._is_settled(grad_norm):
            names = curvature.name, metric.name, "direct" if plan.direct else "cg"
            return Attempt(self.start, grad_norm, state.gamma, *names)
        try:
            system = plan.system(metric, grad_norm, self._steps)
        except NotFinite:
            zero = RankOne("zero", self.start, 0.0)
            system = self._plan_for(zero).system(metric, grad_norm, self._steps)
        return LocalModel(system, gradient, grad_norm, checks_gradient=not self.structure.affine)

    def newton(self) -> Attempt:
        if self._curvature is None:
            return self.secant()
        state, model = self._state, self.model()
        carries = isinstance(model, LocalModel) and self._plan.has_momentum()
        if isinstance(model, LocalModel) and carries and state.last_step is not None:
            model.carry(tuning.NEWTON_MOMENTUM * state.last_step, state.gamma)
        attempt = self._search(model, self._options.search, state.gamma, keep=True)
        moved = carries and attempt.end is not self.start
        state.last_step = attempt.end.x - self.start.x if moved else None
        return attempt

    def _search(
        self, model: LocalModel | Attempt, search: Search, gamma: float, keep: bool
    ) -> Attempt:
        """`keep` says that the next step has the same B, so that γ carries over."""
        if isinstance(model, Attempt):
            return model
        state, before = self._state, model.system.curvature.products
        trial, gamma = search.run(model, gamma)
        if isinstance(model.system, Dual) and self._plan.sketch_rows:
            fitted = model.system.fitted_rows(model.damping(trial.gamma if trial else gamma))
            wanted = tuning.ROWS_PER_FITTED * fitted
            state.sketch_rows += (wanted - state.sketch_rows) * tuning.SKETCH_WEIGHT
        curvature = model.system.curvature
        state.products, state.sample = curvature.products - before, model.system.sample
        self.trials, self.products = self.trials + model.trials, self.products + state.products
        state.gamma = _in_range(gamma, state.gamma) if keep else state.gamma
        names = curvature.name, model.metric.name, model.system.name
        if trial is None:
            return Attempt(
                self.start, model.grad_norm, state.gamma, *names, model.promise(), model.gave_up
            )
        state.subgradient = trial.subgradient
        attempt = Attempt(trial.point, model.grad_norm, trial.gamma, *names)
        if self._options.fixes_curvature or not model.checks_gradient:
            return attempt
        return attempt._replace(
            cost=self._plan.step_cost(state.products),
            shrunk=trial.grad_norm / model.grad_norm,
            poor=model.mispredicts(trial),
        )

    def secant(self) -> Attempt:
        """Moves until the gradient has shrunk as it would in a Newton step, or a limit is met."""
        options, state, point = self._options, self._state, self.start
        metric = self._metrics.given(point)
        if metric is None:
            settled = state.pairs_metric == "identity" and not self._changed
            name = "identity" if settled else plans.secant_metric(options, self.structure)
            metric = self._metric(name, None)
        gamma, grad_norm = (
            state.secant_gamma or options.gamma,
            self._full_gradient(point, metric)[1],
        )
        attempt = Attempt(point, grad_norm, gamma, "secant", metric.name, "direct")
        if self._is_settled(grad_norm):
            return attempt
        capacity = plans.secant_capacity(options, point) if state.pairs is None else 0
        matrix = SecantMatrix(state.pairs, metric, capacity, point.x)
        if matrix.pairs.count and (state.pairs_metric != metric.name or metric.name == "custom"):
            matrix.rebase()
        search = options.search if options.follows_paper else SecantSearch(matrix)
        trials, norm, trial = 0, grad_norm, None
        for _ in range(plans.secant_moves(options, self._steps)):
            model = self._secant_model(point, matrix, trial)
            trial, gamma = search.run(model, _in_range(gamma, gamma if not trials else 0))
            trials += model.trials
            if trial is None:
                attempt = attempt._replace(promise=model.promise())
                break
            if options.follows_paper:
                matrix.add(trial.step, trial.point.gradient - point.gradient, 2 * trial.predicted)
            point, norm, state.subgradient = trial.point, trial.grad_norm, trial.subgradient
            attempt = attempt._replace(end=point, gamma=trial.gamma)
            if not norm > tuning.SECANT_SHRINKING * grad_norm or point.objective.calls.are_spent:
                break
        state.pairs, state.pairs_metric, state.secant_gamma = matrix.pairs, metric.name, gamma
        self.trials += trials
        poor = norm > grad_norm * tuning.QUICK_SECANT_RATE**trials
        return attempt._replace(cost=trials, shrunk=norm / grad_norm, poor=poor)

    def _secant_model(self, point: Point, matrix: SecantMatrix, last: Trial | None) -> LocalModel:
        curvature, metric = SecantCurvature(point, matrix), matrix.metric
        system: System | CompositeSystem
        if self._term is not None:
            accuracy = tuning.TIGHTEST_RESIDUAL, tuning.LARGEST_BASIS
            system = CompositeSystem(curvature, metric, self._term, False, *accuracy)
            return LocalModel(system, *self._full_gradient(point, metric))
        natural = metric.solve(point.gradient) if last is None else last.natural
        norm = metric.dual_norm(point.gradient, natural) if last is None else last.grad_norm
        return LocalModel(SecantSystem(curvature, natural), point.gradient, norm)

    def others(self, failed: Attempt, unexplained: bool) -> Iterator[Attempt]:
        """Second opinions, from the default search and with nothing carried over.

        `unexplained` says that its trials promised a gain which none delivered.
        """
        options, state, was_secant = self._options, self._state, failed.curvature == "secant"
        if failed.grad_norm == 0:
            return
        if self._curvature is not None:
            if was_secant or options.follows_paper:
                yield self._search(self.model(), AutoSearch(), state.gamma, keep=True)
            if self._plan.doubts_metric():
                metric = equilibrating_metric(self._curvature, self._plan.direct)
                attempt = self._search(self.model(metric), AutoSearch(), 1.0, keep=False)
                state.magnitudes = None if attempt.end is not self.start else state.magnitudes
                yield attempt
        if was_secant or (unexplained and not options.fixes_curvature):
            state.pairs, state.secant_gamma = None, None
            yield self.secant()
