"""The first call of a step, which gives the gradient and shows how the closure behaves."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..closure import ranks
from ..closure.calls import Calls, Recorded
from ..closure.capture import NotRepeatable
from ..closure.deferred import added
from ..closure.forward_probe import ForwardProbe, Tally
from ..graph.internals import has_gradient_hooks
from ..graph.recording import Recording
from ..layout import Layout
from ..numerics import is_out_of_memory


class Facts(NamedTuple):
    """The defaults are safe for a closure that has not been called yet."""

    probe: ForwardProbe = None  # type: ignore[assignment]
    decay: float | Tensor = 0.0  # The weight decay of each entry.
    masked: Tensor | None = None  # The entries whose gradient the closure holds at zero.
    needs_capture: bool = True  # Whether it does more than compute its loss and call `backward`.
    is_ordinary: bool = False  # Whether a plain call gives what a recorded one does.
    is_pure: bool = False  # Whether it does nothing but compute a loss from the parameters.


def first_call(
    calls: Calls, layout: Layout, recorded: Iterator[Recorded]
) -> tuple[Facts, Tensor, Recording | None]:
    """With the gradient, which `.grad` also gets, and the graph if there is only one."""
    tally, totals = Tally(calls, layout), list[Tensor | None]([None] * len(calls.parameters))
    needs_capture = unusual = reads_gradient = reaches_others = False
    for call in recorded:
        tally.add(call)
        backward, handled = call.capture.backward, call.capture.handled
        reads_gradient |= backward.delivered > 0
        totals = [*map(added, totals, _gradients(call, calls))]
        needs_capture |= handled or bool(backward.gradients) or call.capture.imports_backward
        unusual |= (
            handled
            or len(backward.losses) > 1
            or bool(backward.gradients)
            or backward.reaches_others
        )
        reaches_others |= backward.reaches_others
        kept = call.recording if len(calls.closures) == 1 else None
        del call, backward
    probe, left = tally.total(), [p.grad for p in layout.parameters]
    flags = [reads_gradient, *(total is not None for total in totals)]
    anyone_reads, *used = calls.summed([flags])
    gradient = _publish(calls, layout, totals, used)
    masked = _masked(layout, gradient, left if reads_gradient else None, calls, anyone_reads > 0)
    alone = kept is not None and calls.ranks is None and calls.sign > 0 and not layout.held
    ordinary = alone and probe.returns_loss and not (unusual or reads_gradient)
    has_effects = reads_gradient or reaches_others or calls.replay.has_seen_changes()
    has_hooks = any(map(has_gradient_hooks, layout.parameters))
    is_all_ours = kept is not None and calls.ranks is None and not layout.held and all(used)
    is_pure = is_all_ours and not (has_effects or has_hooks) and len(used) == len(layout.slots)
    facts = Facts(probe, layout.per_entry("weight_decay"), masked, needs_capture, ordinary, is_pure)
    return facts, gradient if calls.sign > 0 else -gradient, kept


def _gradients(call: Recorded, calls: Calls) -> Sequence[Tensor | None]:
    """Of the closure's own loss. Other leaves get theirs, as its `backward()` meant them to."""
    backward, count = call.capture.backward, len(calls.parameters)
    if backward.delivered:
        backward.deliver()
        return backward.gradients
    others = backward.other_leaves()
    weight = None if calls.sign > 0 else -torch.ones_like(call.recording.loss)
    try:
        gradients = call.recording.gradients(calls.parameters + others, weight)
    except RuntimeError as error:
        if is_out_of_memory(error) or not backward.losses:
            raise
        raise NotRepeatable(f"its backward pass cannot be put off ({error})") from error
    backward.accumulate(others, gradients[count:])
    return gradients[:count]


def _publish(calls: Calls, layout: Layout, totals: list[Tensor | None], used: list[int]) -> Tensor:
    """Averages over the processes what a wrapper would have, had its backward pass run."""
    calls.check_used(used)
    own = dict(zip(calls.parameters, totals, strict=True))
    is_used = dict(zip(calls.parameters, used, strict=True))
    gradient = ranks.mean(layout.flatten(own[p] for p in layout.parameters), calls.ranks)
    for slot, piece in zip(layout.slots, layout.split(gradient), strict=True):
        slot.used = is_used[slot.parameter] > 0
        slot.parameter.grad = piece if slot.used else None
    for parameter in layout.held:
        parameter.grad = None if (total := own[parameter]) is None else total.clone()
    wrapped = dict.fromkeys(p for wrapper in calls.wrappers for p in wrapper.parameters())
    others = [p for p in wrapped if p.requires_grad and p not in own]
    for leaf in others:
        calls.replay.track_gradient(leaf)
    ranks.average_gradients(layout.held + others, calls.ranks)
    calls.keep()
    return gradient


def _masked(
    layout: Layout, gradient: Tensor, left: list[Tensor | None] | None, calls: Calls, read: bool
) -> Tensor | None:
    """A hook may have masked any zero. A closure that has `read` `.grad` may have `left` some."""
    hooked = [slot for slot in layout.slots if has_gradient_hooks(slot.parameter)]
    if not (hooked or read):
        return None
    masked = torch.zeros_like(gradient, dtype=torch.bool)
    if read:
        edited = ranks.mean(gradient if left is None else layout.flatten(left), calls.ranks)
        masked = (edited == 0) & (gradient != 0) & edited.any()
    for slot in hooked:
        masked[slot.span] |= gradient[slot.span] == 0
    return masked if masked.any() else None
