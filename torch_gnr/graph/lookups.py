"""Reads from a graph which rows it selects from tensors by integer indices, as in `poses[first]`.

The indices suggest which parameters each residual depends on (see `sparsity.py`).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .tape import Node, Tape, operation

# The operations that select by indices, and so hint at a sparse problem. `read_lookups` reads the
# indices of all but "Gather".
OPERATIONS = {"Embedding", "Gather", "Index", "IndexSelect"}


class Lookup(NamedTuple):
    """One selection `source[indices]` along the first dimension of a tensor.

    Attributes:
        source_rows: The length of `source`.
        indices: The indices, made non-negative, as (results, rows for each result). A *result* is
            one position along the first dimension of `source[indices]`.
    """

    source_rows: int
    indices: Tensor


def read_lookups(tape: Tape) -> list[Lookup]:
    """List the graph's distinct lookups by integers. Others, such as masks, are left out."""
    lookups: list[Lookup] = []
    for node in tape:
        saved = _saved_length_and_indices(node)
        if saved is None:
            continue
        source_rows, indices = saved
        if indices is None or indices.dtype not in (torch.int32, torch.int64):
            continue
        if indices.ndim == 0 or indices.numel() == 0:
            continue
        indices = indices.reshape(len(indices), -1).long() % source_rows
        lookup = Lookup(source_rows, indices)
        if not any(_are_equal(lookup, earlier) for earlier in lookups):
            lookups.append(lookup)
    return lookups


def _saved_length_and_indices(node: Node) -> tuple[int, Tensor | None] | None:
    """Return the length of the tensor that a node indexes, and the indices of its first dimension.

    The indices are None in `source[:, indices]`. The result is None if the node is no lookup.
    """
    match operation(node):
        case "Index":
            return node._saved_self_sym_sizes[0], node._saved_indices[0]
        case "IndexSelect" if node._saved_dim == 0 and node._saved_self_sym_sizes:
            return node._saved_self_sym_sizes[0], node._saved_index
        case "Embedding":
            return node._saved_weight_sym_argsize_0, node._saved_indices
    return None


def _are_equal(first: Lookup, second: Lookup) -> bool:
    """Tell whether two lookups select the same rows from tensors of the same length."""
    return first.source_rows == second.source_rows and torch.equal(first.indices, second.indices)
