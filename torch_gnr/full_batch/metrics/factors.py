"""Measures the Kronecker factors of each layer, and a diagonal for the other parameters.

They are scaled so that ‖d‖ in their metric is about the root-mean-square change of the model's
outputs. A loss without convex heads is measured by its gradients.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...closure.ranks import mean_by_name
from ...graph.layers import Piece, Use
from ...graph.products import backward
from ...graph.recording import Recording
from ...graph.terms import Term
from ...layout import Slot, real
from ...numerics import Noise, gram
from .. import tuning
from ..objective import Point


class Block(NamedTuple):
    """A weight matrix at `start` in the flat vector, and its bias at `bias`, or -1."""

    start: int
    outputs: int
    inputs: int
    flipped: int
    bias: int


@dataclass
class BlockFactors:
    """A block outside any layer has only `inputs`, which is its diagonal."""

    block: Block
    inputs: Tensor
    outputs: Tensor | None = None
    density: Tensor | None = None  # How often each input is not zero.


@dataclass(eq=False)
class Factors:
    scale: Tensor  # The only part that grows with the loss.
    blocks: list[BlockFactors]
    ridge: Tensor | float = 0.0  # The diagonal part of H, so that a resumed run has the same B.


_Key = tuple[Block | None, str]


def _tiled(pieces: list[Piece]) -> set[Slot]:
    """The parameters that these pieces cover exactly once."""
    spans = defaultdict(list)
    for piece in pieces:
        spans[piece.slot].append((piece.start, piece.stop))
    tiled = set()
    for slot, found in spans.items():
        starts, stops = zip(*sorted(found), strict=True)
        if (*starts, slot.span.stop) == (slot.span.start, *stops):
            tiled.add(slot)
    return tiled


def _blocks(uses: list[Use]) -> tuple[dict[Block, list[Use]], set[Slot]]:
    groups: dict[Piece, list[Use]] = {}
    for use in uses:
        groups.setdefault(use.weight, []).append(use)
    for piece, group in groups.items():
        # A tied embedding takes the output layer's factors. A weight that is applied transposed
        # as well, by a derivative inside the closure, takes those of its forward use.
        first = next((use for use in group if not use.is_lookup), group[0])
        kind = (first.is_lookup, first.flipped, first.widths)
        groups[piece] = [use for use in group if (use.is_lookup, use.flipped, use.widths) == kind]
    factored = _tiled(list(groups))
    kept = [group for piece, group in groups.items() if piece.slot in factored]
    biased = _tiled([group[0].bias for group in kept if group[0].bias]) - factored
    blocks = {}
    for group in kept:
        use = group[0]
        bias = use.bias.start if use.bias and use.bias.slot in biased else -1
        blocks[Block(use.weight.start, *use.widths, int(use.flipped), bias)] = group
    return blocks, factored | biased


def _passes(recording: Recording, noise: Noise) -> Iterator[list[Term]]:
    """Cotangents whose outer products add up, in expectation, to the Hessian of the heads."""
    heads = recording.terms.heads
    if not heads or not all(head.has_root for head in heads):
        yield recording.unread.remainder
        return
    columns = max(head.shape[1:].numel() for head in heads)
    if columns > tuning.EXACT_COLUMNS:
        yield [Term(head.outputs.edge, head.root(noise.signs(*head.shape))) for head in heads]
        return
    for column in range(columns):
        terms = []
        for head in heads:
            if column < head.shape[1:].numel():
                u = recording.layout.zeros(head.shape[:1].numel(), head.shape[1:].numel())
                u[:, column] = noise.signs(len(u))
                terms.append(Term(head.outputs.edge, head.root(u.view(head.shape))))
        yield terms


class _Sums:
    """One graph's contribution to the factors, before any averaging."""

    def __init__(self, recording: Recording, widest: float, exact: bool, seed: int) -> None:
        self._widest, self._exact, self._zero = widest, exact, recording.layout.zeros()
        self._noise = Noise(seed * 1009 + recording.part, self._zero)
        self.sums: dict[_Key, Tensor] = {}
        blocks, factored = _blocks(recording.layers.uses)
        uses = [(block, use) for block, group in blocks.items() for use in group]
        for block, use in uses:
            self._add_inputs(block, use)
        loose = [slot for slot in recording.tape.leaves.values() if slot not in factored]
        for terms in filter(None, _passes(recording, self._noise)):
            self._add_pass(terms, uses, loose, from_loss=terms is recording.unread.remainder)

    def _add(self, block: Block | None, kind: str, value: Tensor | int) -> None:
        self.sums[block, kind] = self.sums.get((block, kind), self._zero) + value

    def _is_dense(self, width: int) -> bool:
        if width <= self._widest and 8 * width**2 > tuning.LARGEST_FACTOR_BYTES:
            raise ValueError(
                f"metric='kronecker' needs a {width} × {width} factor for one layer, which is too "
                "large for memory. Use metric='auto', which keeps the diagonal of such a factor."
            )
        return width <= self._widest

    def _add_inputs(self, block: Block, use: Use) -> None:
        count = use.row_count
        self._add(block, "rows", count)
        if use.is_lookup:
            ones = self._zero.new_ones(count)
            seen = self._zero.new_zeros(block.inputs).index_add_(0, use.inputs().long(), ones)
            self._add(block, "inputs", seen)
            return
        dense = self._is_dense(block.inputs)
        most = max(tuning.MEASURED_ROWS, 4 * block.inputs)
        rows = use.some_inputs(most, self._noise).to(self._zero)
        if block.bias >= 0:
            rows = torch.cat([rows, rows.new_ones(len(rows), 1)], 1)
        moments = (gram(rows) if dense else rows.square().sum(0)) * (count / max(1, len(rows)))
        if self._exact and len(rows) < count:  # A sample could miss a rare feature.
            exact = sum(part.to(rows).square().sum(0) for part in use.inputs().split(256))
            (moments.diagonal() if dense else moments)[: block.inputs].clamp_(min=exact)  # type: ignore[arg-type]
        self._add(block, "inputs", moments)
        self._add(block, "density", rows.count_nonzero(0).to(rows) * (count / max(1, len(rows))))

    def _add_pass(
        self, terms: list[Term], uses: list[tuple[Block, Use]], loose: list[Slot], from_loss: bool
    ) -> None:
        wanted = [*(use.edge for _, use in uses), *(slot.parameter for slot in loose)]
        gradients, weights = backward(terms, wanted), [term.weight for term in terms]
        for (block, use), gradient in zip(uses, gradients, strict=False):
            dense = self._is_dense(block.outputs)
            rows = self._zero.new_zeros(1, block.outputs)
            if gradient is not None:
                rows = use.outputs(gradient).to(self._zero)
            count, limit = len(rows), max(tuning.MEASURED_ROWS, 4 * block.outputs)
            if count > limit and count * block.outputs**2 > 2**24:
                rows = rows[self._noise.rows(limit, count)]
            moments = gram(rows) if dense else rows.square().sum(0)
            self._add(block, "outputs", moments * (count / max(1, len(rows))))
        for slot, gradient in zip(loose, gradients[len(uses) :], strict=True):
            if gradient is not None:
                squares = real(gradient).to(self._zero).square().reshape(-1)
                self._add(Block(slot.span.start, 1, len(squares), 0, -1), "diagonal", squares)
        if from_loss:
            # Without heads, the last layer's outputs stand in for the model's.
            last = [g for g in gradients[: len(uses)] if g is not None][-1:]
            weights = last or [g.to_dense().abs() for g in gradients if g is not None]
        for weight in weights:
            self._add(None, "scale", weight.to(self._zero).square().sum())


