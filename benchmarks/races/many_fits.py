"""A race on 10,000 separate least-squares fits of Gaussian spots, in float64."""

import statistics
from collections.abc import Callable

import torch
from torch import Tensor

from benchmarks.peers.spot_fitters import SPOT_FITTERS, Fitter
from benchmarks.problems.spot_batch import (
    FIRST_GUESS,
    PIXELS,
    draw_spot_batch,
    spot_brightness,
    spot_jacobians,
    spot_residuals,
)
from benchmarks.support.measuring import (
    Result,
    format_spread,
    in_parallel,
    median_time_to_target,
    timed_curve,
)
from torch_gnr import curve_fit

_SPOTS = 10_000
_TOLERANCE = 1e-7  # A fitter has arrived once the sum of squares is within this share of its least.
_TIME_LIMIT = 100  # Seconds for each run.


def _time_fitter(fitter: Fitter, counts: Tensor, start: Tensor, least_sum: Tensor) -> float:
    """Return the seconds until the sum of squares is close to `least_sum`, or infinity."""
    latest_parameters = start.clone()

    def run(record_point: Callable[[], None]) -> None:
        def on_point(parameters: Tensor) -> None:
            latest_parameters.copy_(parameters)
            record_point()

        fitter(counts, start.clone(), on_point)

    def relative_excess() -> float:
        return float(spot_residuals(counts, latest_parameters).square().sum() / least_sum - 1)

    curve = timed_curve(run, relative_excess, _TOLERANCE, _TIME_LIMIT)
    return median_time_to_target([curve], _TOLERANCE)


def _time_each_fitter(seed: int) -> dict[str, float]:
    """Draw the spots for a seed, and return each fitter's seconds on them."""
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(seed)
    true_parameters, counts = draw_spot_batch(_SPOTS)
    start = torch.tensor([FIRST_GUESS] * _SPOTS)
    spot_jacobians(counts[:2], start[:2])  # One-time imports are not timed.
    # A fit that starts from the true parameters gives the least sum of squares.
    least_sum = curve_fit(
        spot_brightness, PIXELS, counts, true_parameters, progress=False
    ).rss.sum()
    return {
        name: _time_fitter(fitter, counts, start, least_sum)
        for name, fitter in SPOT_FITTERS.items()
    }


def many_fits(seeds: int) -> Result:
    """Time each fitter until the sum of squares is within a relative 10⁻⁷ of its least."""
    runs = in_parallel(_time_each_fitter, range(seeds))
    our_seconds = statistics.median(run["ours"] for run in runs)
    result = Result()
    for name in SPOT_FITTERS:
        times = [run[name] for run in runs]
        result.rows.append(
            {
                "fitter": name,
                "seconds": format_spread(times),
                "ours ÷ this": our_seconds / statistics.median(times),
            }
        )
    return result
