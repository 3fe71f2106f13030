"""The curvature, the metric and the solver of a step: what "auto" chooses, never by a clock."""

import functools
import math

from ..graph.linear_model import LinearModel, read_linear_model
from ..numerics import is_zero
from ..options import Options
from ..solver_settings import ConjugateGradients, DirectSolver
from . import tuning
from .curvatures.base import CurvatureAtPoint, RankOne
from .curvatures.choice import curvature_at
from .curvatures.recorded import RecordedCurvature
from .curvatures.sparse import SparseCurvature
from .metrics.base import MetricAtPoint
from .metrics.kronecker import KroneckerMetric
from .objective import Point
from .solvers.banded import BandedSystem
from .solvers.base import ShermanMorrison, System
from .solvers.blocks import BlockSystem
from .solvers.composite import CompositeSystem
from .solvers.direct import Dual, direct_system, uses_dual
from .solvers.krylov import Accuracy, Krylov
from .solvers.sampled import SampledSystem, pays
from .state import FullBatchState


class Plan:
    """The metric and the solver for one point. It reads `state`, and never writes to it."""

    def __init__(
        self, options: Options, curvature: CurvatureAtPoint, state: FullBatchState
    ) -> None:
        self._options, self._curvature, self._state = options, curvature, state
        self._start, self._size = curvature.point, len(curvature.point.x)
        self._structure, self._term = self._start.structure, self._start.objective.term
        self._affine = not self._structure.nonlinear
        plain = self._term is None and is_zero(curvature.ridge)
        self._closed_form = plain and isinstance(curvature, RankOne)
        # A named solver or search gets the H that was asked for, on all rows.
        self._may_sample = options.solver is None and not options.follows_paper
        self._sparse = curvature if isinstance(curvature, SparseCurvature) else None
        boxed = self._term is None or (self._term.separable and not self._term.weights.any())
        self.fits_separately = bool(self._sparse and self._sparse.pattern.is_separate and boxed)

    @functools.cached_property
    def sketch_rows(self) -> int:
        """How many rows to fit in a step, where all would cost too much. Otherwise 0."""
        curvature, size, plain = self._curvature, self._size, self._may_sample and not self._term
        if not (plain and isinstance(curvature, RecordedCurvature) and curvature.least_squares):
            return 0
        first = max(tuning.FEWEST_SKETCH_ROWS, (tuning.SKETCH_WORK * curvature.outputs) ** 0.5)
        most = min((tuning.DIRECT_FLOPS / 4 / size) ** 0.5, tuning.DIRECT_BYTES / (32 * size))
        rows = int(min(max(first, self._state.sketch_rows), most))
        whole = min(curvature.outputs, size) ** 2 * (curvature.outputs + size)
        sketched = rows**2 * (rows + size)
        if rows < tuning.FEWEST_SKETCH_ROWS or whole < tuning.SKETCH_SAVING * sketched:
            return 0
        # A fit to noisy data does not carry over from some rows to the others. An equation's does.
        exact = self._start.objective.facts.probe.differentiates and self._options.metric == "auto"
        return rows if exact and curvature.can_draw_root() else 0

    @functools.cached_property
    def _dense_needs(self) -> tuple[float, float]:
        """Bytes and floating-point operations of one direct solve."""
        curvature, size, option = self._curvature, self._size, self._options.metric
        identity = isinstance(option, str) and option in ("auto", "identity")
        rows = self.sketch_rows or curvature.outputs
        if self.sketch_rows or (self._term is None and uses_dual(curvature, identity)):
            return 8 * (3 * rows * size + 3 * rows**2), rows**2 * (size + rows)
        return 8 * 4 * size**2, size**2 * (rows + size * (tuning.FACES if self._term else 1))

    @functools.cached_property
    def direct(self) -> bool:
        solver = self._options.solver
        if self.sketch_rows:
            return True
        if isinstance(solver, ConjugateGradients) or self._sparse:
            return False
        if self._closed_form:
            return True
        space, flops = self._dense_needs
        if not isinstance(solver, DirectSolver):
            fits = space <= tuning.DIRECT_BYTES and flops <= tuning.DIRECT_FLOPS
            return fits and self._direct_pays()
        if space > solver.max_bytes:
            raise ValueError(
                f"A direct solve for {self._size} parameters needs {space / 2**30:.1f} GiB of "
                f"memory, over the limit of {solver.max_bytes / 2**30:.1f} GiB. Use "
                "solver='cg' or 'auto', or DirectSolver(max_bytes=...)."
            )
        return True

    @functools.cached_property
    def _direct_cost(self) -> float:
        """In products."""
        if self._sparse:
            return _banded_cost(self._sparse)
        most = tuning.PRODUCT_ENTRIES_LINEAR if self._affine else tuning.PRODUCT_ENTRIES_NETWORK
        entries = min(self._curvature.outputs * self._size, most)
        product = tuning.PRODUCT_OVERHEAD_FLOPS + tuning.PRODUCT_FLOPS_PER_ENTRY * entries
        return self._dense_needs[1] / product

    @property
    def has_outgrown_cg(self) -> bool:
        state = self._state
        return state.direct or (state.products > 0 and state.products > self._direct_cost)

    def _is_banded(self) -> bool:
        """CG carries a change one layer further in each iteration, so it needs about that many."""
        if self._sparse is None or self._direct_cost == math.inf:
            return False
        return self.has_outgrown_cg or self._direct_cost <= self._sparse.pattern.bands.length

    def _direct_pays(self) -> bool:
        curvature = self._curvature
        # CG needs hundreds of products on nonlinear least squares, and a handful on other losses.
        hard = curvature.least_squares and not self._affine
        hard = hard and (self._term is None or self._direct_cost <= tuning.LARGEST_BASIS)
        if not (hard or self._direct_cost <= tuning.FEW_PRODUCTS or self.has_outgrown_cg):
            return False
        return self._size <= tuning.TINY or curvature.dense_cost() <= tuning.DIRECT_GRAPH_ENTRIES

    def metric(self) -> str:
        """For a `metric` option that is a name. Without layers, two diagonals are ours."""
        if self._sparse:
            return "curvature"
        dense = self._size <= tuning.SMALL or (self.direct and not self._closed_form)
        name = self._best_metric(dense) if self._options.metric == "auto" else self._options.metric
        layerless = name == "diagonal" and dense and not self._structure.layers
        return "magnitudes" if layerless else str(name)

    def _best_metric(self, dense: bool) -> str:
        if not self._structure.layers:
            return "diagonal" if dense else "identity"
        if self.direct and not self._affine:
            # An exact solve needs no preconditioner, and the layers start well scaled.
            return "coefficients" if is_zero(self._curvature.ridge) else "identity"
        if self._term is not None:
            return "diagonal"
        return "identity" if self.direct and uses_dual(self._curvature, True) else "kronecker"

    def step_cost(self, products: float) -> float:
        """In gradients."""
        return tuning.STEP_OVERHEAD + (self._dense_cost if self.direct else products)

    @functools.cached_property
    def _dense_cost(self) -> float:
        graph = max(self._structure.entries, tuning.PASS_ENTRIES)
        return self._direct_cost + self._curvature.dense_cost() / graph

    def has_cheap_rows(self) -> bool:
        """Tell whether the Jacobian takes few passes, and those not through a long, thin graph."""
        entries = self._structure.entries
        if not (self.direct and self._curvature.dense_cost() <= tuning.CHEAP_ROW_PASSES * entries):
            return False
        if not isinstance(self._curvature, RecordedCurvature):
            return True
        overhead = tuning.NODE_ENTRIES * self._curvature.dense_nodes()
        return overhead <= tuning.CHEAP_ROW_PASSES * max(entries, tuning.LEAST_GRAPH_ENTRIES)

    def is_reliable(self) -> bool:
        """Whether Newton steps win in the end, however slowly they start.

        They do where H is exact and solved exactly, and on a network's small residuals.
        """
        if self._structure.is_fitted_network:
            return is_zero(self._curvature.ridge) and self.has_cheap_rows()
        return self._affine and self.direct

    def has_momentum(self) -> bool:
        """A network's least squares has long, flat valleys, which damped steps only creep along."""
        free = self._may_sample and self._term is None and self._size > tuning.SMALL
        fitted = self._curvature.least_squares and not self._affine
        return free and fitted and self.is_reliable()

    def doubts_metric(self) -> bool:
        """Whether B could hide descent. A linear model's factors follow the units of its data."""
        measured = self._affine and self._structure.layers and not self.direct
        return not (measured or self._closed_form or self.sketch_rows or self._sparse)

    def _accuracy(self, grad_norm: float) -> Accuracy:
        options = self._options
        solver = options.solver if isinstance(options.solver, ConjugateGradients) else None
        tight = (self.direct or solver is not None) and options.follows_paper
        if solver is not None and solver.tolerance is not None:
            tolerance, tight = solver.tolerance, True
        elif tight:
            tolerance = self._start.objective.layout.epsilon**0.8
        else:
            progress = grad_norm / (self._state.first_grad_norm or grad_norm)
            tolerance = min(tuning.LOOSEST_RESIDUAL, max(tuning.TIGHTEST_RESIDUAL, progress**0.25))
        limit = tuning.MOST_EXACT_ITERATIONS if tight else tuning.LARGEST_BASIS
        if self._state.contest and self._state.contest.secant and not self.doubts_metric():
            limit = tuning.USUAL_PRODUCTS  # For a second opinion, under a B that is close to H.
        return tolerance, (solver and solver.max_iterations) or limit

    def large_linear_model(self) -> LinearModel | None:
        start, curvature = self._start, self._curvature
        eligible = self._may_sample and curvature.name == "gauss_newton"
        large = curvature.outputs * self._size > tuning.LARGE_LINEAR_ENTRIES
        if not (eligible and large and start.objective.is_whole and self._affine):
            return None
        (model,) = start.each(read_linear_model)
        return model if model is not None and pays(model, start.x) else None

    def _direct_system(self, metric: MetricAtPoint, seed: int) -> System:
        curvature, size = self._curvature, self._size
        if isinstance(curvature, RankOne) and self._closed_form:
            return ShermanMorrison(curvature, metric)
        if isinstance(curvature, RecordedCurvature) and self.sketch_rows:
            curvature.draw_root(self.sketch_rows, seed)
            return Dual(curvature, metric)
        rows = max(tuning.GRAM_ROWS_PER_PARAMETER * size, tuning.FEWEST_GRAM_ROWS)
        large = size > tuning.FEWEST_SAMPLED_PARAMETERS and curvature.outputs > 2 * rows
        draws = self._may_sample and large and not self._affine
        if isinstance(curvature, RecordedCurvature) and draws and curvature.has_rows:
            curvature.draw_matrix(rows / curvature.outputs, seed)
        return direct_system(curvature, metric)

    def system(self, metric: MetricAtPoint, norm: float, seed: int) -> System | CompositeSystem:
        curvature, solver, state = self._curvature, self._options.solver, self._state
        accuracy = self._accuracy(norm)
        if self._sparse and self._term is None and self._is_banded():
            return BandedSystem(self._sparse, metric)
        if self._sparse and (self._term is None or self.fits_separately):
            tolerance = min(accuracy[0], tuning.SPARSE_RESIDUAL)
            return BlockSystem(self._sparse, metric, (tolerance, tuning.MOST_EXACT_ITERATIONS))
        if self._term is not None:
            return CompositeSystem(curvature, metric, self.direct, accuracy)
        if self.direct:
            return self._direct_system(metric, seed)
        if isinstance(metric, KroneckerMetric) and (model := self.large_linear_model()):
            slow = state.products > tuning.PRODUCTS_BEFORE_BLOCKS
            return SampledSystem(curvature, metric, model, state.sample, seed, slow, accuracy)
        settings = solver if isinstance(solver, ConjugateGradients) else ConjugateGradients()
        capacity = settings.max_basis_bytes // (2 * self._start.x.nbytes) - 1
        return Krylov(curvature, metric, accuracy, max(1, min(tuning.LARGEST_BASIS, capacity)))


