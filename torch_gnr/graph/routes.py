"""Finds one graph's heads again in the graph of a later closure call, without reading all of it.

A *head* is a convex function of the model's outputs (see `heads.py`). The graph at a point that a
step tries nearly always has the same form as the one at the start of the step. So the path from the
loss down to each head is noted once, and is then followed in each new graph.
"""

from typing import NamedTuple

from torch import Tensor

from .recognition import read_head
from .tape import Node, Tape
from .terms import Terms

# The type of a node on a path, and the position of the operand at which the path goes on.
_Hop = tuple[type[Node], int]


class _Route(NamedTuple):
    """The path from the loss down to one head, and what is needed to read that head again.

    Attributes:
        hops: One for each node above the head's, starting at the loss.
        node_type: The type of the head's own node.
        live_operands: The positions of that node's operands that depend on a parameter.
        weight: The weight of that node's result in the loss.
        shape: The shape of the head's outputs.
    """

    hops: list[_Hop]
    node_type: type
    live_operands: list[int]
    weight: Tensor
    shape: tuple[int, ...]


class Routes:
    """The paths from the loss down to all the heads of one graph."""

    def __init__(self, terms: Terms, tape: Tape) -> None:
        self._dtype = tape.dtype
        self._routes: list[_Route] = []
        for head in terms.heads:
            source = terms.sources[head]
            node: Node = source.edge.node
            route = _Route(
                hops=_hops_down_to(node, tape),
                node_type=type(node),
                live_operands=tape.live_operands(node),
                weight=source.weight,
                shape=head.shape,
            )
            self._routes.append(route)

    def outputs_in(self, loss: Tensor) -> list[Tensor] | None:
        """Return each head's `outputs.values` in this loss's graph, or None if its form differs."""
        outputs = []
        for route in self._routes:
            node = _follow(loss.grad_fn, route)
            if node is None:
                return None
            try:
                head = read_head(node, route.weight, self._dtype, route.live_operands)
            except RuntimeError:  # The noted weight does not fit the new node's shape.
                return None
            if head is None or head.shape != route.shape:
                return None
            outputs.append(head.outputs.values)
        return outputs


def _hops_down_to(node: Node, tape: Tape) -> list[_Hop]:
    """Return a path from the loss to a node, found by climbing to each node's first consumer."""
    hops = []
    while tape.consumers[node]:
        node, position = tape.consumers[node][0]
        hops.append((type(node), position))
    return hops[::-1]


def _follow(node: Node, route: _Route) -> Node:
    """Return the node at the end of a route, or None if one on the way is of another type."""
    for node_type, position in route.hops:
        if type(node) is not node_type or position >= len(node.next_functions):
            return None
        node, _ = node.next_functions[position]
    return node if type(node) is route.node_type else None
