"""Finds the linear, convolution and embedding layers in an autograd graph.

No `nn.Module` is consulted. Each parameter is followed up the graph to the nodes that use it, and
the operation and the position of the operand tell whether it is a weight or a bias there.

Every layer is seen as a matrix product that is applied to *rows*: the samples or tokens of a linear
layer, the patches of a convolution, or the indices of an embedding. The gradient of its weight is
then Σᵣ δᵣ ⊗ aᵣ over the rows r, for the inputs a and the gradients δ at its outputs.
"""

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
_SPLITS = ("Split", "SplitWithSizes")

# A *site* is an operation and the position of one of its operands.
# In mm(x, W), addmm(b, x, W) and embedding(W, indices), W is inputs × outputs.
_TRANSPOSED_WEIGHT_SITES = (("Mm", 1), ("Addmm", 2), ("Embedding", 0))
# In mm(W, x), W is outputs × inputs. In mv(x, w), w is the weight of a single output.
_PLAIN_WEIGHT_SITES = (("Mm", 0), ("Mv", 1))
_CONVOLUTION_WEIGHT_SITE = ("Convolution", 1)
_BIAS_SITES = (("Addmm", 0), ("Convolution", 2))

# CUDA's fused RNN cells. Their operands are the input gates, the hidden gates, the state, and then
# the gates' two biases.
_FUSED_CELLS = ("ThnnFusedLstmCell", "ThnnFusedGruCell")
_FIRST_FUSED_BIAS = 3

# The private attribute in which a node keeps its layer's inputs.
_SAVED_INPUTS = {
    "Addmm": "_saved_mat1",
    "Convolution": "_saved_input",
    "Embedding": "_saved_indices",
}
_FEWEST_SAMPLED_IMAGES = 16  # The patches of one image are alike, so a sample needs several images.


class Piece(NamedTuple):
    """A contiguous part of a parameter: all of it, or one of attention's packed projections.

    `start` and `stop` are positions in the flat vector of all parameters, and `slot` is the whole
    parameter's place in it.
    """

    slot: Slot
    start: int
    stop: int

    @property
    def span(self) -> slice:
        """Its slice of the flat vector."""
        return slice(self.start, self.stop)

    @property
    def size(self) -> int:
        """How many entries it has."""
        return self.stop - self.start


