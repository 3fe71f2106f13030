"""What "auto" picks for a full-batch step: from sizes and structure, never from a clock."""

import functools
import os

from torch import Tensor

from ..curvatures.base import CurvatureAtPoint, RankOne
from ..graph.layers import is_affine
from ..graph.recording import Recording
from ..metrics.base import DiagonalMetric, Identity, MetricAtPoint
from ..metrics.factors import Measurement, measure
from ..metrics.kronecker import Damping, KroneckerMetric
from ..metrics.magnitudes import magnitude_metric, magnitudes
from ..numerics import is_zero
from ..searches.auto import AutoSearch
from ..solvers.base import ShermanMorrison, System
from ..solvers.composite import CompositeSystem
from ..solvers.direct import direct_system, uses_dual
from ..solvers.krylov import Krylov
from ..solvers.settings import ConjugateGradients, DirectSolver
from ..solvers.sampled import SampledSystem
from ..graph.linear_model import read_linear_model
from .context import Context

WIDEST_FACTOR = 2048
_DIRECT_BYTES = 2**30
_DIRECT_GRAPH_ENTRIES = 3e8
# CG needs hundreds of products on nonlinear least squares, and a handful on most other losses.
_DIRECT_FLOPS, _DIRECT_FLOPS_LEAST_SQUARES = 2e9, 2e11
_LARGEST_BASIS = 200
_STEPS_PER_MEASUREMENT = 4


def _survey(recording: Recording) -> list[int]:
    terms, tape = recording.terms, recording.tape
    affine = not terms.remainder and all(is_affine(tape, h.outputs.edge) for h in terms.heads)
    return [len(recording.layers.uses), not affine]


