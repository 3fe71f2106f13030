"""A cheaper transpose for the pullback of a convolution.

PyTorch's double backward of a convolution computes the derivatives with respect to its input and
weight whether or not they are wanted. Jv needs neither, and they cost more than the rest.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from .tape import Node, nodes_below, operation

_GEOMETRY = ("stride", "padding", "dilation", "transposed", "output_padding", "groups")


class _Convolution:
    def __init__(self, node: Node) -> None:
        self._input, self._weight = node._saved_input.detach(), node._saved_weight.detach()
        self._geometry = [getattr(node, f"_saved_{name}") for name in _GEOMETRY]
        self._shape = node._input_metadata[0].shape

    def change(self, input: Tensor | None, weight: Tensor | None, bias: Tensor | None) -> Tensor:
        """Of the output, for these changes of the arguments."""
        parts = []
        if weight is not None:
            parts.append(torch.convolution(self._input, weight, bias, *self._geometry))
        elif bias is not None:
            parts.append(bias.view(-1, *[1] * (len(self._shape) - 2)).expand(self._shape))
        if input is not None:
            parts.append(torch.convolution(input, self._weight, None, *self._geometry))
        return sum(parts[1:], parts[0])


class _Pullback(torch.autograd.Function):
    """Passes on `pulled`, the gradients of input, weight and bias, as linear functions of u."""

    generate_vmap_rule = True

    @staticmethod
    def forward(u: Tensor, convolution: _Convolution, *pulled: Tensor | None) -> Any:
        return tuple(None if part is None else part.view_as(part) for part in pulled)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.convolution = inputs[1]
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *changes: Tensor | None) -> Any:
        reached = any(change is not None for change in changes)
        return ctx.convolution.change(*changes) if reached else None, *[None] * 4


def _replace(convolution: _Convolution, pulled: Any, u: Any) -> Any:
    detached = (None if part is None else part.detach() for part in pulled)
    return None if u[0] is None else _Pullback.apply(u[0], convolution, *detached)


@contextlib.contextmanager
def lean_convolutions(edges: Sequence[GradientEdge]) -> Iterator[None]:
    """While the pullback from these edges is recorded."""
    with contextlib.ExitStack() as stack:
        for node in nodes_below(edge.node for edge in edges):
            if operation(node) == "Convolution":
                hook = node.register_hook(functools.partial(_replace, _Convolution(node)))
                stack.callback(hook.remove)
        yield
