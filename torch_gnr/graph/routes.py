"""Finds the outputs of known heads in another call's graph, without reading that graph."""

from typing import Any, NamedTuple

from torch import Tensor

from .recognition import read_head
from .tape import Node, Tape
from .terms import Terms


class _Route(NamedTuple):
    """The way from the loss down to a head."""

    turns: list[tuple[Any, int]]  # Each node's kind, and the operand that leads on.
    kind: type  # That of the head's own node.
    live_operands: list[int]
    weight: Tensor
    shape: tuple[int, ...]


class Routes:
    """The ways to all the heads of one graph."""

    def __init__(self, terms: Terms, tape: Tape) -> None:
        self._dtype = tape.dtype
        self._routes = []
        for head in terms.heads:
            source = terms.sources[head]
            node: Node = source.edge.node
            live = tape.live_operands(node)
            self._routes.append(
                _Route(_turns(node, tape), type(node), live, source.weight, head.shape)
            )

    def outputs_in(self, loss: Tensor) -> list[Tensor] | None:
        """Return the values of each head's outputs, or None if that graph has another form."""
        outputs = []
        for route in self._routes:
            node = _follow(loss.grad_fn, route)
            try:
                head = node and read_head(node, route.weight, self._dtype, route.live_operands)
            except RuntimeError:  # The weight does not fit its shape.
                return None
            if head is None or head.shape != route.shape:
                return None
            outputs.append(head.outputs.values)
        return outputs


def _turns(node: Node, tape: Tape) -> list[tuple[type, int]]:
    turns = []
    while tape.consumers[node]:
        node, position = tape.consumers[node][0]
        turns.append((type(node), position))
    return turns[::-1]


def _follow(node: Node, route: _Route) -> Node:
    """Return the node at the end of a route, or None if one on the way is of another kind."""
    for kind, position in route.turns:
        if type(node) is not kind or position >= len(node.next_functions):
            return None
        node = node.next_functions[position][0]
    return node if type(node) is route.kind else None
