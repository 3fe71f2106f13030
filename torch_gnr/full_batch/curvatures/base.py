"""The interface between a solver and a curvature H, and the curvatures that need no graph.

H stands in for the Hessian of the loss. It is split into a main part and the *ridge*: the diagonal
matrix that comes from weight decay, and from terms of the loss that are squares of the parameters.
A *product* multiplies H by a vector. Vectors have the shape (parameters,).
"""

import torch
from torch import Tensor

from ...closure import ranks
from ...numerics import identity, is_zero
from ...protocols import Curvature
from ...validation import checked_tensor
from ..objective import Point

# A guess at how many numbers one product handles, for a curvature whose graph cannot be counted.
_ASSUMED_ENTRIES_PER_PRODUCT = 1e5


class CurvatureAtPoint:
    """The curvature H at one point. A subclass provides `_product`; the rest has slow defaults.

    Attributes:
        name: The kind of curvature, as a step's report gives it.
        point: The objective at the point that H belongs to.
        ridge: The diagonal of the ridge, or one number for all entries.
        rows: The number of rows of a root R with H = RᵀR + ridge, or None if there is none at hand.
        outputs: How many numbers the model hands to the loss.
        is_least_squares: Whether H is the Gauss-Newton matrix of a sum of squares.
        products: How many products with H have been taken, other than with its dense matrix.
        jacobian_passes: How many passes through the graph have built a Jacobian or a dense matrix.
    """

    rows: int | None = None
    outputs = 0
    is_least_squares = False
    jacobian_passes = 0

    def __init__(self, name: str, point: Point) -> None:
        self.name = name
        self.point = point
        self.ridge = point.objective.facts.weight_decay
        self.products = 0
        self._matrix: Tensor | None = None

    def _product(self, v: Tensor) -> Tensor:
        """Return Hv without the ridge."""
        raise NotImplementedError

    def _build_matrix(self) -> Tensor:
        """Return the dense H without the ridge. Its dtype may be wider than the parameters'."""
        x = self.point.x
        return torch.stack([self._product(unit) for unit in identity(len(x), x)])

    def product(self, v: Tensor) -> Tensor:
        """Return Hv."""
        product = self.product_without_ridge(v)
        return product if is_zero(self.ridge) else product + self.ridge * v

    def product_without_ridge(self, v: Tensor) -> Tensor:
        """Return Hv without the ridge, by the dense matrix if that has been built."""
        if self._matrix is not None:
            return (self._matrix @ v.to(self._matrix.dtype)).to(v.dtype)
        self.products += 1
        return self._product(v)

    def matrix(self) -> Tensor:
        """Return H without the ridge, as (parameters, parameters). Products use it from then on."""
        if self._matrix is None:
            self._matrix = self._build_matrix()
            self.jacobian_passes = self.dense_passes()
        return self._matrix

    def diagonal(self) -> Tensor:
        """Return the diagonal of H, with the ridge. By default this builds the dense matrix."""
        return self.matrix().diagonal().to(self.point.x.dtype) + self.ridge

    def dense_passes(self) -> int:
        """Return how many passes through the graph build the dense matrix."""
        return len(self.point.x)

    def dense_cost(self) -> float:
        """Return roughly how many numbers pass through the graph to build the dense matrix."""
        return _ASSUMED_ENTRIES_PER_PRODUCT * len(self.point.x)

    def take_jacobian_passes(self) -> int:
        """Return `jacobian_passes` and reset it, so that a step's report counts each pass once."""
        passes = self.jacobian_passes
        self.jacobian_passes = 0
        return passes


class RankOne(CurvatureAtPoint):
    """The curvature coefficient·ggᵀ + ridge, where g is the gradient without weight decay.

    It is kept as the `vector` √coefficient·g. The curvature named "zero" has the coefficient 0.
    """

    def __init__(self, name: str, point: Point, coefficient: float) -> None:
        super().__init__(name, point)
        self.vector = point.loss_gradient * coefficient**0.5

    def _product(self, v: Tensor) -> Tensor:
        return self.vector * (self.vector @ v)

    def diagonal(self) -> Tensor:
        """Return the diagonal of H, with the ridge."""
        return self.vector.square() + self.ridge


class UserCurvature(CurvatureAtPoint):
    """The curvature whose products come from the user's own `Curvature` object."""

    def __init__(self, curvature: Curvature, point: Point) -> None:
        super().__init__("custom", point)
        self._curvature = curvature

    def _product(self, v: Tensor) -> Tensor:
        """Call the user's product with the parameters at x, and average it over the processes."""
        objective = self.point.objective
        objective.write_parameters(self.point.x)
        with torch.enable_grad():
            product = self._curvature.product(self.point.x, v)
        product = checked_tensor(product, v, "curvature's product")
        return ranks.mean(product, objective.calls.process_group)
