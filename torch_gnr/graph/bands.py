"""An order of the parameters in which JᵀJ is block tridiagonal, for a sparse Jacobian J.

A *block* is a small set of parameters that are used together (see `pattern.py`). Two blocks are
neighbours if a residual depends on both. The order pays off if the graph of neighbours is long and
thin, like a chain. A breadth-first search from one end of it sorts the blocks into *layers* by
their distance from that end. These have nothing to do with a network's layers. A residual can only
join a layer to itself or to the next, so the lower half of JᵀJ is kept as one *strip* for each
layer: that layer's rows, in the columns of the layer before and of its own.

    [ A₀        ]      strip 0 = [A₀]
    [ C₁ A₁     ]      strip 1 = [C₁ A₁]
    [    C₂ A₂  ]      strip 2 = [C₂ A₂]
"""

import functools
import itertools

import torch
from torch import Tensor

# A layer with fewer parameters is merged with the next, since each layer costs a few calls.
_FEWEST_PARAMETERS_PER_LAYER = 48


class Bands:
    """The layers of a sparsity pattern, and the assembly of JᵀJ in their strips.

    The arguments are those of a `Pattern`: each block's indices in the flat parameters as
    (blocks + 1, width), each residual's blocks as (residuals, blocks per residual), and the number
    of parameters. The indices are padded with `size`. The extra last block is all padding, and
    fills up the rows of residuals that have fewer blocks than others.

    Attributes:
        layer_sizes: How many parameters each layer has.
        unmerged_layer_count: How many layers there are before thin ones are merged, which is the
            length of the graph of neighbours.
    """

    def __init__(self, block_entries: Tensor, residual_blocks: Tensor, size: int) -> None:
        self._block_entries = block_entries
        self._residual_blocks = residual_blocks
        self._size = size
        block_sizes = (block_entries < size).sum(1).tolist()
        block_count = len(block_entries) - 1  # Without the padding block.
        layers = _split_into_layers(_find_neighbours(residual_blocks, block_count))
        self.unmerged_layer_count = len(layers)

        self._block_order: list[int] = []
        self.layer_sizes = [0]
        for layer in layers:
            if self.layer_sizes[-1] >= _FEWEST_PARAMETERS_PER_LAYER:
                self.layer_sizes.append(0)
            self._block_order += layer
            self.layer_sizes[-1] += sum(block_sizes[block] for block in layer)
        self._strip_widths = [
            before + own for before, own in itertools.pairwise([0, *self.layer_sizes])
        ]
        self._strip_entries = [
            height * width
            for height, width in zip(self.layer_sizes, self._strip_widths, strict=True)
        ]

    @property
    def entries(self) -> int:
        """How many numbers `gram` holds: the strips, and the products that are added into them."""
        entries_per_row = self._residual_blocks.shape[1] * self._block_entries.shape[1]
        return sum(self._strip_entries) + len(self._residual_blocks) * entries_per_row**2

    @property
    def flops(self) -> int:
        """About how many operations a Cholesky factorisation of the strips takes."""
        strips = zip(self._strip_entries, self._strip_widths, strict=True)
        return sum(entries * width for entries, width in strips)

    @functools.cached_property
    def order(self) -> Tensor:
        """The indices of the flat parameters, layer after layer."""
        indices = self._block_entries[self._block_order].flatten()
        return indices[indices < self._size]

    def gram(self, jacobian: Tensor) -> list[Tensor]:
        """Return the strips of JᵀJ, each as (its layer's size, that plus the previous layer's).

        The `jacobian` holds the nonzeros of J, as (width, residuals, blocks per residual).
        """
        rows = jacobian.permute(1, 2, 0).flatten(1)
        products = (rows[:, :, None] * rows[:, None]).flatten()
        buffer = rows.new_zeros(sum(self._strip_entries) + 1)
        buffer.scatter_add_(0, self._product_targets, products)
        strips = buffer[:-1].split(self._strip_entries)
        return [strip.view(size, -1) for strip, size in zip(strips, self.layer_sizes, strict=True)]

    @functools.cached_property
    def _product_targets(self) -> Tensor:
        """For each row of J and each two of its entries, where their product is added.

        The targets index a flat buffer of all strips. One more entry at its end takes the products
        that are not stored: those with padding, and those to the right of a strip.
        """
        device = self.order.device
        # These have an entry for each layer.
        sizes = torch.tensor(self.layer_sizes, device=device)
        starts = sizes.cumsum(0) - sizes
        strip_widths = torch.tensor(self._strip_widths, device=device)
        strip_offsets = (sizes * strip_widths).cumsum(0) - sizes * strip_widths

        # These have an entry for each flat parameter, and a meaningless last one for the padding.
        position = torch.cat([self.order.argsort(), self.order.new_zeros(1)])
        layer = torch.repeat_interleave(sizes)[position]
        row_offset = strip_offsets[layer] + (position - starts[layer]) * strip_widths[layer]
        # Take off the strip's first column. Entry (i, j) is then at row_offset[i] + position[j].
        row_offset -= starts[layer] + sizes[layer] - strip_widths[layer]

        parameters = self._block_entries[self._residual_blocks].flatten(1)  # (residuals, entries)
        is_parameter = parameters < self._size
        is_stored = layer[parameters][:, :, None] >= layer[parameters][:, None]
        is_stored &= is_parameter[:, :, None] & is_parameter[:, None]
        targets = row_offset[parameters][:, :, None] + position[parameters][:, None]
        return targets.where(is_stored, sum(self._strip_entries)).flatten()


def _find_neighbours(residual_blocks: Tensor, block_count: int) -> list[list[int]]:
    """List for each block those that share a residual with it. Index `block_count` is padding."""
    column_count = residual_blocks.shape[1]
    column_pairs = torch.triu_indices(column_count, column_count, 1).to(residual_blocks.device)
    first, second = residual_blocks[:, column_pairs].unbind(1)
    are_both_blocks = (first < block_count) & (second < block_count)
    # Each pair is coded as one integer, so that `unique` can drop the repeated ones.
    pair_codes = (first * block_count + second)[are_both_blocks].unique()
    neighbours: list[list[int]] = [[] for _ in range(block_count)]
    for code in pair_codes.tolist():
        one, other = divmod(code, block_count)
        neighbours[one].append(other)
        neighbours[other].append(one)
    return neighbours


def _split_into_layers(neighbours: list[list[int]]) -> list[list[int]]:
    """Return the blocks of each layer, for one connected component after another.

    A component is searched from one of its ends, which gives many thin layers. An end is found as
    the place where a first search from any of its blocks finishes.
    """
    layers = []
    placed: set[int] = set()
    for block in range(len(neighbours)):
        if block not in placed:
            farthest_layer = _breadth_first_layers(neighbours, block, seen=set())[-1]
            layers += _breadth_first_layers(neighbours, farthest_layer[0], seen=placed)
    return layers


def _breadth_first_layers(
    neighbours: list[list[int]], start: int, seen: set[int]
) -> list[list[int]]:
    """Return the blocks at distance 0, 1, 2, ... from `start`, and add them all to `seen`."""
    layers = []
    layer = [start]
    while layer:
        layers.append(layer)
        seen.update(layer)
        reached = {neighbour for block in layer for neighbour in neighbours[block]}
        layer = sorted(reached - seen)
    return layers
