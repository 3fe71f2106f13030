"""Everything that "auto" decides: from sizes, structure and counts, never from a clock."""

import functools
import warnings
from typing import NamedTuple

from . import tuning
from .curvatures.base import CurvatureAtPoint, RankOne
from .curvatures.choice import NO_SECOND_DERIVATIVE, named_curvature, recorded_curvature
from .evaluation.objective import Point
from .graph.layers import is_affine
from .graph.linear_model import LinearModel, read_linear_model
from .graph.recording import Recording
from .layout import Layout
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
from .solvers.direct import direct_system, uses_dual
from .solvers.krylov import Krylov
from .solvers.settings import ConjugateGradients, DirectSolver
from .steppers.state import FullBatchState, RunState


class Structure(NamedTuple):
    """`has_samples` is false if a head couples all rows, as a soft maximum does."""

    has_layers: bool
    affine: bool
    has_samples: bool
    outputs: int

    @classmethod
    def of(cls, point: Point) -> "Structure":
        def survey(recording: Recording) -> list[int]:
            terms, tape = recording.terms, recording.tape
            return [
                len(recording.layers.uses),
                bool(terms.remainder)
                or not all(is_affine(tape, h.outputs.edge) for h in terms.heads),
                sum(not head.separable and head.has_root for head in terms.heads),
                sum(head.shape.numel() for head in terms.heads),
            ]

        layers, curved, coupled, outputs = point.count(survey)
        return cls(layers > 0, not curved, not coupled, outputs)


# Which stepper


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
    structure = Structure.of(start)
    tall = structure.outputs >= tuning.ROWS_PER_PARAMETER * len(start.x)
    return structure.has_layers and structure.has_samples and not (structure.affine and tall)


def _is_an_equation(options: Options, start: Point, term: CompositeTerm | None) -> bool:
    """The residuals of a differential equation have no noise, so any points may be fitted."""
    if not start.objective.differentiates:
        return False
    curvature = curvature_at(start, options.curvature)
    enough = curvature.least_squares and curvature.outputs >= tuning.FEWEST_EQUATION_POINTS
    return enough and Plan(options, curvature, term, FullBatchState()).direct


def solves_on_mini_batches(options: Options, layout: Layout) -> bool:
    """One CG iteration has a closed form, and so has its prox, if B is diagonal under ψ."""
    groups = [slot.group for slot in layout.slots if is_penalised(slot.group)]
    own = not isinstance(options.metric, str) or any(g["penalty"] is not None for g in groups)
    return options.solver is not None or (bool(groups) and own)


# Which parts


def curvature_at(point: Point, option: str | Curvature) -> CurvatureAtPoint:
    if option != "auto":
        return named_curvature(point, option)
    curvature = recorded_curvature(point, "gauss_newton")
    if not curvature.recognised:
        curvature.name = "hessian"
    if curvature.has_products:
        return curvature
    warnings.warn(
        f"{NO_SECOND_DERIVATIVE}, so the slower curvature='zero' is used. Write its backward "
        "with differentiable operations to get Newton steps.",
        stacklevel=1,
    )
    return RankOne("zero", point, 0.0)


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
    ) -> None:
        self._options, self._curvature, self._term, self._state = options, curvature, term, state
        self._start, self._size = curvature.point, len(curvature.point.x)
        plain = term is None and is_zero(curvature.ridge)
        self._closed_form = plain and isinstance(curvature, RankOne)
        # A named solver or search gets the H that was asked for, on all rows.
        self._may_sample = options.solver is None and not options.follows_paper

    @functools.cached_property
    def _structure(self) -> Structure:
        return Structure.of(self._start)

    @functools.cached_property
    def _dense_needs(self) -> tuple[float, float]:
        """Bytes and floating-point operations of one direct solve."""
        curvature, size, option = self._curvature, self._size, self._options.metric
        identity = isinstance(option, str) and option in ("auto", "identity")
        rows = curvature.outputs
        if self._term is None and uses_dual(curvature, identity):
            return 8 * (3 * rows * size + 3 * rows**2), rows**2 * (size + rows)
        return 8 * 4 * size**2, size**2 * (rows + size)

    @functools.cached_property
    def direct(self) -> bool:
        solver = self._options.solver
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

    def factors_are_stale(self, steps: int) -> bool:
        # A linear model's curvature moves only with the loss, which matters once CG is slow.
        # The paper's searches keep its B all the same, since their rates need a fixed one.
        slow = not self._options.follows_paper and self._state.products > tuning.SLOW_PRODUCTS
        old = self._state.factors_age >= min(steps, tuning.STEPS_PER_MEASUREMENT)
        return old and (slow or not self._structure.affine)

    def measurement(self, name: str) -> Measurement:
        widest = widest_factor(name if name == "diagonal" else self._options.metric)
        return Measurement(
            widest,
            tuning.EXACT_COLUMNS,
            tuning.MEASURED_ROWS,
            bound_diagonal=self._structure.affine,
        )

    def damping(self) -> Damping:
        return Damping(*tuning.LINEAR_DAMPING if self._structure.affine else tuning.NETWORK_DAMPING)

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

    def _large_linear_model(self) -> LinearModel | None:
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
        if isinstance(metric, KroneckerMetric) and (model := self._large_linear_model()):
            slow = state.products > tuning.PRODUCTS_BEFORE_BLOCKS
            return sampled.SampledSystem(
                curvature, metric, model, state.sample, seed, slow, grad_norm, tolerance, limit
            )
        settings = solver if isinstance(solver, ConjugateGradients) else ConjugateGradients()
        capacity = settings.max_basis_bytes // (2 * self._start.x.nbytes) - 1
        capacity = max(1, min(tuning.LARGEST_BASIS, capacity))
        return Krylov(curvature, metric, grad_norm, tolerance, limit, capacity)
