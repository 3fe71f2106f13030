"""The interface between a search and a solver, and the solvers in closed form.

A solver applies (H + λB)⁻¹, where H is the curvature, B the metric and λ the damping. g is the
gradient, and ‖g‖* = ⟨g, B⁻¹g⟩^½. Vectors have the shape (parameters,), and residuals (rows,).
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..curvatures.base import CurvatureAtPoint, RankOne
from ..curvatures.recorded import RecordedCurvature
from ..curvatures.secant import SecantCurvature
from ..metrics.base import MetricAtPoint


class SampledSolverState(NamedTuple):
    """What the solver of a large linear model, in `sampled.py`, keeps between steps.

    Attributes:
        leverage: The squared length of each row of the data, scaled by B, with the shape (rows,).
            Longer rows are likelier to be drawn.
        blocks: The Cholesky factors of the blocks of H that precondition conjugate gradients, with
            the shape (outputs, inputs, inputs). A bias counts as one more input.
        grad_norm: ‖g‖* at the point where those blocks were built.
    """

    leverage: Tensor
    blocks: Tensor | None = None
    grad_norm: float = 0.0


class System:
    """The matrix H + λB at one point, which can be solved with for any damping λ.

    A solve returns None if it finds that the matrix is not positive definite.

    Attributes:
        name: The kind of solver, as a step's report gives it.
        max_corrections: How many second-order corrections of one trial are worth their cost.
        sample: What the solver keeps for the next step, if anything.
        build_fallback: Builds the more robust solver that takes over if rounding makes this one
            fail.
    """

    name = "direct"
    max_corrections = 1
    sample: SampledSolverState | None = None
    build_fallback: "Callable[[], System] | None" = None

    def __init__(self, curvature: CurvatureAtPoint, metric: MetricAtPoint) -> None:
        self.curvature = curvature
        self.metric = metric

    def inverse(self, damping: float, vector: Tensor) -> Tensor | None:
        """Return (H + λB)⁻¹·vector."""
        raise NotImplementedError

    def direction(self, damping: float) -> Tensor | None:
        """Return the damped Newton direction −(H + λB)⁻¹g."""
        return self.inverse(damping, -self.curvature.point.gradient)

    def correction(self, damping: float, step: Tensor, residual_change: Tensor) -> Tensor | None:
        """Return the second-order correction of a least-squares step.

        `residual_change` is the residuals at the end of `step`, minus those at its start. With
        their Jacobian R, the part of it that is not linear in the step is residual_change − R·step.
        The correction is −(H + λB)⁻¹Rᵀ times that part.
        """
        curvature = self.curvature
        assert isinstance(curvature, RecordedCurvature)
        # This is Rᵀ·residual_change − RᵀR·step.
        nonlinear_part = curvature.transposed_root_product(residual_change)
        nonlinear_part = nonlinear_part - curvature.product_without_ridge(step)
        return self.inverse(damping, -nonlinear_part)


class ShermanMorrison(System):
    """The solver for H = uuᵀ, where u is a multiple of g or zero, and there is no weight decay.

    The direction is then −B⁻¹g/(λ + κ) with κ = ⟨u, B⁻¹u⟩, so one solve with B serves every λ.
    It provides only `direction`.
    """

    def __init__(self, curvature: RankOne, metric: MetricAtPoint) -> None:
        super().__init__(curvature, metric)
        gradient = curvature.point.gradient
        self._preconditioned_gradient = metric.solve(gradient)
        # As u is a multiple of g, κ = ⟨u, B⁻¹g⟩²/⟨g, B⁻¹g⟩, which needs no second solve.
        squared_overlap = float(curvature.vector @ self._preconditioned_gradient) ** 2
        squared_grad_norm = float(gradient @ self._preconditioned_gradient)
        self._kappa = squared_overlap / squared_grad_norm if squared_grad_norm > 0 else 0.0

    def direction(self, damping: float) -> Tensor:
        """Return −B⁻¹g/(λ + κ)."""
        return self._preconditioned_gradient / -(damping + self._kappa)


class SecantSystem(System):
    """The solver for a secant (L-BFGS) H, which has its own closed form for every λ.

    It provides only `direction`.
    """

    def __init__(self, curvature: SecantCurvature, preconditioned_gradient: Tensor) -> None:
        """Take the curvature with B⁻¹g, which the caller already has."""
        super().__init__(curvature, curvature.secant_matrix.metric)
        self._matrix = curvature.secant_matrix
        self._preconditioned_gradient = preconditioned_gradient

    def direction(self, damping: float) -> Tensor:
        """Return −(H + λB)⁻¹g."""
        gradient = self.curvature.point.gradient
        return self._matrix.inverse(damping, gradient, self._preconditioned_gradient, sign=-1)
