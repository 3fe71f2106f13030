"""The entries of `Optimizer.state`, which hold all that the mini-batch step keeps.

"exp_avg"          The momentum, in the parameter's shape and sharding.
"samples"          Two rows: some entries of the last preconditioned gradient, scaled to unit
                   length, and the moving average of such rows.
"history"          The `Measurements` of the last few steps, a row for each.
"adaptation"       A vector of the numbers in `Adaptation`.
"row_…", "column_…"  The tensors of the two Kronecker factors; see `factors.py`.

Beside them are the plain values of `HOST_VALUES`. Keys and shapes follow from the parameter and the
options alone, as `torch.distributed.checkpoint` needs. Keys that others add are left alone.
"""

import math
from collections.abc import Iterable, MutableMapping
from typing import Any

import torch
from torch import Tensor

from ..layout import Group, as_real, working_dtype
from ..penalties import is_penalised
from . import adaptation, factors, schedule, tuning
from .shapes import is_tall_embedding, matrix_shape

Entry = dict[str, Any]
State = MutableMapping[Tensor, Entry]

HOST_VALUES: Entry = {
    "factor_age": 0,  # How many gradients the tensor has had since its factors were new.
    "graph_age": 0,  # The "factor_age" at which a measurement from the autograd graph expires.
    "gradient_rank": 0,  # The highest that was measured, or 0. See `gradient_rank.py`.
    "started": False,  # Whether `start.py` has chosen where its step size starts.
    "is_new": False,  # Whether it was untrained at the start.
    "solved": False,  # Whether full-batch steps have fitted it, so that it is not taken for new.
    "intermittent": False,  # Whether it has lacked a gradient while others of its shape had one.
}
SIDES = ("row", "column")
FACTOR_KEYS = tuple(f"{side}_{name}" for side in SIDES for name in factors.TENSOR_NAMES)
TENSOR_KEYS = ("exp_avg", "samples", "history", "adaptation", *FACTOR_KEYS)
KEYS = frozenset((*TENSOR_KEYS, *HOST_VALUES))

HISTORY_SHAPE = adaptation.HISTORY_STEPS, len(adaptation.Measurements._fields)
SAMPLE_ENTRIES = 256  # So many give the cosine between two directions within about a tenth.
# The budget for the factors' bytes, over the parameter's. With the momentum, that makes 1.15 times
# Adam's state.
_FACTOR_ROOM = 1.3
_FLOAT32_BYTES = 4


def sample_stride(rows: int, columns: int) -> int:
    """Return the stride at which "samples" takes entries from a flattened matrix.

    It shares no factor with `columns`, so that the sample meets every column in turn.
    """
    least = math.ceil(rows * columns / SAMPLE_ENTRIES)
    return next(s for s in range(least, least + columns + 1) if math.gcd(s, columns) == 1)


def _low_rank(parameter: Tensor) -> int:
    """Choose the rank of the parameter's low-rank factors, within the budget `_FACTOR_ROOM`."""
    widths = matrix_shape(parameter)
    dense_entries = sum(2 * width**2 for width in widths if width <= tuning.DENSE_WIDTH)
    low_rank_rows = sum(width for width in widths if width > tuning.DENSE_WIDTH)
    room = _FACTOR_ROOM * parameter.nbytes / working_dtype([parameter]).itemsize
    room -= min(room / 2, dense_entries)
    # Each row of a low-rank factor takes two numbers, and two more for each direction.
    affordable = int(room / max(1, low_rank_rows) - 2) // 2
    is_wide = schedule.is_wide(min(widths))
    wanted = int(tuning.RANK_SHARE * min(widths)) if is_wide else tuning.NARROW_RANK
    return max(0, min(affordable, wanted, tuning.LARGEST_RANK))


def _factor_shapes(parameter: Tensor, group: Group, metric: str) -> dict[str, Any]:
    """Give the shapes of the factors' tensors, by their keys in the entry.

    The proximal operator of `l1` and `bounds` is exact only for diagonal factors. That of the
    user's own `penalty` takes one scalar step size, so such a group gets no factors.
    """
    widths = matrix_shape(parameter)
    shapes: dict[str, Any] = {}
    if metric == "identity" or group["penalty"] is not None:
        return shapes
    is_diagonal = (
        metric == "diagonal" or is_penalised(group) or 1 in widths or is_tall_embedding(parameter)
    )
    for side, width in zip(SIDES, widths, strict=True):
        if width == 1:
            continue
        rank = width if width <= tuning.DENSE_WIDTH else _low_rank(parameter)
        for name, shape in factors.tensor_shapes(width, 0 if is_diagonal else rank).items():
            shapes[f"{side}_{name}"] = shape
    return shapes


def momentum_dtype(parameter: Tensor) -> torch.dtype:
    """Return the parameter's real dtype, but bfloat16 for float16, whose range is too small."""
    if as_real(parameter).itemsize < _FLOAT32_BYTES:
        return torch.bfloat16
    return parameter.dtype.to_real()


def complete(entry: Entry, parameter: Tensor, group: Group, metric: str) -> None:
    """Fill in whatever the entry lacks. What no longer fits a resized parameter starts afresh."""
    like = torch.empty(0, dtype=working_dtype([parameter]), device=parameter.device)
    if "exp_avg" not in entry or entry["exp_avg"].shape != as_real(parameter).shape:
        forget(entry)
        dtype = momentum_dtype(parameter)
        entry["exp_avg"] = torch.zeros_like(as_real(parameter.detach()), dtype=dtype)
    if "adaptation" not in entry:
        entry.update(adaptation=adaptation.initial_row(like), started=False)
    if "samples" not in entry:
        entry["samples"] = like.new_zeros(2, SAMPLE_ENTRIES)
    if "history" not in entry:
        entry["history"] = like.new_zeros(HISTORY_SHAPE)
    for key, value in HOST_VALUES.items():
        entry.setdefault(key, value)

    shapes = _factor_shapes(parameter, group, metric)
    if {key: entry[key].shape for key in FACTOR_KEYS if key in entry} != shapes:
        forget(entry, FACTOR_KEYS)
        for key, shape in shapes.items():
            entry[key] = factors.initial_tensor(key.partition("_")[2], shape, like)
        entry.update(factor_age=0, graph_age=0, gradient_rank=0)


def forget(entry: Entry, keys: Iterable[str] = KEYS) -> None:
    """Delete these keys, where the entry has them."""
    for key in entry.keys() & keys:
        del entry[key]


def copied(entry: Entry, keys: Iterable[str] = TENSOR_KEYS) -> Entry:
    """Return a new entry, with clones of the tensors under these keys."""
    return entry | {key: entry[key].clone() for key in keys if key in entry}
