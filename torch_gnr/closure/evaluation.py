"""Evaluating the objective at the parameters' current values, by a call that keeps no graph.

Both functions first set `.grad` to None. Otherwise the closure might zero in place the gradients
with which the step is to end.
"""

from torch import Tensor

from ..layout import Layout
from ..numerics import widest
from . import ranks
from .calls import Calls
from .capture import plain_execution


def loss_here(calls: Calls, layout: Layout, with_gradient: bool = False) -> Tensor:
    """Return this process's loss, summed over its closures, as a tensor of shape ().

    `with_gradient` adds a backward pass, and makes the result NaN if the gradient is not finite.
    """
    calls.set_gradients()
    total = widest(layout.zeros())
    with plain_execution(twice_differentiable=False):
        for call in calls.recorded(layout):
            total = total + widest(call.recording.loss.detach())
            if with_gradient:
                for gradient in call.recording.gradients(layout.parameters):
                    if gradient is not None:
                        # Zero times infinity or NaN is NaN, and this needs no wait for the device.
                        total = total + 0 * gradient.abs().max().to(total)
            del call  # Frees this graph before the next is built.
    return total


def gradient_norm_here(calls: Calls, layout: Layout) -> float:
    """Return the norm of the gradient with its weight decay, which all processes agree on."""
    calls.set_gradients()
    gradient = layout.zeros(layout.size)
    with plain_execution(twice_differentiable=False):
        for call in calls.recorded(layout):
            gradient += layout.flatten(call.recording.gradients(layout.parameters))
            del call  # Frees this graph before the next is built.
    gradient = ranks.mean(gradient, calls.ranks)
    gradient = gradient + layout.per_entry("weight_decay") * layout.read()
    return float(gradient.norm())
