"""What solvers can ask of a curvature, and the kinds that need no graph."""

import torch
from torch import Tensor

from ...closure import ranks
from ...numerics import identity, is_zero
from ...protocols import Curvature
from ...validation import checked_vector
from ..objective import Point


class CurvatureAtPoint:
    """H, with weight decay. A subclass provides `_product`; the rest has slow defaults."""

    rows: int | None = None  # How many rows a root of H has, if one is to be had.
    outputs = 0  # How many numbers the model hands to the loss.
    jacobian_passes = 0  # Those that built a Jacobian or a matrix. `products` has the others.
    least_squares = False  # Whether H is the Gauss-Newton matrix of a sum of squares.

    def __init__(self, name: str, point: Point) -> None:
        self.name, self.point, self.products = name, point, 0
        self.ridge = point.objective.facts.decay  # The diagonal part, from squared parameters too.
        self._matrix: Tensor | None = None

    def _product(self, v: Tensor) -> Tensor:
        """Without the ridge."""
        raise NotImplementedError

    def _dense(self) -> Tensor:
        """Without the ridge. It may be in a wider dtype than the parameters."""
        x = self.point.x
        return torch.stack([self._product(unit) for unit in identity(len(x), x)])

    def take_jacobian_passes(self) -> int:
        """Return how many passes through the graph have built a matrix since the last call."""
        passes, self.jacobian_passes = self.jacobian_passes, 0
        return passes

    def dense_passes(self) -> int:
        """Return how many passes through the graph build the dense matrix."""
        return len(self.point.x)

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

    def matrix(self) -> Tensor:
        """The dense H without the ridge. Products use it from then on."""
        if self._matrix is None:
            self._matrix = self._dense()
            self.jacobian_passes = self.dense_passes()
        return self._matrix

    def diagonal(self) -> Tensor:
        return self.matrix().diagonal().to(self.point.x.dtype) + self.ridge


class RankOne(CurvatureAtPoint):
    """coefficient·ggᵀ for the loss's gradient g. The coefficient of "zero" is 0."""

    def __init__(self, name: str, point: Point, coefficient: float) -> None:
        super().__init__(name, point)
        self.vector = point.loss_gradient * coefficient**0.5

    def _product(self, v: Tensor) -> Tensor:
        return self.vector * (self.vector @ v)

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
        return ranks.mean(checked_vector(product, v, "curvature's product"), objective.calls.ranks)
