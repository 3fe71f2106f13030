"""Everything that "auto" decides: from sizes, structure and counts, never from a clock."""

import enum
import functools
import math
from collections.abc import Sequence

from torch import Tensor

from . import frameworks, tuning
from .batches.factors import DenseFactors, DiagonalFactors, IdentityFactors, LowRankFactors
from .batches.stacks import Stack
from .curvatures.base import CurvatureAtPoint, RankOne
from .curvatures.choice import named_curvature, recorded_curvature
from .evaluation.capture import Closure, NotRepeatable
from .evaluation.point import Point
from .graph.internals import is_sharded
from .graph.layers import is_affine
from .graph.linear_model import LinearModel, read_linear_model
from .graph.recording import Recording
from .layout import Group, Layout
from .metrics.base import MetricAtPoint
from .metrics.factors import Measurement
from .metrics.kronecker import KroneckerMetric
from .metrics.sides import Damping
from .numerics import is_zero
from .options import Options
from .penalties import CompositeTerm, is_penalised
from .protocols import Curvature
from .solvers import sampled
from .solvers.base import ShermanMorrison, System
from .solvers.composite import CompositeSystem
from .solvers.direct import Dual, direct_system, uses_dual
from .solvers.krylov import Krylov
from .solvers.settings import ConjugateGradients, DirectSolver
from .steppers.state import FullBatchState, RunState


class Structure:
    """What a problem looks like. The graph is read when something is first asked.

    Attributes:
        affine: Whether the loss is convex heads of outputs that are affine in the parameters.
        has_samples: False if a head couples all rows, as a soft maximum does.
        one_layer: Whether a single linear layer reads the data, whatever the loss.
        has_kinks: Whether a term of the loss is an absolute value, a maximum or the like.
        outputs, entries: How many numbers reach the heads, and flow through the graph.
    """

    def __init__(self, point: Point) -> None:
        self._point = point

    @functools.cached_property
    def _counts(self) -> list[int]:
        def survey(recording: Recording) -> list[int]:
            terms, tape, uses = recording.unchecked_terms, recording.tape, recording.layers.uses
            edges = [head.outputs.edge for head in terms.heads]
            return [
                len(uses),
                sum(not use.reads_data for use in uses),
                bool(terms.remainder) or not all(is_affine(tape, edge) for edge in edges),
                sum(not head.separable and head.has_root for head in terms.heads),
                not terms.least_squares,
                sum(head.shape.numel() for head in terms.heads),
                tape.entries,
                terms.has_kinks,
            ]

        return self._point.count(survey)

    has_layers = property(lambda self: self._counts[0] > 0)
    one_layer = property(lambda self: self._counts[0] > 0 and not self._counts[1])
    affine = property(lambda self: not self._counts[2])
    has_samples = property(lambda self: not self._counts[3])
    least_squares = property(lambda self: not self._counts[4])
    outputs = property(lambda self: self._counts[5])
    entries = property(lambda self: self._counts[6])
    has_kinks = property(lambda self: self._counts[7] > 0)


# Which stepper


class Route(enum.Enum):
    """How a step gets its gradient."""

    GRADIENT = "there is no closure, so from .grad"
    ACCUMULATED = "from .grad, after one call of a closure that adds to it"
    SINGLE_CALL = "from one call of a closure that cannot or need not be called again"
    PLAIN_CALL = "from one call, with the recorded route to fall back on"
    RECORDED = "from the closure's graph, which is kept for products and trials"


def route(
    options: Options, run: RunState, groups: Sequence[Group], closures: Sequence[Closure]
) -> Route:
    if not closures:
        check_gradient_suffices(options, closures, "step() got no closure")
        return Route.GRADIENT
    if frameworks.keeps_earlier_gradients(closures[0]):
        check_gradient_suffices(options, closures, "Lightning's closure covers a part of the batch")
        return Route.ACCUMULATED
    if (reason := _lacks_one_objective(run, groups, closures[0])) is not None:
        check_gradient_suffices(options, closures, reason)
        return Route.SINGLE_CALL
    plain = run.returns_loss and len(closures) == 1 and is_sure_of_gradient_steps(options, run)
    return Route.PLAIN_CALL if plain and not _test_is_due(options, run) else Route.RECORDED


