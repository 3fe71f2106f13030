"""Races on mini-batches, against peers with the settings in `configs/peers/`."""

import math
import statistics
from dataclasses import replace
from functools import partial

from pydantic import PositiveFloat, PositiveInt, create_model

from benchmarks.peers.training import OURS, OURS_WITH_CLOSURE, Setting, train
from benchmarks.peers.tuning import OTHER_PEERS, PEERS, PLANS
from benchmarks.problems.networks import WORKLOADS
from benchmarks.support.measuring import Curve, Result, in_parallel, spread, time_to
from examples.support.config import Settings, read_config

_FINALISTS = 2
_BUDGETS = (1 / 8, 1 / 4, 3 / 8, 9 / 16, 1)  # Of the limit, for a peer's schedule.


class _Peer(Settings):
    lr: PositiveFloat
    batch: PositiveInt
    interval: PositiveInt = 10
    error: PositiveFloat


def read_peers(name: str) -> dict[str, _Peer]:
    names = (OURS, PLANS[name].reference, *OTHER_PEERS)
    kind = create_model("Peers", __base__=Settings, **dict.fromkeys(names, _Peer))
    config = read_config(PEERS / f"{name}.toml", kind)
    return {peer: getattr(config, peer) for peer in names}


def _run(name: str, target: float, job: tuple[Setting, int]) -> tuple[Curve, float, int]:
    """A schedule is made longer until it reaches the target. Only the last run is counted."""
    (setting, seed), workload = job, WORKLOADS[name]()
    train(workload, replace(setting, seconds=0.1), seed)  # One-time imports are not timed.
    budgets = _BUDGETS if setting.is_scheduled and target else (1,)
    if target and PLANS[name].target is None:
        budgets = budgets[-3:]
    for budget in budgets:
        seconds = budget * setting.seconds
        first = seconds / 2 if len(budgets) > 1 else seconds / 16
        looks = [first * 1.15**k for k in range(20)]
        run = train(workload, replace(setting, seconds=seconds), seed, looks, target)
        if run[0][-1][1] <= target:
            break
    return run


def race(name: str, seeds: int) -> Result:
    """Ours, the reference, and the two other peers that did best in the tuning."""
    plan, peers = PLANS[name], read_peers(name)
    peers[OURS_WITH_CLOSURE] = peers[OURS]
    finalists = sorted(OTHER_PEERS, key=lambda peer: peers[peer].error)[:_FINALISTS]
    runs: dict[str, list[tuple[Curve, float, int]]] = {}

    def enter(names: list[str], target: float) -> None:
        settings = [
            Setting(n, peers[n].batch, plan.limit, peers[n].lr, peers[n].interval) for n in names
        ]
        jobs = [(setting, seed) for setting in settings for seed in range(seeds)]
        for (setting, _), run in zip(
            jobs, in_parallel(partial(_run, name, target), jobs), strict=True
        ):
            runs.setdefault(setting.optimizer, []).append(run)

    enter([plan.reference], plan.target or 0)
    target = plan.target or statistics.median(curve[-1][1] for curve, *_ in runs[plan.reference])
    enter([OURS, OURS_WITH_CLOSURE, *finalists], target)
    curves = {peer: [curve for curve, *_ in results] for peer, results in runs.items()}
    times = {peer: [time_to([curve], target) for curve in each] for peer, each in curves.items()}
    if plan.target is None:
        times[plan.reference] = [plan.limit] * seeds
    best = min(statistics.median(times[peer]) for peer in (plan.reference, *finalists))
    result = Result(curves={name: curves}, targets={name: target})
    for peer in (OURS, OURS_WITH_CLOSURE, plan.reference, *finalists):
        row = {"optimizer": peer, "lr": "" if peer.startswith(OURS) else peers[peer].lr}
        _, errors, steps = zip(*runs[peer], strict=True)
        row |= {"batch": peers[peer].batch, "steps": int(statistics.median(steps))}
        row["seconds"] = spread(times[peer])
        row["÷ best peer"] = statistics.median(times[peer]) / best if best < math.inf else math.nan
        result.rows.append({**row, "test error": statistics.median(errors)})
    return result
