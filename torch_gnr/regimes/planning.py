"""What "auto" picks for a full-batch step: from sizes and structure, never from a clock."""

import functools
from typing import NamedTuple

from ..curvatures.base import CurvatureAtPoint, RankOne
from ..evaluation.objective import Point
from ..graph.layers import is_affine
from ..graph.linear_model import LinearModel, read_linear_model
from ..graph.recording import Recording
from ..metrics.base import Identity, MetricAtPoint
from ..metrics.factors import Measurement, measure, widest_factor
from ..metrics.kronecker import KroneckerMetric, from_factors
from ..metrics.magnitudes import magnitude_metric, magnitudes
from ..metrics.sides import Damping
from ..numerics import is_zero
from ..searches.auto import AutoSearch
from ..solvers import sampled
from ..solvers.base import ShermanMorrison, System
from ..solvers.composite import CompositeSystem
from ..solvers.direct import direct_system, uses_dual
from ..solvers.krylov import Krylov
from ..solvers.settings import ConjugateGradients, DirectSolver
from .context import Context

SMALL = 64
"""With this many parameters or fewer, dense matrices cost next to nothing."""

_DIRECT_BYTES, _DIRECT_FLOPS, _DIRECT_GRAPH_ENTRIES = 2**30, 2e11, 3e8
_GRAM_ROWS_PER_PARAMETER = 6
_LARGEST_BASIS = 200
_LOOSEST, _TIGHTEST = 0.3, 0.03
_STEPS_PER_MEASUREMENT, _SLOW_PRODUCTS = 4, 15
# The inputs of a linear model never change, so its input factor can be trusted almost fully.
_LINEAR_DAMPING, _NETWORK_DAMPING = Damping(1e-12, outputs=1.0, own=1e-2), Damping(1e-2, 1e-2)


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