def _lacks_one_objective(run: RunState, groups: Sequence[Group], closure: Closure) -> str | None:
    """Why there is no function that a trial could test."""
    if run.single_calls:
        return "the closure cannot be called twice in a step"
    if any([group["weight_decay"] and group["decoupled_weight_decay"] for group in groups]):
        return "decoupled weight decay is no part of the loss"
    if len({group["maximize"] for group in groups}) > 1:
        return "some groups maximize the loss, and others minimise it"
    if not run.returns_loss or not run.steps:
        sharded = any(is_sharded(p) for group in groups for p in group["params"])
        if sharded or frameworks.synchronises_unseen(closure):
            raise NotRepeatable("the work is sharded over processes")
    return None


def check_gradient_suffices(options: Options, closures: Sequence[Closure], reason: str) -> None:
    needing = {
        "a list of closures": len(closures) > 1,
        "a named search": options.follows_paper,
        "a named solver": options.solver is not None,
        "that curvature": options.curvature not in ("auto", "fisher"),
        "that metric": not isinstance(options.metric, str),
        "stochastic=False": options.stochastic is False,
        "max_iter": options.max_iter > 1,
    }
    if names := [name for name, needs in needing.items() if needs]:
        raise ValueError(
            f"This step can use only the gradient, because {reason}, and {names[0]} needs a "
            "closure that can be called again. Pass such a closure, or leave the option out."
        )


def _test_is_due(options: Options, run: RunState) -> bool:
    """A trial shows whether the objective still changes. That is seldom worth a forward pass."""
    if not run.changes & 1 and options.stochastic is None:
        return True  # It did not, the last time.
    if run.steps < tuning.FIRST_TESTS:
        return sum(size for _, size in run.moving) < tuning.TESTED_SIZE
    since = run.steps - run.tested_at
    suspicious = run.falls >= tuning.SUSPICIOUS_FALLS and since >= run.steps / 4
    return options.stochastic is None and (suspicious or since >= tuning.LONGEST_UNTESTED)


def is_sure_of_gradient_steps(options: Options, run: RunState) -> bool:
    """Whether the graph need not be read to find the stepper.

    An equation on resampled points also changes, but its last step was not a mini-batch one.
    """
    expected = expects_mini_batches(options, run) and not options.solves_each_batch
    return expected and (
        options.stochastic is not None or run.tested_at + 1 >= run.steps or run.loss is None
    )


def running_metric(options: Options) -> str:
    return "kronecker" if options.metric == "auto" else str(options.metric)


def running_factors(options: Options, stack: Stack) -> IdentityFactors:
    """A prox is exact only where B is diagonal, and the user's own takes one step size."""
    like, name, columns = stack.gradient, running_metric(options), stack.gradient.shape[2]
    if name == "identity" or stack.group["penalty"] is not None:
        return IdentityFactors(like)
    if name == "diagonal" or columns == 1 or is_penalised(stack.group):
        return DiagonalFactors(like)
    is_kernel = stack.layers[0].weight.ndim > 2
    dense = columns <= (tuning.DENSE_KERNEL_COLUMNS if is_kernel else tuning.DENSE_COLUMNS)
    return DenseFactors(like) if dense else LowRankFactors(like)


def first_layer(groups: Sequence[Group]) -> Tensor | None:
    """The weight that is taken to read the data, if its few columns may be in any units.

    The columns of a wide one are words or pixels, which are small because they are rare.
    """
    first = next((p for group in groups for p in group["params"] if p.ndim > 1), None)
    return (
        first if first is not None and math.prod(first.shape[1:]) < tuning.DENSE_COLUMNS else None
    )


def first_batch_gamma(size: int) -> float:
    usual = tuning.FIRST_GAMMA * (size / tuning.USUAL_SIZE) ** -tuning.GAMMA_POWER
    return min(usual, tuning.LARGEST_FIRST_GAMMA)


def expects_mini_batches(options: Options, run: RunState) -> bool:
    """As far as the options and the steps so far can tell."""
    if options.follows_paper:
        return False
    return run.changes.bit_count() >= 2 if options.stochastic is None else options.stochastic


def is_mini_batch(
    options: Options, run: RunState, start: Point, term: CompositeTerm | None
) -> bool:
    expected = expects_mini_batches(options, run)
    if options.stochastic is not None or options.follows_paper:
        return expected
    if not (expected or _may_be_the_first_batch(options, run, start)):
        return False
    return not _is_an_equation(options, start, term)


