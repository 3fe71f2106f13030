"""The mini-batch update. For each tensor x with the gradient g and n active entries:

    p = B⁻¹g                        B is the Fisher matrix, in Kronecker factors (`factors.py`)
    d = 3p / (2ν + ‖p‖)             ν is the usual ‖p‖ (`signals.py`)
    m ← (1 − w)·m + w·d             w = 12/(12 + age), and the age restarts if the objective moves
    x ← x − lr·γ·√n·(0.8·m + 0.2·s·d)   s ≤ 1 damps overshooting; γ is from `step_size.py`

m is the momentum, and γ the step size. An entry is *active* once its row and its column have had a
gradient. A *usual* norm is the moving root mean square of that norm.

γd has the form of the paper's step (H + ‖g‖*/γ·B)⁻¹g, with ‖p‖ in place of the dual norm ‖g‖*. The
curvature is taken to be H = κB, where κ is twice the usual ‖g‖*/γ. The 3 gives a usual d the length
1. So a usual batch changes each entry by about γ, an outlier by at most three times that, and the
steps shrink as the gradient vanishes.

A step has three stages: `find_direction`, `step_size.coefficients` and `move`. All three are
operations on tensors, and read nothing on the host. `solve.py` can replace p before the last.

The functions here work on a *bucket*, a stack of parameters of one shape. Its gradients, p and
steps are (parameters, rows, columns), and its `Coefficients` (parameters, 1, 1). `table` is its
rows of the `Adaptation` table. A function that returns `Reducing` is a generator, which yields what
must be summed over the shards.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..graph.internals import foreach, local_shard, zero_where_zero_
from ..layout import as_real
from ..numerics import batched_dot
from . import preconditioner, proximal, rounding, tuning
from .adaptation import Adaptation
from .buckets import Bucket
from .collectives import Reducing
from .preconditioner import FactorUpdate
from .step_size import Coefficients

_RMS = Adaptation._fields.index("rms")
_ACTIVE_ENTRIES = Adaptation._fields.index("active_entries")


class Direction(NamedTuple):
    """A bucket's preconditioned gradients, and what was measured of them."""

    p: Tensor
    products: Tensor  # (parameters, 3): ⟨g, p⟩, ⟨g, m⟩ and ⟨p, p⟩.
    sample: Tensor  # (parameters, 1, entries): some entries of p.


def gradient_norms(bucket: Bucket, gradients: Tensor) -> Reducing[Tensor]:
    """Return the norm of each parameter's gradient, as a column."""
    norms = torch.linalg.vector_norm(gradients, dim=(1, 2), dtype=bucket.dtype)[:, None]
    if not bucket.mesh_dims:
        return norms
    yield norms.square_(), bucket.mesh_dims
    return norms.sqrt_()


def update_preconditioner(
    bucket: Bucket, gradients: Tensor, table: Tensor, factor_update: FactorUpdate
) -> Reducing[None]:
    """Update the Kronecker factors from `gradients`, and the tensors' sizes in `table`."""
    g = bucket.objective_gradients(gradients)
    yield from preconditioner.update_factors(bucket, g, gradients, factor_update)
    yield from _update_sizes(bucket, table)


def _update_sizes(bucket: Bucket, table: Tensor) -> Reducing[None]:
    """Write each parameter's root mean square and its count of active entries into `table`."""
    rms, active_entries = yield from preconditioner.measure_sizes(bucket)
    table.select(1, _RMS).copy_(rms)
    table.select(1, _ACTIVE_ENTRIES).copy_(active_entries)


def find_direction(
    bucket: Bucket, gradients: Tensor, table: Tensor, factor_update: FactorUpdate | None
) -> Reducing[Direction]:
    """Precondition a bucket's gradients and measure the result.

    With `factor_update`, it first does what `update_preconditioner` does, and reuses its product
    with the column factor.
    """
    g = bucket.objective_gradients(gradients)
    halfway = None
    if factor_update is not None:
        halfway = yield from preconditioner.update_factors(bucket, g, gradients, factor_update)
        yield from _update_sizes(bucket, table)
    p = yield from preconditioner.precondition(bucket, g, halfway)
    del halfway
    keep_frozen_entries_still(bucket, p, g)

    momentum = bucket.working_copy(bucket.exp_avg)
    products = torch.stack([batched_dot(g, p), batched_dot(g, momentum), batched_dot(p, p)], 1)
    if bucket.is_penalised:
        products = proximal.projected_products(bucket, p, products, table)
    sample = bucket.sample(p)
    if bucket.mesh_dims:
        both = torch.cat([products, sample], 1)
        yield both, bucket.mesh_dims
        products, sample = both[:, :3], both[:, 3:]
    # p is held until all buckets are measured, so it takes the momentum's dtype to save memory.
    return Direction(p.to(bucket.exp_avg.dtype), products, sample[:, None])


