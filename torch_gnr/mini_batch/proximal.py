"""A group's `l1`, `bounds` or `penalty`, for a stack of one. With B diagonal, the prox is exact."""

import math

import torch
from torch import Tensor

from ..validation import checked_vector
from .stacks import Stack


def _inverse(stack: Stack) -> Tensor:
    ones = stack.long.new_ones(stack.shape)
    return stack.own_part(stack.columns.solve(stack.rows.solve(ones)))


def prox(stack: Stack, x: Tensor, step: float) -> Tensor:
    """For x in the form of `long`."""
    (parameter,), group = stack.parameters, stack.group
    if group["penalty"] is not None:
        whole = stack.whole(x)
        return stack.own_part(
            checked_vector(group["penalty"].prox(whole, step), whole, "penalty's prox")
        )
    shrink, sides = step * float(group["l1"]) * _inverse(stack), []
    for bound, absent in zip(group["bounds"] or (None, None), (-math.inf, math.inf), strict=True):
        side = torch.as_tensor(
            absent if bound is None else bound, dtype=parameter.dtype, device=x.device
        ).to(x)
        sides.append(
            stack.own_part(side.expand(parameter.shape).contiguous()) if side.ndim else side
        )
    return (x - x.clamp(-shrink, shrink)).clamp_(*sides)


def figures(
    stack: Stack, p: Tensor, square: Tensor, overlap: Tensor, slope: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """⟨p, p⟩, ⟨g, p⟩ and ⟨g, long⟩ for what ψ leaves of them, by the last step's length."""
    (radius,), x = stack.radii, stack.own_part(stack.matrices(stack.parameters))
    length = radius.last_length + radius.long_length
    step = length * radius.scale or radius.gamma or 1.0
    pull = (x - prox(stack, x, step)) / step  # Where the gradient vanishes, ψ sets the scale.
    square = square + stack.dots(pull, pull)
    if not length * radius.scale:
        return square, overlap, slope
    left = (x - prox(stack, x - step * p, step)) / step
    mean = (x - prox(stack, x - length * stack.long, step)) / length
    g = left / _inverse(stack)
    return square, stack.dots(g, left), stack.dots(g, mean)