def _may_be_the_first_batch(options: Options, run: RunState, start: Point) -> bool:
    """One step cannot tell. Fitting a batch closely would do lasting harm; caution costs a step."""
    if run.steps or options.solver is not None or len(start.x) <= tuning.SMALL:
        return False
    structure = Structure(start)
    tall = structure.outputs >= tuning.ROWS_PER_PARAMETER * len(start.x)
    return structure.has_layers and structure.has_samples and not (structure.affine and tall)


def _is_an_equation(options: Options, start: Point, term: CompositeTerm | None) -> bool:
    """The residuals of a differential equation have no noise, so any points may be fitted."""
    if not start.objective.differentiates:
        return False
    curvature = curvature_at(start, options.curvature)
    if curvature is None or not curvature.least_squares:
        return False
    plan = Plan(options, curvature, term, FullBatchState(), Structure(start))
    return curvature.outputs >= tuning.FEWEST_EQUATION_POINTS and plan.direct


def solves_on_mini_batches(options: Options, layout: Layout) -> bool:
    """One CG iteration has a closed form, and so has its prox, if B is diagonal under ψ."""
    groups = [slot.group for slot in layout.slots if is_penalised(slot.group)]
    own = not isinstance(options.metric, str) or any(g["penalty"] is not None for g in groups)
    return options.solver is not None or (bool(groups) and own)


# Which parts


def opens_with_secant(options: Options, start: Point, term: CompositeTerm | None) -> bool:
    """Secant steps cost next to nothing, so they go first unless Newton steps are known to win."""
    if options.fixes_curvature or term is not None:
        return options.curvature == "secant"
    structure, size = Structure(start), len(start.x)
    if structure.least_squares and size <= tuning.SMALL:
        return False
    fitted_network = structure.least_squares and structure.has_layers and not structure.affine
    tall = structure.affine and structure.outputs * size > tuning.LARGE_LINEAR_ENTRIES
    if not (fitted_network or tall) or (curvature := curvature_at(start, "auto")) is None:
        return True
    plan = Plan(options, curvature, term, FullBatchState(), structure)
    return not (plan.has_cheap_rows() if fitted_network else plan.large_linear_model() is not None)


def curvature_at(point: Point, option: str | Curvature) -> CurvatureAtPoint | None:
    """None where only the secant curvature is wanted, or to be had."""
    if option != "auto":
        return None if option == "secant" else named_curvature(point, option)
    curvature = recorded_curvature(point, "gauss_newton")
    if not curvature.recognised:
        curvature.name = "hessian"
    return curvature if curvature.has_products else None


def explained_promise(structure: Structure) -> float:
    """In units of the loss's noise. In float32, many small kinks promise little more than it."""
    return 1.0 if structure.has_kinks else tuning.UNEXPLAINED_PROMISE


def secant_moves(options: Options, steps: int) -> int:
    """How many moves one step may make. The first step cannot tell that it has all the data."""
    unsure = steps == 0 and options.stochastic is None
    single = options.curvature == "secant" or options.follows_paper or unsure
    return 1 if single else tuning.SECANT_MOVES


