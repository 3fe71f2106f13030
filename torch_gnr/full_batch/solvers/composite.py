"""The composite subproblem: minimise ⟨g, y − x⟩ + ⟨(H + λB)(y − x), y − x⟩/2 + ψ(y) over y."""

import math

import torch
from torch import Tensor

from ...numerics import NotFinite, solve_with_root, widest
from ..curvatures.base import CurvatureAtPoint
from ..metrics.base import MetricAtPoint
from .krylov import Accuracy, conjugate_gradients


class _Indefinite(Exception):
    pass


class _Subproblem:
    """For one λ. A group's `lr` divides its share of the quadratic, which keeps zeros exact."""

    def __init__(self, system: "CompositeSystem", damping: float) -> None:
        self._system, self._damping, self.term = system, damping, system.term
        self.x = self.y = system.curvature.point.x
        self.slope = system.curvature.point.gradient  # Of the quadratic, at y.
        diagonal = system.metric.diagonal()
        if system.dense:
            diagonal = system.curvature.diagonal().abs() + damping * diagonal
        self.scales = self.term.even(diagonal * system.stiffness**2)
        probe = self.slope / self.scales
        rayleigh = float(probe @ self.operator(probe)) / (float(probe @ self.slope) or 1.0)
        self.lipschitz = abs(rayleigh) or damping
        self.subgradient = self.term.nearest_subgradient(self.y, -self.slope)

    def operator(self, v: Tensor) -> Tensor:
        system, stiffness = self._system, self._system.stiffness
        v = stiffness * v
        return stiffness * (system.curvature.product(v) + self._damping * system.metric.multiply(v))

    def error(self) -> float:
        residual = self.slope + self.subgradient
        return float(widest(residual * self.scales.rsqrt()).norm())

    def rounding_error(self) -> float:
        """The `error` that the last digits of x and of the gradient alone can cause."""
        size = self.slope.abs() + self.lipschitz * self.scales * self.x.abs()
        return torch.finfo(size.dtype).eps * float(widest(size * self.scales.rsqrt()).norm())

    def _quadratic(self, move: Tensor) -> tuple[Tensor, float]:
        image = self.operator(move)
        quadratic = float(image @ move)
        if not math.isfinite(quadratic):
            raise NotFinite
        if quadratic < 0:
            raise _Indefinite
        return image, quadratic

    def proximal_step(self, y: Tensor, slope: Tensor) -> None:
        """A proximal gradient step from y, with backtracking on its length."""
        for _ in range(60):
            steps = 1 / (self.lipschitz * self.scales)
            shifted = y - steps * slope
            moved = self.term.prox(shifted, steps)
            image, quadratic = self._quadratic(moved - y)
            allowed = float((moved - y).square() @ (1 / steps))
            if quadratic <= 1.01 * allowed:
                break
            self.lipschitz *= max(1.5, quadratic / allowed) if allowed > 0 else 2
        self.y, self.slope = moved, slope + image
        self.subgradient = (y - moved) / steps - slope

    def _face(self) -> tuple[Tensor, Tensor, Tensor]:
        """The reduced gradient, and the box around y on which ψ is linear."""
        term, y = self.term, self.y
        reduced = self.slope + term.nearest_subgradient(y, -self.slope)
        side = torch.where(y != 0, y, -reduced)
        kinked = term.weights > 0
        low = torch.where(kinked & (side >= 0), term.low.clamp(min=0), term.low)
        high = torch.where(kinked & (side <= 0), term.high.clamp(max=0), term.high)
        return reduced, low, high

    def newton_step(self, limit: int) -> None:
        """Newton's step on the entries that are off their kinks, projected back onto the face."""
        reduced, low, high = self._face()
        free = (self.y > low) & (self.y < high)
        direction = self._solve_on(free, -reduced * free, limit)
        room = torch.where(direction > 0, high - self.y, low - self.y) / direction
        reach = float(room.masked_fill_(direction == 0, math.inf).min())
        length = 1.0
        while True:
            moved = (self.y + length * direction).clamp(low, high)
            moved = torch.where(room <= length, torch.where(direction > 0, high, low), moved)
            image, quadratic = self._quadratic(moved - self.y)
            if length <= reach or float(reduced @ (moved - self.y)) + quadratic / 2 < 0:
                break
            length = max(reach, length / 4 if length > 1e-6 else 0.0)
        self.y, self.slope = moved, self.slope + image
        self.subgradient = self.term.nearest_subgradient(self.y, -self.slope)

    def _solve_on(self, free: Tensor, target: Tensor, limit: int) -> Tensor:
        system = self._system
        if not system.dense:
            solution = conjugate_gradients(
                lambda v: self.operator(v) * free, lambda r: r / self.scales, target, 0.1, limit
            )
            if solution is None:
                raise _Indefinite
            return solution
        matrix = system.curvature.matrix().clone()
        matrix.diagonal().add_(system.curvature.ridge)
        system.metric.add_to(matrix, self._damping)
        kept = free.nonzero()[:, 0]
        factor, failed = torch.linalg.cholesky_ex(matrix[kept][:, kept])
        if failed:
            raise _Indefinite
        solved = solve_with_root(factor, (target / system.stiffness)[kept])
        solution = torch.zeros_like(target).index_copy_(0, kept, solved)
        return solution / system.stiffness