def keep_frozen_entries_still(bucket: Bucket, p: Tensor, g: Tensor) -> Tensor:
    """Zero p in place where the gradient is zero, so that an entry the script masks stays still."""
    if bucket.mixes_entries:
        zero_where_zero_(p, g)
    return p


def update_momentum(
    bucket: Bucket, p: Tensor, coefficients: Coefficients, thresholds: Tensor | None
) -> Tensor:
    """Blend the direction into the momentum. Return the new momentum in `bucket.dtype`.

    `thresholds` is from `Bucket.rounding_thresholds`, for a momentum that is stored in bfloat16.
    """
    weight = coefficients.momentum_weight
    momentum = bucket.working_copy(bucket.exp_avg)
    momentum.addcmul_(momentum, weight, value=-1)
    momentum.addcmul_(p, weight * coefficients.scale)
    if momentum is not bucket.exp_avg:
        _write_rows(bucket, bucket.exp_avg, _narrowed(momentum, bucket.exp_avg.dtype, thresholds))
    return momentum


def move(
    bucket: Bucket, p: Tensor, coefficients: Coefficients, keeps_momentum: bool = False
) -> Reducing[tuple[Tensor, Tensor]]:
    """Move a bucket's parameters. Return the steps and their squared norms, (parameters,).

    The steps are what was subtracted, before weight decay and a penalty. They may overwrite p.

    With `keeps_momentum` the step is the same, but the momentum stays as it was, so that a trial
    can be taken back.
    """
    scale, weight, momentum_length, direct_length, entry_change = coefficients
    steps = p.to(bucket.dtype)
    thresholds = bucket.rounding_thresholds(advances=True)
    if keeps_momentum:
        momentum = bucket.working_copy(bucket.exp_avg)
        steps.mul_(coefficients.gradient_length)
        steps.addcmul_(momentum, (1 - weight) * momentum_length)
    else:
        momentum = update_momentum(bucket, steps, coefficients, thresholds)
        steps.mul_(scale * direct_length)
        steps.addcmul_(momentum, momentum_length)

    kept = None
    if bucket.decoupled_decay:
        # As in AdamW, the decay is multiplied by how far a step moves an entry.
        kept = (1 - bucket.decoupled_decay * entry_change).clamp_(min=tuning.LEAST_KEPT)
    if bucket.is_plain and bucket.active_rows is None and not bucket.is_penalised:
        if kept is not None:
            foreach.mul_(bucket.parameters, kept.flatten().unbind())
        foreach.sub_(bucket.parameters, bucket.unstack(steps))
    else:
        values = bucket.active_values()
        values = values - steps if kept is None else (values * kept).sub_(steps)
        if bucket.is_penalised:  # The prox's step size is the one that multiplies the gradients.
            pull = scale * (momentum_length + direct_length)
            values = proximal.prox(bucket, values, pull.reshape(()))
        _write_parameters(bucket, values, thresholds)

    squares = batched_dot(steps, steps)
    yield squares, bucket.mesh_dims
    return steps.to(p.dtype), squares


def move_back(bucket: Bucket, steps: Tensor) -> None:
    """Add the `steps` of `move` back. That undoes no rounding, decoupled weight decay or prox."""
    for parameter, step in zip(bucket.parameters, bucket.unstack(steps), strict=True):
        if as_real(parameter).shape == step.shape:  # The script may have resized it since.
            as_real(parameter).add_(step)


def _write_parameters(bucket: Bucket, values: Tensor, thresholds: Tensor | None) -> None:
    """Write matrices like those of `Bucket.active_values` into the parameters, rounded to fit."""
    targets = [as_real(local_shard(parameter)) for parameter in bucket.parameters]
    values = _narrowed(values, targets[0].dtype, thresholds)
    if bucket.active_rows is None:
        foreach.copy_(targets, bucket.unstack(values))
    else:
        _write_rows(bucket, targets[0], values[0])


def _narrowed(x: Tensor, dtype: torch.dtype, thresholds: Tensor | None) -> Tensor:
    """Round without bias to what `dtype` can hold, so that small changes still add up."""
    return x if thresholds is None else rounding.rounded(x, dtype, thresholds)


def _write_rows(bucket: Bucket, target: Tensor, rows: Tensor) -> None:
    """Write the active rows of a matrix, or of a stack of them."""
    if bucket.active_rows is None:
        target.copy_(rows)
    else:
        target.index_copy_(-2, bucket.active_rows, rows.to(target.dtype))
