"""Finds which blocks of parameters each residual depends on, by Jacobian products alone.

A *block* is a small set of parameters that are used together (see `pattern.py`), and J is the
Jacobian of the residuals. If v is NaN in some blocks and zero elsewhere, then Jv is NaN in just the
residuals that depend on those blocks, even where the derivative happens to be zero.

The search is a bisection for all residuals at once. It starts with one *range* that holds every
block. Each round halves all ranges, and finds out which halves each residual depends on, until the
ranges are single blocks. Ranges that share no residual can have the same *colour*, and all ranges
of one colour are tested in the same products.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..layout import Layout
from .pattern import (
    MOST_BLOCKS_PER_RESIDUAL,
    MOST_COLOURS,
    NO_BLOCK,
    WIDEST_BLOCK,
    JacobianProduct,
    Pattern,
    colour_blocks,
)


def trace_residual_blocks(
    layout: Layout,
    block_groups: list[Tensor],
    residual_count: int,
    jvp: JacobianProduct,
    gives_up_early: bool = False,
) -> Tensor | None:
    """Return the blocks of each residual, in descending order and padded with `NO_BLOCK`.

    Each of the `block_groups` is (blocks, entries), with each block's indices in the flat vector.
    The result is (residuals, blocks per residual), or None if the Jacobian is not sparse enough.
    With `gives_up_early`, it is None after one product if a typical block reaches most residuals.
    """
    if max(group.shape[1] for group in block_groups) > WIDEST_BLOCK:
        return None

    # A block's code is the number of its group, followed by the bits of its row in that group.
    # A range is named by the leading bits that the codes of its blocks share.
    group_lengths = [len(group) for group in block_groups]
    row_bits = (max(group_lengths) - 1).bit_length()
    codes = torch.cat(
        [
            (number << row_bits) + torch.arange(length, device=layout.device)
            for number, length in enumerate(group_lengths)
        ]
    )
    residual_ranges = codes.new_zeros(residual_count, 1)
    tester = _DependencyTester(layout, Pattern(block_groups, residual_ranges), jvp)
    if gives_up_early:
        # The typical block is the second one of the largest group.
        largest_group = group_lengths.index(max(group_lengths))
        is_typical = codes == (largest_group << row_bits) + 1
        if 2 * tester.dependent_residuals(is_typical).sum() > residual_count:
            return None

    code_bits = int(codes[-1]).bit_length()
    for shift in reversed(range(code_bits)):
        residual_halves = _halve_ranges(residual_ranges, codes >> shift, tester)
        if residual_halves is None:
            return None
        residual_ranges = residual_halves
    # Each range is now the code of one block.
    residual_blocks = torch.searchsorted(codes, residual_ranges.contiguous())
    return residual_blocks.where(residual_ranges >= 0, NO_BLOCK)


class _DependencyTester:
    """Tests which residuals depend on a set of blocks. Of `pattern`, only the blocks matter."""

    def __init__(self, layout: Layout, pattern: Pattern, jvp: JacobianProduct) -> None:
        self._layout = layout
        self._pattern = pattern
        self._jvp = jvp

    def dependent_residuals(self, is_chosen: Tensor) -> Tensor:
        """Return a mask of the residuals that depend on any block in the mask `is_chosen`."""
        with_padding_block = F.pad(is_chosen, (0, 1))
        by_block = with_padding_block[:, None].expand_as(self._pattern.block_entries)
        is_chosen_entry = self._pattern.scatter(by_block)
        v = self._layout.zeros(self._layout.size).masked_fill_(is_chosen_entry, math.nan)
        with torch.autograd.set_detect_anomaly(False):  # It would raise at the first NaN.
            return self._jvp(v).isnan()


def _halve_ranges(
    residual_ranges: Tensor, half_of_block: Tensor, tester: _DependencyTester
) -> Tensor | None:
    """Do one round: from the ranges that each residual depends on, find the halves that it does.

    Range r has the halves 2r and 2r + 1, and `half_of_block` says which one each block lies in.
    `residual_ranges` and the result have a descending row for each residual, padded with
    `NO_BLOCK`. The result is None if the round takes too many products, or a residual depends on
    too many halves.
    """
    range_count = int(half_of_block[-1]) // 2 + 1
    colours = colour_blocks(residual_ranges, range_count + 1)
    # Each colour gets two products: one for the first halves of its ranges, one for the second.
    product_of_block = 2 * colours[half_of_block // 2] + half_of_block % 2
    colour_count = int(product_of_block.max()) // 2 + 1
    if colour_count > MOST_COLOURS:
        return None
    product_count = 2 * colour_count
    is_reached = torch.stack(
        [tester.dependent_residuals(product_of_block == k) for k in range(product_count)], 1
    )

    # The halves of `NO_BLOCK` are −2 and −1, which index the two empty entries that end this mask.
    has_blocks = torch.bincount(half_of_block, minlength=2 * len(colours)) > 0
    candidates = torch.cat([2 * residual_ranges, 2 * residual_ranges + 1], 1)
    product_of_candidate = 2 * colours[candidates >> 1] + candidates % 2
    product_of_candidate.clamp_(0, product_count - 1)
    is_dependency = is_reached.gather(1, product_of_candidate) & has_blocks[candidates]
    most_per_residual = int(is_dependency.sum(1).max())
    if most_per_residual > MOST_BLOCKS_PER_RESIDUAL:
        return None
    halves = candidates.where(is_dependency, NO_BLOCK).sort(1, descending=True).values
    return halves[:, : max(1, most_per_residual)]
