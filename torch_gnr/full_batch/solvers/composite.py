"""The solver for a step under a penalty ψ: an L1 norm, bounds, or the user's own function.

In place of solving a linear system, the step minimises the damped quadratic model plus ψ:

    minimise over y:  q(y) + ψ(y),    q(y) = ⟨g, y − x⟩ + ⟨A(y − x), y − x⟩/2,    A = S(H + λB)S.

The step starts at x, where g is the gradient, H the curvature and B the metric. λ is the damping.
S is diagonal, and holds 1/√lr for each entry. A learning rate thus shortens the step by making the
quadratic steeper. Scaling the step afterwards would lose the exact zeros of an L1 norm.

An active-set method serves `l1` and `bounds`. FISTA, the accelerated proximal gradient method,
serves a penalty that is known only by its prox. All vectors have the shape (parameters,).

The *face* of y is the box around it on which ψ is linear. The *free* entries lie strictly inside
it: they are neither at a bound nor at the kink of an L1 norm. CG is conjugate gradients.
"""

import math

import torch
from torch import Tensor

from ...numerics import NonFiniteCurvature, solve_with_cholesky, upcast
from ..curvatures.base import CurvatureAtPoint
from ..metrics.base import MetricAtPoint
from .krylov import Accuracy, conjugate_gradients

# Backtracking in a proximal gradient step
_MOST_BACKTRACKS = 60  # Enough to correct the first Lipschitz constant by ten orders of magnitude.
_LIPSCHITZ_SLACK = 1.01  # Rounding must not fail a constant that is just right.
_LEAST_LIPSCHITZ_GROWTH = 1.5  # So that a constant which is nearly right does not creep up.

# A projected Newton step
_FACE_TOLERANCE = 0.1  # CG's relative residual. The free entries may change, so a rough solve does.
_MOST_FACE_ITERATIONS = 50  # Of CG on one set of free entries, for the same reason.
_PROJECTION_DIVISOR = 4  # Shortens a step that does not descend once it is projected.
_SHORTEST_PROJECTED_LENGTH = 1e-6  # Below this share of the step, it just goes to the first bound.

# The active-set method
# Products with a dense H are not counted, so the limit on products alone would not end the method.
_MOST_ACTIVE_SET_ROUNDS = 100
_STALL_IN_ROUNDING_UNITS = 4  # A round that changes no entry by more has stalled.

_FISTA_MOMENTUM_DELAY = 3  # Nesterov's momentum is k/(k + 3) after k iterations.


class _NotPositiveDefinite(Exception):
    """A has negative curvature, so the subproblem needs more damping."""


