"""Direct solves: Cholesky on the smaller of RᵀR and RRᵀ, or an SVD where squaring loses digits."""

import math

import torch
from torch import Tensor

from ...numerics import Noise, NotFinite, gram, has_float64, is_zero, solve_with_root, widest
from .. import tuning
from ..curvatures.base import CurvatureAtPoint
from ..curvatures.recorded import RecordedCurvature
from ..metrics.base import Identity, MetricAtPoint
from .base import System


def _finite(matrix: Tensor) -> Tensor:
    if not math.isfinite(matrix.sum().item()):
        raise NotFinite
    return matrix


class _OnResiduals(System):
    """Solves against ρ in place of g = Rᵀρ where it can, which does not square the condition."""

    curvature: RecordedCurvature
    corrections = tuning.MOST_CORRECTIONS

    def _fit(self, damping: float, residual: Tensor) -> Tensor | None:
        """(H + λB)⁻¹Rᵀρ."""
        raise NotImplementedError

    def direction(self, damping: float) -> Tensor | None:
        if self.curvature.least_squares and is_zero(self.curvature.ridge):
            return self._fit(damping, -self.curvature.start_residual)
        return super().direction(damping)

    def correction(self, damping: float, step: Tensor, change: Tensor) -> Tensor | None:
        return self._fit(damping, self.curvature.root() @ step - change)


class Spectral(_OnResiduals):
    """One SVD of the root, in coordinates where B = I, serves every λ."""

    def __init__(self, curvature: RecordedCurvature, metric: MetricAtPoint) -> None:
        super().__init__(curvature, metric)
        root, x = curvature.root(), curvature.point.x
        if not is_zero(curvature.ridge):
            root = torch.cat([root, (torch.zeros_like(x) + curvature.ridge).sqrt().diag()])
        whitened = _finite(metric.whiten(root))
        # A device without float64 has no SVD either.
        parts = torch.linalg.svd(whitened if has_float64(x.device) else whitened.cpu(), False)
        left, values, self._right = (part.to(x.device) for part in parts)
        self._squares = values.square()
        self._dtype = x.dtype
        self._weighted_left = (left[: len(curvature.root())] * values).T
        self._unwhitened_right = metric.whiten(self._right, transposed=True).T

    def _fit(self, damping: float, residual: Tensor) -> Tensor:
        along = self._weighted_left.mv(widest(residual)).div_(self._squares + damping)
        return self._unwhitened_right.mv(along).to(self._dtype)

    def inverse(self, damping: float, vector: Tensor) -> Tensor:
        vector = self.metric.whiten(vector)
        along = self._right @ vector
        whitened = (along / (self._squares + damping)) @ self._right
        if len(along) < len(vector):
            whitened += (vector - along @ self._right) / damping
        return self.metric.whiten(whitened, transposed=True).to(self._dtype)


class _Factorised:
    """The Cholesky factor for the latest λ, which the corrections of a trial share."""

    def __init__(self, matrix: Tensor, metric: MetricAtPoint, ridge: float | Tensor) -> None:
        self._matrix, self._metric, self._ridge = _finite(matrix), metric, ridge
        self._damping: float | None = None
        self._factor: Tensor | None = None

    def solve(self, damping: float, vector: Tensor) -> Tensor | None:
        if damping != self._damping:
            damped = self._matrix.clone()
            damped.diagonal().add_(self._ridge)
            self._metric.add_to(damped, damping)
            factor, failed = torch.linalg.cholesky_ex(damped)
            self._damping, self._factor = damping, None if failed else factor
        return None if self._factor is None else solve_with_root(self._factor, vector)


class Primal(System):
    """Cholesky of H + λB."""

    corrections = tuning.MOST_CORRECTIONS

    def __init__(self, curvature: CurvatureAtPoint, metric: MetricAtPoint) -> None:
        super().__init__(curvature, metric)
        self._factorised = _Factorised(widest(curvature.matrix()), metric, curvature.ridge)

    def inverse(self, damping: float, vector: Tensor) -> Tensor | None:
        return self._factorised.solve(damping, vector)


class Dual(_OnResiduals):
    """Cholesky of RB⁻¹Rᵀ + λI, for fewer rows than parameters."""

    def __init__(self, curvature: RecordedCurvature, metric: MetricAtPoint) -> None:
        super().__init__(curvature, metric)
        self._root = widest(curvature.root())
        if isinstance(metric, Identity):
            self._lifted, kernel = self._root, gram(self._root.T)
        else:
            self._lifted = widest(metric.solve(curvature.root()))
            kernel = self._lifted @ self._root.T
        self._shift = float(curvature.ridge)
        self._factorised = _Factorised(kernel, Identity(kernel[0]), self._shift)

    def _fit(self, damping: float, residual: Tensor) -> Tensor | None:
        weights = self._factorised.solve(damping, widest(residual))
        return None if weights is None else (weights @ self._lifted).to(residual.dtype)

    def fitted_rows(self, damping: float) -> float:
        """An estimate of the trace of K(K + λI)⁻¹: how many directions the damped step fits."""
        signs = Noise(0, self._root).signs(len(self._root))
        solved = self._factorised.solve(damping, signs)
        return len(signs) - (0.0 if solved is None else damping * float(solved @ signs))

    def inverse(self, damping: float, vector: Tensor) -> Tensor | None:
        natural = widest(self.metric.solve(vector))
        weights = self._factorised.solve(damping, self._root @ natural)
        if weights is None:
            return None
        return ((natural - weights @ self._lifted) / (damping + self._shift)).to(vector.dtype)


def uses_dual(curvature: CurvatureAtPoint, identity_metric: bool) -> bool:
    """The dual form can absorb a ridge only if that is a multiple of B."""
    ridge, rows = curvature.ridge, curvature.rows
    absorbed = is_zero(ridge) or (identity_metric and not isinstance(ridge, Tensor))
    return rows is not None and 0 < rows < len(curvature.point.x) and absorbed


def direct_system(curvature: CurvatureAtPoint, metric: MetricAtPoint) -> System:
    rows, size = curvature.rows, len(curvature.point.x)
    if not (rows and isinstance(curvature, RecordedCurvature)):
        return Primal(curvature, metric)
    longest = max(rows, size)
    if longest * size**2 <= tuning.CHEAP_SVD_FLOPS:
        return Spectral(curvature, metric)
    form = Dual if uses_dual(curvature, isinstance(metric, Identity)) else Primal
    system = form(curvature, metric)
    if longest * size <= tuning.LARGEST_SVD_ENTRIES:  # With a root, only rounding fails Cholesky.
        system.steadier = lambda: Spectral(curvature, metric)
    return system
