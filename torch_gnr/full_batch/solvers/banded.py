"""A direct solve for a sparse H that is long and thin: a block-tridiagonal Cholesky factorisation.

CG needs about as many iterations as such a problem is long, to bend it as a whole.
"""

import torch
from torch import Tensor

from ...numerics import widest
from ..curvatures.sparse import SparseCurvature
from ..metrics.base import MetricAtPoint
from .base import System


class BandedSystem(System):
    """B is diagonal. The factor of the latest λ is kept, for the correction of its trial."""

    def __init__(self, curvature: SparseCurvature, metric: MetricAtPoint) -> None:
        super().__init__(curvature, metric)
        self._bands = curvature.pattern.bands
        self._strips = self._bands.gram(widest(curvature.jacobian_values))
        self._damping: float | None = None
        self._factor: list[tuple[Tensor, Tensor]] | None = None

    def _factorise(self, damping: float) -> list[tuple[Tensor, Tensor]] | None:
        """Return each layer's rows of L: the part under the layer before, and the triangle."""
        diagonal = widest(damping * self.metric.diagonal() + self.curvature.ridge)
        diagonals = diagonal[self._bands.order].split(self._bands.sizes)
        factor = []
        failures = []
        triangle = diagonal.new_zeros(0, 0)
        for strip, own in zip(self._strips, diagonals, strict=True):
            left, square = strip.split([len(triangle), len(strip)], 1)
            left = torch.linalg.solve_triangular(triangle.T, left, upper=True, left=False)
            square = square.addmm(left, left.T, alpha=-1)
            square.diagonal().add_(own)
            triangle, failed = torch.linalg.cholesky_ex(square)
            factor.append((left, triangle))
            failures.append(failed)
        return None if torch.stack(failures).any() else factor

    def inverse(self, damping: float, vector: Tensor) -> Tensor | None:
        if damping != self._damping:
            self._factor = self._factorise(damping)
            self._damping = damping
        if self._factor is None:
            return None
        ordered = widest(vector)[self._bands.order, None]
        parts = list(ordered.split(self._bands.sizes))
        earlier = ordered[:0]
        for layer, (left, triangle) in enumerate(self._factor):
            rest = parts[layer].addmm(left, earlier, alpha=-1)
            parts[layer] = earlier = torch.linalg.solve_triangular(triangle, rest, upper=False)
        for layer, (left, triangle) in reversed([*enumerate(self._factor)]):
            parts[layer] = torch.linalg.solve_triangular(triangle.T, parts[layer], upper=True)
            if layer:
                parts[layer - 1].addmm_(left.T, parts[layer], alpha=-1)
        solution = torch.cat(parts)[:, 0].to(vector.dtype)
        return torch.empty_like(vector).index_copy_(0, self._bands.order, solution)
