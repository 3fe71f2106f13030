"""Figures that are saved, never shown."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure


def panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = Figure((4.2 * columns, 3.0 * rows + 0.3), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)
    print(f"Saved {path}")
