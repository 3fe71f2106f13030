"""Finds out, by trial calls, how the user's model function `f` can be called.

It may take tensors with gradients, NumPy's arrays, or tensors without gradients. Its `xdata` may
be shared by all fits, or have a part for each (`is_x_per_fit`).
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .arrays import as_array
from .curves import ArrayCurve, Curve, TorchCurve, WrongShape
from .problem import Problem


def find_curve(
    f: Callable[..., Any], xdata: Any, x: Tensor | None, problem: Problem, prefers_arrays: bool
) -> Curve:
    """Return a `Curve` that calls `f` in the first way that works, or raise an error of `f`.

    `x` is `xdata` as a tensor, or None if it is not numeric. With `prefers_arrays`, NumPy is tried
    before autograd.
    """
    for_torch = xdata if x is None else x
    # "byteswap" is a method of NumPy's arrays.
    is_array = isinstance(xdata, list | tuple | Tensor) or hasattr(xdata, "byteswap")

    def with_arrays(is_x_per_fit: bool) -> Curve:
        converts = x is not None and (is_array or is_x_per_fit)
        return ArrayCurve(f, as_array(x) if converts else xdata, is_x_per_fit, problem)  # type: ignore[arg-type]

    def with_autograd(is_x_per_fit: bool) -> Curve:
        return TorchCurve(f, for_torch, is_x_per_fit, problem, has_derivatives=True)

    def with_plain_tensors(is_x_per_fit: bool) -> Curve:
        return TorchCurve(f, for_torch, is_x_per_fit, problem, has_derivatives=False)

    if prefers_arrays:
        ways = [with_arrays, with_autograd, with_plain_tensors]
    else:
        ways = [with_autograd, with_arrays, with_plain_tensors]
    errors = []
    for make in ways:
        try:
            return _with_right_xdata(make, x, problem)
        except _Ambiguous:
            raise
        except Exception as error:
            errors.append(error)
    raise _most_telling(errors, problem.start.shape[1])


class _Ambiguous(ValueError):
    """The shape of `xdata` and `per_fit` do not settle whether the fits share it."""


def _with_right_xdata(make: Callable[[bool], Curve], x: Tensor | None, problem: Problem) -> Curve:
    """Return the curve from `make(is_x_per_fit)`, for the reading of `xdata` under which it runs.

    `problem.per_fit` settles the reading if it is given. Otherwise both are tried where the shape
    of `xdata` allows it.
    """
    batch = problem.batch
    per_fit = problem.per_fit
    may_be_per_fit = x is not None and x.ndim > len(batch) > 0 and x.shape[: len(batch)] == batch
    if per_fit is not None and "xdata" in per_fit and not may_be_per_fit:
        raise _Ambiguous(f"per_fit names xdata, so its shape must begin with {tuple(batch)}.")
    if per_fit is not None:
        readings = ["xdata" in per_fit]
    elif may_be_per_fit:
        readings = [True, False]
    else:
        readings = [False]
    working = []
    errors = []
    for is_x_per_fit in readings:
        try:
            curve = make(is_x_per_fit)
            curve.try_once()
            working.append(curve)
        except Exception as error:
            errors.append(error)
    if not working:
        raise errors[0]
    if len(working) == 2 and working[0].returns_scalar != working[1].returns_scalar:
        # Prefer the reading under which the curve gives a value for each point.
        return min(working, key=lambda curve: curve.returns_scalar)
    if len(working) == 2 and not working[0].returns_scalar and batch.numel() > 1:
        raise _Ambiguous(
            f"xdata has shape {tuple(x.shape)}, and f accepts it both as predictors that all fits "  # type: ignore[union-attr]
            "share and as a part for each fit. Pass per_fit=() for the first, and "
            "per_fit=['xdata'] for the second."
        )
    return working[0]


def _most_telling(errors: list[Exception], count: int) -> Exception:
    """Return the error to raise when every way to call `f` with `count` parameters has failed.

    A wrong shape comes first, and then an error that is not merely about the kind of array.
    """
    for error in errors:
        if isinstance(error, WrongShape):
            return error
    telling = [e for e in errors if "Tensor" not in str(e) and "numpy" not in str(e)]
    error = (telling or errors)[0]
    error.add_note(f"curve_fit called f with xdata and {count} scalars, as tensors and in NumPy.")
    return error
