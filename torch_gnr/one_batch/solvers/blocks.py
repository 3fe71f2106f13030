"""Solves by the diagonal blocks of a sparse H: exactly for separate fits, and else inside CG."""

import math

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
        """Where each block's own step leads, within any bounds. It is NaN if rounding spoils it."""
        gather, start = self.curvature.pattern.gather, self.curvature.point
        matrices, term = self._damped(dampings[:, None]), start.objective.term
        x = y = gather(start.x)
        low, high = (gather(term.low), gather(term.high)) if term else (x - math.inf, x + math.inf)
        rates = gather(start.objective.layout.per_entry("lr") + torch.zeros_like(start.x), 1.0)
        free = ~(((x <= low) & (g > 0)) | ((x >= high) & (g < 0)))
        for _ in range(x.shape[1]):  # What passes a bound is held there, and the rest solved again.
            reduced = (matrices * (free[:, None] & free[..., None])) + (~free).diag_embed()
            roots, failed = torch.linalg.cholesky_ex(reduced)
            slope = g + (matrices * ((y - x) / rates)[:, None]).sum(2).to(g)
            wanted = y - rates * solve_with_root(roots, slope * free)
            wanted = wanted.where(failed[:, None] == 0, math.nan)
            y, passed = wanted.clamp(low, high), (wanted < low) | (wanted > high)
            if not passed.any():
                break
            free = free & ~passed
        return y
