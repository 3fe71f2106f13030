"""The value and the prox of ψ, a group's `l1`, `bounds` or `penalty`, in a mini-batch step.

A *bucket* is a stack of parameters of one shape, but a penalised parameter has one to itself. So
its tensors are (1, rows, columns). Its preconditioner B⁻¹ is diagonal, which makes the prox exact.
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
    """Return what coupled weight decay and ψ add to the loss. The bucket need not be penalised.

    This is a generator, which yields what must be summed over the shards.
    """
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
    """Return the prox of step·ψ at x in the metric B, for a scalar tensor `step`.

    A custom `penalty` is given the whole tensor, even if the parameter is sharded.
    """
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
    soft_thresholded = x - x.clamp(-threshold, threshold)
    return soft_thresholded.clamp_(*bounds)


def projected_products(bucket: Bucket, p: Tensor, products: Tensor, table: Tensor) -> Tensor:
    """Correct the products ⟨g, p⟩, ⟨g, m⟩ and ⟨p, p⟩, which adapt the step size γ, for ψ.

    g is the gradient, p = B⁻¹g, and m the momentum. At a bound, or where `l1` holds an entry at
    zero, g keeps its sign, so γ would keep growing. In the first two products, each vector is
    therefore replaced by what the prox leaves of it in a step as long as the last. ⟨p, p⟩ gains the
    squared norm of the move that ψ alone causes, which sets the scale where g vanishes.

    `products` and the result are (1, 3). `table` holds the parameter's row of `Adaptation`.
    """
    state = Adaptation.from_table(table[0].to(p))
    x = bucket.values()
    step = state.length * state.scale
    has_stepped = step > 0
    step = step.where(has_stepped, state.first_size)

    penalty_direction = (x - prox(bucket, x, step)) / step
    projected_p = (x - prox(bucket, x - step * p, step)) / step
    projected_g = projected_p / _inverse_metric(bucket)
    # This is NaN before the first step, when `where` below discards it.
    projected_m = (x - prox(bucket, x - state.length * bucket.exp_avg, step)) / state.length

    g_dot_p = batched_dot(projected_g, projected_p)
    g_dot_m = batched_dot(projected_g, projected_m)
    slopes = torch.stack([g_dot_p, g_dot_m], 1).where(has_stepped, products[:, :2])
    p_dot_p = products[:, 2:] + batched_dot(penalty_direction, penalty_direction)[:, None]
    return torch.cat([slopes, p_dot_p], 1)
