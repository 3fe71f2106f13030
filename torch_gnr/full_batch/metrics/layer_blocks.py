"""The blocks of a Kronecker metric: where each layer's weight and bias lie in the flat vector.

That vector holds all parameters. A `Slot` is one parameter's place in it, and a `Piece` a
contiguous part of a slot, which a layer uses as its weight or bias. A `LayerUse` is one call of a
layer.
"""

from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from ...graph.layers import LayerUse, Piece
from ...layout import Slot

NO_BIAS = -1


class Block(NamedTuple):
    """A weight matrix and its bias in the flat parameters. Checkpoints save it as five integers.

    A parameter outside any layer is described as a weight with one output and no bias.

    Attributes:
        start: The index of the weight's first entry.
        outputs: How many outputs the layer has.
        inputs: How many inputs it has, without the bias.
        is_transposed: 1 if the weight is stored as inputs × outputs, and 0 if as outputs × inputs.
        bias_start: The index of the bias's first entry, or `NO_BIAS`.
    """

    start: int
    outputs: int
    inputs: int
    is_transposed: int
    bias_start: int

    @property
    def has_bias(self) -> bool:
        """Whether the block includes a bias."""
        return self.bias_start >= 0

    def index_ranges(self) -> list[range]:
        """Return the indices of the weight in the flat parameters, and then those of any bias."""
        ranges = [range(self.start, self.start + self.outputs * self.inputs)]
        if self.has_bias:
            ranges.append(range(self.bias_start, self.bias_start + self.outputs))
        return ranges


def read_block(block: Block, v: Tensor) -> Tensor:
    """Return a block's entries of flat vectors as (..., outputs, inputs).

    A bias comes as one more column. Without one, the result is a view of v.
    """
    weight = _view_weight(block, v)
    if not block.has_bias:
        return weight
    bias = v[..., block.bias_start : block.bias_start + block.outputs, None]
    return torch.cat([weight, bias], -1)


def write_block(block: Block, matrix: Tensor, v: Tensor) -> None:
    """Copy a matrix, shaped as `read_block` returns it, into the block's entries of v."""
    _view_weight(block, v).copy_(matrix[..., : block.inputs])
    if block.has_bias:
        v[..., block.bias_start : block.bias_start + block.outputs] = matrix[..., -1]


def _view_weight(block: Block, v: Tensor) -> Tensor:
    """View the weight's entries of flat vectors as (..., outputs, inputs)."""
    flat = v[..., block.start : block.start + block.outputs * block.inputs]
    if block.is_transposed:
        return flat.unflatten(-1, (block.inputs, -1)).mT
    return flat.unflatten(-1, (-1, block.inputs))


def find_blocks(uses: list[LayerUse]) -> tuple[dict[Block, list[LayerUse]], set[Slot]]:
    """Return the calls of layers that measure each block, and the parameters that blocks hold.

    A parameter goes into blocks only if they cover each of its entries exactly once.
    """
    uses_by_weight: dict[Piece, list[LayerUse]] = {}
    for use in uses:
        uses_by_weight.setdefault(use.weight, []).append(use)
    weight_slots = _slots_covered_once(list(uses_by_weight))
    # For each weight that gets a block, the calls that measure it.
    measuring_calls = [
        _uses_of_main_kind(calls)
        for weight, calls in uses_by_weight.items()
        if weight.slot in weight_slots
    ]
    biases = [calls[0].bias for calls in measuring_calls if calls[0].bias is not None]
    bias_slots = _slots_covered_once(biases) - weight_slots

    uses_by_block = {}
    for calls in measuring_calls:
        use = calls[0]
        bias_start = NO_BIAS
        if use.bias is not None and use.bias.slot in bias_slots:
            bias_start = use.bias.start
        outputs, inputs = use.widths
        block = Block(use.weight.start, outputs, inputs, int(use.is_transposed), bias_start)
        uses_by_block[block] = calls
    return uses_by_block, weight_slots | bias_slots


def _uses_of_main_kind(uses: list[LayerUse]) -> list[LayerUse]:
    """Keep those calls of one weight that apply it in the same way, and so can share factors.

    A tied embedding takes the output layer's factors. A weight that is also applied transposed, by
    a derivative inside the closure, takes those of its forward use.
    """
    main = next((use for use in uses if not use.is_embedding), uses[0])
    kind = (main.is_embedding, main.is_transposed, main.widths)
    return [use for use in uses if (use.is_embedding, use.is_transposed, use.widths) == kind]


def _slots_covered_once(pieces: list[Piece]) -> set[Slot]:
    """Return the parameters that these pieces cover with neither gaps nor overlaps."""
    spans_by_slot = defaultdict(list)
    for piece in pieces:
        spans_by_slot[piece.slot].append((piece.start, piece.stop))
    covered = set()
    for slot, spans in spans_by_slot.items():
        starts, stops = zip(*sorted(spans), strict=True)
        reaches_both_ends = starts[0] == slot.span.start and stops[-1] == slot.span.stop
        is_seamless = starts[1:] == stops[:-1]
        if reaches_both_ends and is_seamless:
            covered.add(slot)
    return covered
