"""The experiments' figures, with their numbers printed beside them."""

import statistics
from collections.abc import Callable

import torch
from matplotlib.figure import Figure

from examples.support.plots import panels

from .objectives import build
from .runs import run
from .settings import Experiment, Rosenbrock


def convergence(experiment: Experiment) -> Figure:
    """One row for each problem: the gap by step and by time, and γ by step."""
    figure, axes = panels(len(experiment.problems), 3)
    for number, problem in enumerate(experiment.problems):
        objective, (by_step, by_time, gammas) = build(problem), axes[3 * number : 3 * number + 3]
        print(objective.title)
        for method in experiment.methods:
            result = run(objective, method, experiment)
            gaps = [max(gap, experiment.gap / 10) for gap in result.gaps]
            by_step.plot(range(1, len(gaps) + 1), gaps, label=method.label)
            by_time.plot(result.seconds[1:], gaps[1:])
            gammas.plot(range(1, len(gaps)), result.gammas)
            print(
                f"  {method.label:28}{len(result.gammas):5} steps{result.seconds[-1]:7.2f} s   "
                f"gap {gaps[-1]:.0e}   median γ {statistics.median(result.gammas):.2g}"
            )
        by_step.set(xlabel="step", ylabel="(f − f*)/(f₀ − f*)", title=objective.title)
        by_time.set(xlabel="seconds")
        gammas.set(xlabel="step", ylabel="γ")
    for panel in axes:
        panel.set(xscale="log", yscale="log")
        panel.tick_params(which="minor", labelbottom=False, labelleft=False)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def rosenbrock_plane(experiment: Experiment) -> Figure:
    """Paths on the contours, and the steps that each second-order method needs from each start."""
    objective = build(Rosenbrock(kind="rosenbrock", p=2.0))
    mapped = [method for method in experiment.methods if method.curvature != "zero"]
    figure, (plane, *maps) = panels(1, 1 + len(mapped))
    a, b = torch.meshgrid(torch.linspace(-2.2, 2, 200), torch.linspace(-1, 4, 200), indexing="ij")
    plane.contour(a, b, ((1 - a) ** 2 + 100 * (b - a**2) ** 2).log(), 12, colors="0.8")
    for method in experiment.methods:
        path = torch.stack(run(objective, method, experiment).path)
        plane.plot(
            *path.T, ".-", label=method.label, linewidth=0.8, markersize=4, zorder=2 + 1 / len(path)
        )
    plane.set(title="Paths from (−2, 2)")
    plane.legend(fontsize="small")

    axis = torch.linspace(-2, 2, experiment.starts, dtype=torch.float64)
    starts = torch.cartesian_prod(axis, axis)
    for panel, method in zip(maps, mapped, strict=True):
        runs = [run(objective._replace(start=x), method, experiment) for x in starts]
        steps = [len(r.gammas) if r.gaps[-1] <= experiment.gap else torch.nan for r in runs]
        steps = torch.tensor(steps, dtype=torch.float64)
        image = panel.pcolormesh(axis, axis, steps.view(len(axis), -1).T, vmin=0)
        figure.colorbar(image, label="steps")
        panel.set(title=method.label)
        print(
            f"{method.label}: {steps.isnan().sum()} of {len(steps)} starts fail, "
            f"mean {steps.nanmean():.1f} steps"
        )
        if method.curvature == "hessian":
            marked = starts[[_is_indefinite(objective.loss, x) for x in starts]]
            panel.plot(*marked.T, "rx")
            print(f"  The first system is indefinite at {len(marked)} starts (crosses).")
    return figure


def _is_indefinite(loss: Callable[[torch.Tensor], torch.Tensor], x: torch.Tensor) -> bool:
    least = torch.linalg.eigvalsh(torch.autograd.functional.hessian(loss, x))[0]
    return bool(least + torch.autograd.functional.jacobian(loss, x).norm() <= 0)
