"""What "auto" chooses on a full batch: the metric and the solver, and the kind of first step.

Every choice follows from sizes and counts and never from a clock, so runs repeat. Below, n is the
number of parameters, and a row is a row of the Jacobian J: one number that the loss receives from
the model. A product is one multiplication of a vector by H, which is one iteration of CG.
"""

import functools
import math
from typing import NamedTuple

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
from .solvers.direct import DualSystem, direct_system, uses_dual
from .solvers.krylov import Accuracy, KrylovSystem
from .solvers.sampled import SampledSystem, is_worth_sampling
from .state import FullBatchState

_BYTES_PER_ENTRY = 8  # Direct solves work in float64.
_BYTES_PER_GIB = 2**30

# About how many arrays of each shape a solver holds at once, for estimates of its memory.
_PRIMAL_COPIES = 4  # Of the (n, n) matrix JᵀJ.
_DUAL_COPIES = 3  # Of the (rows, n) matrix J, and of the (rows, rows) matrix JJᵀ.
_SKETCH_COPIES = 4  # Of the (rows, n) sample of J, with an allowance for its smaller JJᵀ.
_BANDED_COPIES = 3  # Of the bands.
_VECTORS_PER_BASIS_ENTRY = 2  # Of the parameters' size, for each iteration that CG keeps.
_VECTORS_PER_SECANT_PAIR = 2  # A step, and the change of the gradient.


class _Resources(NamedTuple):
    """What one direct solve needs."""

    bytes: float
    flops: float


