"""Matplotlib figures that are saved to files and never shown, so that they need no display."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

_PANEL_WIDTH_INCHES = 4.2
_PANEL_HEIGHT_INCHES = 3.0
_LEGEND_HEIGHT_INCHES = 0.3


def make_panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    """Return a new figure with a grid of axes, and those axes in one list, row by row."""
    width = _PANEL_WIDTH_INCHES * columns
    height = _PANEL_HEIGHT_INCHES * rows + _LEGEND_HEIGHT_INCHES
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    return figure, list(axes.flat)


def save_figure(figure: Figure, path: Path) -> None:
    """Write the figure to `path`, making its folder if need be, and print where it went."""
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)
    print(f"Saved {path}")
