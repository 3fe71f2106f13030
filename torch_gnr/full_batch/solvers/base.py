"""What a search can ask of a solver, and the solvers in closed form."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..curvatures.base import CurvatureAtPoint, RankOne
from ..curvatures.recorded import RecordedCurvature
from ..curvatures.secant import SecantCurvature
from ..metrics.base import MetricAtPoint


class Sample(NamedTuple):
    """What the solver of a large linear model keeps between steps."""

    leverage: Tensor  # How unusual each row of the data is.
    blocks: Tensor | None = None  # The Cholesky factors of the blocks that precondition CG,
    grad_norm: float = 0.0  # and ‖g‖* where they were built.


class System:
    """H + λB at one point. A result of None means that it is not positive definite."""

    name = "direct"
    corrections = 1  # How many second-order corrections of one trial are worth their cost.
    sample: Sample | None = None
    steadier: "Callable[[], System] | None" = None  # What takes over if rounding makes it fail.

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
        assert isinstance(curvature := self.curvature, RecordedCurvature)
        nonlinear = curvature.pull_residual(change) - curvature.product_without_ridge(step)
        return self.inverse(damping, -nonlinear)


class ShermanMorrison(System):
    """A curvature of rank one or zero costs one solve with B, whatever λ."""

    def __init__(self, curvature: RankOne, metric: MetricAtPoint) -> None:
        super().__init__(curvature, metric)
        self._natural = metric.solve(curvature.point.gradient)
        # Without a ridge, H's vector is a multiple of g.
        self._along = float(curvature.vector @ self._natural) ** 2
        self._square = float(curvature.point.gradient @ self._natural)

    def direction(self, damping: float) -> Tensor:
        kappa = self._along / self._square if self._square > 0 else 0.0
        return self._natural / -(damping + kappa)


class SecantSystem(System):
    def __init__(self, curvature: SecantCurvature, natural: Tensor) -> None:
        """`natural` is B⁻¹g."""
        super().__init__(curvature, curvature.secant.metric)
        self._secant, self._natural = curvature.secant, natural

    def direction(self, damping: float) -> Tensor:
        return self._secant.inverse(damping, self.curvature.point.gradient, self._natural, -1)
