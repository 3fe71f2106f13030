"""Time-to-target plots from saved results."""

from pathlib import Path

from examples.support.plots import panels, save

from .measuring import Result


def draw(results: list[Result], path: Path) -> None:
    """The first seed of each race."""
    races = [
        (title, runs, r.targets.get(title)) for r in results for title, runs in r.curves.items()
    ]
    columns = min(len(races), 2 if len(races) == 4 else 3)
    figure, axes = panels(-(-len(races) // columns), columns)
    for panel, (title, runs, target) in zip(axes, races, strict=False):
        for name, (curve, *_) in runs.items():
            style = {"color": "black", "linewidth": 2} if name == "ours" else {"linewidth": 1}
            floor = (target or 0) / 3
            panel.semilogy(
                *zip(*((t, max(e, floor)) for t, e in curve), strict=True), label=name, **style
            )
        if target:
            panel.axhline(target, color="0.5", linestyle=":")
        if target and target > 0.1:
            panel.set(yscale="linear", ylim=(0.75 * target, 1.8 * target))
        panel.set(title=title, xlabel="seconds", ylabel="error")
        panel.legend(fontsize="x-small")
    for panel in axes[len(races) :]:
        panel.remove()
    save(figure, path)
