"""Converts the contents of a `state_dict` from format 3 to the current format.

An entry of format 3 has its momentum under "long", and its numbers as plain Python values. The
current format has the momentum under "exp_avg", and the numbers in one tensor, "adaptation". The
readers of formats 1 and 2 return entries of format 3, so their results pass through here too.
"""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..graph.internals import local_shard
from ..layout import working_dtype
from ..mini_batch import adaptation
from ..mini_batch.state import SIDES, Entry
from .records import DamagedStateDict, SavedState

_NUMBER_KEYS = (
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
_FACTOR_KEYS = tuple(f"{side}_{name}" for side in SIDES for name in _FACTOR_TENSORS)
_ENTRY_KEYS = {"long", "last", *_NUMBER_KEYS, *_FACTOR_KEYS}

# The fields that the records of format 3 lack, with their values.
_ADDED_DETECTOR_FIELDS = {"gradient_norm": None, "repeats_batches": False}
_ADDED_FULL_BATCH_FIELDS = {"entered_at": None}


def convert_state(saved: SavedState) -> SavedState:
    """Return the state with entries and records of the current format."""
    entries = {key: convert_entry(entry) for key, entry in saved.entries.items()}
    saved = saved._replace(entries=entries)
    if saved.detector:
        saved = saved._replace(detector={**_ADDED_DETECTOR_FIELDS, **saved.detector})
    if saved.full_batch:
        saved = saved._replace(full_batch={**_ADDED_FULL_BATCH_FIELDS, **saved.full_batch})
    return saved


def convert_entry(old: Mapping[str, Any]) -> Entry:
    """Return one parameter's entry in the current format. Any other kind of entry is only copied.

    The step count, the step size γ and the momentum are kept, so that the steps go on as they were.
    The preconditioner's factors are of another kind, so they start afresh from the next gradients,
    and so do the moving averages that are in their units. Keys that other code has added are kept.
    """
    has_format_3_momentum = isinstance(old.get("long"), Tensor) and "steps" in old
    if not has_format_3_momentum:
        return dict(old)
    if not all(math.isfinite(old.get(key, 0)) for key in _NUMBER_KEYS):
        raise DamagedStateDict("it has NaN or infinity")

    momentum = old["long"] * old.get("unit", 1.0)
    peak_norm = old.get("peak_norm", 0.0)
    # An empty tensor that gives `numbers` its dtype and device.
    like = local_shard(momentum).new_empty(0, dtype=working_dtype([momentum]))
    numbers = adaptation.initial_row(
        like,
        steps=old["steps"],
        clock=old["steps"],
        momentum_age=old["steps"],
        gamma=old["gamma"],
        trust=old.get("trust", 1.0),
        direct_share=old.get("direct", 1.0),
        norm_over_peak=old["mean_norm"] / peak_norm if peak_norm else 1.0,
    )
    foreign_values = {key: value for key, value in old.items() if key not in _ENTRY_KEYS}
    return {
        **foreign_values,
        "is_new": bool(old.get("untrained")),
        "solved": bool(old.get("solved")),
        "exp_avg": momentum,
        "adaptation": numbers,
    }
