"""The closed-form solve for the secant curvature."""

from torch import Tensor

from ..curvatures.secant import SecantCurvature
from .base import System


class SecantSystem(System):
    def __init__(self, curvature: SecantCurvature, natural: Tensor) -> None:
        """`natural` is B⁻¹g."""
        super().__init__(curvature, curvature.secant.metric)
        self._secant, self._natural = curvature.secant, natural

    def direction(self, damping: float) -> Tensor:
        return self._secant.inverse(damping, self.curvature.point.gradient, self._natural).neg_()
