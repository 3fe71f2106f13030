"""Dense rows of R = SᵀJ for one head, so that its Gauss-Newton matrix is RᵀR."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..layout import Layout
from ..numerics import CHUNK_ENTRIES, Noise, on_unit_vectors, reraise_out_of_memory
from .heads import Head, by_columns, from_columns
from .layers import Layers, Use
from .products import Jacobian, backward
from .recording import Recording

# For each use of a weight: samples × rows per sample × outputs, and the same for the inputs.
Factors = list[tuple[Use, Tensor, Tensor]]
_MOST_OUTSIDE_LAYERS = 16  # Each such parameter costs a pass through the graph.
_CHEAP_ROW_ENTRIES = 5e4  # Rows that pass so few cost less than the graph that columns need.
_FEW_ROWS = 64


class Rows(NamedTuple):
    """Some rows of R, with their places in the order of `by_columns`, times unbiasing `scales`."""

    block: Tensor
    indices: Tensor
    scales: Tensor


class SampleRows:
    """Rows read off one backward pass per column of the outputs.

    If row i of every layer serves sample i alone, the gradient of the sum over samples holds each
    sample's own gradient at the layers' outputs, and a row of J is a sum of outer products.
    """

    def __init__(self, head: Head, layers: Layers, layout: Layout) -> None:
        self._head, self._layout = head, layout
        covered = layers.covered - {use.weight.slot for use in layers.uses if use.is_lookup}
        self.uses = [use for use in layers.uses if use.weight.slot in covered]
        self.known = torch.zeros(layout.size, dtype=torch.bool, device=layout.device)
        pieces = {use.weight for use in self.uses}
        pieces |= {use.bias for use in self.uses if use.bias and use.bias.slot in covered}
        for piece in pieces:
            self.known[piece.span] = True
        self.unknown_count = layout.size - sum(piece.stop - piece.start for piece in pieces)
        self._samples = head.shape[0] if head.shape else 1
        self._columns = head.shape.numel() // self._samples
        self._sources: dict[Use, Tensor] = {}
        self._inputs: dict[Use, Tensor] = {}

    def _cotangent(self, samples: Tensor | float, columns: Tensor) -> Tensor:
        u = (samples * columns).expand(self._samples, -1).reshape(self._head.shape)
        return self._head.root(u) if self._head.separable else u

    def _gradients(self, cotangent: Tensor) -> dict[Use, Tensor]:
        gradients = backward([(self._head.outputs.edge, cotangent)], [u.edge for u in self.uses])
        pairs = zip(self.uses, gradients, strict=True)
        return {use: use.outputs(g).to(self._layout.dtype) for use, g in pairs if g is not None}

    def _factors(self, gradients: dict[Use, Tensor]) -> Factors:
        factors = []
        for use, left in gradients.items():
            if use not in self._inputs:
                self._inputs[use] = use.inputs().to(left.dtype)
            right = self._inputs[use]
            if (source := self._sources.get(use)) is not None:
                left, right = left[source] * (source >= 0)[:, None], right[source]
            shape = (self._samples, -1)
            factors.append((use, left.unflatten(0, shape), right.unflatten(0, shape)))
        return factors

    def _trace_sources(self, gradients: dict[Use, Tensor], columns: Tensor) -> None:
        """Find each sample's row in each layer, for outputs that were sliced or shuffled.

        Weighting sample i by i + 1 multiplies the gradient in its row by that much.
        """
        numbers = torch.arange(1, self._samples + 1, dtype=columns.dtype, device=columns.device)
        marked = self._gradients(self._cotangent(numbers[:, None], columns))
        for use, plain in gradients.items():
            ratio = (marked[use] * plain).sum(1) / plain.square().sum(1)
            owner = ratio.nan_to_num(0).round().clamp(0, self._samples).long()
            source = torch.full((self._samples + 1,), -1, device=owner.device)
            rows = torch.arange(len(owner), device=owner.device)
            self._sources[use] = source.scatter_reduce(0, owner, rows, "amax")[1:]

    def probe(self, tolerance: float) -> bool:
        """Whether these rows give the same Jᵀu as autograd, for a random u."""
        noise = Noise(0, self._head.outputs.values)
        samples = noise.uniform(self._samples, 1) - 0.5
        columns = noise.uniform(self._columns) + 0.5 if self._columns > 1 else samples.new_ones(1)
        gradients = self._gradients(self._cotangent(1.0, columns))
        jacobian = Jacobian([self._head.outputs.edge], self._layout)
        wanted = jacobian.pull([self._cotangent(samples, columns)]) * self.known

        def agrees() -> bool:
            self._probed = self._factors(gradients)
            merged = [
                (use, (left * samples[:, None]).flatten(0, 1)[None], right.flatten(0, 1)[None])
                for use, left, right in self._probed
            ]
            error = self._assemble(merged, slice(1), 1)[0] * self.known - wanted
            return bool(error.norm() <= tolerance * wanted.norm())

        if all(len(left) % self._samples == 0 for left in gradients.values()) and agrees():
            return True
        self._trace_sources(gradients, columns)
        return agrees()

    def _assemble(self, factors: Factors, samples: slice, count: int) -> Tensor:
        block = self._layout.zeros(count, self._layout.size)
        sides: dict[tuple[int, int], list[tuple[Tensor, Tensor]]] = {}
        for use, left, right in factors:
            left, right = left[samples], right[samples]
            if use.bias:
                block[:, use.bias.span] += left.sum(1)
            pair = (right, left) if use.flipped else (left, right)
            sides.setdefault((use.weight.start, pair[0].shape[2]), []).append(pair)
        for (start, height), pairs in sides.items():
            left, right = (torch.cat(s, 1) if s[1:] else s[0] for s in zip(*pairs, strict=True))
            target = block[:, start : start + height * right.shape[2]].unflatten(1, (height, -1))
            if left.shape[1] == 1:
                target.addcmul_(left.mT, right)
            else:
                target += left.mT @ right
        return block

    def _importance(self, factors: Factors, residual: Tensor | None) -> Tensor:
        """In equal parts even, by the length of each sample's row, and by any `residual`."""
        lengths = self._layout.zeros(self._samples)
        for _, left, right in factors:
            lengths += (left.square().sum(2) * (right.square().sum(2) + 1)).sum(1)
        if residual is None:
            return lengths + lengths.mean()
        unit = (lengths.sum() / residual.square().sum()).nan_to_num(0, 0)
        return lengths + lengths.mean() + residual.square() * unit

    def blocks(self, count: int | None, seed: int, residual: Tensor | None) -> Iterator[Rows]:
        """After `probe` passed. Only the columns in `known` are right."""
        step = max(256, CHUNK_ENTRIES // self._layout.size)
        noise = Noise(seed, self._layout.zeros())
        for column in range(self._columns):
            factors = self._probed
            if self._columns > 1:
                (unit := self._layout.zeros(self._columns))[column] = 1
                factors = self._factors(self._gradients(self._cotangent(1.0, unit)))
            rows = torch.arange(self._samples, device=self._layout.device)
            first, scales = column * len(rows), self._layout.zeros(len(rows)) + 1
            if count is not None:
                part = None if residual is None else residual[first : first + len(rows)]
                rows, weights = noise.by_importance(self._importance(factors, part), count)
                scales = weights.sqrt()
                factors = [(u, a[rows] * scales[:, None, None], b[rows]) for u, a, b in factors]
            for span in (slice(start, start + step) for start in range(0, len(rows), step)):
                block = self._assemble(factors, span, len(rows[span]))
                yield Rows(block, rows[span] + first, scales[span])


class HeadRows:
    """Takes rows from the layers where it can, and from batched products where it must."""

    def __init__(self, head: Head, recording: Recording) -> None:
        self._head, self._entries, self._layout = head, recording.tape.entries, recording.layout
        self._jacobian = Jacobian([head.outputs.edge], recording.layout)
        self.count, self.samples = head.shape.numel(), head.shape[:1].numel()
        self.passes = min(self.count, self._layout.size)
        self.lone_passes = 1  # Those that are not batched, so that each pays for every node.
        self._sample_rows = None
        self._draws = False
        if recording.layers.uses and self.passes > 8:
            rows = SampleRows(head, recording.layers, recording.layout)
            passes = rows.unknown_count + head.shape[1:].numel()
            if passes < self.passes and rows.uses and _passes_probe(rows, recording.tolerance):
                self._sample_rows, self.passes = rows, passes
                self.lone_passes = head.shape[1:].numel()
                self._draws = head.separable and rows.unknown_count <= _MOST_OUTSIDE_LAYERS
        self.can_draw = self._draws or self.count <= _FEW_ROWS  # A few rows are all kept.

    def _columns(self, indices: Tensor, whitened: bool) -> Tensor:
        def column(v: Tensor) -> Tensor:
            (z,) = self._jacobian.push(v)
            return by_columns(self._head.root_transposed(z) if whitened else z)

        self._jacobian.prepare()
        like = self._layout.zeros(self._layout.size)
        return on_unit_vectors(column, indices, like, self._entries).T

    def blocks(
        self, count: int | None = None, seed: int = 0, residual: Tensor | None = None
    ) -> Iterator[Rows]:
        """All rows, or those of about `count` samples where they can be had without the others."""
        head, size, device = self._head, self._layout.size, self._layout.device
        indices, like = torch.arange(self.count, device=device), self._layout.zeros(self.count)
        if (rows := self._sample_rows) is not None:
            parts = self._completed(
                rows, rows.blocks(count if self._draws else None, seed, residual)
            )
            if head.separable:
                yield from parts
                return
            plain = torch.cat([part.block for part in parts])
            whitened = head.root_transposed(from_columns(plain.T, head.shape))
            block = (whitened.flatten(2).mT if whitened.ndim > 2 else whitened).reshape(size, -1).T
        elif self.count > size and self.count * self._entries > _CHEAP_ROW_ENTRIES:
            block = self._columns(torch.arange(size, device=device), whitened=True)
        else:
            block = on_unit_vectors(self._row, indices, like, self._entries)
        yield Rows(block, indices, like + 1)

    def _row(self, unit: Tensor) -> Tensor:
        return self._jacobian.pull([self._head.root(from_columns(unit, self._head.shape))])

    def _completed(self, rows: SampleRows, parts: Iterator[Rows]) -> Iterator[Rows]:
        """With the columns of the parameters that are outside layers."""
        if rows.unknown_count:
            unknown = (~rows.known).nonzero()[:, 0]
            columns = self._columns(unknown, self._head.separable)
        for part in parts:
            if rows.unknown_count:
                part.block[:, unknown] = columns[part.indices] * part.scales[:, None]
            yield part


def _passes_probe(rows: SampleRows, tolerance: float) -> bool:
    try:
        return rows.probe(tolerance)
    except (RuntimeError, AttributeError, KeyError) as error:
        reraise_out_of_memory(error)
        return False
