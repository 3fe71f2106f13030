"""Ours against L-BFGS on published test functions and on users' jobs, in float64."""

import contextlib
import math
import statistics
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from benchmarks.problems.lbfgs_jobs import JOBS, Job
from benchmarks.problems.published import FUNCTIONS
from benchmarks.support.measuring import Curve, Result, in_parallel, spread, time_to
from torch_gnr import GradRegNewton

_SECONDS = 4.0
_ACCURACY = 1e-8  # Of the decrease from the start to the worse of the two minima.


class _Enough(BaseException):
    """Not an `Exception`, which ours would take for the edge of the loss's domain."""


def _job(name: str, seed: int) -> Job:
    torch.manual_seed(seed)
    if name in JOBS:
        return JOBS[name]()
    function, start = FUNCTIONS[name]
    x = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    return [x], lambda: function(x)


def _ours(parameters: list[Tensor], closure: Callable[[], Tensor]) -> None:
    GradRegNewton(parameters).minimize(closure, 10**6, progress=False)


def _lbfgs(history: int, parameters: list[Tensor], closure: Callable[[], Tensor]) -> None:
    settings = dict(tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe")
    with contextlib.suppress(IndexError, torch.linalg.LinAlgError):
        torch.optim.LBFGS(parameters, max_iter=10**6, history_size=history, **settings).step(
            closure
        )


_RUNNERS = {"ours": _ours, "10": partial(_lbfgs, 10), "100": partial(_lbfgs, 100)}


def _curve(name: str, seed: int, runner: str, target: float = -math.inf) -> Curve:
    """The loss at every call. It is scaled up if it starts small, as L-BFGS needs."""
    (parameters, loss), curve = _job(name, seed), []
    scale = max(1.0, 1e6 / abs(loss().item()))

    def closure() -> Tensor:
        for parameter in parameters:
            parameter.grad = None
        value = loss()
        curve.append((time.process_time() - origin, value.item()))
        if curve[-1][0] > _SECONDS or curve[-1][1] <= target:
            raise _Enough
        (value := scale * value).backward()
        return value

    origin = time.process_time()
    with contextlib.suppress(_Enough):
        _RUNNERS[runner](parameters, closure)
    return [point for point in curve if math.isfinite(point[1])]


def _times(seeds: int, name: str) -> tuple[int, list[tuple[float, float]]]:
    """The size, and for each seed our time and that of the better L-BFGS.

    A first run to the end sets the target. Two that end within a thousandth of the whole decrease
    share the lower end's target, and others have found different minima, and share the higher's.
    """
    torch.set_default_dtype(torch.float64)
    times, target = [], math.nan
    for seed in range(seeds):
        if name in JOBS or not seed:
            whole = [_curve(name, seed, runner) for runner in ("ours", "100")]
            first, (low, high) = whole[0][0][1], sorted(min(v for _, v in c) for c in whole)
            least = low if high - low < 1e-3 * (first - low) and name in FUNCTIONS else high
            target = least + _ACCURACY * (first - least)
        ours, *theirs = (time_to([_curve(name, seed, r, target)], target) for r in _RUNNERS)
        times.append((ours, min(theirs)))
    return sum(p.numel() for p in _job(name, 0)[0]), times


def suite(seeds: int) -> Result:
    result, names, medians = Result(), [*FUNCTIONS, *JOBS], []
    for name, (size, times) in zip(names, in_parallel(partial(_times, seeds), names), strict=True):
        ratios = [ours / theirs if ours < math.inf else math.inf for ours, theirs in times]
        medians.append(statistics.median(ratios))
        ours, theirs = (1e3 * statistics.median(column) for column in zip(*times, strict=True))
        row = {"problem": name, "variables": size, "ours, ms": ours, "L-BFGS, ms": theirs}
        result.rows.append({**row, "ratio": spread(ratios)})
    result.rows.append({"problem": "median", "ratio": statistics.median(medians)})
    result.ratios = medians
    return result
