"""Converts a `state_dict` of format 2 to format 3, from where `version_3.py` takes it on.

A parameter's entry in format 2 has these keys:

    "short", "long"    Two moving averages. "long" is the momentum.
    "layer"            (radius, factors) for the weight of a layer that has taken mini-batch steps,
                       and otherwise (). The radius is a dict with "size", "growth" and "steps".
                       It gives the layer's step size γ; see `convert_entries`. The factors are
                       those of its preconditioner.
    "run"              In one entry only: (2, the detector's record, the full-batch record).
                       `records.py` describes records.
"""

from collections.abc import Mapping
from typing import Any

from ..rates import LrHistory
from .records import DamagedStateDict, SavedState

_ENTRY_KEYS = ("short", "long", "layer", "run")

# The constants of format 2's first γ; see `_first_relative_gamma`.
_LARGEST_RELATIVE_GAMMA = 0.12
_REFERENCE_RELATIVE_GAMMA = 0.15
_REFERENCE_MODEL_SIZE = 1e5
_MODEL_SIZE_EXPONENT = 0.66


def is_format_2(state: Mapping[Any, Any]) -> bool:
    """Tell whether the entries of a saved or live `Optimizer.state` are of format 2."""
    return any("long" in entry and ("layer" in entry or "run" in entry) for entry in state.values())


def read_state_dict(state_dict: dict[str, Any], gamma_multiplier: float) -> SavedState:
    """Return the contents of a `state_dict` of format 2, with entries of format 3."""
    state = state_dict["state"]
    entries = convert_entries(state, gamma_multiplier)
    run = next((entry["run"] for entry in state.values() if entry.get("run")), None)
    if run is None:
        return SavedState(entries)
    try:
        detector = {**run[1], "record": "watch"}
        full_batch = {"gammas": None, "last_move": None, **run[2]}
        # Format 2 keeps these two in the detector's record.
        rates = detector.pop("rates")
        moving = detector.pop("moving", [])
        has_taken_full_batch_steps = bool(full_batch["contest"] or full_batch["factors"])
        full_batch["moving"] = moving if has_taken_full_batch_steps else []
        # "trusted" means that `lr` is not taken for Adam's learning rate; see `rates.py`.
        lr_history = LrHistory(
            peak=1.0 if rates["trusted"] else rates["peak"],
            last_lr=rates["last"],
            has_warned_of_harm=False,
            has_warned_of_adam_lr=rates["foreign"],
        )
    except (IndexError, KeyError, TypeError) as error:
        raise DamagedStateDict(f"its run lacks {error}") from None
    return SavedState(
        entries=entries, detector=detector, full_batch=full_batch, lr_history=lr_history
    )


def convert_entries(state: Mapping[Any, Any], gamma_multiplier: float) -> dict[Any, Any]:
    """Return entries of format 3. Each keeps its step count, its γ and its momentum.

    In format 2, γ = first γ · the radius's "growth". A bias has no radius, and shares that of the
    weight before it. The preconditioner's factors are of another kind, so they start afresh. Keys
    that others have added are kept. `gamma_multiplier` is the option `gamma`.
    """
    model_size = sum(entry["long"].numel() for entry in state.values() if "long" in entry)
    relative_gamma = gamma_multiplier * _first_relative_gamma(model_size)
    entries: dict[Any, Any] = {}
    radius = None
    for key, old in state.items():
        entry = {name: value for name, value in old.items() if name not in _ENTRY_KEYS}
        if old.get("layer"):
            radius = old["layer"][0]
        if radius and radius["size"] and "long" in old:
            first_gamma = relative_gamma * radius["size"]
            # Format 2's momentum is in the units of a step, and format 3's in those of a direction.
            entry["long"] = old["long"] / (-first_gamma * old["long"].numel() ** 0.5)
            entry["steps"] = radius["steps"]
            entry["gamma"] = first_gamma * radius["growth"]
            entry["first_gamma"] = first_gamma
        entries[key] = entry
    return entries


def _first_relative_gamma(model_size: int) -> float:
    """Return format 2's first γ over a layer's "size", for a model with so many entries."""
    size_ratio = _REFERENCE_MODEL_SIZE / max(model_size, 1)
    return min(
        _LARGEST_RELATIVE_GAMMA, _REFERENCE_RELATIVE_GAMMA * size_ratio**_MODEL_SIZE_EXPONENT
    )
