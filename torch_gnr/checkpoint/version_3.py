"""Reads the entries of format 3, which kept each tensor's numbers as plain values.

The readers of formats 1 and 2 write such entries too.
"""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..graph.internals import local
from ..layout import working_dtype
from ..mini_batch import adaptation
from ..mini_batch.state import SIDES, Entry
from .records import Damaged

_NUMBERS = (
    "steps",
    "age",
    "graph_age",
    "exact",
    "untrained",
    "solved",
    "size",
    "reached",
    "gamma",
    "first_gamma",
    "bold",
    "lag",
    "trust",
    "mean_norm",
    "peak_norm",
    "mean_slope",
    "pushback",
    "direct",
    "last_norm",
    "unit",
    "scale",
    "length",
)
_FACTOR_TENSORS = ("squares", "density", "scales", "sketch", "inverse", "strong", "whitening")
_KEYS = {"long", "last", *_NUMBERS, *(f"{s}_{name}" for s in SIDES for name in _FACTOR_TENSORS)}


def is_its(entry: Mapping[str, Any]) -> bool:
    """Tell whether an entry has this format's momentum."""
    return isinstance(entry.get("long"), Tensor) and "steps" in entry


def upgraded_entry(old: Mapping[str, Any]) -> Entry:
    """Keep the tensor's age, γ and momentum, so that its steps go on as they were.

    That format's factors were of another kind, so they start afresh from the next gradients, and so
    do the moving averages that are in their units. Keys that others added are kept.
    """
    if not is_its(old):
        return dict(old)
    if not all(math.isfinite(old.get(name, 0)) for name in _NUMBERS):
        raise Damaged("it has NaN or infinity")
    momentum = old["long"] * old.get("unit", 1.0)
    peak_norm = old.get("peak_norm", 0.0)
    numbers = adaptation.initial_row(
        local(momentum).new_empty(0, dtype=working_dtype([momentum])),
        steps=old["steps"],
        clock=old["steps"],
        momentum_age=old["steps"],
        gamma=old["gamma"],
        trust=old.get("trust", 1.0),
        direct_share=old.get("direct", 1.0),
        norm_over_peak=old["mean_norm"] / peak_norm if peak_norm else 1.0,
    )
    foreign = {key: value for key, value in old.items() if key not in _KEYS}
    flags = {"is_new": bool(old.get("untrained")), "solved": bool(old.get("solved"))}
    return foreign | flags | {"exp_avg": momentum, "adaptation": numbers}