class Plan:
    """Chooses the metric and the solver of a Newton step. It reads `state`, and never writes to it.

    Attributes:
        has_separate_fits: Whether the problem is many independent fits, each with its own γ.
    """

    def __init__(
        self, options: Options, curvature: CurvatureAtPoint, state: FullBatchState
    ) -> None:
        self._options = options
        self._curvature = curvature
        self._state = state
        self._start = curvature.point
        self._size = len(curvature.point.x)
        self._structure = self._start.structure
        self._composite_term = self._start.objective.composite_term
        self._sparse_curvature = curvature if isinstance(curvature, SparseCurvature) else None
        self._is_linear_model = not self._structure.nonlinear_terms
        is_unregularised = self._composite_term is None and is_zero(curvature.ridge)
        self._has_closed_form = is_unregularised and isinstance(curvature, RankOne)
        # A named solver or search gets the step that was asked for: all rows, and no momentum.
        self._may_take_shortcuts = options.solver is None and not options.follows_paper

        term = self._composite_term
        has_at_most_bounds = term is None or (term.is_separable and not term.l1_weights.any())
        sparse = self._sparse_curvature
        is_separate = sparse is not None and sparse.pattern.is_separate
        self.has_separate_fits = bool(is_separate and has_at_most_bounds)

    # Sketching: a step that fits a fresh sample of the rows

    @functools.cached_property
    def sketch_rows(self) -> int:
        """How many rows the step fits where all of them would cost too much, and otherwise 0."""
        curvature = self._curvature
        if not self._may_take_shortcuts or self._composite_term is not None:
            return 0
        if not (isinstance(curvature, RecordedCurvature) and curvature.is_least_squares):
            return 0
        rows = self._affordable_sketch_rows()
        flops_on_all = min(curvature.outputs, self._size) ** 2 * (curvature.outputs + self._size)
        flops_on_sketch = rows**2 * (rows + self._size)
        saves_too_little = flops_on_all < tuning.SKETCH_SAVING * flops_on_sketch
        if rows < tuning.FEWEST_SKETCH_ROWS or saves_too_little:
            return 0
        # A fit to noisy data does not carry over from some rows to the others. An equation's does.
        is_equation = self._start.objective.facts.probe.calls_autograd_grad
        if is_equation and self._options.metric == "auto" and curvature.can_draw_root():
            return rows
        return 0

    def _affordable_sketch_rows(self) -> int:
        """Return the rows that recent steps needed, within the limits of a direct solve."""
        fewest = (tuning.SKETCH_WORK * self._curvature.outputs) ** 0.5
        fewest = max(tuning.FEWEST_SKETCH_ROWS, fewest)
        most_by_flops = (tuning.MOST_DIRECT_FLOPS * tuning.SKETCH_FLOPS_SHARE / self._size) ** 0.5
        most_by_memory = tuning.MOST_DIRECT_BYTES / (_SKETCH_COPIES * _BYTES_PER_ENTRY * self._size)
        wanted = max(fewest, self._state.sketch_rows)
        return int(min(wanted, most_by_flops, most_by_memory))

    # A direct solve, or CG

    @functools.cached_property
    def is_direct(self) -> bool:
        """Whether the step uses a dense direct solve. It raises if a named one is too large."""
        solver = self._options.solver
        if self.sketch_rows:
            return True
        if isinstance(solver, ConjugateGradients) or self._sparse_curvature is not None:
            return False
        if self._has_closed_form:
            return True
        needs = self._direct_resources
        if not isinstance(solver, DirectSolver):
            is_affordable = (
                needs.bytes <= tuning.MOST_DIRECT_BYTES and needs.flops <= tuning.MOST_DIRECT_FLOPS
            )
            return is_affordable and self._is_direct_cheaper()
        if needs.bytes > solver.max_bytes:
            needed_gib = needs.bytes / _BYTES_PER_GIB
            allowed_gib = solver.max_bytes / _BYTES_PER_GIB
            raise ValueError(
                f"A direct solve for {self._size} parameters needs {needed_gib:.1f} GiB of "
                f"memory, over the limit of {allowed_gib:.1f} GiB. Use "
                "solver='cg' or 'auto', or DirectSolver(max_bytes=...)."
            )
        return True

    @property
    def has_outgrown_cg(self) -> bool:
        """Whether CG has cost more than a direct solve would have, in the last step or earlier."""
        if self._state.has_outgrown_cg:
            return True
        products = self._state.last_products
        return products > 0 and products > self._direct_cost_in_products

    def _is_direct_cheaper(self) -> bool:
        """Tell whether a direct solve should beat CG, and its matrix is affordable to build."""
        curvature = self._curvature
        # CG needs hundreds of products on nonlinear least squares, and a handful on other losses.
        is_cg_slow = curvature.is_least_squares and not self._is_linear_model
        if is_cg_slow and self._composite_term is not None:
            is_cg_slow = self._direct_cost_in_products <= tuning.MOST_COMPOSITE_DIRECT_COST
        is_solve_cheaper = (
            is_cg_slow
            or self._direct_cost_in_products <= tuning.FEWEST_CG_PRODUCTS
            or self.has_outgrown_cg
        )
        if not is_solve_cheaper:
            return False
        return (
            self._size <= tuning.TINY_PROBLEM_SIZE
            or curvature.dense_cost() <= tuning.MOST_DIRECT_GRAPH_ENTRIES
        )

    def _is_banded_solve_cheaper(self) -> bool:
        """Tell whether a banded direct solve should beat CG on a sparse problem.

        The bands are the levels of a breadth-first search through the problem. CG carries a change
        one level further in each iteration, so it needs about as many iterations as there are.
        """
        sparse = self._sparse_curvature
        if sparse is None or self._direct_cost_in_products == math.inf:
            return False
        return (
            self.has_outgrown_cg
            or self._direct_cost_in_products <= sparse.pattern.bands.unmerged_layer_count
        )

    # Costs

    @functools.cached_property
    def _direct_resources(self) -> _Resources:
        """The memory and work of one dense solve, with JJᵀ (the dual form) or with JᵀJ."""
        size = self._size
        metric = self._options.metric
        may_be_identity = isinstance(metric, str) and metric in ("auto", "identity")
        rows = self.sketch_rows or self._curvature.outputs
        is_smooth = self._composite_term is None
        if self.sketch_rows or (is_smooth and uses_dual(self._curvature, may_be_identity)):
            return _Resources(
                bytes=_BYTES_PER_ENTRY * _DUAL_COPIES * (rows * size + rows**2),
                flops=rows**2 * (size + rows),
            )
        factorisations = 1 if is_smooth else tuning.ACTIVE_SET_FACTORISATIONS
        return _Resources(
            bytes=_BYTES_PER_ENTRY * _PRIMAL_COPIES * size**2,
            flops=size**2 * (rows + size * factorisations),
        )

    @functools.cached_property
    def _direct_cost_in_products(self) -> float:
        """How many products cost as much as a direct solve, without building its matrix."""
        if self._sparse_curvature is not None:
            return _banded_cost_in_products(self._sparse_curvature)
        if self._is_linear_model:
            most_entries = tuning.PRODUCT_ENTRIES_LINEAR
        else:
            most_entries = tuning.PRODUCT_ENTRIES_NETWORK
        entries = min(self._curvature.outputs * self._size, most_entries)
        product_flops = tuning.PRODUCT_OVERHEAD_FLOPS + tuning.PRODUCT_FLOPS_PER_ENTRY * entries
        return self._direct_resources.flops / product_flops

    @functools.cached_property
    def _direct_cost_in_gradients(self) -> float:
        """How many gradients cost as much as building the dense matrix and solving with it."""
        entries_per_gradient = max(self._structure.entry_count, tuning.LEAST_ENTRIES_PER_GRADIENT)
        return self._direct_cost_in_products + self._curvature.dense_cost() / entries_per_gradient

    def step_cost(self, products: float) -> float:
        """Return the cost of a Newton step in gradients, given the products that CG takes."""
        solve_cost = self._direct_cost_in_gradients if self.is_direct else products
        return tuning.STEP_OVERHEAD + solve_cost

    def has_cheap_jacobian(self) -> bool:
        """Tell whether the Jacobian takes few passes, and those not through a long, thin graph."""
        if not self.is_direct:
            return False
        entries = self._structure.entry_count
        takes_few_passes = self._curvature.dense_cost() <= tuning.CHEAP_JACOBIAN_PASSES * entries
        if not takes_few_passes:
            return False
        if not isinstance(self._curvature, RecordedCurvature):
            return True
        node_overhead = tuning.NODE_COST_IN_ENTRIES * self._curvature.dense_nodes()
        return node_overhead <= tuning.CHEAP_JACOBIAN_PASSES * max(
            entries, tuning.LEAST_GRAPH_ENTRIES
        )

    # What to expect of Newton steps

    def is_newton_known_to_win(self) -> bool:
        """Tell whether Newton steps beat secant steps in the end, however slowly they start.

        They do where H is exact and solved exactly, and on a network's small residuals.
        """
        if self._structure.is_fitted_network:
            return is_zero(self._curvature.ridge) and self.has_cheap_jacobian()
        return self._is_linear_model and self.is_direct

    def uses_momentum(self) -> bool:
        """Tell whether the damping pulls towards the last step, in place of zero.

        A network's least squares has long, flat valleys, which damped steps only creep along.
        """
        if not self._may_take_shortcuts or self._composite_term is not None:
            return False
        if self._size <= tuning.MOST_PARAMETERS_WITHOUT_MOMENTUM:
            return False
        is_nonlinear_least_squares = self._curvature.is_least_squares and not self._is_linear_model
        return is_nonlinear_least_squares and self.is_newton_known_to_win()

    # The metric

    def metric_name(self) -> str:
        """Return the metric to measure, where the user's option is a name.

        `metric_choice.py` explains the names.
        """
        if self._sparse_curvature is not None:
            return "curvature"
        is_dense = self._size <= tuning.SMALL_PROBLEM_SIZE or (
            self.is_direct and not self._has_closed_form
        )
        option = self._options.metric
        name = self._auto_metric_name(is_dense) if option == "auto" else str(option)
        if name == "diagonal" and is_dense and not self._structure.layers:
            return "magnitudes"
        return name

    def _auto_metric_name(self, is_dense: bool) -> str:
        """Choose for metric="auto". `is_dense` says that the dense H is cheap, or needed anyway."""
        if not self._structure.layers:
            return "diagonal" if is_dense else "identity"
        if self.is_direct and not self._is_linear_model:
            # An exact solve needs no preconditioner, and the layers start well scaled.
            return "coefficients" if is_zero(self._curvature.ridge) else "identity"
        if self._composite_term is not None:
            return "diagonal"
        if self.is_direct and uses_dual(self._curvature, identity_metric=True):
            return "identity"
        return "kronecker"

    def may_metric_hide_descent(self) -> bool:
        """Tell whether a failed step is worth trying again with another metric.

        It is not where B has been measured to follow the units of the data, as a linear model's
        Kronecker factors and a sparse problem's diagonal do, nor with a closed form or a sketch.
        """
        if self._is_linear_model and self._structure.layers and not self.is_direct:
            return False
        return not (self._has_closed_form or self.sketch_rows or self._sparse_curvature is not None)

    # The solver

    def build_system(
        self, metric: MetricAtPoint, grad_norm: float, seed: int
    ) -> System | CompositeSystem:
        """Return the solver for H + λB. `seed` decides which rows are drawn, if any are."""
        curvature = self._curvature
        sparse = self._sparse_curvature
        is_smooth = self._composite_term is None
        accuracy = self._cg_accuracy(grad_norm)
        if sparse is not None and is_smooth and self._is_banded_solve_cheaper():
            return BandedSystem(sparse, metric)
        if sparse is not None and (is_smooth or self.has_separate_fits):
            usual_tolerance, _ = accuracy
            tolerance = min(usual_tolerance, tuning.SPARSE_RESIDUAL)
            return BlockSystem(sparse, metric, (tolerance, tuning.MOST_EXACT_ITERATIONS))
        if not is_smooth:
            return CompositeSystem(curvature, metric, self.is_direct, accuracy)
        if self.is_direct:
            return self._build_direct_system(metric, seed)
        if isinstance(metric, KroneckerMetric):
            model = self.large_linear_model()
            if model is not None:
                sample = self._state.sample
                is_cg_slow = self._state.last_products > tuning.PRODUCTS_BEFORE_BLOCKS
                return SampledSystem(curvature, metric, model, sample, seed, is_cg_slow, accuracy)
        return KrylovSystem(curvature, metric, accuracy, self._basis_capacity())

    def _build_direct_system(self, metric: MetricAtPoint, seed: int) -> System:
        """Return a dense or closed-form solver, on a sample of the rows where that is enough."""
        curvature = self._curvature
        if isinstance(curvature, RankOne) and self._has_closed_form:
            return ShermanMorrison(curvature, metric)
        if isinstance(curvature, RecordedCurvature) and self.sketch_rows:
            curvature.draw_root(self.sketch_rows, seed)
            return DualSystem(curvature, metric)
        rows = max(tuning.GRAM_ROWS_PER_PARAMETER * self._size, tuning.FEWEST_GRAM_ROWS)
        is_sample_cheaper = (
            self._size > tuning.FEWEST_SAMPLED_PARAMETERS
            and curvature.outputs > tuning.GRAM_SAMPLE_SAVING * rows
        )
        should_sample = self._may_take_shortcuts and is_sample_cheaper and not self._is_linear_model
        if isinstance(curvature, RecordedCurvature) and should_sample and curvature.has_root:
            curvature.draw_matrix(rows / curvature.outputs, seed)
        return direct_system(curvature, metric)

    def large_linear_model(self) -> LinearModel | None:
        """Return the model if it is linear and so tall that CG should use a sample of its rows."""
        start = self._start
        curvature = self._curvature
        if not self._may_take_shortcuts or curvature.name != "gauss_newton":
            return None
        is_large = curvature.outputs * self._size > tuning.LARGE_LINEAR_ENTRIES
        if not (is_large and start.objective.has_single_graph and self._is_linear_model):
            return None
        (model,) = start.map_graphs(read_linear_model)
        return model if model is not None and is_worth_sampling(model, start.x) else None

    def _cg_accuracy(self, grad_norm: float) -> Accuracy:
        """Return the relative residual at which an iterative solve ends, and its iteration limit.

        The user's own settings come first. The paper's searches get exact solves if the solver is
        direct or named. Otherwise the tolerance tightens as the gradient shrinks.
        """
        options = self._options
        settings = options.solver if isinstance(options.solver, ConjugateGradients) else None
        must_be_exact = (self.is_direct or settings is not None) and options.follows_paper
        if settings is not None and settings.tolerance is not None:
            tolerance = settings.tolerance
            most_iterations = tuning.MOST_EXACT_ITERATIONS
        elif must_be_exact:
            tolerance = self._start.objective.layout.epsilon**tuning.EXACT_RESIDUAL_EXPONENT
            most_iterations = tuning.MOST_EXACT_ITERATIONS
        else:
            grad_norm_ratio = grad_norm / (self._state.first_grad_norm or grad_norm)
            tolerance = grad_norm_ratio**tuning.INEXACT_RESIDUAL_EXPONENT
            tolerance = min(tuning.LOOSEST_RESIDUAL, max(tuning.TIGHTEST_RESIDUAL, tolerance))
            most_iterations = tuning.MOST_INEXACT_ITERATIONS

        contest = self._state.contest
        is_fallback_from_secant = contest is not None and contest.is_secant
        if is_fallback_from_secant and not self.may_metric_hide_descent():
            most_iterations = tuning.MOST_FALLBACK_ITERATIONS
        if settings is not None and settings.max_iterations:
            most_iterations = settings.max_iterations
        return tolerance, most_iterations

    def _basis_capacity(self) -> int:
        """Return how many Krylov vectors CG may keep, so that they fit in `max_basis_bytes`."""
        solver = self._options.solver
        settings = solver if isinstance(solver, ConjugateGradients) else ConjugateGradients()
        bytes_per_entry = _VECTORS_PER_BASIS_ENTRY * self._start.x.nbytes
        most_by_memory = settings.max_basis_bytes // bytes_per_entry - 1
        return max(1, min(tuning.LARGEST_BASIS, most_by_memory))


