"""Small operations on gradients, in which None stands for a gradient that does not exist."""

from collections.abc import Sequence

import torch
from torch import Tensor


def add_optional(total: Tensor | None, term: Tensor | None) -> Tensor | None:
    """Return the sum of two tensors, either of which may be None. Nothing is changed in place."""
    if total is None:
        return term
    if term is None:
        return total
    return total + term


def assign_gradients(parameters: Sequence[Tensor], gradients: Sequence[Tensor | None]) -> None:
    """Set each parameter's `.grad`. If `gradients` is empty, set them all to None."""
    if not gradients:
        gradients = [None] * len(parameters)
    for parameter, gradient in zip(parameters, gradients, strict=True):
        parameter.grad = gradient


def assign_zero_gradients(parameters: Sequence[Tensor]) -> None:
    """Give each parameter a new `.grad` of zeros.

    A closure that writes `.grad` itself needs this, since it may do so in place.
    """
    for parameter in parameters:
        parameter.grad = torch.zeros_like(parameter)


def has_no_gradients(parameters: Sequence[Tensor]) -> bool:
    """Tell whether every parameter's `.grad` is None."""
    return all([parameter.grad is None for parameter in parameters])


def has_nonzero_gradient(parameters: Sequence[Tensor]) -> bool:
    """Tell whether some `.grad` has an entry other than zero. This waits for the device."""
    return any(parameter.grad is not None and parameter.grad.any() for parameter in parameters)
