"""Noisy Gaussian peaks on a line and spots on pixels, as `curve_fit` takes them.

A model is made for a library, `numpy` or `torch`, so that SciPy and ours fit the same formula.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

PEAK_GUESS = [5.0, 0.0, 1.0, 0.0]  # Height, centre, width and floor.
SPOT_GUESS = [150.0, 4.0, 4.0, 1.5, 5.0]  # Height, x, y, width and floor.
_TYPICAL_SPOT = [200, 4, 4, 1.3, 10]
_PEAKS_IN_A_CHUNK = 10_000  # Peaks are computed in chunks, so as not to set the peak memory.


def peak_model(library: ModuleType) -> Callable[..., Any]:
    """Return the formula of a Gaussian peak over a constant floor."""

    def peak(x: Any, height: Any, centre: Any, width: Any, floor: Any) -> Any:
        return floor + height * library.exp(-0.5 * ((x - centre) / width) ** 2)

    return peak


def spot_model(library: ModuleType) -> Callable[..., Any]:
    """Return the formula of a round Gaussian spot over a constant floor, on pixels (2, points)."""

    def spot(pixels: Any, height: Any, x: Any, y: Any, width: Any, floor: Any) -> Any:
        squared_distances = (pixels[0] - x) ** 2 + (pixels[1] - y) ** 2
        return floor + height * library.exp(squared_distances / (-2 * width**2))

    return spot


def draw_peaks(
    random: np.random.Generator, count: int, points: int, flat_count: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return x, (points,), and random peaks with Gaussian noise, (count, points).

    The first `flat_count` have no height, and so are only noise.
    """
    x = np.linspace(-5, 5, points)
    heights = random.uniform(5, 10, (count, 1))
    heights[:flat_count] = 0
    centres = random.uniform(-1, 1, (count, 1))
    widths = random.uniform(0.7, 1.3, (count, 1))
    y = random.normal(0, 0.3, (count, points))
    peak = peak_model(np)
    for first in range(0, count, _PEAKS_IN_A_CHUNK):
        chunk = slice(first, first + _PEAKS_IN_A_CHUNK)
        y[chunk] += peak(x, heights[chunk], centres[chunk], widths[chunk], floor=1)
    return x, y


def draw_spots(random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the coordinates of 9 × 9 pixels, (2, 81), and spots' Poisson counts, (count, 81)."""
    pixels = np.mgrid[:9, :9].reshape(2, -1).astype(float)
    parameters = np.array(_TYPICAL_SPOT) * random.uniform(0.8, 1.2, (count, 5))
    height, x, y, width, floor = parameters.T[..., None]  # Each is (count, 1).
    expected_counts = spot_model(np)(pixels, height, x, y, width, floor)
    return pixels, random.poisson(expected_counts).astype(float)
