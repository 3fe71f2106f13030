"""The ways to step from one point of a fixed objective: closure → H and B → solver → search."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..numerics import NotFinite
from ..options import Options, Search
from . import tuning
from .curvatures.base import CurvatureAtPoint, RankOne
from .curvatures.choice import curvature_at
from .curvatures.patterns import Patterns
from .curvatures.secant import SecantCurvature, SecantMatrix
from .curvatures.sparse import SparseCurvature
from .metric_choice import Metrics, equilibrating_metric
from .metrics.base import MetricAtPoint
from .objective import Point
from .plan import Plan, secant_capacity
from .searches.auto import AutoSearch
from .searches.secant import SecantSearch
from .searches.separate import SeparateSearch
from .searches.trials import LARGEST_GAMMA, SMALLEST_GAMMA, LocalModel, Trial
from .solvers.base import SecantSystem
from .solvers.composite import CompositeSystem
from .solvers.direct import Dual
from .state import FullBatchState


class Attempt(NamedTuple):
    """Where a way of stepping ended, which is the start if it accepted no trial."""

    end: Point
    grad_norm: float
    gamma: float
    curvature: str
    metric: str
    solver: str
    promise: float = 0.0  # The largest gain that its rejected trials suggest.
    gave_up: bool = False  # Whether a search of the paper's ran out of trials.
    cost: float = 1.0  # In gradients.
    shrunk: float = 1.0  # ‖g⁺‖*/‖g‖*.
    poor: bool = False  # Whether the gradients disagreed with H, or shrank slowly under a secant H.


def _in_range(gamma: float, earlier: float) -> float:
    return min(max(gamma, SMALLEST_GAMMA), max(LARGEST_GAMMA, earlier))


@dataclass
class Attempts:
    options: Options
    state: FullBatchState  # The stepper's working copy, which is written to.
    metrics: Metrics
    start: Point
    steps: int = 0  # Of the run so far.
    changed: bool = False  # Whether this is not the objective that the last step ended on.
    patterns: Patterns | None = None  # None where the options leave no choice.
    is_repeated: bool = False  # Whether the next step is certain to get this objective again.
    trials: int = 0
    products: int = 0

    @functools.cached_property
    def curvature(self) -> CurvatureAtPoint | None:
        return curvature_at(self.start, self.options.curvature)

    @functools.cached_property
    def plan(self) -> Plan:
        assert self.curvature is not None
        return Plan(self.options, self.curvature, self.state)

    def finds_sparsity(self, opening: bool = False) -> bool:
        """If so, that is the `curvature` from now on."""
        patterns = None if "curvature" in vars(self) else self.patterns
        if found := patterns and patterns.curvature(self.start, opening):
            self.curvature = found
        return isinstance(vars(self).get("curvature"), SparseCurvature)

    def _metric(self, name: str, at: CurvatureAtPoint | Point) -> MetricAtPoint:
        return self.metrics.measured(name, at, self.state, self.steps, self.changed)

    def _full_gradient(self, point: Point, metric: MetricAtPoint) -> tuple[Tensor, float]:
        """F′(x) and its dual norm, with whichever of two subgradients of ψ makes it smaller."""
        term, carried, candidates = point.objective.term, self.state.subgradient, [point.gradient]
        if term is not None:
            guesses = [-point.gradient] if carried is None else [-point.gradient, carried]
            guesses = guesses if term.separable else guesses[-1:]
            candidates = [point.gradient + term.nearest_subgradient(point.x, g) for g in guesses]
        return min(((g, metric.dual_norm(g)) for g in candidates), key=lambda pair: pair[1])

    def is_settled(self, grad_norm: float) -> bool:
        return grad_norm == 0 or self.state.converged_at == [self.start.whole, grad_norm]

    def model(self, metric: MetricAtPoint | None = None) -> LocalModel | Attempt:
        """Of a Newton step. Where there is nothing to solve for, the attempt that stays."""
        curvature, state, plan = self.curvature, self.state, self.plan
        assert curvature is not None
        metric = metric or self.metrics.given(self.start) or self._metric(plan.metric(), curvature)
        gradient, grad_norm = self._full_gradient(self.start, metric)
        state.first_grad_norm = state.first_grad_norm or grad_norm
        state.direct = plan.has_outgrown_cg
        if self.is_settled(grad_norm):
            names = curvature.name, metric.name, "direct" if plan.direct else "cg"
            return Attempt(self.start, grad_norm, state.gamma, *names)
        try:
            system = plan.system(metric, grad_norm, self.steps)
        except NotFinite:
            flat = Plan(self.options, RankOne("zero", self.start, 0.0), state)
            system = flat.system(metric, grad_norm, self.steps)
        model = LocalModel(system, gradient, grad_norm)
        model.checks_gradient = self.start.structure.nonlinear > 0
        return model

    def newton(self) -> Attempt:
        if not self.finds_sparsity() and self.curvature is None:
            return self.secant()
        state, model = self.state, self.model()
        if self.plan.fits_separately:
            search = SeparateSearch(None if self.changed else state.gammas, self.options.gamma)
            attempt, state.gammas = self._search(model, search), search.gammas
            return attempt
        carries = isinstance(model, LocalModel) and self.plan.has_momentum()
        if isinstance(model, LocalModel) and carries and state.last_step is not None:
            model.carry(tuning.NEWTON_MOMENTUM * state.last_step, state.gamma)
        attempt = self._search(model, self.options.search)
        moved = carries and attempt.end is not self.start
        state.last_step = attempt.end.x - self.start.x if moved else None
        return attempt

    def _search(self, model: LocalModel | Attempt, search: Search, same_b: bool = True) -> Attempt:
        """γ carries over only between steps with the `same_b`."""
        if isinstance(model, Attempt):
            return model
        state, before = self.state, model.system.curvature.products
        trial, gamma = search.run(model, state.gamma if same_b else 1.0)
        if isinstance(system := model.system, Dual) and self.plan.sketch_rows:
            fitted = system.fitted_rows(model.damping(trial.gamma if trial else gamma))
            wanted = tuning.ROWS_PER_FITTED * fitted
            state.sketch_rows += (wanted - state.sketch_rows) * tuning.SKETCH_WEIGHT
        state.products, state.sample = system.curvature.products - before, system.sample
        self.trials += model.trials
        self.products += state.products + system.curvature.take_jacobian_passes()
        state.gamma = _in_range(gamma, state.gamma) if same_b else state.gamma
        names = system.curvature.name, model.metric.name, system.name
        attempt = Attempt(self.start, model.grad_norm, state.gamma, *names)
        if trial is None:
            return attempt._replace(promise=model.promise(), gave_up=model.gave_up)
        state.subgradient = trial.subgradient
        attempt = attempt._replace(end=trial.point, gamma=trial.gamma)
        if self.options.fixes_curvature or not model.checks_gradient:
            return attempt
        further_calls = len(model.outcomes) - 1
        cost = self.plan.step_cost(state.products) + further_calls
        shrunk = trial.grad_norm / model.grad_norm
        return attempt._replace(cost=cost, shrunk=shrunk, poor=model.mispredicts(trial))

    def secant(self) -> Attempt:
        """Moves until the gradient has shrunk as it would in a Newton step, or a limit is met."""
        options, state, point = self.options, self.state, self.start
        metric = self.metrics.given(point) or self._metric(self._secant_metric(), point)
        gamma = state.secant_gamma or options.gamma
        grad_norm = self._full_gradient(point, metric)[1]
        attempt = Attempt(point, grad_norm, gamma, "secant", metric.name, "direct")
        if self.is_settled(grad_norm):
            return attempt
        capacity = 0 if state.pairs else options.history_size or secant_capacity(point)
        matrix = SecantMatrix(state.pairs, metric, capacity, point.x)
        if matrix.count and (state.pairs_metric != metric.name or metric.name == "custom"):
            matrix.rebase()
        search = options.search if options.follows_paper else SecantSearch(matrix)
        # At first it may have a batch and not all the data, which many parameters would overfit.
        unsure = self.steps == 0 and options.stochastic is None and len(point.x) > tuning.SMALL
        unsure = unsure and not self.is_repeated
        single = options.curvature == "secant" or options.follows_paper or unsure
        trials, norm, trial, calls = 0, grad_norm, None, point.objective.calls
        for _ in range(1 if single else tuning.SECANT_MOVES):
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
            if not norm > tuning.SECANT_SHRINKING * grad_norm or calls.count >= calls.most:
                break
        state.pairs, state.pairs_metric, state.secant_gamma = matrix.pairs, metric.name, gamma
        self.trials += trials
        poor = norm > grad_norm * tuning.QUICK_SECANT_RATE**trials
        return attempt._replace(cost=trials, shrunk=norm / grad_norm, poor=poor)

    def _secant_metric(self) -> str:
        if self.state.pairs_metric == "identity" and not self.changed:
            return "identity"
        if self.options.metric != "auto":
            return str(self.options.metric)
        structure = self.start.structure
        calls = len(self.start.objective.calls.closures)
        matrices = sum(p.ndim > 1 for p in self.start.objective.layout.parameters)
        is_unrolled = structure.hidden_layers > tuning.MOST_USES_OF_A_WEIGHT * calls * max(
            1, matrices
        )
        return "kronecker" if structure.has_samples and not is_unrolled else "identity"

    def _secant_model(self, point: Point, matrix: SecantMatrix, last: Trial | None) -> LocalModel:
        curvature, metric = SecantCurvature(point, matrix), matrix.metric
        if point.objective.term is not None:
            accuracy = tuning.TIGHTEST_RESIDUAL, tuning.LARGEST_BASIS
            system = CompositeSystem(curvature, metric, False, accuracy)
            return LocalModel(system, *self._full_gradient(point, metric))
        natural = metric.solve(point.gradient) if last is None else last.natural
        norm = metric.dual_norm(point.gradient, natural) if last is None else last.grad_norm
        return LocalModel(SecantSystem(curvature, natural), point.gradient, norm)

    def others(self, failed: Attempt, unexplained: bool) -> Iterator[Attempt]:
        """Second opinions, from the default search and with nothing carried over.

        `unexplained` says that its trials promised a gain which none delivered.
        """
        options, state, was_secant = self.options, self.state, failed.curvature == "secant"
        if self.curvature is not None:
            if was_secant or options.follows_paper:
                yield self._search(self.model(), AutoSearch())
            if self.plan.doubts_metric():
                metric = equilibrating_metric(self.curvature, self.plan.direct)
                attempt = self._search(self.model(metric), AutoSearch(), same_b=False)
                state.magnitudes = None if attempt.end is not self.start else state.magnitudes
                yield attempt
        if was_secant or (unexplained and not options.fixes_curvature):
            state.pairs, state.secant_gamma = None, None
            yield self.secant()
