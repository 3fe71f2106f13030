"""Curvatures that are read from the closure's autograd graph: Gauss-Newton, Fisher and Hessian.

`graph/terms.py` takes the loss apart into *heads* (convex functions ℓ of some outputs of the model,
whose Jacobian is J), ridges (squares of the parameters themselves) and a remainder. Then

    H = Σ over heads of Jᵀ·∇²ℓ·J  +  the Hessian of the remainder  +  ridge,

summed over a list of closures and averaged over processes, as the loss is.

If there is no remainder and each ∇²ℓ has a known factor S with SSᵀ = ∇²ℓ, then H = RᵀR + ridge. The
*root* R stacks the heads' SᵀJ, and has the shape (rows, parameters). For least squares, the loss is
‖ρ‖²/2 + ridges + a constant, and R is the Jacobian of the residuals ρ, whose shape is (rows,).

A `Recording` is the graph of one call of a closure. A *product* multiplies H by a vector.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...graph.heads import Squares, flatten_by_columns, unflatten_by_columns
from ...graph.probes import has_valid_products
from ...graph.products import Hessian, Jacobian
from ...graph.recording import Recording
from ...graph.routes import Routes
from ...graph.rows import HeadRows
from ...graph.terms import Terms
from ...numerics import CHUNK_ENTRIES, apply_to_unit_vectors, gram, is_zero, upcast
from .. import tuning
from ..objective import Point
from .base import CurvatureAtPoint

Selection = Callable[[Recording], Terms]
"""A function that gives the terms of a graph from which one kind of curvature is made."""

# For H's diagonal, a root up to this size is built even if the dense matrix would be smaller.
_SMALL_ROOT_ENTRIES = CHUNK_ENTRIES // 4


class _GraphCurvature:
    """One graph's part of H, without its ridges.

    The recording caches it, so it must not refer to the recording: that cycle would keep the graph
    alive until the next garbage collection.
    """

    def __init__(self, terms: Terms, recording: Recording) -> None:
        self.terms = terms
        self.jacobian = Jacobian([head.outputs.edge for head in terms.heads], recording.layout)
        self.has_root = all(head.has_root for head in terms.heads) and not terms.remainder
        self.head_rows: list[HeadRows] = []  # `RecordedCurvature._head_rows` fills it when needed.
        self._layout = recording.layout
        self._tape = recording.tape
        self._graph_entries = recording.tape.entry_count

    @functools.cached_property
    def routes(self) -> Routes:
        """The paths from the loss to the heads, which find their outputs in a trial's graph too."""
        return Routes(self.terms, self._tape)

    @functools.cached_property
    def _remainder_hessian(self) -> Hessian:
        return Hessian(self.terms.remainder, self._layout)

    def product(self, v: Tensor) -> Tensor:
        """Return this graph's part of Hv."""
        heads = self.terms.heads
        has_remainder = bool(self.terms.remainder)
        if not heads:
            return self._remainder_hessian.product(v) if has_remainder else torch.zeros_like(v)
        output_changes = zip(heads, self.jacobian.jvp(v), strict=True)
        product = self.jacobian.vjp([head.multiply(change) for head, change in output_changes])
        return product + self._remainder_hessian.product(v) if has_remainder else product

    def matrix(self, x: Tensor) -> Tensor:
        """Return this graph's part of the dense H, from batched products with the unit vectors."""
        self.product(x)  # This records the graphs of a product, which cannot be done inside `vmap`.
        indices = torch.arange(len(x), device=x.device)
        columns = upcast(apply_to_unit_vectors(self.product, indices, x, self._graph_entries))
        return (columns + columns.T) / 2


class _TermCounts(NamedTuple):
    """What the terms are like, as counts that can be summed over closures and processes."""

    heads: int
    ridges: int
    outputs: int
    graphs_without_root: int
    graphs_not_least_squares: int
    graphs_without_products: int


class _DrawnRows(NamedTuple):
    """A random sample of the rows of R. Both tensors have the shape (drawn rows,)."""

    indices: Tensor
    scales: Tensor  # They make RᵀR and Rᵀρ unbiased.


