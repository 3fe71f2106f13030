"""The preconditioner of a bucket, B⁻¹g = P_row·g·P_column, and its updates from the gradients."""

import math

import torch
from torch import Tensor

from ..numerics import dots
from . import tuning
from .buckets import Bucket
from .collectives import Reducing
from .factors import UpdateSettings


def is_due(step: int, longest: float, eager_steps: int) -> bool:
    """Pick each of the first `eager_steps`, and then double the interval as the step doubles."""
    return bool(step % min(longest, 2 ** (step // eager_steps).bit_length()) == 0)


def is_update_due(bucket: Bucket) -> bool:
    """Tell whether this step updates the factors.

    A wide layer has many stiff directions, which change within a few steps. An update of a sparse
    embedding touches all its rows, so those grow ever rarer.
    """
    longest: float = math.inf
    if bucket.active_rows is None:
        width = min(bucket.widths) if bucket.mixes_entries else 1
        intervals = (steps for most, steps in tuning.UPDATE_INTERVALS.items() if width <= most)
        longest = next(intervals, tuning.WIDE_UPDATE_INTERVAL)
    return is_due(bucket.factor_age, longest, tuning.EAGER_UPDATES)


def precondition(bucket: Bucket, g: Tensor, halfway: Tensor | None = None) -> Reducing[Tensor]:
    """Return B⁻¹g as a new tensor. `halfway` is g times the column factor, if that is at hand."""
    p = halfway if halfway is not None else (yield from _apply_column_factor(bucket, g))
    p = yield from _apply_row_factor(bucket, p)
    return g.clone() if p is g else p.contiguous()


def precondition_into(bucket: Bucket, g: Tensor, out: Tensor) -> None:
    """Write B⁻¹g to `out`, for a bucket that holds whole matrices."""
    if "column" in bucket.factors:
        g = bucket.factors["column"].multiply_columns(g)
    if "row" in bucket.factors:
        bucket.factors["row"].multiply_rows(g, out)
    else:
        out.copy_(g)


def update_factors(bucket: Bucket, g: Tensor, loss_gradients: Tensor) -> Reducing[Tensor]:
    """Take the objective's gradient `g` into the factors. Return it times the new column factor.

    Each factor measures the gradient after the other has evened it out.
    """
    weight = _gradient_weight(bucket)
    row_shard, column_shard = bucket.shards
    if "column" in bucket.factors:
        # Among the data's own columns, weight decay would pass for an input in small units.
        source = loss_gradients.to(bucket.dtype) if bucket.reads_data else g
        samples = yield from _apply_row_factor(bucket, source)
        moments = yield from bucket.factors["column"].moments(samples.mT, row_shard.mesh_dims)
        bucket.factors["column"].update(moments, settings_for(bucket, "column", weight))
    p = yield from _apply_column_factor(bucket, g)
    if "row" in bucket.factors:
        moments = yield from bucket.factors["row"].moments(p, column_shard.mesh_dims)
        bucket.factors["row"].update(moments, settings_for(bucket, "row", weight))
    return p


def _gradient_weight(bucket: Bucket) -> float | Tensor:
    """Return the weight of a gradient in the factors: one for all parameters, or one for each.

    The graph gives better factors than a gradient does, but too seldom for a wide layer.
    """
    usual = max(tuning.FACTOR_WEIGHT, 2 / (bucket.factor_age + 2))
    if min(bucket.widths) > max(tuning.UPDATE_INTERVALS):
        return usual
    weights = [
        tuning.WEIGHT_BESIDE_GRAPH if bucket.factor_age < entry["graph_age"] else usual
        for entry in bucket.entries
    ]
    if len(set(weights)) == 1:
        return weights[0]
    return bucket.like.new_tensor(weights)[:, None, None]


def settings_for(
    bucket: Bucket, side: str, weight: float | Tensor, from_graph: bool = False
) -> UpdateSettings:
    """Choose how a measurement with this weight enters the factor of one side.

    A gradient gives a factor as many samples as its other side is long. If those are few, they span
    just the gradient's own directions, which would pass for stiff ones and be taken out.
    """
    early = (bucket.factor_age + 1) ** -2
    damping = tuning.DIAGONAL_DAMPING + early
    width, samples = bucket.widths if side == "row" else bucket.widths[::-1]
    chance = 0.0 if from_graph else tuning.CHANCE_DAMPING * max(0, width / samples - 1)
    sample_damping = 2 * early + chance
    if side == "column":
        return UpdateSettings(weight, damping, sample_damping, True, bucket.reads_data)
    # Weight decay keeps rare rows from fitting their noise, and must reach the idle ones.
    damping = tuning.DECAYED_ROW_DAMPING if bucket.coupled_decay else damping
    return UpdateSettings(weight, damping, sample_damping)


def measure_sizes(bucket: Bucket) -> Reducing[tuple[Tensor, Tensor]]:
    """Return each parameter's root mean square, and how many of its entries are active.

    An entry is active once its row and its column have had a gradient. So one row of an embedding
    moves as it would alone.
    """
    values = bucket.values()
    squares = dots(values, values)
    yield squares, bucket.mesh_dims
    entries = math.prod(bucket.widths)
    active = torch.full_like(squares, entries)
    for factor in bucket.factors.values():
        active *= factor.squares.sign().mean((1, 2))
    return (squares / entries).sqrt_(), active.where(active > 0, entries)


def _apply_row_factor(bucket: Bucket, g: Tensor) -> Reducing[Tensor]:
    if "row" not in bucket.factors:
        return g
    return (yield from bucket.factors["row"].precondition(g))


def _apply_column_factor(bucket: Bucket, g: Tensor) -> Reducing[Tensor]:
    if "column" not in bucket.factors:
        return g
    transposed = yield from bucket.factors["column"].precondition(g.mT)
    return transposed.mT
