"""The interface of a metric B, the simple metrics, and those that the user supplies.

B is a positive definite (parameters, parameters) matrix. It gives a step d the length √⟨d, Bd⟩, and
it preconditions a gradient g as B⁻¹g.
"""

import functools

import torch
from torch import Tensor

from ...layout import Layout, real_size
from ...numerics import identity, inverse_from_cholesky, upcast, weighted_norm
from ...protocols import Metric
from ...validation import checked_tensor

# Rounding can leave a small positive pivot in a Cholesky factor where the true one is zero. So a
# pivot must exceed this many rounding errors of its diagonal entry, times the root of the size.
_PIVOT_ROUNDING_ERRORS = 4


class MetricAtPoint:
    """The positive definite matrix B of one step, as the solvers use it.

    A subclass provides `multiply` and `solve`, and overrides the rest where it has a cheaper way.
    Methods act on the last dimension, so they take a flat vector or a batch of them. `like` gives
    the number of parameters in its last dimension, the dtype and the device.
    """

    def __init__(self, name: str, like: Tensor) -> None:
        self.name = name
        self._size = like.shape[-1]
        self._like = like.new_empty(0)

    def multiply(self, v: Tensor) -> Tensor:
        """Return Bv."""
        raise NotImplementedError

    def solve(self, v: Tensor) -> Tensor:
        """Return B⁻¹v."""
        raise NotImplementedError

    def dual_norm(self, g: Tensor, solved: Tensor | None = None) -> float:
        """Return ‖g‖* = √⟨g, B⁻¹g⟩ for one vector. `solved` is B⁻¹g, if the caller has it."""
        return weighted_norm(g, self.solve, solved)

    @functools.cached_property
    def matrix(self) -> Tensor:
        """B as a dense (parameters, parameters) matrix."""
        return self.multiply(identity(self._size, self._like))

    def add_to(self, matrix: Tensor, weight: float) -> None:
        """Add weight·B to a dense matrix, in place."""
        matrix.add_(self.matrix, alpha=weight)

    def diagonal(self) -> Tensor:
        """Return the diagonal of B. A metric that does not know its diagonal returns ones."""
        return self._like.new_ones(self._size)

    @functools.cached_property
    def _cholesky_factor(self) -> Tensor:
        """The lower triangular L with B = LLᵀ, in float64 where the device has it."""
        return torch.linalg.cholesky_ex(upcast(self.matrix))[0]

    def whiten(self, v: Tensor, transposed: bool = False) -> Tensor:
        """Return L⁻¹v, or L⁻ᵀv if `transposed`, for B = LLᵀ. It is in float64 where possible."""
        # The vectors are rows, so L⁻¹v is the solution x of x·Lᵀ = v.
        triangle = self._cholesky_factor if transposed else self._cholesky_factor.T
        rows = upcast(v).reshape(-1, self._size)
        solved = torch.linalg.solve_triangular(triangle, rows, upper=not transposed, left=False)
        return solved.reshape(v.shape)


class DiagonalMetric(MetricAtPoint):
    """B = diag(entries), for a vector of positive entries."""

    def __init__(self, name: str, entries: Tensor) -> None:
        super().__init__(name, like=entries)
        self._entries = entries

    def multiply(self, v: Tensor) -> Tensor:
        return v * self._entries

    def solve(self, v: Tensor) -> Tensor:
        return v / self._entries

    def add_to(self, matrix: Tensor, weight: float) -> None:
        matrix.diagonal().add_(self._entries, alpha=weight)

    def diagonal(self) -> Tensor:
        return self._entries

    def whiten(self, v: Tensor, transposed: bool = False) -> Tensor:
        return upcast(v) * upcast(self._entries).rsqrt()


class Identity(DiagonalMetric):
    """B = I. `multiply` and `solve` return their argument itself, and not a copy."""

    def __init__(self, like: Tensor) -> None:
        super().__init__("identity", entries=like.new_ones(()).expand(like.shape))

    def multiply(self, v: Tensor) -> Tensor:
        return v

    def solve(self, v: Tensor) -> Tensor:
        return v


