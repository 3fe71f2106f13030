"""Direct solvers for a dense H: Cholesky factorisations, and an SVD where those lose digits.

They solve with H + λB, for the curvature H, the metric B and any damping λ. g is the gradient.

Most curvatures have a root R of the shape (rows, parameters), with H = RᵀR + ridge. The ridge is
the diagonal from weight decay. For least squares, R is the Jacobian of the residuals ρ: g = Rᵀρ.

- `PrimalSystem` factorises H + λB, of the size parameters². It needs no root.
- `DualSystem` factorises RB⁻¹Rᵀ + λI, of the size rows², which is smaller for few rows.
- `SpectralSystem` takes the SVD of R, which serves every λ. It never multiplies R by itself, which
  would square the condition number.
"""

import math

import torch
from torch import Tensor

from ...numerics import (
    Noise,
    NonFiniteCurvature,
    gram,
    has_float64,
    is_zero,
    solve_with_cholesky,
    upcast,
)
from .. import tuning
from ..curvatures.base import CurvatureAtPoint
from ..curvatures.recorded import RecordedCurvature
from ..metrics.base import Identity, MetricAtPoint
from .base import System


def direct_system(curvature: CurvatureAtPoint, metric: MetricAtPoint) -> System:
    """Build the direct solver that suits the size and shape of H's root."""
    rows = curvature.rows
    size = len(curvature.point.x)
    if not (rows and isinstance(curvature, RecordedCurvature)):
        return PrimalSystem(curvature, metric)
    longer_side = max(rows, size)
    if longer_side * size**2 <= tuning.CHEAP_SVD_FLOPS:
        return SpectralSystem(curvature, metric)

    system: System
    if uses_dual(curvature, identity_metric=isinstance(metric, Identity)):
        system = DualSystem(curvature, metric)
    else:
        system = PrimalSystem(curvature, metric)
    # RᵀR is positive semidefinite, so only rounding can fail Cholesky, and an SVD avoids that.
    if longer_side * size <= tuning.LARGEST_SVD_ENTRIES:
        system.build_fallback = lambda: SpectralSystem(curvature, metric)
    return system


def uses_dual(curvature: CurvatureAtPoint, identity_metric: bool) -> bool:
    """Tell whether `DualSystem` applies, and has a smaller matrix than `PrimalSystem`.

    It can only add a ridge to λ, so any ridge must be a multiple of B.
    """
    ridge = curvature.ridge
    is_multiple_of_metric = is_zero(ridge) or (identity_metric and not isinstance(ridge, Tensor))
    rows = curvature.rows
    has_few_rows = rows is not None and 0 < rows < len(curvature.point.x)
    return has_few_rows and is_multiple_of_metric


def _check_finite(matrix: Tensor) -> None:
    """Raise `NonFiniteCurvature` if a matrix has NaN or infinity, which no damping can mend."""
    if not math.isfinite(matrix.sum().item()):
        raise NonFiniteCurvature


class _DampedCholesky:
    """Solves with matrix + ridge + λB.

    The Cholesky factor of the latest λ is kept, because the corrections of a trial share it.
    """

    def __init__(self, matrix: Tensor, metric: MetricAtPoint, ridge: float | Tensor) -> None:
        _check_finite(matrix)
        self._matrix = matrix
        self._metric = metric
        self._ridge = ridge
        self._factorised_damping: float | None = None
        self._factor: Tensor | None = None

    def solve(self, damping: float, vector: Tensor) -> Tensor | None:
        """Return (matrix + ridge + λB)⁻¹·vector, or None if that is not positive definite."""
        if damping != self._factorised_damping:
            self._factor = self._factorise(damping)
            self._factorised_damping = damping
        if self._factor is None:
            return None
        return solve_with_cholesky(self._factor, vector)

    def _factorise(self, damping: float) -> Tensor | None:
        """Return the lower Cholesky factor for this λ, or None if there is none."""
        damped = self._matrix.clone()
        damped.diagonal().add_(self._ridge)
        self._metric.add_to(damped, damping)
        factor, failure = torch.linalg.cholesky_ex(damped)
        return None if failure else factor


class PrimalSystem(System):
    """The solver that factorises H + λB itself."""

    max_corrections = tuning.MOST_CORRECTIONS

    def __init__(self, curvature: CurvatureAtPoint, metric: MetricAtPoint) -> None:
        super().__init__(curvature, metric)
        self._cholesky = _DampedCholesky(upcast(curvature.matrix()), metric, curvature.ridge)

    def inverse(self, damping: float, vector: Tensor) -> Tensor | None:
        """Return (H + λB)⁻¹·vector, or None if the factorisation fails."""
        return self._cholesky.solve(damping, vector)


