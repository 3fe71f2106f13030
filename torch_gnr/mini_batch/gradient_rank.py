"""The numerical rank of a wide layer's gradient, which tells how much its factors are worth.

A linear layer's gradient has at most the rank of its batch: the number of examples, or of tokens.
If that is low, the forward and backward passes are cheap beside the factors of a wide layer, and
the gradient has few directions for those factors to find. So the layer is treated as a narrow one,
whose shorter side is that rank. `schedule.py` says what narrow and wide layers get.

A *bucket* is a stack of parameters of one shape. Its *factors* are the Kronecker factors of its
preconditioner.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..numerics import Noise
from . import schedule, tuning
from .buckets import Bucket
from .collectives import Reducing, run_coalesced


def can_change(bucket: Bucket) -> bool:
    """Tell whether a measurement could change how the bucket is treated.

    The highest rank so far counts, so a layer that has once been found wide stays so.
    """
    if not bucket.has_wide_shape or bucket.like.is_meta:
        return False
    return not schedule.is_wide(bucket.entries[0]["gradient_rank"])


@torch.no_grad()
def measure(buckets: Sequence[Bucket]) -> bool:
    """Raise each entry's "gradient_rank" to that of `.grad`. The host waits for the device.

    Return whether the buckets are now out of date. If a gradient is not finite, nothing changes.
    """
    sketches = run_coalesced([_sketch(bucket) for bucket in buckets])
    on_host = torch.cat([sketch.to(sketches[0]) for sketch in sketches]).cpu()
    if not on_host.isfinite().all():
        return False
    ranks = iter(torch.linalg.matrix_rank(on_host, rtol=tuning.RANK_TOLERANCE).tolist())

    is_out_of_date = False
    for bucket in buckets:
        for entry in bucket.entries:
            entry["gradient_rank"] = max(entry["gradient_rank"], next(ranks), 1)
            width = schedule.effective_width(min(bucket.widths), entry["gradient_rank"])
            is_out_of_date |= schedule.update_interval(width) != bucket.update_interval
    return is_out_of_date


def _sketch(bucket: Bucket) -> Reducing[Tensor]:
    """Project each gradient from both sides onto random signs, which keeps any rank that is low.

    The result is (parameters, k, k), where k is `tuning.RANK_SKETCH_WIDTH`.
    """
    noise = Noise(0, bucket.like)
    row_signs, column_signs = (
        shard.select(noise.signs(width, tuning.RANK_SKETCH_WIDTH))
        for shard, width in zip(bucket.shards, bucket.widths, strict=True)
    )
    sketch = row_signs.T @ (bucket.gradients().to(bucket.dtype) @ column_signs)
    yield sketch, bucket.mesh_dims
    return sketch