class DenseMetric(MetricAtPoint):
    """A symmetric matrix that the user passed as `metric`. It is inverted once."""

    def __init__(self, matrix: Tensor) -> None:
        super().__init__("tensor", like=matrix)
        self.matrix = matrix
        self._inverse = inverse_from_cholesky(self._cholesky_factor).to(matrix.dtype)

    def multiply(self, v: Tensor) -> Tensor:
        return v @ self.matrix

    def solve(self, v: Tensor) -> Tensor:
        return v @ self._inverse

    def diagonal(self) -> Tensor:
        return self.matrix.diagonal()


class UserMetric(MetricAtPoint):
    """The user's own `Metric` object, whose methods take one flat vector at a time."""

    def __init__(self, metric: Metric, like: Tensor) -> None:
        super().__init__("custom", like)
        self._metric = metric

    def multiply(self, v: Tensor) -> Tensor:
        return self._call_for_each_vector("multiply", v)

    def solve(self, v: Tensor) -> Tensor:
        return self._call_for_each_vector("solve", v)

    def _call_for_each_vector(self, method_name: str, v: Tensor) -> Tensor:
        """Call one of the user's methods on each vector of a batch, and check what it returns."""
        if v.ndim > 1:
            return torch.stack([self._call_for_each_vector(method_name, row) for row in v])
        result = getattr(self._metric, method_name)(v)
        return checked_tensor(result, v, f"metric's {method_name}")


def check_metric_tensor(metric: Tensor) -> None:
    """Raise a ValueError unless the user's tensor is a positive diagonal or definite matrix."""
    is_vector = metric.ndim == 1
    is_square_matrix = metric.ndim == 2 and metric.shape[0] == metric.shape[1]
    if not metric.is_floating_point() or not (is_vector or is_square_matrix):
        raise ValueError(
            f"metric must be a real vector (a diagonal) or a square matrix, got shape "
            f"{tuple(metric.shape)} and dtype {metric.dtype}."
        )
    if not metric.isfinite().all():
        raise ValueError("metric has NaN or infinite entries. Check how it was computed.")
    if is_square_matrix and _is_asymmetric(metric):
        raise ValueError("metric is not symmetric. Pass (B + B.T) / 2.")
    is_definite = bool((metric > 0).all()) if is_vector else _is_positive_definite(metric)
    if not is_definite:
        raise ValueError(
            "metric is singular or indefinite, and must be positive definite. Add a small ridge: "
            "B + 1e-6 * B.diagonal().mean() * torch.eye(len(B)), or a small number to a diagonal."
        )


def _is_asymmetric(matrix: Tensor) -> bool:
    """Tell whether a matrix differs from its transpose in the first half of its digits."""
    tolerance = torch.finfo(matrix.dtype).eps ** 0.5
    return bool((matrix - matrix.T).abs().max() > tolerance * matrix.abs().max())


def _is_positive_definite(matrix: Tensor) -> bool:
    """Tell whether a symmetric matrix is positive definite by more than rounding could explain."""
    epsilon = torch.finfo(matrix.dtype).eps
    factor, has_failed = torch.linalg.cholesky_ex(upcast(matrix))
    least_pivots = len(matrix) ** 0.5 * _PIVOT_ROUNDING_ERRORS * epsilon * matrix.diagonal()
    return not has_failed and bool((factor.diagonal().square() > least_pivots).all())


def metric_from_tensor(metric: Tensor, layout: Layout) -> MetricAtPoint:
    """Return the metric for the user's vector or matrix.

    The tensor may span either the parameters that the step moves, or all of the optimizer's.
    """
    metric = metric.detach().to(layout.device, layout.dtype)
    if len(metric) != layout.size:
        metric = _restrict_to_moving_parameters(metric, layout)
    if metric.ndim == 1:
        return DiagonalMetric("tensor", metric)
    return DenseMetric(metric)


def _restrict_to_moving_parameters(metric: Tensor, layout: Layout) -> Tensor:
    """Drop the rows and columns of frozen parameters from a tensor that spans all parameters."""
    sizes = [real_size(parameter) for parameter in layout.all_parameters]
    if len(metric) != sum(sizes):
        raise ValueError(
            f"metric has shape {tuple(metric.shape)}, but the parameters have {layout.size} "
            "trainable entries. Give one row for each, in the optimizer's order."
        )
    indices_by_parameter = torch.arange(len(metric), device=layout.device).split(sizes)
    kept = torch.cat([indices_by_parameter[slot.index] for slot in layout.slots])
    return metric[kept] if metric.ndim == 1 else metric[kept][:, kept]
