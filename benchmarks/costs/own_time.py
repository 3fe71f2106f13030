"""The time spent inside `optimizer.step` while a small MLP trains, over fused Adam's.

GradRegNewton runs twice: "eager", and "compiled" with `torch.compile`.
"""

import statistics
import time
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import nn

from benchmarks.problems.networks import build_mlp
from benchmarks.support.measuring import Result, format_spread
from torch_gnr import GradRegNewton

_MODEL_WIDTHS = ([20, 96, 96, 3], [197, 256, 256, 196])
_STEPS = 1000
_STEPS_IN_A_TURN = 50  # The optimizers take turns, so that a slow spell hits all alike.
_BATCH_SIZE = 64
# The mean includes the steps that update the preconditioner or γ. The median is a step without.
_AVERAGES = {"mean": statistics.mean, "ordinary": statistics.median}


def _make_trainer(widths: list[int], optimizer_name: str, seed: int) -> Callable[[], float]:
    """Return a function that trains for one step, and returns the seconds in `optimizer.step`.

    The MLP learns the classes that a random linear teacher gives to random inputs.
    """
    torch.manual_seed(seed)
    model = build_mlp(widths, nn.ReLU)
    teacher = torch.randn(widths[0], widths[-1])
    optimizer: torch.optim.Optimizer
    if optimizer_name == "Adam":
        optimizer = torch.optim.Adam(model.parameters(), fused=True)
    else:
        optimizer = GradRegNewton(model.parameters())
    step = torch.compile(optimizer.step) if optimizer_name == "compiled" else optimizer.step

    def train_one_step() -> float:
        inputs = torch.randn(_BATCH_SIZE, widths[0])
        labels = (inputs @ teacher).argmax(1)
        optimizer.zero_grad()
        F.cross_entropy(model(inputs), labels).backward()
        start = time.thread_time()
        step()
        return time.thread_time() - start

    return train_one_step


def _time_steps(widths: list[int], seed: int, steps: int) -> dict[str, list[float]]:
    """Return the seconds of each step of each optimizer."""
    trainers = {name: _make_trainer(widths, name, seed) for name in ("Adam", "eager", "compiled")}
    times: dict[str, list[float]] = {name: [] for name in trainers}
    for _ in range(steps // _STEPS_IN_A_TURN):
        for name, train_one_step in trainers.items():
            times[name] += [train_one_step() for _ in range(_STEPS_IN_A_TURN)]
    return times


def own_time(seeds: int) -> Result:
    """Give our mean and our median time in `optimizer.step`, over fused Adam's."""
    result = Result()
    for widths in _MODEL_WIDTHS:
        torch.compiler.reset()
        _time_steps(widths, seed=0, steps=_STEPS_IN_A_TURN)  # Compiling is not timed.
        runs = [_time_steps(widths, seed, _STEPS) for seed in range(seeds)]
        adam_seconds = statistics.median(statistics.mean(run["Adam"]) for run in runs)
        row: dict[str, object] = {
            "widths": "-".join(map(str, widths)),
            "fused Adam, µs": 1e6 * adam_seconds,
        }
        for name in ("eager", "compiled"):
            for label, average in _AVERAGES.items():
                ratios = [average(run[name]) / average(run["Adam"]) for run in runs]
                row[f"{name}, {label}"] = format_spread(ratios)
        result.rows.append(row)
    return result
