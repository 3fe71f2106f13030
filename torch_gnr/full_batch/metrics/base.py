"""What solvers can ask of a metric, and the metrics that the user supplies."""

import functools

import torch
from torch import Tensor

from ...layout import Layout, real_size
from ...numerics import identity, inverse_from_root, norm_from_square, widest
from ...protocols import Metric
from ...validation import checked_vector


class MetricAtPoint:
    """Methods act on the last dimension. A subclass provides `multiply` and `solve`."""

    def __init__(self, name: str, like: Tensor) -> None:
        self.name, self._size, self._like = name, like.shape[-1], like.new_empty(0)

    def multiply(self, v: Tensor) -> Tensor:
        raise NotImplementedError

    def solve(self, v: Tensor) -> Tensor:
        raise NotImplementedError

    def dual_norm(self, g: Tensor, solved: Tensor | None = None) -> float:
        """`solved` is B⁻¹g, if the caller has it."""
        return norm_from_square(g, self.solve, solved)

    @functools.cached_property
    def matrix(self) -> Tensor:
        return self.multiply(identity(self._size, self._like))

    def add_to(self, matrix: Tensor, weight: float) -> None:
        matrix.add_(self.matrix, alpha=weight)

    def diagonal(self) -> Tensor:
        """The diagonal, or positive stand-ins for it."""
        return self._like.new_ones(self._size)

    @functools.cached_property
    def factor(self) -> Tensor:
        """L with B = LLᵀ."""
        return torch.linalg.cholesky_ex(widest(self.matrix))[0]

    def whiten(self, v: Tensor, transposed: bool = False) -> Tensor:
        """L⁻¹v or L⁻ᵀv, in the widest dtype."""
        factor = self.factor if transposed else self.factor.T
        rows = widest(v).reshape(-1, self._size)
        solved = torch.linalg.solve_triangular(factor, rows, upper=not transposed, left=False)
        return solved.reshape(v.shape)


class DiagonalMetric(MetricAtPoint):
    def __init__(self, name: str, entries: Tensor) -> None:
        super().__init__(name, entries)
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
        return widest(v) * widest(self._entries).rsqrt()


class Identity(DiagonalMetric):
    def __init__(self, like: Tensor) -> None:
        super().__init__("identity", like.new_ones(()).expand(like.shape))

    def multiply(self, v: Tensor) -> Tensor:
        return v

    solve = multiply


class DenseMetric(MetricAtPoint):
    def __init__(self, matrix: Tensor) -> None:
        super().__init__("tensor", matrix)
        self.matrix = matrix
        self._inverse = inverse_from_root(self.factor).to(matrix.dtype)

    def multiply(self, v: Tensor) -> Tensor:
        return v @ self.matrix

    def solve(self, v: Tensor) -> Tensor:
        return v @ self._inverse

    def diagonal(self) -> Tensor:
        return self.matrix.diagonal()


class UserMetric(MetricAtPoint):
    def __init__(self, metric: Metric, like: Tensor) -> None:
        super().__init__("custom", like)
        self._metric = metric

    def _apply(self, method: str, v: Tensor) -> Tensor:
        if v.ndim > 1:
            return torch.stack([self._apply(method, row) for row in v])
        return checked_vector(getattr(self._metric, method)(v), v, f"metric's {method}")

    def multiply(self, v: Tensor) -> Tensor:
        return self._apply("multiply", v)

    def solve(self, v: Tensor) -> Tensor:
        return self._apply("solve", v)


def check_tensor(metric: Tensor) -> None:
    if not metric.is_floating_point() or metric.ndim not in (1, 2) or len(set(metric.shape)) > 1:
        raise ValueError(
            f"metric must be a real vector (a diagonal) or a square matrix, got shape "
            f"{tuple(metric.shape)} and dtype {metric.dtype}."
        )
    if not metric.isfinite().all():
        raise ValueError("metric has NaN or infinite entries. Check how it was computed.")
    if metric.ndim == 1:
        definite = bool((metric > 0).all())
    else:
        epsilon = torch.finfo(metric.dtype).eps
        if (metric - metric.T).abs().max() > epsilon**0.5 * metric.abs().max():
            raise ValueError("metric is not symmetric. Pass (B + B.T) / 2.")
        factor, failed = torch.linalg.cholesky_ex(widest(metric))
        # Rounding can leave a small positive pivot where the true one is zero.
        floor = len(metric) ** 0.5 * 4 * epsilon * metric.diagonal()
        definite = not failed and bool((factor.diagonal().square() > floor).all())
    if not definite:
        raise ValueError(
            "metric is singular or indefinite, and must be positive definite. Add a small ridge: "
            "B + 1e-6 * B.diagonal().mean() * torch.eye(len(B)), or a small number to a diagonal."
        )


def from_tensor(metric: Tensor, layout: Layout) -> MetricAtPoint:
    """The tensor may span the parameters that move, or all of the optimizer's."""
    metric = metric.detach().to(layout.device, layout.dtype)
    if len(metric) != layout.size:
        sizes = [real_size(p) for p in layout.everything]
        if len(metric) != sum(sizes):
            raise ValueError(
                f"metric has shape {tuple(metric.shape)}, but the parameters have {layout.size} "
                "trainable entries. Give one row for each, in the optimizer's order."
            )
        numbers = torch.arange(len(metric), device=layout.device).split(sizes)
        kept = torch.cat([numbers[slot.index] for slot in layout.slots])
        metric = metric[kept] if metric.ndim == 1 else metric[kept][:, kept]
    return DiagonalMetric("tensor", metric) if metric.ndim == 1 else DenseMetric(metric)
