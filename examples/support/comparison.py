"""Timed runs and their plots, for the notebooks."""

import functools
import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import matplotlib.pyplot as plt
import torch
from torch import Tensor

from torch_gnr import GradRegNewton


@dataclass
class Run:
    steps: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    gammas: list[float] = field(default_factory=list)


def timed_run(
    optimizer: torch.optim.Optimizer,
    closure: Callable[..., Tensor],
    error: Callable[[], Tensor],
    seconds: float,
    batches: Iterator[Tensor] | None = None,
) -> Run:
    """Step for `seconds`, or to convergence on one batch. Evaluating `error` is not timed."""
    run, spent, steps, done = Run(), 0.0, 0, False
    while not done:
        start = time.perf_counter()
        optimizer.step(functools.partial(closure, next(batches)) if batches else closure)
        spent, steps = spent + time.perf_counter() - start, steps + 1
        done = spent >= seconds
        if isinstance(optimizer, GradRegNewton):
            run.gammas.append(optimizer.last_step.gamma)
            done |= optimizer.last_step.status == "converged" and not batches
        if done or not run.steps or steps >= 1.1 * run.steps[-1]:
            run.steps.append(steps)
            run.seconds.append(spent)
            with torch.no_grad():
                run.errors.append(float(error()))
    return run


def plot(runs: dict[str, Run], label: str, offset: float = 0.0) -> None:
    """The error by step and by time, and γ by step."""
    figure, (by_step, by_time, gammas) = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
    own_dashes = itertools.cycle(["-", ":"])
    for name, run in runs.items():
        errors = [error - offset for error in run.errors]
        if run.gammas:
            style = {"color": "black", "linestyle": next(own_dashes), "linewidth": 2}
        else:
            style = {"linestyle": "--" if "SGD" in name else "-", "linewidth": 1}
        by_step.loglog(run.steps, errors, label=name, **style)
        by_time.semilogy(run.seconds, errors, **style)
        if run.gammas:
            gammas.semilogy(range(1, len(run.gammas) + 1), run.gammas, **style)
    by_step.set(xlabel="step", ylabel=label)
    by_time.set(xlabel="seconds")
    gammas.set(xlabel="step", ylabel="γ")
    figure.legend(loc="outside right center")
    plt.show()