def secant_capacity(options: Options, start: Point) -> int:
    entries = start.count(lambda recording: [recording.tape.entries])[0]
    costly = entries >= max(
        tuning.COSTLY_GRAPH_ENTRIES, tuning.ENTRIES_PER_PARAMETER * len(start.x)
    )
    fitting = max(tuning.FEWEST_SECANT_PAIRS, tuning.SECANT_BYTES // (2 * start.x.nbytes))
    wanted = tuning.MOST_SECANT_PAIRS if costly else tuning.SECANT_PAIRS
    return options.history_size or min(wanted, fitting)


def secant_metric(options: Options, structure: Structure) -> str:
    if options.metric != "auto":
        return str(options.metric)
    return "kronecker" if structure.has_layers and structure.has_samples else "identity"


def factors_are_stale(
    options: Options, state: FullBatchState, structure: Structure, steps: int
) -> bool:
    # A linear model's curvature moves only with the loss, which matters once CG is slow.
    # The paper's searches keep its B all the same, since their rates need a fixed one.
    slow = not options.follows_paper and state.products > tuning.SLOW_PRODUCTS
    old = state.factors_age >= min(steps, tuning.STEPS_PER_MEASUREMENT)
    return old and (slow or not structure.affine)


def measurement(options: Options, name: str, structure: Structure) -> Measurement:
    widest = widest_factor(name if name == "diagonal" else options.metric)
    rows, exact = tuning.MEASURED_ROWS, structure.affine or structure.one_layer
    return Measurement(widest, tuning.EXACT_COLUMNS, rows, bound_diagonal=exact)


def damping(structure: Structure, for_secant: bool) -> Damping:
    if for_secant:
        return Damping(*tuning.SECANT_DAMPING)
    linear = structure.affine or structure.one_layer
    return Damping(*tuning.LINEAR_DAMPING if linear else tuning.NETWORK_DAMPING)


def widest_factor(metric: object) -> int | None:
    """`Measurement.widest` for a value of the `metric` option."""
    return {"diagonal": 0, "kronecker": None}.get(str(metric), tuning.WIDEST_FACTOR)


class Plan:
    """The metric and the solver for one point. It reads `state`, and never writes to it."""

    def __init__(
        self,
        options: Options,
        curvature: CurvatureAtPoint,
        term: CompositeTerm | None,
        state: FullBatchState,
        structure: Structure,
    ) -> None:
        self._structure = structure
        self._options, self._curvature, self._term, self._state = options, curvature, term, state
        self._start, self._size = curvature.point, len(curvature.point.x)
        plain = term is None and is_zero(curvature.ridge)
        self._closed_form = plain and isinstance(curvature, RankOne)
        # A named solver or search gets the H that was asked for, on all rows.
        self._may_sample = options.solver is None and not options.follows_paper

    @functools.cached_property
    def sketch_rows(self) -> int:
        """How many rows to fit in a step, where all would cost too much. Otherwise 0."""
        curvature, size = self._curvature, self._size
        if not self._may_sample or self._term is not None or not curvature.least_squares:
            return 0
        first = max(tuning.FEWEST_SKETCH_ROWS, (tuning.SKETCH_WORK * curvature.outputs) ** 0.5)
        most = min((tuning.DIRECT_FLOPS / 4 / size) ** 0.5, tuning.DIRECT_BYTES / (32 * size))
        rows = int(min(first * self._state.sketch_growth, most))
        if (
            rows < tuning.FEWEST_SKETCH_ROWS
            or min(curvature.outputs, size) < tuning.SKETCH_SAVING * rows
        ):
            return 0
        # A fit to noisy data does not carry over from some rows to the others. An equation's does.
        exact = self._start.objective.differentiates and self._options.metric == "auto"
        return rows if exact and curvature.can_sketch() else 0

    @functools.cached_property
    def _dense_needs(self) -> tuple[float, float]:
        """Bytes and floating-point operations of one direct solve."""
        curvature, size, option = self._curvature, self._size, self._options.metric
        identity = isinstance(option, str) and option in ("auto", "identity")
        rows = self.sketch_rows or curvature.outputs
        if self.sketch_rows or (self._term is None and uses_dual(curvature, identity)):
            return 8 * (3 * rows * size + 3 * rows**2), rows**2 * (size + rows)
        return 8 * 4 * size**2, size**2 * (rows + size)

    @functools.cached_property
    def direct(self) -> bool:
        solver = self._options.solver
        if self.sketch_rows:
            return True
        if isinstance(solver, ConjugateGradients):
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
        affine = self._structure.affine
        most = tuning.PRODUCT_ENTRIES_LINEAR if affine else tuning.PRODUCT_ENTRIES_NETWORK
        entries = min(self._curvature.outputs * self._size, most)
        product = tuning.PRODUCT_OVERHEAD_FLOPS + tuning.PRODUCT_FLOPS_PER_ENTRY * entries
        return self._dense_needs[1] / product

    @property
    def has_outgrown_cg(self) -> bool:
        state = self._state
        return state.direct or (state.products > 0 and state.products > self._direct_cost)

    def _direct_pays(self) -> bool:
        curvature = self._curvature
        # CG needs hundreds of products on nonlinear least squares, and a handful on other losses.
        hard = curvature.least_squares and not self._structure.affine
        if not (hard or self._direct_cost <= tuning.FEW_PRODUCTS or self.has_outgrown_cg):
            return False
        return self._size <= tuning.TINY or curvature.dense_cost() <= tuning.DIRECT_GRAPH_ENTRIES

    def metric(self) -> str:
        """For a `metric` option that is a name. "magnitudes" is the diagonal without layers."""
        dense = self._size <= tuning.SMALL or (self.direct and not self._closed_form)
        name = self._best_metric(dense) if self._options.metric == "auto" else self._options.metric
        layerless = name == "diagonal" and dense and not self._structure.has_layers
        return "magnitudes" if layerless else str(name)

    def _best_metric(self, dense: bool) -> str:
        if not self._structure.has_layers:
            return "diagonal" if dense else "identity"
        if self.direct and not self._structure.affine:
            return "identity"  # An exact solve needs no preconditioner, and nets start well scaled.
        if self._term is not None:
            return "diagonal"
        return "identity" if self.direct and uses_dual(self._curvature, True) else "kronecker"

    def step_cost(self, products: float) -> float:
        """In gradients."""
        if not self.direct:
            return tuning.STEP_OVERHEAD + products
        return tuning.STEP_OVERHEAD + self._dense_cost

    @functools.cached_property
    def _dense_cost(self) -> float:
        graph = max(self._structure.entries, tuning.PASS_ENTRIES)
        return self._direct_cost + self._curvature.dense_cost() / graph

    def contest_unit(self) -> float:
        cost = self.step_cost(tuning.USUAL_PRODUCTS)
        return max(tuning.LEAST_UNIT, tuning.STEPS_PER_UNIT * cost)

    def has_cheap_rows(self) -> bool:
        limit = tuning.CHEAP_ROW_PASSES * self._structure.entries
        return self.direct and self._curvature.dense_cost() <= limit

    def is_reliable(self) -> bool:
        """Whether Newton steps win in the end, however slowly they start.

        They do where H is exact and solved exactly, and on a network's small residuals.
        """
        structure = self._structure
        if structure.least_squares and structure.has_layers and not structure.affine:
            return is_zero(self._curvature.ridge) and self.has_cheap_rows()
        return structure.affine and self.direct

    def doubts_metric(self) -> bool:
        """Whether B could hide descent. A linear model's factors follow the units of its data."""
        measured = self._structure.affine and self._structure.has_layers and not self.direct
        return not (measured or self._closed_form or self.sketch_rows)

    def _accuracy(self, grad_norm: float) -> tuple[float, int]:
        """The relative residual to reach, and the most iterations to spend."""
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
        return tolerance, (solver and solver.max_iterations) or limit

    def large_linear_model(self) -> LinearModel | None:
        start, curvature = self._start, self._curvature
        eligible = self._may_sample and curvature.name == "gauss_newton"
        large = curvature.outputs * self._size > tuning.LARGE_LINEAR_ENTRIES
        if not (eligible and large and start.objective.is_whole and self._structure.affine):
            return None
        (model,) = start.each(read_linear_model)
        return model if model is not None and sampled.pays(model, start.x) else None

    def _direct_system(self, metric: MetricAtPoint, seed: int) -> System:
        curvature, size = self._curvature, self._size
        if isinstance(curvature, RankOne) and self._closed_form:
            return ShermanMorrison(curvature, metric)
        if self.sketch_rows:
            curvature.sketch(self.sketch_rows, seed)
            return Dual(curvature, metric)
        rows = max(tuning.GRAM_ROWS_PER_PARAMETER * size, tuning.FEWEST_GRAM_ROWS)
        pays = size > tuning.FEWEST_SAMPLED_PARAMETERS and curvature.outputs > 2 * rows
        if self._may_sample and pays and not self._structure.affine:
            curvature.approximate(rows / curvature.outputs, seed)
        return direct_system(curvature, metric)

    def system(
        self, metric: MetricAtPoint, grad_norm: float, seed: int
    ) -> System | CompositeSystem:
        curvature, solver, state = self._curvature, self._options.solver, self._state
        tolerance, limit = self._accuracy(grad_norm)
        if self._term is not None:
            return CompositeSystem(curvature, metric, self._term, self.direct, tolerance, limit)
        if self.direct:
            return self._direct_system(metric, seed)
        if isinstance(metric, KroneckerMetric) and (model := self.large_linear_model()):
            slow = state.products > tuning.PRODUCTS_BEFORE_BLOCKS
            return sampled.SampledSystem(
                curvature, metric, model, state.sample, seed, slow, grad_norm, tolerance, limit
            )
        settings = solver if isinstance(solver, ConjugateGradients) else ConjugateGradients()
        capacity = settings.max_basis_bytes // (2 * self._start.x.nbytes) - 1
        capacity = max(1, min(tuning.LARGEST_BASIS, capacity))
        return Krylov(curvature, metric, grad_norm, tolerance, limit, capacity)
