"""A graph for a closure that writes `.grad` itself, such as one that runs an adjoint solver.

The graph has one node, from the parameters to the loss. So the rest of the package can treat this
closure like any other, as long as it needs no second derivative.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..numerics import upcast


class _GivenGradient(torch.autograd.Function):
    """A function of the parameters whose value and gradient are both given."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: list[Tensor], *parameters: Tensor) -> Tensor:
        """Return the scalar `value`. `gradients` has one tensor for each of the parameters."""
        ctx.gradients = gradients
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        """Return the given gradients, scaled. Raise under `create_graph=True`."""
        if torch.is_grad_enabled():
            raise RuntimeError("A gradient that the closure has written has no derivative.")
        parameter_gradients = [gradient * grad_output for gradient in ctx.gradients]
        return None, None, *parameter_gradients  # `value` and `gradients` get none.


def loss_with_gradient(returned: Any, parameters: Sequence[Tensor]) -> Tensor:
    """Make a loss whose value is the returned number, and whose gradient is what `.grad` holds.

    The loss has the shape (), and is in float64 where the device has it. Some parameter must have
    a `.grad`.
    """
    used_parameters = [parameter for parameter in parameters if parameter.grad is not None]
    like = upcast(used_parameters[0].new_zeros(()).real)
    try:
        value = torch.as_tensor(returned, dtype=like.dtype).detach().reshape(())
    except (RuntimeError, TypeError):
        raise ValueError(
            f"The closure wrote .grad, and returned {returned!r}. Return the loss, as one number."
        ) from None
    gradients = [p.grad.detach().clone() for p in used_parameters]  # type: ignore[union-attr]
    loss: Tensor = _GivenGradient.apply(value.to(like.device), gradients, *used_parameters)
    return loss
