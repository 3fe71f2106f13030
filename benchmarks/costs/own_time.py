"""The time spent in `optimizer.step` during training, beside fused Adam's."""

import statistics
import time
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import nn

from benchmarks.problems.networks import stack
from benchmarks.support.measuring import Result, spread
from torch_gnr import GradRegNewton

_WIDTHS = ([20, 96, 96, 3], [197, 256, 256, 196])
_STEPS = 1000
_STEPS_IN_A_TURN = 50  # The optimizers take turns, so that a slow spell hits all alike.
_BATCH = 64


def _trainer(widths: list[int], name: str, seed: int) -> Callable[[], float]:
    """Return a function that trains for one step, and gives the seconds in `optimizer.step`."""
    torch.manual_seed(seed)
    model = stack(widths, nn.ReLU)
    teacher = torch.randn(widths[0], widths[-1])
    if name == "Adam":
        optimizer = torch.optim.Adam(model.parameters(), fused=True)
    else:
        optimizer = GradRegNewton(model.parameters())
    step = torch.compile(optimizer.step) if name == "compiled" else optimizer.step

    def train() -> float:
        x = torch.randn(_BATCH, widths[0])
        optimizer.zero_grad()
        F.cross_entropy(model(x), (x @ teacher).argmax(1)).backward()
        start = time.thread_time()
        step()
        return time.thread_time() - start

    return train


def _times(widths: list[int], seed: int, steps: int) -> dict[str, list[float]]:
    """Return the time of each step of each optimizer."""
    trainers = {name: _trainer(widths, name, seed) for name in ("Adam", "eager", "compiled")}
    times: dict[str, list[float]] = {name: [] for name in trainers}
    for _ in range(steps // _STEPS_IN_A_TURN):
        for name, train in trainers.items():
            times[name] += [train() for _ in range(_STEPS_IN_A_TURN)]
    return times


def own_time(seeds: int) -> Result:
    """Give the mean step, which includes the refreshes, and the median: an ordinary one."""
    result = Result()
    for widths in _WIDTHS:
        torch.compiler.reset()
        _times(widths, 0, _STEPS_IN_A_TURN)  # Compiling is not timed.
        runs = [_times(widths, seed, _STEPS) for seed in range(seeds)]
        row: dict[str, object] = {"widths": "-".join(map(str, widths))}
        row["fused Adam, µs"] = 1e6 * statistics.median(statistics.mean(r["Adam"]) for r in runs)
        for name in ("eager", "compiled"):
            for label, average in (("mean", statistics.mean), ("ordinary", statistics.median)):
                row[f"{name}, {label}"] = spread(
                    average(r[name]) / average(r["Adam"]) for r in runs
                )
        result.rows.append(row)
    return result
