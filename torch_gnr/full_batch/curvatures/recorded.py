"""Curvatures made of the terms of recorded graphs, summed over closures and processes."""

import functools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ...graph.heads import Squares, by_columns, from_columns
from ...graph.probes import has_products
from ...graph.products import Hessian, Jacobian
from ...graph.recording import Recording
from ...graph.routes import Routes
from ...graph.rows import HeadRows
from ...graph.terms import Terms
from ...numerics import CHUNK_ENTRIES, gram, is_zero, on_unit_vectors, widest
from .. import tuning
from ..objective import Point
from .base import CurvatureAtPoint

Selection = Callable[[Recording], Terms]


class _Share:
    """One graph's share of H, without its ridges. It must not refer to the recording."""

    def __init__(self, terms: Terms, recording: Recording) -> None:
        self.terms, self._layout, self.entries = terms, recording.layout, recording.tape.entries
        self.jacobian = Jacobian([head.outputs.edge for head in terms.heads], recording.layout)
        self.has_root = all(head.has_root for head in terms.heads) and not terms.remainder
        self.head_rows: list[HeadRows] = []
        self._tape = recording.tape

    @functools.cached_property
    def routes(self) -> Routes:
        return Routes(self.terms, self._tape)

    @functools.cached_property
    def _hessian(self) -> Hessian:
        return Hessian(self.terms.remainder, self._layout)

    def product(self, v: Tensor) -> Tensor:
        heads, remainder = self.terms.heads, self.terms.remainder
        if not heads:
            return self._hessian.product(v) if remainder else torch.zeros_like(v)
        pushed = zip(heads, self.jacobian.push(v), strict=True)
        product = self.jacobian.pull([head.multiply(z) for head, z in pushed])
        return product + self._hessian.product(v) if remainder else product

    def matrix(self, x: Tensor) -> Tensor:
        self.product(x)  # The graphs of a product cannot be recorded inside `vmap`.
        indices = torch.arange(len(x), device=x.device)
        columns = widest(on_unit_vectors(self.product, indices, x, self.entries))
        return (columns + columns.T) / 2


