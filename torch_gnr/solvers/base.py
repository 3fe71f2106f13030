"""What a search can ask of a solver."""

from torch import Tensor

from ..curvatures.base import CurvatureAtPoint, RankOne
from ..metrics.base import MetricAtPoint


class System:
    """H + λB at one point. A result of None means that it is not positive definite."""

    name = "direct"
    corrections = 1  # How many second-order corrections of one trial are worth their cost.

    def __init__(self, curvature: CurvatureAtPoint, metric: MetricAtPoint) -> None:
        self.curvature, self.metric = curvature, metric

    def inverse(self, damping: float, vector: Tensor) -> Tensor | None:
        """(H + λB)⁻¹·vector."""
        raise NotImplementedError

    def direction(self, damping: float) -> Tensor | None:
        return self.inverse(damping, -self.curvature.point.gradient)

    def correction(self, damping: float, step: Tensor, change: Tensor) -> Tensor | None:
        """What to add to a direction, given the change of the residual that `step` caused.

        It is the solve against the part of the change that is not linear, change − R·step.
        """
        curvature = self.curvature
        bend = curvature.pull_residual(change) - curvature.product_without_ridge(step)
        return self.inverse(damping, -bend)


class ShermanMorrison(System):
    """A curvature of rank one or zero costs one solve with B, whatever λ."""

    def __init__(self, curvature: RankOne, metric: MetricAtPoint) -> None:
        super().__init__(curvature, metric)
        self._natural = metric.solve(curvature.point.gradient)
        # Without a ridge, H's vector is a multiple of g.
        self._along = float(curvature.vector @ self._natural) ** 2
        self._square = float(curvature.point.gradient @ self._natural)

    def direction(self, damping: float) -> Tensor:
        bend = self._along / self._square if self._square > 0 else 0.0
        return self._natural / -(damping + bend)
