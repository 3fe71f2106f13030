"""A group's `l1`, `bounds` or `penalty`, called ψ here, for a bucket of one parameter.

A *bucket* is a stack of parameters of one shape, but a penalised parameter has one to itself. Its
preconditioner B⁻¹ is diagonal, so its prox is exact.
"""

import torch
from torch import Tensor

from ..graph.internals import gather_full_tensor, local_shard, shard_of, sharded_like
from ..numerics import batched_dot
from ..penalties import bounds_of
from ..validation import checked_tensor
from .adaptation import Adaptation
from .buckets import Bucket
from .collectives import Reducing, run_alone
from .preconditioner import precondition


def added_loss(bucket: Bucket) -> Reducing[Tensor]:
    """Return what coupled weight decay and ψ add to the loss, for a bucket of any size."""
    group = bucket.group
    x = bucket.values()
    total = batched_dot(x, x).sum() * (bucket.coupled_decay / 2)
    if group["l1"]:
        total = total + group["l1"] * x.abs().sum()
    yield total, bucket.mesh_dims
    if group["penalty"] is None:
        return total
    return total + group["penalty"].value(gather_full_tensor(bucket.parameters[0].detach()))  # type: ignore[no-any-return]


def _inverse_metric(bucket: Bucket) -> Tensor:
    """Return the diagonal of B⁻¹, in the bucket's shape."""
    return run_alone(precondition(bucket, bucket.like.new_ones(bucket.shape)))


def prox(bucket: Bucket, x: Tensor, step: Tensor) -> Tensor:
    """Apply the prox of step·ψ in the metric B. The user's own needs the whole tensor."""
    (parameter,) = bucket.parameters
    group = bucket.group
    if group["penalty"] is not None:
        before = gather_full_tensor(sharded_like(x.reshape(bucket.local_shape), parameter))
        after = group["penalty"].prox(before, float(step))
        after = checked_tensor(after, before, "penalty's prox")
        return shard_of(after, parameter).reshape(x.shape)
    bounds = []
    for bound in bounds_of(group, local_shard(parameter)):
        if bound.ndim:
            bound = shard_of(bound.expand(parameter.shape), parameter).reshape(x.shape)
        bounds.append(bound.to(x))
    threshold = step * float(group["l1"]) * _inverse_metric(bucket).view(x.shape)
    return (x - x.clamp(-threshold, threshold)).clamp_(*bounds)


def projected_products(bucket: Bucket, p: Tensor, products: Tensor, table: Tensor) -> Tensor:
    """Redo ⟨g, p⟩, ⟨g, m⟩ and ⟨p, p⟩ for what ψ would leave of a step as long as the last.

    At a bound, or where `l1` holds an entry at zero, the plain gradient never turns.
    """
    state = Adaptation.from_table(table[0].to(p))
    x = bucket.values()
    step = state.length * state.scale
    has_stepped = step > 0
    step = step.where(has_stepped, state.first_size)

    pull = (x - prox(bucket, x, step)) / step  # Where the gradient vanishes, ψ sets the scale.
    direction = (x - prox(bucket, x - step * p, step)) / step
    momentum = (x - prox(bucket, x - state.length * bucket.exp_avg, step)) / state.length
    g = direction / _inverse_metric(bucket)
    slopes = torch.stack([batched_dot(g, direction), batched_dot(g, momentum)], 1)
    square = products[:, 2:] + batched_dot(pull, pull)[:, None]
    return torch.cat([slopes.where(has_stepped, products[:, :2]), square], 1)
