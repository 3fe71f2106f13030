"""A wide language model from scratch, in equal steps, beside tuned AdamW and Muon."""

import math
import statistics
import time
from functools import partial
from typing import NamedTuple

import torch
from pydantic import PositiveFloat

from benchmarks.peers.training import OPTIMIZERS, OURS, Setting, cosine
from benchmarks.peers.tuning import PEERS, best_rate
from benchmarks.problems.networks import CharacterModel, language_model
from benchmarks.support.measuring import Result, in_parallel, spread
from examples.support.config import Settings, read_config

_WIDTH = 384
_STEPS = 200
_BATCH = 16
_RATES = PEERS / "wide.toml"
_LOWEST_RATES = {"adamw": 3e-4, "muon": 3e-3}
_TUNING_SEED = 100


class _Rates(Settings):
    adamw: PositiveFloat
    muon: PositiveFloat


class _Run(NamedTuple):
    """The losses at the end of one run, and its times."""

    validation: float
    test: float
    seconds: float
    step_seconds: float  # Those spent in `optimizer.step`.


def _train(job: tuple[str, float, int]) -> _Run:
    """Train with one optimizer, rate and seed. All get the same schedule and clipping."""
    name, lr, seed = job
    workload = language_model(partial(CharacterModel, _WIDTH))
    torch.manual_seed(seed)
    model = workload.model()
    optimizer = OPTIMIZERS[name](model, Setting(name, _BATCH, math.inf, lr))
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: cosine(step / _STEPS))
    batches = workload.batches(_BATCH, seed)

    start = time.process_time()
    step_seconds = 0.0
    for _ in range(_STEPS):
        inputs, targets = next(batches)
        optimizer.zero_grad()
        workload.loss(model(inputs), targets).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        before_step = time.process_time()
        optimizer.step()
        step_seconds += time.process_time() - before_step
        schedule.step()
    seconds = time.process_time() - start
    validation = workload.evaluate(model, workload.validation)
    return _Run(validation, workload.evaluate(model, workload.test), seconds, step_seconds)


def _tuned_rate(name: str) -> float:
    """Find the peer's rate with the lowest validation loss."""

    def loss(lr: float) -> float:
        value = _train((name, lr, _TUNING_SEED)).validation
        return value if math.isfinite(value) else math.inf

    return best_rate(loss, _LOWEST_RATES[name])[0]


def tune() -> None:
    """Search the peers' rates, and save them."""
    rates = zip(_LOWEST_RATES, in_parallel(_tuned_rate, _LOWEST_RATES), strict=True)
    lines = [f"{name} = {rate}\n" for name, rate in rates]
    _RATES.write_text("".join(["# Written by `python -m benchmarks --tune wide`.\n", *lines]))


def wide(seeds: int) -> Result:
    """Give each optimizer's test loss and time after the same steps."""
    rates = {OURS: 1.0, **read_config(_RATES, _Rates).model_dump()}
    jobs = [(name, lr, seed) for name, lr in rates.items() for seed in range(seeds)]
    runs = iter(in_parallel(_train, jobs))
    result = Result()
    for name, lr in rates.items():
        own = [next(runs) for _ in range(seeds)]
        shares = [100 * run.step_seconds / run.seconds for run in own]
        result.rows.append(
            {
                "optimizer": name,
                "lr": "" if name == OURS else lr,
                "test loss": spread(run.test for run in own),
                "seconds": statistics.median(run.seconds for run in own),
                "in step(), %": statistics.median(shares),
            }
        )
    return result
