"""Give each peer its best shot, and write the settings to `configs/peers/`."""

import math
import time
from dataclasses import dataclass, replace

import torch

from examples.support.config import CONFIGS

from .networks import WORKLOADS, Workload
from .training import Setting, train

PEERS = CONFIGS / "peers"
OTHER_PEERS = ("sgd", "muon", "soap", "schedule_free")
LONGER = 1.4
_REFERENCE_SECONDS = 60.0
_ADAPTIVE_RATES = [1e-3, 3e-3, 1e-2, 3e-2]


@dataclass(frozen=True)
class Plan:
    """`target` is None where the reference peer sets it.

    A run of the grid takes `seconds` for the reference peer, and `other_seconds` for the rest.
    Below `near` times the target, a timed run is evaluated more often.
    """

    reference: str
    target: float | None
    batches: tuple[int, int]
    seconds: float
    other_seconds: float
    sgd_rates: list[float]
    our_batch: int
    near: float


PLANS = {
    "mlp": Plan("adam", 2.0, (128, 512), 4.0, 2.0, [0.03, 0.1, 0.2, 0.4], 1024, 1.4),
    "cnn": Plan("adam", 1.0, (64, 256), 8.0, 4.0, [0.01, 0.03, 0.1, 0.2], 256, 1.25),
    "autoencoder": Plan("adam", 85.0, (128, 512), 16.0, 5.0, [0.3, 1.0, 3.0, 10.0], 512, 1.1),
    "transformer": Plan("adamw", None, (16, 32), 15.0, 6.0, [0.03, 0.1, 0.3, 1.0], 16, 1.04),
}


def _final_error(workload: Workload, setting: Setting) -> float:
    # The thread's own clock lets the long grid be suspended without favouring a setting.
    try:
        error = train(workload, setting, seed=0, clock=time.thread_time)[-1][1]
    except torch.linalg.LinAlgError:
        error = math.inf
    print(f"  {setting}: {error:.4g}", flush=True)
    return error if math.isfinite(error) else math.inf


def _shortest_budget(
    workload: Workload, setting: Setting, error: float, target: float, limit: float
) -> Setting:
    if error <= target:
        while True:
            shorter = replace(setting, seconds=setting.seconds / LONGER)
            if _final_error(workload, shorter) > target:
                return setting
            setting = shorter
    while error > target and setting.seconds < limit:
        # Far from the target, a single rung is a wasted run.
        factor = LONGER**2 if error > 1.08 * target else LONGER
        setting = replace(setting, seconds=min(limit, setting.seconds * factor))
        if setting.seconds == limit:
            break  # The benchmark itself shows whether the longest budget is enough.
        error = _final_error(workload, setting)
    return setting


def tune(name: str) -> None:
    """A grid of four rates and two batch sizes, extended if need be, then the shortest budget."""
    plan, workload = PLANS[name], WORKLOADS[name]()
    target, limit, tables = plan.target, 4 * plan.seconds, []
    for peer in (plan.reference, *OTHER_PEERS):
        started = time.thread_time()
        seconds = plan.seconds if peer == plan.reference else plan.other_seconds
        rates = plan.sgd_rates if peer == "sgd" else _ADAPTIVE_RATES
        grid = [Setting(peer, batch, seconds, lr) for batch in plan.batches for lr in rates]
        errors = {setting: _final_error(workload, setting) for setting in grid}
        best = min(errors, key=errors.__getitem__)
        if best.lr == rates[-1]:
            beyond = replace(best, lr=round(3 * best.lr, 6))
            errors[beyond] = _final_error(workload, beyond)
            best = min(errors, key=errors.__getitem__)
        if target is None:
            best = replace(best, seconds=_REFERENCE_SECONDS)
            target = round(_final_error(workload, best), 3)
        else:
            best = _shortest_budget(workload, best, errors[best], target, limit)
        if peer == plan.reference:
            limit = 1.2 * best.seconds
        tables.append(
            f"\n[{peer}]\nlr = {best.lr}\nbatch = {best.batch}\nseconds = {best.seconds:.1f}\n"
            f"tuning_seconds = {time.thread_time() - started:.0f}\n"
        )
    PEERS.mkdir(exist_ok=True)
    header = f"# Written by `python -m benchmarks --tune {name}`.\ntarget = {target}\n"
    (PEERS / f"{name}.toml").write_text(header + "".join(tables))