class _Subproblem:
    """The subproblem for one damping λ, with the current iterate y of its solution.

    Attributes:
        x: The point that the step starts from.
        y: The current iterate, at which ψ is finite.
        gradient: The gradient of the quadratic q at y.
        subgradient: A subgradient of ψ at y.
        scales: The diagonal preconditioner D, which approximates A's diagonal up to a factor.
        lipschitz: The estimate of an L with A ≤ L·D. Proximal steps have the sizes 1/(L·D).
    """

    def __init__(self, system: "CompositeSystem", damping: float) -> None:
        self._system = system
        self._damping = damping
        self._penalty = system.penalty
        self.x = system.curvature.point.x
        self.y = self.x
        self.gradient = system.curvature.point.gradient

        diagonal = system.metric.diagonal()
        if system.is_dense:
            diagonal = system.curvature.diagonal().abs() + damping * diagonal
        self.scales = self._penalty.average_over_custom_penalties(
            diagonal * system.inverse_sqrt_lr**2
        )
        self.lipschitz = self._first_lipschitz_estimate()
        self.subgradient = self._penalty.nearest_subgradient(self.y, -self.gradient)

    def _first_lipschitz_estimate(self) -> float:
        """Return A's Rayleigh quotient along the preconditioned gradient, or λ if that is zero."""
        direction = self.gradient / self.scales
        curvature = float(direction @ self._product(direction))
        squared_length = float(direction @ self.gradient)
        if squared_length == 0:
            squared_length = 1.0
        quotient = abs(curvature / squared_length)
        return quotient if quotient != 0 else self._damping

    def _product(self, v: Tensor) -> Tensor:
        """Return Av."""
        system = self._system
        v = system.inverse_sqrt_lr * v
        damped_product = system.curvature.product(v) + self._damping * system.metric.multiply(v)
        return system.inverse_sqrt_lr * damped_product

    def _product_and_curvature(self, move: Tensor) -> tuple[Tensor, float]:
        """Return A·move and ⟨A·move, move⟩. Raise if the latter is negative or not finite."""
        product = self._product(move)
        curvature = float(product @ move)
        if not math.isfinite(curvature):
            raise NonFiniteCurvature
        if curvature < 0:
            raise _NotPositiveDefinite
        return product, curvature

    def optimality_error(self) -> float:
        """Return the preconditioned norm of ∇q + `subgradient`, which is zero at the solution."""
        residual = self.gradient + self.subgradient
        return float(upcast(residual * self.scales.rsqrt()).norm())

    def rounding_error(self) -> float:
        """Return the `optimality_error` that the last digits of x and of g alone can cause."""
        magnitudes = self.gradient.abs() + self.lipschitz * self.scales * self.x.abs()
        norm = float(upcast(magnitudes * self.scales.rsqrt()).norm())
        return torch.finfo(magnitudes.dtype).eps * norm

    def proximal_step(self, origin: Tensor, gradient: Tensor) -> None:
        """Set y by a proximal gradient step from `origin`, at which q has this gradient.

        The step is shortened, by raising `lipschitz`, until that bounds the curvature along it.
        """
        for _ in range(_MOST_BACKTRACKS):
            step_sizes = 1 / (self.lipschitz * self.scales)
            moved = self._penalty.prox(origin - step_sizes * gradient, step_sizes)
            gradient_change, curvature = self._product_and_curvature(moved - origin)
            allowed = float((moved - origin).square() @ (1 / step_sizes))
            if curvature <= _LIPSCHITZ_SLACK * allowed:
                break
            if allowed > 0:
                self.lipschitz *= max(_LEAST_LIPSCHITZ_GROWTH, curvature / allowed)
            else:
                self.lipschitz *= 2
        self.y = moved
        self.gradient = gradient + gradient_change
        # By the optimality condition of the prox, this is a true subgradient at the new y.
        self.subgradient = (origin - moved) / step_sizes - gradient

    def newton_step(self, max_iterations: int) -> None:
        """Move y by Newton's step in the entries that are neither at a bound nor at an L1 kink.

        The step is projected onto the current face, and shortened until it descends.
        """
        reduced_gradient, low, high = self._current_face()
        is_free = (self.y > low) & (self.y < high)
        direction = self._solve_for_free(is_free, -reduced_gradient * is_free, max_iterations)

        # The share of the step at which each entry meets the edge of the face.
        length_to_edge = torch.where(direction > 0, high - self.y, low - self.y) / direction
        length_to_edge.masked_fill_(direction == 0, math.inf)
        length_to_first_edge = float(length_to_edge.min())

        length = 1.0
        while True:
            moved = (self.y + length * direction).clamp(low, high)
            # An entry that reaches its edge lands on it exactly, whatever the rounding.
            has_reached_edge = length_to_edge <= length
            moved = torch.where(has_reached_edge, torch.where(direction > 0, high, low), moved)
            gradient_change, curvature = self._product_and_curvature(moved - self.y)
            if length <= length_to_first_edge:
                break  # Nothing was projected, so this is a part of Newton's step, and descends.
            objective_change = float(reduced_gradient @ (moved - self.y)) + curvature / 2
            if objective_change < 0:
                break
            shorter = length / _PROJECTION_DIVISOR if length > _SHORTEST_PROJECTED_LENGTH else 0.0
            length = max(length_to_first_edge, shorter)

        self.y = moved
        self.gradient = self.gradient + gradient_change
        self.subgradient = self._penalty.nearest_subgradient(self.y, -self.gradient)

    def _current_face(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the least subgradient of q + ψ at y, and the low and high edges of y's face.

        The face lies within the bounds, and on one side of zero for each entry under an L1 norm.
        An entry at zero takes the side that descends.
        """
        penalty = self._penalty
        reduced_gradient = self.gradient + penalty.nearest_subgradient(self.y, -self.gradient)
        side = torch.where(self.y != 0, self.y, -reduced_gradient)
        has_l1 = penalty.l1_weights > 0
        low = torch.where(has_l1 & (side >= 0), penalty.low.clamp(min=0), penalty.low)
        high = torch.where(has_l1 & (side <= 0), penalty.high.clamp(max=0), penalty.high)
        return reduced_gradient, low, high

    def _solve_for_free(self, is_free: Tensor, target: Tensor, max_iterations: int) -> Tensor:
        """Solve Ad = target in the rows and columns of the free entries. The others are zero."""
        if self._system.is_dense:
            return self._solve_for_free_by_cholesky(is_free, target)
        solution = conjugate_gradients(
            operator=lambda v: self._product(v) * is_free,
            precondition=lambda residual: residual / self.scales,
            target=target,
            tolerance=_FACE_TOLERANCE,
            max_iterations=max_iterations,
        )
        if solution is None:
            raise _NotPositiveDefinite
        return solution

    def _solve_for_free_by_cholesky(self, is_free: Tensor, target: Tensor) -> Tensor:
        """Solve Ad = target for the free entries, by factorising their part of the dense H + λB."""
        system = self._system
        matrix = system.curvature.matrix().clone()
        matrix.diagonal().add_(system.curvature.ridge)
        system.metric.add_to(matrix, self._damping)
        free_indices = is_free.nonzero()[:, 0]
        factor, failure = torch.linalg.cholesky_ex(matrix[free_indices][:, free_indices])
        if failure:
            raise _NotPositiveDefinite
        free_solution = solve_with_cholesky(factor, (target / system.inverse_sqrt_lr)[free_indices])
        solution = torch.zeros_like(target).index_copy_(0, free_indices, free_solution)
        return solution / system.inverse_sqrt_lr


class CompositeSystem:
    """The solver of the subproblem at one point, for any damping λ.

    It stands in for a `System`, but returns a point and not a direction. If it is `dense`, it
    builds H as a matrix and uses Cholesky factorisations. Otherwise it uses products and CG.
    """

    sample = None  # As in `System`. This solver keeps nothing between steps.

    def __init__(
        self, curvature: CurvatureAtPoint, metric: MetricAtPoint, dense: bool, accuracy: Accuracy
    ) -> None:
        objective = curvature.point.objective
        assert objective.composite_term is not None
        self.curvature = curvature
        self.metric = metric
        self.penalty = objective.composite_term
        self.is_dense = dense
        self.name = "direct" if dense else "cg"
        self._tolerance, self._max_iterations = accuracy

        lr = objective.layout.option_per_entry("lr")  # One number, or one for each entry.
        learning_rates = torch.zeros_like(curvature.point.x) + lr
        self.inverse_sqrt_lr = torch.where(learning_rates > 0, learning_rates.rsqrt(), 1)  # S.
        if dense:
            curvature.matrix()  # All products use the matrix from now on.

    def solve(self, damping: float) -> tuple[Tensor, Tensor] | None:
        """Return a feasible point, and a true subgradient of ψ there however inexact the solve.

        Return None if H + λB turns out not to be positive definite.
        """
        try:
            problem = _Subproblem(self, damping)
            first_error = problem.optimality_error()
            rounding_error = problem.rounding_error()
            if first_error > rounding_error:
                target_error = max(self._tolerance * first_error, rounding_error)
                if self.penalty.is_separable:
                    self._run_active_set(problem, target_error)
                else:
                    self._run_fista(problem, target_error)
        except _NotPositiveDefinite:
            return None
        return problem.y, problem.subgradient

    def _run_active_set(self, problem: _Subproblem, target_error: float) -> None:
        """Alternate a proximal step, which chooses the free entries, and Newton's step in those."""
        product_limit = self.curvature.products + self._max_iterations
        stall_tolerance = _STALL_IN_ROUNDING_UNITS * torch.finfo(problem.x.dtype).eps
        for _ in range(min(self._max_iterations, _MOST_ACTIVE_SET_ROUNDS)):
            previous = problem.y
            problem.proximal_step(problem.y, problem.gradient)
            products_left = product_limit - self.curvature.products
            problem.newton_step(max(1, min(_MOST_FACE_ITERATIONS, products_left)))

            if problem.optimality_error() <= target_error:
                break
            if self.curvature.products >= product_limit:
                break
            has_stalled = ((problem.y - previous).abs() <= stall_tolerance * previous.abs()).all()
            if has_stalled:
                break

    def _run_fista(self, problem: _Subproblem, target_error: float) -> None:
        """Take proximal gradient steps with Nesterov's momentum, which restarts if it goes uphill.

        q's gradient is linear in y, so it is extrapolated with the point, and costs no product.
        """
        lookahead = problem.y
        lookahead_gradient = problem.gradient
        steps_since_restart = 0
        epsilon = torch.finfo(problem.x.dtype).eps
        for _ in range(self._max_iterations):
            previous = problem.y
            previous_gradient = problem.gradient
            problem.proximal_step(lookahead, lookahead_gradient)
            move = problem.y - previous
            if problem.optimality_error() <= target_error:
                break
            has_stalled = move.abs().max() <= epsilon * previous.abs().max()
            if has_stalled:
                break

            is_uphill = ((lookahead - problem.y) * problem.scales) @ move > 0
            steps_since_restart = 0 if is_uphill else steps_since_restart + 1
            momentum = steps_since_restart / (steps_since_restart + _FISTA_MOMENTUM_DELAY)
            lookahead = problem.y + momentum * move
            gradient_change = problem.gradient - previous_gradient
            lookahead_gradient = problem.gradient + momentum * gradient_change
