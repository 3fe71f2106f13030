"""Ordinary scripts in equal time: ours beside tuned Adam, Adam at 1e-3 and Prodigy."""

import contextlib
import math
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch
from prodigyopt import Prodigy
from pydantic import PositiveFloat, create_model
from torch import Tensor

from benchmarks.peers.training import cosine
from benchmarks.peers.tuning import PEERS, best_rate
from benchmarks.problems.scripts import SCRIPTS
from benchmarks.support.measuring import Result, in_parallel, spread
from examples.support.config import Settings, read_config
from torch_gnr import GradRegNewton
from torch_gnr.mini_batch import tuning

Maker = Callable[[list[Tensor]], torch.optim.Optimizer]
_RATES = PEERS / "ordinary.toml"
# Each rule is switched off by setting constants of `tuning`.
ABLATIONS: dict[str, dict[str, Any]] = {
    "no correlations in B": {"BASE_DAMPING": 1e4},
    "no damping by the trace": {"WIDTH_DAMPING": 0.0},
    "no damping by chance": {"CHANCE_DAMPING": 0.0},
    "little damping of the diagonal": {"DIAGONAL_DAMPING": 0.002},
    "factors updated every 64th step": {"UPDATE_INTERVALS": {256: 64}, "WIDE_UPDATE_INTERVAL": 64},
    "factors whose updates never slow down": {"LARGEST_SLOWDOWN": 1},
    "no momentum": {"MOMENTUM_SHARE": 0.0},
    "no restarts of the momentum": {"CORRELATED_FORGETTING": 0.0, "RESTART_SURPRISE": 1e30},
    "no κ": {"CURVATURE_SHARE": 0.0},
    "no damping of overshoots": {"LEAST_DIRECT_SHARE": 1.0},
    "no test of γ": {"TEST_GAIN": 0.0},
    "no evidence needed": {"TEST_MARGIN": 0.0},
    "no upper edge": {"ENVELOPE_HEIGHT": 1e6},
    "an upper edge that ignores a steady slope": {"STEADY_SLOPE_HEIGHT": 0.0},
    "no caution for biases": {"BIAS_CAUTION": 1.0},
    "an envelope that ignores time": {"DECAY_STEPS": 1e9},
    "an envelope that ignores progress": {"PROGRESS_POWER": 0.0},
    "an envelope that ignores schedules": {"SCHEDULE_SENSITIVITY": 0.0},
    "an envelope that ignores noise": {"NOISE_STEPS": 1e9},
    "an envelope that ignores depth": {"DEPTH_POWER": 0.0},
    "an envelope that ignores dependent batches": {"DEPENDENCE_SENSITIVITY": 0.0},
    "no caution for trained weights": {"TRAINED_SHARE": 1.0},
}
CLOSURE_ABLATIONS: dict[str, dict[str, Any]] = {
    "no slow head": {"HEAD_WARM_UP": 0.0},
}


def _adam(lr: float) -> Maker:
    return partial(torch.optim.Adam, lr=lr, fused=True)


def run(
    name: str, make: Maker, seed: int, seconds: float = 0, closure: bool = False, split: int = 2
) -> tuple[float, float, int]:
    """The loss on a split after the script's steps or after `seconds`, the time, and the steps."""
    torch.manual_seed(seed)
    script = SCRIPTS[name]()
    start, steps, parameters = time.process_time(), 0, list(script.model.parameters())
    optimizer = make(parameters)
    rate = optimizer.param_groups[0]["lr"]

    def backward() -> Tensor:
        optimizer.zero_grad()
        (loss := script.loss(*rows)).backward()
        if script.clip:
            torch.nn.utils.clip_grad_norm_(parameters, script.clip)
        return loss

    while (
        done := (time.process_time() - start) / seconds if seconds else steps / script.steps
    ) < 1:
        optimizer.param_groups[0]["lr"] = rate * (cosine(done) if script.scheduled else 1)
        chosen = torch.randint(len(script.splits[0][0]), (script.batch,))
        rows, steps = [tensor[chosen] for tensor in script.splits[0]], steps + 1
        if closure:
            optimizer.step(backward)
        else:
            backward()
            optimizer.step()
    spent = time.process_time() - start
    script.model.eval()
    with torch.no_grad():
        return script.loss(*script.splits[split]).nan_to_num(math.inf).item(), spent, steps


