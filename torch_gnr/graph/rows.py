"""Dense rows of R = SᵀJ for one head of the loss, so that its Gauss-Newton matrix is RᵀR.

A head is a convex function of the model's outputs z (`heads.py`). SSᵀ is its Hessian, and J is the
Jacobian of z in the flat parameters. R has a row for each entry of z, in the order of
`flatten_by_columns`. There are three ways to compute it:

- from per-sample gradients (`sample_rows.py`), with one backward pass for each column of z, which
  is seen as a matrix of (samples, columns);
- column by column, with a product Jv for each entry of the parameters;
- row by row, with a product Jᵀu for each entry of z.

To *draw* rows is to compute only those of some random samples, scaled so that RᵀR stays unbiased.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..numerics import CHUNK_ENTRIES, apply_to_unit_vectors, reraise_out_of_memory
from .heads import Head, flatten_by_columns, unflatten_by_columns
from .products import Jacobian
from .recording import Recording
from .sample_rows import Rows, SampleRows

# Per-sample gradients are tried only if the other ways take more than this many passes through the
# graph, since checking them against autograd takes some too.
_FEW_PASSES = 8
# Rows are drawn only with at most this many parameters outside layers. Each costs a full pass.
_MOST_OUTSIDE_LAYERS = 16
# A head with at most this many rows needs no drawing, since all of them can be kept.
_FEW_ROWS = 64
# Backward passes over this many numbers in all cost less than recording the graph that Jv needs.
_CHEAP_ROW_ENTRIES = 5e4
# However many parameters there are, each block that `HeadRows.blocks` yields has room for this
# many rows.
_FEWEST_ROWS_PER_BLOCK = 256


class HeadRows:
    """Computes one head's rows: from the layers where it can, and else by batched products.

    Attributes:
        row_count: How many rows R has.
        sample_count: The size of the first dimension of z.
        passes: How many passes through the graph it takes to compute all rows.
        unbatched_passes: How many passes run one after another, and not in one `vmap`. Each of
            those pays the overhead of every node.
        can_draw: Whether `blocks` can keep to a small sample of rows, without computing the others.
    """

    def __init__(self, head: Head, recording: Recording) -> None:
        self._head = head
        self._graph_entries = recording.tape.entry_count
        self._layout = recording.layout
        self._jacobian = Jacobian([head.outputs.edge], recording.layout)
        self.row_count = head.shape.numel()
        self.sample_count = head.shape[:1].numel()
        self.passes = min(self.row_count, self._layout.size)
        self.unbatched_passes = 1
        self._sample_rows: SampleRows | None = None
        self._draws_samples = False
        if recording.layers.uses and self.passes > _FEW_PASSES:
            self._try_per_sample_gradients(recording)
        self.can_draw = self._draws_samples or self.row_count <= _FEW_ROWS

    def _try_per_sample_gradients(self, recording: Recording) -> None:
        """Switch to per-sample gradients if they take fewer passes and agree with autograd."""
        sample_rows = SampleRows(self._head, recording.layers, recording.layout)
        column_count = self._head.shape[1:].numel()
        passes = sample_rows.missing_column_count + column_count
        if passes >= self.passes or not sample_rows.uses:
            return
        if not _agrees_with_autograd(sample_rows, recording.tolerance):
            return
        self._sample_rows = sample_rows
        self.passes = passes
        self.unbatched_passes = column_count
        has_few_outside_layers = sample_rows.missing_column_count <= _MOST_OUTSIDE_LAYERS
        self._draws_samples = self._head.is_separable and has_few_outside_layers

    def blocks(
        self, count: int | None = None, seed: int = 0, residual: Tensor | None = None
    ) -> Iterator[Rows]:
        """Yield the rows of R in one or more blocks.

        With a `count`, only the rows of about that many samples come, provided that they can be
        computed without the others. The `residual` has an entry for each row, and makes the rows
        with large residuals likelier to be drawn.
        """
        size = self._layout.size
        device = self._layout.device
        all_rows = torch.arange(self.row_count, device=device)
        zeros = self._layout.zeros(self.row_count)
        if self._sample_rows is not None:
            drawn_count = count if self._draws_samples else None
            parts = self._per_sample_blocks(self._sample_rows, drawn_count, seed, residual)
            if self._head.is_separable:
                yield from parts
                return
            block = self._apply_root(torch.cat([part.block for part in parts]))
        elif self.row_count > size and self.row_count * self._graph_entries > _CHEAP_ROW_ENTRIES:
            block = self._columns(torch.arange(size, device=device), applies_root=True)
        else:
            block = apply_to_unit_vectors(self._row, all_rows, zeros, self._graph_entries)
        yield Rows(block=block, indices=all_rows, scales=zeros + 1)

    def _per_sample_blocks(
        self, sample_rows: SampleRows, count: int | None, seed: int, residual: Tensor | None
    ) -> Iterator[Rows]:
        """Yield the blocks of `sample_rows`, with the columns that it does not build filled in."""
        rows_per_block = max(_FEWEST_ROWS_PER_BLOCK, CHUNK_ENTRIES // self._layout.size)
        parts = sample_rows.blocks(count, seed, residual, rows_per_block)
        if not sample_rows.missing_column_count:
            yield from parts
            return
        missing = (~sample_rows.is_column_built).nonzero()[:, 0]
        columns = self._columns(missing, applies_root=self._head.is_separable)
        for part in parts:
            part.block[:, missing] = columns[part.indices] * part.scales[:, None]
            yield part

    def _apply_root(self, jacobian: Tensor) -> Tensor:
        """Return SᵀJ for the whole of J. Both are (rows, parameters)."""
        columns = self._head.root_transposed(unflatten_by_columns(jacobian.T, self._head.shape))
        if columns.ndim > 2:  # Put each back in the order of `flatten_by_columns`.
            columns = columns.flatten(2).mT
        return columns.reshape(self._layout.size, -1).T

    def _columns(self, indices: Tensor, applies_root: bool) -> Tensor:
        """Return these columns of R, or of J if `applies_root` is false, as (rows, indices)."""

        def column(one_hot: Tensor) -> Tensor:
            (z,) = self._jacobian.jvp(one_hot)
            return flatten_by_columns(self._head.root_transposed(z) if applies_root else z)

        self._jacobian.prepare()
        like = self._layout.zeros(self._layout.size)
        return apply_to_unit_vectors(column, indices, like, self._graph_entries).T

    def _row(self, one_hot: Tensor) -> Tensor:
        """Return the row of R that a one-hot vector selects."""
        u = self._head.root(unflatten_by_columns(one_hot, self._head.shape))
        return self._jacobian.vjp([u])


def _agrees_with_autograd(sample_rows: SampleRows, tolerance: float) -> bool:
    """Tell whether the rows give the same Jᵀu as autograd. An unreadable graph gives False."""
    try:
        return sample_rows.probe(tolerance)
    except (RuntimeError, AttributeError, KeyError) as error:
        reraise_out_of_memory(error)
        return False
