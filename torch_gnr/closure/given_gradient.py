"""A closure that writes `.grad` itself, such as an adjoint code, seen as a graph of one node."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..numerics import widest


class _GivenGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: list[Tensor], *parameters: Tensor) -> Tensor:
        ctx.gradients = gradients
        return value.clone()

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("A gradient that the closure has written has no derivative.")
        return None, None, *(gradient * weight for gradient in ctx.gradients)


def loss_with_gradient(returned: Any, parameters: Sequence[Tensor]) -> Tensor:
    """Make a loss whose value is the returned number, and whose gradient is what `.grad` holds."""
    reached = [parameter for parameter in parameters if parameter.grad is not None]
    like = widest(reached[0].new_zeros(()).real)
    try:
        value = torch.as_tensor(returned, dtype=like.dtype).detach().reshape(())
    except (RuntimeError, TypeError):
        raise ValueError(
            f"The closure wrote .grad, and returned {returned!r}. Return the loss, as one number."
        ) from None
    gradients = [parameter.grad.detach().clone() for parameter in reached]  # type: ignore[union-attr]
    return _GivenGradient.apply(value.to(like.device), gradients, *reached)  # type: ignore[no-any-return]
