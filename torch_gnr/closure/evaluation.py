"""Evaluating the objective at the parameters' current values, without keeping a graph.

Both functions first set `.grad` to None. Otherwise the closure might zero in place the gradients
with which the step is to end.
"""

from torch import Tensor

from ..layout import Layout
from ..numerics import upcast
from . import ranks
from .calls import ClosureCalls
from .capture import recording_settings


def evaluate_local_loss(calls: ClosureCalls, layout: Layout, with_gradient: bool = False) -> Tensor:
    """Return this process's loss, summed over its closures, as a tensor of shape ().

    `with_gradient` adds a backward pass, and makes the result NaN if the gradient is not finite.
    """
    calls.set_gradients()
    total = upcast(layout.zeros())
    with recording_settings(twice_differentiable=False):
        for call in calls.call_recorded(layout):
            total = total + upcast(call.recording.loss.detach())
            if with_gradient:
                for gradient in call.recording.gradients(layout.parameters):
                    if gradient is not None:
                        # Zero times infinity or NaN is NaN, and this needs no wait for the device.
                        total = total + 0 * gradient.abs().max().to(total)
            del call  # Frees this graph before the next is built.
    return total


def evaluate_gradient_norm(calls: ClosureCalls, layout: Layout) -> float:
    """Return the norm of the gradient with its weight decay, which all processes agree on."""
    calls.set_gradients()
    gradient = layout.zeros(layout.size)
    with recording_settings(twice_differentiable=False):
        for call in calls.call_recorded(layout):
            gradient += layout.flatten(call.recording.gradients(layout.parameters))
            del call  # Frees this graph before the next is built.
    gradient = ranks.mean(gradient, calls.process_group)
    gradient = gradient + layout.option_per_entry("weight_decay") * layout.read()
    return float(gradient.norm())
