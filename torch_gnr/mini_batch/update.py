"""The mini-batch update. For each tensor x with the gradient g and n active entries:

    p = B⁻¹g                        B is the Fisher matrix, in Kronecker factors (`factors.py`)
    d = 3p / (2ν + ‖p‖)             ν is the usual ‖p‖ (`signals.py`)
    m ← (1 − w)·m + w·d             w = 12/(12 + age), and the age restarts if the objective moves
    x ← x − lr·γ·√n·(0.8·m + 0.2·s·d)   s ≤ 1 damps overshooting; γ is from `step_size.py`

γd is the paper's step (H + ‖g‖*/γ·B)⁻¹g with H = κB, where κ is twice the usual ‖g‖*/γ. A usual
batch changes each entry by about γ, an outlier by at most three times that, and the steps shrink
as the gradient vanishes.

A step has three stages: `find_direction`, `step_size.coefficients` and `move`. All three are
operations on tensors, and read nothing on the host. `solve.py` can replace p before the last.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..graph.internals import each, local, where_nonzero
from ..layout import real
from ..numerics import dots, rounded_without_bias
from . import preconditioner, proximal, tuning
from .adaptation import Adaptation
from .buckets import Bucket
from .collectives import Reducing
from .step_size import Coefficients

_RMS = Adaptation._fields.index("rms")
_ACTIVE_ENTRIES = Adaptation._fields.index("active_entries")


class Direction(NamedTuple):
    """A bucket's preconditioned gradients, and what was measured of them."""

    p: Tensor
    products: Tensor  # (3, parameters): ⟨p, p⟩, ⟨g, p⟩ and ⟨g, m⟩.
    sample: Tensor  # Some entries of p, for each parameter.


def gradient_norms(bucket: Bucket, gradients: Tensor) -> Reducing[Tensor]:
    """Return the norm of each parameter's gradient."""
    norms = torch.linalg.vector_norm(gradients, dim=(1, 2), dtype=bucket.dtype)
    if not bucket.mesh_dims:
        return norms
    yield norms.square_(), bucket.mesh_dims
    return norms.sqrt_()


def refresh(bucket: Bucket, g: Tensor, loss_gradients: Tensor, state: Tensor) -> Reducing[Tensor]:
    """Update the factors, and the sizes in `state`. Return g times the new column factor."""
    halfway = yield from preconditioner.update_factors(bucket, g, loss_gradients)
    rms, active_entries = yield from preconditioner.measure_sizes(bucket)
    state[:, _RMS].copy_(rms)
    state[:, _ACTIVE_ENTRIES].copy_(active_entries)
    return halfway


def find_direction(bucket: Bucket, gradients: Tensor, state: Tensor) -> Reducing[Direction]:
    """Precondition a bucket's gradients and measure the result.

    If an update is due, this changes the factors, and the sizes in `state`, which is the bucket's
    rows of the `Adaptation` table.
    """
    g = bucket.objective_gradients(gradients)
    halfway = None
    if preconditioner.is_update_due(bucket):
        halfway = yield from refresh(bucket, g, gradients, state)
    p = yield from preconditioner.precondition(bucket, g, halfway)
    del halfway
    keep_masked_still(bucket, p, g)

    momentum = bucket.working_copy(bucket.exp_avg)
    products = torch.stack([dots(p, p), dots(g, p), dots(g, momentum)])
    if bucket.is_penalised:
        products = proximal.projected_products(bucket, p, products, state)
    sample = bucket.sample(p)
    if bucket.mesh_dims:
        both = torch.cat([products.T, sample], 1)
        yield both, bucket.mesh_dims
        products, sample = both[:, :3].T, both[:, 3:]
    # p is held until all buckets are measured, so it is as narrow as the momentum.
    return Direction(p.to(bucket.exp_avg.dtype), products, sample)


def keep_masked_still(bucket: Bucket, p: Tensor, g: Tensor) -> Tensor:
    """Zero p in place where the gradient is zero, so that an entry the script masks stays still."""
    if bucket.mixes_entries:
        where_nonzero(p, g)
    return p


def update_momentum(bucket: Bucket, p: Tensor, coefficients: Coefficients) -> Tensor:
    """Blend the direction into the momentum. Return the new momentum in the working dtype."""
    weight = coefficients.momentum_weight
    momentum = bucket.working_copy(bucket.exp_avg)
    momentum.addcmul_(momentum, weight, value=-1)
    momentum.addcmul_(p, weight * coefficients.scale)
    _write_back(bucket, bucket.exp_avg, momentum)
    return momentum


def move(
    bucket: Bucket, p: Tensor, coefficients: Coefficients, keeps_momentum: bool = False
) -> Reducing[tuple[Tensor, Tensor]]:
    """Move a bucket's parameters. Return the steps, which reuse the memory of p, and their squares.

    With `keeps_momentum` the step is the same, but the momentum stays as it was, so that a trial
    can be taken back.
    """
    scale, weight, momentum_length, direct_length, entry_change = coefficients
    steps = p.to(bucket.dtype)
    if keeps_momentum:
        momentum = bucket.working_copy(bucket.exp_avg)
        steps.mul_(coefficients.gradient_length)
        steps.addcmul_(momentum, (1 - weight) * momentum_length)
    else:
        momentum = update_momentum(bucket, steps, coefficients)
        steps.mul_(scale * direct_length)
        steps.addcmul_(momentum, momentum_length)

    targets: Sequence[Tensor] = bucket.parameters
    values = targets
    if not bucket.is_plain or bucket.active_rows is not None:
        targets = [real(local(parameter)) for parameter in bucket.parameters]
        values = [bucket.working_copy(target) for target in targets]
    if bucket.decoupled_decay:
        # As in AdamW, the decay is multiplied by how far a step moves an entry.
        kept = (1 - bucket.decoupled_decay * entry_change).clamp_(min=tuning.LEAST_KEPT)
        each.mul_(values, kept.flatten().unbind())
    each.sub_(values, bucket.unstack(steps))
    if bucket.is_penalised:  # The penalty pulls for as long as the gradients did.
        pull = scale * (momentum_length + direct_length)
        values[0].copy_(proximal.prox(bucket, values[0], pull.reshape(())))
    if values is not targets:
        for target, value in zip(targets, values, strict=True):
            _write_back(bucket, target, value)

    squares = dots(steps, steps)
    yield squares, bucket.mesh_dims
    return steps.to(p.dtype), squares


def move_back(bucket: Bucket, steps: Tensor) -> None:
    """Return to where the last step started, but for rounding, decay and what a prox did."""
    for parameter, step in zip(bucket.parameters, bucket.unstack(steps), strict=True):
        if real(parameter).shape == step.shape:  # The script may have resized it since.
            real(parameter).add_(step)


def _write_back(bucket: Bucket, target: Tensor, working_copy: Tensor) -> None:
    """Undo `Bucket.working_copy`. Changes under the last digit of a narrow dtype still add up."""
    if working_copy is target:
        return
    rounded = rounded_without_bias(working_copy, target.dtype, bucket.factor_age)
    if bucket.active_rows is None:
        target.copy_(rounded)
    else:
        target.index_copy_(-2, bucket.active_rows, rounded)
