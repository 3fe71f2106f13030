"""The paper's step, d = −(H + ‖g‖*/γ·B)⁻¹g with H = κB, for one stack of tensors.

B is the Fisher matrix in Kronecker factors, which `learn` keeps up. The device works out p = B⁻¹g
in `direction`, the host reads a few figures and adapts each γ in `plan`, and `move` takes the step.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..graph.internals import local, summed_over_shards
from ..layout import real
from ..penalties import is_penalised
from . import proximal, tuning
from .factors import Inversion
from .radius import Radius
from .stacks import Stack


def _is_due(age: int, share: int, longest: int) -> bool:
    """At every step at first, and then at intervals that grow with the run."""
    return age % min(longest, 2 ** (age // share).bit_length()) == 0


def is_tested(steps: int) -> bool:
    """Whether a step with a closure measures the graph and has a trial."""
    return _is_due(steps, 8, tuning.LONGEST_INTERVAL)


def learns(stack: Stack) -> bool:
    """Whether `learn` has anything to do in this step. It has, whenever an inversion is due."""
    return _is_due(stack.radii[0].age, 8, 8)


def learn(stack: Stack, from_graph: bool, multiplier: float) -> None:
    """Measure B from the gradients, unless the graph does that, and now and then invert it."""
    age, rows, columns = stack.radii[0].age, stack.rows, stack.columns
    estimated = any([radius.graph_age <= age for radius in stack.radii])
    if learns(stack) and estimated:
        g = stack.matrices([p.grad for p in stack.parameters])
        weight = max(tuning.WEIGHT, 2 / (age + 2))
        # Each side sees the gradient after the other has evened it out.
        rows.blend(rows.moments(columns.solve(g)), weight)
        columns.blend(columns.moments(rows.solve(g).mT), weight)
    if from_graph or _is_due(age, 4, tuning.LONGEST_INTERVAL):
        caution = 1 if estimated else 2  # The graph is measured on far fewer batches.
        how = Inversion((age + 1) ** -2, caution * tuning.DAMPING)
        rows.invert(how._replace(damping=tuning.HELD_DAMPING) if stack.is_held else how)
        columns.invert(how._replace(reads_data=stack.reads_data))
        reached = rows.reached(stack.shape[1]) * columns.reached(stack.shape[2])
        counts = reached.tolist() if isinstance(reached, Tensor) else [reached] * len(stack.radii)
        values = stack.matrices(stack.parameters)
        for radius, matrix, count in zip(stack.radii, values, counts, strict=True):
            radius.resize(matrix, stack.parameters[0].ndim < 2, multiplier)
            radius.reached = math.sqrt(count or matrix.numel())


class Figures(NamedTuple):
    """What a step measures on the device: ⟨p, p⟩, ⟨g, p⟩, ⟨g, long⟩ and ⟨p, last⟩."""

    square: float
    overlap: float
    slope: float
    turn: float


def direction(stack: Stack, finite: Tensor) -> Tensor:
    """Leaves p in `last` if the gradient is `finite`, and returns a row of `Figures` for each."""
    group, g = stack.group, stack.matrices([p.grad for p in stack.parameters])
    g = -g if group["maximize"] else g
    if group["weight_decay"] and not group["decoupled_weight_decay"]:
        used = [None if p.grad is None else p for p in stack.parameters]
        g = g.add(stack.matrices(used), alpha=float(group["weight_decay"]))
    p = stack.columns.solve(stack.rows.solve(g))
    if stack.mixes_entries:  # An entry whose gradient the script has masked must stay still.
        p.mul_(torch.ne(g, 0, out=torch.empty_like(g)))
    g, p = stack.own_part(g), stack.own_part(p)
    square, overlap, slope = stack.dots(p, p), stack.dots(g, p), stack.dots(g, stack.long)
    if is_penalised(group):
        square, overlap, slope = proximal.figures(stack, p, square, overlap, slope)
    figures = torch.stack([square, overlap, slope, stack.dots(p, stack.last)], 1)
    torch.where(finite, p, stack.last, out=stack.last)
    return summed_over_shards(figures, stack.parameters[0])


class Plan(NamedTuple):
    """Of one tensor's step.

    Attributes:
        weight: Of the new direction in the running mean.
        slope, grad_norm: ⟨g, step⟩, and ‖g‖* where steps are measured against the entries' size.
    """

    weight: float
    slope: float
    grad_norm: float


def plan(
    radius: Radius, figures: Figures, rate: float, scheduled: bool, is_lone: bool, multiplier: float
) -> Plan:
    """`radius.scale` turns p into d/γ, whose usual norm is 1."""
    norm, weight = math.sqrt(figures.square), tuning.HORIZON / (radius.steps + tuning.HORIZON)
    radius.steps, radius.scale, grad_norm = radius.steps + 1, 0.0, 0.0
    if 0 < norm < math.inf:
        kappa = tuning.FISHER_SHARE * (radius.mean_norm or norm)
        radius.scale = (1 + tuning.FISHER_SHARE) / (kappa + norm)
        radius.adapt(norm, figures.slope, rate, scheduled)
        radius.limit(is_lone, multiplier)
        if radius.last_norm:
            radius.damp(figures.turn / (norm * radius.last_norm))
        radius.last_norm = radius.scale * norm
        grad_norm = figures.overlap / norm * radius.size * radius.reached
    else:
        radius.last_norm = 0.0
    length = rate * radius.in_use * radius.reached
    radius.last_length = length * (1 - tuning.LONG_SHARE) * radius.direct
    radius.long_length = length * tuning.LONG_SHARE
    own = radius.scale * figures.overlap
    mean = figures.slope + weight * (own - figures.slope)
    return Plan(weight, -radius.last_length * own - radius.long_length * mean, grad_norm)


def move(stack: Stack, row: int, step: Plan) -> None:
    parameter, entry, radius = stack.parameters[row], stack.entries[row], stack.radii[row]
    x, last, long = local(real(parameter)), local(entry["last"]), local(entry["long"])
    long.lerp_(last.mul_(radius.scale), step.weight)
    if stack.group["decoupled_weight_decay"] and (decay := float(stack.group["weight_decay"])):
        # As in AdamW, it is multiplied by the size that the step has in each entry.
        x.mul_(max(0.5, 1 - decay * radius.long_length / tuning.LONG_SHARE / radius.reached))
    if x.dtype == last.dtype:
        x.sub_(last, alpha=radius.last_length).sub_(long, alpha=radius.long_length)
    else:  # Rounding once loses less.
        x.sub_(last.mul(radius.last_length).add_(long, alpha=radius.long_length))
    if is_penalised(stack.group):  # ψ pulls for as long as the gradients did.
        pull = radius.scale * (radius.last_length + radius.long_length)
        x.copy_(proximal.prox(stack, x.to(last.dtype).reshape(1, -1), pull).view(x.shape))


def move_back(stack: Stack) -> None:
    """To where the last step started, but for rounding and what a prox did."""
    for parameter, entry, radius in zip(stack.parameters, stack.entries, stack.radii, strict=True):
        x = real(parameter).add_(entry["last"], alpha=radius.last_length)
        x.add_(entry["long"], alpha=radius.long_length)
