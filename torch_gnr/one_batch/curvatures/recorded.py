"""Curvatures made of the terms of recorded graphs, summed over closures and processes."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from ...graph.heads import Squares, from_columns
from ...graph.products import Hessian, Jacobian
from ...graph.recording import Recording
from ...graph.rows import HeadRows
from ...graph.terms import Terms
from ...layout import Layout
from ...numerics import CHUNK_ENTRIES, gram, is_zero, on_unit_vectors, widest
from ..objective import Point
from .base import CurvatureAtPoint
from .selections import Selection


class _Share:
    """One graph's share of H, without its ridges."""

    def __init__(self, terms: Terms, layout: Layout) -> None:
        self.terms, self._layout = terms, layout
        self.jacobian = Jacobian([head.outputs.edge for head in terms.heads], layout)
        self.head_rows: list[HeadRows] | None = None

    @functools.cached_property
    def hessian(self) -> Hessian:
        edges, weights = zip(*self.terms.remainder, strict=True)
        return Hessian(edges, weights, self._layout)

    def product(self, v: Tensor) -> Tensor:
        heads, remainder = self.terms.heads, self.terms.remainder
        if not heads:
            return self.hessian.product(v) if remainder else torch.zeros_like(v)
        pushed = zip(heads, self.jacobian.push(v), strict=True)
        product = self.jacobian.pull([head.multiply(z) for head, z in pushed])
        return product + self.hessian.product(v) if remainder else product

    def quadratic(self, v: Tensor) -> Tensor:
        if self.terms.remainder or not self.terms.heads:
            return self.product(v) @ v
        pushed = zip(self.terms.heads, self.jacobian.push(v), strict=True)
        return torch.stack([(head.multiply(z) * z).sum() for head, z in pushed]).sum()

    @property
    def has_root(self) -> bool:
        return all(head.has_root for head in self.terms.heads) and not self.terms.remainder

    def prepare(self) -> None:
        if self.terms.heads:
            self.jacobian.prepare()
        if self.terms.remainder:
            _ = self.hessian


@functools.cache
def _share_builder(select: Selection) -> "functools.partial[_Share]":
    return functools.partial(lambda recording: _Share(select(recording), recording.layout))


