"""Clocks, peak memory and result tables."""

import contextlib
import math
import multiprocessing
import os
import statistics
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, TypeVar

import torch

T = TypeVar("T")
Curve = list[tuple[float, float]]
"""(seconds, error) pairs."""


@dataclass
class Result:
    """`curves` maps a panel's title to each optimizer's curve for each seed."""

    rows: list[dict[str, object]] = field(default_factory=list)
    curves: dict[str, dict[str, list[Curve]]] = field(default_factory=dict)
    targets: dict[str, float] = field(default_factory=dict)
    ratios: list[float] = field(default_factory=list)
    losses: dict[str, dict[str, list[float]]] = field(default_factory=dict)

    def table(self) -> str:
        columns = list(dict.fromkeys(key for row in self.rows for key in row))
        lines = [columns, ["---"] * len(columns)]
        lines += [[_cell(row.get(key, "")) for key in columns] for row in self.rows]
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if not math.isfinite(value):
        return "not reached" if value > 0 else "–"
    return f"{value:.0f}" if 100 <= value < 1e6 else f"{value:.3g}"


def spread(values: Iterable[float]) -> str:
    """The median, and the range where there is one."""
    values = list(values)
    middle, low, high = (_cell(float(f(values))) for f in (statistics.median, min, max))
    return middle if low == high else f"{middle} ({low} to {high})"


def prepare_process() -> None:
    """Make the settings that all optimizers are timed under. Call it after all imports."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    warnings.simplefilter("ignore")
    # A peer's import sets this. Each step of PyTorch's own optimizers would then load a library.
    os.environ.pop("PYTORCH_NVML_BASED_CUDA_CHECK", None)


def _start_worker() -> None:
    prepare_process()
    torch.optim.SGD([torch.zeros(1)]).step()  # The first optimizer imports a great deal.


def in_parallel(function: Callable[[Any], T], jobs: Iterable[Any]) -> list[T]:
    """One process for each core, with one thread each. `TORCH_GNR_WORKERS` sets another number."""
    workers = int(os.environ.get("TORCH_GNR_WORKERS", os.cpu_count() or 1))
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker) as pool:
        return list(pool.map(function, jobs))


def time_to(curves: Iterable[Curve], target: float) -> float:
    """The median over seeds, which is infinite if most never get there."""
    return statistics.median(
        next((seconds for seconds, error in curve if error <= target), math.inf) for curve in curves
    )


class _Finished(Exception):
    pass


def timed_curve(
    run: Callable[[Callable[[], None]], object],
    error: Callable[[], float],
    target: float,
    limit: float,
    spacing: float = 0.0,
) -> Curve:
    """`run` calls its argument whenever it has a new point. The clock stands still meanwhile.

    Points that come within `spacing` seconds of the last one are passed over.
    """
    curve: Curve = []
    origin = time.process_time()

    def look() -> None:
        nonlocal origin
        spent = time.process_time() - origin
        if spent > limit and curve:
            raise _Finished
        if curve and spent < curve[-1][0] + spacing:
            return
        curve.append((spent, error()))
        if curve[-1][1] <= target:
            raise _Finished
        origin = time.process_time() - spent

    with contextlib.suppress(_Finished):
        run(look)
    return curve


def median_seconds(*calls: Callable[[], object], repeats: int = 15) -> list[float]:
    """The calls take turns, so that a slow spell of the machine hits all alike."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(repeats + 1):
        for call, spent in zip(calls, times, strict=True):
            start = time.process_time()
            call()
            spent.append(time.process_time() - start)
    return [statistics.median(spent[1:]) for spent in times]


def peak_megabytes(call: Callable[[], object], arrays: bool = False) -> float:
    """The most that PyTorch, or NumPy for `arrays`, holds beyond what it held before the call."""
    if arrays:
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / 1e6
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        profile._parse_kineto_results = lambda result: []  # Only the raw events are needed.
        call()
    events = [e for e in profile.kineto_results.events() if e.name() == "[memory]"]
    return max(accumulate(e.nbytes() for e in sorted(events, key=lambda e: e.start_ns()))) / 1e6
