"""Our `curve_fit` beside SciPy's: one fit, many fits, fits to mere noise, and a million fits."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.peers.least_squares_solvers import fit_rows_with_scipy
from benchmarks.problems.gaussian_curves import (
    PEAK_GUESS,
    SPOT_GUESS,
    draw_peaks,
    draw_spots,
    peak_model,
    spot_model,
)
from benchmarks.support.measuring import Result, format_spread, in_parallel
from torch_gnr import curve_fit

_SINGLE_FITS = 30  # The time of a single fit is the mean over so many.


class _Times(NamedTuple):
    """The seconds that both took on the same data."""

    our_seconds: float
    scipy_seconds: float


def _time_call(call: Callable[[], object]) -> float:
    """Return the seconds that one call takes."""
    start = time.process_time()
    call()
    return time.process_time() - start


def _time_single_fit(library: ModuleType, points: int, random: np.random.Generator) -> _Times:
    """Time a call that fits one peak. Our model is written with `library`, NumPy or PyTorch."""
    x, y = draw_peaks(random, _SINGLE_FITS, points)
    our_seconds = _time_call(
        lambda: [curve_fit(peak_model(library), x, row, PEAK_GUESS) for row in y]
    )
    scipy_seconds = _time_call(lambda: fit_rows_with_scipy(peak_model(np), x, y, PEAK_GUESS))
    return _Times(our_seconds / _SINGLE_FITS, scipy_seconds / _SINGLE_FITS)


def _time_many_spots(random: np.random.Generator) -> _Times:
    """Time 10,000 fits of spots: ours in one call, and SciPy's in a loop."""
    pixels, counts = draw_spots(random, count=10_000)
    our_seconds = _time_call(
        lambda: curve_fit(spot_model(torch), pixels, counts, SPOT_GUESS, progress=False)
    )
    scipy_seconds = _time_call(
        lambda: fit_rows_with_scipy(spot_model(np), pixels, counts, SPOT_GUESS)
    )
    return _Times(our_seconds, scipy_seconds)


def _time_peaks_among_noise(random: np.random.Generator) -> _Times:
    """Time 1,000 fits of peaks, of which a tenth have no peak to find."""
    x, y = draw_peaks(random, count=1000, points=40, flat_count=100)
    our_seconds = _time_call(lambda: curve_fit(peak_model(torch), x, y, PEAK_GUESS, progress=False))
    scipy_seconds = _time_call(lambda: fit_rows_with_scipy(peak_model(np), x, y, PEAK_GUESS))
    return _Times(our_seconds, scipy_seconds)


_RACES: dict[str, Callable[[np.random.Generator], _Times]] = {
    "one peak, 40 points": partial(_time_single_fit, torch, 40),
    "one peak, 1,000 points": partial(_time_single_fit, torch, 1000),
    "one peak in NumPy, 40 points": partial(_time_single_fit, np, 40),
    "10,000 spots": _time_many_spots,
    "1,000 peaks, a tenth only noise": _time_peaks_among_noise,
}


def curve_fits(seeds: int) -> Result:
    """Time ours and SciPy's until each stops by itself, including the covariance of the fit."""
    result = Result()
    _time_peaks_among_noise(np.random.default_rng(0))  # One-time imports are not timed.
    for name, time_both in _RACES.items():
        runs = [time_both(np.random.default_rng(seed)) for seed in range(seeds)]
        result.rows.append(
            {
                "fit": name,
                "ours, ms": 1e3 * statistics.median(run.our_seconds for run in runs),
                "SciPy, ms": 1e3 * statistics.median(run.scipy_seconds for run in runs),
                "ratio": format_spread(run.our_seconds / run.scipy_seconds for run in runs),
            }
        )
    return result


def _peak_resident_megabytes() -> float:
    """Return the most memory that this process has held so far. It works only on Linux.

    `getrusage` would include the peak of the parent process.
    """
    status = Path("/proc/self/status").read_text()
    kilobytes = status.split("VmHWM:")[1].split()[0]
    return int(kilobytes) * 1024 / 1e6


def _measure_one_call(count: int) -> dict[str, object]:
    """Fit `count` peaks in one call, and return a row of its time and the process's peak memory."""
    x, y = draw_peaks(np.random.default_rng(0), count, points=25)
    curve_fit(peak_model(torch), x, y[:2], PEAK_GUESS)  # One-time imports are not measured.
    megabytes_before = _peak_resident_megabytes()
    seconds = _time_call(lambda: curve_fit(peak_model(torch), x, y, PEAK_GUESS, progress=False))
    return {
        "fits": count,
        "time a fit, µs": 1e6 * seconds / count,
        "peak before the call, MB": megabytes_before,
        "peak after it, MB": _peak_resident_megabytes(),
    }


def million_fits(seeds: int) -> Result:
    """Fit up to a million peaks of 25 points in one call, and give the time and the peak memory.

    Each count runs once, in a new process, since the peak is that of the whole process.
    """
    result = Result()
    for count in (100_000, 1_000_000):
        result.rows += in_parallel(_measure_one_call, [count])
    return result