class RecordedCurvature(CurvatureAtPoint):
    def __init__(self, name: str, select: Selection, point: Point) -> None:
        super().__init__(name, point)
        self._select = select
        self._root: Tensor | None = None
        self._drawn: tuple[Tensor, Tensor] | None = None
        heads, ridges, self.outputs, rootless, not_squares, broken = point.count(self._survey)
        self.has_products, self.recognised, self.has_rows = not broken, heads + ridges, not rootless
        # The rows of other processes are not at hand.
        self.rows = None if rootless or point.objective.calls.ranks is not None else self.outputs
        self.least_squares = name == "gauss_newton" and not not_squares
        if ridges:
            self.ridge = self.ridge + point.total(self._ridges)

    def share(self, recording: Recording) -> _Share:
        if self._select not in recording.derived:
            recording.derived[self._select] = _Share(self._select(recording), recording)
        return recording.derived[self._select]

    def _survey(self, recording: Recording) -> list[int]:
        terms = (share := self.share(recording)).terms
        probe = functools.partial(has_products, terms, share.jacobian, recording.layout)
        works = recording.probed(self.name, lambda: probe(recording.tolerance))
        counts = len(terms.heads), len(terms.ridges), sum(h.shape.numel() for h in terms.heads)
        return [*counts, not share.has_root, not terms.least_squares, not works]

    def _ridges(self, recording: Recording) -> Tensor:
        total = recording.layout.zeros(recording.layout.size)
        for head in self.share(recording).terms.ridges:
            span = recording.tape.leaves[head.outputs.edge.node].span
            total[span] += head.second_derivatives.expand(head.shape).reshape(-1)
        return total

    def _product(self, v: Tensor) -> Tensor:
        if self._root is not None:
            return (self._root @ v) @ self._root
        return self.point.total(lambda recording: self.share(recording).product(v))

    def _head_rows(self, recording: Recording) -> list[HeadRows]:
        share = self.share(recording)
        share.head_rows = share.head_rows or [HeadRows(h, recording) for h in share.terms.heads]
        return share.head_rows

    def _blocks(self, recording: Recording, share: float = 1.0, seed: int = 0) -> Iterator[Tensor]:
        for rows in self._head_rows(recording):
            count = int(share * rows.samples)
            drawn = tuning.FEWEST_DRAWN_SAMPLES <= count < rows.samples
            yield from (part.block for part in rows.blocks(count if drawn else None, seed))

    def draw_matrix(self, share: float, seed: int) -> None:
        """Let H be the dense matrix of about this share of the samples."""
        self._matrix, self.rows = self.point.total(lambda r: self._gram(r, share, seed)), None
        self.jacobian_passes = self.dense_passes()

    def can_draw_root(self) -> bool:
        if not (self.least_squares and self.point.objective.is_whole and is_zero(self.ridge)):
            return False
        return all(rows.can_draw for rows in next(self.point.each(self._head_rows)))

    def draw_root(self, count: int, seed: int) -> None:
        """Let the root and the residual be those of about `count` rows."""
        (heads,) = self.point.each(self._head_rows)
        residuals = self.residual(self.point).split([rows.count for rows in heads])
        # A small term, such as a boundary condition, matters more than its number of rows says.
        shares = [len(residual) ** 0.5 for residual in residuals]
        parts, first = [], 0
        for rows, residual, share in zip(heads, residuals, shares, strict=True):
            samples = max(1, int(count * share / sum(shares)) * rows.samples // rows.count)
            drawn = rows.blocks(samples, seed, residual)
            parts += [part._replace(indices=part.indices + first) for part in drawn]
            first += len(residual)
        self._root, indices, scales = map(torch.cat, zip(*parts, strict=True))
        self._drawn, self.rows = (indices, scales), len(indices)
        self.jacobian_passes = self.dense_passes()

    def _passes(self, recording: Recording) -> int:
        if not self.has_rows:
            return recording.layout.size
        return sum(rows.passes for rows in self._head_rows(recording))

    def dense_passes(self) -> int:
        recording = self.point.recording  # A list of closures is not called again just to count.
        return len(self.point.x) if recording is None else self._passes(recording)

    def dense_cost(self) -> float:
        return self._dense_costs[0]

    def dense_nodes(self) -> int:
        """Count the nodes that the passes for the dense matrix visit, where each goes alone."""
        return self._dense_costs[1]

    @functools.cached_property
    def _dense_costs(self) -> list[int]:
        def costs(recording: Recording) -> list[int]:
            tape = recording.tape
            lone_passes = 1
            if self.has_rows:
                lone_passes = sum(rows.lone_passes for rows in self._head_rows(recording))
            return [self._passes(recording) * tape.entries, lone_passes * len(tape.consumers)]

        return self.point.count(costs)

    def root(self) -> Tensor:
        """R with H = RᵀR + ridge."""
        if self._root is None:
            parts = self.point.each(lambda recording: list(self._blocks(recording)))
            blocks = [block for part in parts for block in part] or [self.point.x[None, :][:0]]
            self._root = blocks[0] if len(blocks) == 1 else torch.cat(blocks)
            self.jacobian_passes = self.dense_passes()
        return self._root

    def _dense(self) -> Tensor:
        if self._root is not None:
            return gram(widest(self._root))
        x = self.point.x
        return self.point.total(self._gram if self.has_rows else lambda r: self.share(r).matrix(x))

    def _gram(self, recording: Recording, share: float = 1.0, seed: int = 0) -> Tensor:
        total = widest(recording.layout.zeros()).new_zeros([recording.layout.size] * 2)
        for block in self._blocks(recording, share, seed):
            total += gram(widest(block))
        return total

    def diagonal(self) -> Tensor:
        size = len(self.point.x)
        if self.rows is not None and self.rows * size <= max(CHUNK_ENTRIES // 4, size**2):
            return self.root().square().sum(0) + self.ridge
        return super().diagonal()

    def residual(self, point: Point) -> Tensor:
        """For least squares, ρ with loss = ‖ρ‖²/2 + ridges + const, in the order of R's rows."""
        squares = point.each(lambda r: [h.residual() for h in r.terms.heads if type(h) is Squares])
        return self._as_rows([piece for part in squares for piece in part])

    def _as_rows(self, pieces: list[Tensor]) -> Tensor:
        """Join the heads' residuals, and keep those of the rows that were drawn."""
        residual = pieces[0] if len(pieces) == 1 else torch.cat([self.point.x[:0], *pieces])
        if self._drawn is not None and len(residual) == self.outputs:
            return residual[self._drawn[0]] * self._drawn[1]
        return residual

    @functools.cached_property
    def start_residual(self) -> Tensor:
        return self.residual(self.point)

    def residual_change(self, other: Point) -> Tensor:
        """Zero if the closure made other residuals there, so that none correspond."""
        start = self.start_residual
        if other.recording is None or self.point.recording is None:
            residual = self.residual(other)
        else:
            share = self.share(self.point.recording)
            outputs = share.routes.outputs_in(other.recording.loss)
            if outputs is None:
                return torch.zeros_like(start)
            pairs = zip(share.terms.heads, outputs, strict=True)
            residual = self._as_rows([by_columns(head.root(z)) for head, z in pairs])
        return residual - start if residual.shape == start.shape else torch.zeros_like(start)

    def linear_gain(self, change: Tensor, move: Tensor) -> float:
        """Predict the gain of a move from where the residual has changed by `change`.

        It is infinite where that would take a product, or a ridge has a part in it.
        """
        if self._root is None or self._drawn is not None or not is_zero(self.ridge):
            return math.inf
        image = self._root.mv(move)
        return -image.dot((self.start_residual + change).add_(image, alpha=0.5)).item()

    def pull_residual(self, residual: Tensor) -> Tensor:
        """Rᵀρ."""
        if self._root is not None:
            return residual @ self._root

        def pull(recording: Recording) -> Tensor:
            nonlocal residual
            heads = (share := self.share(recording)).terms.heads
            sizes = [head.shape.numel() for head in heads]
            *pieces, residual = residual.split([*sizes, len(residual) - sum(sizes)])
            pairs = zip(heads, pieces, strict=True)
            return share.jacobian.pull([h.root(from_columns(u, h.shape)) for h, u in pairs])

        return self.point.total(pull)
