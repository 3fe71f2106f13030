"""Plots from saved results. Each shows the median over seeds, and the range."""

import statistics
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from benchmarks.support.measuring import Curve, Result
from examples.support.plots import panels, save


def _style(name: str) -> dict[str, object]:
    if not name.startswith("ours"):
        return {"linewidth": 1.2}
    return {"color": "black", "linewidth": 2, "linestyle": "-" if name == "ours" else ":"}


def _band(panel: Axes, name: str, curves: list[Curve], floor: float) -> None:
    """A run that has stopped keeps its last error."""
    times = np.unique([seconds for curve in curves for seconds, _ in curve])
    times = times[times >= max(curve[0][0] for curve in curves)]
    errors = np.maximum([np.interp(times, *zip(*curve, strict=True)) for curve in curves], floor)
    (line,) = panel.semilogy(times, np.median(errors, 0), label=name, **_style(name))
    panel.fill_between(
        times, errors.min(0), errors.max(0), color=line.get_color(), alpha=0.15, lw=0
    )


def races(results: list[Result], path: Path) -> None:
    found = [
        (title, runs, r.targets.get(title)) for r in results for title, runs in r.curves.items()
    ]
    columns = min(len(found), 2 if len(found) == 4 else 3)
    figure, axes = panels(-(-len(found) // columns), columns)
    for panel, (title, runs, target) in zip(axes, found, strict=False):
        for name, curves in runs.items():
            _band(panel, name, curves, (target or 0) / 3)
        if target:
            panel.axhline(target, color="0.5", linestyle=":")
        if target and target > 0.1:
            panel.set(yscale="linear", ylim=(0.85 * target, 1.8 * target))
        panel.set(title=title, xlabel="seconds", ylabel="error")
        panel.legend(fontsize="x-small")
    for panel in axes[len(found) :]:
        panel.remove()
    save(figure, path)


def performance_profile(results: list[Result], path: Path) -> None:
    """The share of problems that each solves within a factor of the quicker one's time."""
    figure, (panel,) = panels(1, 1)
    ratios, factors = np.array(results[0].ratios), np.geomspace(1, 16, 200)
    with np.errstate(divide="ignore"):
        for name, own in (("ours", ratios), ("L-BFGS", 1 / ratios)):
            shares = (own <= factors[:, None]).mean(1)
            panel.semilogx(factors, shares, label=name, base=2, **_style(name))
    panel.set(xlabel="time ÷ the quicker one's", ylabel="share of problems", ylim=(0, 1.02))
    panel.legend()
    save(figure, path)


def scripts(results: list[Result], path: Path) -> None:
    figure, (panel,) = panels(1, 1)
    figure.set_size_inches(7.5, 4.6)
    losses = results[0].losses
    for k, label in enumerate(("tuned Adam", "ours", "Adam, 1e-3", "Prodigy")):
        bases = np.array([[statistics.median(each["tuned Adam"])] for each in losses.values()])
        change = 100 * (np.array([each[label] for each in losses.values()]) - bases) / abs(bases)
        low, middle, high = np.quantile(change, [0, 0.5, 1], axis=1)
        places, colour = np.arange(len(losses)) + 0.17 * k - 0.25, _style(label).get("color")
        panel.errorbar(
            middle,
            places,
            None,
            [middle - low, high - middle],
            "o",
            color=colour,
            ms=4,
            label=label,
        )
    panel.set_xscale("symlog", linthresh=10)
    panel.set(
        yticks=range(len(losses)), yticklabels=list(losses), xlabel="test loss over tuned Adam's, %"
    )
    panel.invert_yaxis()
    panel.legend(fontsize="small")
    save(figure, path)
