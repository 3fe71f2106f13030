"""The Gauss-Newton matrix H = JᵀJ + ridge of a sum of squares whose Jacobian J is sparse.

The loss is ‖ρ‖²/2 for the residuals ρ. A `Pattern` groups the parameters into *blocks* of at most
`width` entries, and lists the few blocks that each residual depends on (`residual_blocks`).
Its `gather` turns a flat vector into the shape (blocks, width), and its `scatter` turns that back.

The *ridge* is the diagonal term that weight decay and L2 penalties add to H. A *head* is one sum of
squares in the loss, and its `root` turns its outputs into residuals.
"""

import functools
import math

import torch
from torch import Tensor

from ...graph.pattern import Pattern
from ...graph.sparse_products import compress_for_products, sparse_product
from ..objective import Point
from .choice import gauss_newton_terms
from .recorded import RecordedCurvature


class SparseCurvature(RecordedCurvature):
    """The Gauss-Newton matrix, from a Jacobian that holds only its nonzeros.

    Attributes:
        has_residuals: Whether the loss is a sum of squares. A subclass serves other losses.

    These attributes exist only after `measure`:
        pattern: Which blocks each residual depends on.
        jacobian_values: The nonzeros of J, with the shape (width, residuals, blocks per residual).
        blocks: The blocks on H's diagonal, with the ridge, as (blocks, width, width).
        losses: Each block's ‖ρ‖²/2 over the residuals that depend on it, plus its weight decay, as
            (blocks,).
        loss_magnitudes: What the rounding errors of those losses are relative to, as (blocks,).
    """

    has_residuals = True

    def __init__(self, point: Point) -> None:
        super().__init__("gauss_newton", gauss_newton_terms, point)
        (self._graph_part,) = point.map_graphs(self._part_of)

    def _as_residuals(self, outputs: list[Tensor]) -> Tensor:
        """Weight the heads' outputs, or changes of them, and join them into (residuals,)."""
        pairs = zip(self._graph_part.terms.heads, outputs, strict=True)
        pieces = [head.root(output).flatten() for head, output in pairs]
        return torch.cat(pieces) if len(pieces) > 1 else pieces[0]

    def jacobian_product(self, v: Tensor) -> Tensor:
        """Return Jv by a pass through the graph, which needs no pattern."""
        self.jacobian_passes += 1
        jacobian = self._graph_part.jacobian
        # `map_graphs` first puts the parameters back at this point, where the graph was recorded.
        return next(self.point.map_graphs(lambda _: self._as_residuals(jacobian.jvp(v))))

    def measure(self, pattern: Pattern) -> bool:
        """Find J, the blocks and their losses under a pattern, and tell whether it is right.

        It is right if this J gives each block the gradient that autograd did.
        """
        point = self.point
        self.pattern = pattern
        # The passes that found the pattern are not counted, since a resumed run repeats them.
        self.jacobian_passes = 0
        self.jacobian_values = pattern.jacobian(self.jacobian_product, point.x)
        self.blocks = pattern.inner_products_by_block(self.jacobian_values, self.jacobian_values)
        diagonals = self.blocks.diagonal(0, 1, 2)
        diagonals.add_(pattern.gather(self.ridge + torch.zeros_like(point.x)))
        self.losses, residual = self.losses_at(point)
        self.loss_magnitudes = self.losses  # No square is negative, so nothing cancels.

        errors = pattern.gather(point.gradient) - self.block_gradients(residual, point.x)
        gradient_scales = diagonals.sum(1).sqrt() * self.losses.sqrt()  # About ‖J‖·‖ρ‖.
        tolerance = next(point.map_graphs(lambda recording: recording.tolerance))
        return bool((errors.norm(dim=1) <= tolerance * gradient_scales).all())

    def losses_at(self, point: Point) -> tuple[Tensor, Tensor]:
        """Return each block's loss at a point, and the residuals there, as (1, residuals, 1).

        The residuals have the weights that they had at this curvature's own point. They are
        infinite if the closure failed there, or made a graph of another form.
        """
        outputs = None
        if point.recording is not None:
            outputs = self._graph_part.routes.outputs_in(point.recording.loss)
        if outputs:
            residual = self._as_residuals(outputs)[None, :, None]
        else:
            residual = torch.full_like(self.jacobian_values[:1], math.inf)
        squared_parameters = self.pattern.gather(self.ridge * point.x**2).sum(1)
        squared_residuals = self.pattern.inner_products_by_block(residual, residual)[:, 0, 0]
        return (squared_residuals + squared_parameters) / 2, residual

    def block_gradients(self, residual: Tensor, x: Tensor) -> Tensor:
        """Return Jᵀρ + ridge·x as (blocks, width): the gradient at x, if J is the same there.

        `residual` is ρ as `losses_at` returns it, and x is flat.
        """
        from_residuals = self.pattern.inner_products_by_block(self.jacobian_values, residual)
        return from_residuals[..., 0] + self.pattern.gather(self.ridge * x)

    @functools.cached_property
    def _jacobian_and_transpose(self) -> tuple[Tensor, Tensor]:
        """J and Jᵀ as sparse matrices, each in the layout that is quickest to multiply by."""
        jacobian = self.pattern.sparse_matrix(
            self.jacobian_values.permute(1, 2, 0), self.pattern.residual_blocks
        )
        return compress_for_products(jacobian), compress_for_products(jacobian.t())

    def _product(self, v: Tensor) -> Tensor:
        """Return JᵀJv, by two sparse products."""
        jacobian, transpose = self._jacobian_and_transpose
        return sparse_product(transpose, sparse_product(jacobian, v))

    def diagonal(self) -> Tensor:
        """Return the diagonal of H, with the ridge."""
        return self.pattern.scatter(self.blocks.diagonal(0, 1, 2))
