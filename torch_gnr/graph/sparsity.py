"""Three ways to find a Jacobian's sparsity pattern, from the cheapest to the most general.

- `guess_separate_fits` recognises many independent fits by the shapes of the parameters and the
  residuals.
- `guess_from_lookups` reads the pattern from the indices of *lookups*, such as `points[first]`.
- `trace_pattern` finds it by Jacobian products alone.

The first two are guesses, which the caller must check. All work on *blocks* of parameters: a block
is a row of a parameter, together with the same row of every parameter that has as many rows.

The residuals are those of all terms of the loss, flattened and concatenated. `shapes` has the shape
of each term's residuals, and `jvp` is the product v ↦ Jv for all of them.
"""

import functools
import itertools
import operator
from collections import defaultdict
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..layout import Layout, Slot, as_real
from .lookups import Lookup
from .pattern import (
    MOST_BLOCKS_PER_RESIDUAL,
    MOST_COLOURS,
    NO_BLOCK,
    WIDEST_BLOCK,
    JacobianProduct,
    Pattern,
)
from .pattern_tracing import trace_residual_blocks


def guess_separate_fits(
    layout: Layout, shapes: Sequence[torch.Size], are_losses: bool = False
) -> Pattern | None:
    """Return the pattern of independent fits, one for each block, if the shapes suggest that.

    They do if each term's leading or trailing dimensions count the blocks, or it is a vector that
    divides evenly among blocks of several entries. Some term must also have more residuals than
    there are blocks. With `are_losses`, the shapes are those of losses and not of residuals. One
    loss for each block of several entries is then enough, since each fit may have added up its own.
    """
    block_groups = _split_into_blocks(layout, shapes[0])
    block_count, block_width = block_groups[0].shape
    if len(block_groups) > 1 or block_width > WIDEST_BLOCK or block_count <= 1:
        return None

    blocks = torch.arange(block_count, device=layout.device)
    blocks_by_term = []
    for shape in shapes:
        residuals_per_block = shape.numel() // block_count
        may_be_flattened = len(shape) == 1 and block_width > 1 and shape[0] % block_count == 0
        if may_be_flattened or _leading_dims_multiply_to(block_count, shape):
            blocks_by_term.append(blocks.repeat_interleave(residuals_per_block))
        elif _leading_dims_multiply_to(block_count, shape[::-1]):
            blocks_by_term.append(blocks.repeat(residuals_per_block))
        else:
            return None

    has_several_residuals_per_fit = max(map(len, blocks_by_term)) > block_count
    may_be_summed_per_fit = are_losses and block_width > 1
    if not (has_several_residuals_per_fit or may_be_summed_per_fit):
        return None
    return Pattern(block_groups, torch.cat(blocks_by_term)[:, None])


def guess_from_lookups(
    layout: Layout, shapes: Sequence[torch.Size], lookups: Sequence[Lookup], jvp: JacobianProduct
) -> Pattern | None:
    """Guess that the k-th row of the residuals uses the k-th row of each lookup of that length.

    That spares the hundreds of products that tracing takes. Only the terms that no lookup matches
    are traced. The result is None if none matches, or if the pattern is not sparse enough.
    """
    block_groups = _split_into_blocks(layout, shapes[0])
    if max(group.shape[1] for group in block_groups) > WIDEST_BLOCK:
        return None
    blocks_by_term = [_blocks_from_lookups(block_groups, shape, lookups) for shape in shapes]
    if all(blocks is None for blocks in blocks_by_term):
        return None

    start = 0
    for term, shape in enumerate(shapes):
        count = shape.numel()
        if blocks_by_term[term] is None:
            term_jvp = functools.partial(_slice_of_product, jvp, slice(start, start + count))
            blocks_by_term[term] = trace_residual_blocks(layout, block_groups, count, term_jvp)
        start += count

    found = [blocks for blocks in blocks_by_term if blocks is not None]
    most_per_residual = max(blocks.shape[1] for blocks in found)
    if len(found) < len(shapes) or most_per_residual > MOST_BLOCKS_PER_RESIDUAL:
        return None
    residual_blocks = torch.cat(
        [
            F.pad(blocks, (0, most_per_residual - blocks.shape[1]), value=NO_BLOCK)
            for blocks in found
        ]
    )
    pattern = Pattern(block_groups, residual_blocks)
    return pattern if pattern.colours.max() < MOST_COLOURS else None


def trace_pattern(
    layout: Layout, shapes: Sequence[torch.Size], jvp: JacobianProduct
) -> Pattern | None:
    """Find the pattern by products alone. Return None if there is little sparsity to find."""
    block_groups = _split_into_blocks(layout, shapes[0])
    residual_count = sum(shape.numel() for shape in shapes)
    residual_blocks = trace_residual_blocks(
        layout, block_groups, residual_count, jvp, gives_up_early=True
    )
    if residual_blocks is None:
        return None
    return Pattern(block_groups, residual_blocks)