def _banded_cost_in_products(curvature: SparseCurvature) -> float:
    """Return the cost of a banded solve in iterations of CG. It is infinite where there is none."""
    if curvature.pattern.is_separate:
        return math.inf
    bands = curvature.pattern.bands
    if _BANDED_COPIES * _BYTES_PER_ENTRY * bands.entries > tuning.MOST_DIRECT_BYTES:
        return math.inf
    solve_flops = bands.flops + tuning.SPARSE_FLOPS_PER_ENTRY * bands.entries / 2
    solve_flops += 2 * tuning.PYTHON_OVERHEAD_FLOPS * len(bands.layer_sizes)
    nonzeros = curvature.jacobian_values.numel()
    iteration_flops = 2 * tuning.PYTHON_OVERHEAD_FLOPS + tuning.SPARSE_FLOPS_PER_ENTRY * nonzeros
    return solve_flops / iteration_flops


def should_open_with_secant(options: Options, start: Point) -> bool:
    """Tell whether a run starts with secant steps, and not with Newton steps.

    Secant steps cost next to nothing, so they go first unless Newton steps are known to win. Those
    win on small least squares, on tall linear models, and on networks that are fitted by least
    squares and have a cheap Jacobian.
    """
    if options.fixes_curvature or start.objective.composite_term is not None:
        return options.curvature == "secant"
    structure = start.structure
    size = len(start.x)
    is_least_squares = not structure.non_least_squares_losses
    if is_least_squares and size <= tuning.SMALL_PROBLEM_SIZE:
        return False
    is_tall_linear_model = (
        not structure.nonlinear_terms
        and structure.output_count * size > tuning.LARGE_LINEAR_ENTRIES
    )
    if not (structure.is_fitted_network or is_tall_linear_model):
        return True
    curvature = curvature_at(start, "auto")
    if curvature is None:
        return True
    plan = Plan(options, curvature, FullBatchState())
    if is_tall_linear_model:
        return plan.large_linear_model() is None
    return not plan.has_cheap_jacobian()