class RecordedCurvature(CurvatureAtPoint):
    def __init__(self, name: str, select: Selection, point: Point) -> None:
        super().__init__(name, point)
        self._build = _share_builder(select)
        self._root: Tensor | None = None
        self._drawn: tuple[Tensor, Tensor] | None = None
        counts = point.count(self._survey)
        self.heads, ridges, rows, rootless, not_squares, broken = counts
        self.has_products = not broken
        self.recognised = self.heads + ridges > 0
        self.outputs = rows
        # The rows of other processes are not at hand.
        self.rows = None if rootless or point.objective.calls.ranks is not None else rows
        self.least_squares = name == "gauss_newton" and not not_squares
        self._from_rows = not rootless
        if ridges:
            self.ridge = self.ridge + point.total(self._ridges)

    def _survey(self, recording: Recording) -> list[int]:
        share = recording.derived(self._build)
        terms = share.terms
        return [
            len(terms.heads),
            len(terms.ridges),
            sum(head.shape.numel() for head in terms.heads),
            not share.has_root,
            not terms.least_squares,
            not recording.has_products(terms, share.jacobian, self.name),
        ]

    def _ridges(self, recording: Recording) -> Tensor:
        total = recording.layout.zeros(recording.layout.size)
        for head in recording.derived(self._build).terms.ridges:
            span = recording.tape.leaves[head.outputs.edge.node].span
            total[span] += head.second_derivatives.expand(head.shape).reshape(-1)
        return total

    def _product(self, v: Tensor) -> Tensor:
        if self._root is not None:
            return (self._root @ v) @ self._root
        return self.point.total(lambda recording: recording.derived(self._build).product(v))

    def quadratic(self, v: Tensor) -> Tensor:
        self.products += 1
        plain = self.point.total(lambda recording: recording.derived(self._build).quadratic(v))
        return plain + (self.ridge * v) @ v

    def _head_rows(self, recording: Recording) -> list[HeadRows]:
        share = recording.derived(self._build)
        if share.head_rows is None:
            share.head_rows = [
                HeadRows(
                    head, recording.tape, recording.layers, recording.layout, recording.tolerance
                )
                for head in share.terms.heads
            ]
        return share.head_rows

    def _blocks(self, recording: Recording, share: float = 1.0, seed: int = 0) -> Iterator[Tensor]:
        for rows in self._head_rows(recording):
            yield from rows.blocks(share, seed)

    def approximate(self, share: float, seed: int) -> None:
        if self._from_rows:
            self._matrix = self.point.total(lambda recording: self._gram(recording, share, seed))
            self.rows = None

    def can_sketch(self) -> bool:
        if not (self.least_squares and self.point.objective.is_whole and is_zero(self.ridge)):
            return False
        (rows,) = self.point.each(self._head_rows)
        return all(head.can_sample for head in rows)

    def sketch(self, count: int, seed: int) -> None:
        """Let the root and the residual be those of about `count` drawn rows."""
        (heads,) = self.point.each(self._head_rows)
        residuals = self.residual(self.point).split([rows.count for rows in heads])
        # A small term, such as a boundary condition, matters more than its number of rows says.
        shares = [len(residual) ** 0.5 for residual in residuals]
        parts, first = [], 0
        for rows, residual, share in zip(heads, residuals, shares, strict=True):
            drawn = rows.sample(int(count * share / sum(shares)), seed, residual)
            parts += [(block, indices + first, scales) for block, indices, scales in drawn]
            first += len(residual)
        self._root, indices, scales = map(torch.cat, zip(*parts, strict=True))
        self._drawn, self.rows = (indices, scales), len(indices)

    def dense_cost(self) -> float:
        def cost(recording: Recording) -> list[int]:
            passes = recording.layout.size
            if self._from_rows:
                passes = sum(rows.passes for rows in self._head_rows(recording))
            return [passes * recording.tape.entries]

        return self.point.count(cost)[0]

    def root(self) -> Tensor:
        if self._root is None:
            parts = self.point.each(lambda recording: list(self._blocks(recording)))
            blocks = [block for part in parts for block in part] or [self.point.x[None, :][:0]]
            self._root = blocks[0] if len(blocks) == 1 else torch.cat(blocks)
        return self._root

    def _dense(self) -> Tensor:
        if self._root is not None:
            return gram(widest(self._root))
        return self.point.total(self._gram if self._from_rows else self._columns)

    def _gram(self, recording: Recording, share: float = 1.0, seed: int = 0) -> Tensor:
        size = recording.layout.size
        total = widest(recording.layout.zeros()).new_zeros(size, size)
        for block in self._blocks(recording, share, seed):
            total += gram(widest(block))
        return total

    def _columns(self, recording: Recording) -> Tensor:
        share, x = recording.derived(self._build), self.point.x
        share.prepare()
        indices = torch.arange(len(x), device=x.device)
        columns = widest(on_unit_vectors(share.product, indices, x, recording.tape.entries))
        return (columns + columns.T) / 2

    def diagonal(self) -> Tensor:
        size = len(self.point.x)
        if self.rows is not None and self.rows * size <= max(CHUNK_ENTRIES // 4, size**2):
            return self.root().square().sum(0) + self.ridge
        return super().diagonal()

    def residual(self, point: Point) -> Tensor:
        def read(recording: Recording) -> Tensor:
            squares = [head for head in recording.terms.heads if isinstance(head, Squares)]
            return torch.cat([point.x[:0], *(head.residual() for head in squares)])

        residual = torch.cat(list(point.each(read)))
        if self._drawn is not None and len(residual) == self.outputs:
            return residual[self._drawn[0]] * self._drawn[1]
        return residual

    def pull_residual(self, residual: Tensor) -> Tensor:
        if self._root is not None:
            return residual @ self._root
        start = 0

        def pull(recording: Recording) -> Tensor:
            nonlocal start
            share, u = recording.derived(self._build), []
            for head in share.terms.heads:
                piece = residual[start : start + head.shape.numel()]
                u.append(head.root(from_columns(piece, head.shape)))
                start += len(piece)
            return share.jacobian.pull(u)

        return self.point.total(pull)