class _RootSystem(System):
    """A solver that works on the root R.

    For least squares it solves against the residuals ρ in place of g = Rᵀρ, which does not square
    the condition number.
    """

    curvature: RecordedCurvature
    max_corrections = tuning.MOST_CORRECTIONS

    def _fit_residual(self, damping: float, residual: Tensor) -> Tensor | None:
        """Return (H + λB)⁻¹Rᵀρ, the damped least-squares solution of Rd = ρ, for a ρ of (rows,)."""
        raise NotImplementedError

    def direction(self, damping: float) -> Tensor | None:
        """Return −(H + λB)⁻¹g, from the residuals if they account for all of g."""
        if self.curvature.is_least_squares and is_zero(self.curvature.ridge):
            return self._fit_residual(damping, -self.curvature.start_residual)
        return super().direction(damping)

    def correction(self, damping: float, step: Tensor, residual_change: Tensor) -> Tensor | None:
        """Return the move that cancels the nonlinear part of the residuals' change."""
        return self._fit_residual(damping, self.curvature.root() @ step - residual_change)


class DualSystem(_RootSystem):
    """The solver for fewer rows than parameters, which factorises the kernel K = RB⁻¹Rᵀ.

    It rests on (RᵀR + λB)⁻¹Rᵀ = B⁻¹Rᵀ(K + λI)⁻¹. A ridge is added to λ: see `uses_dual`.
    """

    def __init__(self, curvature: RecordedCurvature, metric: MetricAtPoint) -> None:
        super().__init__(curvature, metric)
        self._root = upcast(curvature.root())
        if isinstance(metric, Identity):
            self._preconditioned_root = self._root  # RB⁻¹.
            kernel = gram(self._root.T)
        else:
            self._preconditioned_root = upcast(metric.solve(curvature.root()))
            kernel = self._preconditioned_root @ self._root.T
        self._ridge = float(curvature.ridge)
        self._cholesky = _DampedCholesky(kernel, Identity(kernel[0]), self._ridge)

    def _fit_residual(self, damping: float, residual: Tensor) -> Tensor | None:
        """Return B⁻¹Rᵀ(K + λI)⁻¹ρ."""
        row_weights = self._cholesky.solve(damping, upcast(residual))
        if row_weights is None:
            return None
        return (row_weights @ self._preconditioned_root).to(residual.dtype)

    def inverse(self, damping: float, vector: Tensor) -> Tensor | None:
        """Return (H + λB)⁻¹v by Woodbury's formula, as (B⁻¹v − B⁻¹Rᵀ(K + λI)⁻¹RB⁻¹v)/λ."""
        preconditioned = upcast(self.metric.solve(vector))
        row_weights = self._cholesky.solve(damping, self._root @ preconditioned)
        if row_weights is None:
            return None
        remainder = preconditioned - row_weights @ self._preconditioned_root
        return (remainder / (damping + self._ridge)).to(vector.dtype)

    def count_fitted_directions(self, damping: float) -> float:
        """Estimate how many directions the damped step fits, which is the trace of K(K + λI)⁻¹.

        That is rows − λ·trace((K + λI)⁻¹), where one vector of random signs estimates the trace.
        """
        row_count = len(self._root)
        signs = Noise(0, self._root).signs(row_count)
        solved = self._cholesky.solve(damping, signs)
        if solved is None:
            return float(row_count)
        return row_count - damping * float(solved @ signs)


class SpectralSystem(_RootSystem):
    """The solver that takes one SVD, for every λ.

    With B = LLᵀ, the root in coordinates where B is the identity is RL⁻ᵀ = UΣVᵀ. Then

        (H + λB)⁻¹Rᵀρ = L⁻ᵀV·(Σ² + λ)⁻¹·ΣUᵀρ.
    """

    def __init__(self, curvature: RecordedCurvature, metric: MetricAtPoint) -> None:
        super().__init__(curvature, metric)
        x = curvature.point.x
        root = curvature.root()
        residual_rows = len(root)
        if not is_zero(curvature.ridge):  # Its square root joins R as further rows.
            root = torch.cat([root, (torch.zeros_like(x) + curvature.ridge).sqrt().diag()])
        whitened = metric.whiten(root)
        _check_finite(whitened)

        if not has_float64(x.device):  # A device without float64 has no SVD either.
            whitened = whitened.cpu()
        decomposition = torch.linalg.svd(whitened, full_matrices=False)
        u, singular_values, v_transposed = (part.to(x.device) for part in decomposition)

        self._dtype = x.dtype
        self._v_transposed = v_transposed
        self._eigenvalues = singular_values.square()  # Σ².
        self._from_residual = (u[:residual_rows] * singular_values).T  # ΣUᵀ.
        self._to_parameters = metric.whiten(v_transposed, transposed=True).T  # L⁻ᵀV.

    def _fit_residual(self, damping: float, residual: Tensor) -> Tensor:
        """Apply the formula in the class's docstring."""
        coefficients = self._from_residual.mv(upcast(residual)).div_(self._eigenvalues + damping)
        return self._to_parameters.mv(coefficients).to(self._dtype)

    def inverse(self, damping: float, vector: Tensor) -> Tensor:
        """Return (H + λB)⁻¹·vector."""
        whitened = self.metric.whiten(vector)
        coefficients = self._v_transposed @ whitened
        solution = (coefficients / (self._eigenvalues + damping)) @ self._v_transposed
        if len(coefficients) < len(whitened):  # Outside the span of V, H is zero and only λ acts.
            solution += (whitened - coefficients @ self._v_transposed) / damping
        return self.metric.whiten(solution, transposed=True).to(self._dtype)
