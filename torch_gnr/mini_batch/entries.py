"""`Optimizer.state[p]` is all that this half keeps. Keys that others add are left alone.

An entry has "long", a running mean of the directions, in the parameter's shape and sharding, and
"last", a sample of the last direction. Beside them are the `NUMBERS` of its radius, and its
factors. Keys and shapes follow from the parameter and the options alone, as
`torch.distributed.checkpoint` needs.
"""

import math
from collections.abc import Iterable, MutableMapping
from typing import Any

import torch
from torch import Tensor

from ..layout import Group, real, working_dtype
from ..penalties import is_penalised
from . import factors, tuning
from .radius import NUMBERS

Entry = dict[str, Any]
State = MutableMapping[Tensor, Entry]
SIDES = ("row", "column")
FACTOR_KEYS = [f"{side}_{name}" for side in SIDES for name in factors.NAMES]
KEYS = frozenset(("long", "last", *NUMBERS, *FACTOR_KEYS))
_SAMPLE = 256  # So many entries give the cosine between two directions within about a tenth.
_FACTOR_ROOM = 1.3  # Over the parameter's bytes. With "long", that is under 1.2 times Adam's state.
_WIDEST_KERNEL = 32


def first_column_dimension(parameter: Tensor) -> int:
    """A convolution's columns are its inputs and its kernel. Others are piles of matrices."""
    shape = real(parameter).shape
    first = next((k for k, size in enumerate(shape[:-2]) if size > 1), max(0, len(shape) - 2))
    return len(shape) - 1 if len(shape) > 2 and shape[-1] > _WIDEST_KERNEL else first + 1


def matrix_shape(parameter: Tensor) -> tuple[int, int]:
    shape, cut = real(parameter).shape, first_column_dimension(parameter)
    return math.prod(shape[:cut]), math.prod(shape[cut:])


def is_table(parameter: Tensor) -> bool:
    """Far taller than any layer. Its rows are looked up apart, and few of its columns matter."""
    return parameter.ndim == 2 and len(parameter) > max(factors.DENSE, 16 * parameter.shape[1])


def sample_stride(rows: int, columns: int) -> int:
    """Between the entries of "last". It meets every column in turn."""
    stride = -(-rows * columns // _SAMPLE)
    return next(s for s in range(stride, stride + columns + 1) if math.gcd(s, columns) == 1)


def _shapes(parameter: Tensor, group: Group, metric: str) -> dict[str, tuple[int, ...]]:
    """Of all but "long". A prox is exact only for a diagonal B, and the user's takes one scale."""
    widths = rows, columns = matrix_shape(parameter)
    found: dict[str, tuple[int, ...]] = {"last": (-(-rows * columns // sample_stride(*widths)),)}
    diagonal = metric == "diagonal" or is_penalised(group) or 1 in widths or is_table(parameter)
    room = _FACTOR_ROOM * parameter.nbytes / working_dtype([parameter]).itemsize
    room -= min(room / 2, sum(2 * width**2 for width in widths if width <= factors.DENSE))
    # Each row of a wide factor takes three numbers, and two more for each direction.
    most = int(room / max(1, sum(width for width in widths if width > factors.DENSE)) - 3) // 2
    for side, width in zip(SIDES, widths, strict=True):
        if width > 1 and metric != "identity" and group["penalty"] is None:
            rank = width if width <= factors.DENSE else max(0, min(most, tuning.RANK))
            own = factors.shapes(width, 0 if diagonal else rank)
            found |= {f"{side}_{name}": shape for name, shape in own.items()}
    return found


def mean_dtype(parameter: Tensor) -> torch.dtype:
    """As narrow as the parameter's. The range of float16 would not do."""
    return torch.bfloat16 if real(parameter).itemsize < 4 else parameter.dtype.to_real()


def complete(entry: Entry, parameter: Tensor, group: Group, metric: str) -> None:
    """Whatever is missing, or no longer fits a resized parameter, starts afresh."""
    if "long" not in entry or entry["long"].shape != real(parameter).shape:
        forget(entry)
        entry["long"] = torch.zeros_like(real(parameter.detach()), dtype=mean_dtype(parameter))
    entry.update({key: number for key, number in NUMBERS.items() if key not in entry})
    shapes, small = _shapes(parameter, group, metric), ["last", *FACTOR_KEYS]
    if {key: entry[key].shape for key in small if key in entry} != shapes:
        forget(entry, small)
        like = torch.empty(0, dtype=working_dtype([parameter]), device=parameter.device)
        new = {key: factors.fresh(key.partition("_")[2], s, like) for key, s in shapes.items()}
        entry.update(new, age=0, graph_age=0)


def forget(entry: Entry, keys: Iterable[str] = KEYS) -> None:
    for key in entry.keys() & keys:
        del entry[key]


def copied(entry: Entry, keys: frozenset[str] = KEYS) -> Entry:
    return {k: v.clone() if k in keys and isinstance(v, Tensor) else v for k, v in entry.items()}
