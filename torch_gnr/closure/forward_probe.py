"""The forward probe: what a recorded call shows without a backward pass.

It is the cheap way to learn the loss at the start of a step. Each graph is dropped at once.

A *recorded call* runs the closure with its `backward()` held back (see `recorded_call.py`). A
*trial* is a candidate step, which is tested by evaluating the closure at its end.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..graph.internals import is_dtensor
from ..graph.recording import Recording
from ..layout import Layout
from ..numerics import upcast
from . import ranks
from .calls import ClosureCalls
from .capture import NotRepeatable, recording_settings
from .recorded_call import RecordedCall

T = TypeVar("T")


class ForwardProbe(NamedTuple):
    """What one call's forward pass showed. All processes have the same, except for `returned`.

    Attributes:
        loss: The loss that is to be minimized, summed over closures and averaged over processes.
        returned: What `step` is to return: the sum of what this process's closures returned. A
            closure's loss stands in for a result that is not a tensor.
        epsilon: The machine epsilon of the coarsest dtype in the graph.
        returns_loss: Whether each closure returned the loss that it differentiates.
        calls_autograd_grad: Whether some closure called `torch.autograd.grad`.
    """

    loss: float
    returned: Tensor
    epsilon: float
    returns_loss: bool
    calls_autograd_grad: bool


class ProbeAccumulator:
    """Combines the recorded calls of a list of closures into one `ForwardProbe`."""

    def __init__(self, calls: ClosureCalls, layout: Layout) -> None:
        self._calls = calls
        self._epsilon = layout.epsilon
        self._loss = upcast(layout.zeros())
        self._returned_values: list[Tensor] = []
        self._has_returned_other_value = False
        self._has_called_autograd_grad = False

    def add(self, call: RecordedCall) -> None:
        """Add one closure's call to the totals, without its graph. Raise if that is incomplete."""
        _check_graph_is_complete(call)
        loss = call.recording.loss.detach()
        self._loss = self._loss + upcast(loss)
        user_loss = loss if self._calls.loss_sign > 0 else -loss  # Without the sign of `maximize`.
        if isinstance(call.returned, Tensor):
            self._returned_values.append(call.returned.detach())
        else:
            self._returned_values.append(user_loss)
        if not _returns_its_loss(call, user_loss):
            self._has_returned_other_value = True
        self._epsilon = max(self._epsilon, call.recording.epsilon)
        self._has_called_autograd_grad |= call.capture.has_called_autograd_grad

    def total(self) -> ForwardProbe:
        """Return the probe of all calls that were added. Every rank must call this."""
        flags = [self._has_returned_other_value, self._has_called_autograd_grad]
        ranks_with_other_value, ranks_with_autograd_grad = self._calls.sum_counts([flags])
        loss = ranks.mean(self._loss, self._calls.process_group)
        returned = sum(self._returned_values[1:], start=self._returned_values[0])
        return ForwardProbe(
            loss=float(loss),
            returned=returned,
            epsilon=self._epsilon,
            returns_loss=ranks_with_other_value == 0,
            calls_autograd_grad=ranks_with_autograd_grad > 0,
        )


def _check_graph_is_complete(call: RecordedCall) -> None:
    """Raise if the graph hides a use of the parameters, or has one from before the call."""
    tape = call.recording.tape
    if tape.hides_parameters:
        raise NotRepeatable("reentrant checkpointing hides parameters from autograd.grad")
    if tape.has_computation_before(call.first_node_number):
        raise ValueError(
            "Part of the forward pass ran outside the closure, so the loss would not follow "
            "the parameters to a trial point. Move all that uses the parameters into it."
        )


def _returns_its_loss(call: RecordedCall, user_loss: Tensor) -> bool:
    """Tell whether the closure returned exactly the value on which it called `backward`."""
    held_losses = call.capture.backward.losses
    if not held_losses:
        return True  # The loss was taken from what it returned.
    if len(held_losses) == 1 and call.returned is held_losses[0]:
        return True  # This common case needs no wait for the device.
    value = as_loss(call.returned, like=user_loss)
    if value is None:
        return False
    return bool(torch.isclose(value.to(user_loss), user_loss, rtol=0, atol=0, equal_nan=True))


def as_loss(returned: object, like: Tensor) -> Tensor | None:
    """Return a closure's result as a detached tensor of shape (), or None if it is no one number.

    A float gets the device and the real dtype of `like`. A `DTensor` gives None.
    """
    if isinstance(returned, float):
        return torch.tensor(returned, dtype=like.dtype.to_real(), device=like.device)
    if isinstance(returned, Tensor) and returned.numel() == 1 and not is_dtensor(returned):
        return returned.detach().reshape(())
    return None


def probe_forward(
    calls: ClosureCalls, layout: Layout, look: Callable[[Recording], T]
) -> tuple[ForwardProbe, list[T]]:
    """Make a recorded call at the start of a step, and then undo its side effects.

    Return the probe, and what the function `look` returned for each closure's graph.
    """
    accumulator = ProbeAccumulator(calls, layout)
    look_results = []
    with recording_settings(twice_differentiable=False):
        for call in calls.call_recorded(layout):
            accumulator.add(call)
            look_results.append(look(call.recording))
            for leaf in call.capture.backward.other_leaves():
                calls.replay.track_gradient(leaf)  # A trial may clear what another optimizer needs.
            del call  # Frees this graph before the next is built.
        calls.replay.end_first_call()
        calls.leave_generator_to_other_threads(layout)
    calls.undo_calls()
    return accumulator.total(), look_results
