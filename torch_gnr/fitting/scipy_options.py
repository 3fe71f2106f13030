"""Compatibility with SciPy's `curve_fit`: its solvers' keywords, and the class of its warnings."""

import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ..validation import check_count, check_range
from .arrays import as_tensor

_METHODS = (None, "lm", "trf", "dogbox")
_DIFFERENCE_SCHEMES = (None, "2-point", "3-point", "cs")
_IGNORED_KEYWORDS = {
    *("diag", "diff_step", "epsfcn", "factor", "jac_sparsity", "tr_options", "tr_solver"),
    *("verbose", "workers", "x_scale"),
}
"""These tune SciPy's own solvers, and do not change the answer."""


class ScipyOptions(NamedTuple):
    """Those of SciPy's keywords that have an effect here. None stands for our own default."""

    jac: Callable[..., Any] | None
    max_steps: int | None
    ftol: float | None
    xtol: float | None
    gtol: float | None


def parse_scipy_options(method: str | None, jac: Any, keywords: dict[str, Any]) -> ScipyOptions:
    """Validate SciPy's keywords, and return those that have an effect here."""
    keywords = dict(keywords)
    if method not in _METHODS:
        raise ValueError(f"method must be one of {_METHODS}, got {method!r}.")
    if not (callable(jac) or jac in _DIFFERENCE_SCHEMES):
        raise ValueError(f"jac must be a function, or one of {_DIFFERENCE_SCHEMES}, got {jac!r}.")
    if "args" in keywords:
        raise ValueError("curve_fit takes no args. Bind them to f, as with functools.partial.")
    maxfev = keywords.pop("maxfev", None)
    max_nfev = keywords.pop("max_nfev", None)
    limit = maxfev or max_nfev
    max_steps = int(min(limit, sys.maxsize)) if limit else None
    if max_steps is not None:
        check_count("maxfev", max_steps)
    tolerances = {name: keywords.pop(name, None) for name in ("ftol", "xtol", "gtol")}
    for name, tolerance in tolerances.items():
        if tolerance is not None:
            check_range(name, tolerance, 0)
    if keywords.pop("col_deriv", False) and callable(jac):
        jac = _transposed(jac)
    unknown = sorted(keywords.keys() - _IGNORED_KEYWORDS)
    if unknown:
        raise TypeError(f"curve_fit() got an unexpected keyword argument {unknown[0]!r}.")
    return ScipyOptions(jac=jac if callable(jac) else None, max_steps=max_steps, **tolerances)


def _transposed(jac: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a `jac` that returns (parameters, points), as under `col_deriv`, to transpose it."""

    def transposed(*arguments: Any) -> Tensor:
        return as_tensor(jac(*arguments), None).t()

    return transposed


def __getattr__(name: str) -> type[Warning]:
    """Let another process find the warning's class by its name, as pickle does."""
    if name != "FitWarning":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return warning_class()


@functools.cache
def _joined_with(optimize_warning: type[Warning]) -> type[Warning]:
    """Return the class `FitWarning`, which is both a RuntimeWarning and SciPy's warning."""
    return type("FitWarning", (RuntimeWarning, optimize_warning), {})


def warning_class() -> type[Warning]:
    """Return a RuntimeWarning that a script's filters for SciPy's OptimizeWarning also catch."""
    optimize_warning = getattr(sys.modules.get("scipy.optimize"), "OptimizeWarning", None)
    return RuntimeWarning if optimize_warning is None else _joined_with(optimize_warning)