class CompositeSystem:
    """Active-set Newton-CG for `l1` and `bounds`, and FISTA for a penalty known by its prox."""

    sample = None

    def __init__(
        self, curvature: CurvatureAtPoint, metric: MetricAtPoint, dense: bool, accuracy: Accuracy
    ) -> None:
        objective = curvature.point.objective
        assert objective.term is not None
        self.curvature = curvature
        self.metric = metric
        self.term = objective.term
        self.dense = dense
        self.name, (self._tolerance, self._limit) = "direct" if dense else "cg", accuracy
        rates = torch.zeros_like(curvature.point.x) + objective.layout.per_entry("lr")
        self.stiffness = torch.where(rates > 0, rates.rsqrt(), 1)
        if dense:
            curvature.matrix()

    def solve(self, damping: float) -> tuple[Tensor, Tensor] | None:
        """A feasible point, and a true subgradient of ψ there however inexact the solve."""
        try:
            problem = _Subproblem(self, damping)
            error, floor = problem.error(), problem.rounding_error()
            if error > floor:
                method = self._active_set if self.term.separable else self._fista
                method(problem, max(self._tolerance * error, floor))
        except _Indefinite:
            return None
        return problem.y, problem.subgradient

    def _active_set(self, problem: _Subproblem, goal: float) -> None:
        budget = self.curvature.products + self._limit
        rounding = 4 * torch.finfo(problem.x.dtype).eps
        for _ in range(min(self._limit, 100)):
            before = problem.y
            problem.proximal_step(problem.y, problem.slope)
            problem.newton_step(max(1, min(50, budget - self.curvature.products)))
            if problem.error() <= goal or self.curvature.products >= budget:
                break
            if ((problem.y - before).abs() <= rounding * before.abs()).all():
                break

    def _fista(self, problem: _Subproblem, goal: float) -> None:
        ahead, slope, age = problem.y, problem.slope, 0
        rounding = torch.finfo(problem.x.dtype).eps
        for _ in range(self._limit):
            before, slope_before = problem.y, problem.slope
            problem.proximal_step(ahead, slope)
            move = problem.y - before
            if problem.error() <= goal or move.abs().max() <= rounding * before.abs().max():
                break
            # The momentum starts again whenever it points uphill.
            age = 0 if ((ahead - problem.y) * problem.scales) @ move > 0 else age + 1
            momentum = age / (age + 3)
            ahead = problem.y + momentum * move
            slope = problem.slope + momentum * (problem.slope - slope_before)
