"""Races on mini-batches to a target validation error, against peers with tuned settings.

`PLANS` gives each workload's target, time limit and reference peer, which is Adam or AdamW.
Where a plan has no target, the target is the error that the reference has at the time limit.
The peers' settings are in `configs/peers/`.
"""

import math
import statistics
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from pydantic import PositiveFloat, PositiveInt, create_model

from benchmarks.peers.training import OURS, OURS_WITH_CLOSURE, Setting, train
from benchmarks.peers.tuning import OTHER_PEERS, PEER_CONFIG_FOLDER, PLANS
from benchmarks.problems.networks import WORKLOADS
from benchmarks.support.measuring import (
    Curve,
    Result,
    format_spread,
    in_parallel,
    median_time_to_target,
)
from examples.support.config import Settings, read_config

_FINALISTS = 2  # Besides the reference, so many peers race: those that did best in the tuning.
_WARM_UP_SECONDS = 0.1
# The lengths of a peer's learning-rate schedule that are tried, as shares of the time limit.
_SCHEDULE_SHARES = (1 / 8, 1 / 4, 3 / 8, 9 / 16, 1)
# Only the longest are tried for a target that takes the reference the whole time limit.
_LONG_SCHEDULE_SHARES = _SCHEDULE_SHARES[-3:]
_VALIDATION_TIME_RATIO = 1.15  # Each validation comes this much later than the one before.
_MOST_VALIDATIONS = 20


class _TunedSettings(Settings):
    """One optimizer's section of a file in `configs/peers/`."""

    lr: PositiveFloat
    batch: PositiveInt
    interval: PositiveInt = 10  # Steps between updates of SOAP's preconditioner.
    error: PositiveFloat  # The validation error that it reached in the tuning.


class _Run(NamedTuple):
    """The outcome of training with one optimizer and seed."""

    validation_curve: Curve
    test_error: float
    steps: int

    @property
    def last_validation_error(self) -> float:
        return self.validation_curve[-1][1]


def read_peers(name: str) -> dict[str, _TunedSettings]:
    """Return the tuned settings of each optimizer, ours too, for the named workload."""
    optimizers = (OURS, PLANS[name].reference, *OTHER_PEERS)
    sections = dict.fromkeys(optimizers, _TunedSettings)
    schema = create_model("Peers", __base__=Settings, **sections)
    config = read_config(PEER_CONFIG_FOLDER / f"{name}.toml", schema)
    return {optimizer: getattr(config, optimizer) for optimizer in optimizers}


def _time_shares(name: str, setting: Setting, target: float) -> tuple[float, ...]:
    """Return the shares of the time limit that successive attempts at the target get."""
    if not setting.is_scheduled or not target:
        return (1,)
    if PLANS[name].target is None:
        return _LONG_SCHEDULE_SHARES
    return _SCHEDULE_SHARES


def _train_to_target(name: str, target: float, job: tuple[Setting, int]) -> _Run:
    """Train with one setting and seed until the validation error reaches `target`, if not 0.

    An optimizer with a schedule starts anew with a longer one until it reaches the target.
    Only its last run is counted.
    """
    setting, seed = job
    workload = WORKLOADS[name]()
    # One-time imports are not timed.
    train(workload, replace(setting, seconds=_WARM_UP_SECONDS), seed)

    shares = _time_shares(name, setting, target)
    for share in shares:
        seconds = share * setting.seconds
        # One of several schedules is validated in its second half, and a lone run from early on.
        first_time = seconds / 2 if len(shares) > 1 else seconds / 16
        validation_times = [
            first_time * _VALIDATION_TIME_RATIO**index for index in range(_MOST_VALIDATIONS)
        ]
        curve, test_error, steps = train(
            workload, replace(setting, seconds=seconds), seed, validation_times, target
        )
        run = _Run(curve, test_error, steps)
        if run.last_validation_error <= target:
            break
    return run


def _train_each(
    name: str, optimizers: list[str], tuned: dict[str, _TunedSettings], target: float, seeds: int
) -> dict[str, list[_Run]]:
    """Train on the named workload with each of the optimizers, and return each one's runs."""
    jobs = []
    for optimizer in optimizers:
        setting = Setting(
            optimizer=optimizer,
            batch_size=tuned[optimizer].batch,
            seconds=PLANS[name].time_limit,
            lr=tuned[optimizer].lr,
            soap_interval=tuned[optimizer].interval,
        )
        jobs += [(setting, seed) for seed in range(seeds)]
    runs = iter(in_parallel(partial(_train_to_target, name, target), jobs))
    return {optimizer: [next(runs) for _ in range(seeds)] for optimizer in optimizers}


def race(name: str, seeds: int) -> Result:
    """Race ours, with and without a closure, against the reference and the two best other peers."""
    plan = PLANS[name]
    tuned = read_peers(name)
    tuned[OURS_WITH_CLOSURE] = tuned[OURS]
    our_variants = [OURS, OURS_WITH_CLOSURE]
    finalists = sorted(OTHER_PEERS, key=lambda peer: tuned[peer].error)[:_FINALISTS]
    rivals = [plan.reference, *finalists]

    # The reference runs first, since it may set the target.
    target = 0 if plan.target is None else plan.target
    runs = _train_each(name, [plan.reference], tuned, target, seeds)
    if plan.target is None:
        target = statistics.median(run.last_validation_error for run in runs[plan.reference])
    runs |= _train_each(name, our_variants + finalists, tuned, target, seeds)

    curves: dict[str, list[Curve]] = {}
    times: dict[str, list[float]] = {}
    for optimizer, seed_runs in runs.items():
        curves[optimizer] = [run.validation_curve for run in seed_runs]
        times[optimizer] = [median_time_to_target([curve], target) for curve in curves[optimizer]]
    if plan.target is None:
        times[plan.reference] = [plan.time_limit] * seeds
    best_rival_time = min(statistics.median(times[rival]) for rival in rivals)
    has_rival_arrived = best_rival_time < math.inf

    result = Result(curves={name: curves}, targets={name: target})
    for optimizer in our_variants + rivals:
        median_time = statistics.median(times[optimizer])
        result.rows.append(
            {
                "optimizer": optimizer,
                "lr": "" if optimizer in our_variants else tuned[optimizer].lr,
                "batch": tuned[optimizer].batch,
                "steps": int(statistics.median(run.steps for run in runs[optimizer])),
                "seconds": format_spread(times[optimizer]),
                "÷ best peer": median_time / best_rival_time if has_rival_arrived else math.nan,
                "test error": statistics.median(run.test_error for run in runs[optimizer]),
            }
        )
    return result