class Plan:
    def __init__(self, context: Context, curvature: CurvatureAtPoint) -> None:
        self._context, self._curvature, self._options = context, curvature, context.options
        self._size = len(context.start.x)
        plain = context.term is None and is_zero(curvature.ridge)
        self._closed_form = plain and isinstance(curvature, RankOne)

    @functools.cached_property
    def _structure(self) -> Structure:
        return Structure.of(self._context.start)

    def _dense_needs(self) -> tuple[float, float]:
        """Bytes and floating-point operations of one direct solve."""
        curvature, size, option = self._curvature, self._size, self._options.metric
        identity = isinstance(option, str) and option in ("auto", "identity")
        rows = curvature.outputs
        if self._context.term is None and uses_dual(curvature, identity):
            return 8 * (3 * rows * size + 3 * rows**2), rows**2 * (size + rows)
        return 8 * 4 * size**2, size**2 * (rows + size)

    @functools.cached_property
    def direct(self) -> bool:
        solver = self._options.solver
        if isinstance(solver, ConjugateGradients):
            return False
        if self._closed_form:
            return True
        space, flops = self._dense_needs()
        if not isinstance(solver, DirectSolver):
            return space <= _DIRECT_BYTES and flops <= _DIRECT_FLOPS and self._direct_pays(flops)
        if space > solver.max_bytes:
            raise ValueError(
                f"A direct solve for {self._size} parameters needs {space / 2**30:.1f} GiB of "
                f"memory, over the limit of {solver.max_bytes / 2**30:.1f} GiB. Use "
                "solver='cg' or 'auto', or DirectSolver(max_bytes=...)."
            )
        return True

    def _direct_pays(self, flops: float) -> bool:
        curvature, memory, affine = self._curvature, self._context.memory, self._structure.affine
        # A product has a fixed cost in Python, and then runs at the speed of memory.
        products = flops / (5e6 + 25 * min(curvature.outputs * self._size, 4e6 if affine else 1e6))
        memory.direct = memory.direct or memory.products > products
        # CG needs hundreds of products on nonlinear least squares, and a handful on other losses.
        if not (products <= 5 or memory.direct or (curvature.least_squares and not affine)):
            return False
        return self._size <= 16 or curvature.dense_cost() <= _DIRECT_GRAPH_ENTRIES

    def metric(self) -> MetricAtPoint:
        context = self._context
        if (given := context.given_metric()) is not None:
            return given
        dense = self._size <= SMALL or (self.direct and not self._closed_form)
        name = self._best_metric(dense) if self._options.metric == "auto" else self._options.metric
        if name == "identity":
            return Identity(context.start.x)
        if name == "diagonal" and dense and not self._structure.has_layers:
            context.memory.magnitudes = magnitudes(self._curvature, context.memory.magnitudes)
            return magnitude_metric(context.memory.magnitudes)
        return self._measured(str(name))

    def _best_metric(self, dense: bool) -> str:
        if not self._structure.has_layers:
            return "diagonal" if dense else "identity"
        if self.direct and not self._structure.affine:
            return "identity"  # An exact solve needs no preconditioner, and nets start well scaled.
        if self._context.term is not None:
            return "diagonal"
        return "identity" if self.direct and uses_dual(self._curvature, True) else "kronecker"

    def _measured(self, name: str) -> MetricAtPoint:
        context, memory, affine = self._context, self._context.memory, self._structure.affine
        x = context.start.x
        memory.factors_age += 1
        # A linear model's curvature moves only with the loss, which matters once CG is slow.
        # The paper's searches keep its B all the same, since their rates need a fixed one.
        slow = isinstance(self._options.search, AutoSearch) and memory.products > _SLOW_PRODUCTS
        may_be_stale = not affine or slow
        due = may_be_stale and memory.factors_age >= min(memory.steps, _STEPS_PER_MEASUREMENT)
        if due or context.changed or not memory.factors:
            widest = widest_factor(name if name == "diagonal" else str(self._options.metric))
            how = Measurement(widest, exact_columns=10, rows=4096, bound_diagonal=affine)
            # The ridge is saved with the factors, so that a resumed run rebuilds the same B.
            ridge = self._curvature.ridge + x.new_zeros(())
            memory.factors = {**measure(context.start, how, memory.steps), "ridge": ridge}
            memory.factors_age = 0
        factors, damping = memory.factors, _LINEAR_DAMPING if affine else _NETWORK_DAMPING
        return context.cache.metric(
            factors,
            (name, damping),
            lambda: from_factors(name, factors, damping, factors["ridge"], x),
        )

    def _accuracy(self, grad_norm: float) -> tuple[float, int]:
        """The relative residual to reach, and the most iterations to spend."""
        options, context = self._options, self._context
        solver = options.solver if isinstance(options.solver, ConjugateGradients) else None
        tight = (self.direct or solver is not None) and not isinstance(options.search, AutoSearch)
        if solver is not None and solver.tolerance is not None:
            tolerance, tight = solver.tolerance, True
        elif tight:
            tolerance = context.start.objective.layout.epsilon**0.8
        else:
            progress = grad_norm / (context.memory.first_grad_norm or grad_norm)
            tolerance = min(_LOOSEST, max(_TIGHTEST, progress**0.25))
        return tolerance, (solver and solver.max_iterations) or (2000 if tight else _LARGEST_BASIS)

    @property
    def _may_sample(self) -> bool:
        """A named solver or search gets the H that was asked for, on all rows."""
        return self._options.solver is None and isinstance(self._options.search, AutoSearch)

    def _large_linear_model(self) -> LinearModel | None:
        start, curvature = self._context.start, self._curvature
        eligible = (
            self._may_sample and curvature.name == "gauss_newton" and start.objective.is_whole
        )
        if not (eligible and self._structure.affine and curvature.outputs * self._size > 2**24):
            return None
        (model,) = start.each(read_linear_model)
        return model if model is not None and sampled.pays(model, start.x) else None

    def _direct_system(self, metric: MetricAtPoint) -> System:
        curvature = self._curvature
        if isinstance(curvature, RankOne) and self._closed_form:
            return ShermanMorrison(curvature, metric)
        share = max(_GRAM_ROWS_PER_PARAMETER * self._size, 2048) / max(1, curvature.outputs)
        if self._may_sample and share < 0.5 and self._size > 100 and not self._structure.affine:
            curvature.approximate(share, self._context.memory.steps)
        return direct_system(curvature, metric)

    def system(self, metric: MetricAtPoint, grad_norm: float) -> System | CompositeSystem:
        context, curvature, solver = self._context, self._curvature, self._options.solver
        tolerance, limit = self._accuracy(grad_norm)
        if context.term is not None:
            return CompositeSystem(curvature, metric, context.term, self.direct, tolerance, limit)
        if self.direct:
            return self._direct_system(metric)
        if isinstance(metric, KroneckerMetric) and (model := self._large_linear_model()):
            return sampled.SampledSystem(
                curvature, metric, model, context.memory, grad_norm, tolerance, limit
            )
        settings = solver if isinstance(solver, ConjugateGradients) else ConjugateGradients()
        capacity = min(_LARGEST_BASIS, settings.max_basis_bytes // (2 * context.start.x.nbytes) - 1)
        return Krylov(curvature, metric, grad_norm, tolerance, limit, max(1, capacity))
