"""Plots the reports of a run. This needs matplotlib, which the `plot` extra installs."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .report import StepReport

_FIGURE_SIZE = (11, 3.2)  # In inches, for three panels side by side.
_PARAMETER_LINE_WIDTH = 0.7  # Thin, since there is a line for each parameter.
_COLOUR_BAR_BOUNDS = (1.02, 0, 0.03, 1)  # Left, bottom, width and height, relative to its panel.


def plot_reports(reports: Iterable[StepReport], path: str | Path | None = None) -> Any:
    """Plot the loss, the step sizes and the cost of each step of a run, in three panels.

    The first panel shows `loss`, or `grad_norm` if the steps had no closure and so no loss. The
    second shows `gamma` (γ) and, on mini-batches, each parameter's `relative_steps`. The third
    shows `trials` and `products`. All are fields of `StepReport`. Requires matplotlib.

    Args:
        reports: One report per step: the list that `minimize` returns, or the values of
            `optimizer.last_step` after each step.
        path: If given, the figure is saved to this file and is not registered with
            `matplotlib.pyplot`.

    Returns:
        The `matplotlib.figure.Figure`.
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
    figure = make_figure(figsize=_FIGURE_SIZE, layout="constrained")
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
    """Return the values of the horizontal axis, which counts steps from 1."""
    return range(1, len(reports) + 1)


def _draw_progress(panel: Any, reports: list[StepReport]) -> None:
    """Draw the loss, or else the gradient norm. The scale is logarithmic unless one is negative."""
    has_loss = any(report.loss is not None for report in reports)
    field = "loss" if has_loss else "grad_norm"
    values = [getattr(report, field) for report in reports]
    values = [math.nan if value is None else value for value in values]
    panel.plot(_step_numbers(reports), values)
    has_negative_value = any(value < 0 for value in values)
    panel.set(ylabel=field, yscale="linear" if has_negative_value else "log")


def _draw_step_sizes(panel: Any, reports: list[StepReport]) -> None:
    """Draw γ, and each parameter's relative step, coloured by its index in the optimizer."""
    from matplotlib.collections import LineCollection

    gammas = [report.gamma for report in reports]
    panel.semilogy(_step_numbers(reports), gammas, "k", label="γ")
    panel.set(ylabel="γ")
    curves = _relative_step_curves(reports)
    if not curves:
        return
    indices = list(curves)
    lines = LineCollection(
        list(curves.values()), array=indices, linewidths=_PARAMETER_LINE_WIDTH, zorder=1
    )
    panel.add_collection(lines)
    panel.autoscale_view()
    panel.set(ylabel="step ÷ the parameter's size")
    panel.legend()
    colour_bar = panel.inset_axes(_COLOUR_BAR_BOUNDS)
    ticks = [min(indices), max(indices)]
    panel.figure.colorbar(lines, cax=colour_bar, ticks=ticks, label="parameter")


def _relative_step_curves(reports: list[StepReport]) -> dict[int, list[tuple[int, float]]]:
    """Map each parameter's index to (step number, relative step) for the steps that moved it."""
    curves: dict[int, list[tuple[int, float]]] = {}
    for number, report in zip(_step_numbers(reports), reports, strict=True):
        for index, relative_step in enumerate(report.relative_steps or ()):
            if relative_step > 0:
                curves.setdefault(index, []).append((number, relative_step))
    return curves


def _draw_costs(panel: Any, reports: list[StepReport]) -> None:
    """Draw how many trials and curvature products each step took."""
    for name in ("trials", "products"):
        values = [getattr(report, name) for report in reports]
        panel.step(_step_numbers(reports), values, where="mid", label=name)
    panel.set(ylabel="cost")
    panel.legend()
