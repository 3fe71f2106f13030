"""An order of the parameters in which JᵀJ is block tridiagonal, for a long and thin problem.

A breadth-first search from one end of the problem puts the blocks of parameters into layers, and
a residual can only join a layer to itself or to the next. The matrix is kept as one *strip* for
each layer: its rows, in the columns of the layer before and of its own.
"""

import functools
import itertools

import torch
from torch import Tensor

_LEAST_LAYER = 48  # Parameters. Thinner layers are merged, since each costs a few calls.


class Bands:
    """The layers of a pattern, whose `places` and `owners` are those of `sparsity.Pattern`."""

    def __init__(self, places: Tensor, owners: Tensor, size: int) -> None:
        self._places = places
        self._owners = owners
        self._size = size
        widths = (places < size).sum(1).tolist()
        self._block_order: list[int] = []
        self.sizes = [0]  # How many parameters each layer has.
        layers = _layers(_neighbours(owners, len(places) - 1))
        self.length = len(layers)  # Before thin ones are merged.
        for layer in layers:
            if self.sizes[-1] >= _LEAST_LAYER:
                self.sizes.append(0)
            self._block_order += layer
            self.sizes[-1] += sum(widths[block] for block in layer)
        self._strip_widths = [sum(pair) for pair in itertools.pairwise([0, *self.sizes])]
        self._strip_entries = [*map(int.__mul__, self.sizes, self._strip_widths)]

    @property
    def entries(self) -> int:
        """How many numbers the strips hold, and the products that are added up into them."""
        in_a_residual = self._owners.shape[1] * self._places.shape[1]
        return sum(self._strip_entries) + len(self._owners) * in_a_residual**2

    @property
    def flops(self) -> int:
        """About how many operations a Cholesky factorisation takes."""
        return sum(map(int.__mul__, self._strip_entries, self._strip_widths))

    @functools.cached_property
    def order(self) -> Tensor:
        """The flat parameters, layer after layer."""
        places = self._places[self._block_order].flatten()
        return places[places < self._size]

    @functools.cached_property
    def _targets(self) -> Tensor:
        """Where the product of each two entries of a row of J goes. A last place is for none."""
        device = self.order.device
        sizes = torch.tensor(self.sizes, device=device)
        starts = sizes.cumsum(0) - sizes
        widths = torch.tensor(self._strip_widths, device=device)
        offsets = (sizes * widths).cumsum(0) - sizes * widths
        layer_at = torch.repeat_interleave(sizes)
        # These three are by flat parameter. The padding of a block has no layer.
        rank = torch.cat([self.order.argsort(), self.order.new_zeros(1)])
        layer = layer_at[rank]
        row_start = offsets[layer] + (rank - starts[layer]) * widths[layer]
        row_start -= starts[layer] + sizes[layer] - widths[layer]

        used = self._places[self._owners].flatten(1)
        is_real = used < self._size
        is_stored = layer[used][:, :, None] >= layer[used][:, None]
        is_stored &= is_real[:, :, None] & is_real[:, None]
        targets = row_start[used][:, :, None] + rank[used][:, None]
        return targets.where(is_stored, sum(self._strip_entries)).flatten()

    def gram(self, jacobian: Tensor) -> list[Tensor]:
        """Return the strips of JᵀJ, for a J of (width, residuals, owners)."""
        rows = jacobian.permute(1, 2, 0).flatten(1)
        products = (rows[:, :, None] * rows[:, None]).flatten()
        flat = rows.new_zeros(sum(self._strip_entries) + 1).scatter_add_(0, self._targets, products)
        strips = flat[:-1].split(self._strip_entries)
        return [strip.view(size, -1) for strip, size in zip(strips, self.sizes, strict=True)]


def _neighbours(owners: Tensor, count: int) -> list[list[int]]:
    """List for each block those that share a residual with it. The padding is block `count`."""
    width = owners.shape[1]
    first, second = owners[:, torch.triu_indices(width, width, 1).to(owners.device)].unbind(1)
    pairs = (first * count + second)[(first < count) & (second < count)].unique()
    neighbours: list[list[int]] = [[] for _ in range(count)]
    for pair in pairs.tolist():
        one, other = divmod(pair, count)
        neighbours[one].append(other)
        neighbours[other].append(one)
    return neighbours


def _layers(neighbours: list[list[int]]) -> list[list[int]]:
    """Search each connected part from one of its ends: where a first search from anywhere ends."""
    layers = []
    placed: set[int] = set()
    for block in range(len(neighbours)):
        if block not in placed:
            end = _breadth_first(neighbours, block, set())[-1][0]
            layers += _breadth_first(neighbours, end, placed)
    return layers


def _breadth_first(neighbours: list[list[int]], start: int, seen: set[int]) -> list[list[int]]:
    layers = []
    layer = [start]
    while layer:
        layers.append(layer)
        seen.update(layer)
        reached = itertools.chain.from_iterable(map(neighbours.__getitem__, layer))
        layer = sorted(set(reached) - seen)
    return layers
