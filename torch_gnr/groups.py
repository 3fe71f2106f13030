"""Validates the options that each parameter group may set."""

import itertools
import math

import torch
from torch import Tensor

from .layout import Group
from .penalties import bounds_of, is_penalised
from .protocols import Penalty
from .validation import broadcasts, check_range


def check_group_numbers(group: Group) -> None:
    """Raise unless `lr`, `weight_decay` and `l1` are finite and not negative.

    This runs before every step, since a scheduler or the script may have changed them. So a valid
    Python float skips the slower general check.
    """
    for name in ("lr", "weight_decay", "l1"):
        value = group[name]
        is_valid_float = type(value) is float and 0 <= value < math.inf
        if not is_valid_float:
            check_range(name, value, 0)


def check_group(group: Group) -> None:
    """Raise TypeError or ValueError if an option of the group is invalid, or two conflict."""
    check_group_numbers(group)
    for name in ("maximize", "decoupled_weight_decay"):
        if group[name] not in (False, True):
            raise TypeError(f"{name} must be True or False, got {group[name]!r}.")
    if group["bounds"] is not None:
        _check_bounds(group)
    if group["penalty"] is not None:
        _check_penalty(group)
    if is_penalised(group) and any(parameter.is_complex() for parameter in group["params"]):
        raise ValueError("l1, bounds and penalty need real parameters. Split the complex ones.")


def _check_penalty(group: Group) -> None:
    """Raise unless `penalty` is an instance of `Penalty`, in a group without `l1` or `bounds`."""
    penalty = group["penalty"]
    # A class that was not instantiated has the protocol's methods, and so passes `isinstance`.
    if not isinstance(penalty, Penalty) or isinstance(penalty, type):
        raise TypeError(
            f"penalty must be an object with value(x) and prox(x, step), got {penalty!r}."
        )
    if group["l1"] > 0 or group["bounds"] is not None:
        raise ValueError(
            "A group cannot have a penalty together with l1 or bounds, because the prox of a "
            "sum is not known. Put them into the penalty's own value and prox."
        )


def _check_bounds(group: Group) -> None:
    """Raise unless `bounds` is a pair that fits every parameter and admits a finite value."""
    bounds = group["bounds"]
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), got {bounds!r}.")
    if not all(isinstance(bound, int | float | Tensor | None) for bound in bounds):
        raise TypeError(f"Each of the bounds must be a float, a tensor or None, got {bounds!r}.")

    # Move first and cast afterwards: on MPS, one copy that does both may write nothing.
    cpu_bounds = [bound.cpu() if isinstance(bound, Tensor) else bound for bound in bounds]
    cpu_float64 = torch.empty(0, dtype=torch.float64, device="cpu")
    low, high = bounds_of({"bounds": cpu_bounds}, like=cpu_float64)
    for bound, parameter in itertools.product((low, high), group["params"]):
        if not broadcasts(bound, parameter):
            raise ValueError(
                f"bounds of shape {tuple(bound.shape)} do not broadcast to a parameter of "
                f"shape {tuple(parameter.shape)}. Give that parameter a group of its own."
            )
    is_feasible = (low <= high) & (low < math.inf) & (high > -math.inf)
    if not is_feasible.all():
        raise ValueError(f"bounds are crossed or NaN: low must not exceed high, got {bounds!r}.")
