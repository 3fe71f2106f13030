"""Many separate fits in one loss of any kind, such as a likelihood: the Hessian, in blocks."""

import functools
import math

import torch
from torch import Tensor

from ...graph.sparsity import Pattern
from ...graph.summands import read_summand_values
from ...numerics import Noise, widest
from .. import tuning
from ..objective import Point
from .choice import SELECTIONS
from .recorded import RecordedCurvature
from .sparse import SparseCurvature


class SeparateSums(SparseCurvature):
    """Each fit's block is its Hessian, with any negative curvature turned positive.

    The pattern's residuals are the loss's summands, which the closure's calls must note.
    """

    has_residuals = False

    def __init__(self, point: Point) -> None:
        RecordedCurvature.__init__(self, "hessian", SELECTIONS["hessian"][0], point)

    def measure(self, pattern: Pattern) -> bool:
        """Find the blocks, by one product for each parameter of a fit. Tell if that worked."""
        self.pattern = pattern
        summands = self._summands(self.point)
        if summands is None or not self.has_products:
            return False
        self.losses = self._totals(summands, self.point)
        self.loss_sizes = self._totals(summands.abs(), self.point)
        units = torch.eye(pattern.places.shape[1], dtype=summands.dtype, device=summands.device)
        shifts = (pattern.scatter(unit.expand(pattern.places.shape)) for unit in units)
        columns = [pattern.gather(RecordedCurvature._product(self, shift)) for shift in shifts]
        self._blocks_without_ridge = _made_positive(torch.stack(columns, 1).nan_to_num_(0, 0, 0))
        ridges = pattern.gather(self.ridge + torch.zeros_like(self.point.x))
        self.blocks = self._blocks_without_ridge + ridges.diag_embed()
        return True

    def is_separate(self) -> bool:
        """Move a random half of the fits, and tell whether the others' losses stay as they are."""
        start, pattern = self.point, self.pattern
        is_moved = Noise(0, start.x).signs(len(pattern.places)) > 0
        x = pattern.gather(start.x)
        shift = tuning.SEPARATION_PROBE * (x.abs() + tuning.SEPARATION_PROBE)
        downhill = -pattern.gather(start.gradient).sign()
        moved = pattern.scatter(x + shift * downhill * is_moved[:, None])
        term = start.objective.term
        losses, _ = self.losses_at(start.objective.at(term.project(moved) if term else moved))
        is_unchanged = (losses - self.losses).abs() <= self._rounding
        return bool((is_unchanged | is_moved).all())

    @functools.cached_property
    def _rounding(self) -> Tensor:
        return tuning.NOISE_IN_ROUNDING_UNITS * self.point.objective.epsilon * self.loss_sizes

    def _summands(self, point: Point) -> Tensor | None:
        parts = point.recording and read_summand_values(point.recording.tape)
        if not parts or sum(part.values.numel() for part in parts) != len(self.pattern.owners):
            return None
        return torch.cat([(part.weight * part.values).flatten() for part in parts])

    def _totals(self, summands: Tensor, point: Point) -> Tensor:
        """Add up each fit's summands, and its weight decay."""
        ridges = self.pattern.gather(self.ridge * point.x**2).sum(1)
        return self.pattern.sums(summands) + ridges / 2

    def losses_at(self, point: Point) -> tuple[Tensor, Tensor]:
        summands = self._summands(point)
        if summands is None:
            return torch.full_like(self.losses, math.inf), self.losses[:0]
        return self._totals(summands, point), self.losses[:0]

    def _product(self, v: Tensor) -> Tensor:
        rows = self.pattern.gather(v)[..., None]
        return self.pattern.scatter((self._blocks_without_ridge @ rows)[..., 0])


def _made_positive(blocks: Tensor) -> Tensor:
    """Take the absolute value of the eigenvalues, in the units of each block's own diagonal."""
    blocks = (blocks + blocks.mT) / 2
    is_indefinite = torch.linalg.cholesky_ex(blocks)[1] != 0
    indefinite = blocks[is_indefinite]
    scales = indefinite.diagonal(0, 1, 2).abs().sqrt()
    scales = scales.where(scales > 0, 1)
    units = scales[:, None] * scales[..., None]
    # Not every device has an eigendecomposition.
    values, vectors = torch.linalg.eigh(widest((indefinite / units).cpu()).nan_to_num(0, 0, 0))
    positive = (vectors * values.abs()[:, None]) @ vectors.mT
    blocks[is_indefinite] = positive.to(blocks.dtype).to(blocks.device) * units
    return blocks
