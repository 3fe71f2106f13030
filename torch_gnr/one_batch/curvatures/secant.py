"""The limited-memory BFGS matrix, started from σB, in the compact form of Byrd, Nocedal, Schnabel.

With the steps S and the changes Y of the gradient as rows, and Z their rows S and YB⁻¹,
H = σB − BZᵀN⁻¹ZB. The small matrix N is part of the Gram matrix G = ZBZᵀ, so by Woodbury's formula
(H + λB)⁻¹ takes one solve with N − G/(σ + λ), whatever λ.
"""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import tuning
from ..metrics.base import MetricAtPoint
from ..objective import Point
from .base import CurvatureAtPoint


@dataclass
class Pairs:
    """Steps, and the changes of the gradient that they caused, scaled so that ⟨s, y⟩ = 1."""

    vectors: Tensor  # capacity × 2 × n. Pair number k is in row k % capacity.
    gram: Tensor  # G, in float64 on the host, with a pair's two rows next to each other.
    count: int = 0  # How many pairs there have been.
    sigma: float = 0.0  # ⟨y, B⁻¹y⟩ of the latest.


@functools.lru_cache(maxsize=2)
def _chronological(capacity: int) -> Tensor:
    """Where N is G/σ: between two steps, and between a step and an earlier change.

    It is tiled twice each way, so that a window of it serves pairs that start at any row.
    """
    ages = torch.arange(capacity, device="cpu")
    kept = torch.zeros(capacity, 2, capacity, 2, dtype=torch.float64, device="cpu")
    kept[:, 0, :, 0] = 1
    kept[:, 0, :, 1], kept[:, 1, :, 0] = ages[:, None] > ages, ages[:, None] < ages
    return kept.view(2 * capacity, -1).repeat(2, 2)


class SecantMatrix:
    """Works on its own copy of the pairs, which `pairs` returns."""

    def __init__(
        self, pairs: Pairs | None, metric: MetricAtPoint, capacity: int, x: Tensor
    ) -> None:
        self.metric = metric
        if pairs is None:
            gram = torch.zeros(2 * capacity, 2 * capacity, dtype=torch.float64, device="cpu")
            pairs = Pairs(x.new_zeros(capacity, 2, len(x)), gram)
        else:
            pairs = Pairs(pairs.vectors.clone(), pairs.gram.clone(), pairs.count, pairs.sigma)
        self.pairs, self._capacity = pairs, len(pairs.vectors)
        self._rows = pairs.vectors.flatten(0, 1)
        self._identity = metric.name == "identity"

    @property
    def _size(self) -> int:
        return 2 * min(self.pairs.count, self._capacity)

    def _overlaps(self, plain: Tensor, lowered: Tensor) -> Tensor:
        """ZBv for rows v, given v and Bv."""
        rows = self._rows[: self._size]
        if self._identity:
            overlaps = rows @ plain if plain.ndim == 1 else torch.stack([rows @ v for v in plain])
        else:
            overlaps = torch.stack([lowered @ rows[0::2].T, plain @ rows[1::2].T], -1).flatten(-2)
        return overlaps.cpu().double()

    def rebase(self) -> None:
        """After B has changed."""
        for row in range(self._size // 2):
            self._measure(row)
        latest = 2 * ((self.pairs.count - 1) % self._capacity) + 1
        self.pairs.sigma = float(self.pairs.gram[latest, latest])

    def _measure(self, row: int) -> Tensor:
        plain = lowered = self.pairs.vectors[row]
        if not self._identity:
            step, change = plain
            plain = torch.stack([step, self.metric.solve(change)])
            lowered = torch.stack([self.metric.multiply(step), change])
        overlaps, size = self._overlaps(plain, lowered), self._size
        self.pairs.gram[2 * row : 2 * row + 2, :size] = overlaps
        self.pairs.gram[:size, 2 * row : 2 * row + 2] = overlaps.T
        return overlaps

    def add(self, step: Tensor, change: Tensor, slope: float) -> None:
        """`slope` is ⟨g, step⟩, which stands in for −⟨H·step, step⟩."""
        curvature, pairs = float(step @ change), self.pairs
        if not curvature > tuning.LEAST_SECANT_CURVATURE * abs(slope) and pairs.count:
            # Powell's damping: the model flattens along the step, and stays positive definite.
            expected = self.product(step)
            believed = float(step @ expected)
            if curvature < (least := tuning.LEAST_SECANT_CURVATURE * believed):
                change = change.lerp(expected, (least - curvature) / (believed - curvature))
                curvature = float(step @ change)
        if not 0 < curvature < math.inf:
            return
        row = pairs.count % self._capacity
        torch.stack([step, change], out=pairs.vectors[row]).mul_(curvature**-0.5)
        pairs.count += 1
        pairs.sigma = float(self._measure(row)[1, 2 * row + 1])
        if not 0 < pairs.sigma < math.inf:
            self.forget()

    def forget(self) -> None:
        self.pairs.count, self.pairs.sigma = 0, 0.0

    def _weights(self, overlaps: Tensor, shift: float) -> Tensor:
        """(N − shift·G)⁻¹·overlaps. It is not finite if that matrix is singular."""
        size, count = self._size, self.pairs.count
        first = 2 * (-count % self._capacity) if count > self._capacity else 0
        kept = _chronological(self._capacity)[first : first + size, first : first + size]
        matrix = (kept / self.pairs.sigma).sub_(shift).mul_(self.pairs.gram[:size, :size])
        matrix.view(-1)[size + 1 :: 2 * size + 2].sub_(1)  # N is −1 on the changes' diagonal.
        return torch.linalg.solve_ex(matrix, overlaps)[0].to(self._rows)

    def product(self, v: Tensor) -> Tensor:
        if not self.pairs.count:
            return torch.zeros_like(v)
        lowered, rows = self.metric.multiply(v), self._rows[: self._size]
        weights = self._weights(self._overlaps(v, lowered), 0.0)
        steps = self.metric.multiply(weights[0::2] @ rows[0::2])
        return self.pairs.sigma * lowered - steps - weights[1::2] @ rows[1::2]

    def inverse(self, damping: float, vector: Tensor, natural: Tensor) -> Tensor:
        """(H + λB)⁻¹·vector, given B⁻¹·vector."""
        shift = 1 / (self.pairs.sigma + damping)
        if not self.pairs.count:
            return natural * shift
        weights = self._weights(self._overlaps(natural, vector) * shift, shift)
        rows = self._rows[: self._size]
        if self._identity:
            return torch.addmv(natural, rows.T, weights).mul_(shift)
        changes = self.metric.solve(weights[1::2] @ rows[1::2])
        return torch.addmv(natural + changes, rows[0::2].T, weights[0::2]).mul_(shift)


class SecantCurvature(CurvatureAtPoint):
    """The pairs have seen weight decay too, so there is no ridge to add."""

    def __init__(self, point: Point, matrix: SecantMatrix) -> None:
        super().__init__("secant", point)
        self.secant, self.ridge = matrix, 0.0

    def product_without_ridge(self, v: Tensor) -> Tensor:
        return self.secant.product(v)
