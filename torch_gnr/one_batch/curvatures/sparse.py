"""The Gauss-Newton matrix of a sum of squares, from a Jacobian that holds only its nonzeros."""

import functools
import math

import torch
from torch import Tensor

from ...graph import sparsity
from ...graph.sparsity import Pattern, compressed, sparse_product
from ...graph.tape import operation
from .. import tuning
from ..objective import Point
from .choice import SELECTIONS
from .recorded import RecordedCurvature

_LOOKUPS = {"Embedding", "Gather", "Index", "IndexSelect"}


class SparseCurvature(RecordedCurvature):
    """`blocks` are those on its diagonal, with the ridge. Until `measure`, it has no pattern."""

    def __init__(self, point: Point) -> None:
        super().__init__("gauss_newton", SELECTIONS["gauss_newton"][0], point)
        (self._share,) = point.each(self.share)

    def _flat(self, outputs: list[Tensor]) -> Tensor:
        pairs = zip(self._share.terms.heads, outputs, strict=True)
        parts = [head.root(z).flatten() for head, z in pairs]
        return torch.cat(parts) if parts[1:] else parts[0]

    def push(self, v: Tensor) -> Tensor:
        return next(self.point.each(lambda _: self._flat(self._share.jacobian.push(v))))

    def measure(self, pattern: Pattern) -> bool:
        """Whether the Jacobian of this pattern gives each block the gradient that autograd did."""
        point, self.pattern = self.point, pattern
        self._values = values = pattern.jacobian(self.push, point.x)
        self.blocks = pattern.totals(values, values)
        self.blocks.diagonal(0, 1, 2).add_(pattern.gather(self.ridge + torch.zeros_like(point.x)))
        self.losses, residual = self.losses_at(point)
        error = pattern.gather(point.gradient) - self.gradients(residual, point.x)
        allowed = self.blocks.diagonal(0, 1, 2).sum(1).sqrt() * self.losses.sqrt()
        return bool((error.norm(dim=1) <= next(point.each(lambda r: r.tolerance)) * allowed).all())

    def losses_at(self, point: Point) -> tuple[Tensor, Tensor]:
        """The terms that each block has a part in, and the residuals, weighted as at x."""
        heads = point.recording.unchecked_terms.heads if point.recording else []
        if [head.shape for head in heads] == [head.shape for head in self._share.terms.heads]:
            residual = self._flat([head.outputs.values for head in heads])[None, :, None]
        else:
            residual = torch.full_like(self._values[:1], math.inf)
        ridges = self.pattern.gather(self.ridge * point.x**2).sum(1)
        return (self.pattern.totals(residual, residual)[:, 0, 0] + ridges) / 2, residual

    def gradients(self, residual: Tensor, x: Tensor) -> Tensor:
        """Each block's, where the residuals are these, if the Jacobian is still the same."""
        pulled = self.pattern.totals(self._values, residual)[..., 0]
        return pulled + self.pattern.gather(self.ridge * x)

    @functools.cached_property
    def _matrices(self) -> tuple[Tensor, Tensor]:
        """J and Jᵀ."""
        jacobian = self.pattern.matrix(self._values.permute(1, 2, 0), self.pattern.owners)
        return compressed(jacobian), compressed(jacobian.t())

    def _product(self, v: Tensor) -> Tensor:
        jacobian, transposed = self._matrices
        return sparse_product(transposed, sparse_product(jacobian, v))

    def diagonal(self) -> Tensor:
        return self.pattern.scatter(self.blocks.diagonal(0, 1, 2))


class Patterns:
    """Keeps the pattern between steps. It is not saved, since it would be found again."""

    _key: object = None

    def curvature(self, point: Point, opening: bool) -> SparseCurvature | None:
        """Tracing takes many products, so at the `opening` it waits unless rows are looked up."""
        layout, recording = point.objective.layout, point.recording
        if recording is None or not point.objective.is_whole or point.structure.not_squares:
            return None
        shapes = [head.shape for head in recording.unchecked_terms.heads]
        if self._key != (layout, shapes):
            # A table, or the left factor of a product, may have rows that have nothing in common.
            layers = any(use.position for use in recording.layers.uses)
            self._key, self._may_trace = (layout, shapes), layout.size > tuning.SMALL and not layers
            self._pattern = None if layers else sparsity.guessed(layout, shapes)
        waits = opening and _LOOKUPS.isdisjoint(map(operation, recording.tape))
        if self._pattern is None and (waits or not self._may_trace):
            return None
        if not ((found := SparseCurvature(point)).least_squares and found.has_products):
            return None
        if self._pattern is not None and found.measure(self._pattern):
            return found
        self._pattern = None
        if self._may_trace and not waits:
            pattern = sparsity.traced(layout, shapes, found.push)
            self._may_trace = pattern is not None and found.measure(pattern)
            self._pattern = pattern if self._may_trace else None
        return found if self._pattern else None
