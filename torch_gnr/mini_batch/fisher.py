"""The Kronecker factors of the model's Fisher matrix, from one backward pass through its graph.

It needs no second derivative, so attention stays fused. A batch gives each factor as many samples
as the layer has rows, where a gradient gives their sum alone.
"""

from torch import Tensor

from ..graph.products import backward
from ..graph.recording import Recording
from ..graph.terms import Term
from ..numerics import Noise
from ..penalties import is_penalised
from . import tuning
from .stacks import Stack

Moments = dict[tuple[int, str, int], Tensor]
"""By a parameter's `id`, the side, and the place among that factor's moments.

Where the loss has a Gauss-Newton matrix, the side "hidden" is 1 for a layer that feeds another.
"""


def _inner_nodes(recording: Recording) -> set[object]:
    """Those whose result passes through a layer."""
    layers, inner = {use.node for use in recording.layers.uses}, set[object]()
    for node, consumers in reversed(recording.tape.consumers.items()):
        if any(above in layers or above in inner for above, _ in consumers):
            inner.add(node)
    return inner


def measure(recording: Recording, stacks: list[Stack], seed: int) -> Moments:
    """For linear and convolutional layers. In place of ids, the keys have places in the layout."""
    homes = {
        p: (s, entry) for s in stacks for p, entry in zip(s.parameters, s.entries, strict=True)
    }
    noise, found = Noise(seed + recording.part, recording.layout.zeros()), Moments()
    layers, terms = recording.layers, recording.unchecked_terms
    uses = [use for use in layers.uses if use.weight.slot in layers.covered and not use.is_lookup]
    uses = [use for use in uses if use.weight.span == use.weight.slot.span]
    sources = recording.unread.remainder  # Without convex heads, it is the empirical Fisher matrix.
    if exact := terms.heads and not terms.remainder and all(h.has_root for h in terms.heads):
        sources = [Term(h.outputs.edge, h.root(noise.signs(*h.shape))) for h in terms.heads]
    if not (uses and sources):
        return found
    inner = _inner_nodes(recording)
    try:
        gradients = backward(sources, [use.edge for use in uses])
    except RuntimeError:  # A framework's hook refuses it, or memory is short. The gradients serve.
        return found
    for use, gradient in zip(uses, gradients, strict=True):
        (stack, entry), index = homes[use.weight.slot.parameter], use.weight.slot.index
        order = -1 if use.flipped else 1
        if gradient is None or use.widths[::order] != stack.shape[1:]:
            continue
        if exact:
            found[index, "hidden", 0] = stack.long.new_ones(()) * (use.node in inner)
        most, outputs = tuning.RANK * tuning.LONGEST_INTERVAL, use.outputs(gradient)
        outputs = outputs if len(outputs) <= most else outputs[noise.rows(most, len(outputs))]
        samples = (outputs, use.some_inputs(most, noise))[::order]
        for (side, kind), rows in zip(stack.kinds.items(), samples, strict=True):
            for place, moment in enumerate(kind(side, entry).moments(rows.to(stack.dtype).T)):
                found[index, side, place] = found.get((index, side, place), 0) + moment
    return found


def blend(stack: Stack, moments: Moments) -> bool:
    """Into the running factors, where the last look counts as much as all before it.

    Returns whether there were any for this stack.
    """
    found = False
    for parameter, entry, radius in zip(stack.parameters, stack.entries, stack.radii, strict=True):
        for side, kind in stack.kinds.items():
            if own := [
                moments[key] for k in (0, 1) if (key := (id(parameter), side, k)) in moments
            ]:
                kind(side, entry).blend(own, 0.5 if radius.age else 1.0)
                radius.graph_age, found = radius.age + 2 * tuning.LONGEST_INTERVAL, True
    return found


def embolden(stacks: list[Stack], moments: Moments) -> None:
    """At the first step of a network that is all new. A zero matrix marks an adapter."""
    layers = [
        (radius, p, moments[id(p), "hidden", 0])
        for stack in stacks
        for p, radius in zip(stack.parameters, stack.radii, strict=True)
        if (id(p), "hidden", 0) in moments
    ]
    free = not any(is_penalised(stack.group) for stack in stacks)  # Its weights must grow.
    if free and all(radius.untrained and not radius.steps for radius, _, _ in layers):
        hidden = [p for _, p, is_hidden in layers if is_hidden]
        for radius, _, is_hidden in layers if hidden and all(p.any() for p in hidden) else ():
            radius.embolden(is_head=not is_hidden)
