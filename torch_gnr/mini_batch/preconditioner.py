"""The preconditioner of a bucket, B⁻¹g = P_row·g·P_column, and its updates from the gradients.

A *bucket* is a stack of parameters of one shape, so g is (parameters, rows, columns). A function
that returns `Reducing` is a generator, which yields what must be summed over the shards.

P_row and P_column are the Kronecker *factors* of `factors.py`. A *measurement* for them comes from
a gradient, or from the closure's autograd graph (`fisher.py`). `schedule.py` says which layers are
*wide*.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import batched_dot
from . import schedule, tuning
from .buckets import Bucket
from .collectives import Reducing
from .factors import UpdateSettings

# The multiple of the early damping that a factor's correlation matrix gets. Its diagonal gets 1.
_EARLY_CORRELATION_DAMPING = 2


class FactorUpdate(NamedTuple):
    """How one step's measurement enters a bucket's factors."""

    weight: float | Tensor  # In the moving averages: one for all, or (parameters, 1, 1).
    early_damping: float  # Extra damping in the first steps, when the factors have seen little.


def precondition(bucket: Bucket, g: Tensor, halfway: Tensor | None = None) -> Reducing[Tensor]:
    """Return B⁻¹g as a new tensor. `halfway` is g times the column factor, if that is at hand."""
    p = halfway if halfway is not None else (yield from _apply_column_factor(bucket, g))
    p = yield from _apply_row_factor(bucket, p)
    return g.clone() if p is g else p.contiguous()


def update_factors(
    bucket: Bucket, g: Tensor, loss_gradients: Tensor, factor_update: FactorUpdate
) -> Reducing[Tensor]:
    """Update the factors from the objective's gradient `g`. Return `g` times the new column factor.

    Each factor measures the gradient after the other factor has preconditioned it. `loss_gradients`
    is `.grad`, without weight decay.
    """
    row_shard, column_shard = bucket.shards
    if "column" in bucket.factors:
        # On raw features of the data, weight decay would pass for an input in small units.
        source = loss_gradients.to(bucket.dtype) if bucket.reads_data else g
        samples = yield from _apply_row_factor(bucket, source)
        moments = yield from bucket.factors["column"].moments(samples.mT, row_shard.mesh_dims)
        bucket.factors["column"].update(moments, settings_for(bucket, "column", factor_update))
    p = yield from _apply_column_factor(bucket, g)
    if "row" in bucket.factors:
        moments = yield from bucket.factors["row"].moments(p, column_shard.mesh_dims)
        bucket.factors["row"].update(moments, settings_for(bucket, "row", factor_update))
    return p


def next_factor_update(bucket: Bucket, weight: float | None = None) -> FactorUpdate:
    """Choose how this step's gradient enters the factors, or a measurement with its own weight."""
    age = bucket.factor_age
    early_damping = (age + 1) ** -2 if age < tuning.EARLY_DAMPING_STEPS else 0.0
    return FactorUpdate(_gradient_weight(bucket) if weight is None else weight, early_damping)


def _gradient_weight(bucket: Bucket) -> float | Tensor:
    """Return the weight of a gradient in the factors: one for all parameters, or one for each.

    A gradient counts less until the last measurement from the graph expires, since the graph gives
    better factors. That does not hold for a wide layer, for which the graph is measured too seldom.
    """
    age = bucket.factor_age
    settled = tuning.FACTOR_WEIGHT / (1 if bucket.is_wide else schedule.slowdown(age))
    usual = max(settled, tuning.LEAST_FACTOR_WEIGHT, 2 / (age + 2))
    if schedule.is_wide(bucket.effective_width):
        return usual
    graph_ages = [entry["graph_age"] for entry in bucket.entries]
    weights = [tuning.WEIGHT_BESIDE_GRAPH if age < until else usual for until in graph_ages]
    if len(set(weights)) == 1:
        return weights[0]
    return bucket.like.new_tensor(weights)[:, None, None]


def settings_for(
    bucket: Bucket, side: str, factor_update: FactorUpdate, from_graph: bool = False
) -> UpdateSettings:
    """Choose how a measurement enters the factor of one side, which is "row" or "column".

    A gradient gives a factor as many samples as its other side is long. If those are few, they span
    just the gradient's own directions, which would pass for stiff ones and be taken out.
    """
    weight, early = factor_update
    damping = tuning.DIAGONAL_DAMPING + early
    width, samples = bucket.widths if side == "row" else bucket.widths[::-1]
    chance = 0.0 if from_graph else tuning.CHANCE_DAMPING * max(0, width / samples - 1)
    sample_damping = _EARLY_CORRELATION_DAMPING * early + chance
    if side == "column":
        return UpdateSettings(
            weight,
            damping,
            sample_damping,
            shrinks_large_inputs=True,
            enlarges_small_inputs=bucket.reads_data,
        )
    # Weight decay keeps rare rows from fitting their noise, and must reach the idle ones.
    damping = tuning.DECAYED_ROW_DAMPING if bucket.coupled_decay else damping
    return UpdateSettings(weight, damping, sample_damping)


def measure_sizes(bucket: Bucket) -> Reducing[tuple[Tensor, Tensor]]:
    """Return each parameter's root mean square, and how many of its entries are active.

    An entry is active once its row and its column have had a gradient. So one row of an embedding
    moves as it would alone.
    """
    values = bucket.values()
    squares = batched_dot(values, values)
    yield squares, bucket.mesh_dims
    entries = math.prod(bucket.widths)
    all_entries = torch.full_like(squares, entries)
    active = all_entries
    for factor in bucket.factors.values():
        active = active * factor.squares.sign().mean((1, 2))
    return (squares / all_entries).sqrt_(), active.where(active.bool(), all_entries)


def _apply_row_factor(bucket: Bucket, g: Tensor) -> Reducing[Tensor]:
    """Return P_row·g, or `g` itself if the bucket has no row factor."""
    if "row" not in bucket.factors:
        return g
    return (yield from bucket.factors["row"].precondition(g))


def _apply_column_factor(bucket: Bucket, g: Tensor) -> Reducing[Tensor]:
    """Return g·P_column, or `g` itself if the bucket has no column factor."""
    if "column" not in bucket.factors:
        return g
    transposed = yield from bucket.factors["column"].precondition(g.mT)
    return transposed.mT
