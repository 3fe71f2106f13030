"""The first call of the closure in a step, which gives the gradient and shows how it behaves.

The call is *recorded*: a `Capture`, which is a `TorchFunctionMode`, holds back the closure's
`backward()` so that the graph survives. This file computes the gradients in its place, and leaves
in `.grad` what the closure's own backward pass would have left. A *plain* call, by contrast, runs
the closure as Adam would.

The parameters that move form one flat vector x of shape (n,), which the `Layout` describes.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..closure import ranks
from ..closure.calls import ClosureCalls
from ..closure.capture import NotRepeatable
from ..closure.forward_probe import ForwardProbe, ProbeAccumulator
from ..closure.gradients import add_optional
from ..closure.recorded_call import RecordedCall
from ..graph.internals import has_gradient_hooks
from ..graph.recording import Recording
from ..layout import Layout
from ..numerics import is_out_of_memory


class ClosureFacts(NamedTuple):
    """What a step's first call showed. The defaults are safe for a closure not yet called.

    Attributes:
        probe: The loss and its precision, and what the closure returned.
        weight_decay: The weight decay: one number, or one for each entry, of shape (n,).
        masked_entries: Which entries' gradients the closure holds at zero, as booleans of shape
            (n,). It is None if there are none.
        needs_capture: Whether the closure does more than compute its loss and call `backward`, so
            that later calls must run under a `Capture` too.
        can_call_plainly: Whether a plain call gives the same loss and gradient as a recorded one.
        is_pure: Whether the closure does nothing but compute a loss from the parameters, so that a
            call at a known point can be left out.
    """

    probe: ForwardProbe = None  # type: ignore[assignment]
    weight_decay: float | Tensor = 0.0
    masked_entries: Tensor | None = None
    needs_capture: bool = True
    can_call_plainly: bool = False
    is_pure: bool = False


class _CallSummary:
    """Adds up the gradients of the closures in a list, and notes what any of them did.

    Attributes:
        gradients: The sum so far for each trainable parameter, or None where it has none.
        recording: The graph, if there is only one closure. Those of a list are not kept.
        reads_gradient: Whether a closure looked at `.grad` after its `backward()`.
        needs_capture: Whether a closure did something that only a `Capture` can deal with.
        reaches_other_leaves: Whether `backward()` gave a gradient to a tensor that is not one of
            the optimizer's parameters.
        has_unusual_backward: Whether a closure's gradient is not simply that of one `backward()`
            into the optimizer's parameters.
    """

    def __init__(self, calls: ClosureCalls) -> None:
        self._calls = calls
        self.gradients: list[Tensor | None] = [None] * len(calls.parameters)
        self.recording: Recording | None = None
        self.reads_gradient = False
        self.needs_capture = False
        self.reaches_other_leaves = False
        self.has_unusual_backward = False

    def add(self, call: RecordedCall) -> None:
        """Compute the gradients of one closure's call, and take in what it did."""
        backward = call.capture.backward
        was_intercepted = call.capture.is_needed
        self.reads_gradient |= backward.completed_count > 0
        self.gradients = list(
            map(add_optional, self.gradients, _compute_gradients(call, self._calls))
        )

        # Computing the gradients has updated `backward`, so these come afterwards.
        needed_help = was_intercepted or bool(backward.gradients)
        has_several_losses = len(backward.losses) > 1
        self.needs_capture |= needed_help or call.capture.may_alias_backward
        self.has_unusual_backward |= (
            needed_help or has_several_losses or backward.has_reached_other_leaves
        )
        self.reaches_other_leaves |= backward.has_reached_other_leaves
        if len(self._calls.closures) == 1:
            self.recording = call.recording


def run_first_call(
    calls: ClosureCalls, layout: Layout, recorded_calls: Iterator[RecordedCall]
) -> tuple[ClosureFacts, Tensor, Recording | None]:
    """Run the `recorded_calls`, which come lazily with one for each closure, and fill `.grad`.

    Return what they showed, the gradient of shape (n,), and the graph if there is only one. Under
    `maximize`, the returned gradient is that of minus the closure's loss, and `.grad` is not.
    """
    probe_accumulator = ProbeAccumulator(calls, layout)
    summary = _CallSummary(calls)
    for call in recorded_calls:
        probe_accumulator.add(call)
        summary.add(call)
        del call  # This frees the graph before the next is built.
    probe = probe_accumulator.total()
    left_by_closure = [p.grad for p in layout.parameters] if summary.reads_gradient else None

    # One collective tells how many ranks read `.grad`, and how many use each parameter.
    has_gradient = [gradient is not None for gradient in summary.gradients]
    reading_ranks, *use_counts = calls.sum_counts([[summary.reads_gradient, *has_gradient]])
    gradient = _publish_gradients(calls, layout, summary.gradients, use_counts)
    masked_entries = _find_masked_entries(
        calls, layout, gradient, left_by_closure, is_read_on_any_rank=reading_ranks > 0
    )

    is_single_graph = summary.recording is not None and calls.process_group is None
    is_self_contained = is_single_graph and not layout.zero_lr_parameters
    has_plain_backward = not (summary.has_unusual_backward or summary.reads_gradient)
    can_call_plainly = (
        is_self_contained and calls.loss_sign > 0 and probe.returns_loss and has_plain_backward
    )
    has_side_effects = _has_side_effects(calls, layout, summary)
    uses_every_parameter = all(use_counts) and len(use_counts) == len(layout.slots)
    facts = ClosureFacts(
        probe=probe,
        weight_decay=layout.option_per_entry("weight_decay"),
        masked_entries=masked_entries,
        needs_capture=summary.needs_capture,
        can_call_plainly=can_call_plainly,
        is_pure=is_self_contained and uses_every_parameter and not has_side_effects,
    )
    gradient_to_minimise = gradient if calls.loss_sign > 0 else -gradient
    return facts, gradient_to_minimise, summary.recording


