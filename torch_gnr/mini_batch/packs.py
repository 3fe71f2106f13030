"""Small buckets in one flat buffer, so that each operation of an ordinary step serves them all.

A *bucket* is a stack of parameters of one shape, and a *pack* is such a buffer of several buckets.
A small tensor costs more in calls than in arithmetic. A pack takes the step of `update.py` for all
its buckets at once, and changes nothing but the rounding. Steps that a closure tests, and steps
solved by conjugate gradients, use the buckets themselves.

g is the gradient, p the preconditioned gradient, and m the momentum.

The buffers have the shape (chunks, `_CHUNK`). Each tensor fills whole chunks, padded with zeros.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..graph.internals import foreach, zero_where_zero_
from . import tuning, update
from .buckets import Bucket
from .state import SAMPLE_ENTRIES
from .step_size import Coefficients

_CHUNK = 128  # The entries in a row of a buffer. Sums are taken by chunk, and then by tensor.
_LARGEST_TENSOR = 2**16  # For more entries, the calls no longer matter.
_CPU_ENTRIES = 2**18  # A larger pack falls out of a CPU's cache.
_DEVICE_ENTRIES = 2**21  # A pack keeps two scratch buffers of its size.
_MOST_OWNERSHIP_ENTRIES = 2**22  # A pack also keeps a matrix of the shape (parameters, chunks).


def _entries(bucket: Bucket) -> int:
    """Count a bucket's entries with their padding."""
    return len(bucket.parameters) * _chunks_of_each(bucket) * _CHUNK


def _chunks_of_each(bucket: Bucket) -> int:
    """Count the chunks that one parameter of the bucket fills."""
    return math.ceil(math.prod(bucket.widths) / _CHUNK)


def _may_be_packed(bucket: Bucket) -> bool:
    """Tell whether the bucket is small, and needs nothing that only `update.py` does."""
    is_ordinary = bucket.is_plain and not (bucket.is_penalised or bucket.entries[0]["intermittent"])
    return is_ordinary and not bucket.is_wide and math.prod(bucket.widths) <= _LARGEST_TENSOR


def _fit_in_one_pack(buckets: list[Bucket]) -> bool:
    """Tell whether a pack of these buckets would stay within the limits on its memory."""
    entries = sum(map(_entries, buckets))
    parameters = sum(len(bucket.parameters) for bucket in buckets)
    capacity = _CPU_ENTRIES if buckets[0].like.is_cpu else _DEVICE_ENTRIES
    return entries <= capacity and parameters * entries // _CHUNK <= _MOST_OWNERSHIP_ENTRIES


def make_packs(buckets: Sequence[Bucket]) -> list["Pack"]:
    """Put the small buckets of one group into packs. A bucket that would be alone stays out."""
    memberships: list[list[Bucket]] = []
    open_packs: dict[object, list[Bucket]] = {}
    for bucket in filter(_may_be_packed, buckets):
        kind = bucket.dtype, bucket.like.device
        if kind not in open_packs or not _fit_in_one_pack([*open_packs[kind], bucket]):
            open_packs[kind] = []
            memberships.append(open_packs[kind])
        open_packs[kind].append(bucket)
    return [Pack(members) for members in memberships if len(members) > 1]