class Plan:
    def __init__(self, context: Context, curvature: CurvatureAtPoint) -> None:
        self._context, self._curvature = context, curvature
        self._size = len(context.start.x)

    @functools.cached_property
    def _structure(self) -> list[int]:
        return self._context.start.count(_survey)

    @property
    def _has_layers(self) -> bool:
        return self._structure[0] > 0

    @property
    def _affine(self) -> bool:
        return not self._structure[1]

    def _dense_needs(self) -> tuple[float, float]:
        """Bytes and floating-point operations of one direct solve."""
        curvature, size, option = self._curvature, self._size, self._context.options.metric
        identity = isinstance(option, str) and option in ("auto", "identity")
        rows = curvature.outputs
        if self._context.term is None and uses_dual(curvature, identity):
            return 8 * (3 * rows * size + 3 * rows**2), rows**2 * (size + rows)
        return 8 * 4 * size**2, size**2 * (rows + size)

    @functools.cached_property
    def direct(self) -> bool:
        solver, curvature = self._context.options.solver, self._curvature
        if isinstance(solver, ConjugateGradients):
            return False
        if self._closed_form:
            return True
        space, flops = self._dense_needs()
        if isinstance(solver, DirectSolver):
            if space > solver.max_bytes:
                raise ValueError(
                    f"A direct solve for {self._size} parameters needs {space / 2**30:.1f} GiB of "
                    f"memory, over the limit of {solver.max_bytes / 2**30:.1f} GiB. Use "
                    "solver='cg' or 'auto', or DirectSolver(max_bytes=...)."
                )
            return True
        hard = curvature.least_squares and not self._affine
        if space > _DIRECT_BYTES or flops > _DIRECT_FLOPS_LEAST_SQUARES:
            return False
        worth = flops / (5e6 + 25 * min(curvature.outputs * self._size, 4e6 if self._affine else 1e6))
        memory = self._context.memory
        memory.direct = memory.direct or memory.products > worth
        if not (worth <= 5 or memory.direct or (hard and not self._undecided)):
            return False
        return self._size <= 16 or curvature.dense_cost() <= _DIRECT_GRAPH_ENTRIES

    @property
    def _closed_form(self) -> bool:
        curvature = self._curvature
        plain = self._context.term is None and is_zero(curvature.ridge)
        return plain and isinstance(curvature, RankOne)

    @property
    def _undecided(self) -> bool:
        """The first step may be on a mini-batch, which a costly solve would only overfit."""
        options = self._context.options
        defaults = options.solver is None and isinstance(options.search, AutoSearch)
        return defaults and options.stochastic is None and self._context.memory.steps == 0

    def metric(self) -> MetricAtPoint:
        context = self._context
        if (given := context.given_metric()) is not None:
            return given
        name, small = context.options.metric, self._size <= 64 or self.direct and not self._closed_form
        if name == "auto":
            if not self._has_layers:
                name = "diagonal" if small else "identity"
            elif context.term is not None:
                name = "diagonal" if self._affine or not self.direct else "identity"
            elif self._affine and self.direct and uses_dual(self._curvature, True):
                name = "identity"
            else:
                name = "kronecker" if self._affine or not self.direct else os.environ.get("DM", "identity")
        if name == "identity":
            return Identity(context.start.x)
        if name == "diagonal" and small and not self._has_layers:
            context.memory.magnitudes = magnitudes(self._curvature, context.memory.magnitudes)
            return magnitude_metric(context.memory.magnitudes)
        return self._measured(str(name))

    def _measured(self, name: str) -> MetricAtPoint:
        context, memory, affine = self._context, self._context.memory, self._affine
        memory.factors_age += 1
        due = memory.factors_age >= min(memory.steps, _STEPS_PER_MEASUREMENT) and not affine
        if due or context.changed or not memory.factors:
            widest = {"diagonal": 0, "kronecker": None}.get(str(context.options.metric), WIDEST_FACTOR)
            how = Measurement(
                0 if name == "diagonal" else widest,
                exact_columns=0 if self._undecided and not self.direct and not affine and self._size > 20000 else 10,
                rows=4096,
                bound_diagonal=affine,
            )
            memory.factors, memory.factors_age = measure(context.start, how, memory.steps), 0
        damping = Damping(1e-12, outputs=1.0, own=float(os.environ.get("OWN", 1e-2))) if affine else Damping(float(os.environ.get("FD", 0.01)), outputs=float(os.environ.get("FG", 0.01)))
        ridge = self._curvature.ridge
        if not memory.factors_age:
            memory.factors = {**memory.factors, "ridge": ridge + context.start.x.new_zeros(())}

        def build() -> MetricAtPoint:
            factors = memory.factors
            metric = KroneckerMetric(name, factors, damping, factors.get("ridge", 0.0), context.start.x)
            return DiagonalMetric(name, metric.diagonal()) if name == "diagonal" else metric

        return context.cache.metric(memory.factors, (name, damping), build)

    def _accuracy(self, grad_norm: float) -> tuple[float, int]:
        """The relative residual to reach, and the most iterations to spend."""
        options, x = self._context.options, self._context.start.x
        solver = options.solver if isinstance(options.solver, ConjugateGradients) else None
        tight = self.direct or (solver is not None and not isinstance(options.search, AutoSearch))
        progress = grad_norm / (self._context.memory.first_grad_norm or grad_norm)
        tolerance = min(float(os.environ.get("T0", 0.3)), max(float(os.environ.get("T1", 0.03)), progress**float(os.environ.get("TP", 0.25))))
        if tight:
            tolerance = self._context.start.objective.layout.epsilon**0.8
        if solver is not None and solver.tolerance is not None:
            tolerance, tight = solver.tolerance, True
        limit = 2000 if tight else 4 if self._undecided else _LARGEST_BASIS
        return tolerance, (solver and solver.max_iterations) or limit

    def _large_linear_model(self) -> "LinearModel | None":
        start, curvature = self._context.start, self._curvature
        eligible = self._context.options.solver is None and curvature.name == "gauss_newton"
        if not (eligible and start.objective.is_whole and self._affine and curvature.outputs * self._size > 2**24):
            return None
        (model,) = start.each(read_linear_model)
        if model is None:
            return None
        outputs, inputs = model.use.widths
        fits = inputs <= WIDEST_FACTOR and outputs * inputs**2 * start.x.element_size() <= 2**28
        return model if fits and len(model.inputs) >= 2 * max(16 * inputs, self._size) else None

    def system(self, metric: MetricAtPoint, grad_norm: float) -> System | CompositeSystem:
        context, curvature = self._context, self._curvature
        tolerance, limit = self._accuracy(grad_norm)
        if context.term is not None:
            return CompositeSystem(curvature, metric, context.term, self.direct, tolerance, limit)
        if self.direct:
            if isinstance(curvature, RankOne) and self._closed_form:
                return ShermanMorrison(curvature, metric)
            share = max(int(os.environ.get("RP", 6)) * self._size, 2048) / max(1, curvature.outputs)
            defaults = context.options.solver is None and isinstance(context.options.search, AutoSearch)
            if defaults and share < 0.5 and not self._affine and self._size > 100:
                curvature.approximate(share, context.memory.steps)
            return direct_system(curvature, metric)
        if isinstance(metric, KroneckerMetric) and (model := self._large_linear_model()):
            return SampledSystem(curvature, metric, model, context.memory, grad_norm, tolerance, limit)
        solver = context.options.solver
        room = (solver if isinstance(solver, ConjugateGradients) else ConjugateGradients()).max_basis_bytes
        capacity = min(_LARGEST_BASIS, room // (2 * context.start.x.nbytes) - 1)
        return Krylov(curvature, metric, grad_norm, tolerance, limit, max(1, capacity))
