"""A run at a glance. It needs the `plot` extra, which brings matplotlib."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .report import StepReport


def plot_reports(reports: Iterable[StepReport], path: str | Path | None = None) -> Any:
    """Plot the loss, γ and the cost of each step, and return the matplotlib figure.

    Steps without a closure have no loss, so the first panel then shows `grad_norm`. With a `path`,
    the figure is saved there and stays out of `matplotlib.pyplot`.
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

    figure = (pyplot.figure if path is None else Figure)(figsize=(11, 3.2), layout="constrained")
    progress, gammas, costs = figure.subplots(1, 3)
    steps = range(1, len(reports) + 1)
    field = "loss" if any(report.loss is not None for report in reports) else "grad_norm"
    values = [math.nan if (v := getattr(report, field)) is None else v for report in reports]
    progress.plot(steps, values)
    progress.set(ylabel=field, yscale="linear" if any(v < 0 for v in values) else "log")
    gammas.semilogy(steps, [report.gamma for report in reports])
    gammas.set(ylabel="γ")
    for name in ("trials", "products"):
        costs.step(steps, [getattr(report, name) for report in reports], where="mid", label=name)
    costs.set(ylabel="cost")
    costs.legend()
    for panel in (progress, gammas, costs):
        panel.set(xlabel="step")
    if path is not None:
        figure.savefig(path)
    return figure