def measure(point: Point, widest: float, exact: bool, seed: int) -> Factors:
    """A factor over `widest` is kept as its diagonal. If `exact`, that comes from all rows."""
    parts = point.each(lambda recording: _Sums(recording, widest, exact, seed).sums)
    sums = mean_by_name(parts, point.objective.calls.ranks, point.x)
    scale = sums.get((None, "scale"), point.x.new_zeros(()))
    divisor, layers, loose = scale.clamp(min=torch.finfo(scale.dtype).tiny), [], []
    for (block, kind), value in sums.items():
        if block is not None and kind == "diagonal":
            loose.append(BlockFactors(block, value / divisor))
        elif block is not None and kind == "outputs":
            rows = sums[block, "rows"].clamp(min=1)
            layer = BlockFactors(block, sums[block, "inputs"] / rows, value / divisor)
            if (block, "density") in sums:
                layer.density = sums[block, "density"] / rows
            layers.append(layer)
    least = tuning.LEAST_EFFECT * _effect_of_a_bias(layers) if layers and loose else 0
    for part in loose:  # A norm can cancel a tensor's effect, and rounding must not then steer it.
        size = point.x.narrow(0, part.block.start, part.block.inputs).square().mean().clamp(min=1)
        part.inputs = part.inputs + least / size
    return Factors(scale, layers + loose)


def _effect_of_a_bias(layers: list[BlockFactors]) -> Tensor:
    """The least among the layers. Unlike a weight's, it does not depend on the data's units."""
    outputs = [layer.outputs for layer in layers if layer.outputs is not None]
    return torch.stack([(f.diagonal() if f.ndim == 2 else f).mean() for f in outputs]).min()
