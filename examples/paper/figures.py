"""Run an experiment, draw its figures, and print the numbers that go with them."""

import statistics
from collections.abc import Callable

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from examples.support.plots import make_panels

from .objectives import Objective, build_objective
from .runs import run_method
from .settings import Experiment, Method, Rosenbrock

_PANELS_PER_PROBLEM = 3


def plot_convergence(experiment: Experiment) -> Figure:
    """Return a figure with a row for each problem: the gap by step and by time, and γ by step."""
    figure, axes = make_panels(len(experiment.problems), _PANELS_PER_PROBLEM)
    for row, problem in enumerate(experiment.problems):
        first_panel = row * _PANELS_PER_PROBLEM
        row_panels = axes[first_panel : first_panel + _PANELS_PER_PROBLEM]
        _plot_problem(row_panels, build_objective(problem), experiment)

    for panel in axes:
        panel.set(xscale="log", yscale="log")
        panel.tick_params(which="minor", labelbottom=False, labelleft=False)
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=4)
    return figure


def _plot_problem(row_panels: list[Axes], objective: Objective, experiment: Experiment) -> None:
    """Run every method on one objective, plot the runs in one row, and print a line for each."""
    gap_by_step, gap_by_time, gamma_by_step = row_panels
    gap_floor = experiment.gap / 10  # A logarithmic axis cannot show a gap of zero or less.
    print(objective.title)
    for method in experiment.methods:
        run = run_method(objective, method, experiment)
        gaps = [max(gap, gap_floor) for gap in run.gaps]
        gap_by_step.plot(range(1, len(gaps) + 1), gaps, label=method.label)
        gap_by_time.plot(run.seconds[1:], gaps[1:])
        gamma_by_step.plot(range(1, len(gaps)), run.gammas)
        print(
            f"  {method.label:28}{len(run.gammas):5} steps{run.seconds[-1]:7.2f} s   "
            f"gap {gaps[-1]:.0e}   median γ {statistics.median(run.gammas):.2g}"
        )
    gap_by_step.set(xlabel="step", ylabel="(f − f*)/(f₀ − f*)", title=objective.title)
    gap_by_time.set(xlabel="seconds")
    gamma_by_step.set(xlabel="step", ylabel="γ")


def plot_rosenbrock_plane(experiment: Experiment) -> Figure:
    """Return a figure of the methods on Rosenbrock's residuals.

    Its first panel shows their paths over the contours. Each second-order method then has a map of
    the steps that it needs from each starting point.
    """
    objective = build_objective(Rosenbrock(kind="rosenbrock", p=2.0))
    second_order_methods = [method for method in experiment.methods if method.curvature != "zero"]
    figure, (path_panel, *map_panels) = make_panels(1, 1 + len(second_order_methods))
    _plot_paths(path_panel, objective, experiment)
    for panel, method in zip(map_panels, second_order_methods, strict=True):
        _plot_steps_by_start(panel, objective, method, experiment)
    return figure


def _plot_paths(panel: Axes, objective: Objective, experiment: Experiment) -> None:
    """Draw each method's iterates over the contours of Rosenbrock's function."""
    x, y = torch.meshgrid(torch.linspace(-2.2, 2, 200), torch.linspace(-1, 4, 200), indexing="ij")
    rosenbrock = (1 - x) ** 2 + 100 * (y - x**2) ** 2
    panel.contour(x, y, rosenbrock.log(), levels=12, colors="0.8")
    for method in experiment.methods:
        path = torch.stack(run_method(objective, method, experiment).path)  # (steps + 1, 2)
        panel.plot(
            path[:, 0],
            path[:, 1],
            ".-",
            label=method.label,
            linewidth=0.8,
            markersize=4,
            zorder=2 + 1 / len(path),  # Shorter paths lie on top.
        )
    panel.set(title="Paths from (−2, 2)")
    panel.legend(fontsize="small")


def _plot_steps_by_start(
    panel: Axes, objective: Objective, method: Method, experiment: Experiment
) -> None:
    """Draw how many steps `method` needs from each start of a grid, and print a summary."""
    axis = torch.linspace(-2, 2, experiment.starts, dtype=torch.float64)
    starts = torch.cartesian_prod(axis, axis)
    counts = [_steps_to_converge(objective, start, method, experiment) for start in starts]
    steps = torch.tensor(counts, dtype=torch.float64)

    image = panel.pcolormesh(axis, axis, steps.view(len(axis), -1).T, vmin=0)
    panel.figure.colorbar(image, label="steps")
    panel.set(title=method.label)
    print(
        f"{method.label}: {steps.isnan().sum()} of {len(steps)} starts fail, "
        f"mean {steps.nanmean():.1f} steps"
    )

    if method.curvature == "hessian":
        is_indefinite = [_is_first_system_indefinite(objective.loss, start) for start in starts]
        marked = starts[is_indefinite]
        panel.plot(marked[:, 0], marked[:, 1], "rx")
        print(f"  The first system is indefinite at {len(marked)} starts (crosses).")


def _steps_to_converge(
    objective: Objective, start: Tensor, method: Method, experiment: Experiment
) -> float:
    """Return the steps in which `method` reaches the experiment's gap from `start`, or NaN."""
    run = run_method(objective._replace(start=start), method, experiment)
    has_converged = run.gaps[-1] <= experiment.gap
    return len(run.gammas) if has_converged else torch.nan


def _is_first_system_indefinite(loss: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    """Tell whether H + (‖g‖/γ)·I, with γ = 1, fails to be positive definite at `x`."""
    hessian = torch.autograd.functional.hessian(loss, x)
    least_eigenvalue = torch.linalg.eigvalsh(hessian)[0]
    gradient = torch.autograd.functional.jacobian(loss, x)
    return bool(least_eigenvalue + gradient.norm() <= 0)