def secant_capacity(start: Point) -> int:
    """Return how many secant pairs to keep: more where a gradient is costly, if memory allows."""
    (graph_entries,) = start.count_over_graphs(lambda recording: [recording.tape.entry_count])
    costly_entries = max(
        tuning.COSTLY_GRAPH_ENTRIES, tuning.COSTLY_ENTRIES_PER_PARAMETER * len(start.x)
    )
    wanted = tuning.MOST_SECANT_PAIRS if graph_entries >= costly_entries else tuning.SECANT_PAIRS
    most_by_memory = tuning.MOST_SECANT_BYTES // (_VECTORS_PER_SECANT_PAIR * start.x.nbytes)
    return min(max(tuning.FEWEST_SECANT_PAIRS, most_by_memory), wanted)


def is_differential_equation(options: Options, start: Point) -> bool:
    """Tell whether the loss is the residual of a differential equation that a direct solve fits.

    That is a sum of many squares whose closure calls `autograd.grad`. Such residuals have no noise,
    so even points that are drawn anew in each step may be fitted closely.
    """
    if not start.objective.facts.probe.calls_autograd_grad:
        return False
    curvature = curvature_at(start, options.curvature)
    if curvature is None or not curvature.is_least_squares:
        return False
    plan = Plan(options, curvature, FullBatchState())
    return curvature.outputs >= tuning.FEWEST_EQUATION_POINTS and plan.is_direct
