"""Reads format 2, whose entries kept all but the two means in tuples.

"layer"  () or (radius, factors), for the weight of a layer that had taken mini-batch steps.
"run"    In one entry alone: (2, the run's record, the one-batch record).
"""

from collections.abc import Mapping, Sequence
from typing import Any

from ..layout import Group
from ..rates import Rates
from .records import Damaged, Saved


def is_its(state: Mapping[Any, Any]) -> bool:
    return any("long" in entry and ("layer" in entry or "run" in entry) for entry in state.values())


def entries_of(state: Mapping[Any, Any], multiplier: float) -> dict[Any, Any]:
    """Return entries of format 3. Each keeps its age, its γ and its momentum.

    That format's γ was `growth` times a first value that followed from the model's size, and a
    bias had that of the weight before it. Its factors were of another kind, so they start afresh.
    """
    entries: dict[Any, Any] = {}
    count = sum(entry["long"].numel() for entry in state.values() if "long" in entry)
    share, radius = multiplier * min(0.12, 0.15 * (1e5 / max(count, 1)) ** 0.66), None
    for key, old in state.items():
        entries[key] = {k: v for k, v in old.items() if k not in ("short", "long", "layer", "run")}
        radius = old["layer"][0] if old.get("layer") else radius
        if radius and radius["size"] and "long" in old:
            first = share * radius["size"]
            long = old["long"] / (-first * old["long"].numel() ** 0.5)
            gammas = {"gamma": first * radius["growth"], "first_gamma": first}
            entries[key] |= {"long": long, "steps": radius["steps"], **gammas}
    return entries


def upgraded(state_dict: dict[str, Any], _: Sequence[Group], multiplier: float) -> Saved:
    entries = entries_of(state := state_dict["state"], multiplier)
    if (found := next(filter(None, (entry.get("run") for entry in state.values())), None)) is None:
        return Saved(entries)
    try:
        detector = {**found[1], "record": "watch"}
        full_batch = {"gammas": None, "last_move": None, **found[2]}
        rates, moving = detector.pop("rates"), detector.pop("moving", [])
        full_batch["moving"] = moving if full_batch["contest"] or full_batch["factors"] else []
        peak = 1.0 if rates["trusted"] else rates["peak"]
        return Saved(
            entries, detector, full_batch, Rates(peak, rates["last"], False, rates["foreign"])
        )
    except (IndexError, KeyError, TypeError) as error:
        raise Damaged(f"its run lacks {error}") from None
