"""What the benchmarks measure with: clocks, peak memory, worker processes and result tables.

Times are the CPU seconds of the measuring process, so they leave out waits for a core.
"""

import contextlib
import math
import multiprocessing
import os
import statistics
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from typing import Any, TypeVar

import torch

T = TypeVar("T")
Curve = list[tuple[float, float]]
"""The progress of one run, as (seconds, error) pairs in the order of time."""


@dataclass
class Result:
    """What a benchmark returns: the rows of its table, and the raw figures for its plot.

    Attributes:
        rows: Each maps column titles to values. A row may lack some columns.
        curves: `curves[problem][optimizer]` has one curve for each seed.
        targets: The error to reach on each problem, or 0 if there is none.
        ratios: Our time over L-BFGS's on each problem, for the performance profile.
        losses: `losses[script][optimizer]` has the test loss for each seed.
    """

    rows: list[dict[str, object]] = field(default_factory=list)
    curves: dict[str, dict[str, list[Curve]]] = field(default_factory=dict)
    targets: dict[str, float] = field(default_factory=dict)
    ratios: list[float] = field(default_factory=list)
    losses: dict[str, dict[str, list[float]]] = field(default_factory=dict)

    def table(self) -> str:
        """Return the rows as a Markdown table, with the columns in order of first appearance."""
        columns = list(dict.fromkeys(column for row in self.rows for column in row))
        lines = [columns, ["---"] * len(columns)]
        for row in self.rows:
            lines.append([_format_cell(row.get(column, "")) for column in columns])
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _format_cell(value: object) -> str:
    """Format a value for a table. An infinite time stands for a target that was not reached."""
    if not isinstance(value, float):
        return str(value)
    if value == math.inf:
        return "not reached"
    if not math.isfinite(value):
        return "–"
    if 100 <= value < 1e6:  # Whole numbers read better here than an exponent.
        return f"{value:.0f}"
    return f"{value:.3g}"


def format_spread(values: Iterable[float]) -> str:
    """Return "median (least to greatest)", or the median alone if both ends print alike."""
    values = list(values)
    median = _format_cell(float(statistics.median(values)))
    least = _format_cell(float(min(values)))
    greatest = _format_cell(float(max(values)))
    if least == greatest:
        return median
    return f"{median} ({least} to {greatest})"


def prepare_process() -> None:
    """Make the settings that all optimizers are timed under. Call it after all imports."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    warnings.simplefilter("ignore")
    # A peer's import sets this. Each step of PyTorch's own optimizers would then load a library.
    os.environ.pop("PYTORCH_NVML_BASED_CUDA_CHECK", None)


def _start_worker() -> None:
    """Prepare a new worker process for timing."""
    prepare_process()
    # The first optimizer of a process imports a great deal, which no job should pay for.
    torch.optim.SGD([torch.zeros(1)]).step()


def _run_job(function: Callable[[Any], T], job: Any) -> T:
    """Run a job in a worker. Unpickling it has imported peers, which change the settings."""
    prepare_process()
    return function(job)


def in_parallel(function: Callable[[Any], T], jobs: Iterable[Any]) -> list[T]:
    """Return `function(job)` for each job, in order, computed in new worker processes.

    There is one process for each core, with one thread each. `TORCH_GNR_WORKERS` sets another
    number. The function, the jobs and the results must be picklable.
    """
    workers = int(os.environ.get("TORCH_GNR_WORKERS", os.cpu_count() or 1))
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, mp_context=context, initializer=_start_worker) as pool:
        return list(pool.map(partial(_run_job, function), jobs))


def _first_time_at_target(curve: Curve, target: float) -> float:
    """Return the seconds at which the error first is at most `target`, or infinity."""
    for seconds, error in curve:
        if error <= target:
            return seconds
    return math.inf


def median_time_to_target(curves: Iterable[Curve], target: float) -> float:
    """Return the curves' median time to reach `target`. It is infinite if most never get there."""
    return statistics.median(_first_time_at_target(curve, target) for curve in curves)


class _RunFinished(Exception):
    """Raised from an optimizer's callback to end its run."""


def timed_curve(
    run: Callable[[Callable[[], None]], object],
    error: Callable[[], float],
    target: float,
    limit: float,
    spacing: float = 0.0,
) -> Curve:
    """Run an optimizer and return its error over time. The clock stops while `error` is measured.

    Args:
        run: Runs the optimizer. It gets a callback, which it calls whenever it has a new point.
        error: Returns the error at the current point.
        target: The run is stopped once the error is at most this.
        limit: The run is stopped after so many seconds, but not before its first point.
        spacing: A point that comes within so many seconds of the last recorded one is skipped.
    """
    curve: Curve = []
    clock_origin = time.process_time()

    def record_point() -> None:
        nonlocal clock_origin
        seconds = time.process_time() - clock_origin
        if curve:
            if seconds > limit:
                raise _RunFinished
            last_seconds, _ = curve[-1]
            if seconds < last_seconds + spacing:
                return
        current_error = error()
        curve.append((seconds, current_error))
        if current_error <= target:
            raise _RunFinished
        clock_origin = time.process_time() - seconds

    with contextlib.suppress(_RunFinished):
        run(record_point)
    return curve


def median_seconds(*calls: Callable[[], object], repeats: int = 15) -> list[float]:
    """Return each call's median time over `repeats` runs, after one run that warms it up.

    The calls take turns, so that a slow spell of the machine hits all alike.
    """
    times_by_call: list[list[float]] = [[] for _ in calls]
    for _ in range(repeats + 1):
        for call, times in zip(calls, times_by_call, strict=True):
            start = time.process_time()
            call()
            times.append(time.process_time() - start)
    return [statistics.median(times[1:]) for times in times_by_call]


def peak_megabytes(call: Callable[[], object]) -> float:
    """Return the most memory that PyTorch holds during the call, beyond what it held before."""
    return _peak_tensor_bytes(call) / 1e6


def _peak_tensor_bytes(call: Callable[[], object]) -> int:
    """Return the peak of the running sum of PyTorch's allocations and frees during the call."""
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # Silences the profiler's log.
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        profile._parse_kineto_results = lambda result: []  # Only the raw events are needed.
        call()
    events = [event for event in profile.kineto_results.events() if event.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return max(accumulate(event.nbytes() for event in events))  # A free has a negative size.
