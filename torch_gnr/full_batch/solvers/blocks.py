"""Solves by the diagonal blocks of a sparse H: exactly for separate fits, and else inside CG."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...graph.sparsity import compressed
from ...numerics import identity, solve_with_root, widest
from ..curvatures.sparse import SparseCurvature
from ..metrics.base import MetricAtPoint
from .base import System
from .krylov import Accuracy, conjugate_gradients


class BlockSystem(System):
    """B is diagonal."""

    curvature: SparseCurvature

    def __init__(
        self, curvature: SparseCurvature, metric: MetricAtPoint, accuracy: Accuracy
    ) -> None:
        super().__init__(curvature, metric)
        self.name, self._accuracy = "direct" if curvature.pattern.is_separate else "cg", accuracy
        self.scales = curvature.pattern.gather(metric.diagonal(), 1.0)

    def _damped(self, damping: float | Tensor) -> Tensor:
        return widest(self.curvature.blocks) + (damping * self.scales).diag_embed()

    def inverse(self, damping: float, vector: Tensor) -> Tensor | None:
        pattern = self.curvature.pattern
        roots, failed = torch.linalg.cholesky_ex(self._damped(damping))
        if failed.any():
            return None
        inverses = solve_with_root(roots[:, None], identity(roots.shape[1], roots)).to(vector)
        rows, owners = inverses.flatten(0, 1)[pattern.order], pattern.order // roots.shape[1]
        precondition = compressed(pattern.matrix(rows[:, None], owners[:, None])).matmul
        pull = damping * self.metric.diagonal()
        operator = lambda v: self.curvature.product(v).addcmul_(pull, v)  # noqa: E731
        return conjugate_gradients(operator, precondition, vector, *self._accuracy)

    def separately(self, dampings: Tensor, g: Tensor) -> Tensor:
        """Return where each block's own step leads, within any bounds."""
        gather, start = self.curvature.pattern.gather, self.curvature.point
        term = start.objective.term
        box = Box(gather(term.low), gather(term.high)) if term else None
        rates = start.objective.layout.per_entry("lr")
        rates = gather(rates, 1.0) if isinstance(rates, Tensor) else rates
        return solve_blocks(self._damped(dampings[:, None]), g, gather(start.x), box, rates)


class Box(NamedTuple):
    """The bounds of each block's entries."""

    low: Tensor
    high: Tensor

    def holds(self, x: Tensor, g: Tensor) -> Tensor:
        """Tell which entries lie at a bound that their gradient pushes them against."""
        return ((x <= self.low) & (g > 0)) | ((x >= self.high) & (g < 0))


def solve_blocks(
    matrices: Tensor,
    g: Tensor,
    x: Tensor,
    box: Box | None,
    rates: float | Tensor = 1.0,
    is_definite: bool = False,
) -> Tensor:
    """Return x − rates·matrix⁻¹g for each block. It is NaN where the matrix is not definite.

    An entry that would pass a bound is held there, and the others are solved for again.
    A caller that knows that each matrix `is_definite` spares the test.
    """
    solve = _solve_by_lu if is_definite else _solve_by_cholesky
    if box is None:
        steps = solve(matrices, g)
        return x - rates * steps if isinstance(rates, Tensor) else x.sub(steps, alpha=rates)
    y = x
    is_free = ~box.holds(x, g)
    for _ in range(x.shape[1]):
        reduced = matrices * (is_free[:, None] & is_free[..., None]) + (~is_free).diag_embed()
        slope = g + (matrices * ((y - x) / rates)[:, None]).sum(2).to(g)
        wanted = y - rates * solve(reduced, slope * is_free)
        y = wanted.clamp(*box)
        is_outside = (wanted < box.low) | (wanted > box.high)
        if not is_outside.any():
            break
        is_free = is_free & ~is_outside
    return y


def _solve_by_lu(matrices: Tensor, vectors: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrices, vectors)[0]  # type: ignore[no-any-return]


def _solve_by_cholesky(matrices: Tensor, vectors: Tensor) -> Tensor:
    roots, failures = torch.linalg.cholesky_ex(matrices)
    solutions = solve_with_root(roots, vectors)
    return solutions.masked_fill_(failures.bool()[:, None], math.nan)
