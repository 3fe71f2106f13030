"""A direct solve for a sparse problem that is long and thin, such as a chain of poses.

CG needs about as many iterations as such a problem is long, to bend it as a whole. But
`graph/bands.py` sorts its parameters into the layers of a breadth-first search, each of which is
coupled only to the layers next to it.

The system's matrix is A = H + λB, with the damping λ and the diagonal metric B. H is JᵀJ plus a
diagonal *ridge*, such as weight decay. In the layers' order A is block tridiagonal, and its
Cholesky factor L has two blocks for each layer k:

    L[k, k−1] = A[k, k−1]·L[k−1, k−1]⁻ᵀ
    L[k, k]   = cholesky(A[k, k] − L[k, k−1]·L[k, k−1]ᵀ)
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import upcast
from ..curvatures.sparse import SparseCurvature
from ..metrics.base import MetricAtPoint
from .base import System


class _LayerFactor(NamedTuple):
    """One layer's rows of the Cholesky factor L."""

    coupling: Tensor  # L[k, k−1], with the shape (this layer's size, the previous layer's size).
    triangle: Tensor  # L[k, k], which is lower triangular.


class BandedSystem(System):
    """The block-tridiagonal Cholesky solver. B must be diagonal.

    The factor of the latest λ is kept, since a step's second-order correction has the same λ.
    """

    def __init__(self, curvature: SparseCurvature, metric: MetricAtPoint) -> None:
        super().__init__(curvature, metric)
        self._bands = curvature.pattern.bands
        # Layer k's strip holds the blocks [k, k−1] and [k, k] of JᵀJ, side by side. Its shape is
        # (this layer's size, the previous layer's size + this layer's size).
        self._strips = self._bands.gram(upcast(curvature.jacobian_values))
        self._factorised_damping: float | None = None
        self._factor: list[_LayerFactor] | None = None

    def inverse(self, damping: float, vector: Tensor) -> Tensor | None:
        """Return (H + λB)⁻¹·vector, or None if the factorisation fails."""
        if damping != self._factorised_damping:
            self._factor = self._factorise(damping)
            self._factorised_damping = damping
        if self._factor is None:
            return None
        ordered = upcast(vector)[self._bands.order, None]
        solution = _solve_with_factor(self._factor, ordered, self._bands.layer_sizes)
        solution = solution.to(vector.dtype)
        return torch.empty_like(vector).index_copy_(0, self._bands.order, solution)

    def _factorise(self, damping: float) -> list[_LayerFactor] | None:
        """Return each layer's rows of L, or None if H + λB is not positive definite."""
        added_diagonal = upcast(damping * self.metric.diagonal() + self.curvature.ridge)
        layer_diagonals = added_diagonal[self._bands.order].split(self._bands.layer_sizes)
        factor = []
        failures = []  # They are read together at the end, to wait for the device only once.
        triangle = added_diagonal.new_zeros(0, 0)  # That of the previous layer.
        for strip, layer_diagonal in zip(self._strips, layer_diagonals, strict=True):
            coupling, square = strip.split([len(triangle), len(strip)], 1)
            coupling = torch.linalg.solve_triangular(triangle.T, coupling, upper=True, left=False)
            square = square.addmm(coupling, coupling.T, alpha=-1)
            square.diagonal().add_(layer_diagonal)
            triangle, failure = torch.linalg.cholesky_ex(square)
            factor.append(_LayerFactor(coupling, triangle))
            failures.append(failure)
        return None if torch.stack(failures).any() else factor


def _solve_with_factor(factor: list[_LayerFactor], column: Tensor, sizes: list[int]) -> Tensor:
    """Return (LLᵀ)⁻¹·column as a vector, for a column (parameters, 1) in the layers' order."""
    parts = list(column.split(sizes))

    # Forward substitution with L.
    previous = column[:0]
    for layer, (coupling, triangle) in enumerate(factor):
        remainder = parts[layer].addmm(coupling, previous, alpha=-1)
        parts[layer] = torch.linalg.solve_triangular(triangle, remainder, upper=False)
        previous = parts[layer]

    # Backward substitution with Lᵀ.
    for layer in reversed(range(len(factor))):
        coupling, triangle = factor[layer]
        parts[layer] = torch.linalg.solve_triangular(triangle.T, parts[layer], upper=True)
        if layer > 0:
            parts[layer - 1].addmm_(coupling.T, parts[layer], alpha=-1)
    return torch.cat(parts)[:, 0]
