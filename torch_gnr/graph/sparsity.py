"""Which parameters each residual depends on, found by Jacobian products.

Parameters come in blocks: a row of a tensor, with the same row of each tensor that has as many.
"""

import functools
import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..layout import Layout, real
from .bands import Bands
from .lookups import Lookup

Push = Callable[[Tensor], Tensor]  # From a change of the parameters to that of all residuals.
_WIDEST_BLOCK = 32
_MOST_OWNERS = 16  # Of one residual. With more, a product through the graph is as cheap.
_MOST_COLOURS = 256


class Pattern:
    """`owners` has a row of blocks for each residual. A last block, which is empty, pads them."""

    def __init__(self, kinds: list[Tensor], owners: Tensor) -> None:
        self.size, width = sum(map(Tensor.numel, kinds)), max(kind.shape[1] for kind in kinds)
        padded = [F.pad(kind, (0, width - kind.shape[1]), value=self.size) for kind in kinds]
        self.places = F.pad(torch.cat(padded), (0, 0, 0, 1), value=self.size)
        self.owners, self.is_separate = owners % len(self.places), owners.shape[1] == 1
        self.order = self.places.flatten().argsort()[: self.size]
        self.colours, count = _coloured(owners, len(self.places)), len(self.places) - 1
        in_turn = torch.arange(count, device=owners.device).repeat_interleave(len(owners) // count)
        self._is_regular = torch.equal(owners, in_turn[:, None])

    @functools.cached_property
    def bands(self) -> Bands:
        """An order of the parameters for a direct solve."""
        return Bands(self.places, self.owners, self.size)

    def sums(self, values: Tensor) -> Tensor:
        """Add up one value for each residual over the blocks, of which each residual has one."""
        if self._is_regular:
            return F.pad(values.view(len(self.places) - 1, -1).sum(1), (0, 1))
        return values.new_zeros(len(self.places)).scatter_add_(0, self.owners[:, 0], values)

    def gather(self, v: Tensor, padding: float = 0.0) -> Tensor:
        """A row for each block."""
        return F.pad(v, (0, 1), value=padding)[self.places]

    def scatter(self, rows: Tensor) -> Tensor:
        return rows.flatten()[self.order]

    def totals(self, left: Tensor, right: Tensor) -> Tensor:
        """Blocks × rows of `left` × rows of `right`: their products over each block's residuals."""
        if self._is_regular:
            left, right = (
                v.view(len(v), len(self.places) - 1, -1).movedim(1, 0) for v in (left, right)
            )
            return F.pad(left @ right.mT, (0, 0, 0, 0, 0, 1))
        totals, owners = left.new_zeros(len(left), len(right), len(self.places)), self.owners
        for i, k in itertools.product(range(len(left)), range(len(right))):
            products = (left[i] * right[k]).expand(owners.shape)
            totals[i, k].scatter_add_(0, owners.flatten(), products.flatten())
        return totals.movedim(2, 0).contiguous()

    def matrix(self, values: Tensor, owners: Tensor) -> Tensor:
        """A sparse one, whose row i has `values[i, k]` in the places of block `owners[i, k]`."""
        columns = self.places[owners]
        found = ((columns < self.size) & (values != 0)).nonzero(as_tuple=True)
        indices, shape = torch.stack([found[0], columns[found]]), (len(owners), self.size)
        return torch.sparse_coo_tensor(indices, values[found], shape, check_invariants=False)

    def jacobian(self, push: Push, like: Tensor) -> Tensor:
        """Width × residuals × owners. Blocks of one colour share no residual."""
        values = like.new_zeros(self.places.shape[1], *self.owners.shape)
        colours = self.colours[self.owners]
        for colour in range(int(self.colours.max()) + 1):
            places, own = self.places[self.colours == colour], colours == colour
            for k in range(int((places < self.size).sum(1).max())):
                unit = like.new_zeros(self.size + 1).index_fill_(0, places[:, k], 1)
                torch.where(own, push(unit[:-1])[:, None], values[k], out=values[k])
        return values


def compressed(matrix: Tensor) -> Tensor:
    """In the form that is quickest to multiply by."""
    if not (matrix.is_cpu or matrix.is_cuda) or matrix._nnz() >= 2**31:
        return matrix
    with warnings.catch_warnings(action="ignore"):  # That it is in beta.
        rows = matrix.to_sparse_csr()
        parts = rows.crow_indices().int(), rows.col_indices().int(), rows.values()
        return torch.sparse_csr_tensor(*parts, rows.shape, check_invariants=False)


def sparse_product(matrix: Tensor, vector: Tensor) -> Tensor:
    """Multiply by a result of `compressed`. Devices such as MPS may lack the sparse kernel."""
    if matrix.is_cpu or matrix.is_cuda:
        return matrix @ vector
    rows, columns = matrix._indices()
    return vector.new_zeros(len(matrix)).index_add_(0, rows, matrix._values() * vector[columns])


def _kinds(layout: Layout, outputs: torch.Size) -> list[Tensor]:
    """The places of the blocks in the flat parameters, in a matrix for each number of rows."""
    kinds = defaultdict(list)
    for slot in layout.slots:
        shape = real(slot.parameter).shape
        places = torch.arange(slot.span.start, slot.span.stop, device=layout.device)[:, None]
        is_map = shape != outputs and shape in (outputs[: len(shape)], outputs[-len(shape) :])
        if len(shape) > 1 and not is_map:
            if shape[-1] <= _WIDEST_BLOCK and (shape[-1] <= shape[0] or shape[:1] == outputs[:1]):
                places = places.view(-1, shape[-1])
            elif shape[0] <= _WIDEST_BLOCK:
                places = places.view(shape[0], -1).T
        kinds[len(places)].append(places)
    return [torch.cat(parts, 1) for parts in kinds.values()]


def guessed(
    layout: Layout, shapes: Sequence[torch.Size], are_losses: bool = False
) -> Pattern | None:
    """Separate fits, if all residuals have leading or trailing dimensions that count the blocks."""
    (kind, *others), owners = _kinds(layout, shapes[0]), []
    blocks = torch.arange(count := len(kind), device=layout.device)
    for shape in shapes:
        flat = len(shape) == 1 and kind.shape[1] > 1 and shape[0] % count == 0
        if flat or count in itertools.accumulate(shape, int.__mul__):
            owners.append(blocks.repeat_interleave(shape.numel() // count))
        elif count in itertools.accumulate(shape[::-1], int.__mul__):
            owners.append(blocks.repeat(shape.numel() // count))
    fits = not others and kind.shape[1] <= _WIDEST_BLOCK and len(owners) == len(shapes)
    tall = max(map(len, owners), default=0) > count > 1
    tall |= are_losses and count > 1 and kind.shape[1] > 1  # Each fit may have added up its own.
    return Pattern([kind], torch.cat(owners)[:, None]) if fits and tall else None


def looked_up(
    layout: Layout, shapes: Sequence[torch.Size], lookups: Sequence[Lookup], push: Push
) -> Pattern | None:
    """Guess that the k-th row of the residuals uses the k-th row of each lookup of that length.

    That spares the hundreds of products of `traced`, but for terms that no lookup matches.
    """
    kinds = _kinds(layout, shapes[0])
    if max(kind.shape[1] for kind in kinds) > _WIDEST_BLOCK:
        return None
    parts = [_looked_up_owners(kinds, shape, lookups) for shape in shapes]
    if all(part is None for part in parts):
        return None
    counts = [shape.numel() for shape in shapes]
    for k in [k for k, part in enumerate(parts) if part is None]:
        own_push = functools.partial(_part_of, push, slice(sum(counts[:k]), sum(counts[: k + 1])))
        parts[k] = _traced_owners(layout, kinds, counts[k], own_push)
    found = [part for part in parts if part is not None]
    width = max(part.shape[1] for part in found)
    if len(found) < len(parts) or width > _MOST_OWNERS:
        return None
    owners = torch.cat([F.pad(part, (0, width - part.shape[1]), value=-1) for part in found])
    pattern = Pattern(kinds, owners)
    return pattern if pattern.colours.max() < _MOST_COLOURS else None


def _part_of(push: Push, span: slice, v: Tensor) -> Tensor:
    return push(v)[span]


def _looked_up_owners(
    kinds: list[Tensor], shape: torch.Size, lookups: Sequence[Lookup]
) -> Tensor | None:
    """Return the owners of one term's residuals. A few blocks outside any table belong to all."""
    count = shape.numel()
    columns = []
    shared: list[int] = []
    first_block = 0
    for kind in kinds:
        own = [lookup.indices for lookup in lookups if lookup.table_rows == len(kind)]
        for indices in own:
            if len(shape) > 1 and shape[0] != len(indices) == shape[-1]:
                columns.append(first_block + indices.repeat(count // len(indices), 1))
            elif shape[:1] == indices.shape[:1] or (len(shape) == 1 and count % len(indices) == 0):
                columns.append(first_block + indices.repeat_interleave(count // len(indices), 0))
        if not own:
            shared += range(first_block, first_block + len(kind))
        first_block += len(kind)
    if not columns or sum(part.shape[1] for part in columns) + len(shared) > _MOST_OWNERS:
        return None
    columns.append(columns[0].new_tensor(shared).expand(count, -1))
    owners = torch.cat(columns, 1).sort(1, descending=True).values
    owners[:, 1:].masked_fill_(owners[:, 1:] == owners[:, :-1], -1)
    width = int((owners >= 0).sum(1).max())
    return owners.sort(1, descending=True).values[:, :width]


def traced(layout: Layout, shapes: Sequence[torch.Size], push: Push) -> Pattern | None:
    """Find the pattern by products alone. Return None if there is little sparsity to find."""
    kinds = _kinds(layout, shapes[0])
    count = sum(shape.numel() for shape in shapes)
    owners = _traced_owners(layout, kinds, count, push, gives_up_early=True)
    return None if owners is None else Pattern(kinds, owners)


def _traced_owners(
    layout: Layout, kinds: list[Tensor], count: int, push: Push, gives_up_early: bool = False
) -> Tensor | None:
    """Halve groups of blocks until they are single, and return the owners of `count` residuals.

    NaN in some blocks comes out in just the residuals that use them, even at a slope of zero.
    It `gives_up_early` if a typical block reaches most residuals.
    """
    bits = (max(map(len, kinds)) - 1).bit_length()  # A block's code is its kind, and then its row.
    rows = [torch.arange(len(kind), device=layout.device) for kind in kinds]
    codes = torch.cat([(k << bits) + own for k, own in enumerate(rows)])
    blocks = Pattern(kinds, owners := codes.new_zeros(count, 1))

    def reached(chosen: Tensor) -> Tensor:
        marks = blocks.scatter(F.pad(chosen, (0, 1))[:, None].expand_as(blocks.places))
        with torch.autograd.set_detect_anomaly(False):
            return push(layout.zeros(layout.size).masked_fill_(marks, math.nan)).isnan()

    typical = codes == (max(range(len(kinds)), key=lambda k: len(kinds[k])) << bits) + 1
    if blocks.places.shape[1] > _WIDEST_BLOCK:
        return None
    if gives_up_early and 2 * reached(typical).sum() > count:
        return None
    for shift in reversed(range(int(codes[-1]).bit_length())):
        groups = codes >> shift  # The halves of those in `owners`. One product serves each label.
        colours = _coloured(owners, int(groups[-1]) // 2 + 2)
        labels = 2 * colours[groups // 2] + groups % 2
        if (most := int(labels.max()) // 2 + 1) > _MOST_COLOURS:
            return None
        hits = torch.stack([reached(labels == label) for label in range(2 * most)], 1)
        halves = torch.cat([2 * owners, 2 * owners + 1], 1)
        exists = torch.bincount(groups, minlength=2 * len(colours)) > 0
        wanted = (2 * colours[halves >> 1] + halves % 2).clamp_(0, 2 * most - 1)
        found = hits.gather(1, wanted) & exists[halves]
        if (width := int(found.sum(1).max())) > _MOST_OWNERS:
            return None
        owners = halves.where(found, -1).sort(1, descending=True).values[:, : max(1, width)]
    return torch.searchsorted(codes, owners.contiguous()).where(owners >= 0, -1)


def _coloured(owners: Tensor, count: int) -> Tensor:
    """Greedily, so that those in one row differ. Rows fall, and end in −1, whose colour is −1."""
    width = owners.shape[1]
    later, earlier = owners[:, torch.triu_indices(width, width, 1).to(owners.device)].unbind(1)
    pairs, colours = (later * count + earlier)[earlier >= 0].unique(), [0] * (count - 1) + [-1]
    for block, own in itertools.groupby(pairs.tolist(), lambda pair: pair // count):
        taken = {colours[pair % count] for pair in own}
        colours[block] = next(colour for colour in itertools.count() if colour not in taken)
    return torch.tensor(colours, device=owners.device)