@dataclass(eq=False)
class LayerUse:
    """One call of a layer. A shared or recurrent weight has several.

    Attributes:
        node: The graph's node for the matrix product, convolution or embedding.
        weight_position: Which operand of the node the weight is.
        weight: Where the weight lies in the flat parameters.
        is_transposed: Whether the weight is stored as inputs × outputs, the transpose of
            `nn.Linear`'s.
        bias: Where the bias lies, if the layer has a trainable one.
    """

    node: Node
    weight_position: int
    weight: Piece
    is_transposed: bool
    bias: Piece | None = None

    @property
    def edge(self) -> GradientEdge:
        """The layer's result in the graph, with respect to which autograd can differentiate."""
        return GradientEdge(self.node, 0)

    @property
    def is_embedding(self) -> bool:
        """Whether the layer is an embedding."""
        return operation(self.node) == "Embedding"

    @property
    def reads_data(self) -> bool:
        """Whether the layer's inputs are constants, and not features that other layers learn."""
        if self.is_embedding:
            return True
        are_inputs_second = operation(self.node) == "Addmm" or self._is_left_factor
        inputs_position = 1 if are_inputs_second else 0
        return self.node.next_functions[inputs_position][0] is None

    @property
    def is_readable(self) -> bool:
        """Whether this release of PyTorch has the private attributes that the methods here read."""
        has_inputs = hasattr(type(self.node), self._inputs_attribute)
        return has_inputs and hasattr(self.node, "_input_metadata")

    @property
    def row_count(self) -> int:
        """How many rows the weight is applied to in this call."""
        output_width, _ = self.widths
        return math.prod(metadata(self.edge).shape) // output_width

    @property
    def widths(self) -> tuple[int, int]:
        """How many outputs and how many inputs each row has. The bias counts as no input."""
        if operation(self.node) == "Mv":
            output_width = 1
        else:
            output_width = metadata(self.edge).shape[self._output_dim]
        return output_width, self.weight.size // output_width

    def inputs(self) -> Tensor:
        """Return the inputs as (rows, inputs). For an embedding they are indices, as (rows,)."""
        name = operation(self.node)
        saved: Tensor = getattr(self.node, self._inputs_attribute).detach()
        if name == "Embedding":
            return saved.reshape(-1)
        if name == "Convolution":
            return _unfold_patches(self.node, saved)
        return saved.T if self._is_left_factor else saved

    def sample_inputs(self, count: int, noise: Noise) -> Tensor:
        """Return about `count` random rows of `inputs`, or all of them if there are no more.

        For a convolution it draws images first, so that only their patches are unfolded.
        """
        if operation(self.node) == "Convolution":
            images = self.node._saved_input.detach()
            images_needed = count * len(images) // max(1, self.row_count)
            image_count = max(_FEWEST_SAMPLED_IMAGES, images_needed)
            if image_count < len(images):
                images = images[noise.stratified_indices(image_count, len(images))]
            rows = _unfold_patches(self.node, images)
        else:
            rows = self.inputs()
        if len(rows) <= count:
            return rows
        return rows[noise.stratified_indices(count, len(rows))]

    def output_gradient_rows(self, gradient: Tensor) -> Tensor:
        """Reshape a gradient with respect to the layer's result to (rows, outputs)."""
        if operation(self.node) == "Mv":
            gradient = gradient[:, None]
        else:
            gradient = gradient.movedim(self._output_dim, -1)
        return gradient.reshape(-1, gradient.shape[-1])

    @property
    def _is_left_factor(self) -> bool:
        """Whether the layer is mm(W, x), whose rows are the columns of x and of the result."""
        return self.weight_position == 0 and operation(self.node) == "Mm"

    @property
    def _inputs_attribute(self) -> str:
        """The private attribute in which the node keeps the layer's inputs."""
        if self._is_left_factor:
            return "_saved_mat2"
        return _SAVED_INPUTS.get(operation(self.node), "_saved_self")

    @property
    def _output_dim(self) -> int:
        """The dimension of the layer's result that runs over its output features."""
        if operation(self.node) == "Convolution":
            return 1
        return 0 if self._is_left_factor else -1


def _unfold_patches(node: Node, images: Tensor) -> Tensor:
    """Return the patches that a convolution sees, as (images × positions, channels × kernel).

    It does what `F.unfold` does, for any number of spatial dimensions.
    """
    kernel = node._saved_weight.shape[2:]
    padding = []
    for amount in reversed(node._saved_padding):  # `F.pad` starts with the last dimension.
        padding += [amount, amount]
    images = F.pad(images, padding)
    geometry = zip(kernel, node._saved_stride, node._saved_dilation, strict=True)
    for dim, (size, stride, dilation) in enumerate(geometry, start=2):
        window = dilation * (size - 1) + 1
        images = images.unfold(dim, window, stride)[..., ::dilation]
    # From (images, channels, *positions, *kernel) to (images, *positions, channels, *kernel).
    patch_width = images.shape[1] * kernel.numel()
    return images.movedim(1, len(kernel) + 1).reshape(-1, patch_width)


class Layers(NamedTuple):
    """The layers of one graph.

    Attributes:
        uses: The calls of layers, each after those that it depends on.
        covered_slots: The parameters that enter the graph as the weight or bias of these calls, and
            in no other way. The layers account for their whole gradient.
    """

    uses: list[LayerUse]
    covered_slots: set[Slot]


class _Operand(NamedTuple):
    """A piece of a parameter, as the operand of a node that computes something with it."""

    node: Node
    position: int
    piece: Piece
    is_transposed: bool  # Whether it was transposed on its way from the parameter to the node.


