"""Small buckets in one flat buffer, so that each operation of an ordinary step serves them all.

A small tensor costs more in calls than in arithmetic. A pack takes the step of `update.py` for all
its buckets at once, and changes nothing but the rounding. Trials and CG use the buckets themselves.

The buffers have the shape (chunks, `_CHUNK`). Each tensor fills whole chunks, padded with zeros.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..graph.internals import each, where_nonzero
from . import preconditioner, tuning, update
from .buckets import Bucket
from .collectives import run_alone
from .state import SAMPLE_ENTRIES

_CHUNK = 128
_LARGEST_TENSOR = 2**16  # For more entries, the calls no longer matter.
_CPU_ENTRIES = 2**18  # A larger pack falls out of a CPU's cache.
_DEVICE_ENTRIES = 2**21  # A pack keeps two scratch buffers of its size.


def _entries(bucket: Bucket) -> int:
    """Count a bucket's entries with their padding."""
    return len(bucket.parameters) * _chunks_of_each(bucket) * _CHUNK


def _chunks_of_each(bucket: Bucket) -> int:
    return math.ceil(math.prod(bucket.widths) / _CHUNK)


def _may_be_packed(bucket: Bucket) -> bool:
    is_ordinary = bucket.is_plain and not (bucket.is_penalised or bucket.entries[0]["intermittent"])
    return is_ordinary and math.prod(bucket.widths) <= _LARGEST_TENSOR


def pack(buckets: Sequence[Bucket]) -> list["Pack"]:
    """Put the small buckets of one group into packs. A bucket that would be alone stays out."""
    members: list[list[Bucket]] = []
    open_packs: dict[object, list[Bucket]] = {}
    for bucket in filter(_may_be_packed, buckets):
        kind = bucket.dtype, bucket.like.device
        capacity = _CPU_ENTRIES if bucket.like.is_cpu else _DEVICE_ENTRIES
        if kind not in open_packs or sum(map(_entries, [*open_packs[kind], bucket])) > capacity:
            open_packs[kind] = []
            members.append(open_packs[kind])
        open_packs[kind].append(bucket)
    return [Pack(own) for own in members if len(own) > 1]


class Pack:
    """Buckets of one group, dtype and device. Their momenta become views of its buffer."""

    def __init__(self, buckets: list[Bucket]) -> None:
        self.buckets = buckets
        self.parameters = [parameter for bucket in buckets for parameter in bucket.parameters]
        like = buckets[0].like

        # The last chunk belongs to no tensor. Samples that need padding read its zeros.
        chunks = [_chunks_of_each(bucket) for bucket in buckets for _ in bucket.parameters]
        owners = [row for row, count in enumerate(chunks) for _ in range(count)] + [0]
        self._owners = torch.tensor(owners, device=like.device)
        self._ownership = torch.nn.functional.one_hot(self._owners).to(like.dtype)
        self._sample_places = self._locate_samples(padding=sum(chunks) * _CHUNK)

        self._momentum = like.new_zeros(len(owners), _CHUNK)
        self._g_and_p = like.new_zeros(2, len(owners), _CHUNK)
        self._g, self._p = self._g_and_p.unbind()  # The steps replace p.
        self._bucket_g = self._bucket_views(self._g)
        self._bucket_p = self._bucket_views(self._p)
        self._parameter_g = self._parameter_views(self._bucket_g)
        self._parameter_p = self._parameter_views(self._bucket_p)
        self.steps = dict(zip(buckets, self._bucket_p, strict=True))
        """Each bucket's last step, until the next direction is found."""
        for bucket, view in zip(buckets, self._bucket_views(self._momentum), strict=True):
            bucket.move_momentum_to(view)

    def _bucket_views(self, buffer: Tensor) -> list[Tensor]:
        """View a buffer as each bucket's matrices."""
        views = []
        parts = buffer.flatten()[:-_CHUNK].split([*map(_entries, self.buckets)])
        for bucket, part in zip(self.buckets, parts, strict=True):
            padded = part.view(len(bucket.parameters), -1)
            views.append(padded[:, : math.prod(bucket.widths)].view(bucket.shape))
        return views

    def _parameter_views(self, bucket_views: list[Tensor]) -> list[Tensor]:
        pairs = zip(self.buckets, bucket_views, strict=True)
        return [view for bucket, matrices in pairs for view in bucket.unstack(matrices)]

    def _locate_samples(self, padding: int) -> Tensor:
        """List the places in the flat buffer of the entries that `Bucket.sample` would take."""
        places: list[int] = []
        start = 0
        for bucket in self.buckets:
            for _ in bucket.parameters:
                own = range(start, start + math.prod(bucket.widths), bucket.sample_stride)
                places += [*own] + [padding] * (SAMPLE_ENTRIES - len(own))
                start += _chunks_of_each(bucket) * _CHUNK
        return torch.tensor(places, device=self._owners.device)

    def read_gradients(self) -> Tensor:
        """Copy `.grad` into the pack, and return the norm of each parameter's."""
        gradients = [parameter.grad for parameter in self.parameters]
        each.copy_(self._parameter_g, [g.to_dense() if g.is_sparse else g for g in gradients])  # type: ignore[union-attr]
        return (torch.linalg.vecdot(self._g, self._g) @ self._ownership).sqrt_()

    def find_direction(self, state: Tensor) -> update.Direction:
        """Do what `update.find_direction` does, to the gradients that were read last."""
        first = self.buckets[0]
        if first.group["maximize"]:
            self._g.neg_()
        if first.coupled_decay:
            each.add_(self._parameter_g, self.parameters, alpha=first.coupled_decay)
        first_row = 0
        for bucket, g, p in zip(self.buckets, self._bucket_g, self._bucket_p, strict=True):
            last_row = first_row + len(bucket.parameters)
            if preconditioner.is_update_due(bucket):
                run_alone(update.refresh(bucket, g, bucket.gradients(), state[first_row:last_row]))
            preconditioner.precondition_into(bucket, g, p)
            first_row = last_row
        where_nonzero(self._p, self._g)

        g_dot_p, p_dot_p = torch.linalg.vecdot(self._g_and_p, self._p).unbind()
        g_dot_m = torch.linalg.vecdot(self._g, self._momentum)
        products = torch.stack([p_dot_p, g_dot_p, g_dot_m]) @ self._ownership
        sample = self._p.take(self._sample_places).view(-1, SAMPLE_ENTRIES)
        return update.Direction(self._p, products, sample)

    def move(self, coefficients: Tensor) -> None:
        """Do what `update.move` does. The rows of `coefficients` are those of `Coefficients`."""
        by_chunk = coefficients.index_select(1, self._owners).unsqueeze_(2)
        scale, momentum_weight, momentum_length, direct_length, _ = by_chunk.unbind()
        self._p.mul_(scale)
        self._momentum.lerp_(self._p, momentum_weight)
        self._p.mul_(direct_length).addcmul_(self._momentum, momentum_length)
        decay = self.buckets[0].decoupled_decay
        if decay:
            kept = (1 - decay * coefficients[-1]).clamp_(min=tuning.LEAST_KEPT)
            each.mul_(self.parameters, kept.unbind())
        each.sub_(self.parameters, self._parameter_p)

    def step_squares(self) -> Tensor:
        """Return the squared norm of each parameter's last step."""
        return torch.linalg.vecdot(self._p, self._p) @ self._ownership
