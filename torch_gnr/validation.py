"""Checks of the numbers and tensors that come from the user."""

import math
import numbers

from torch import Tensor


def check_range(
    name: str, value: object, low: float, high: float = math.inf, ends: str = "[)"
) -> None:
    """Raise unless the argument `name` is a real number, or a one-element tensor, in an interval.

    `ends` holds the two brackets of the interval: "[)" means low ≤ value < high.
    """
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    left, right = ends[0], ends[1]
    is_at_open_end = (left == "(" and value == low) or (right == ")" and value == high)
    if is_at_open_end or not low <= float(value) <= high:
        raise ValueError(f"{name} must be in {left}{low:g}, {high:g}{right}, got {value!r}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Raise unless the argument `name` is an integer of at least `least`. A bool is refused."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}.")


def checked_tensor(result: object, like: Tensor, method: str) -> Tensor:
    """Return what a user's method gave, detached and with the dtype and device of `like`.

    Raise unless it is a tensor with the shape of `like`. `method` names it in the error message.
    """
    if not isinstance(result, Tensor) or result.shape != like.shape:
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(
            f"The {method} returned {found}. Return a tensor of shape {tuple(like.shape)}."
        )
    return result.detach().to(like)


def broadcasts(tensor: Tensor, to: Tensor) -> bool:
    """Tell whether `tensor` can be expanded to the shape of `to`."""
    trailing_sizes = zip(reversed(tensor.shape), reversed(to.shape), strict=False)
    return tensor.ndim <= to.ndim and all(size in (1, wanted) for size, wanted in trailing_sizes)