def find_layers(tape: Tape) -> Layers:
    """Find the layers of a graph. A complex parameter is never taken for a weight or a bias."""
    layer_at: dict[Node, LayerUse] = {}
    other_operands: list[_Operand] = []
    covered = {slot for slot in tape.leaves.values() if not slot.parameter.is_complex()}
    for leaf, slot in tape.leaves.items():
        if slot not in covered:
            continue
        whole_parameter = Piece(slot, slot.span.start, slot.span.stop)
        for found in _follow_parameter(tape, leaf, whole_parameter):
            # In a product of two parameters, only the one that is found first is the weight.
            layer = None if found.node in layer_at else _as_layer(found)
            if layer is not None and layer.is_readable:
                layer_at[found.node] = layer
            else:
                other_operands.append(found)

    # What is no weight is either a layer's bias, or a use that the layers do not account for.
    for found in other_operands:
        layer = layer_at.get(_node_with_bias(found))
        if layer is not None and layer.bias is None and layer.widths[0] == found.piece.size:
            layer.bias = found.piece
        else:
            covered.discard(found.piece.slot)
    uses = [layer_at[node] for node in tape if node in layer_at]
    return Layers(uses=uses, covered_slots=covered)


def _follow_parameter(
    tape: Tape, node: Node, piece: Piece, is_transposed: bool = False
) -> list[_Operand]:
    """Follow a parameter through transposes, casts, reshapes and splits, to the nodes that use it.

    The result of `node` is `piece`. After a transpose, a reshape or a split would no longer match
    the order in which the entries are stored, so it counts as a use.
    """
    operands = []
    for consumer, position in tape.consumers[node]:
        part = piece
        if operation(node) in _SPLITS:
            _, result_number = consumer.next_functions[position]
            part = _part_of_split(node, piece, result_number)
        name = operation(consumer)
        splits_rows = name in _SPLITS and consumer._saved_dim == 0
        keeps_order = not is_transposed and (splits_rows or name in _RESHAPES)
        if name == "T":
            operands += _follow_parameter(tape, consumer, part, not is_transposed)
        elif name == "ToCopy" or keeps_order:
            operands += _follow_parameter(tape, consumer, part, is_transposed)
        else:
            operands.append(_Operand(consumer, position, part, is_transposed))
    return operands


def _part_of_split(split: Node, piece: Piece, result_number: int) -> Piece:
    """Return the part of a piece that is one result of its split along the first dimension."""
    sizes = [math.prod(result.shape) for result in split._input_metadata]
    start = piece.start + sum(sizes[:result_number])
    return Piece(piece.slot, start, start + sizes[result_number])


def _as_layer(found: _Operand) -> LayerUse | None:
    """Return the layer whose weight this operand is, or None if it is no weight.

    Grouped and transposed convolutions are no single product with patches, and do not count.
    """
    node = found.node
    site = (operation(node), found.position)
    if site in _TRANSPOSED_WEIGHT_SITES:
        is_stored_transposed = not found.is_transposed
    elif site in _PLAIN_WEIGHT_SITES:
        is_stored_transposed = found.is_transposed
    elif site == _CONVOLUTION_WEIGHT_SITE:
        if node._saved_groups != 1 or node._saved_transposed or found.is_transposed:
            return None
        is_stored_transposed = False
    else:
        return None
    return LayerUse(node, found.position, found.piece, is_stored_transposed)


def _node_with_bias(found: _Operand) -> Node:
    """Return the product or convolution to whose result this operand is added, or None."""
    name = operation(found.node)
    if (name, found.position) in _BIAS_SITES:
        return found.node
    if name in _FUSED_CELLS and found.position >= _FIRST_FUSED_BIAS:
        gates = operand(found.node, found.position - _FIRST_FUSED_BIAS).node
        return gates if operation(gates) == "Mm" else None
    if name != "Add" or len(found.node.next_functions) != 2:
        return None
    other_summand = operand(found.node, 1 - found.position).node
    while operation(other_summand) in _RESHAPES:
        other_summand = operand(other_summand).node
    return other_summand if operation(other_summand) in ("Mm", "Mv") else None
