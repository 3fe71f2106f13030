"""The sparsity pattern of a Jacobian: which blocks of parameters each residual depends on.

A *block* is a small set of parameters that are used together, such as the coordinates of one point
or the coefficients of one fitted curve. `sparsity.py` forms the blocks and finds the pattern.

Everything is stored in rectangular tensors, with two kinds of padding. A block that is narrower
than the widest is filled up with an index one past the last parameter. A residual that depends on
fewer blocks than others is filled up with the *padding block*, an extra last block that is empty.
In shapes, `width` is the number of entries of the widest block.
"""

import functools
import itertools
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .bands import Bands

# The product v ↦ Jv: from a change of the flat parameters to the change of all residuals.
JacobianProduct = Callable[[Tensor], Tensor]

# The limits within which a pattern is worth using.
WIDEST_BLOCK = 32  # Each entry of a block costs a product Jv, and each block a dense matrix.
MOST_BLOCKS_PER_RESIDUAL = 16  # With more, a product through the graph is as cheap as a sparse one.
MOST_COLOURS = 256  # Each colour (see `colour_blocks`) costs its own products Jv.

NO_BLOCK = -1  # Stands for the padding block while a pattern is being found.


class Pattern:
    """A sparsity pattern, with the operations on Jacobians and vectors that follow it.

    It is built from `block_groups`, which are matrices of (blocks, entries) that hold indices of
    the flat parameters, and `residual_blocks`, whose rows list each residual's blocks in descending
    order and are padded with `NO_BLOCK`. Blocks are numbered group after group.

    Attributes:
        size: How many parameters there are.
        block_entries: Each block's indices in the flat parameters, as (blocks + 1, width).
        residual_blocks: The blocks that each residual depends on, as (residuals, blocks per
            residual).
        is_separate: Whether each residual depends on one block, so that the problem falls apart
            into independent fits.
        entry_positions: For each flat parameter, where it lies in the flattened `block_entries`.
        colours: A colour for each block, such that blocks of one colour share no residual. That of
            the padding block is −1.
    """

    def __init__(self, block_groups: list[Tensor], residual_blocks: Tensor) -> None:
        self.size = sum(group.numel() for group in block_groups)
        width = max(group.shape[1] for group in block_groups)
        padded_groups = [
            F.pad(group, (0, width - group.shape[1]), value=self.size) for group in block_groups
        ]
        self.block_entries = F.pad(torch.cat(padded_groups), (0, 0, 0, 1), value=self.size)
        self._block_count = len(self.block_entries) - 1
        # The modulo turns `NO_BLOCK` into the index of the padding block.
        self.residual_blocks = residual_blocks % len(self.block_entries)
        self.is_separate = residual_blocks.shape[1] == 1
        self.entry_positions = self.block_entries.flatten().argsort()[: self.size]
        self.colours = colour_blocks(residual_blocks, len(self.block_entries))

        # If the blocks have equally many residuals, in order, a reshape can replace a scatter.
        blocks = torch.arange(self._block_count, device=residual_blocks.device)
        in_equal_runs = blocks.repeat_interleave(len(residual_blocks) // self._block_count)
        self._has_equal_runs = torch.equal(residual_blocks, in_equal_runs[:, None])

    @functools.cached_property
    def bands(self) -> Bands:
        """An order of the parameters that makes JᵀJ banded, for a direct solve."""
        return Bands(self.block_entries, self.residual_blocks, self.size)

    def gather(self, v: Tensor, padding: float = 0.0) -> Tensor:
        """Arrange a flat vector by blocks, as (blocks + 1, width)."""
        return F.pad(v, (0, 1), value=padding)[self.block_entries]

    def scatter(self, rows: Tensor) -> Tensor:
        """Undo `gather`: turn (blocks + 1, width) into a flat vector."""
        return rows.flatten()[self.entry_positions]

    def sum_by_block(self, values: Tensor) -> Tensor:
        """Add up (residuals,) values for each block, to (blocks + 1,). It needs `is_separate`."""
        if self._has_equal_runs:
            return F.pad(values.view(self._block_count, -1).sum(1), (0, 1))
        return values.new_zeros(len(self.block_entries)).scatter_add_(
            0, self.residual_blocks[:, 0], values
        )

    def inner_products_by_block(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the inner products of each `left[i]` and `right[k]` over each block's residuals.

        Both are (any count, residuals, blocks per residual or 1). The result is
        (blocks + 1, len(left), len(right)). With the result of `jacobian` on both sides, it holds
        the diagonal blocks of JᵀJ.
        """
        if self._has_equal_runs:
            left = left.view(len(left), self._block_count, -1).movedim(1, 0)
            right = right.view(len(right), self._block_count, -1).movedim(1, 0)
            return F.pad(left @ right.mT, (0, 0, 0, 0, 0, 1))  # Zeros for the padding block.
        result = left.new_zeros(len(left), len(right), len(self.block_entries))
        for i, k in itertools.product(range(len(left)), range(len(right))):
            products = (left[i] * right[k]).expand(self.residual_blocks.shape)
            result[i, k].scatter_add_(0, self.residual_blocks.flatten(), products.flatten())
        return result.movedim(2, 0).contiguous()

    def sparse_matrix(self, values: Tensor, row_blocks: Tensor) -> Tensor:
        """Return a COO matrix of (rows, parameters), without zeros or padding.

        `values` is (rows, blocks per row, width), and `row_blocks` is (rows, blocks per row).
        `values[i, k]` goes to row i, in the columns of the block `row_blocks[i, k]`.
        """
        columns = self.block_entries[row_blocks]
        stored = ((columns < self.size) & (values != 0)).nonzero(as_tuple=True)
        indices = torch.stack([stored[0], columns[stored]])
        shape = (len(row_blocks), self.size)
        return torch.sparse_coo_tensor(indices, values[stored], shape, check_invariants=False)

    def jacobian(self, jvp: JacobianProduct, like: Tensor) -> Tensor:
        """Compute the nonzeros of J, as (width, residuals, blocks per residual).

        Blocks of one colour share no residual, so one call of `jvp`, which is v ↦ Jv, gives the
        column for the k-th entry of every one of them. The result has the dtype and device of
        `like`.
        """
        values = like.new_zeros(self.block_entries.shape[1], *self.residual_blocks.shape)
        colours_by_residual = self.colours[self.residual_blocks]
        colour_count = int(self.colours.max()) + 1
        for colour in range(colour_count):
            entries = self.block_entries[self.colours == colour]
            has_colour = colours_by_residual == colour
            widest_block = int((entries < self.size).sum(1).max())
            for k in range(widest_block):
                # The padding of narrower blocks lands in an extra last entry, which is cut off.
                v = like.new_zeros(self.size + 1).index_fill_(0, entries[:, k], 1)
                torch.where(has_colour, jvp(v[:-1])[:, None], values[k], out=values[k])
        return values


def colour_blocks(residual_blocks: Tensor, count: int) -> Tensor:
    """Colour `count` blocks greedily, so that those of any one residual all differ.

    Each row of `residual_blocks` must descend, and end in any `NO_BLOCK`. The last of the `count`
    blocks is the padding block, whose colour is −1. The result is (count,), of colours 0, 1, ...
    """
    column_count = residual_blocks.shape[1]
    column_pairs = torch.triu_indices(column_count, column_count, 1).to(residual_blocks.device)
    later, earlier = residual_blocks[:, column_pairs].unbind(1)
    # Each pair is coded as one integer. `unique` drops repeats, and sorts by the later block.
    pair_codes = (later * count + earlier)[earlier >= 0].unique()
    colours = [0] * (count - 1) + [-1]
    for block, codes in itertools.groupby(pair_codes.tolist(), key=lambda code: code // count):
        taken = {colours[code % count] for code in codes}
        colours[block] = next(colour for colour in itertools.count() if colour not in taken)
    return torch.tensor(colours, device=residual_blocks.device)
