"""Reads whole optimizers that earlier releases pickled. A pickle names each class by its module."""

import sys
from collections import defaultdict
from types import ModuleType
from typing import Any

from .. import frameworks
from ..one_batch import options, searches, solvers
from ..one_batch.searches import auto, paper, smoothness
from ..one_batch.solvers import settings
from ..rates import Rates
from .format import FORMAT_VERSION, GROUP_KEYS


class _OldRates:
    trusted = False


for _module in (options, searches, auto, paper, smoothness, solvers, settings):
    sys.modules[_module.__name__.replace(".one_batch", "")] = _module
for _name in ("torch_gnr.batches", "torch_gnr.batches.rates"):
    vars(sys.modules.setdefault(_name, ModuleType(_name))).update(Rates=_OldRates)
vars(frameworks).update(Defaults=dict)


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
