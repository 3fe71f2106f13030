"""A plot of a run's reports. It needs the `plot` extra, which brings matplotlib."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .report import StepReport


def plot_reports(reports: Iterable[StepReport], path: str | Path | None = None) -> Any:
    """Plot the loss, the step sizes and the cost of each step, and return the matplotlib figure.

    Steps without a closure have no loss, so the first panel then shows `grad_norm`. The second
    shows γ and, on mini-batches, each parameter's `relative_steps`. With a `path`, the figure is
    saved there and stays out of `matplotlib.pyplot`.
    """
    reports = list(reports)
    if not reports or not all(isinstance(report, StepReport) for report in reports):
        raise ValueError(
            "plot_reports needs at least one StepReport. Pass what minimize returns, or collect "
            "optimizer.last_step after each step."
        )
    try:
        from matplotlib import pyplot
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("plot_reports needs matplotlib: pip install matplotlib.") from error

    make_figure = pyplot.figure if path is None else Figure
    figure = make_figure(figsize=(11, 3.2), layout="constrained")
    progress, step_sizes, costs = figure.subplots(1, 3)
    _draw_progress(progress, reports)
    _draw_step_sizes(step_sizes, reports)
    _draw_costs(costs, reports)
    for panel in (progress, step_sizes, costs):
        panel.set(xlabel="step")
    if path is not None:
        figure.savefig(path)
    return figure


def _step_numbers(reports: list[StepReport]) -> range:
    return range(1, len(reports) + 1)


def _draw_progress(panel: Any, reports: list[StepReport]) -> None:
    field = "loss" if any(report.loss is not None for report in reports) else "grad_norm"
    values = [getattr(report, field) for report in reports]
    values = [math.nan if value is None else value for value in values]
    panel.plot(_step_numbers(reports), values)
    panel.set(ylabel=field, yscale="linear" if any(value < 0 for value in values) else "log")


def _draw_step_sizes(panel: Any, reports: list[StepReport]) -> None:
    """Draw γ, and a thin line for each parameter, coloured by its place in the optimizer."""
    from matplotlib.collections import LineCollection

    panel.semilogy(_step_numbers(reports), [report.gamma for report in reports], "k", label="γ")
    panel.set(ylabel="γ")
    points: dict[int, list[tuple[int, float]]] = {}
    for number, report in zip(_step_numbers(reports), reports, strict=True):
        for index, relative_step in enumerate(report.relative_steps or ()):
            if relative_step > 0:
                points.setdefault(index, []).append((number, relative_step))
    if not points:
        return
    lines = LineCollection(list(points.values()), array=list(points), linewidths=0.7, zorder=1)
    panel.add_collection(lines)
    panel.autoscale_view()
    panel.set(ylabel="step ÷ the parameter's size")
    panel.legend()
    colour_bar = panel.inset_axes((1.02, 0, 0.03, 1))
    ends = [min(points), max(points)]
    panel.figure.colorbar(lines, cax=colour_bar, ticks=ends, label="parameter")


def _draw_costs(panel: Any, reports: list[StepReport]) -> None:
    for name in ("trials", "products"):
        values = [getattr(report, name) for report in reports]
        panel.step(_step_numbers(reports), values, where="mid", label=name)
    panel.set(ylabel="cost")
    panel.legend()
