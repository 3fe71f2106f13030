"""Reads whole optimizers that earlier releases pickled. `old_modules/` has their classes' names."""

from collections import defaultdict
from typing import Any

from ..rates import Rates
from .format import FORMAT_VERSION, GROUP_KEYS


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled optimizer, as this release would have pickled them."""
    state = dict(state)
    if "_report" in state:  # The second release.
        state["last_step"] = state.pop("_report")
    if "_options" in state and "_saved" not in state:  # The first.
        keys = {p: k for k, p in enumerate(p for g in state["param_groups"] for p in g["params"])}
        groups = [{**g, "params": [keys[p] for p in g["params"]]} for g in state["param_groups"]]
        groups = [{**g, "penalty": g["penalty"] and "custom"} for g in groups]
        state["_saved"] = {"state": state["state"], "param_groups": groups, "format_version": 1}
        state["state"] = defaultdict(dict)
    if "defaults" in state and "rates" not in state["defaults"]:
        first = state.pop("_first_rates", None)
        rates = tuple(Rates(peak=float(first is None or first.trusted)))
        state["defaults"] = GROUP_KEYS | state["defaults"] | {"rates": rates}
    if "defaults" in state:
        state["defaults"] = state["defaults"] | {"format_version": FORMAT_VERSION}
    return state
