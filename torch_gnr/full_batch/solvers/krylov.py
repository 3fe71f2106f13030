"""Conjugate gradients (CG), which solve with H + λB by products alone. B is the preconditioner.

H is the curvature, B the metric and λ the damping. A *product* multiplies H by a vector. g is the
gradient, and ‖g‖* = ⟨g, B⁻¹g⟩^½. All vectors are flat, with the shape (parameters,).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...numerics import NonFiniteCurvature
from ..curvatures.base import CurvatureAtPoint
from ..metrics.base import MetricAtPoint
from .base import System

Operator = Callable[[Tensor], Tensor]
Accuracy = tuple[float, int]
"""The relative residual for a solve to reach, and the most iterations that it may spend."""

_FIRST_BASIS_ROWS = 8  # Most solves need few vectors, so the basis starts small and doubles.
# The tightest relative residual of `KrylovSystem.inverse`. It serves a step's second-order
# correction and its momentum term, which only have to be rough.
_TIGHTEST_CORRECTION_TOLERANCE = 0.1


def conjugate_gradients(
    operator: Operator,
    precondition: Operator,
    target: Tensor,
    tolerance: float,
    max_iterations: int,
) -> Tensor | None:
    """Solve operator(x) = target by preconditioned CG, in constant memory.

    It stops once the residual's preconditioned norm has shrunk by the factor `tolerance`. It
    returns None if it meets negative curvature, and raises `NonFiniteCurvature` if a product is not
    finite.
    """
    # The target is scaled to entries of at most 1, so that its squares stay within the dtype.
    scale = target.abs().max().clamp(min=torch.finfo(target.dtype).tiny)
    residual = target / scale
    solution = torch.zeros_like(target)
    direction = precondition(residual)
    squared_norm = residual @ direction
    first_squared_norm = squared_norm

    for _ in range(max_iterations):
        product = operator(direction)
        curvature = direction @ product
        step_size = squared_norm / curvature
        next_solution = solution + step_size * direction
        residual = residual - step_size * product
        preconditioned = precondition(residual)
        previous_squared_norm = squared_norm
        squared_norm = residual @ preconditioned

        # The tests come after the work, so that an iteration waits for the device only once.
        tested = torch.stack([previous_squared_norm, curvature, squared_norm / first_squared_norm])
        previous_value, curvature_value, squared_relative_residual = tested.tolist()
        if previous_value == 0:
            break  # The solution was exact already, and this iteration divided zero by zero.
        if not math.isfinite(curvature_value):
            raise NonFiniteCurvature
        if curvature_value <= 0:
            return None
        solution = next_solution
        if squared_relative_residual <= tolerance**2:
            break
        direction = preconditioned + (squared_norm / previous_squared_norm) * direction
    return solution * scale


class KrylovSystem(System):
    """The CG solver in its Lanczos form, whose products with H serve every λ.

    B⁻¹(H + λB) = B⁻¹H + λI has the same Krylov space for every λ. The Lanczos method builds a basis
    Q of it, starting from B⁻¹g, in which QᵀBQ = I and T = QᵀHQ is tridiagonal. The direction is

        d = −‖g‖*·Qy,    where (T + λI)y = e₁,

    so a new λ costs a tridiagonal solve on the host. The basis grows only as far as a solve needs.
    Past `capacity` vectors, plain CG goes on from where the basis got to.
    """

    name = "cg"

    def __init__(
        self, curvature: CurvatureAtPoint, metric: MetricAtPoint, accuracy: Accuracy, capacity: int
    ) -> None:
        super().__init__(curvature, metric)
        gradient = curvature.point.gradient
        self._tolerance, self._max_iterations = accuracy
        self._capacity = min(capacity, self._max_iterations, len(gradient))
        preconditioned_gradient = metric.solve(gradient)
        self._grad_norm = metric.dual_norm(gradient, preconditioned_gradient)

        self._diagonal: list[float] = []  # T[j, j].
        self._off_diagonal: list[float] = []  # T[j, j + 1].
        # The shape is (rows, 2, parameters). Row j holds the basis vector q and Bq. One more row
        # is in use than T has, for the vector whose product with H comes next.
        rows = min(_FIRST_BASIS_ROWS, self._capacity + 1)
        self._basis = gradient.new_empty(rows, 2, len(gradient))
        self._basis[0] = torch.stack([preconditioned_gradient, gradient]) / self._grad_norm

    def direction(self, damping: float) -> Tensor | None:
        """Return −(H + λB)⁻¹g to the solver's accuracy, or None on negative curvature."""
        solved = self._solve_tridiagonal(damping)
        if solved is None:
            return None
        coefficients, relative_residual = solved
        count = len(coefficients)
        weights = self._basis.new_tensor([-self._grad_norm * y for y in coefficients])
        direction = weights @ self._basis[:count, 0]

        is_accurate = abs(relative_residual) <= self._tolerance
        is_exhausted = count in (self._max_iterations, len(direction))
        if is_accurate or is_exhausted:
            return direction

        # The basis is full. What is left to solve for is a multiple of Bq, for the next vector q.
        remainder = self._solve_by_plain_cg(
            damping,
            target=self._basis[count, 1] * (-self._grad_norm * relative_residual),
            tolerance=self._tolerance / abs(relative_residual),
            max_iterations=self._max_iterations - count,
        )
        return None if remainder is None else direction + remainder

    def inverse(self, damping: float, vector: Tensor) -> Tensor | None:
        """Return roughly (H + λB)⁻¹·vector, for no more products than the basis has taken.

        The basis serves only g, so this is plain CG.
        """
        tolerance = max(self._tolerance, _TIGHTEST_CORRECTION_TOLERANCE)
        max_iterations = max(1, len(self._diagonal))
        return self._solve_by_plain_cg(damping, vector, tolerance, max_iterations)

    def _solve_by_plain_cg(
        self, damping: float, target: Tensor, tolerance: float, max_iterations: int
    ) -> Tensor | None:
        """Solve (H + λB)d = target without the basis."""

        def damped_product(v: Tensor) -> Tensor:
            return self.curvature.product(v) + damping * self.metric.multiply(v)

        return conjugate_gradients(
            damped_product, self.metric.solve, target, tolerance, max_iterations
        )

    def _solve_tridiagonal(self, damping: float) -> tuple[list[float], float] | None:
        """Solve (T + λI)y = e₁ by an LDLᵀ factorisation, and extend the basis as far as needed.

        Return y, and the relative residual of the full system with its sign. Return None if
        T + λI is not positive definite.
        """
        diagonal = self._diagonal
        off_diagonal = self._off_diagonal

        # Forward elimination. Entry j of the right side is also the residual with j vectors.
        pivots: list[float] = []
        right_side = [1.0]
        for j in range(self._capacity):
            if j == len(diagonal):
                if abs(right_side[j]) <= self._tolerance:
                    break
                self._extend_basis()
            pivot = diagonal[j] + damping
            if j > 0:
                pivot -= off_diagonal[j - 1] * (off_diagonal[j - 1] / pivots[-1])
            if not pivot > 0:
                return None
            pivots.append(pivot)
            right_side.append(-off_diagonal[j] * right_side[j] / pivot)

        # Backward substitution, from a zero past the end.
        y = [0.0] * (len(pivots) + 1)
        for j in reversed(range(len(pivots))):
            y[j] = (right_side[j] - off_diagonal[j] * y[j + 1]) / pivots[j]
        return y[:-1], right_side[-1]

    def _extend_basis(self) -> None:
        """Take one Lanczos step: add a row to T and a vector to the basis, for one product."""
        count = len(self._diagonal) + 1
        vectors, metric_times_vectors = self._basis[:count].unbind(1)
        # Scaled by 1/‖g‖*, squares stay within the dtype's range whatever the loss's scale.
        product = self.curvature.product(vectors[-1]) / self._grad_norm

        # Orthogonalise against the whole basis, and then again to remove the rounding error.
        overlaps = vectors @ product
        product = torch.addmv(product, metric_times_vectors.T, overlaps, alpha=-1)
        product.addmv_(metric_times_vectors.T, vectors @ product, alpha=-1)
        new_vector = self.metric.solve(product)

        diagonal_entry, squared_length = torch.stack([overlaps[-1], product @ new_vector]).tolist()
        length = math.sqrt(max(squared_length, 0.0))
        if not math.isfinite(diagonal_entry + squared_length):
            raise NonFiniteCurvature

        if count == len(self._basis):
            grown = product.new_empty(min(2 * count, self._capacity + 1), 2, len(product))
            grown[:count] = self._basis
            self._basis = grown
        new_row = torch.stack([new_vector, product], out=self._basis[count])
        new_row.div_(length if length != 0 else 1.0)
        self._diagonal.append(diagonal_entry * self._grad_norm)
        self._off_diagonal.append(length * self._grad_norm)
