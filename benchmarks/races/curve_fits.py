"""`curve_fit` beside SciPy's: one fit, many fits, fits to mere noise, and a million fits."""

import contextlib
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import scipy.optimize
import torch

from benchmarks.support.measuring import Result, in_parallel, spread
from torch_gnr import curve_fit

_PEAK_START = [5.0, 0.0, 1.0, 0.0]
_SPOT_START = [150.0, 4.0, 4.0, 1.5, 5.0]
_SINGLE_FITS = 30
_Ratios = Callable[[np.random.Generator], tuple[float, float]]
"""Returns our seconds and SciPy's."""


def _peak(library: ModuleType) -> Callable[..., Any]:
    def peak(x: Any, height: Any, centre: Any, width: Any, floor: Any) -> Any:
        return floor + height * library.exp(-0.5 * ((x - centre) / width) ** 2)

    return peak


def _spot(library: ModuleType) -> Callable[..., Any]:
    def spot(pixels: Any, height: Any, x: Any, y: Any, width: Any, floor: Any) -> Any:
        squares = (pixels[0] - x) ** 2 + (pixels[1] - y) ** 2
        return floor + height * library.exp(squares / (-2 * width**2))

    return spot


def _peaks(
    random: np.random.Generator, count: int, points: int, empty: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Draw noisy peaks. The first `empty` ones have no height."""
    x = np.linspace(-5, 5, points)
    heights = random.uniform(5, 10, (count, 1))
    heights[:empty] = 0
    centres = random.uniform(-1, 1, (count, 1))
    widths = random.uniform(0.7, 1.3, (count, 1))
    y = random.normal(0, 0.3, (count, points))
    for first in range(0, count, 10_000):  # In parts, so that drawing does not set the peak memory.
        part = slice(first, first + 10_000)
        y[part] += _peak(np)(x, heights[part], centres[part], widths[part], 1)
    return x, y


def _seconds(call: Callable[[], object]) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def _scipy_loop(curve: Callable[..., Any], x: np.ndarray, y: np.ndarray, start: Any) -> None:
    for row in y:
        with contextlib.suppress(RuntimeError):
            scipy.optimize.curve_fit(curve, x, row, start)


def _one_fit(library: ModuleType, points: int, random: np.random.Generator) -> tuple[float, float]:
    x, y = _peaks(random, _SINGLE_FITS, points)
    ours = _seconds(lambda: [curve_fit(_peak(library), x, row, _PEAK_START) for row in y])
    theirs = _seconds(lambda: _scipy_loop(_peak(np), x, y, _PEAK_START))
    return ours / _SINGLE_FITS, theirs / _SINGLE_FITS


def _spots(random: np.random.Generator) -> tuple[float, float]:
    pixels = np.mgrid[:9, :9].reshape(2, -1).astype(float)
    truth = np.array([200, 4, 4, 1.3, 10]) * random.uniform(0.8, 1.2, (10_000, 5))
    counts = random.poisson(_spot(np)(pixels, *truth.T[..., None])).astype(float)
    ours = _seconds(lambda: curve_fit(_spot(torch), pixels, counts, _SPOT_START, progress=False))
    return ours, _seconds(lambda: _scipy_loop(_spot(np), pixels, counts, _SPOT_START))


def _noisy_pixels(random: np.random.Generator) -> tuple[float, float]:
    x, y = _peaks(random, 1000, 40, empty=100)
    ours = _seconds(lambda: curve_fit(_peak(torch), x, y, _PEAK_START, progress=False))
    return ours, _seconds(lambda: _scipy_loop(_peak(np), x, y, _PEAK_START))


_RACES: dict[str, _Ratios] = {
    "one peak, 40 points": partial(_one_fit, torch, 40),
    "one peak, 1,000 points": partial(_one_fit, torch, 1000),
    "one peak in NumPy, 40 points": partial(_one_fit, np, 40),
    "10,000 spots": _spots,
    "1,000 peaks, a tenth only noise": _noisy_pixels,
}


def curve_fits(seeds: int) -> Result:
    """Time both to their own ends, with the covariance."""
    result = Result()
    _noisy_pixels(np.random.default_rng(0))  # One-time imports are not timed.
    for name, race in _RACES.items():
        times = [race(np.random.default_rng(seed)) for seed in range(seeds)]
        ours, theirs = (1e3 * statistics.median(column) for column in zip(*times, strict=True))
        ratios = spread(own / other for own, other in times)
        result.rows.append({"fit": name, "ours, ms": ours, "SciPy, ms": theirs, "ratio": ratios})
    return result


def _fit_in_a_new_process(count: int) -> dict[str, object]:
    x, y = _peaks(np.random.default_rng(0), count, 25)
    curve_fit(_peak(torch), x, y[:2], _PEAK_START)
    before = _largest_resident_megabytes()
    seconds = _seconds(lambda: curve_fit(_peak(torch), x, y, _PEAK_START, progress=False))
    return {
        "fits": count,
        "time a fit, µs": 1e6 * seconds / count,
        "peak before the call, MB": before,
        "peak after it, MB": _largest_resident_megabytes(),
    }


def _largest_resident_megabytes() -> float:
    """Ask Linux. `getrusage` would include the peak of the parent process."""
    kilobytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return int(kilobytes) * 1024 / 1e6


def million_fits(seeds: int) -> Result:
    """Fit peaks of 25 points, once for each count, and read the whole process's peak memory."""
    result = Result()
    for count in (100_000, 1_000_000):
        result.rows += in_parallel(_fit_in_a_new_process, [count])
    return result
