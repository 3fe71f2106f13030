"""Ours against L-BFGS on published test functions and on users' jobs, in float64.

With f₀ the first loss and f* the minimum that trial runs find, both are timed to the loss

    f* + 10⁻⁸ (f₀ − f*).
"""

import contextlib
import math
import statistics
import time
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks.peers.closure_minimizers import Minimizer, minimize_with_lbfgs, minimize_with_ours
from benchmarks.problems.lbfgs_jobs import JOBS, Job
from benchmarks.problems.published import FUNCTIONS
from benchmarks.support.measuring import (
    Curve,
    Result,
    format_spread,
    in_parallel,
    median_time_to_target,
)

_TIME_LIMIT = 4.0  # Seconds for each run.
_ACCURACY = 1e-8  # The share of the whole decrease that the target leaves.
_SAME_MINIMUM_TOLERANCE = 1e-3  # Runs that end within this share of it found the same minimum.
# A smaller loss is scaled to start here, since L-BFGS's curvature test has an absolute threshold.
_LEAST_FIRST_LOSS = 1e6

_SHORT_HISTORY_LBFGS = partial(minimize_with_lbfgs, history_size=10)
_LONG_HISTORY_LBFGS = partial(minimize_with_lbfgs, history_size=100)


class _StopRun(BaseException):
    """Raised by the closure to end a run.

    It is not an `Exception`, which ours would take for the edge of the loss's domain.
    """


class _Times(NamedTuple):
    """The seconds to the target with one seed. They are infinite if it was not reached."""

    our_seconds: float
    lbfgs_seconds: float  # With the better of the two history sizes.

    @property
    def ratio(self) -> float:
        """Our time over L-BFGS's. It is infinite if ours missed the target, even if both did."""
        if self.our_seconds == math.inf:
            return math.inf
        return self.our_seconds / self.lbfgs_seconds


def _make_problem(name: str, seed: int) -> Job:
    """Return the parameters and the loss function of a user's job or of a published function."""
    torch.manual_seed(seed)
    if name in JOBS:
        return JOBS[name]()
    function, start = FUNCTIONS[name]
    x = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    return [x], lambda: function(x)


def _loss_curve(name: str, seed: int, minimize: Minimizer, target: float = -math.inf) -> Curve:
    """Run until the target or the time limit, and return each finite loss that the closure gave.

    The optimizer sees a scaled loss if it starts small, as L-BFGS needs. The curve is not scaled.
    """
    parameters, compute_loss = _make_problem(name, seed)
    loss_scale = max(1.0, _LEAST_FIRST_LOSS / abs(compute_loss().item()))
    curve: Curve = []

    def closure() -> Tensor:
        for parameter in parameters:
            parameter.grad = None
        loss = compute_loss()
        seconds = time.process_time() - start
        value = loss.item()
        curve.append((seconds, value))
        if seconds > _TIME_LIMIT or value <= target:
            raise _StopRun
        loss = loss_scale * loss
        loss.backward()
        return loss

    start = time.process_time()
    with contextlib.suppress(_StopRun):
        minimize(parameters, closure)
    return [(seconds, value) for seconds, value in curve if math.isfinite(value)]


def _find_target(name: str, seed: int) -> float:
    """Run ours and L-BFGS to their ends, and return the loss that both are then timed to.

    On a published function, two runs that end close together found the same minimum, and the lower
    end counts as f*. Otherwise, and on every user's job, the higher end does.
    """
    our_curve = _loss_curve(name, seed, minimize_with_ours)
    lbfgs_curve = _loss_curve(name, seed, _LONG_HISTORY_LBFGS)
    _, first_loss = our_curve[0]
    our_end = min(loss for _, loss in our_curve)
    lbfgs_end = min(loss for _, loss in lbfgs_curve)
    lower_end, higher_end = sorted([our_end, lbfgs_end])

    is_same_minimum = higher_end - lower_end < _SAME_MINIMUM_TOLERANCE * (first_loss - lower_end)
    minimum = lower_end if is_same_minimum and name in FUNCTIONS else higher_end
    return minimum + _ACCURACY * (first_loss - minimum)


def _seconds_to_target(name: str, seed: int, minimize: Minimizer, target: float) -> float:
    """Return the time that one run needs to reach the target, or infinity."""
    return median_time_to_target([_loss_curve(name, seed, minimize, target)], target)


def _race_on_problem(seeds: int, name: str) -> tuple[int, list[_Times]]:
    """Return the problem's number of variables, and the times for each seed."""
    torch.set_default_dtype(torch.float64)
    times = []
    target = math.nan
    for seed in range(seeds):
        if seed == 0 or name in JOBS:  # A published function is the same for every seed.
            target = _find_target(name, seed)
        our_seconds = _seconds_to_target(name, seed, minimize_with_ours, target)
        lbfgs_seconds = min(
            _seconds_to_target(name, seed, _SHORT_HISTORY_LBFGS, target),
            _seconds_to_target(name, seed, _LONG_HISTORY_LBFGS, target),
        )
        times.append(_Times(our_seconds, lbfgs_seconds))
    parameters, _ = _make_problem(name, seed=0)
    return sum(parameter.numel() for parameter in parameters), times


def suite(seeds: int) -> Result:
    """Give our time and L-BFGS's on each problem, and the median of their ratios."""
    result = Result()
    names = [*FUNCTIONS, *JOBS]
    races = in_parallel(partial(_race_on_problem, seeds), names)
    for name, (variables, runs) in zip(names, races, strict=True):
        ratios = [run.ratio for run in runs]
        result.ratios.append(statistics.median(ratios))
        result.rows.append(
            {
                "problem": name,
                "variables": variables,
                "ours, ms": 1e3 * statistics.median(run.our_seconds for run in runs),
                "L-BFGS, ms": 1e3 * statistics.median(run.lbfgs_seconds for run in runs),
                "ratio": format_spread(ratios),
            }
        )
    result.rows.append({"problem": "median", "ratio": statistics.median(result.ratios)})
    return result
