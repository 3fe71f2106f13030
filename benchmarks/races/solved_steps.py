"""Mini-batch steps that are solved by conjugate gradients (CG), beside our default step.

The default takes a fixed number of steps. CG then runs to the validation loss at which that ended.
"""

import math
import statistics
import time
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from benchmarks.problems.networks import WORKLOADS, Workload
from benchmarks.support.measuring import Result, format_spread, in_parallel
from torch_gnr import GradRegNewton

# The default's number of steps, by workload and batch size.
# Each workload has its usual batch size, and one eight times as large.
_DEFAULT_STEPS = {
    "mlp": {512: 200, 4096: 48},
    "cnn": {64: 320, 512: 80},
    "autoencoder": {128: 320, 1024: 120},
    "transformer": {32: 160, 256: 40},
}
_VALIDATIONS = 20  # CG's validation loss is measured so many times within those steps.
_CG_STEP_ALLOWANCE = 1.5  # CG gets at most this multiple of those steps.
_VALIDATION_ROWS = 4000
_VALIDATION_BATCH_SIZE = 500


class _Job(NamedTuple):
    """What the default's run and CG's have in common."""

    workload_name: str
    batch_size: int
    seed: int


class _Run(NamedTuple):
    """Where a run stopped, and what it took to get there."""

    validation_loss: float
    steps: int
    seconds: float
    products: int  # Curvature-vector products, over all steps.


def _validation_loss(workload: Workload, model: nn.Module) -> float:
    """Return the model's loss on the first rows of the validation split."""
    inputs, targets = (tensor[:_VALIDATION_ROWS] for tensor in workload.validation)
    with torch.no_grad():
        outputs = torch.cat([model(batch) for batch in inputs.split(_VALIDATION_BATCH_SIZE)])
    return float(workload.loss(outputs, targets))


def _batch_loss(workload: Workload, model: nn.Module, batch: tuple[Tensor, Tensor]) -> Tensor:
    """Return the model's loss on a batch of inputs and targets."""
    inputs, targets = batch
    return workload.loss(model(inputs), targets)


def _train(job: _Job, target: float | None, **options: Any) -> _Run:
    """Take the default's number of steps, or with a `target`, step until that loss is reached.

    `options` go to GradRegNewton. Validation is not timed.
    """
    workload = WORKLOADS[job.workload_name]()
    torch.manual_seed(job.seed)
    model = workload.build_model()
    optimizer = GradRegNewton(model.parameters(), **options)
    # The short batch at the end of an epoch is left out.
    batches = (
        (inputs, targets)
        for inputs, targets in workload.batches(job.batch_size, job.seed)
        if len(inputs) == job.batch_size
    )
    default_steps = _DEFAULT_STEPS[job.workload_name][job.batch_size]
    most_steps = default_steps if target is None else int(_CG_STEP_ALLOWANCE * default_steps)
    validation_interval = default_steps // _VALIDATIONS

    seconds = 0.0
    products = 0
    for step in range(1, most_steps + 1):
        start = time.process_time()
        optimizer.step(partial(_batch_loss, workload, model, next(batches)))
        seconds += time.process_time() - start
        products += optimizer.last_step.products
        if target is None or step % validation_interval != 0:
            continue
        if _validation_loss(workload, model) <= target:
            break
    return _Run(_validation_loss(workload, model), steps=step, seconds=seconds, products=products)


def _train_default_then_cg(job: _Job) -> tuple[_Run, _Run]:
    """Run the default, and then CG to the loss at which that ended."""
    default = _train(job, target=None)
    cg = _train(job, target=default.validation_loss, curvature="gauss_newton", solver="cg")
    return default, cg


def _table_row(name: str, batch_size: int, pairs: list[tuple[_Run, _Run]]) -> dict[str, object]:
    """Return the row for one workload and batch size, from the two runs of each seed."""
    step_ratios = []
    time_ratios = []
    for default, cg in pairs:
        has_arrived = cg.validation_loss <= default.validation_loss
        step_ratios.append(cg.steps / default.steps if has_arrived else math.inf)
        time_ratios.append(cg.seconds / default.seconds if has_arrived else math.inf)
    return {
        "workload": name,
        "batch": batch_size,
        "default's steps": _DEFAULT_STEPS[name][batch_size],
        "steps ÷ those": format_spread(step_ratios),
        "time ÷ the default's": format_spread(time_ratios),
        "products a step": statistics.median(cg.products / cg.steps for _, cg in pairs),
    }


def solved_steps(seeds: int) -> Result:
    """Give CG's steps and time to the default's validation loss, over the default's."""
    cases = [(name, size) for name, sizes in _DEFAULT_STEPS.items() for size in sizes]
    jobs = [_Job(name, size, seed) for name, size in cases for seed in range(seeds)]
    pairs_by_job = dict(zip(jobs, in_parallel(_train_default_then_cg, jobs), strict=True))
    result = Result()
    for name, batch_size in cases:
        pairs = [pairs_by_job[_Job(name, batch_size, seed)] for seed in range(seeds)]
        result.rows.append(_table_row(name, batch_size, pairs))
    return result
