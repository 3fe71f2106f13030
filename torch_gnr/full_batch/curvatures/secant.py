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

_LEAST_FUSED_SHIFT = 1e-9  # Nearer to 1, its square is safe in float32, and saves two operations.


@dataclass
class Pairs:
    """Steps, and the changes of the gradient that they caused, scaled so that ⟨s, y⟩ = 1."""

    vectors: Tensor  # (pairs, 2, n). Pair number k is in row k % capacity.
    gram: (
        Tensor  # G for the whole capacity, in float64 on the host. A pair's two rows are adjacent.
    )
    count: int = 0  # How many pairs there have been.
    sigma: float = 0.0  # ⟨y, B⁻¹y⟩ of the latest.


@functools.lru_cache(maxsize=2)
def _masks(capacity: int) -> tuple[Tensor, Tensor]:
    """Return where N is G/σ, and its constant part, which is −1 on the changes' diagonal.

    N is G/σ between two steps, and between a step and an earlier change. That mask is tiled twice
    each way, so that a window of it serves pairs that start at any row.
    """
    ages = torch.arange(capacity, device="cpu")
    kept = torch.zeros(capacity, 2, capacity, 2, dtype=torch.float64, device="cpu")
    kept[:, 0, :, 0] = 1
    kept[:, 0, :, 1] = ages[:, None] > ages
    kept[:, 1, :, 0] = ages[:, None] < ages
    constant = kept.new_tensor([0.0, -1.0] * capacity).diag()
    return kept.view(2 * capacity, -1).repeat(2, 2), constant


@functools.lru_cache(maxsize=256)
def _mask_windows(capacity: int, oldest_row: int, size: int) -> tuple[Tensor, Tensor]:
    """Return the views of `_masks` for `size` rows of Z, of which this one is the oldest."""
    kept, constant = _masks(capacity)
    first = -oldest_row % (2 * capacity)
    return kept[first : first + size, first : first + size], constant[:size, :size]


def _end_over_mean_curvature(curvature: float, descent: float, decrease: float) -> float:
    """Fit a cubic to the objective and its slope at both ends of a step (Biggs, 1971).

    The change of the gradient gives only the mean `curvature`, which lags behind where it changes.
    """
    ratio = 4 + 6 * (decrease - descent) / curvature
    return min(max(ratio, 1 / tuning.MOST_CURVATURE_CHANGE), tuning.MOST_CURVATURE_CHANGE)


