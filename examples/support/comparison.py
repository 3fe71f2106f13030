"""Timed runs of optimizers, and the plot that compares them, for the notebooks."""

import functools
import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import matplotlib.pyplot as plt
import torch
from torch import Tensor

from torch_gnr import GradRegNewton

# The error is measured whenever the number of steps has grown by this factor, which spaces the
# points evenly on a logarithmic axis.
_EVALUATION_SPACING = 1.1


@dataclass
class Run:
    """The record of a timed run.

    Attributes:
        steps: The number of steps at each measurement of the error.
        seconds: The time spent in steps at each measurement.
        errors: The measured errors.
        gammas: GradRegNewton's step size γ at every step. It is empty for other optimizers.
    """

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
    """Take steps for `seconds`, and measure `error` along the way. Measuring is not timed.

    With `batches`, each step passes the next one to `closure`. Without, the closure takes no
    argument and gives the full batch, and GradRegNewton stops early if it converges.
    """
    run = Run()
    elapsed = 0.0
    steps = 0
    is_done = False
    while not is_done:
        step_start = time.perf_counter()
        if batches:
            optimizer.step(functools.partial(closure, next(batches)))
        else:
            optimizer.step(closure)
        elapsed = elapsed + time.perf_counter() - step_start
        steps += 1

        is_done = elapsed >= seconds
        if isinstance(optimizer, GradRegNewton):
            run.gammas.append(optimizer.last_step.gamma)
            if optimizer.last_step.status == "converged" and not batches:
                is_done = True

        is_evaluation_due = not run.steps or steps >= _EVALUATION_SPACING * run.steps[-1]
        if is_done or is_evaluation_due:
            run.steps.append(steps)
            run.seconds.append(elapsed)
            with torch.no_grad():
                run.errors.append(float(error()))
    return run


def plot(runs: dict[str, Run], label: str, offset: float = 0.0) -> None:
    """Show each run's error less `offset` by step and by time, and GradRegNewton's γ by step.

    `label` names the error on the vertical axis.
    """
    figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
    error_by_step, error_by_time, gamma_by_step = axes
    our_dashes = itertools.cycle(["-", ":"])
    for name, run in runs.items():
        is_ours = bool(run.gammas)
        if is_ours:
            style = {"color": "black", "linestyle": next(our_dashes), "linewidth": 2}
        else:
            style = {"linestyle": "--" if "SGD" in name else "-", "linewidth": 1}

        errors = [error - offset for error in run.errors]
        error_by_step.loglog(run.steps, errors, label=name, **style)
        error_by_time.semilogy(run.seconds, errors, **style)
        if is_ours:
            gamma_by_step.semilogy(range(1, len(run.gammas) + 1), run.gammas, **style)

    error_by_step.set(xlabel="step", ylabel=label)
    error_by_time.set(xlabel="seconds")
    gamma_by_step.set(xlabel="step", ylabel="γ")
    figure.legend(loc="outside right center")
    plt.show()
