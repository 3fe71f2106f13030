"""The Kronecker factors of the model's Fisher matrix, from one backward pass through its graph.

It needs no second derivative, so attention stays fused. A batch gives each factor as many samples
as the layer has rows, where a gradient gives their sum alone.
"""

import warnings

from torch import Tensor

from ..graph.products import backward
from ..graph.recording import Recording
from ..graph.tape import nodes_below
from ..graph.terms import Term
from ..numerics import Noise
from . import factors, tuning
from .entries import SIDES
from .shards import together
from .stacks import Stack

Measured = dict[Tensor, dict[str, Tensor]]
"""For a weight, the moments of each side, and marks: "exact", and at first "hidden" or "head"."""
_MOST_SAMPLES = 2048  # More do not improve a few dozen directions.


def _factors(stack: Stack, row: int) -> dict[str, factors.Factor]:
    """Those of one tensor of a stack."""
    return {
        side: type(f)({name: v[row : row + 1] for name, v in f.tensors.items()}, f.part)
        for side, f in stack.factors.items()
    }


def measure(recording: Recording, stacks: list[Stack], steps: int) -> dict[tuple[int, str], Tensor]:
    """For linear and convolutional layers, by their places in the layout, which all ranks share."""
    homes = {p: (stack, row) for stack in stacks for row, p in enumerate(stack.parameters)}
    noise, layers = Noise(steps + recording.part, recording.layout.zeros()), recording.layers
    uses = [use for use in layers.uses if use.weight.slot in layers.covered and not use.is_lookup]
    uses = [use for use in uses if use.weight.span == use.weight.slot.span]
    terms, found = recording.unchecked_terms, dict[tuple[int, str], Tensor]()
    sources = recording.unread.remainder  # Without convex heads, it is the empirical Fisher matrix.
    if exact := terms.heads and not terms.remainder and all(h.has_root for h in terms.heads):
        sources = [Term(h.outputs.edge, h.root(noise.signs(*h.shape))) for h in terms.heads]
    try:
        gradients = backward(sources, [use.edge for use in uses]) if uses and sources else ()
    except RuntimeError as error:  # A framework's hook refuses it, or memory is short.
        warnings.warn(f"The curvature is estimated from gradients alone: {error}", stacklevel=1)
        return found
    is_first = exact and not steps
    inner = set(
        nodes_below(b for use in layers.uses if is_first for b, _ in use.node.next_functions)
    )
    for use, gradient in zip(uses, gradients, strict=False):
        (stack, row), index = homes[use.weight.slot.parameter], use.weight.slot.index
        order = -1 if use.flipped else 1
        if gradient is None or use.widths[::order] != stack.widths:
            continue
        if exact:
            found[index, "exact"] = stack.last.new_ones(())
        if is_first:
            found[index, "hidden" if use.node in inner else "head"] = stack.last.new_ones(())
        outputs = use.outputs(gradient)
        if len(outputs) > _MOST_SAMPLES:
            outputs = outputs[noise.rows(_MOST_SAMPLES, len(outputs))]
        samples = dict(
            zip(SIDES[::order], (outputs, use.some_inputs(_MOST_SAMPLES, noise)), strict=True)
        )
        for side, factor in _factors(stack, row).items():
            (moments,) = together([factor.moments(samples[side].to(stack.dtype).T[None])])
            found[index, side] = found.get((index, side), 0) + moments
    return found


def blend(stack: Stack, measured: Measured) -> bool:
    """Into the factors. True if the stack has a weight that was measured."""
    rows = [row for row, p in enumerate(stack.parameters) if measured.get(p, {}).keys() & SIDES]
    for row in rows:
        radius, moments = stack.radii[row], measured[stack.parameters[row]]
        # One look is enough to replace the factors while the network changes quickly.
        weight = max(tuning.FACTOR_WEIGHT, 1 / (1 + radius.age / tuning.FLOOR_STEPS))
        for side, factor in _factors(stack, row).items():
            factor.blend(moments[side], weight)
        radius.graph_age = radius.age + 2 * tuning.LONGEST_INTERVAL
        radius.exact = "exact" in moments
    return bool(rows)


def embolden(stacks: list[Stack], measured: Measured) -> None:
    """At the first step of a network that is all new. A zero matrix marks an adapter."""
    radii = {p: r for stack in stacks for p, r in zip(stack.parameters, stack.radii, strict=True)}
    hidden, heads = ({p for p in radii if k in measured.get(p, ())} for k in ("hidden", "head"))
    new = all(radii[p].untrained for p in hidden | heads)
    free = not any(stack.is_penalised for stack in stacks)  # Its weights must grow.
    if not (hidden and new and free and all(p.any() for p in hidden)):
        return
    share = sum(p.numel() for p in heads) / sum(p.numel() for p in hidden)
    for parameter, radius in radii.items():
        if parameter in hidden:
            radius.embolden()
        elif parameter in heads:
            radius.hold_back(share)
        elif parameter in stacks[0].roles.fans and not radius.untrained:
            radius.renew()
