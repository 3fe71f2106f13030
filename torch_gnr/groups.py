"""The options that each parameter group may set, checked early."""

import itertools
import math

import torch
from torch import Tensor

from .layout import Group
from .penalties import bounds_of, is_penalised
from .protocols import Penalty
from .validation import broadcasts, check_range


def check_group_numbers(group: Group) -> None:
    for name in ("lr", "weight_decay", "l1"):
        value = group[name]
        if type(value) is not float or not 0 <= value < math.inf:
            check_range(name, value, 0)


def check_group(group: Group) -> None:
    check_group_numbers(group)
    for name in ("maximize", "decoupled_weight_decay"):
        if group[name] not in (False, True):
            raise TypeError(f"{name} must be True or False, got {group[name]!r}.")
    if group["bounds"] is not None:
        _check_bounds(group)
    if (penalty := group["penalty"]) is not None:
        if not isinstance(penalty, Penalty) or isinstance(penalty, type):
            raise TypeError(
                f"penalty must be an object with value(x) and prox(x, step), got {penalty!r}."
            )
        if group["l1"] > 0 or group["bounds"] is not None:
            raise ValueError(
                "A group cannot have a penalty together with l1 or bounds, because the prox of a "
                "sum is not known. Put them into the penalty's own value and prox."
            )
    if is_penalised(group) and any(p.is_complex() for p in group["params"]):
        raise ValueError("l1, bounds and penalty need real parameters. Split the complex ones.")


def _check_bounds(group: Group) -> None:
    if not isinstance(bounds := group["bounds"], tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), got {bounds!r}.")
    if not all(isinstance(bound, int | float | Tensor | None) for bound in bounds):
        raise TypeError(f"Each of the bounds must be a float, a tensor or None, got {bounds!r}.")
    # On MPS, one copy that changes both the device and the dtype may write nothing.
    on_host = [bound.cpu() if isinstance(bound, Tensor) else bound for bound in bounds]
    low, high = bounds_of({"bounds": on_host}, torch.empty(0, dtype=torch.float64, device="cpu"))
    for side, parameter in itertools.product((low, high), group["params"]):
        if not broadcasts(side, parameter):
            raise ValueError(
                f"bounds of shape {tuple(side.shape)} do not broadcast to a parameter of "
                f"shape {tuple(parameter.shape)}. Give that parameter a group of its own."
            )
    if not ((low <= high) & (low < math.inf) & (high > -math.inf)).all():
        raise ValueError(f"bounds are crossed or NaN: low must not exceed high, got {bounds!r}.")
