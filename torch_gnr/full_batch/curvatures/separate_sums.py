"""The curvature of many separate fits in one loss that is no sum of squares, such as a likelihood.

The loss is a sum of *summands*, each of which depends on the parameters of one fit. Its Hessian is
then block diagonal, with the shape (fits, width, width), and each fit has a loss of its own. The
width is the most parameters of one fit. A `Pattern` says which parameters and summands each fit
has. Its `gather` turns a flat vector into the shape (fits, width), and `scatter` turns that back.

The *ridge* is the diagonal term that weight decay adds to the curvature H.
"""

import math

import torch
from torch import Tensor

from ...graph.pattern import Pattern
from ...graph.summands import read_summand_values
from ...numerics import Noise, upcast
from .. import tuning
from ..objective import Point
from .choice import hessian_terms
from .recorded import RecordedCurvature
from .sparse import SparseCurvature


class SeparateSums(SparseCurvature):
    """Each fit's exact Hessian, with any negative eigenvalue replaced by its absolute value.

    The summands take the place of the residuals in the pattern. A graph does not keep them by
    itself, so the closure's calls must note them: see `Point.record_with_summands`.
    """

    has_residuals = False

    def __init__(self, point: Point) -> None:
        # This skips `SparseCurvature.__init__`, which would select the Gauss-Newton matrix.
        RecordedCurvature.__init__(self, "hessian", hessian_terms, point)

    def measure(self, pattern: Pattern) -> bool:
        """Find each fit's loss and block, and tell whether that worked.

        The fits are independent, so one Hessian product gives the same column of every block.
        """
        self.pattern = pattern
        summands = self._summands_at(self.point)
        if summands is None or not self.has_products:
            return False
        self.losses = self._sum_for_each_fit(summands, self.point)
        self.loss_magnitudes = self._sum_for_each_fit(summands.abs(), self.point)

        width = pattern.block_entries.shape[1]
        columns = []
        for unit in torch.eye(width, dtype=summands.dtype, device=summands.device):
            unit_in_every_fit = pattern.scatter(unit.expand(pattern.block_entries.shape))
            # This class's own `_product` needs the blocks, so the product is taken by the graph.
            columns.append(pattern.gather(RecordedCurvature._product(self, unit_in_every_fit)))
        hessians = torch.stack(columns, 1).nan_to_num_(0, 0, 0)
        self._blocks_without_ridge = _with_absolute_eigenvalues(hessians)
        ridges = pattern.gather(self.ridge + torch.zeros_like(self.point.x))
        self.blocks = self._blocks_without_ridge + ridges.diag_embed()
        return True

    def fits_are_separate(self) -> bool:
        """Move a random half of the fits, and tell whether the others' losses stay as they are.

        This calls the closure once.
        """
        start = self.point
        pattern = self.pattern
        is_moved = Noise(0, start.x).signs(len(pattern.block_entries)) > 0
        x = pattern.gather(start.x)
        distances = tuning.SEPARATION_PROBE * (x.abs() + tuning.SEPARATION_PROBE)
        downhill = -pattern.gather(start.gradient).sign()
        moved_x = pattern.scatter(x + distances * downhill * is_moved[:, None])
        penalty = start.objective.composite_term
        if penalty is not None:
            moved_x = penalty.project(moved_x)

        losses, _ = self.losses_at(start.objective.evaluate_at(moved_x))
        noise = tuning.NOISE_IN_ROUNDING_UNITS * start.objective.epsilon * self.loss_magnitudes
        is_unchanged = (losses - self.losses).abs() <= noise
        return bool((is_unchanged | is_moved).all())

    def losses_at(self, point: Point) -> tuple[Tensor, Tensor]:
        """Return each fit's loss at a point, and an empty tensor in place of residuals.

        The losses are infinite if the closure made other summands there.
        """
        summands = self._summands_at(point)
        no_residuals = self.losses[:0]
        if summands is None:
            return torch.full_like(self.losses, math.inf), no_residuals
        return self._sum_for_each_fit(summands, point), no_residuals

    def _summands_at(self, point: Point) -> Tensor | None:
        """Return the weighted summands as a vector, or None if they do not match the pattern."""
        if point.recording is None:
            return None
        parts = read_summand_values(point.recording.tape)
        if not parts:
            return None
        summand_count = sum(part.values.numel() for part in parts)
        if summand_count != len(self.pattern.residual_blocks):
            return None
        return torch.cat([(part.weight * part.values).flatten() for part in parts])

    def _sum_for_each_fit(self, summands: Tensor, point: Point) -> Tensor:
        """Add up each fit's summands and its weight decay, to the shape (fits,)."""
        weighted_squares = self.pattern.gather(self.ridge * point.x**2).sum(1)
        return self.pattern.sum_by_block(summands) + weighted_squares / 2

    def _product(self, v: Tensor) -> Tensor:
        """Return Hv without the ridge, by the blocks."""
        columns = self.pattern.gather(v)[..., None]
        return self.pattern.scatter((self._blocks_without_ridge @ columns)[..., 0])


def _with_absolute_eigenvalues(blocks: Tensor) -> Tensor:
    """Return the symmetrised blocks, with each negative eigenvalue replaced by its absolute value.

    The eigenvalues are those of a block scaled to a unit diagonal, so that the result does not
    depend on the parameters' units.
    """
    blocks = (blocks + blocks.mT) / 2
    is_indefinite = torch.linalg.cholesky_ex(blocks).info != 0
    indefinite = blocks[is_indefinite]
    scales = indefinite.diagonal(0, 1, 2).abs().sqrt()
    scales = scales.where(scales > 0, 1)
    entry_scales = scales[:, None] * scales[..., None]
    # This runs on the host, since not every device has an eigendecomposition.
    scaled = upcast((indefinite / entry_scales).cpu()).nan_to_num(0, 0, 0)
    eigenvalues, eigenvectors = torch.linalg.eigh(scaled)
    positive = (eigenvectors * eigenvalues.abs()[:, None]) @ eigenvectors.mT
    blocks[is_indefinite] = positive.to(blocks.dtype).to(blocks.device) * entry_scales
    return blocks
