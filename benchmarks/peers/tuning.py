"""Tune each peer on the validation split, and write the settings to `configs/peers/`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch

from benchmarks.peers.training import OURS, Setting, train
from benchmarks.problems.networks import WORKLOADS
from benchmarks.support.measuring import in_parallel
from examples.support.config import CONFIGS

PEERS = CONFIGS / "peers"
OTHER_PEERS = ("sgd", "muon", "soap", "schedule_free", "prodigy")
_LOWEST_RATES = {"sgd": 0.03, "muon": 0.003, "prodigy": 0.1}


@dataclass(frozen=True)
class Plan:
    """`target` is None where it is what the reference peer reaches in `limit` seconds.

    Every optimizer, ours too, takes the better of the same two `batches`. A run of the grid takes
    `seconds`, one that refines its best takes half of `limit`, and none of the race takes more.
    """

    reference: str
    target: float | None
    batches: tuple[int, int]
    seconds: float
    limit: float


PLANS = {
    "mlp": Plan("adam", 2.0, (128, 512), 2.5, 16),
    "cnn": Plan("adam", 1.0, (64, 256), 4.0, 48),
    "autoencoder": Plan("adam", 85.0, (128, 512), 4.0, 32),
    "transformer": Plan("adamw", None, (16, 32), 5.0, 24),
}


def best_rate(error: Callable[[float], float], lowest: float) -> tuple[float, float]:
    """Four rates in steps of √10, and more for as long as the best is at an edge."""

    def rate(k: int) -> float:
        return float(f"{lowest * 10 ** (k / 2):.1g}")

    errors = {k: error(rate(k)) for k in range(4)}
    while (best := min(errors, key=errors.__getitem__)) in (min(errors), max(errors)):
        if len(errors) == 8:
            break
        beyond = best - 1 if best == min(errors) else best + 1
        errors[beyond] = error(rate(beyond))
    return rate(best), errors[best]


def lowered_rate(error: Callable[[float], float], lr: float) -> tuple[float, float]:
    """Short runs favour high rates, so long ones go down from there for as long as that helps."""
    least = error(lr)
    while (value := error(lower := float(f"{lr / 10**0.5:.1g}"))) < least:
        lr, least = lower, value
    return lr, least


def _tuned(name: str, peer: str) -> tuple[Setting, float]:
    plan, workload = PLANS[name], WORKLOADS[name]()

    def error(setting: Setting, **changes: float) -> float:
        try:
            value = train(workload, replace(setting, **changes), seed=100)[0][-1][1]
        except torch.linalg.LinAlgError:
            return math.inf
        return value if math.isfinite(value) else math.inf

    errors = {}
    for setting in (Setting(peer, batch, plan.seconds, interval=40) for batch in plan.batches):
        if peer == OURS:
            errors[setting] = error(setting)
            continue
        lr, value = best_rate(lambda lr, s=setting: error(s, lr=lr), _LOWEST_RATES.get(peer, 1e-3))
        errors[replace(setting, lr=lr)] = value
    best = min(errors, key=errors.__getitem__)
    for interval in (10, 160) if peer == "soap" else ():
        errors[replace(best, interval=interval)] = error(best, interval=interval)
    best = replace(min(errors, key=errors.__getitem__), seconds=plan.limit / 2)
    if peer == OURS:
        return best, error(best)
    lr, value = lowered_rate(lambda lr: error(best, lr=lr), best.lr)
    return replace(best, lr=lr), value


def tune(name: str) -> None:
    text = f"# Written by `python -m benchmarks --tune {name}`.\n"
    peers = (OURS, PLANS[name].reference, *OTHER_PEERS)
    for best, error in in_parallel(partial(_tuned, name), peers):
        text += f"\n[{best.optimizer}]\nlr = {best.lr}\nbatch = {best.batch}\n"
        text += f"interval = {best.interval}\n" if best.optimizer == "soap" else ""
        text += f"error = {error:.4g}\n"
    (PEERS / f"{name}.toml").write_text(text)
