"""Where parameters enter the graph as the weights of linear maps."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..layout import Slot
from ..numerics import Noise
from .tape import Node, Tape, metadata, operand, operation

_RESHAPES = ("View", "UnsafeView", "ReshapeAlias", "Unsqueeze", "Squeeze")
# On CUDA these take the input gates, the hidden gates, the state, and then the gates' two biases.
_FUSED_CELLS = ("ThnnFusedLstmCell", "ThnnFusedGruCell")
_SAVED_INPUTS = {
    "Addmm": "_saved_mat1",
    "Convolution": "_saved_input",
    "Embedding": "_saved_indices",
}


class Piece(NamedTuple):
    """A contiguous part of a parameter: all of it, or one of attention's packed projections."""

    slot: Slot
    start: int
    stop: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.stop)


@dataclass(eq=False)
class Use:
    """One application of a weight, whose gradient is the sum over rows of output ⊗ input."""

    node: Node
    position: int
    weight: Piece
    flipped: bool  # Whether the weight is stored as inputs × outputs.
    bias: Piece | None = None

    @property
    def edge(self) -> GradientEdge:
        return GradientEdge(self.node, 0)

    @property
    def is_lookup(self) -> bool:
        return operation(self.node) == "Embedding"

    @property
    def reads_data(self) -> bool:
        """Whether its inputs are constants, and not features that other layers learn."""
        name = operation(self.node)
        second = name == "Addmm" or (name == "Mm" and self.position == 0)
        return self.is_lookup or self.node.next_functions[second][0] is None

    @property
    def _inputs_name(self) -> str:
        """The private attribute in which the node keeps the layer's inputs."""
        name = operation(self.node)
        if name == "Mm" and self.position == 0:
            return "_saved_mat2"
        return _SAVED_INPUTS.get(name, "_saved_self")

    @property
    def is_readable(self) -> bool:
        """Whether this release of PyTorch has the private attributes that the methods here read."""
        return hasattr(type(self.node), self._inputs_name) and hasattr(self.node, "_input_metadata")

    def inputs(self) -> Tensor:
        """Rows × inputs; for a lookup, the index of each row."""
        name = operation(self.node)
        saved: Tensor = getattr(self.node, self._inputs_name).detach()
        if name == "Embedding":
            return saved.reshape(-1)
        if name == "Convolution":
            return _patches(self.node, saved)
        return saved.T if name == "Mm" and self.position == 0 else saved

    def some_inputs(self, count: int, noise: Noise) -> Tensor:
        """About `count` rows of `inputs`, without unfolding all of a convolution's."""
        if operation(self.node) == "Convolution":
            images = self.node._saved_input.detach()
            wanted = max(16, count * len(images) // max(1, self.row_count))
            if wanted < len(images):
                images = images[noise.rows(wanted, len(images))]
            rows = _patches(self.node, images)
        else:
            rows = self.inputs()
        return rows if len(rows) <= count else rows[noise.rows(count, len(rows))]

    def outputs(self, gradient: Tensor) -> Tensor:
        """Rows × outputs, from a gradient with respect to the node's result."""
        name = operation(self.node)
        gradient = gradient[:, None] if name == "Mv" else gradient.movedim(self._axis, -1)
        return gradient.reshape(-1, gradient.shape[-1])

    @property
    def _axis(self) -> int:
        """That of the outputs in the node's result."""
        name = operation(self.node)
        return 1 if name == "Convolution" else 0 if (name, self.position) == ("Mm", 0) else -1

    @property
    def row_count(self) -> int:
        return math.prod(metadata(self.edge).shape) // self.widths[0]

    @property
    def widths(self) -> tuple[int, int]:
        """(outputs, inputs), without the bias."""
        outputs = 1 if operation(self.node) == "Mv" else metadata(self.edge).shape[self._axis]
        return outputs, (self.weight.stop - self.weight.start) // outputs


def _patches(node: Node, images: Tensor) -> Tensor:
    kernel = node._saved_weight.shape[2:]
    images = F.pad(images, [side for side in reversed(node._saved_padding) for _ in range(2)])
    geometry = zip(kernel, node._saved_stride, node._saved_dilation, strict=True)
    for dim, (size, stride, dilation) in enumerate(geometry, start=2):
        images = images.unfold(dim, dilation * (size - 1) + 1, stride)[..., ::dilation]
    return images.movedim(1, len(kernel) + 1).reshape(-1, images.shape[1] * kernel.numel())


class Layers(NamedTuple):
    uses: list[Use]
    covered: set[Slot]  # The parameters that enter the graph through `uses` and in no other way.


def _entries(tape: Tape, node: Node, piece: Piece, flipped: bool = False) -> list[Use]:
    """Follow a parameter up through transposes, casts and splits, to the nodes that use it."""
    found = []
    for above, position in tape.consumers[node]:
        name, part = operation(above), piece
        if operation(node) in ("Split", "SplitWithSizes"):
            sizes = [math.prod(item.shape) for item in node._input_metadata]
            number = above.next_functions[position][1]
            start = piece.start + sum(sizes[:number])
            part = Piece(piece.slot, start, start + sizes[number])
        splits = name in ("Split", "SplitWithSizes") and above._saved_dim == 0
        if name in ("T", "ToCopy") or (not flipped and (splits or name in _RESHAPES)):
            found += _entries(tape, above, part, flipped != (name == "T"))
        else:
            found.append(Use(above, position, part, flipped))
    return found


def _as_weight(use: Use) -> bool:
    """Whether an entry is a weight. If so, `flipped` is set to match how it is applied."""
    site = (operation(use.node), use.position)
    if site in (("Mm", 1), ("Addmm", 2), ("Embedding", 0)):
        use.flipped = not use.flipped
        return True
    if site == ("Convolution", 1):
        return use.node._saved_groups == 1 and not (use.node._saved_transposed or use.flipped)
    return site in (("Mm", 0), ("Mv", 1))


def _biased_node(use: Use) -> Node:
    site = (operation(use.node), use.position)
    if site in (("Addmm", 0), ("Convolution", 2)):
        return use.node
    if site[0] in _FUSED_CELLS and site[1] >= 3:
        node = operand(use.node, site[1] - 3).node
        return node if operation(node) == "Mm" else None
    if site[0] != "Add" or len(use.node.next_functions) != 2:
        return None
    node = operand(use.node, 1 - use.position).node
    while operation(node) in _RESHAPES:
        node = operand(node).node
    return node if operation(node) in ("Mm", "Mv") else None


def find_layers(tape: Tape) -> Layers:
    weights: dict[Node, Use] = {}
    others: list[Use] = []
    covered = {slot for slot in tape.leaves.values() if not slot.parameter.is_complex()}
    for leaf, slot in tape.leaves.items():
        if slot in covered:
            for use in _entries(tape, leaf, Piece(slot, slot.span.start, slot.span.stop)):
                if use.node not in weights and _as_weight(use) and use.is_readable:
                    weights[use.node] = use
                else:
                    others.append(use)
    for use in others:
        layer = weights.get(_biased_node(use))
        if layer and not layer.bias and layer.widths[0] == use.weight.stop - use.weight.start:
            layer.bias = use.weight
        else:
            covered.discard(use.weight.slot)
    return Layers([weights[node] for node in tape if node in weights], covered)
