"""One method on one objective."""

import time
from dataclasses import dataclass

from torch import Tensor

from torch_gnr import GradientSearch, GradRegNewton, StepReport

from .objectives import Objective
from .settings import Experiment, Method


@dataclass
class Run:
    """`gaps` are (f − f*)/(f₀ − f*). They, `seconds` and `path` begin with the start."""

    gaps: list[float]
    seconds: list[float]
    path: list[Tensor]
    gammas: list[float]


def run(objective: Objective, method: Method, experiment: Experiment) -> Run:
    if method.metric == "gram" and objective.gram is None:
        raise ValueError(f"key 'metric' is 'gram', and {objective.title} has no matrix A.")
    x = objective.start.clone().requires_grad_()
    first = objective.loss(x).item() - objective.optimum
    result, origin = (
        Run([1.0 if first > 0 else 0.0], [0.0], [objective.start], []),
        time.perf_counter(),
    )
    optimizer = GradRegNewton(
        [x],
        curvature=method.curvature,
        metric=objective.gram if method.metric == "gram" else "identity",
        solver="direct",
        search=GradientSearch(exponent=method.exponent)
        if method.search == "gradient"
        else method.search,
    )

    def record(report: StepReport) -> bool:
        result.gaps.append((report.loss_after - objective.optimum) / first)
        result.seconds.append(time.perf_counter() - origin)
        result.path.append(x.detach().clone())
        result.gammas.append(report.gamma)
        return result.gaps[-1] <= experiment.gap

    if first > 0:
        optimizer.minimize(
            lambda: objective.loss(x), experiment.steps, callback=record, progress=False
        )
    return result
