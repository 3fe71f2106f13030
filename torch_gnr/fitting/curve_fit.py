"""`curve_fit`, which fits a model function to data with standard errors, as SciPy's does."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor

from .answers import CONVERGED, STATUSES, Answers
from .arrays import as_array, as_tensor_if_numeric
from .curve_detection import find_curve
from .curves import ArrayCurve, Curve, WithJacobian
from .derivatives import Derivatives
from .doubts import warn_of_doubts
from .linearised import Task, Tolerances
from .loss_functions import loss_named
from .problem import Problem
from .progress import progress_bar
from .result import FitResult
from .scipy_options import ScipyOptions, parse_scipy_options
from .solving import solve

# Several fits in one call end at a relative gain of ε to this power, for the machine epsilon ε.
_MANY_FITS_EXPONENT = 0.75
_SCIPY_SUCCESS = 1  # SciPy's flags under `full_output`.
_SCIPY_FAILURE = 5


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    bounds: Any = (-math.inf, math.inf),
    *,
    loss: str = "linear",
    f_scale: float = 1.0,
    nan_policy: str | None = None,
    per_fit: Collection[str] | None = None,
    progress: bool = True,
    jac: Callable[..., Any] | str | None = None,
    method: str | None = None,
    check_finite: bool | None = None,
    full_output: bool = False,
    **scipy_keywords: Any,
) -> Any:
    """Fit `f(xdata, *values)` to `ydata`, and return a `FitResult`.

    It works in float64 where the device has it.

    Args:
        f: The model function, or curve, of one fit, in torch operations, NumPy or any other code.
        xdata: Any object that `f` takes. An array may have a part for each fit.
        ydata: The points in its last dimension. Any dimensions before it are separate fits.
        p0: Where to start, for all fits or for each. None starts each parameter at 1.
        sigma: The points' standard deviations, for all fits or for each, or a covariance matrix.
        absolute_sigma: If False, the covariance is scaled by the residuals' own variance.
        bounds: (low, high), each a number, None, or in the shape of `p0`. Equal ones fix a value.
        loss: "linear", "soft_l1", "huber", "cauchy", "arctan", or "poisson" for counts.
        f_scale: The weighted residual at which a robust loss sets in.
        nan_policy: "omit" leaves out the points that are NaN. None and "raise" refuse them.
        per_fit: Which of "xdata" and "sigma" have a part for each fit, if shapes are ambiguous.
        progress: Show a bar once the run has taken two seconds.
        jac: `jac(xdata, *values)` gives the derivatives, in the shape (points, parameters).
        method: Accepted from SciPy's scripts. It changes nothing.
        check_finite: Accepted from SciPy's scripts. The data are always checked.
        full_output: Return SciPy's tuple (values, covariance, infodict, message, flag).
        scipy_keywords: `maxfev` or `max_nfev` limits the steps. `ftol`, `xtol` and `gtol` end
            the run sooner. SciPy's other keywords for its solvers are accepted.
    """
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be None, 'raise' or 'omit', got {nan_policy!r}.")
    per_fit = [per_fit] if isinstance(per_fit, str) else per_fit
    if not set(per_fit or ()) <= {"xdata", "sigma"}:
        raise ValueError(f"per_fit may name only 'xdata' and 'sigma', got {per_fit!r}.")
    if loss == "poisson" and sigma is not None:
        raise ValueError("loss='poisson' takes no sigma, since a count's variance is its mean.")
    options = parse_scipy_options(method, jac, scipy_keywords)
    loss_function = loss_named(loss, f_scale)
    tensors = [v for v in (ydata, xdata, p0, sigma, *_sides_of(bounds)) if isinstance(v, Tensor)]
    # A call in SciPy's style, without any tensor, probably has a curve written for NumPy.
    scipy_hints = p0 is None, jac, method, check_finite is not None, full_output, scipy_keywords
    prefers_arrays = any(scipy_hints) and not tensors

    with torch.inference_mode(False), torch.no_grad():
        problem = Problem(ydata, tensors[0].device if tensors else None, per_fit)
        problem.set_parameters(f, p0, bounds)
        x = as_tensor_if_numeric(xdata, problem.device)
        curve = find_curve(f, xdata, x, problem, prefers_arrays)
        gives_arrays = isinstance(curve, ArrayCurve)
        problem.leave_out_gaps(xdata, x, curve.is_x_per_fit, omits=nan_policy == "omit")
        problem.set_sigma(sigma)
        if loss == "poisson":
            _check_counts(problem)
        derivatives = Derivatives(_with_jac(curve, options, problem), problem)
        task = Task(problem, derivatives, loss_function, _tolerances(options, derivatives, problem))
        with progress_bar(len(problem.y), progress) as advance:
            answers = solve(task, options.max_steps, absolute_sigma, advance)

        result = answers.result(problem, _parameter_names(f, problem.start.shape[1]))
        if gives_arrays and result.status == "max_steps":  # SciPy raises here too.
            raise RuntimeError("Optimal parameters not found within maxfev steps. Try another p0.")
        warn_of_doubts(task, answers, result.names)
        result = _in_arrays(result) if gives_arrays else result
        return _full_output(task, answers, result, gives_arrays) if full_output else result


def _check_counts(problem: Problem) -> None:
    """Raise if a point that is not left out is negative, and so cannot be a count."""
    is_count = ~(problem.y < 0)
    if problem.kept is not None:
        is_count = is_count | ~problem.kept
    problem.check(is_count, "ydata is negative", "loss='poisson' is for counts.")


def _sides_of(bounds: Any) -> list[Any]:
    """Return the entries of `bounds` if it is a list or a tuple, and otherwise none."""
    return list(bounds) if isinstance(bounds, list | tuple) else []


def _with_jac(curve: Curve, options: ScipyOptions, problem: Problem) -> Curve:
    """Return the curve, with the user's `jac` for its derivatives if one was given."""
    return curve if options.jac is None else WithJacobian(curve, options.jac, problem.points)


