"""Fits with standard errors, called as in SciPy."""

import contextlib
import dataclasses
import inspect
import itertools
import math
import time
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from .arrays import as_array, as_tensor_if_numeric
from .curves import ArrayCurve, Curve, WithJacobian, find_curve
from .derivatives import Derivatives
from .linearised import Linearised, Task, Tolerances
from .loss_functions import loss_named
from .problem import Problem
from .result import FitResult
from .runs import Tick, blocks, fit_many, fit_one
from .scipy_options import ScipyOptions, parse_scipy_options, warning_class
from .signs import with_starting_signs

_STEPS_FOR_ONE = 1000
_STEPS_FOR_MANY = 550
_FITS_AT_ONCE = 2**15  # The optimizer keeps a few small matrices for each.
_BAR_DELAY = 2.0  # Seconds.
_STATUSES = ("converged", "stalled", "max_steps")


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
        f: The curve of one fit, in torch operations, NumPy or any other code.
        xdata: Any object that `f` takes. An array may have a part for each fit.
        ydata: The points in its last dimension. Any dimensions before it are separate fits.
        p0: Where to start, for all fits or for each. None starts each parameter at 1.
        sigma: The points' standard deviations, for all fits or for each, or a covariance matrix.
        absolute_sigma: If False, the covariance is scaled by the residuals' own variance.
        bounds: (low, high), each a number, None, or in the shape of `p0`. Equal ones fix a value.
        loss: "linear", "soft_l1", "huber", "cauchy", "arctan", or "poisson" for counts.
        f_scale: The weighted residual at which a robust loss sets in.
        nan_policy: "omit" leaves out the points that are NaN. None and "raise" refuse them.
        per_fit: Which of "xdata" and "sigma" have a part for each fit, if shapes leave it open.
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
    tensors = [v for v in (ydata, xdata, p0, sigma, *_listed(bounds)) if isinstance(v, Tensor)]
    only_scipy_had = p0 is None, jac, method, check_finite is not None, full_output, scipy_keywords

    with torch.inference_mode(False), torch.no_grad():
        problem = Problem(ydata, tensors[0].device if tensors else None, per_fit)
        problem.set_parameters(f, p0, bounds)
        x = as_tensor_if_numeric(xdata, problem.device)
        curve = find_curve(f, xdata, x, problem, prefers_arrays=any(only_scipy_had) and not tensors)
        gives_arrays = isinstance(curve, ArrayCurve)
        problem.leave_out_gaps(xdata, x, curve.is_own, omits=nan_policy == "omit")
        problem.set_sigma(sigma)
        if loss == "poisson":
            is_count = (
                ~(problem.y < 0) if problem.kept is None else ~(problem.y < 0) | ~problem.kept
            )
            problem.check(is_count, "ydata is negative", "loss='poisson' is for counts.")
        derivatives = Derivatives(_with_jac(curve, options, problem), problem)
        task = Task(problem, derivatives, loss_function, _tolerances(options, derivatives, problem))
        with _progress(len(problem.y), progress) as tick:
            answers = _solve(task, options.max_steps, absolute_sigma, tick)

        result = answers.result(problem, _names(f, problem.start.shape[1]))
        if gives_arrays and result.status == "max_steps":  # A script for SciPy counts on this.
            raise RuntimeError("Optimal parameters not found within maxfev steps. Try another p0.")
        _warn_of_doubts(task, answers, result.names)
        result = _in_arrays(result) if gives_arrays else result
        return _with_details(task, answers, result, gives_arrays) if full_output else result


def _listed(bounds: Any) -> list[Any]:
    return list(bounds) if isinstance(bounds, list | tuple) else []


def _with_jac(curve: Curve, options: ScipyOptions, problem: Problem) -> Curve:
    return curve if options.jac is None else WithJacobian(curve, options.jac, problem.points)


def _tolerances(options: ScipyOptions, derivatives: Derivatives, problem: Problem) -> Tolerances:
    """One fit goes on while its loss can show a gain. Many stop a few digits sooner."""
    resolution = derivatives.epsilon ** (1.0 if problem.is_single else 0.75)
    return Tolerances(resolution, options.ftol or 0, options.xtol or 0, options.gtol or 0)


class _Answers:
    """What is known of each fit at its end."""

    def __init__(self, task: Task, is_absolute: bool) -> None:
        self._task = task
        self._is_absolute = is_absolute  # Whether `sigma` gives the errors' size.
        count, width = task.problem.start.shape
        self.values = task.problem.start.clone()
        self.covariance = self.values.new_empty(count, width, width)
        self.losses = self.values.new_empty(count)
        self.statuses = torch.zeros_like(self.losses, dtype=torch.int64)  # Places in `_STATUSES`.

    def record(self, fits: Linearised, is_out_of_steps: Tensor) -> None:
        """Take in the ends of these fits. The Jacobian has the last word on convergence."""
        rows = fits.rows
        self.values[rows] = self._task.derivatives.with_fixed(fits.polished(), rows)
        self.covariance[rows] = fits.covariance(self._is_absolute)
        self.losses[rows] = fits.losses
        is_converged = fits.is_resolved | (fits.is_borne_out() & ~is_out_of_steps)
        self.statuses[rows] = (1 + is_out_of_steps.long()).masked_fill_(is_converged, 0)

    def result(self, problem: Problem, names: tuple[str, ...]) -> FitResult:
        """Give everything the fits' dimensions."""

        def shaped(tensor: Tensor) -> Tensor:
            return tensor.reshape((*problem.batch, *tensor.shape[1:]))

        def named(codes: Any) -> Any:
            return [*map(named, codes)] if isinstance(codes, list) else _STATUSES[codes]

        return FitResult(
            values=shaped(self.values),
            covariance=shaped(self.covariance),
            errors=shaped(self.covariance.diagonal(0, 1, 2).sqrt()),
            rss=shaped(self.losses),
            status=named(shaped(self.statuses).tolist()),
            converged=shaped(self.statuses == 0),
            names=names,
        )


