"""Plots of saved benchmark results. Points and lines are medians over the seeds."""

import math
import statistics
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from benchmarks.support.measuring import Curve, Result
from examples.support.plots import make_panels, save_figure

_MOST_COLUMNS = 3
_FLOOR_DIVISOR = 3  # Errors are clipped at the target over this, so that they fit a log axis.
_LARGEST_TARGET_ON_LOG_AXIS = 0.1  # A larger one gets a linear axis, zoomed in on the target.
_LARGEST_TIME_FACTOR = 16  # Where the performance profile ends.
_SCRIPT_OPTIMIZERS = ("tuned Adam", "ours", "Adam, 1e-3", "Prodigy")


def _line_style(optimizer: str) -> dict[str, object]:
    """Return the style of an optimizer's line. Ours is black and bold, and its variants dotted."""
    if not optimizer.startswith("ours"):
        return {"linewidth": 1.2}
    return {"color": "black", "linewidth": 2, "linestyle": "-" if optimizer == "ours" else ":"}


def _errors_at(times: np.ndarray, curve: Curve) -> np.ndarray:
    """Interpolate a curve's error at the given times. A run that has stopped keeps its last."""
    curve_times, curve_errors = zip(*curve, strict=True)
    return np.interp(times, curve_times, curve_errors)


def _draw_median_and_range(panel: Axes, optimizer: str, curves: list[Curve], floor: float) -> None:
    """Draw an optimizer's median error over time, in a band from its best to its worst seed.

    The line starts once every seed has a point. Errors under `floor` are drawn at `floor`.
    """
    times = np.unique([seconds for curve in curves for seconds, _ in curve])
    latest_start = max(curve[0][0] for curve in curves)
    times = times[times >= latest_start]
    errors = np.maximum([_errors_at(times, curve) for curve in curves], floor)  # (seeds, times)
    (line,) = panel.semilogy(times, np.median(errors, 0), label=optimizer, **_line_style(optimizer))
    panel.fill_between(
        times, errors.min(0), errors.max(0), color=line.get_color(), alpha=0.15, lw=0
    )


def _draw_race(panel: Axes, title: str, curves: dict[str, list[Curve]], target: float) -> None:
    """Draw every optimizer's error on one problem, and the target unless that is 0."""
    for optimizer, seed_curves in curves.items():
        _draw_median_and_range(panel, optimizer, seed_curves, floor=target / _FLOOR_DIVISOR)
    if target:
        panel.axhline(target, color="0.5", linestyle=":")
    if target > _LARGEST_TARGET_ON_LOG_AXIS:
        panel.set(yscale="linear", ylim=(0.85 * target, 1.8 * target))
    panel.set(title=title, xlabel="seconds", ylabel="error")
    panel.legend(fontsize="x-small")


def plot_error_curves(results: list[Result], path: Path) -> None:
    """Plot the error over time, with one panel for each problem in the results."""
    problems = [(result, title) for result in results for title in result.curves]
    columns = min(len(problems), _MOST_COLUMNS)
    if len(problems) == 4:  # A square leaves no gaps.
        columns = 2
    figure, axes = make_panels(math.ceil(len(problems) / columns), columns)
    for panel, (result, title) in zip(axes, problems, strict=False):
        _draw_race(panel, title, result.curves[title], result.targets.get(title, 0))
    for unused_panel in axes[len(problems) :]:
        unused_panel.remove()
    save_figure(figure, path)


def plot_performance_profile(results: list[Result], path: Path) -> None:
    """Plot the share of problems that ours and L-BFGS solve within a factor of the quicker one."""
    figure, (panel,) = make_panels(1, 1)
    ours_over_lbfgs = np.array(results[0].ratios)
    factors = np.geomspace(1, _LARGEST_TIME_FACTOR, 200)
    with np.errstate(divide="ignore"):  # A ratio is 0 where only ours reached the target.
        for optimizer, ratios in (("ours", ours_over_lbfgs), ("L-BFGS", 1 / ours_over_lbfgs)):
            shares = (ratios <= factors[:, None]).mean(1)
            panel.semilogx(factors, shares, label=optimizer, base=2, **_line_style(optimizer))
    panel.set(xlabel="time ÷ the quicker one's", ylabel="share of problems", ylim=(0, 1.02))
    panel.legend()
    save_figure(figure, path)


def plot_script_losses(results: list[Result], path: Path) -> None:
    """Plot by how many percent each optimizer's test loss exceeds tuned Adam's, on each script.

    The bars show the range over the seeds.
    """
    figure, (panel,) = make_panels(1, 1)
    figure.set_size_inches(7.5, 4.6)
    scripts = results[0].losses
    adam_medians = [statistics.median(script["tuned Adam"]) for script in scripts.values()]
    baselines = np.array(adam_medians)[:, None]  # (scripts, 1)
    for index, optimizer in enumerate(_SCRIPT_OPTIMIZERS):
        losses = np.array([script[optimizer] for script in scripts.values()])  # (scripts, seeds)
        percent_change = 100 * (losses - baselines) / abs(baselines)
        least, median, greatest = np.quantile(percent_change, [0, 0.5, 1], axis=1)
        heights = np.arange(len(scripts)) + 0.17 * index - 0.25  # Side by side in a script's row.
        panel.errorbar(
            median,
            heights,
            xerr=[median - least, greatest - median],
            fmt="o",
            color=_line_style(optimizer).get("color"),
            ms=4,
            label=optimizer,
        )
    panel.set_xscale("symlog", linthresh=10)
    panel.set(
        yticks=range(len(scripts)),
        yticklabels=list(scripts),
        xlabel="test loss over tuned Adam's, %",
    )
    panel.invert_yaxis()
    panel.legend(fontsize="small")
    save_figure(figure, path)