def _tolerances(options: ScipyOptions, derivatives: Derivatives, problem: Problem) -> Tolerances:
    """Return the tolerances at which a fit ends.

    A single fit goes on until the decrease of its loss is lost in rounding. Several fits in one
    call stop a few digits sooner.
    """
    resolution = derivatives.epsilon ** (1.0 if problem.is_single else _MANY_FITS_EXPONENT)
    return Tolerances(
        resolution=resolution,
        gain=options.ftol or 0,
        step=options.xtol or 0,
        gradient=options.gtol or 0,
    )


def _parameter_names(f: Callable[..., Any], count: int) -> tuple[str, ...]:
    """Return the parameters' names in `f`. One that has no name there is "p" and its index."""
    code = getattr(f, "__code__", None)
    names = code.co_varnames[: code.co_argcount] if code else ()
    skipped = 2 if inspect.ismethod(f) else 1  # xdata, and a method's `self`.
    names = names[skipped:][:count]
    return (*names, *(f"p{k}" for k in range(len(names), count)))


def _in_arrays(result: FitResult) -> FitResult:
    """Return the result with NumPy arrays and scalars in place of its tensors."""
    fields = {name: v for name, v in vars(result).items() if isinstance(v, Tensor)}
    return dataclasses.replace(result, **{name: as_array(v)[()] for name, v in fields.items()})


def _full_output(task: Task, answers: Answers, result: FitResult, gives_arrays: bool) -> Any:
    """Return SciPy's `full_output`: (values, covariance, infodict, message, flag)."""
    problem = task.problem
    rows = torch.arange(len(problem.y), device=problem.y.device)
    details = {"nfev": task.derivatives.evaluations}
    residuals = task.derivatives.residuals(answers.values, rows).reshape(*problem.batch, -1)
    details["fvec"] = as_array(residuals) if gives_arrays else residuals  # type: ignore[assignment]
    worst = int(answers.statuses.max())
    flag = _SCIPY_SUCCESS if worst == CONVERGED else _SCIPY_FAILURE
    return result.values, result.covariance, details, STATUSES[worst], flag
