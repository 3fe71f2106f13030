"""The Gauss-Newton matrix of a sum of squares, from a Jacobian that holds only its nonzeros."""

import functools
import math

import torch
from torch import Tensor

from ...graph.sparsity import Pattern, compressed, sparse_product
from ..objective import Point
from .choice import SELECTIONS
from .recorded import RecordedCurvature


class SparseCurvature(RecordedCurvature):
    """`blocks` are those on its diagonal, with the ridge. Until `measure`, it has no pattern."""

    has_residuals = True  # Whether the loss is a sum of squares.

    def __init__(self, point: Point) -> None:
        super().__init__("gauss_newton", SELECTIONS["gauss_newton"][0], point)
        (self._share,) = point.each(self.share)

    def _flat(self, outputs: list[Tensor]) -> Tensor:
        pairs = zip(self._share.terms.heads, outputs, strict=True)
        parts = [head.root(z).flatten() for head, z in pairs]
        return torch.cat(parts) if parts[1:] else parts[0]

    def push(self, v: Tensor) -> Tensor:
        self.jacobian_passes += 1
        return next(self.point.each(lambda _: self._flat(self._share.jacobian.push(v))))

    def measure(self, pattern: Pattern) -> bool:
        """Whether the Jacobian of this pattern gives each block the gradient that autograd did."""
        point, self.pattern = self.point, pattern
        self.jacobian_passes = (
            0  # Finding the pattern is not counted, since a resumed run repeats it.
        )
        self.jacobian_values = values = pattern.jacobian(self.push, point.x)
        self.blocks = pattern.totals(values, values)
        self.blocks.diagonal(0, 1, 2).add_(pattern.gather(self.ridge + torch.zeros_like(point.x)))
        self.losses, residual = self.losses_at(point)
        self.loss_sizes = self.losses  # What their rounding errors are relative to.
        error = pattern.gather(point.gradient) - self.gradients(residual, point.x)
        allowed = self.blocks.diagonal(0, 1, 2).sum(1).sqrt() * self.losses.sqrt()
        return bool((error.norm(dim=1) <= next(point.each(lambda r: r.tolerance)) * allowed).all())

    def losses_at(self, point: Point) -> tuple[Tensor, Tensor]:
        """The terms that each block has a part in, and the residuals, weighted as at x."""
        outputs = point.recording and self._share.routes.outputs_in(point.recording.loss)
        if outputs:
            residual = self._flat(outputs)[None, :, None]
        else:
            residual = torch.full_like(self.jacobian_values[:1], math.inf)
        ridges = self.pattern.gather(self.ridge * point.x**2).sum(1)
        return (self.pattern.totals(residual, residual)[:, 0, 0] + ridges) / 2, residual

    def gradients(self, residual: Tensor, x: Tensor) -> Tensor:
        """Each block's, where the residuals are these, if the Jacobian is still the same."""
        pulled = self.pattern.totals(self.jacobian_values, residual)[..., 0]
        return pulled + self.pattern.gather(self.ridge * x)

    @functools.cached_property
    def _matrices(self) -> tuple[Tensor, Tensor]:
        """J and Jᵀ."""
        jacobian = self.pattern.matrix(self.jacobian_values.permute(1, 2, 0), self.pattern.owners)
        return compressed(jacobian), compressed(jacobian.t())

    def _product(self, v: Tensor) -> Tensor:
        jacobian, transposed = self._matrices
        return sparse_product(transposed, sparse_product(jacobian, v))

    def diagonal(self) -> Tensor:
        return self.pattern.scatter(self.blocks.diagonal(0, 1, 2))