def _has_side_effects(calls: ClosureCalls, layout: Layout, summary: _CallSummary) -> bool:
    """Tell whether a call does, or through a hook may do, more than give a loss and a gradient."""
    return (
        summary.reads_gradient
        or summary.reaches_other_leaves
        or calls.replay.has_seen_changes()
        or any(map(has_gradient_hooks, layout.parameters))
    )


def _compute_gradients(call: RecordedCall, calls: ClosureCalls) -> Sequence[Tensor | None]:
    """Return each trainable parameter's gradient of the closure's own loss, whatever `maximize`.

    Leaves outside the optimizer get their gradients too, as the closure's `backward()` intended.
    """
    backward = call.capture.backward
    if backward.completed_count:
        # The closure has read `.grad`, so a backward pass has run already.
        backward.run_pending()
        return backward.gradients
    other_leaves = backward.other_leaves()
    # Under `maximize`, the recorded loss is minus the closure's.
    grad_output = None if calls.loss_sign > 0 else -torch.ones_like(call.recording.loss)
    try:
        gradients = call.recording.gradients(calls.parameters + other_leaves, grad_output)
    except RuntimeError as error:
        if is_out_of_memory(error) or not backward.losses:
            raise
        raise NotRepeatable(f"its backward pass cannot be put off ({error})") from error
    own_count = len(calls.parameters)
    backward.accumulate(other_leaves, gradients[own_count:])
    return gradients[:own_count]


def _publish_gradients(
    calls: ClosureCalls, layout: Layout, local_gradients: list[Tensor | None], use_counts: list[int]
) -> Tensor:
    """Write the mean gradients over the ranks to `.grad`, and return them as a vector (n,).

    Both lists have an item for each of `calls.parameters`: this rank's gradient, and how many ranks
    have one. This also notes in the layout which parameters the loss uses.
    """
    calls.check_any_gradient(use_counts)
    local_gradient_of = dict(zip(calls.parameters, local_gradients, strict=True))
    use_count_of = dict(zip(calls.parameters, use_counts, strict=True))
    gradient = layout.flatten(local_gradient_of[p] for p in layout.parameters)
    gradient = ranks.mean(gradient, calls.process_group)
    for slot, piece in zip(layout.slots, layout.split(gradient), strict=True):
        slot.is_used = use_count_of[slot.parameter] > 0
        slot.parameter.grad = piece if slot.is_used else None
    # A parameter with lr=0 gets a gradient, but is not in x.
    for parameter in layout.zero_lr_parameters:
        local_gradient = local_gradient_of[parameter]
        parameter.grad = None if local_gradient is None else local_gradient.clone()

    # `DistributedDataParallel` would have averaged the gradients outside the optimizer too.
    wrapped = dict.fromkeys(p for wrapper in calls.ddp_wrappers for p in wrapper.parameters())
    other_leaves = [p for p in wrapped if p.requires_grad and p not in local_gradient_of]
    for leaf in other_leaves:
        calls.replay.track_gradient(leaf)
    ranks.average_gradients(layout.zero_lr_parameters + other_leaves, calls.process_group)
    calls.save_call_effects()
    return gradient


def _find_masked_entries(
    calls: ClosureCalls,
    layout: Layout,
    gradient: Tensor,
    left_by_closure: list[Tensor | None] | None,
    is_read_on_any_rank: bool,
) -> Tensor | None:
    """Return which entries' gradients the user holds at zero, as booleans (n,), or None if none.

    A closure that reads `.grad` may zero entries there, which `left_by_closure` then shows. A
    gradient hook runs before we see the gradient, so any zero of a hooked parameter may be a mask.
    """
    hooked_slots = [slot for slot in layout.slots if has_gradient_hooks(slot.parameter)]
    if not (hooked_slots or is_read_on_any_rank):
        return None
    is_masked = torch.zeros_like(gradient, dtype=torch.bool)
    if is_read_on_any_rank:
        edited = gradient if left_by_closure is None else layout.flatten(left_by_closure)
        edited = ranks.mean(edited, calls.process_group)
        # A closure that zeroes all entries has cleared the gradient, and has not masked it.
        is_masked = (edited == 0) & (gradient != 0) & edited.any()
    for slot in hooked_slots:
        is_masked[slot.span] |= gradient[slot.span] == 0
    return is_masked if is_masked.any() else None
