"""The paper's step, d = −(H + ‖g‖*/γ·B)⁻¹g with H = κB, for one stack of tensors.

B is the Fisher matrix in Kronecker factors, which `learning.py` keeps up. The device works out
p = B⁻¹g in `direction`, the host reads a few figures and adapts each γ in `plan`, and `Move` steps.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from ..graph.internals import each, local, subtract_each, where_nonzero
from ..layout import real
from ..numerics import rounded_without_bias
from . import proximal, tuning
from .radius import Radius
from .shards import Work
from .stacks import Stack


class Figures(NamedTuple):
    """What a step measures on the device, for one tensor."""

    square: float  # ⟨p, p⟩
    overlap: float  # ⟨g, p⟩
    slope: float  # ⟨g, long⟩
    turn: float  # ⟨sample, last⟩, for the sample of p that becomes `last`,
    sample_square: float  # and ⟨sample, sample⟩.


class Direction(NamedTuple):
    p: Tensor
    sample: Tensor
    figures: list[Tensor]  # Each of the `Figures`, for all tensors.


def direction(stack: Stack) -> Work[Direction]:
    """It changes nothing."""
    g = stack.of_objective(stack.gradients())
    p = yield from stack.solve(g)
    if stack.mixes_entries:  # An entry whose gradient the script has masked must stay still.
        where_nonzero(p, g)
    flat, g = p.view(stack.flat), g.reshape(stack.flat)
    long = stack.flat_long if stack.is_plain else _at_hand(stack, stack.long).view(stack.flat)
    sums = [vecdot(flat, flat), vecdot(g, flat), vecdot(g, long)]
    if stack.is_penalised:
        sums = proximal.figures(stack, p, *sums)
    sample = flat[..., :: stack.stride]
    if stack.touched is not None:  # Other rows than the last batch's cannot oppose them.
        sample = torch.zeros_like(stack.last)
    elif stack.axes:
        sample = stack.pick(p, stack.sampled, stack.last.shape[-1]).view(stack.flat)
        yield (shared := torch.cat([torch.stack(sums, -1), sample], -1)), stack.axes
        sums, sample = list(shared[..., :3].unbind(-1)), shared[..., 3:]
    figures = [*sums, vecdot(sample, stack.last), vecdot(sample, sample)]
    if p.dtype != stack.long.dtype:  # It is held until all stacks have been read.
        p, sample = p.to(stack.long.dtype), sample.clone()
    return Direction(p, sample, figures)


class Plan(NamedTuple):
    """One tensor's step is `length` times a mean of p and "long". It needs no pass to scale p."""

    weight: float = 0.0  # Of p in "long".
    share: float = 0.0  # Of "long" in the step.
    length: float = 0.0
    kept: float = 1.0  # Of the tensor, by decoupled weight decay.
    slope: float = 0.0  # ⟨g, step⟩.
    grad_norm: float = 0.0  # ‖g‖*, where steps are measured against the entries' size.


def plan(stack: Stack, radius: Radius, figures: Figures, rate: float, scheduled: bool) -> Plan:
    """d is `scale`·p, whose usual norm is 1. The step is a mean of d and of its running mean."""
    norm, weight = math.sqrt(figures.square), tuning.HORIZON / (radius.steps + tuning.HORIZON)
    radius.steps, scale, grad_norm, slope = radius.steps + 1, 0.0, 0.0, radius.unit * figures.slope
    if norm > 0:
        kappa = tuning.FISHER_SHARE * (radius.mean_norm or norm)
        scale = (1 + tuning.FISHER_SHARE) / (kappa + norm)
        radius.adapt(norm, slope, rate, scheduled)
        radius.limit(stack.is_lone)
        grad_norm = figures.overlap / norm * radius.size * radius.reached
    radius.damp(figures.turn, math.sqrt(figures.sample_square))
    gamma, direct = radius.in_use, (1 - tuning.LONG_SHARE) * radius.direct
    whole, own = tuning.LONG_SHARE + direct, scale * figures.overlap
    radius.scale, radius.length = scale, rate * gamma * radius.reached * whole
    if stack.touched is None:
        # A mean that points uphill would make two players circle. It is about a third as long as d.
        if slope < -tuning.OPPOSITION / 3 * own and not stack.is_penalised:  # There it balances ψ.
            radius.unit, slope = radius.unit / 2, slope / 2
        radius.unit = (1 - weight) * radius.unit + weight * scale or 1.0
        blend = weight * scale / radius.unit
    else:  # A row's mean moves only in its share of the steps. The others need the unit to stay.
        weight = min(1.0, weight * radius.reached**2 / max(1, len(stack.touched) * stack.widths[1]))
        blend, scale = weight, radius.unit
    slope = -radius.length * (own + tuning.LONG_SHARE / whole * (1 - weight) * (slope - own))
    total = direct * scale + (long := tuning.LONG_SHARE * radius.unit)
    decay = float(stack.group["weight_decay"]) * stack.group["decoupled_weight_decay"]
    # As in AdamW, it is multiplied by the size that the step has in each entry.
    kept = max(0.5, 1 - decay * rate * gamma)
    return Plan(blend, long / total, radius.length * total / whole, kept, slope, grad_norm)