class RecordedCurvature(CurvatureAtPoint):
    """The curvature made of the terms that `select` takes from each graph.

    Attributes:
        is_recognised: Whether any head or ridge was found. If not, H is the exact Hessian.
        has_products: Whether products can be taken. They cannot if an operation has a missing or
            wrong second derivative.
        has_root: Whether each graph's part of H has a root.
    """

    def __init__(self, name: str, select: Selection, point: Point) -> None:
        super().__init__(name, point)
        self._select = select
        self._root: Tensor | None = None
        self._drawn_rows: _DrawnRows | None = None

        counts = _TermCounts._make(point.count_over_graphs(self._count_terms))
        self.outputs = counts.outputs
        self.is_recognised = counts.heads + counts.ridges > 0
        self.has_products = counts.graphs_without_products == 0
        self.has_root = counts.graphs_without_root == 0
        self.is_least_squares = name == "gauss_newton" and counts.graphs_not_least_squares == 0
        # The rows of other processes are not at hand.
        is_distributed = point.objective.calls.process_group is not None
        self.rows = counts.outputs if self.has_root and not is_distributed else None
        if counts.ridges > 0:
            self.ridge = self.ridge + point.sum_over_graphs(self._ridge_of)

    def _part_of(self, recording: Recording) -> _GraphCurvature:
        """Return one graph's part of H, which is built once for each graph and selection."""
        if self._select not in recording.derived:
            recording.derived[self._select] = _GraphCurvature(self._select(recording), recording)
        return recording.derived[self._select]

    def _count_terms(self, recording: Recording) -> _TermCounts:
        """Describe one graph's terms, and test whether products with them work."""
        part = self._part_of(recording)
        terms = part.terms

        def test_products() -> bool:
            return has_valid_products(terms, part.jacobian, recording.layout, recording.tolerance)

        products_work = recording.cached_probe(self.name, test_products)
        return _TermCounts(
            heads=len(terms.heads),
            ridges=len(terms.ridges),
            outputs=sum(head.shape.numel() for head in terms.heads),
            graphs_without_root=int(not part.has_root),
            graphs_not_least_squares=int(not terms.is_least_squares),
            graphs_without_products=int(not products_work),
        )

    def _ridge_of(self, recording: Recording) -> Tensor:
        """Return the diagonal that one graph's squared parameters add to H, as (parameters,)."""
        ridge = recording.layout.zeros(recording.layout.size)
        for head in self._part_of(recording).terms.ridges:
            span = recording.tape.leaves[head.outputs.edge.node].span
            ridge[span] += head.second_derivatives.expand(head.shape).reshape(-1)
        return ridge

    def _product(self, v: Tensor) -> Tensor:
        """Return Hv without the ridge: by the root if that is built, and else by the graphs."""
        if self._root is not None:
            return (self._root @ v) @ self._root
        return self.point.sum_over_graphs(lambda recording: self._part_of(recording).product(v))

    # The root and the dense matrix

    def _head_rows(self, recording: Recording) -> list[HeadRows]:
        """Return, for each head of a graph, the object that builds its rows of R."""
        part = self._part_of(recording)
        if not part.head_rows:
            part.head_rows = [HeadRows(head, recording) for head in part.terms.heads]
        return part.head_rows

    def _root_chunks(
        self, recording: Recording, share: float = 1.0, seed: int = 0
    ) -> Iterator[Tensor]:
        """Yield one graph's rows of R in chunks, for about this share of each head's samples.

        A head for which that would be few samples keeps all of them.
        """
        for head_rows in self._head_rows(recording):
            count = int(share * head_rows.sample_count)
            is_sampled = tuning.FEWEST_DRAWN_SAMPLES <= count < head_rows.sample_count
            chunks = head_rows.blocks(count if is_sampled else None, seed)
            yield from (chunk.block for chunk in chunks)

    def root(self) -> Tensor:
        """Return R, with H = RᵀR + ridge. Products use it from then on."""
        if self._root is None:
            chunks_by_graph = self.point.map_graphs(
                lambda recording: list(self._root_chunks(recording))
            )
            chunks = [chunk for graph_chunks in chunks_by_graph for chunk in graph_chunks]
            if not chunks:
                self._root = self.point.x[None, :][:0]  # The shape is (0, parameters).
            elif len(chunks) == 1:
                self._root = chunks[0]
            else:
                self._root = torch.cat(chunks)
            self.jacobian_passes = self.dense_passes()
        return self._root

    def _build_matrix(self) -> Tensor:
        """Return the dense H without the ridge: as RᵀR if there is a root, or else by products."""
        if self._root is not None:
            return gram(upcast(self._root))
        if self.has_root:
            return self.point.sum_over_graphs(self._gram_of_root)
        return self.point.sum_over_graphs(
            lambda recording: self._part_of(recording).matrix(self.point.x)
        )

    def _gram_of_root(self, recording: Recording, share: float = 1.0, seed: int = 0) -> Tensor:
        """Return one graph's RᵀR, summed over chunks so that R is never in memory as a whole."""
        size = recording.layout.size
        total = upcast(recording.layout.zeros()).new_zeros(size, size)
        for chunk in self._root_chunks(recording, share, seed):
            total += gram(upcast(chunk))
        return total

    def diagonal(self) -> Tensor:
        """Return the diagonal of H with the ridge, from the root unless that would be large."""
        size = len(self.point.x)
        if self.rows is not None and self.rows * size <= max(_SMALL_ROOT_ENTRIES, size**2):
            return self.root().square().sum(0) + self.ridge
        return super().diagonal()

    # Estimates from a random sample of the rows

    def draw_matrix(self, share: float, seed: int) -> None:
        """Replace H by a dense estimate from about this share of the samples.

        No root belongs to that estimate, so `rows` becomes None.
        """
        self._matrix = self.point.sum_over_graphs(
            lambda recording: self._gram_of_root(recording, share, seed)
        )
        self.rows = None
        self.jacobian_passes = self.dense_passes()

    def can_draw_root(self) -> bool:
        """Tell whether `draw_root` applies: to plain least squares in one graph, without a ridge.

        Each head must also be able to build some of its rows without the others.
        """
        if not (
            self.is_least_squares and self.point.objective.has_single_graph and is_zero(self.ridge)
        ):
            return False
        all_head_rows = next(self.point.map_graphs(self._head_rows))
        return all(head_rows.can_draw for head_rows in all_head_rows)

    def draw_root(self, count: int, seed: int) -> None:
        """Replace R and the residuals by a random sample of about `count` of their rows."""
        (all_head_rows,) = self.point.map_graphs(self._head_rows)
        row_counts = [head_rows.row_count for head_rows in all_head_rows]
        residuals = self._residual_at(self.point).split(row_counts)
        # A small term, such as a boundary condition, matters more than its number of rows says.
        weights = [len(residual) ** 0.5 for residual in residuals]

        chunks = []
        indices = []
        scales = []
        first_row = 0
        for head_rows, residual, weight in zip(all_head_rows, residuals, weights, strict=True):
            wanted_rows = int(count * weight / sum(weights))
            wanted_samples = max(1, wanted_rows * head_rows.sample_count // head_rows.row_count)
            for drawn in head_rows.blocks(wanted_samples, seed, residual):
                chunks.append(drawn.block)
                indices.append(drawn.indices + first_row)
                scales.append(drawn.scales)
            first_row += len(residual)

        self._root = torch.cat(chunks)
        self._drawn_rows = _DrawnRows(indices=torch.cat(indices), scales=torch.cat(scales))
        self.rows = len(self._drawn_rows.indices)
        self.jacobian_passes = self.dense_passes()

    # What the dense matrix would cost

    def dense_passes(self) -> int:
        """Return how many passes through the graph build the root or the dense matrix."""
        recording = self.point.recording
        if recording is None:  # A list of closures is not called again just to count.
            return len(self.point.x)
        return self._dense_passes_of(recording)

    def dense_cost(self) -> float:
        """Return roughly how many numbers pass through the graphs to build the dense matrix."""
        entries, _ = self._dense_entries_and_nodes
        return entries

    def dense_nodes(self) -> int:
        """Return how many graph nodes the dense matrix visits in passes that cannot be batched."""
        _, nodes = self._dense_entries_and_nodes
        return nodes

    def _dense_passes_of(self, recording: Recording) -> int:
        """Return how many passes through one graph build its part of the dense matrix."""
        if not self.has_root:
            return recording.layout.size
        return sum(head_rows.passes for head_rows in self._head_rows(recording))

    @functools.cached_property
    def _dense_entries_and_nodes(self) -> list[int]:
        """The results of `dense_cost` and `dense_nodes`, from one visit to each graph."""

        def costs_of(recording: Recording) -> list[int]:
            tape = recording.tape
            unbatched_passes = 1
            if self.has_root:
                unbatched_passes = sum(rows.unbatched_passes for rows in self._head_rows(recording))
            entries = self._dense_passes_of(recording) * tape.entry_count
            nodes = unbatched_passes * len(tape.consumers)
            return [entries, nodes]

        return self.point.count_over_graphs(costs_of)

    # The residuals of least squares, in the order of R's rows

    @functools.cached_property
    def start_residual(self) -> Tensor:
        """The residuals ρ at this curvature's own point."""
        return self._residual_at(self.point)

    def _residual_at(self, point: Point) -> Tensor:
        """Return ρ at any point, by taking that point's graphs apart into terms."""

        def residuals_of(recording: Recording) -> list[Tensor]:
            return [head.residual() for head in recording.terms.heads if type(head) is Squares]

        pieces = [
            piece for graph_pieces in point.map_graphs(residuals_of) for piece in graph_pieces
        ]
        return self._join_residuals(pieces)

    def _join_residuals(self, pieces: list[Tensor]) -> Tensor:
        """Join the heads' residuals. After `draw_root`, keep only those of the drawn rows."""
        # The empty tensor in front lets `cat` work even if there are no pieces.
        residual = pieces[0] if len(pieces) == 1 else torch.cat([self.point.x[:0], *pieces])
        if self._drawn_rows is not None and len(residual) == self.outputs:
            return residual[self._drawn_rows.indices] * self._drawn_rows.scales
        return residual

    def residual_change(self, other: Point) -> Tensor:
        """Return ρ at another point minus ρ at this curvature's own.

        It is zero if the closure made different residuals there, so that none correspond.
        """
        start_residual = self.start_residual
        if other.recording is None or self.point.recording is None:
            residual = self._residual_at(other)
        else:
            # Following the known paths to the heads is cheaper than taking the other graph apart.
            part = self._part_of(self.point.recording)
            outputs = part.routes.outputs_in(other.recording.loss)
            if outputs is None:
                return torch.zeros_like(start_residual)
            pairs = zip(part.terms.heads, outputs, strict=True)
            residual = self._join_residuals([flatten_by_columns(head.root(z)) for head, z in pairs])
        if residual.shape != start_residual.shape:
            return torch.zeros_like(start_residual)
        return residual - start_residual

    def linearised_decrease(self, residual_change: Tensor, move: Tensor) -> float:
        """Predict by how much the loss falls along a further `move` from a trial point.

        The residuals there are ρ⁺ = ρ + `residual_change`, and the prediction is
        ‖ρ⁺‖²/2 − ‖ρ⁺ + R·move‖²/2. The result is infinite, which rules no move out, unless all of R
        is at hand and there is no ridge.
        """
        if self._root is None or self._drawn_rows is not None or not is_zero(self.ridge):
            return math.inf
        linear_change = self._root.mv(move)
        midpoint_residual = (self.start_residual + residual_change).add_(linear_change, alpha=0.5)
        return -linear_change.dot(midpoint_residual).item()

    def transposed_root_product(self, residual: Tensor) -> Tensor:
        """Return Rᵀ·residual: by the root if that has been built, and else by backward passes."""
        if self._root is not None:
            return residual @ self._root
        remaining = residual

        def product_of(recording: Recording) -> Tensor:
            """Take this graph's rows off the front of `remaining`, and return their part."""
            nonlocal remaining
            part = self._part_of(recording)
            heads = part.terms.heads
            sizes = [head.shape.numel() for head in heads]
            *pieces, remaining = remaining.split([*sizes, len(remaining) - sum(sizes)])
            output_gradients = [
                head.root(unflatten_by_columns(piece, head.shape))
                for head, piece in zip(heads, pieces, strict=True)
            ]
            return part.jacobian.vjp(output_gradients)

        return self.point.sum_over_graphs(product_of)