class SecantMatrix:
    """Works on its own copy of the pairs, which `pairs` returns."""

    def __init__(
        self, pairs: Pairs | None, metric: MetricAtPoint, capacity: int, x: Tensor
    ) -> None:
        self.metric = metric
        self._is_identity = metric.name == "identity"
        self._is_host_float64 = x.is_cpu and x.dtype == torch.float64
        if pairs is None:
            gram = torch.zeros(2 * capacity, 2 * capacity, dtype=torch.float64, device="cpu")
            pairs = Pairs(x.new_empty(0, 2, len(x)), gram)
        self.count = pairs.count
        self._sigma = pairs.sigma
        self._gram = pairs.gram.clone(memory_format=torch.contiguous_format)
        self._capacity = len(pairs.gram) // 2
        self._vectors = x.new_empty(self._capacity, 2, len(x))
        self._vectors[: self._stored] = pairs.vectors[: self._stored]
        self._all_rows = self._vectors.flatten(0, 1)
        self._view_stored_pairs()

    @property
    def _stored(self) -> int:
        return min(self.count, self._capacity)

    @property
    def pairs(self) -> Pairs:
        """The pairs as they are now. Do not change this matrix afterwards."""
        return Pairs(self._vectors[: self._stored], self._gram, self.count, self._sigma)

    def _view_stored_pairs(self) -> None:
        self._size = size = 2 * self._stored
        self._rows = self._all_rows[:size]
        self._columns = self._rows.T
        self._stored_gram = self._gram.as_strided((size, size), self._gram.stride())

    def _overlaps(self, plain: Tensor, lowered: Tensor) -> Tensor:
        """Return ZBv on the host for a vector or for rows v, given v and Bv."""
        if self._is_identity:
            overlaps = self._rows.mv(plain) if plain.ndim == 1 else plain.mm(self._columns)
        else:
            parts = lowered @ self._columns[:, 0::2], plain @ self._columns[:, 1::2]
            overlaps = torch.stack(parts, -1).flatten(-2)
        return overlaps if self._is_host_float64 else overlaps.cpu().double()

    def rebase(self) -> None:
        """Measure G again, after B has changed."""
        for row in range(self._stored):
            self._measure(row, self._vectors[row])
        latest = 2 * ((self.count - 1) % self._capacity) + 1
        self._sigma = float(self._gram[latest, latest])

    def _measure(self, row: int, pair: Tensor) -> Tensor:
        """Write a pair's rows and columns of G. Return those rows."""
        plain = lowered = pair
        if not self._is_identity:
            step, change = pair
            plain = torch.stack([step, self.metric.solve(change)])
            lowered = torch.stack([self.metric.multiply(step), change])
        overlaps = self._overlaps(plain, lowered)
        width = 2 * self._capacity
        self._gram.as_strided(overlaps.shape, (width, 1), 2 * row * width).copy_(overlaps)
        self._gram.as_strided(overlaps.shape, (1, width), 2 * row).copy_(overlaps)
        return overlaps

    def add(
        self, step: Tensor, change: Tensor, descent: float, decrease: float | None = None
    ) -> None:
        """Take in a step and its change of the gradient. `descent` is −⟨g, step⟩ at its start.

        With the objective's `decrease`, the pair gets the curvature at the step's end.
        """
        curvature = step.dot(change).item()
        stretch = 1.0
        if not curvature > tuning.LEAST_SECANT_CURVATURE * abs(descent) and self.count:
            # Powell's damping: the model flattens along the step, and stays positive definite.
            expected = self.product(step)
            believed = float(step @ expected)
            least = tuning.LEAST_SECANT_CURVATURE * believed
            if curvature < least:
                change = change.lerp(expected, (least - curvature) / (believed - curvature))
                curvature = float(step @ change)
        elif decrease is not None and curvature > 0:
            stretch = _end_over_mean_curvature(curvature, descent, decrease)
        if not 0 < curvature < math.inf:
            return
        row = self.count % self._capacity
        pair = self._vectors[row]
        stored_step, stored_change = pair.unbind()
        torch.mul(step, (curvature * stretch) ** -0.5, out=stored_step)
        torch.mul(change, (stretch / curvature) ** 0.5, out=stored_change)
        self.count += 1
        if self.count <= self._capacity:
            self._view_stored_pairs()
        self._sigma = self._measure(row, pair).tolist()[1][2 * row + 1]
        if not 0 < self._sigma < math.inf:
            self.forget()

    def forget(self) -> None:
        """Drop all pairs."""
        self.count = 0
        self._sigma = 0.0
        self._view_stored_pairs()

    def _weights(self, overlaps: Tensor, shift: float) -> Tensor:
        """Return (N − shift·G)⁻¹·overlaps, which is not finite if that matrix is singular."""
        oldest_row = 2 * (self.count % self._capacity) if self.count > self._capacity else 0
        kept, constant = _mask_windows(self._capacity, oldest_row, self._size)
        matrix = constant.addcmul(self._stored_gram, kept, value=1 / self._sigma)
        weights = torch.linalg.solve_ex(matrix.sub_(self._stored_gram, alpha=shift), overlaps)[0]
        return weights if self._is_host_float64 else weights.to(self._rows)  # type: ignore[no-any-return]

    def product(self, v: Tensor) -> Tensor:
        """Return Hv."""
        if not self.count:
            return torch.zeros_like(v)
        lowered = self.metric.multiply(v)
        weights = self._weights(self._overlaps(v, lowered), 0.0)
        steps = self.metric.multiply(weights[0::2] @ self._rows[0::2])
        return self._sigma * lowered - steps - weights[1::2] @ self._rows[1::2]

    def inverse(self, damping: float, vector: Tensor, natural: Tensor, sign: int = 1) -> Tensor:
        """Return sign·(H + λB)⁻¹·vector, given B⁻¹·vector."""
        shift = 1 / (self._sigma + damping)
        if not self.count:
            return natural * (sign * shift)
        overlaps = self._overlaps(natural, vector)
        columns = self._columns
        if self._is_identity and _LEAST_FUSED_SHIFT < shift < 1 / _LEAST_FUSED_SHIFT:
            weights = self._weights(overlaps, shift)
            return natural.addmv(columns, weights, beta=sign * shift, alpha=sign * shift**2)
        weights = self._weights(overlaps.mul_(shift), shift)
        if not self._is_identity:
            natural = natural + self.metric.solve(weights[1::2] @ self._rows[1::2])
            columns, weights = columns[:, 0::2], weights[0::2]
        return natural.addmv(columns, weights).mul_(sign * shift)


class SecantCurvature(CurvatureAtPoint):
    """The pairs have seen weight decay too, so there is no ridge to add."""

    def __init__(self, point: Point, matrix: SecantMatrix) -> None:
        super().__init__("secant", point)
        self.secant, self.ridge = matrix, 0.0

    def product_without_ridge(self, v: Tensor) -> Tensor:
        return self.secant.product(v)
