"""A wide language model from scratch: ours beside tuned AdamW and Muon, after equal steps."""

import math
import statistics
import time
from functools import partial
from typing import NamedTuple

import torch
from pydantic import PositiveFloat

from benchmarks.peers.training import OPTIMIZERS, OURS, Setting, warmup_cosine
from benchmarks.peers.tuning import PEER_CONFIG_FOLDER, find_best_lr
from benchmarks.problems.networks import CharacterModel, language_model
from benchmarks.support.measuring import Result, format_spread, in_parallel
from examples.support.config import Settings, read_config

_WIDTH = 384
_STEPS = 200
_BATCH_SIZE = 16
_TUNED_RATES_FILE = PEER_CONFIG_FOLDER / "wide.toml"
_FIRST_GRID_RATES = {"adamw": 3e-4, "muon": 3e-3}  # Where each peer's search starts.
_TUNING_SEED = 100  # Apart from the seeds of the race.


class _TunedRates(Settings):
    """The peers' learning rates, as their file holds them."""

    adamw: PositiveFloat
    muon: PositiveFloat


class _Job(NamedTuple):
    """What to train with."""

    optimizer_name: str
    lr: float
    seed: int


class _Run(NamedTuple):
    """The losses at the end of one run, and its times."""

    validation_loss: float
    test_loss: float
    seconds: float
    step_seconds: float  # The part that was spent in `optimizer.step`.


def _train(job: _Job) -> _Run:
    """Train a new model. Every optimizer gets the same schedule and gradient clipping."""
    workload = language_model(partial(CharacterModel, _WIDTH))
    torch.manual_seed(job.seed)
    model = workload.build_model()
    setting = Setting(job.optimizer_name, batch_size=_BATCH_SIZE, seconds=math.inf, lr=job.lr)
    optimizer = OPTIMIZERS[job.optimizer_name](model, setting)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: warmup_cosine(step / _STEPS)
    )
    batches = workload.batches(_BATCH_SIZE, job.seed)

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
    return _Run(
        validation_loss=workload.evaluate(model, workload.validation),
        test_loss=workload.evaluate(model, workload.test),
        seconds=seconds,
        step_seconds=step_seconds,
    )


def _search_lr(peer: str) -> float:
    """Return the learning rate at which a peer has the lowest validation loss."""

    def validation_loss(lr: float) -> float:
        loss = _train(_Job(peer, lr, _TUNING_SEED)).validation_loss
        return loss if math.isfinite(loss) else math.inf

    lr, _ = find_best_lr(validation_loss, _FIRST_GRID_RATES[peer])
    return lr


def tune_peers() -> None:
    """Search the peers' learning rates, and save them."""
    peers = list(_FIRST_GRID_RATES)
    lines = ["# Written by `python -m benchmarks --tune wide`.\n"]
    for peer, lr in zip(peers, in_parallel(_search_lr, peers), strict=True):
        lines.append(f"{peer} = {lr}\n")
    _TUNED_RATES_FILE.write_text("".join(lines))


def wide(seeds: int) -> Result:
    """Give each optimizer's test loss and time after the same number of steps."""
    learning_rates = {OURS: 1.0, **read_config(_TUNED_RATES_FILE, _TunedRates).model_dump()}
    jobs = [_Job(name, lr, seed) for name, lr in learning_rates.items() for seed in range(seeds)]
    runs_by_job = dict(zip(jobs, in_parallel(_train, jobs), strict=True))
    result = Result()
    for name, lr in learning_rates.items():
        runs = [runs_by_job[_Job(name, lr, seed)] for seed in range(seeds)]
        percents_in_step = [100 * run.step_seconds / run.seconds for run in runs]
        result.rows.append(
            {
                "optimizer": name,
                "lr": "" if name == OURS else lr,
                "test loss": format_spread(run.test_loss for run in runs),
                "seconds": statistics.median(run.seconds for run in runs),
                "in step(), %": statistics.median(percents_in_step),
            }
        )
    return result
