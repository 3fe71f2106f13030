"""Conjugate gradients on mini-batches beside the default step, in steps and in time."""

import math
import statistics
import time
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from benchmarks.problems.networks import WORKLOADS, Workload
from benchmarks.support.measuring import Result, in_parallel, spread
from torch_gnr import GradRegNewton

# For each workload, its usual batch and one eight times as large, with the default's steps.
_RUNS = {
    "mlp": {512: 200, 4096: 48},
    "cnn": {64: 320, 512: 80},
    "autoencoder": {128: 320, 1024: 120},
    "transformer": {32: 160, 256: 40},
}
_LOOKS = 20  # The validation loss is measured so many times in the default's steps.
_PATIENCE = 1.5  # CG gets this multiple of those steps.
_VALIDATION_ROWS = 4000


class _Run(NamedTuple):
    """Where a run stopped."""

    loss: float
    steps: int
    seconds: float
    products: int


def _validation_loss(workload: Workload, model: nn.Module) -> float:
    inputs, targets = (part[:_VALIDATION_ROWS] for part in workload.validation)
    with torch.no_grad():
        outputs = torch.cat([model(part) for part in inputs.split(500)])
    return float(workload.loss(outputs, targets))


def _loss(workload: Workload, model: nn.Module, inputs: Tensor, targets: Tensor) -> Tensor:
    return workload.loss(model(inputs), targets)


def _train(name: str, batch: int, seed: int, target: float | None, **options: Any) -> _Run:
    """Take the default's number of steps, or with a `target`, step until that is reached."""
    workload = WORKLOADS[name]()
    torch.manual_seed(seed)
    model = workload.model()
    optimizer = GradRegNewton(model.parameters(), **options)
    full_batches = (pair for pair in workload.batches(batch, seed) if len(pair[0]) == batch)
    usual_steps = _RUNS[name][batch]
    most_steps = usual_steps if target is None else int(_PATIENCE * usual_steps)
    seconds = 0.0
    products = 0
    for step in range(1, most_steps + 1):
        start = time.process_time()
        optimizer.step(partial(_loss, workload, model, *next(full_batches)))
        seconds += time.process_time() - start
        products += optimizer.last_step.products
        is_look = target is not None and step % (usual_steps // _LOOKS) == 0
        if is_look and _validation_loss(workload, model) <= target:
            break
    return _Run(_validation_loss(workload, model), step, seconds, products)


def _pair(job: tuple[str, int, int]) -> tuple[_Run, _Run]:
    """Run the default, and then CG to the loss at which that ended."""
    default = _train(*job, target=None)
    return default, _train(*job, target=default.loss, curvature="gauss_newton", solver="cg")


def solved_steps(seeds: int) -> Result:
    """Give CG's steps and time to the default's validation loss, over the default's."""
    cases = [(name, batch) for name, batches in _RUNS.items() for batch in batches]
    pairs = iter(in_parallel(_pair, [(*case, seed) for case in cases for seed in range(seeds)]))
    result = Result()
    for name, batch in cases:
        steps, times, products = [], [], []
        for default, solved in (next(pairs) for _ in range(seeds)):
            has_arrived = solved.loss <= default.loss
            steps.append(solved.steps / default.steps if has_arrived else math.inf)
            times.append(solved.seconds / default.seconds if has_arrived else math.inf)
            products.append(solved.products / solved.steps)
        row = {"workload": name, "batch": batch, "default's steps": _RUNS[name][batch]}
        row |= {"steps ÷ those": spread(steps), "time ÷ the default's": spread(times)}
        result.rows.append({**row, "products a step": statistics.median(products)})
    return result
