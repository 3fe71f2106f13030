"""Conjugate gradients, preconditioned by B."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...numerics import NotFinite
from ..curvatures.base import CurvatureAtPoint
from ..metrics.base import MetricAtPoint
from .base import System

Operator = Callable[[Tensor], Tensor]
Accuracy = tuple[float, int]  # The relative residual to reach, and the most iterations to spend.


def conjugate_gradients(
    operator: Operator, precondition: Operator, target: Tensor, tolerance: float, limit: int
) -> Tensor | None:
    """Solve operator(x) = target in constant memory, or return None on negative curvature."""
    size = target.abs().max().clamp(min=torch.finfo(target.dtype).tiny)
    residual = target / size
    solution, search = torch.zeros_like(target), precondition(residual)
    first = square = residual @ search
    for _ in range(limit):
        image = operator(search)
        quadratic = search @ image
        advanced = solution + (square / quadratic) * search
        residual = residual - (square / quadratic) * image
        preconditioned = precondition(residual)
        previous, square = square, residual @ preconditioned
        before, curved, left = torch.stack([previous, quadratic, square / first]).tolist()
        if before == 0:
            break
        if not math.isfinite(curved):
            raise NotFinite
        if curved <= 0:
            return None
        solution = advanced
        if left <= tolerance**2:
            break
        search = preconditioned + (square / previous) * search
    return solution * size


class Krylov(System):
    """CG in its Lanczos form.

    B⁻¹(H + λB) = B⁻¹H + λI has the same Krylov space for every λ, so the basis is built once and a
    new γ costs a tridiagonal solve on the host. Past `capacity` vectors, plain CG goes on from
    where the basis got to.
    """

    name = "cg"

    def __init__(
        self, curvature: CurvatureAtPoint, metric: MetricAtPoint, accuracy: Accuracy, capacity: int
    ) -> None:
        super().__init__(curvature, metric)
        (self._tolerance, self._limit), gradient = accuracy, curvature.point.gradient
        self._capacity = min(capacity, self._limit, len(gradient))
        self._norm = metric.dual_norm(gradient, natural := metric.solve(gradient))
        self._diagonal: list[float] = []
        self._coupling: list[float] = []
        # Row j holds a B-orthonormal vector q and its image Bq.
        self._basis = gradient.new_empty(min(8, self._capacity + 1), 2, len(gradient))
        self._basis[0] = torch.stack([natural, gradient]) / self._norm

    def _extend(self) -> None:
        count = len(self._diagonal) + 1
        vectors, images = self._basis[:count].unbind(1)
        # Scaled by 1/‖g‖, squares stay within the dtype's range whatever the loss's scale.
        image = self.curvature.product(vectors[-1]) / self._norm
        overlaps = vectors @ image
        image = torch.addmv(image, images.T, overlaps, alpha=-1)
        image.addmv_(images.T, vectors @ image, alpha=-1)
        vector = self.metric.solve(image)
        diagonal, square = torch.stack([overlaps[-1], image @ vector]).tolist()
        length = math.sqrt(max(square, 0.0))
        if not math.isfinite(diagonal + square):
            raise NotFinite
        if count == len(self._basis):
            grown = image.new_empty(min(2 * count, self._capacity + 1), 2, len(image))
            grown[:count] = self._basis
            self._basis = grown
        torch.stack([vector, image], out=self._basis[count]).div_(length or 1.0)
        self._diagonal.append(diagonal * self._norm)
        self._coupling.append(length * self._norm)

    def _coefficients(self, damping: float) -> tuple[list[float], float] | None:
        """Solve (T + λI)y = e₁ by LDLᵀ, on a basis that is extended until the residual is small."""
        pivots: list[float] = []
        loads = [1.0]
        while len(pivots) < self._capacity:
            j = len(pivots)
            if j == len(self._diagonal):
                if abs(loads[j]) <= self._tolerance:
                    break
                self._extend()
            pivot = self._diagonal[j] + damping
            if j:
                pivot -= self._coupling[j - 1] * (self._coupling[j - 1] / pivots[-1])
            if not pivot > 0:
                return None
            pivots.append(pivot)
            loads.append(-self._coupling[j] * loads[j] / pivot)
        solution = [0.0] * (len(pivots) + 1)
        for j in reversed(range(len(pivots))):
            solution[j] = (loads[j] - self._coupling[j] * solution[j + 1]) / pivots[j]
        return solution[:-1], loads[-1]

    def _plain(self, damping: float, target: Tensor, tolerance: float, limit: int) -> Tensor | None:
        def operator(v: Tensor) -> Tensor:
            return self.curvature.product(v) + damping * self.metric.multiply(v)

        return conjugate_gradients(operator, self.metric.solve, target, tolerance, limit)

    def inverse(self, damping: float, vector: Tensor) -> Tensor | None:
        limit = max(1, len(self._diagonal))
        return self._plain(damping, vector, max(self._tolerance, 0.1), limit)

    def direction(self, damping: float) -> Tensor | None:
        solved = self._coefficients(damping)
        if solved is None:
            return None
        coefficients, residual = solved
        count = len(coefficients)
        weights = self._basis.new_tensor([-self._norm * y for y in coefficients])
        direction = weights @ self._basis[:count, 0]
        if abs(residual) <= self._tolerance or count in (self._limit, len(direction)):
            return direction
        target = self._basis[count, 1] * (-self._norm * residual)
        rest = self._plain(damping, target, self._tolerance / abs(residual), self._limit - count)
        return None if rest is None else direction + rest