def _solve(task: Task, max_steps: int | None, is_absolute: bool, tick: Tick) -> _Answers:
    """Fit all curves. Where the derivatives prove wrong at the answer, fit on from there."""
    answers = _Answers(task, is_absolute)
    rows = torch.arange(len(task.problem.y), device=task.problem.y.device)
    if task.problem.is_single:
        _solve_one(task, rows, max_steps or _STEPS_FOR_ONE, answers, tick)
        return answers
    losses = [task.losses(task.problem.start[block], rows[block]) for block in blocks(task, rows)]
    _check_start(task.problem, torch.cat(losses))
    for some_rows in rows.split(_FITS_AT_ONCE):
        _solve_many(task, some_rows, max_steps or _STEPS_FOR_MANY, answers, tick)
    return answers


def _solve_one(task: Task, rows: Tensor, steps: int, answers: _Answers, tick: Tick) -> None:
    start = Linearised(task, task.problem.start, rows)
    _check_start(task.problem, start.losses)
    fit = start.checked()
    was_right = False
    while not was_right:
        end, reason = fit_one(task, fit, steps, tick)
        signed = with_starting_signs(task, end.p, rows)
        end = end if signed is end.p else Linearised(task, signed, rows)
        fit = end.checked()
        was_right = fit is end
    answers.record(fit, torch.full_like(rows, reason == "max_steps", dtype=torch.bool))


def _solve_many(task: Task, rows: Tensor, steps: int, answers: _Answers, tick: Tick) -> None:
    values = task.problem.start[rows]
    was_right = False
    while not was_right:
        values, is_out_of_steps = fit_many(task, values, rows, steps, tick)
        was_right = True
        for block in blocks(task, rows):
            signed = with_starting_signs(task, values[block], rows[block])
            ends = Linearised(task, signed, rows[block])
            fits = ends.checked()
            was_right &= fits is ends
            answers.record(fits, is_out_of_steps[block])
        tick(0 if was_right else -len(rows))


def _check_start(problem: Problem, losses: Tensor) -> None:
    if math.isfinite(losses.sum()):
        return
    remedy = "Change p0. Under loss='poisson', f must also be above zero."
    problem.check(losses.isfinite(), "f is NaN or infinite at p0", remedy)


@contextlib.contextmanager
def _progress(count: int, is_shown: bool) -> Iterator[Tick]:
    """Yield a function that takes how many more fits are done. The bar is made when it is due."""
    start = time.monotonic()
    bars: list[tqdm[Any]] = []
    done = 0

    def tick(more: int) -> None:
        nonlocal done
        done += more
        if is_shown and not bars and time.monotonic() - start > _BAR_DELAY:
            bars.append(tqdm(total=count, unit="fit", miniters=0))
        for bar in bars:
            bar.update(done - bar.n)

    try:
        yield tick
        tick(count - done)
    finally:
        for bar in bars:
            bar.close()


def _warn_of_doubts(task: Task, answers: _Answers, names: tuple[str, ...]) -> None:
    """Say once what went wrong, for all fits."""
    problem = task.problem
    messages = []
    if any(task.derivatives.distrusted):
        listed = ", ".join(itertools.compress(names, task.derivatives.distrusted))
        messages.append(
            f"The derivative by {listed} is NaN, missing or wrong, so differences are used for it. "
            "The fit holds, and is only slower."
        )
    for code in sorted({*answers.statuses.tolist()} - {0}):
        where = problem.which(answers.statuses == code)
        messages.append(f"The run ended as {_STATUSES[code]!r}{where}. Try another p0, or bounds.")
    is_unknown = answers.covariance.diagonal(0, 1, 2).isinf()
    if is_unknown.any():
        listed = ", ".join(itertools.compress(names, is_unknown.any(0)))
        messages.append(
            f"The data do not determine {listed}{problem.which(is_unknown.any(1))}. The standard "
            "error is infinite. Fix a parameter, add data, or try another p0."
        )
    for message in messages:
        warnings.warn(message, warning_class(), stacklevel=3)


def _names(f: Callable[..., Any], count: int) -> tuple[str, ...]:
    code = getattr(f, "__code__", None)
    names = code.co_varnames[: code.co_argcount] if code else ()
    names = names[1 + inspect.ismethod(f) :][:count]
    return (*names, *(f"p{k}" for k in range(len(names), count)))


def _in_arrays(result: FitResult) -> FitResult:
    fields = {name: v for name, v in vars(result).items() if isinstance(v, Tensor)}
    return dataclasses.replace(result, **{name: as_array(v)[()] for name, v in fields.items()})


def _with_details(task: Task, answers: _Answers, result: FitResult, gives_arrays: bool) -> Any:
    """Return what SciPy does under `full_output`. Its flag is 1 on success, and 5 otherwise."""
    problem = task.problem
    rows = torch.arange(len(problem.y), device=problem.y.device)
    details = {"nfev": task.derivatives.evaluations}
    residuals = task.derivatives.residuals(answers.values, rows).reshape(*problem.batch, -1)
    details["fvec"] = as_array(residuals) if gives_arrays else residuals  # type: ignore[assignment]
    worst = int(answers.statuses.max())
    return result.values, result.covariance, details, _STATUSES[worst], 5 if worst else 1
