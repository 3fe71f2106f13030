"""Reads format 2, whose entries kept all but the two means in tuples.

"layer"  () or (radius, factors), for the weight of a layer that had taken mini-batch steps.
"run"    In one entry alone: (2, the run's record, the one-batch record).
"""

from collections.abc import Mapping, Sequence
from typing import Any

from ..layout import Group
from ..rates import Rates
from .records import Damaged, Saved

_DIAGONALS = ("rows", "row_scales", "columns", "column_scales", "density")
_FACTORS = {
    7: (*_DIAGONALS, "moments", "inverse"),
    9: (*_DIAGONALS, "probes", "sketch", "strong", "relief"),
}


def is_its(state: Mapping[Any, Any]) -> bool:
    return any("long" in entry and ("layer" in entry or "run" in entry) for entry in state.values())


def _entry(old: dict[str, Any]) -> dict[str, Any]:
    entry = {key: value for key, value in old.items() if key not in ("layer", "run")}
    if layer := old.get("layer"):
        radius, factors = layer[0], layer[1] if layer[1:] else []
        entry |= {key: value for key, value in radius.items() if key != "record"}
        entry |= zip(_FACTORS.get(len(factors), _DIAGONALS), factors, strict=False)
    return entry


def upgrade_in_place(state: dict[Any, Any]) -> None:
    """`ZeroRedundancyOptimizer` loads by writing to the state, which no hook sees."""
    if state and "layer" in next(iter(state.values())) and is_its(state):
        state.update({parameter: _entry(entry) for parameter, entry in state.items()})


def upgraded(state_dict: dict[str, Any], _: Sequence[Group]) -> Saved:
    state = state_dict["state"]
    entries = {key: _entry(entry) for key, entry in state.items()}
    if (found := next(filter(None, (entry.get("run") for entry in state.values())), None)) is None:
        return Saved(entries)
    try:
        watch, one_batch = {**found[1], "record": "watch"}, dict(found[2])
        rates, moving = watch.pop("rates"), watch.pop("moving", [])
        one_batch["moving"] = moving if one_batch["contest"] or one_batch["factors"] else []
        fields = {key: value for key, value in rates.items() if key != "record"}
        return Saved(entries, watch, one_batch, Rates(**fields, steps=watch["steps"]))
    except (IndexError, KeyError, TypeError) as error:
        raise Damaged(f"its run lacks {error}") from None
