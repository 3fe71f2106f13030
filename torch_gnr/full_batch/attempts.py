"""The ways to step from one point: a Newton step, a secant step, and the fallbacks if those fail.

Each way chooses the curvature H, the metric B and a solver for H + λB, and lets a search try values
of γ. Its result is an `Attempt`. A step usually makes one, and the convergence check makes more.

A *trial* is a candidate step, which is tested by evaluating the closure at its end.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..numerics import NonFiniteCurvature
from ..options import Options, Search
from . import tuning
from .curvatures.base import CurvatureAtPoint, RankOne
from .curvatures.choice import curvature_at
from .curvatures.patterns import SparsityFinder
from .curvatures.secant import SecantCurvature, SecantMatrix
from .curvatures.sparse import SparseCurvature
from .metric_choice import MetricBuilder
from .metrics.base import MetricAtPoint
from .objective import Point
from .parameter_scales import equilibrating_metric
from .plan import Plan, secant_capacity
from .searches.auto import AutoSearch
from .searches.secant import SecantSearch
from .searches.separate import SeparateSearch
from .searches.trials import LARGEST_GAMMA, SMALLEST_GAMMA, LocalModel, Trial
from .solvers.base import SecantSystem
from .solvers.composite import CompositeSystem
from .solvers.direct import DualSystem
from .state import FullBatchState


class Attempt(NamedTuple):
    """The result of one way of stepping.

    Attributes:
        end: The accepted point. It is the step's start itself if no trial was accepted.
        grad_norm: ‖g‖* at the start.
        gamma: The γ of the accepted trial. Without one, it is the γ to start from next time.
        curvature: The name of the H that was used.
        metric: The name of the B that was used.
        solver: The name of the solver that was used.
        promised_gain: The largest decrease that the trials of a failed search suggest is possible.
        has_run_out_of_trials: Whether one of the paper's searches reached its limit of trials.
        cost: What the attempt cost, in evaluations of the gradient.
        grad_norm_ratio: ‖g‖* at the end, over ‖g‖* at the start.
        is_poor: Whether the new gradient is far from the one that H predicted. For a secant step,
            whether the gradient shrank slowly.
    """

    end: Point
    grad_norm: float
    gamma: float
    curvature: str
    metric: str
    solver: str
    promised_gain: float = 0.0
    has_run_out_of_trials: bool = False
    cost: float = 1.0
    grad_norm_ratio: float = 1.0
    is_poor: bool = False


@dataclass
class Attempts:
    """Makes the attempts of one step, which all share its start and the curvature there.

    Attributes:
        options: The constructor's.
        state: The stepper's working copy, which the attempts write to.
        metric_builder: Builds the metric B.
        start: The point at which the step starts.
        steps: How many steps the run has taken.
        has_objective_changed: Whether this is another objective than the last step ended on.
        patterns: Finds a sparse Jacobian. It is None where the options rule one out.
        will_objective_repeat: Whether the next step is certain to get this objective again.
        trials: How many values of γ the attempts have tried so far.
        products: How many curvature products and passes for a Jacobian they have taken so far.
    """

    options: Options
    state: FullBatchState
    metric_builder: MetricBuilder
    start: Point
    steps: int = 0
    has_objective_changed: bool = False
    patterns: SparsityFinder | None = None
    will_objective_repeat: bool = False
    trials: int = 0
    products: int = 0

    @functools.cached_property
    def curvature(self) -> CurvatureAtPoint | None:
        """The H of a Newton step, or None where only secant steps are wanted or possible."""
        return curvature_at(self.start, self.options.curvature)

    @functools.cached_property
    def plan(self) -> Plan:
        """The choice of a metric and a solver for `curvature`, which must not be None."""
        assert self.curvature is not None
        return Plan(self.options, self.curvature, self.state)

    def try_sparse_curvature(self, is_first_step: bool = False) -> bool:
        """Make `curvature` sparse if the problem is, and tell whether it now is.

        It is too late for that once `curvature` has been read.
        """
        is_curvature_chosen = "curvature" in vars(self)  # Where `cached_property` keeps it.
        if self.patterns is not None and not is_curvature_chosen:
            sparse_curvature = self.patterns.curvature(self.start, is_first_step)
            if sparse_curvature is not None:
                self.curvature = sparse_curvature
        return isinstance(vars(self).get("curvature"), SparseCurvature)

    # Newton steps

    def newton_step(self) -> Attempt:
        """Step with the H from the closure's graph. If there is none, take a secant step."""
        if not self.try_sparse_curvature() and self.curvature is None:
            return self.secant_step()
        state = self.state
        model = self.newton_model()
        if self.plan.has_separate_fits:
            return self._search_separate_fits(model)

        has_momentum = False
        if isinstance(model, LocalModel) and self.plan.uses_momentum():
            has_momentum = True
            if state.last_step is not None:
                model.set_momentum(tuning.NEWTON_MOMENTUM * state.last_step, state.gamma)
        attempt = self._search(model, self.options.search)
        if has_momentum and attempt.end is not self.start:
            state.last_step = attempt.end.x - self.start.x
        else:
            state.last_step = None
        return attempt

    def newton_model(self, metric: MetricAtPoint | None = None) -> LocalModel | Attempt:
        """Return the local model that a Newton step searches on, with this B or the usual one.

        Where there is nothing to solve for, return an attempt that stays at the start.
        """
        curvature = self.curvature
        assert curvature is not None
        state = self.state
        plan = self.plan
        if metric is None:
            metric = self.metric_builder.given_metric(self.start)
        if metric is None:
            metric = self._measure_metric(plan.metric_name(), curvature)
        gradient, grad_norm = self._composite_gradient(self.start, metric)
        state.first_grad_norm = state.first_grad_norm or grad_norm
        state.has_outgrown_cg = plan.has_outgrown_cg
        if self._is_known_stationary(grad_norm):
            return Attempt(
                end=self.start,
                grad_norm=grad_norm,
                gamma=state.gamma,
                curvature=curvature.name,
                metric=metric.name,
                solver="direct" if plan.is_direct else "cg",
            )
        try:
            system = plan.build_system(metric, grad_norm, seed=self.steps)
        except NonFiniteCurvature:  # H can be infinite where the gradient is not. Go on with H = 0.
            plan_without_curvature = Plan(self.options, RankOne("zero", self.start, 0.0), state)
            system = plan_without_curvature.build_system(metric, grad_norm, seed=self.steps)
        model = LocalModel(system, gradient, grad_norm)
        model.needs_gradient_check = self.start.structure.nonlinear_terms > 0
        return model

    def _search_separate_fits(self, model: LocalModel | Attempt) -> Attempt:
        """Search with one γ for each fit, and keep those for the next step."""
        gammas = None if self.has_objective_changed else self.state.fit_gammas
        search = SeparateSearch(gammas, self.options.gamma)
        attempt = self._search(model, search)
        self.state.fit_gammas = search.gammas
        return attempt

    def _search(
        self, model: LocalModel | Attempt, search: Search, has_usual_metric: bool = True
    ) -> Attempt:
        """Run a search on the model of a Newton step. An attempt in its place is passed through.

        γ is a length in the metric B, so it carries over only between steps with the usual metric.
        """
        if isinstance(model, Attempt):
            return model
        state = self.state
        products_before = model.system.curvature.products
        trial, next_gamma = search.run(model, state.gamma if has_usual_metric else 1.0)
        self._adapt_sketch_rows(model, next_gamma if trial is None else trial.gamma)

        system = model.system  # The search may have replaced it.
        state.last_products = system.curvature.products - products_before
        state.sample = system.sample
        self.trials += model.trials
        self.products += state.last_products + system.curvature.take_jacobian_passes()
        if has_usual_metric:
            state.gamma = _clamp_gamma(next_gamma, also_allowed=state.gamma)

        attempt = Attempt(
            end=self.start,
            grad_norm=model.grad_norm,
            gamma=state.gamma,
            curvature=system.curvature.name,
            metric=model.metric.name,
            solver=system.name,
        )
        if trial is None:
            return attempt._replace(
                promised_gain=model.largest_suggested_decrease(),
                has_run_out_of_trials=model.has_given_up,
            )
        state.subgradient = trial.subgradient
        attempt = attempt._replace(end=trial.point, gamma=trial.gamma)
        if self.options.fixes_curvature or not model.needs_gradient_check:
            return attempt  # There is no contest, or H is exact.
        return self._with_contest_score(attempt, model, trial)

    def _adapt_sketch_rows(self, model: LocalModel, gamma: float) -> None:
        """If the step fitted a sample of the rows, move its size towards what the step needed."""
        system = model.system
        if not (isinstance(system, DualSystem) and self.plan.sketch_rows):
            return
        fitted_directions = system.count_fitted_directions(model.damping(gamma))
        wanted_rows = tuning.SKETCH_ROWS_PER_DIRECTION * fitted_directions
        self.state.sketch_rows += (
            wanted_rows - self.state.sketch_rows
        ) * tuning.SKETCH_ROWS_AVERAGING_WEIGHT

    def _with_contest_score(self, attempt: Attempt, model: LocalModel, trial: Trial) -> Attempt:
        """Return an accepted Newton attempt with the figures that the contest judges it by."""
        further_closure_calls = len(model.predicted_and_actual) - 1
        return attempt._replace(
            cost=self.plan.step_cost(self.state.last_products) + further_closure_calls,
            grad_norm_ratio=trial.grad_norm / model.grad_norm,
            is_poor=model.mispredicts_gradient(trial),
        )

    # Secant steps

    def secant_step(self) -> Attempt:
        """Step with the L-BFGS matrix as H. One such step may consist of several moves."""
        metric = self.metric_builder.given_metric(self.start)
        if metric is None:
            metric = self._measure_metric(self._secant_metric_name(), self.start)
        grad_norm = self._composite_gradient(self.start, metric)[1]
        at_start = Attempt(
            end=self.start,
            grad_norm=grad_norm,
            gamma=self.state.secant_gamma or self.options.gamma,
            curvature="secant",
            metric=metric.name,
            solver="direct",
        )
        if self._is_known_stationary(grad_norm):
            return at_start
        return self._make_secant_moves(at_start, self._secant_matrix(metric))

    def _make_secant_moves(self, attempt: Attempt, matrix: SecantMatrix) -> Attempt:
        """Extend an attempt that is still at the start by moves, and save the pairs that they add.

        The moves end when the gradient has shrunk as it would in a Newton step, when a search
        fails, or at the limit on moves or on calls of the closure.
        """
        state = self.state
        follows_paper = self.options.follows_paper
        search = self.options.search if follows_paper else SecantSearch(matrix)
        calls = self.start.objective.calls
        point = self.start
        grad_norm = attempt.grad_norm
        target_grad_norm = tuning.SECANT_TARGET_NORM_RATIO * attempt.grad_norm
        gamma = attempt.gamma
        trial: Trial | None = None
        trials = 0
        for _ in range(self._most_secant_moves()):
            model = self._secant_model(point, matrix, trial)
            gamma = _clamp_gamma(gamma, also_allowed=gamma if trials == 0 else 0)
            trial, gamma = search.run(model, gamma)
            trials += model.trials
            if trial is None:
                attempt = attempt._replace(promised_gain=model.largest_suggested_decrease())
                break
            if follows_paper:  # `SecantSearch` adds its own pairs, and the paper's searches do not.
                matrix.add(
                    trial.step, trial.point.gradient - point.gradient, 2 * trial.predicted_decrease
                )
            point = trial.point
            grad_norm = trial.grad_norm
            state.subgradient = trial.subgradient
            attempt = attempt._replace(end=point, gamma=trial.gamma)
            should_go_on = grad_norm > target_grad_norm and calls.count < calls.max_calls
            if not should_go_on:
                break

        state.pairs = matrix.pairs
        state.pairs_metric = matrix.metric.name
        state.secant_gamma = gamma
        self.trials += trials
        return attempt._replace(
            cost=trials,
            grad_norm_ratio=grad_norm / attempt.grad_norm,
            is_poor=grad_norm > attempt.grad_norm * tuning.QUICK_SECANT_RATE**trials,
        )

    def _most_secant_moves(self) -> int:
        """Return how many moves this secant step may make. A named curvature or search gets one."""
        options = self.options
        if options.curvature == "secant" or options.follows_paper:
            return 1
        # The first step may have a mini-batch and not all the data, which many parameters overfit.
        may_be_mini_batch = (
            self.steps == 0 and options.stochastic is None and not self.will_objective_repeat
        )
        if may_be_mini_batch and len(self.start.x) > tuning.MOST_PARAMETERS_THAT_CANNOT_OVERFIT:
            return 1
        return tuning.MOST_SECANT_MOVES

    def _secant_matrix(self, metric: MetricAtPoint) -> SecantMatrix:
        """Return the L-BFGS matrix of the state's pairs, valid for this metric."""
        state = self.state
        capacity = 0  # Existing pairs keep the capacity that they have.
        if state.pairs is None:
            capacity = self.options.history_size or secant_capacity(self.start)
        matrix = SecantMatrix(state.pairs, metric, capacity, self.start.x)
        may_metric_have_changed = state.pairs_metric != metric.name or metric.name == "custom"
        if matrix.count and may_metric_have_changed:
            matrix.recompute_for_new_metric()
        return matrix

    def _secant_metric_name(self) -> str:
        """Choose the metric of a secant step, where the user's option is a name."""
        if self.state.pairs_metric == "identity" and not self.has_objective_changed:
            return "identity"  # Choosing again would take another look at the graph.
        if self.options.metric != "auto":
            return str(self.options.metric)
        structure = self.start.structure
        objective = self.start.objective
        closures = len(objective.calls.closures)
        weight_matrices = sum(parameter.ndim > 1 for parameter in objective.layout.parameters)
        most_layers = tuning.MOST_USES_OF_A_WEIGHT * closures * max(1, weight_matrices)
        is_recurrent = structure.hidden_layers > most_layers
        return "kronecker" if structure.has_samples and not is_recurrent else "identity"

    def _secant_model(
        self, point: Point, matrix: SecantMatrix, last_trial: Trial | None
    ) -> LocalModel:
        """Return the local model for one move. `last_trial` is the one that led to `point`."""
        curvature = SecantCurvature(point, matrix)
        metric = matrix.metric
        if point.objective.composite_term is not None:
            accuracy = (tuning.TIGHTEST_RESIDUAL, tuning.MOST_INEXACT_ITERATIONS)
            is_direct = False
            system = CompositeSystem(curvature, metric, is_direct, accuracy)
            gradient, grad_norm = self._composite_gradient(point, metric)
            return LocalModel(system, gradient, grad_norm)
        if last_trial is None:
            natural_gradient = metric.solve(point.gradient)
            grad_norm = metric.dual_norm(point.gradient, natural_gradient)
        else:
            natural_gradient = last_trial.preconditioned_gradient
            grad_norm = last_trial.grad_norm
        return LocalModel(SecantSystem(curvature, natural_gradient), point.gradient, grad_norm)

    # Fallbacks

    def fallback_steps(self, failed: Attempt, has_unexplained_promise: bool) -> Iterator[Attempt]:
        """Yield other attempts after one has `failed`. Each is made only when it is asked for.

        1. A Newton step with the default search, unless that is what failed.
        2. A Newton step with a metric that cancels the parameters' units, if B could hide descent.
        3. A secant step without any earlier pairs. After a Newton step it is tried only with
           `has_unexplained_promise`, which says that the trials promised a gain that none gave.
        """
        options = self.options
        state = self.state
        was_secant = failed.curvature == "secant"
        if self.curvature is not None:
            if was_secant or options.follows_paper:
                yield self._search(self.newton_model(), AutoSearch())
            if self.plan.may_metric_hide_descent():
                metric = equilibrating_metric(self.curvature, is_exact=self.plan.is_direct)
                attempt = self._search(
                    self.newton_model(metric), AutoSearch(), has_usual_metric=False
                )
                if attempt.end is not self.start:
                    state.magnitudes = None  # They hid descent, so they are measured again.
                yield attempt
        if was_secant or (has_unexplained_promise and not options.fixes_curvature):
            state.pairs = None
            state.secant_gamma = None
            yield self.secant_step()

    # What both kinds of step need

    def _measure_metric(self, name: str, source: CurvatureAtPoint | Point) -> MetricAtPoint:
        """Return the named metric for a Newton step's curvature, or a secant step's start."""
        return self.metric_builder.measured_metric(
            name, source, self.state, self.steps, self.has_objective_changed
        )

    def _composite_gradient(self, point: Point, metric: MetricAtPoint) -> tuple[Tensor, float]:
        """Return the gradient plus a subgradient of ψ, of shape (n,), and its dual norm.

        The subgradient is the one nearest to −g or the one nearest to the last step's, whichever
        gives the smaller norm. With the user's own penalty, only the last step's is tried if there
        is one.
        """
        gradient = point.gradient
        composite_term = point.objective.composite_term
        if composite_term is None:
            return gradient, metric.dual_norm(gradient)
        guesses = [-gradient]
        if self.state.subgradient is not None:
            guesses.append(self.state.subgradient)
        if not composite_term.is_separable:
            guesses = guesses[-1:]
        candidates = [
            gradient + composite_term.nearest_subgradient(point.x, guess) for guess in guesses
        ]
        with_norms = [(candidate, metric.dual_norm(candidate)) for candidate in candidates]
        return min(with_norms, key=lambda pair: pair[1])

    def _is_known_stationary(self, grad_norm: float) -> bool:
        """Tell whether the gradient is zero, or the last step converged at this very point."""
        return grad_norm == 0 or self.state.converged_at == [self.start.full_value, grad_norm]


def _clamp_gamma(gamma: float, also_allowed: float) -> float:
    """Clamp γ to the range that the searches use, whose top is raised to `also_allowed`."""
    return min(max(gamma, SMALLEST_GAMMA), max(LARGEST_GAMMA, also_allowed))
