"""Cheaper Jacobian-vector products through convolutions.

`products.Jacobian` computes Jv by differentiating the backward pass u ↦ Jᵀu with respect to u.
PyTorch's double backward of a convolution also computes the derivatives with respect to its input
and weight, whether or not they are wanted. Jv needs neither, and they cost more than the rest.

So while the backward pass is recorded, a hook gives each convolution's gradients a derivative that
computes only the change of the output y = conv(x, W) + b:

    dy = conv(x, dW) + db + conv(dx, W)
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from .tape import Node, nodes_below, operation

# The arguments of `torch.convolution` that follow the bias, in its order.
_GEOMETRY = ("stride", "padding", "dilation", "transposed", "output_padding", "groups")


class _Convolution:
    """One convolution of the forward pass, with the arguments that its node saved."""

    def __init__(self, node: Node) -> None:
        self._input = node._saved_input.detach()
        self._weight = node._saved_weight.detach()
        self._geometry = [getattr(node, f"_saved_{name}") for name in _GEOMETRY]
        self._output_shape = node._input_metadata[0].shape

    def change(
        self, input_change: Tensor | None, weight_change: Tensor | None, bias_change: Tensor | None
    ) -> Tensor:
        """Return dy for these changes of the arguments. None is zero, and not all may be None."""
        parts = []
        if weight_change is not None:
            parts.append(
                torch.convolution(self._input, weight_change, bias_change, *self._geometry)
            )
        elif bias_change is not None:
            spatial_ones = [1] * (len(self._output_shape) - 2)
            parts.append(bias_change.view(-1, *spatial_ones).expand(self._output_shape))
        if input_change is not None:
            parts.append(torch.convolution(input_change, self._weight, None, *self._geometry))
        return sum(parts[1:], start=parts[0])


class _LeanBackward(torch.autograd.Function):
    """Attaches a cheap derivative to a convolution's gradients of input, weight and bias.

    They are linear functions of u, the gradient of the convolution's output.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(u: Tensor, convolution: _Convolution, *gradients: Tensor | None) -> Any:
        """Return the three gradients unchanged. PyTorch has already computed them."""
        return tuple(None if g is None else g.view_as(g) for g in gradients)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Keep the convolution, and let absent changes stay None so that they cost nothing."""
        ctx.convolution = inputs[1]
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *changes: Tensor | None) -> Any:
        """Return dy as the gradient of u, and None for the other arguments of `forward`."""
        output_change = None
        if any(change is not None for change in changes):
            output_change = ctx.convolution.change(*changes)
        return output_change, None, None, None, None


def _replace_gradients(convolution: _Convolution, grad_inputs: Any, grad_outputs: Any) -> Any:
    """Cut a node's gradients from PyTorch's double backward, and attach `_LeanBackward` instead."""
    u = grad_outputs[0]
    if u is None:
        return None
    detached = (None if g is None else g.detach() for g in grad_inputs)
    return _LeanBackward.apply(u, convolution, *detached)


@contextlib.contextmanager
def lean_convolutions(edges: Sequence[GradientEdge]) -> Iterator[None]:
    """Hook every convolution below these edges, while the backward pass from them is recorded."""
    with contextlib.ExitStack() as stack:
        for node in nodes_below(edge.node for edge in edges):
            if operation(node) == "Convolution":
                hook = node.register_hook(functools.partial(_replace_gradients, _Convolution(node)))
                stack.callback(hook.remove)
        yield
