"""The secant curvature: the limited-memory BFGS (L-BFGS) matrix, started from σB.

It is built from *pairs* of a step s and the change y of the gradient along it, and needs no second
derivative. B is the metric. The matrix is kept in the compact form of Byrd, Nocedal and Schnabel.
Let Z have two rows for each pair, s and B⁻¹y, and let G = ZBZᵀ be their Gram matrix. Then

    H = σB − BZᵀN⁻¹ZB.

The small matrix N is G/σ between two steps, and between a step and an earlier change. It is −1 on
the diagonal for the changes, and zero elsewhere. By Woodbury's formula, with t = 1/(σ + λ),

    (H + λB)⁻¹v = t·B⁻¹v + t²·Zᵀ(N − tG)⁻¹Zv,

so any damping λ takes one small solve on the host. Vectors have the shape (parameters,).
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

# For a t = 1/(σ + λ) between this and its inverse, t² is safe in float32, and using it saves two
# operations.
_LEAST_FUSED_SCALE = 1e-9


@dataclass
class SecantPairs:
    """The pairs (s, y) that are kept between steps, each scaled so that ⟨s, y⟩ = 1.

    Attributes:
        vectors: A ring buffer of the shape (pairs, 2, parameters), with s and y of each pair. Pair
            number k is in the slot k % capacity, where the capacity is the most pairs to keep.
        gram: G for the whole capacity, with the shape (2·capacity, 2·capacity), in float64 on the
            host. The pair in slot k has the rows 2k and 2k + 1.
        count: How many pairs there have been, including those that were overwritten.
        sigma: σ, which is ⟨y, B⁻¹y⟩ for the latest pair.
    """

    vectors: Tensor
    gram: Tensor
    count: int = 0
    sigma: float = 0.0


@functools.lru_cache(maxsize=2)
def _tiled_parts_of_n(capacity: int) -> tuple[Tensor, Tensor]:
    """Return the mask of the entries where N is G/σ, and N's constant part.

    The mask is for pairs in the order of their age. It is tiled twice each way, so that a window of
    it serves a ring buffer whose oldest pair is in any slot.
    """
    order = torch.arange(capacity, device="cpu")
    mask = torch.zeros(capacity, 2, capacity, 2, dtype=torch.float64, device="cpu")
    mask[:, 0, :, 0] = 1  # Two steps.
    mask[:, 0, :, 1] = order[:, None] > order  # A step and an earlier change.
    mask[:, 1, :, 0] = order[:, None] < order  # The same, transposed.
    constant = mask.new_tensor([0.0, -1.0] * capacity).diag()
    return mask.view(2 * capacity, -1).repeat(2, 2), constant


@functools.lru_cache(maxsize=256)
def _parts_of_n(capacity: int, oldest_row: int, size: int) -> tuple[Tensor, Tensor]:
    """Return views of N's mask and constant part, for `size` rows of Z in a ring buffer."""
    mask, constant = _tiled_parts_of_n(capacity)
    first = -oldest_row % (2 * capacity)
    window = slice(first, first + size)
    return mask[window, window], constant[:size, :size]


def _end_over_mean_curvature(curvature: float, descent: float, decrease: float) -> float:
    """Return the second derivative at the end of a step over its mean along the step.

    ⟨s, y⟩ gives only the mean `curvature`, which lags behind where it changes. The ratio comes from
    a cubic through the objective and its slope at both ends (Biggs, 1971), and is kept near 1.
    `descent` is minus the slope at the start, and `decrease` is by how much the objective fell.
    """
    ratio = 4 + 6 * (decrease - descent) / curvature
    return min(max(ratio, 1 / tuning.MOST_CURVATURE_CHANGE), tuning.MOST_CURVATURE_CHANGE)