def _banded_cost(curvature: SparseCurvature) -> float:
    """Return the cost of a banded solve in iterations of CG. It is infinite where there is none."""
    pattern = curvature.pattern
    if pattern.is_separate or 24 * pattern.bands.entries > tuning.DIRECT_BYTES:
        return math.inf
    bands = pattern.bands
    solve = bands.flops + tuning.SPARSE_FLOPS_PER_ENTRY * bands.entries / 2
    solve += 2 * tuning.CALL_FLOPS * len(bands.sizes)
    nonzeros = curvature.jacobian_values.numel()
    return solve / (2 * tuning.CALL_FLOPS + tuning.SPARSE_FLOPS_PER_ENTRY * nonzeros)


def opens_with_secant(options: Options, start: Point) -> bool:
    """Secant steps cost next to nothing, so they go first unless Newton steps are known to win."""
    if options.fixes_curvature or start.objective.term is not None:
        return options.curvature == "secant"
    shape, size = start.structure, len(start.x)
    if not shape.not_squares and size <= tuning.SMALL:
        return False
    tall = not shape.nonlinear and shape.outputs * size > tuning.LARGE_LINEAR_ENTRIES
    if not (shape.is_fitted_network or tall) or (curvature := curvature_at(start, "auto")) is None:
        return True
    plan = Plan(options, curvature, FullBatchState())
    return not (plan.large_linear_model() if tall else plan.has_cheap_rows())


def secant_capacity(start: Point) -> int:
    entries = start.count(lambda recording: [recording.tape.entries])[0]
    costly = max(tuning.COSTLY_GRAPH_ENTRIES, tuning.ENTRIES_PER_PARAMETER * len(start.x))
    fitting = max(tuning.FEWEST_SECANT_PAIRS, tuning.SECANT_BYTES // (2 * start.x.nbytes))
    return min(fitting, tuning.MOST_SECANT_PAIRS if entries >= costly else tuning.SECANT_PAIRS)


def is_an_equation(options: Options, start: Point) -> bool:
    """The residuals of a differential equation have no noise, so any points may be fitted."""
    differentiates = start.objective.facts.probe.differentiates
    curvature = curvature_at(start, options.curvature) if differentiates else None
    if curvature is None or not curvature.least_squares:
        return False
    plan = Plan(options, curvature, FullBatchState())
    return curvature.outputs >= tuning.FEWEST_EQUATION_POINTS and plan.direct
