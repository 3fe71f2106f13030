"""Dense rows of R = SᵀJ for one head, so that its Gauss-Newton matrix is RᵀR."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from ..layout import Layout
from ..numerics import CHUNK_ENTRIES, Noise, on_unit_vectors, reraise_out_of_memory
from .heads import Head, by_columns, from_columns
from .layers import Layers, Use
from .products import Jacobian, backward
from .tape import Tape

# For each use of a weight: samples × rows per sample × outputs, and the same for the inputs.
Factors = list[tuple[Use, Tensor, Tensor]]
_FEWEST_DRAWN = 512
_MOST_OUTSIDE_LAYERS = 16  # Each such parameter costs a pass through the graph.
_FEW_ROWS = 64


class SampleRows:
    """Rows read off one backward pass per column of the outputs.

    If row i of every layer serves sample i alone, the gradient of the sum over samples holds each
    sample's own gradient at the layers' outputs, and a row of J is a sum of outer products.
    """

    def __init__(self, head: Head, layers: Layers, layout: Layout) -> None:
        self._head, self._layout = head, layout
        covered = layers.covered - {use.weight.slot for use in layers.uses if use.is_lookup}
        self._uses = [use for use in layers.uses if use.weight.slot in covered]
        self.known = torch.zeros(layout.size, dtype=torch.bool, device=layout.device)
        self.unknown_count = layout.size
        pieces = {use.weight for use in self._uses}
        pieces |= {use.bias for use in self._uses if use.bias and use.bias.slot in covered}
        for piece in pieces:
            self.known[piece.span] = True
            self.unknown_count -= piece.stop - piece.start
        self._samples = head.shape[0] if head.shape else 1
        self._columns = head.shape.numel() // self._samples
        self._sources: dict[Use, Tensor] = {}
        self._inputs: dict[Use, Tensor] = {}

    def _cotangent(self, samples: Tensor | float, columns: Tensor) -> Tensor:
        u = (samples * columns).expand(self._samples, -1).reshape(self._head.shape)
        return self._head.root(u) if self._head.separable else u

    def _gradients(self, cotangent: Tensor) -> dict[Use, Tensor]:
        edges = [use.edge for use in self._uses]
        gradients = backward([self._head.outputs.edge], [cotangent], edges)
        pairs = zip(self._uses, gradients, strict=True)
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
        if not self._uses:
            return False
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
            error = self._assemble(merged, slice(0, 1))[0] * self.known - wanted
            return bool(error.norm() <= tolerance * wanted.norm())

        if all(len(left) % self._samples == 0 for left in gradients.values()) and agrees():
            return True
        self._trace_sources(gradients, columns)
        return agrees()

    def _assemble(self, factors: Factors, samples: slice) -> Tensor:
        block = self._layout.zeros(samples.stop - samples.start, self._layout.size)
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

    def _drawn(
        self, factors: Factors, count: int, noise: Noise, residual: Tensor | None = None
    ) -> tuple[Factors, Tensor, Tensor]:
        """Some samples, reweighted, with their indices and the scales of their rows.

        They are drawn in equal parts evenly, by the length of their rows, and by any `residual`.
        """
        lengths = sum(
            (left.square().sum(2) * (right.square().sum(2) + 1)).sum(1)
            for _, left, right in factors
        )
        assert isinstance(lengths, Tensor)
        importance = lengths + lengths.mean()
        if residual is not None:
            importance += residual.square() * (lengths.sum() / residual.square().sum()).nan_to_num(
                0, 0
            )
        rows, weights = noise.by_importance(importance, count)
        scale = weights.sqrt()
        drawn = [
            (use, left[rows] * scale[:, None, None], right[rows]) for use, left, right in factors
        ]
        return drawn, rows, scale

    def _column_factors(self, column: int) -> Factors:
        if self._columns == 1:
            return self._probed
        unit = self._layout.zeros(self._columns)
        unit[column] = 1
        return self._factors(self._gradients(self._cotangent(1.0, unit)))

    def sample(
        self, count: int, seed: int, residual: Tensor
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """About `count` rows of a sum of squares, in blocks with their indices and their scales."""
        noise, each = Noise(seed, residual), max(1, count // self._columns)
        for column, part in enumerate(residual.split(self._samples)):
            if factors := self._column_factors(column):
                factors, rows, scales = self._drawn(factors, each, noise, part)
                yield (
                    self._assemble(factors, slice(0, len(rows))),
                    rows + column * len(part),
                    scales,
                )

    def blocks(self, share: float = 1.0, seed: int = 0) -> Iterator[Tensor]:
        """After `probe` passed. Only the columns in `known` are right."""
        step = max(256, CHUNK_ENTRIES // self._layout.size)
        noise, count = Noise(seed, self._head.outputs.values), int(share * self._samples)
        for column in range(self._columns):
            factors, samples = self._column_factors(column), self._samples
            if factors and _FEWEST_DRAWN <= count < samples:
                factors = self._drawn(factors, count, noise)[0]
                samples = len(factors[0][1])
            for start in range(0, samples, step):
                yield self._assemble(factors, slice(start, min(start + step, samples)))


class HeadRows:
    """Takes rows from the layers where it can, and from batched products where it must."""

    def __init__(
        self, head: Head, tape: Tape, layers: Layers, layout: Layout, tolerance: float
    ) -> None:
        self._head, self._tape, self._layout = head, tape, layout
        self.count = head.shape.numel()
        self.passes = min(self.count, layout.size)
        self._sample_rows = None
        if layers.uses and self.passes > 8:
            rows = SampleRows(head, layers, layout)
            passes = rows.unknown_count + head.shape[1:].numel()
            if passes < self.passes and _passes_probe(rows, tolerance):
                self._sample_rows, self.passes = rows, passes

    @property
    def _drawable(self) -> SampleRows | None:
        rows = self._sample_rows if self._head.separable else None
        return rows if rows is not None and rows.unknown_count <= _MOST_OUTSIDE_LAYERS else None

    @property
    def can_sample(self) -> bool:
        """Whether any few rows can be had without the others, or there are only a few."""
        return self._drawable is not None or self.count <= _FEW_ROWS

    def sample(
        self, count: int, seed: int, residual: Tensor
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """As `SampleRows.sample`, with the parameters outside layers. A few rows are all kept."""
        if (rows := self._drawable) is None:
            indices = torch.arange(self.count, device=self._layout.device)
            yield torch.cat(list(self.blocks())), indices, torch.ones_like(residual)
            return
        if not rows.unknown_count:
            yield from rows.sample(count, seed, residual)
            return
        columns = self._columns(unknown := (~rows.known).nonzero()[:, 0], whitened=True)
        for block, indices, scales in rows.sample(count, seed, residual):
            block[:, unknown] = columns[indices] * scales[:, None]
            yield block, indices, scales

    @functools.cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian([self._head.outputs.edge], self._layout)

    def _columns(self, indices: Tensor, whitened: bool) -> Tensor:
        def column(v: Tensor) -> Tensor:
            (z,) = self._jacobian.push(v)
            return by_columns(self._head.root_transposed(z) if whitened else z)

        like = self._layout.zeros(self._layout.size)
        self._jacobian.prepare()
        return on_unit_vectors(column, indices, like, self._tape.entries).T

    def blocks(self, share: float = 1.0, seed: int = 0) -> Iterator[Tensor]:
        """Rows in the order of `by_columns`. With a `share`, they may be a sample of that size."""
        head, device = self._head, self._layout.device
        if self._sample_rows is not None and head.separable:
            yield from self._completed(self._sample_rows, share, seed)
        elif self._sample_rows is not None:
            blocks = list(self._completed(self._sample_rows))
            plain = blocks[0] if len(blocks) == 1 else torch.cat(blocks)
            whitened = head.root_transposed(from_columns(plain.T, head.shape))
            if whitened.ndim > 2:
                whitened = whitened.flatten(2).mT
            yield whitened.reshape(self._layout.size, -1).T
        elif self.count > self._layout.size:
            yield self._columns(torch.arange(self._layout.size, device=device), whitened=True)
        else:
            yield on_unit_vectors(
                lambda u: self._jacobian.pull([head.root(from_columns(u, head.shape))]),
                torch.arange(self.count, device=device),
                self._layout.zeros(self.count),
                self._tape.entries,
            )

    def _completed(self, rows: SampleRows, share: float = 1.0, seed: int = 0) -> Iterator[Tensor]:
        if not rows.unknown_count:
            yield from rows.blocks(share, seed)
            return
        unknown = (~rows.known).nonzero()[:, 0]
        columns, start = self._columns(unknown, self._head.separable), 0
        for block in rows.blocks():
            block[:, unknown] = columns[start : start + len(block)]
            start += len(block)
            yield block


def _passes_probe(rows: SampleRows, tolerance: float) -> bool:
    try:
        return rows.probe(tolerance)
    except (RuntimeError, AttributeError, KeyError) as error:
        reraise_out_of_memory(error)
        return False