class SecantMatrix:
    """The L-BFGS matrix H during one step, with products and damped solves.

    It works on its own copy of the pairs, so a step that fails leaves the saved ones as they were.

    Attributes:
        metric: B.
        count: How many pairs there have been. H is zero while there are none.
    """

    def __init__(
        self, pairs: SecantPairs | None, metric: MetricAtPoint, capacity: int, x: Tensor
    ) -> None:
        """Copy the `pairs`, or start with room for `capacity` of them. Vectors will be like `x`."""
        self.metric = metric
        self._has_identity_metric = metric.name == "identity"
        self._is_host_float64 = x.is_cpu and x.dtype == torch.float64
        if pairs is None:
            gram = torch.zeros(2 * capacity, 2 * capacity, dtype=torch.float64, device="cpu")
            pairs = SecantPairs(vectors=x.new_empty(0, 2, len(x)), gram=gram)
        self.count = pairs.count
        self._sigma = pairs.sigma
        self._gram = pairs.gram.clone(memory_format=torch.contiguous_format)
        self._capacity = len(pairs.gram) // 2
        self._vectors = x.new_empty(self._capacity, 2, len(x))
        self._vectors[: self._stored_count] = pairs.vectors[: self._stored_count]
        self._all_rows = self._vectors.flatten(0, 1)
        self._renew_views()

    @property
    def _stored_count(self) -> int:
        """How many pairs the ring buffer holds."""
        return min(self.count, self._capacity)

    @property
    def pairs(self) -> SecantPairs:
        """The pairs as they are now. They share its memory, so do not change this matrix later."""
        return SecantPairs(
            vectors=self._vectors[: self._stored_count],
            gram=self._gram,
            count=self.count,
            sigma=self._sigma,
        )

    def _renew_views(self) -> None:
        """Make the views of the filled part of the buffers, after the number of pairs has changed.

        They are kept because, on a small problem, slicing costs as much as the arithmetic.
        """
        size = 2 * self._stored_count
        self._row_count = size
        self._rows = self._all_rows[:size]  # The even rows are steps, and the odd ones changes.
        self._columns = self._rows.T
        self._stored_gram = self._gram.as_strided((size, size), self._gram.stride())

    # Updates

    def add(
        self, step: Tensor, change: Tensor, descent: float, decrease: float | None = None
    ) -> None:
        """Update H with a step and the change of the gradient along it.

        `descent` is −⟨gradient, step⟩ at the step's start. Given the objective's `decrease`, the
        pair gets the curvature at the step's end. A pair without a positive, finite curvature
        ⟨step, change⟩ is left out.
        """
        curvature = step.dot(change).item()
        stretch = 1.0
        is_clearly_positive = curvature > tuning.LEAST_SECANT_CURVATURE * abs(descent)
        if not is_clearly_positive and self.count > 0:
            change, curvature = self._apply_powell_damping(step, change, curvature)
        elif decrease is not None and curvature > 0:
            stretch = _end_over_mean_curvature(curvature, descent, decrease)
        if not 0 < curvature < math.inf:
            return

        # The change is multiplied by `stretch`, and then both are scaled so that ⟨s, y⟩ = 1.
        slot = self.count % self._capacity
        pair = self._vectors[slot]
        stored_step, stored_change = pair.unbind()
        torch.mul(step, (curvature * stretch) ** -0.5, out=stored_step)
        torch.mul(change, (stretch / curvature) ** 0.5, out=stored_change)
        self.count += 1
        if self.count <= self._capacity:
            self._renew_views()

        _, gram_row_of_change = self._write_gram_rows(slot, pair).tolist()
        self._sigma = gram_row_of_change[2 * slot + 1]
        if not 0 < self._sigma < math.inf:
            self.forget()

    def _apply_powell_damping(
        self, step: Tensor, change: Tensor, curvature: float
    ) -> tuple[Tensor, float]:
        """Blend a change with H·step until its curvature is a fair share of what H expected.

        H then flattens along the step, and stays positive definite. Return the change, and its
        curvature ⟨step, change⟩.
        """
        expected_change = self.product(step)
        expected_curvature = float(step @ expected_change)
        least_curvature = tuning.LEAST_SECANT_CURVATURE * expected_curvature
        if not curvature < least_curvature:
            return change, curvature
        weight = (least_curvature - curvature) / (expected_curvature - curvature)
        blended = change.lerp(expected_change, weight)
        return blended, float(step @ blended)

    def forget(self) -> None:
        """Drop all pairs."""
        self.count = 0
        self._sigma = 0.0
        self._renew_views()

    def recompute_for_new_metric(self) -> None:
        """Compute G and σ again, after the metric B has changed."""
        for slot in range(self._stored_count):
            self._write_gram_rows(slot, self._vectors[slot])
        latest_slot = (self.count - 1) % self._capacity
        row_of_change = 2 * latest_slot + 1
        self._sigma = float(self._gram[row_of_change, row_of_change])

    def _write_gram_rows(self, slot: int, pair: Tensor) -> Tensor:
        """Write a pair's two rows and two columns of G. Return the rows, as (2, rows of Z)."""
        if self._has_identity_metric:
            gram_rows = self._overlaps(pair, pair)
        else:
            step, change = pair
            rows_of_z = torch.stack([step, self.metric.solve(change)])
            metric_times_rows = torch.stack([self.metric.multiply(step), change])
            gram_rows = self._overlaps(rows_of_z, metric_times_rows)
        # These views are G[2·slot : 2·slot + 2, :size], and the transpose of the same columns.
        width = 2 * self._capacity
        self._gram.as_strided(gram_rows.shape, (width, 1), 2 * slot * width).copy_(gram_rows)
        self._gram.as_strided(gram_rows.shape, (1, width), 2 * slot).copy_(gram_rows)
        return gram_rows

    # Products and solves

    def _overlaps(self, v: Tensor, metric_times_v: Tensor) -> Tensor:
        """Return ZBv in float64 on the host, for a vector v or for each row of a matrix.

        Its entries are ⟨s, Bv⟩ and ⟨y, v⟩ for each pair, so Z itself is never formed.
        """
        if self._has_identity_metric:
            overlaps = self._rows.mv(v) if v.ndim == 1 else v.mm(self._columns)
        else:
            with_steps = metric_times_v @ self._columns[:, 0::2]
            with_changes = v @ self._columns[:, 1::2]
            overlaps = torch.stack([with_steps, with_changes], -1).flatten(-2)
        return overlaps if self._is_host_float64 else overlaps.cpu().double()

    def _solve_small_system(self, overlaps: Tensor, t: float) -> Tensor:
        """Return (N − tG)⁻¹·overlaps on the vectors' device. It is not finite if singular."""
        has_wrapped_around = self.count > self._capacity
        oldest_row = 2 * (self.count % self._capacity) if has_wrapped_around else 0
        mask, constant = _parts_of_n(self._capacity, oldest_row, self._row_count)
        matrix = constant.addcmul(self._stored_gram, mask, value=1 / self._sigma)  # N.
        matrix.sub_(self._stored_gram, alpha=t)
        weights: Tensor = torch.linalg.solve_ex(matrix, overlaps)[0]
        return weights if self._is_host_float64 else weights.to(self._rows)

    def product(self, v: Tensor) -> Tensor:
        """Return Hv."""
        if self.count == 0:
            return torch.zeros_like(v)
        metric_times_v = self.metric.multiply(v)
        weights = self._solve_small_system(self._overlaps(v, metric_times_v), 0.0)
        along_steps = self.metric.multiply(weights[0::2] @ self._rows[0::2])
        return self._sigma * metric_times_v - along_steps - weights[1::2] @ self._rows[1::2]

    def inverse(
        self, damping: float, vector: Tensor, preconditioned: Tensor, sign: int = 1
    ) -> Tensor:
        """Return sign·(H + λB)⁻¹·vector. The caller passes B⁻¹·vector as `preconditioned`."""
        t = 1 / (self._sigma + damping)
        if self.count == 0:
            return preconditioned * (sign * t)
        overlaps = self._overlaps(preconditioned, vector)
        if self._has_identity_metric and _LEAST_FUSED_SCALE < t < 1 / _LEAST_FUSED_SCALE:
            weights = self._solve_small_system(overlaps, t)
            return preconditioned.addmv(self._columns, weights, beta=sign * t, alpha=sign * t**2)

        # Here t is applied twice, so that t² cannot overflow or vanish.
        weights = self._solve_small_system(overlaps.mul_(t), t)
        if self._has_identity_metric:
            return preconditioned.addmv(self._columns, weights).mul_(sign * t)
        with_changes = preconditioned + self.metric.solve(weights[1::2] @ self._rows[1::2])
        return with_changes.addmv(self._columns[:, 0::2], weights[0::2]).mul_(sign * t)


class SecantCurvature(CurvatureAtPoint):
    """A `SecantMatrix` as the curvature at a point.

    The gradients in the pairs include weight decay, so it is not added to H again.
    """

    def __init__(self, point: Point, matrix: SecantMatrix) -> None:
        super().__init__("secant", point)
        self.secant_matrix = matrix
        self.ridge = 0.0

    def product_without_ridge(self, v: Tensor) -> Tensor:
        """Return Hv. It takes no pass through a graph, so `products` does not count it."""
        return self.secant_matrix.product(v)
