"""Run one method of an experiment on one objective, and record every step."""

import time
from dataclasses import dataclass

from torch import Tensor

from torch_gnr import GradientSearch, GradRegNewton, StepReport

from .objectives import Objective
from .settings import Experiment, Method


@dataclass
class Run:
    """The record of a run. All lists but `gammas` begin with an entry for the starting point.

    Attributes:
        gaps: The relative gaps to the optimum, (f − f*)/(f₀ − f*).
        seconds: The wall-clock times since the start.
        path: The iterates.
        gammas: Each step's γ, the paper's step size.
    """

    gaps: list[float]
    seconds: list[float]
    path: list[Tensor]
    gammas: list[float]


def _build_optimizer(x: Tensor, objective: Objective, method: Method) -> GradRegNewton:
    """Return an optimizer of `x` with the method's curvature, metric and search for γ."""
    metric = objective.gram if method.metric == "gram" else "identity"
    search = method.search
    if search == "gradient":
        search = GradientSearch(exponent=method.exponent)
    return GradRegNewton(
        [x], curvature=method.curvature, metric=metric, solver="direct", search=search
    )


def run_method(objective: Objective, method: Method, experiment: Experiment) -> Run:
    """Minimise `objective` until it reaches the experiment's gap, or has used up its steps."""
    if method.metric == "gram" and objective.gram is None:
        raise ValueError(f"key 'metric' is 'gram', and {objective.title} has no matrix A.")
    x = objective.start.clone().requires_grad_()
    initial_gap = objective.loss(x).item() - objective.optimum
    has_gap = initial_gap > 0  # A start on a grid may be the minimiser itself.
    run = Run(gaps=[1.0 if has_gap else 0.0], seconds=[0.0], path=[objective.start], gammas=[])
    clock_start = time.perf_counter()
    optimizer = _build_optimizer(x, objective, method)

    def record_step(report: StepReport) -> bool:
        """Record a step, and tell `minimize` whether to stop."""
        relative_gap = (report.loss_after - objective.optimum) / initial_gap
        run.gaps.append(relative_gap)
        run.seconds.append(time.perf_counter() - clock_start)
        run.path.append(x.detach().clone())
        run.gammas.append(report.gamma)
        return relative_gap <= experiment.gap

    if has_gap:
        optimizer.minimize(
            lambda: objective.loss(x), experiment.steps, callback=record_step, progress=False
        )
    return run