def _split_into_blocks(layout: Layout, residual_shape: torch.Size) -> list[Tensor]:
    """Return the blocks' indices in the flat parameters, in groups of (blocks, entries).

    Parameters with equally many rows form one group, and their rows are joined.
    """
    by_row_count = defaultdict(list)
    for slot in layout.slots:
        rows = _rows_of_parameter(slot, residual_shape, layout.device)
        by_row_count[len(rows)].append(rows)
    return [torch.cat(parameters, 1) for parameters in by_row_count.values()]


def _rows_of_parameter(slot: Slot, residual_shape: torch.Size, device: torch.device) -> Tensor:
    """Return a parameter's flat indices as (rows, entries), where a row is likely used as a whole.

    The entries of a row run along the last dimension if that is short, or else along the first.
    Where neither is, and in a vector, each entry is a row of its own. So it is in a parameter whose
    shape is a leading or trailing part of `residual_shape`, which suggests one entry for each fit.
    """
    shape = as_real(slot.parameter).shape
    single_entries = torch.arange(slot.span.start, slot.span.stop, device=device)[:, None]
    # A (height, width) map that is fitted to (height, width, time) residuals has one entry per fit.
    leading_dims = residual_shape[: len(shape)]
    trailing_dims = residual_shape[-len(shape) :]
    has_one_entry_per_fit = shape != residual_shape and shape in (leading_dims, trailing_dims)
    if len(shape) <= 1 or has_one_entry_per_fit:
        return single_entries
    first_dim_counts_rows = shape[-1] <= shape[0] or shape[:1] == residual_shape[:1]
    if shape[-1] <= WIDEST_BLOCK and first_dim_counts_rows:
        return single_entries.view(-1, shape[-1])
    if shape[0] <= WIDEST_BLOCK:
        return single_entries.view(shape[0], -1).T
    return single_entries


def _leading_dims_multiply_to(count: int, shape: Sequence[int]) -> bool:
    """Tell whether the first one or more dimensions of a shape have `count` entries in all."""
    return count in itertools.accumulate(shape, operator.mul)


def _slice_of_product(jvp: JacobianProduct, span: slice, v: Tensor) -> Tensor:
    """Return the part of Jv that belongs to one term's residuals."""
    return jvp(v)[span]


def _blocks_from_lookups(
    block_groups: list[Tensor], shape: torch.Size, lookups: Sequence[Lookup]
) -> Tensor | None:
    """Guess the blocks of one term's residuals, as (residuals, blocks per residual).

    A lookup is taken to index the group that has as many blocks as its source has rows. The blocks
    of a group that nothing indexes are taken to be shared by all residuals. The result is None if
    no lookup matches the term, or if a residual would have too many blocks.
    """
    columns = []
    shared_blocks: list[int] = []
    first_block = 0
    for group in block_groups:
        group_lookups = [lookup for lookup in lookups if lookup.source_rows == len(group)]
        for lookup in group_lookups:
            rows = _indices_for_each_residual(lookup.indices, shape)
            if rows is not None:
                columns.append(first_block + rows)
        if not group_lookups:
            shared_blocks += range(first_block, first_block + len(group))
        first_block += len(group)

    blocks_per_residual = sum(part.shape[1] for part in columns) + len(shared_blocks)
    if not columns or blocks_per_residual > MOST_BLOCKS_PER_RESIDUAL:
        return None
    columns.append(columns[0].new_tensor(shared_blocks).expand(shape.numel(), -1))
    return _without_repeats(torch.cat(columns, 1).sort(1, descending=True).values)


def _indices_for_each_residual(indices: Tensor, shape: torch.Size) -> Tensor | None:
    """Repeat a lookup's (results, rows) indices to (residuals, rows), for residuals of `shape`.

    The lookup's results must run along the first dimension of the residuals or along the last, or
    divide a flat vector of them evenly. Otherwise the result is None.
    """
    result_count = len(indices)
    repeats = shape.numel() // result_count
    matches_first_dim = shape[:1] == indices.shape[:1]
    matches_last_dim = len(shape) > 1 and shape[-1] == result_count
    may_be_flattened = len(shape) == 1 and shape.numel() % result_count == 0
    if matches_first_dim or may_be_flattened:
        return indices.repeat_interleave(repeats, 0)
    if matches_last_dim:
        return indices.repeat(repeats, 1)
    return None


def _without_repeats(residual_blocks: Tensor) -> Tensor:
    """Drop the repeated blocks from each descending row, and the columns that are left empty."""
    is_repeat = residual_blocks[:, 1:] == residual_blocks[:, :-1]
    residual_blocks[:, 1:].masked_fill_(is_repeat, NO_BLOCK)
    most_per_residual = int((residual_blocks >= 0).sum(1).max())
    return residual_blocks.sort(1, descending=True).values[:, :most_per_residual]
