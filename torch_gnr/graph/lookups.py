"""The rows that a graph looks up in its tables, as in `poses[first]`."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .tape import Tape, operation

OPERATIONS = {"Embedding", "Gather", "Index", "IndexSelect"}


class Lookup(NamedTuple):
    """One lookup along a table's first dimension."""

    table_rows: int
    indices: Tensor  # (results, rows for each result)


def read_lookups(tape: Tape) -> list[Lookup]:
    """List the distinct lookups by integers. Others, such as those by masks, are left out."""
    lookups: list[Lookup] = []
    for table_rows, indices in filter(None, map(_table_and_indices, tape)):
        if indices is None or indices.dtype not in (torch.int32, torch.int64):
            continue
        if not (indices.ndim and indices.numel()):
            continue
        new = Lookup(table_rows, indices.reshape(len(indices), -1).long() % table_rows)
        if not any(_are_equal(new, old) for old in lookups):
            lookups.append(new)
    return lookups


def _table_and_indices(node: Any) -> tuple[int, Tensor | None] | None:
    match operation(node):
        case "Index":
            return node._saved_self_sym_sizes[0], node._saved_indices[0]
        case "IndexSelect" if node._saved_dim == 0 and node._saved_self_sym_sizes:
            return node._saved_self_sym_sizes[0], node._saved_index
        case "Embedding":
            return node._saved_weight_sym_argsize_0, node._saved_indices
    return None


def _are_equal(first: Lookup, second: Lookup) -> bool:
    return first.table_rows == second.table_rows and torch.equal(first.indices, second.indices)
