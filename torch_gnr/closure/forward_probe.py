"""What a recorded call shows without a backward pass. Its graph is dropped at once."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..graph.internals import is_dtensor
from ..graph.recording import Recording
from ..layout import Layout
from ..numerics import widest
from . import ranks
from .calls import Calls, Recorded
from .capture import NotRepeatable, plain_execution

T = TypeVar("T")
_SAME_LOSS = 2**-18  # A relative difference that the order of a float32 sum can cause.
_CLEAR_CHANGE = 30  # Batches differ by less than a step gains, so a gain must be this many of it.


class ForwardProbe(NamedTuple):
    """All processes have the same, but for `returned`, which is what `step` is to return."""

    loss: float
    returned: Tensor
    epsilon: float  # The rounding unit of the coarsest dtype in the graph.
    returns_loss: bool  # Whether each closure returned the loss that it differentiates.
    differentiates: bool  # Whether one called `autograd.grad`.


class Tally:
    """Adds up the closures of a list to one `Glance`, and refuses those that cannot be tested."""

    def __init__(self, calls: Calls, layout: Layout) -> None:
        self._calls, self._epsilon = calls, layout.epsilon
        self._loss = widest(layout.zeros())
        self._returned: list[Tensor] = []
        self._hides_loss = self._differentiates = False

    def add(self, call: Recorded) -> None:
        if call.recording.tape.hides_parameters:
            raise NotRepeatable("reentrant checkpointing hides parameters from autograd.grad")
        if call.recording.tape.computed_before(call.first_node):
            raise ValueError(
                "Part of the forward pass ran outside the closure, so the loss would not follow "
                "the parameters to a trial point. Move all that uses the parameters into it."
            )
        loss, returned = call.recording.loss.detach(), call.returned
        self._loss, own = self._loss + widest(loss), loss if self._calls.sign > 0 else -loss
        self._returned.append(returned.detach() if isinstance(returned, Tensor) else own)
        if (held := call.capture.backward.losses) and not (len(held) == 1 and returned is held[0]):
            value = as_loss(returned, loss)
            self._hides_loss |= value is None or not torch.isclose(value.to(own), own, 0, 0, True)
        self._epsilon = max(self._epsilon, call.recording.epsilon)
        self._differentiates |= call.capture.differentiates

    def total(self) -> ForwardProbe:
        hides_loss, differentiates = self._calls.summed([[self._hides_loss, self._differentiates]])
        loss = ranks.mean(self._loss, self._calls.ranks)
        returned = sum(self._returned[1:], self._returned[0])
        return ForwardProbe(
            float(loss), returned, self._epsilon, not hides_loss, differentiates > 0
        )


def as_loss(returned: object, like: Tensor) -> Tensor | None:
    if isinstance(returned, float):
        return torch.tensor(returned, dtype=like.dtype.to_real(), device=like.device)
    is_scalar = isinstance(returned, Tensor) and returned.numel() == 1 and not is_dtensor(returned)
    return returned.detach().reshape(()) if is_scalar else None  # type: ignore[attr-defined]


def probe_forward(
    calls: Calls, layout: Layout, look: Callable[[Recording], T]
) -> tuple[ForwardProbe, list[T]]:
    """At the start of a step, with a `look` at each closure's graph. The call is taken back."""
    tally, found = Tally(calls, layout), []
    with plain_execution(twice_differentiable=False):
        for call in calls.recorded(layout):
            tally.add(call)
            found.append(look(call.recording))
            for leaf in call.capture.backward.other_leaves():
                calls.replay.track_gradient(leaf)  # A trial may clear what another optimizer needs.
            del call
        calls.replay.end_first_call()
        calls.spare_other_threads(layout)
    calls.take_back()
    return tally.total(), found


def loss_here(calls: Calls, layout: Layout, with_gradient: bool = False) -> Tensor:
    """This process's. `with_gradient`, it is also NaN where the gradient is not finite."""
    calls.set_gradients()  # The closure must not zero in place those that the step is to leave.
    total = widest(layout.zeros())
    with plain_execution(twice_differentiable=False):
        for call in calls.recorded(layout):
            total = total + widest(call.recording.loss.detach())
            for gradient in call.recording.gradients(layout.parameters) if with_gradient else ():
                total = total if gradient is None else total + 0 * gradient.abs().max().to(total)
            del call
    return total


def gradient_norm_here(calls: Calls, layout: Layout) -> float:
    """Return the norm of the gradient with its weight decay, which all processes agree on."""
    calls.set_gradients()
    gradient = layout.zeros(layout.size)
    with plain_execution(twice_differentiable=False):
        for call in calls.recorded(layout):
            gradient += layout.flatten(call.recording.gradients(layout.parameters))
            del call
    gradient = ranks.mean(gradient, calls.ranks)
    return float((gradient + layout.per_entry("weight_decay") * layout.read()).norm())


def same_loss_tolerance(epsilon: float) -> float:
    """Return the relative difference up to which two losses count as the same."""
    return min(_SAME_LOSS, math.sqrt(epsilon))


def hides_change(before: float, after: float, epsilon: float) -> bool:
    """Tell whether a step changed the loss so little that another batch might not show in it.

    That is so when the loss has a large constant term.
    """
    return relative_difference(before, after) < _CLEAR_CHANGE * same_loss_tolerance(epsilon)


def check_repeatable(first: float, second: float, epsilon: float, same: bool = True) -> float:
    """Of two calls at one point. Returns their relative difference, which must be small."""
    tolerance = epsilon**0.5
    if not (same and math.isclose(first, second, rel_tol=tolerance, abs_tol=tolerance**4)):
        raise RuntimeError(
            "The objective changed within a step: two calls of the closure at the same parameters "
            f"disagree (losses {first:.6g} and {second:.6g}). Fetch the batch outside "
            "the closure, and draw random numbers inside it from torch."
        )
    return relative_difference(first, second)


def relative_difference(first: float, second: float) -> float:
    if not math.isfinite(first - second):
        return math.inf
    return abs(first - second) / max(abs(first), abs(second)) if first != second else 0.0