def _tuned_rate(name: str) -> float:
    return best_rate(lambda lr: run(name, _adam(lr), 100, split=1)[0], 1e-3)[0]


def tune() -> None:
    pairs = zip(SCRIPTS, in_parallel(_tuned_rate, SCRIPTS), strict=True)
    lines = [f"{name} = {rate}\n" for name, rate in pairs]
    _RATES.write_text("".join(["# Written by `python -m benchmarks --tune ordinary`.\n", *lines]))


def _standing(ours: list[float], theirs: list[float]) -> str:
    """Level is within the peer's range over seeds, widened by a hundredth."""
    middle, margin = statistics.median(ours), abs(statistics.median(theirs)) / 100
    return (
        "behind"
        if middle > max(theirs) + margin
        else "ahead"
        if middle < min(theirs) - margin
        else "level"
    )


def _race(seeds: int, name: str) -> tuple[dict[str, list[float]], dict[str, int]]:
    """Each optimizer's losses, and the steps that it took."""
    kind = create_model("Rates", __base__=Settings, **dict.fromkeys(SCRIPTS, PositiveFloat))
    tuned = _adam(getattr(read_config(_RATES, kind), name))
    run(name, GradRegNewton, 0, 0.05, closure=True)  # One-time imports are not timed.
    runs = {"tuned Adam": [run(name, tuned, seed) for seed in range(seeds)]}
    seconds = statistics.median(spent for _, spent, _ in runs["tuned Adam"])
    others = {"ours": (GradRegNewton, False), "ours, closure": (GradRegNewton, True)}
    others |= {"Adam, 1e-3": (_adam(1e-3), False), "Prodigy": (Prodigy, False)}
    for label, (make, closure) in others.items():
        runs[label] = [run(name, make, seed, seconds, closure) for seed in range(seeds)]
    steps = {label: int(statistics.median(n for *_, n in own)) for label, own in runs.items()}
    return {label: [loss for loss, *_ in own] for label, own in runs.items()}, steps


def ordinary(seeds: int) -> Result:
    result, races = Result(), in_parallel(partial(_race, seeds), SCRIPTS)
    for name, (losses, steps) in zip(SCRIPTS, races, strict=True):
        row = {"script": name, **{label: spread(losses[label]) for label in ("tuned Adam", "ours")}}
        row |= {label: statistics.median(v) for label, v in losses.items() if label not in row}
        row["steps"] = ", ".join(map(str, [*steps.values()][:3]))
        standings = [_standing(v, losses["tuned Adam"]) for k, v in losses.items() if "ours" in k]
        result.rows.append({**row, "against tuned Adam": ", ".join(dict.fromkeys(standings))})
        result.losses[name] = losses
    return result


def _ablated(seeds: int, job: tuple[str, str | None, bool]) -> float:
    """Return a script's median loss with one rule switched off."""
    name, rule, closure = job
    changes = (ABLATIONS | CLOSURE_ABLATIONS).get(rule, {})
    with contextlib.ExitStack() as patches:
        for key, value in changes.items():
            patches.enter_context(mock.patch.object(tuning, key, value))
        return statistics.median(run(name, GradRegNewton, s, 0, closure)[0] for s in range(seeds))


def ablations(seeds: int) -> Result:
    """The change of each script's loss after its own steps, with one rule switched off."""
    settings = [(rule, False) for rule in (None, *ABLATIONS)]
    settings += [(rule, True) for rule in (None, *CLOSURE_ABLATIONS)]
    jobs = [(name, *setting) for setting in settings for name in SCRIPTS]
    losses = torch.tensor(in_parallel(partial(_ablated, seeds), jobs)).view(-1, len(SCRIPTS))
    plain, closure = losses.split([1 + len(ABLATIONS), 1 + len(CLOSURE_ABLATIONS)])
    pairs = {rule: (loss, plain[0]) for rule, loss in zip(ABLATIONS, plain[1:], strict=True)}
    rules = zip(("no closure", *CLOSURE_ABLATIONS), (plain[0], *closure[1:]), strict=True)
    pairs |= {rule: (loss, closure[0]) for rule, loss in rules}
    result = Result()
    for rule, (loss, usual) in pairs.items():
        change = 100 * (loss - usual) / usual.abs()
        row = {"change": rule, "median, %": change.quantile(0.5).item()}
        row |= {"best, %": change.min().item(), "worst, %": change.max().item()}
        result.rows.append({**row, "on": [*SCRIPTS][change.argmax()]})
    return result
