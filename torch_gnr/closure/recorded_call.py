"""A recorded call: the closure's `backward()` is held back, so that its graph survives.

A `backward()` call that is *held back* is noted and not run, since running it would free the graph
that curvature products need. It runs after all if the closure then uses `.grad` (`deferred.py`).

The loss of the call depends on what the closure does:

    it calls `backward`         the sum of the tensors on which it did
    it only returns a loss      that tensor
    it writes `.grad` itself    the returned number, with a one-node graph that gives that gradient
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..graph import switches
from ..graph.recording import Recording
from ..graph.tape import next_node_number
from ..layout import Layout
from .capture import Capture, Closure, NotRepeatable
from .context import CallContext
from .deferred import checked_loss
from .given_gradient import loss_with_gradient
from .gradients import assign_zero_gradients, has_no_gradients, has_nonzero_gradient
from .module_watch import watch_modules


class RecordedCall(NamedTuple):
    """The result of one recorded call of one closure.

    Attributes:
        returned: What the closure returned.
        recording: The loss that is to be minimized, with its graph.
        capture: The `backward` calls that were held back, and, if the call ran under this mode,
            what else the closure did.
        first_node_number: The sequence number of the first autograd node that the call made.
            Autograd numbers its nodes in order, so one with a lower number is older than the call.
    """

    returned: Any
    recording: Recording
    capture: Capture
    first_node_number: int


def record_one_closure(
    closure: Closure, index: int, context: CallContext, layout: Layout, is_captured: bool
) -> RecordedCall:
    """Call a closure, and keep its graph. `index` is its place in the list of closures.

    If `is_captured` is true, each of the closure's operations passes through `Capture`, a
    `TorchFunctionMode`. Otherwise only `torch.autograd.backward` is replaced, which is quicker.
    """
    known = context.known
    capture = Capture(context.parameters, context.replay, keeps_summands=known.keeps_summands)
    first_node_number = next_node_number()
    assign_zero_gradients(known.manual_gradient_parameters)
    with torch.enable_grad(), context.autocast.switched(on=True):
        if is_captured:
            with watch_modules(context, capture), capture:
                returned = closure()
        else:
            returned = _call_with_backward_held(closure, capture)
        loss = _loss_to_minimize(returned, capture, context)
    context.ddp_wrappers.update(dict.fromkeys(capture.saved_ddp_flags))
    recording = Recording(loss, layout, index, known.probe_results)
    return RecordedCall(returned, recording, capture, first_node_number)


def _call_with_backward_held(closure: Closure, capture: Capture) -> Any:
    """Call a closure with its `backward` held back, and nothing else changed."""
    previous_hold = switches.backward_holder.hold
    try:
        switches.backward_holder.hold = capture.backward.hold
        with switches.HELD_BACKWARD:
            return closure()
    finally:
        switches.backward_holder.hold = previous_hold


def _loss_to_minimize(returned: Any, capture: Capture, context: CallContext) -> Tensor:
    """Return the call's loss, of shape () and with a `grad_fn`. It is negated under `maximize`."""
    if capture.backward.leaves_out_a_parameter:  # `.grad` is then not the gradient of any loss.
        raise NotRepeatable("backward(inputs=...) leaves out a parameter that the loss uses")
    held_losses = capture.backward.losses
    if held_losses:
        loss = sum(held_losses[1:], start=held_losses[0])
    else:
        loss = _loss_from_returned_value(returned, capture, context)
    if loss.ndim > 0 or loss.grad_fn is None:
        loss = loss.sum()
    return loss if context.loss_sign > 0 else -loss


def _loss_from_returned_value(returned: Any, capture: Capture, context: CallContext) -> Tensor:
    """Return the loss of a closure that has not called `backward`.

    If the closure turns out to write `.grad` itself, that is remembered for later calls.
    """
    known = context.known
    parameters = context.parameters
    is_known_to_write_gradients = bool(known.manual_gradient_parameters)
    if not is_known_to_write_gradients and _has_written_gradients(returned, capture, parameters):
        known.manual_gradient_parameters = [p for p in parameters if p.grad is not None]
    if not known.manual_gradient_parameters or has_no_gradients(parameters):
        return checked_loss(returned)
    return loss_with_gradient(returned, parameters)


def _has_written_gradients(returned: Any, capture: Capture, parameters: Sequence[Tensor]) -> bool:
    """Tell whether a closure that did not call `backward` has filled `.grad` by other means."""
    if returned is None or not capture.has_accessed_grad:
        return False
    if isinstance(returned, Tensor) and returned.requires_grad:
        # The loss's own graph is preferred, unless `autograd.grad` has freed it.
        return capture.has_assigned_grad and capture.has_called_autograd_grad
    return capture.has_assigned_grad or has_nonzero_gradient(parameters)