class Pack:
    """Buckets of one group, dtype and device. Their momenta become views of its buffer."""

    def __init__(self, buckets: list[Bucket]) -> None:
        """Make the buffers and their views, and move the buckets' momenta into them."""
        self.buckets = buckets
        self.parameters = [parameter for bucket in buckets for parameter in bucket.parameters]
        like = buckets[0].like

        # The last chunk is spare, and all zeros. Samples that need padding read it. It is listed
        # under the first parameter, to whose sums it adds nothing.
        chunks = [_chunks_of_each(bucket) for bucket in buckets for _ in bucket.parameters]
        owners = [row for row, count in enumerate(chunks) for _ in range(count)] + [0]
        # `_owners` gives each chunk's parameter. `_ownership`, (parameters, chunks), is the same
        # as a matrix of zeros and ones, so a product with it adds up each parameter's chunks.
        self._owners = torch.tensor(owners, device=like.device)
        self._ownership = like.new_zeros(len(chunks), len(owners))
        self._ownership.scatter_(0, self._owners[None], 1.0)
        self._sample_places = self._locate_samples(padding=sum(chunks) * _CHUNK)

        # Each view that a step needs is made here, since a view costs as much as an operation.
        buffers = like.new_zeros(3, len(owners), _CHUNK)
        self._g, self._p, self._momentum = buffers.unbind()  # `move` overwrites p with the step.
        self._flat_p = self._p.flatten()
        self._g_rows = self._g[:, None]
        self._g_columns = self._g[..., None]
        self._chunk_squares = like.new_zeros(len(owners), 1, 1)
        self._flat_chunk_squares = self._chunk_squares[:, 0]
        self._g_and_p = buffers[:2].transpose(0, 1)  # (chunks, 2, `_CHUNK`)
        self._p_and_momentum = buffers[1:].permute(1, 2, 0)  # (chunks, `_CHUNK`, 2)
        self._chunk_products = like.new_zeros(len(owners), 2, 2)  # The product of those two.
        self._flat_chunk_products = self._chunk_products.flatten(1)
        self._products = like.new_zeros(len(chunks), 4)  # ⟨g, p⟩, ⟨g, m⟩, ⟨p, p⟩ and ⟨p, m⟩.
        self._sample = like.new_zeros(len(self._sample_places))
        sample = self._sample.view(-1, 1, SAMPLE_ENTRIES)
        self._direction = update.Direction(self._p, self._products[:, :3], sample)
        self._chunk_coefficients = like.new_zeros(len(Coefficients._fields), len(owners))
        self._coefficients = Coefficients(*self._chunk_coefficients[..., None])

        self.gradients = dict(zip(buckets, self._bucket_views(self._g), strict=True))
        """Each bucket's `.grad`, from `read_gradients` until the next direction is found."""
        self.steps = dict(zip(buckets, self._bucket_views(self._p), strict=True))
        """Each bucket's last step, until the next direction is found."""
        self._parameter_g = self._parameter_views([*self.gradients.values()])
        self._parameter_p = self._parameter_views([*self.steps.values()])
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
        """Split views of the buckets' matrices into one view for each parameter, in its shape."""
        pairs = zip(self.buckets, bucket_views, strict=True)
        return [view for bucket, matrices in pairs for view in bucket.unstack(matrices)]

    def _locate_samples(self, padding: int) -> Tensor:
        """List the places in the flat buffer of the entries on which directions are compared.

        They are those that `Bucket.sample` takes. The place `padding` stands for missing ones.
        """
        places: list[int] = []
        start = 0
        for bucket in self.buckets:
            for _ in bucket.parameters:
                own = range(start, start + math.prod(bucket.widths), bucket.sample_stride)
                places += [*own] + [padding] * (SAMPLE_ENTRIES - len(own))
                start += _chunks_of_each(bucket) * _CHUNK
        return torch.tensor(places, device=self._owners.device)

    def read_gradients(self) -> Tensor:
        """Copy `.grad` into the pack, and return the norm of each parameter's as a column."""
        gradients = [parameter.grad for parameter in self.parameters]
        foreach.copy_(self._parameter_g, [g.to_dense() if g.is_sparse else g for g in gradients])  # type: ignore[union-attr]
        torch.bmm(self._g_rows, self._g_columns, out=self._chunk_squares)
        return self._ownership.mm(self._flat_chunk_squares).sqrt_()

    def find_direction(self) -> update.Direction:
        """Precondition the gradients that were read last, as `update.find_direction` does.

        Return p, its products of shape (parameters, 3), and a sample of its entries.
        """
        first = self.buckets[0]
        if first.group["maximize"]:
            self._g.neg_()
        if first.coupled_decay:
            foreach.add_(self._parameter_g, self.parameters, alpha=first.coupled_decay)
        for (bucket, g), p in zip(self.gradients.items(), self.steps.values(), strict=True):
            factors = bucket.factors
            if "column" in factors:
                g = factors["column"].multiply_columns(g)
            if "row" in factors:
                factors["row"].multiply_rows(g, p)
            else:
                p.copy_(g)
        zero_where_zero_(self._p, self._g)

        torch.bmm(self._g_and_p, self._p_and_momentum, out=self._chunk_products)
        torch.mm(self._ownership, self._flat_chunk_products, out=self._products)
        torch.index_select(self._flat_p, 0, self._sample_places, out=self._sample)
        return self._direction

    def move(self, coefficients: Tensor) -> None:
        """Update the momentum, apply decoupled weight decay and step, as `update.move` does.

        `coefficients` has the shape (fields of `Coefficients`, parameters).
        """
        if coefficients.dtype != self._p.dtype or coefficients.device != self._p.device:
            coefficients = coefficients.to(self._p)
        torch.index_select(coefficients, 1, self._owners, out=self._chunk_coefficients)
        scale, momentum_weight, momentum_length, direct_length, _ = self._coefficients
        self._p.mul_(scale)
        self._momentum.lerp_(self._p, momentum_weight)
        self._p.mul_(direct_length).addcmul_(self._momentum, momentum_length)
        decay = self.buckets[0].decoupled_decay
        if decay:
            entry_change = coefficients[-1]  # lr·γ
            kept = (1 - decay * entry_change).clamp_(min=tuning.LEAST_KEPT)
            foreach.mul_(self.parameters, kept.unbind())
        foreach.sub_(self.parameters, self._parameter_p)

    def copy_steps(self) -> dict[Bucket, Tensor]:
        """Return a copy of each bucket's last step, which later steps do not overwrite.

        Off the CPU, even a step that moves nothing, because its gradient is not finite, may
        overwrite the buffer behind `steps`.
        """
        return {bucket: step.clone() for bucket, step in self.steps.items()}

    def step_squares(self) -> Tensor:
        """Return the squared norm of each parameter's last step."""
        return self._ownership @ torch.linalg.vecdot(self._p, self._p)
