"""The tape: the part of an autograd graph that lies between a loss and the parameters.

Names here follow the forward pass. A node stands for one operation. Its *operands* are that
operation's inputs, which PyTorch lists in `next_functions`, and they lie *below* it. Its *results*
are the operation's outputs. They are the inputs of the backward pass, so PyTorch describes them in
`_input_metadata`. A `GradientEdge` names one tensor, as a node and the number of one result.
"""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from ..layout import Layout, Slot

Node = Any  # The classes of nodes are generated in C++, and have no type stubs.

# Operations that only select or rearrange entries, and share memory with their operand.
VIEWS = {
    "Alias",
    "AsStrided",
    "Expand",
    "Permute",
    "ReshapeAlias",
    "Select",
    "Slice",
    "Split",
    "SplitWithSizes",
    "Squeeze",
    "T",
    "Transpose",
    "Unbind",
    "UnsafeView",
    "Unsqueeze",
    "View",
}


@functools.cache
def _operation_of_type(node_type: type) -> str:
    return node_type.__name__.rstrip("0123456789").removesuffix("Backward")


def operation(node: Node) -> str:
    """Return the name of the operation that made a node: "Mul" for MulBackward0."""
    return _operation_of_type(type(node))  # type: ignore[arg-type]


def operand(node: Node, position: int = 0) -> GradientEdge:
    """Return the edge of one of a node's operands. Its node is None if it needs no gradient."""
    return GradientEdge(*node.next_functions[position])


def metadata(edge: GradientEdge) -> Any:
    """Return an object with the `shape` and `dtype` of the tensor that an edge stands for."""
    return edge.node._input_metadata[edge.output_nr]


def _results_of(node: Node) -> Sequence[Any]:
    """Return the `metadata` of each of a node's results, or none if PyTorch does not say."""
    return getattr(node, "_input_metadata", ())


def next_node_number() -> int:
    """Return the sequence number of this thread's next node, or 0 if PyTorch does not say."""
    get_sequence_nr = getattr(torch.autograd, "_get_sequence_nr", None)
    return 0 if get_sequence_nr is None else int(get_sequence_nr())


def nodes_below(roots: Iterable[Node]) -> list[Node]:
    """Return the roots and all nodes that they depend on, each once, depth first."""
    pending = list(roots)
    seen: dict[Node, None] = {}  # It serves as an ordered set.
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen[node] = None
            pending += [below for below, _ in node.next_functions]
    return list(seen)


def leaves_of(losses: Sequence[Tensor]) -> list[Tensor]:
    """Return every tensor whose `.grad` a backward pass from these losses would fill."""
    nodes = nodes_below(get_gradient_edge(loss).node for loss in losses)
    return [node.variable for node in nodes if operation(node) == "AccumulateGrad"]


class Tape:
    """The *live* nodes of a loss's graph, which are those that depend on a parameter.

    Iterating yields them in topological order, with each node after its operands.

    Attributes:
        root: The edge of the loss.
        root_dtype: The dtype of the loss.
        device: The device that the optimizer computes on.
        dtype: The dtype that the optimizer computes in.
        leaves: For each parameter's AccumulateGrad node, that parameter's slot in the layout.
        consumers: For each live node, the nodes that take one of its results, each with the
            position of that operand. The keys are in topological order.
        hides_parameters: Whether the graph has a reentrant checkpoint, which does not show the
            parameters that are used inside it.
    """

    def __init__(self, loss: Tensor, layout: Layout) -> None:
        self.root = GradientEdge(loss.grad_fn, loss.output_nr)  # type: ignore[arg-type]
        self.root_dtype = loss.dtype
        self.device = layout.device
        self.dtype = layout.dtype
        self.leaves: dict[Node, Slot] = {}
        self.consumers: dict[Node, list[tuple[Node, int]]] = {}
        all_nodes = self._find_live_nodes(layout)
        self.hides_parameters = "CheckpointFunction" in map(operation, all_nodes)

    def _find_live_nodes(self, layout: Layout) -> Iterable[Node]:
        """Fill `leaves` and `consumers`, and return all nodes that were visited, live or not.

        The walk is depth first, on a stack of its own, since a graph can be deeper than Python's
        recursion limit. A node is popped twice: to push its operands, and once they are done.
        """
        slots_by_id = {id(slot.parameter): slot for slot in layout.slots}
        # The operands of each node seen so far. None is the node of one that needs no gradient.
        operands: dict[Node, Any] = {None: ()}
        pending: list[tuple[Node, bool]] = [(self.root.node, False)]
        while pending:
            node, are_operands_done = pending.pop()
            if are_operands_done:
                for position, (below, _) in enumerate(operands[node]):
                    if below in self.consumers:  # A live operand makes this node live.
                        self.consumers[below].append((node, position))
                        self.consumers.setdefault(node, [])
            elif node not in operands:
                operands[node] = node.next_functions
                if operands[node]:
                    pending.append((node, True))
                    pending += [(below, False) for below, _ in operands[node]]
                else:
                    slot = slots_by_id.get(id(getattr(node, "variable", None)))
                    if slot is not None:
                        self.leaves[node] = slot
                        self.consumers[node] = []
        return operands.keys()

    def __iter__(self) -> Iterator[Node]:
        return iter(self.consumers)

    def live_operands(self, node: Node) -> list[int]:
        """Return the positions of a node's operands that depend on a parameter."""
        operands = enumerate(node.next_functions)
        return [position for position, (below, _) in operands if below in self.consumers]

    @functools.cached_property
    def signature(self) -> int:
        """A hash that is equal for graphs of the same operations, whatever their sizes."""
        return hash(tuple(map(type, self)))

    @functools.cached_property
    def entry_count(self) -> int:
        """How many numbers the graph computes, at least 1: a measure of what one pass costs."""
        computing_nodes = (node for node in self if operation(node) not in VIEWS)
        total = sum(
            math.prod(result.shape) for node in computing_nodes for result in _results_of(node)
        )
        return max(1, total)

    def coarsest_epsilon(self) -> float:
        """Return the machine epsilon of the graph's least precise dtype, or 0 if none is known."""
        dtypes = {result.dtype for node in self for result in _results_of(node)}
        epsilons = [torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point]
        return max(epsilons, default=0.0)

    def has_computation_before(self, number: int) -> bool:
        """Tell whether anything was computed from a parameter before the node with this number.

        `number` comes from `next_node_number`. A view does not count, since it follows the
        parameter when that is changed in place.
        """
        pending = list(self.leaves)
        while pending:
            parameter_or_view = pending.pop()
            for consumer, _ in self.consumers[parameter_or_view]:
                if operation(consumer) in VIEWS:
                    pending.append(consumer)
                elif hasattr(consumer, "_sequence_nr") and consumer._sequence_nr() < number:
                    return True
        return False