def _at_hand(stack: Stack, tensor: Tensor) -> Tensor:
    """The tensor itself, or a copy of the touched rows or in the stack's dtype."""
    tensor = tensor if stack.touched is None else tensor.index_select(-2, stack.touched)
    return tensor if tensor.dtype == stack.dtype else tensor.to(stack.dtype)


class Move:
    """The tensors of some stacks in flat lists, so that each operation serves them all."""

    def __init__(self, directions: dict[Stack, Tensor], plans: dict[Stack, list[Plan]]) -> None:
        owners = [stack for stack in directions for _ in stack.parameters]
        self._special = [(k, stack) for k, stack in enumerate(owners) if not stack.is_plain]
        self._plans = [plan for stack in directions for plan in plans[stack]]
        self._held = [part for stack, p in directions.items() for part in _apart(stack, p)]
        self._means = [mean for stack in directions for mean in stack.means]
        self._places = [parameter for stack in directions for parameter in stack.parameters]
        self._steps = list(self._held)
        for k, stack in self._special:
            self._steps[k] = self._held[k].to(stack.dtype)
            if stack.touched is not None:
                self._steps[k].mul_(stack.radii[0].scale / stack.radii[0].unit)
            self._places[k] = real(local(self._places[k]))
        self._running = self._at_hand(self._means)

    def _at_hand(self, tensors: list[Tensor]) -> list[Tensor]:
        found = list(tensors)
        for k, stack in self._special:
            found[k] = _at_hand(stack, tensors[k])
        return found

    def remember(self) -> None:
        """Blends p into the running means."""
        each.lerp_(self._running, self._steps, [plan.weight for plan in self._plans])
        for k, stack in self._special:
            _put_back(stack, self._means[k], self._running[k])

    def step(self, remembered: bool) -> None:
        """p turns into the step's direction. It is the same step with or without `remember`."""
        shares = [plan.share * (1 if remembered else 1 - plan.weight) for plan in self._plans]
        each.lerp_(self._steps, self._running, shares)
        values, kept = self._at_hand(self._places), [plan.kept for plan in self._plans]
        if min(kept) < 1:
            each.mul_(values, kept)
        subtract_each(values, self._steps, [plan.length for plan in self._plans])
        for k, stack in self._special:
            if stack.is_penalised:  # ψ pulls for as long as the gradients did.
                pull = stack.radii[0].scale * stack.radii[0].length
                values[k].copy_(proximal.prox(stack, values[k], pull))
            _put_back(stack, self._places[k], values[k])
            if self._held[k] is not self._steps[k]:
                self._held[k].copy_(self._steps[k])


def move_back(stack: Stack, steps: Tensor, plans: list[Plan]) -> None:
    """To where the last step started, but for rounding, decay and what a prox did."""
    for parameter, step, plan in zip(stack.parameters, _apart(stack, steps), plans, strict=True):
        if real(parameter).shape == step.shape:  # The script may have resized it since.
            real(parameter).add_(step, alpha=plan.length)


def _apart(stack: Stack, matrices: Tensor) -> Sequence[Tensor]:
    if stack.touched is None and len(stack.own_shape) != 2:
        matrices = matrices.view(len(stack.parameters), *stack.own_shape)
    return matrices.unbind()


def _put_back(stack: Stack, tensor: Tensor, new: Tensor) -> None:
    """Undoes `_at_hand`."""
    if new is not tensor:
        new = rounded_without_bias(new, tensor.dtype, stack.radii[0].age)
        tensor.copy_(new) if stack.touched is None else tensor.index_copy_(-2, stack.touched, new)
