"""Converts whole optimizers that earlier releases pickled.

The classes that those pickles refer to stay importable through `old_modules/`.

Early releases kept what they knew of `lr` in the attribute `_first_rates`. It becomes an
`LrHistory` under the key "rates". An `lr` is *literal* if it multiplies the step as it stands, and
is not taken for Adam's learning rate and rescaled (see `rates.py`).
"""

from collections import defaultdict
from typing import Any

from ..rates import LrHistory
from .format import FORMAT_VERSION, GROUP_DEFAULTS


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of a pickled optimizer's attributes, as this release would have pickled them.

    `Optimizer.load_state_dict` also sends its "state" and "param_groups" through here, by way of
    `__setstate__`. So any other key may be missing. "_saved" is the `state_dict` that a pickle
    holds, and that `__setstate__` loads.
    """
    state = dict(state)
    if "_report" in state:  # Release 0.2's name for it.
        state["last_step"] = state.pop("_report")
    if "_options" in state and "_saved" not in state:  # Release 0.1 pickles no `state_dict`.
        state["_saved"] = _as_format_1_state_dict(state)
        state["state"] = defaultdict(dict)
    if "defaults" in state and "rates" not in state["defaults"]:
        old_rates = state.pop("_first_rates", None)
        is_lr_literal = old_rates is None or old_rates.trusted
        history = LrHistory(peak=1.0 if is_lr_literal else 0.0)
        state["defaults"] = GROUP_DEFAULTS | state["defaults"] | {"rates": tuple(history)}
    if "defaults" in state:
        state["defaults"] = state["defaults"] | {"format_version": FORMAT_VERSION}
    return state


def _as_format_1_state_dict(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the `state_dict` of an optimizer of release 0.1, given its pickled attributes."""
    groups = attributes["param_groups"]
    parameters = [parameter for group in groups for parameter in group["params"]]
    index_of = {parameter: index for index, parameter in enumerate(parameters)}
    saved_groups = []
    for group in groups:
        indices = [index_of[parameter] for parameter in group["params"]]
        penalty_name = None if group["penalty"] is None else "custom"
        saved_groups.append({**group, "params": indices, "penalty": penalty_name})
    return {"state": attributes["state"], "param_groups": saved_groups, "format_version": 1}
