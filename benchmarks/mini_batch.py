"""Races on mini-batches, against peers with the settings in `configs/peers/`."""

import itertools
import math
import statistics
from dataclasses import replace
from functools import partial

from pydantic import PositiveFloat, PositiveInt, create_model
from torch import Tensor

from examples.support.config import Settings, read_config

from .measuring import Curve, Result, peak_megabytes, time_to
from .networks import WORKLOADS, Workload
from .training import OURS, Setting, train
from .tuning import LONGER, OTHER_PEERS, PEERS, PLANS

_SHORT_SECONDS, _LONG_SECONDS = 5, 20


class _Peer(Settings):
    lr: PositiveFloat
    batch: PositiveInt
    seconds: PositiveFloat
    tuning_seconds: PositiveInt


def read_peers(name: str) -> tuple[float, dict[str, _Peer]]:
    names = (PLANS[name].reference, *OTHER_PEERS)
    kind = create_model(
        "Peers", __base__=Settings, target=PositiveFloat, **dict.fromkeys(names, _Peer)
    )
    config = read_config(PEERS / f"{name}.toml", kind)
    return config.target, {peer: getattr(config, peer) for peer in names}


def _run(
    workload: Workload, setting: Setting, seed: int, target: float, near: float, whole: bool
) -> Curve:
    """It looks every 5% of the time spent near the target, and stops there unless `whole`."""

    def next_look(seconds: float, error: float) -> float | None:
        if error <= target and not whole:
            return None
        growth = 1.05 if target < error < near * target else 1.25
        return max(min(setting.seconds / 8, 2), seconds * growth)

    return train(workload, setting, seed, next_look)


def _error_at(curve: Curve, seconds: float) -> float:
    return min(curve, key=lambda point: abs(point[0] - seconds))[1]


def race(name: str, seeds: int) -> Result:
    plan, workload, (target, peers) = PLANS[name], WORKLOADS[name](), read_peers(name)
    settings = {peer: Setting(peer, p.batch, p.seconds, p.lr) for peer, p in peers.items()}
    reference = settings[plan.reference]
    stretch = 1.2 if reference.seconds > _LONG_SECONDS else LONGER**2
    settings = {OURS: Setting(OURS, plan.our_batch, stretch * reference.seconds), **settings}
    peaks = {
        peer: peak_megabytes(
            partial(train, replace(workload, test=_few(workload)), replace(s, seconds=0.7), 0)
        )
        for peer, s in settings.items()
    }

    curves: dict[str, list[Curve]] = {peer: [] for peer in settings}
    for seed, (peer, setting) in itertools.product(range(seeds), settings.items()):
        if seed and peer in OTHER_PEERS and reference.seconds > _SHORT_SECONDS:
            continue
        # A peer gets a longer schedule if this seed or this machine needs one.
        extends = peer != OURS and plan.target is not None
        rungs = 3 if peer in OTHER_PEERS else 5
        for rung in range(rungs if extends else 1):
            longer = replace(setting, seconds=LONGER**rung * setting.seconds)
            curve = _run(workload, longer, seed, target, plan.near, not seed or plan.target is None)
            if time_to([curve], target) < math.inf:
                break
        curves[peer].append(curve)
    if plan.target is None:
        target = statistics.median(curve[-1][1] for curve in curves[plan.reference])

    result = Result(curves={name: curves}, targets={name: target})
    times = {peer: time_to(runs, target) for peer, runs in curves.items()}
    if plan.target is None:
        times[plan.reference] = reference.seconds
    for peer, setting in settings.items():
        row = {"optimizer": peer, "lr": "" if peer == OURS else setting.lr, "batch": setting.batch}
        both_arrive = max(times[peer], times[plan.reference]) < math.inf
        ratio = times[peer] / times[plan.reference] if both_arrive else math.nan
        row |= {"seconds": times[peer], "÷ Adam": ratio}
        seconds, error = curves[peer][0][-1]
        row |= {"final error": f"{error:.4g} at {seconds:.1f} s"}
        if peer != OURS:
            row["ours then"] = f"{_error_at(curves[OURS][0], seconds):.4g}"
            row["tuning, s"] = peers[peer].tuning_seconds
        result.rows.append({**row, "peak MB": peaks[peer]})
    return result


def _few(workload: Workload) -> tuple[Tensor, Tensor]:
    """So that evaluation does not set the peak of memory."""
    return workload.test[0][:2], workload.test[1][:2]
