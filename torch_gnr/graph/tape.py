"""The part of an autograd graph that lies between a loss and the parameters."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from ..layout import Layout, Slot

Node = Any  # The classes of nodes are generated in C++, and have no type stubs.

VIEWS = {
    *("Alias", "AsStrided", "Expand", "Permute", "ReshapeAlias", "Select", "Slice", "Split"),
    *("SplitWithSizes", "Squeeze", "T", "Transpose", "Unbind", "UnsafeView", "Unsqueeze", "View"),
}


@functools.cache
def _operation(node_type: type) -> str:
    return node_type.__name__.rstrip("0123456789").removesuffix("Backward")


def operation(node: Node) -> str:
    """The operation that made a node: "Mul" for MulBackward0."""
    return _operation(type(node))  # type: ignore[arg-type]


def operand(node: Node, position: int = 0) -> GradientEdge:
    return GradientEdge(*node.next_functions[position])


def metadata(edge: GradientEdge) -> Any:
    """The `shape` and `dtype` of the tensor that an edge stands for."""
    return edge.node._input_metadata[edge.output_nr]


def _results_of(node: Node) -> Sequence[Any]:
    """Return the `metadata` of each of a node's results, or none if PyTorch does not say."""
    return getattr(node, "_input_metadata", ())


def next_node_number() -> int:
    """Return the number that this thread's next node will get, or 0 if PyTorch does not say."""
    return int(getattr(torch.autograd, "_get_sequence_nr", int)())


def nodes_below(roots: Iterable[Node]) -> list[Node]:
    pending, seen = list(roots), dict[Node, None]({None: None})
    while pending:
        if (node := pending.pop()) not in seen:
            seen[node] = None
            pending += [below for below, _ in node.next_functions]
    return list(seen)[1:]


def leaves_of(losses: Sequence[Tensor]) -> list[Tensor]:
    """Every tensor whose `.grad` a backward pass from these losses would fill."""
    nodes = nodes_below(get_gradient_edge(loss).node for loss in losses)
    return [node.variable for node in nodes if operation(node) == "AccumulateGrad"]


class Tape:
    """The live nodes, which are those that depend on a parameter, operands first."""

    def __init__(self, loss: Tensor, layout: Layout) -> None:
        self.root = GradientEdge(loss.grad_fn, loss.output_nr)  # type: ignore[arg-type]
        self.root_dtype = loss.dtype
        self.device, self.dtype = layout.device, layout.dtype
        self.leaves: dict[Node, Slot] = {}
        self.consumers: dict[Node, list[tuple[Node, int]]] = {}
        slots = {id(slot.parameter): slot for slot in layout.slots}
        operands: dict[Node, Any] = {None: ()}
        pending: list[tuple[Node, bool]] = [(loss.grad_fn, False)]
        while pending:
            node, expanded = pending.pop()
            if expanded:
                for position, (below, _) in enumerate(operands[node]):
                    if below in self.consumers:
                        self.consumers[below].append((node, position))
                        self.consumers.setdefault(node, [])
            elif node not in operands:
                operands[node] = node.next_functions
                if operands[node]:
                    pending.append((node, True))
                    pending += [(below, False) for below, _ in operands[node]]
                elif slot := slots.get(id(getattr(node, "variable", None))):
                    self.leaves[node] = slot
                    self.consumers[node] = []
        self.hides_parameters = "CheckpointFunction" in map(operation, operands)

    def __iter__(self) -> Iterator[Node]:
        return iter(self.consumers)

    def live_operands(self, node: Node) -> list[int]:
        return [i for i, (below, _) in enumerate(node.next_functions) if below in self.consumers]

    @functools.cached_property
    def signature(self) -> int:
        """Equal for graphs of the same operations, whatever their sizes."""
        return hash(tuple(map(type, self)))

    @functools.cached_property
    def entries(self) -> int:
        """How many numbers flow through the graph: a measure of what one pass costs."""
        nodes = (node for node in self if operation(node) not in VIEWS)
        return max(1, sum(math.prod(item.shape) for node in nodes for item in _results_of(node)))

    def coarsest_epsilon(self) -> float:
        dtypes = {item.dtype for node in self for item in _results_of(node)}
        return max((torch.finfo(d).eps for d in dtypes if d.is_floating_point), default=0.0)

    def computed_before(self, number: int) -> bool:
        """Whether anything but a view of a parameter was made before node `number`."""
        pending = list(self.leaves)
        while pending:
            for node, _ in self.consumers[pending.pop()]:
                if operation(node) in VIEWS:
                    pending.append(node)
                elif hasattr(node, "_sequence_nr") and node._sequence_nr() < number:
                    return True
        return False
