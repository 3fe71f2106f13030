"""A group's `l1`, `bounds` or `penalty`, for a stack of one. With B diagonal, the prox is exact."""

from torch import Tensor

from ..graph.internals import local, shard_of, sharded_like, whole
from ..numerics import dots
from ..penalties import bounds_of
from ..validation import checked_vector
from .shards import Work, together
from .stacks import Stack


def added(stack: Stack) -> Work[Tensor]:
    """What weight decay and ψ add to the loss, for the parameters that have a gradient."""
    group, x = stack.group, stack.used_values()
    total = dots(x, x).sum() * (stack.coupled_decay / 2)
    total = total + group["l1"] * x.abs().sum() if group["l1"] else total
    yield total, stack.axes
    if group["penalty"] is None:
        return total
    return total + group["penalty"].value(whole(stack.parameters[0].detach()))


def _inverse(stack: Stack) -> Tensor:
    return together([stack.solve(stack.last.new_ones(stack.shape))])[0]


def prox(stack: Stack, x: Tensor, step: float) -> Tensor:
    """The user's own is the one thing that needs a whole tensor."""
    (parameter,), group = stack.parameters, stack.group
    if group["penalty"] is not None:
        y = whole(sharded_like(x.reshape(stack.own_shape), parameter))
        y = checked_vector(group["penalty"].prox(y, step), y, "penalty's prox")
        return shard_of(y, parameter).reshape(x.shape)
    shrink, sides = step * float(group["l1"]) * _inverse(stack).view(x.shape), []
    for side in bounds_of(group, local(parameter)):
        if side.ndim:
            side = shard_of(side.expand(parameter.shape), parameter).reshape(x.shape)
        sides.append(side.to(x))
    return (x - x.clamp(-shrink, shrink)).clamp_(*sides)


def figures(stack: Stack, p: Tensor, *plain: Tensor) -> list[Tensor]:
    """⟨p, p⟩, ⟨g, p⟩ and ⟨g, long⟩ for what ψ leaves of the `plain` ones, in the last step."""
    (radius,), x = stack.radii, stack.matrices(stack.parameters)
    step = radius.length * radius.scale or radius.gamma or 1.0
    pull = (x - prox(stack, x, step)) / step  # Where the gradient vanishes, ψ sets the scale.
    square = plain[0] + dots(pull, pull)[0]
    if not radius.length * radius.scale:
        return [square, *plain[1:]]
    left = (x - prox(stack, x - step * p, step)) / step
    mean = (x - prox(stack, x - radius.length * radius.unit * stack.long, step)) / radius.length
    g = left / _inverse(stack)
    return [square, dots(g, left)[0], dots(g, mean)[0] / radius.unit]
