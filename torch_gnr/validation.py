"""Checks of numbers that the user passes."""

import math
import numbers

from torch import Tensor


def check_range(
    name: str, value: object, low: float, high: float = math.inf, ends: str = "[)"
) -> None:
    """`ends` are the interval's brackets."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    excluded = (ends[0] == "(" and value == low) or (ends[1] == ")" and value == high)
    if excluded or not low <= float(value) <= high:
        raise ValueError(f"{name} must be in {ends[0]}{low:g}, {high:g}{ends[1]}, got {value!r}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}.")


def checked_vector(result: object, like: Tensor, method: str) -> Tensor:
    if not isinstance(result, Tensor) or result.shape != like.shape:
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(
            f"The {method} returned {found}. Return a tensor of shape {tuple(like.shape)}."
        )
    return result.detach().to(like)


def broadcasts(tensor: Tensor, to: Tensor) -> bool:
    trailing = zip(reversed(tensor.shape), reversed(to.shape), strict=False)
    return tensor.ndim <= to.ndim and all(size in (1, wanted) for size, wanted in trailing)
