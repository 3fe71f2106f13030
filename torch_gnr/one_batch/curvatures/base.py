"""What solvers can ask of a curvature, and the kinds that need no graph."""

import functools

import torch
from torch import Tensor

from ...numerics import is_zero
from ...protocols import Curvature
from ...validation import checked_vector
from ..objective import Point


class CurvatureAtPoint:
    """H, with weight decay. A subclass provides `_product`; the rest has slow defaults.

    Attributes:
        ridge: The diagonal part of H that comes from weight decay and squared parameters.
        outputs: How many numbers the model hands to the loss.
        rows: How many rows `root` has, or None if there is none.
        least_squares: Whether H is the Gauss-Newton matrix of a sum of squares.
    """

    rows: int | None = None
    outputs = 0
    least_squares = False

    def __init__(self, name: str, point: Point) -> None:
        self.name, self.point = name, point
        self.ridge = point.objective.facts.decay
        self.products = 0
        self._matrix: Tensor | None = None

    def _product(self, v: Tensor) -> Tensor:
        """Without the ridge."""
        raise NotImplementedError

    def _dense(self) -> Tensor:
        """Without the ridge. It may be in a wider dtype than the parameters."""
        units = torch.eye(len(self.point.x), dtype=self.point.x.dtype, device=self.point.x.device)
        return torch.stack([self._product(unit) for unit in units])

    def dense_cost(self) -> float:
        """Roughly how many numbers pass through the graph to build the dense matrix."""
        return 1e5 * len(self.point.x)

    def product_without_ridge(self, v: Tensor) -> Tensor:
        if self._matrix is not None:
            return (self._matrix @ v.to(self._matrix.dtype)).to(v.dtype)
        self.products += 1
        return self._product(v)

    def product(self, v: Tensor) -> Tensor:
        product = self.product_without_ridge(v)
        return product if is_zero(self.ridge) else product + self.ridge * v

    def quadratic(self, v: Tensor) -> Tensor:
        """⟨Hv, v⟩."""
        return self.product(v) @ v

    def matrix(self) -> Tensor:
        """The dense H without the ridge. Products use it from then on."""
        if self._matrix is None:
            self._matrix = self._dense()
        return self._matrix

    def approximate(self, share: float, seed: int) -> None:
        """Let H be the dense matrix of about this share of the samples, where they can be drawn."""

    def can_sketch(self) -> bool:
        """Whether `sketch` works."""
        return False

    def sketch(self, count: int, seed: int) -> None:
        raise NotImplementedError

    def root(self) -> Tensor:
        """R with H = RᵀR + ridge."""
        raise NotImplementedError

    def diagonal(self) -> Tensor:
        return self.matrix().diagonal().to(self.point.x.dtype) + self.ridge

    def residual(self, point: Point) -> Tensor:
        """For least squares, ρ with loss = ‖ρ‖²/2 + ridges + const, in the order of R's rows."""
        raise NotImplementedError

    @functools.cached_property
    def start_residual(self) -> Tensor:
        return self.residual(self.point)

    def residual_change(self, other: Point) -> Tensor:
        """Zero if the closure made other residuals there, so that none correspond."""
        residual, start = self.residual(other), self.start_residual
        return residual - start if residual.shape == start.shape else torch.zeros_like(start)

    def pull_residual(self, residual: Tensor) -> Tensor:
        """Rᵀρ."""
        raise NotImplementedError


class RankOne(CurvatureAtPoint):
    """coefficient·ggᵀ for the loss's gradient g. The coefficient of "zero" is 0."""

    def __init__(self, name: str, point: Point, coefficient: float) -> None:
        super().__init__(name, point)
        self.vector = point.loss_gradient * coefficient**0.5

    def _product(self, v: Tensor) -> Tensor:
        return self.vector * (self.vector @ v)

    def _dense(self) -> Tensor:
        return torch.outer(self.vector, self.vector)

    def diagonal(self) -> Tensor:
        return self.vector.square() + self.ridge


class UserCurvature(CurvatureAtPoint):
    def __init__(self, curvature: Curvature, point: Point) -> None:
        super().__init__("custom", point)
        self._curvature = curvature

    def _product(self, v: Tensor) -> Tensor:
        objective = self.point.objective
        objective.place(self.point.x)
        with torch.enable_grad():
            product = self._curvature.product(self.point.x, v)
        return objective.mean(checked_vector(product, v, "curvature's product"))
