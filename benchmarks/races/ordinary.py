"""Ordinary training scripts: ours beside Adam and Prodigy, and ours with a rule switched off.

`ordinary` gives every optimizer the time that Adam, at its tuned learning rate, needs for the
script's own number of steps. `held_out` does the same on scripts that no default was tuned on.
`ablations` gives every variant of ours the script's number of steps.
"""

import contextlib
import math
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import torch
from prodigyopt import Prodigy
from pydantic import PositiveFloat, create_model
from torch import Tensor

from benchmarks.peers.training import warmup_cosine
from benchmarks.peers.tuning import PEER_CONFIG_FOLDER, find_best_lr
from benchmarks.problems.held_out import HELD_OUT
from benchmarks.problems.scripts import SCRIPTS
from benchmarks.support.measuring import Result, format_spread, in_parallel
from examples.support.config import Settings, read_config
from torch_gnr import GradRegNewton
from torch_gnr.mini_batch import tuning

OptimizerFactory = Callable[[list[Tensor]], torch.optim.Optimizer]

_SUITES = {"ordinary": SCRIPTS, "held_out": HELD_OUT}
_ALL_SCRIPTS = SCRIPTS | HELD_OUT
_TUNING_SEED = 100  # Apart from the seeds of the race.
_ADAM_DEFAULT_LR = 1e-3
_WARM_UP_SECONDS = 0.05
_NO_TIME_LIMIT = 0
_MARGIN_DIVISOR = 100  # Adam's range of losses is widened by its median over this.
# The indices of a script's splits.
_TRAINING = 0
_VALIDATION = 1
_TEST = 2

# Each rule of the mini-batch step, with the values of constants in `tuning` that switch it off.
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
# The same for the rules that act only with a closure.
CLOSURE_ABLATIONS: dict[str, dict[str, Any]] = {
    "no slow head": {"HEAD_WARM_UP": 0.0},
}


class _Run(NamedTuple):
    """The outcome of running one script with one optimizer and seed."""

    loss: float  # On held-out data. NaN is given as infinity.
    seconds: float
    steps: int


def _fused_adam(lr: float) -> OptimizerFactory:
    """Return a factory of Adam with this learning rate."""
    return partial(torch.optim.Adam, lr=lr, fused=True)


def run(
    name: str,
    make_optimizer: OptimizerFactory,
    seed: int,
    seconds: float = _NO_TIME_LIMIT,
    has_closure: bool = False,
    held_out_split: int = _TEST,
) -> _Run:
    """Train the named script for `seconds`, or without a time limit for its own number of steps.

    The script's schedule, if it has one, spans the run either way.
    """
    torch.manual_seed(seed)
    script = _ALL_SCRIPTS[name]()
    training_data = script.splits[_TRAINING]
    start = time.process_time()
    parameters = list(script.model.parameters())
    optimizer = make_optimizer(parameters)
    peak_lr = optimizer.param_groups[0]["lr"]

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = script.loss(*batch)
        loss.backward()
        if script.max_grad_norm:
            torch.nn.utils.clip_grad_norm_(parameters, script.max_grad_norm)
        return loss

    steps = 0
    while True:
        progress = (time.process_time() - start) / seconds if seconds else steps / script.steps
        if progress >= 1:
            break
        lr_factor = warmup_cosine(progress) if script.is_scheduled else 1
        optimizer.param_groups[0]["lr"] = peak_lr * lr_factor
        rows = torch.randint(len(training_data[0]), (script.batch_size,))
        batch = [tensor[rows] for tensor in training_data]
        if has_closure:
            optimizer.step(closure)
        else:
            closure()
            optimizer.step()
        steps += 1
    seconds_spent = time.process_time() - start

    script.model.eval()
    with torch.no_grad():
        held_out_loss = script.loss(*script.splits[held_out_split]).nan_to_num(math.inf).item()
    return _Run(held_out_loss, seconds_spent, steps)


def _search_adam_lr(name: str) -> float:
    """Return the learning rate at which Adam has the lowest validation loss on a script."""

    def validation_loss(lr: float) -> float:
        return run(name, _fused_adam(lr), _TUNING_SEED, held_out_split=_VALIDATION).loss

    lr, _ = find_best_lr(validation_loss, _ADAM_DEFAULT_LR)
    return lr


def tune_adam(suite: str) -> None:
    """Search Adam's learning rate for each script of a suite, and save them."""
    scripts = _SUITES[suite]
    lines = [f"# Written by `python -m benchmarks --tune {suite}`.\n"]
    for name, lr in zip(scripts, in_parallel(_search_adam_lr, scripts), strict=True):
        lines.append(f"{name} = {lr}\n")
    (PEER_CONFIG_FOLDER / f"{suite}.toml").write_text("".join(lines))


def _read_adam_lr(suite: str, name: str) -> float:
    """Return the learning rate that `tune_adam` saved for a script."""
    fields = dict.fromkeys(_SUITES[suite], PositiveFloat)
    schema = create_model("Rates", __base__=Settings, **fields)
    return getattr(read_config(PEER_CONFIG_FOLDER / f"{suite}.toml", schema), name)


def _race_on_script(suite: str, seeds: int, name: str) -> dict[str, list[_Run]]:
    """Run tuned Adam on a script, and then the others for as long. Return each one's runs."""
    tuned_adam = _fused_adam(_read_adam_lr(suite, name))
    # One-time imports are not timed.
    run(name, GradRegNewton, seed=0, seconds=_WARM_UP_SECONDS, has_closure=True)

    adam_runs = [run(name, tuned_adam, seed) for seed in range(seeds)]
    seconds = statistics.median(adam_run.seconds for adam_run in adam_runs)

    def run_each_seed(make_optimizer: OptimizerFactory, has_closure: bool = False) -> list[_Run]:
        return [run(name, make_optimizer, seed, seconds, has_closure) for seed in range(seeds)]

    return {
        "tuned Adam": adam_runs,
        "ours": run_each_seed(GradRegNewton),
        "ours, closure": run_each_seed(GradRegNewton, has_closure=True),
        "Adam, 1e-3": run_each_seed(_fused_adam(_ADAM_DEFAULT_LR)),
        "Prodigy": run_each_seed(Prodigy),
    }


def _standing(our_losses: list[float], adam_losses: list[float]) -> str:
    """Tell whether our median loss is "ahead" of Adam's, "behind" it or "level" with it.

    It is level if it is within Adam's range over the seeds, widened by a hundredth.
    """
    our_median = statistics.median(our_losses)
    margin = abs(statistics.median(adam_losses)) / _MARGIN_DIVISOR
    if our_median > max(adam_losses) + margin:
        return "behind"
    if our_median < min(adam_losses) - margin:
        return "ahead"
    return "level"


def race_in_equal_time(suite: str, seeds: int) -> Result:
    """Give each optimizer's test loss on each script, after the time that tuned Adam needs."""
    result = Result()
    scripts = _SUITES[suite]
    races = in_parallel(partial(_race_on_script, suite, seeds), scripts)
    for name, runs in zip(scripts, races, strict=True):
        losses = {label: [each.loss for each in seed_runs] for label, seed_runs in runs.items()}
        step_counts = [
            int(statistics.median(each.steps for each in runs[label]))
            for label in ("tuned Adam", "ours", "ours, closure")
        ]
        standing = _standing(losses["ours"], losses["tuned Adam"])
        closure_standing = _standing(losses["ours, closure"], losses["tuned Adam"])
        if closure_standing != standing:
            standing = f"{standing}, {closure_standing}"
        result.rows.append(
            {
                "script": name,
                "tuned Adam": format_spread(losses["tuned Adam"]),
                "ours": format_spread(losses["ours"]),
                "ours, closure": statistics.median(losses["ours, closure"]),
                "Adam, 1e-3": statistics.median(losses["Adam, 1e-3"]),
                "Prodigy": statistics.median(losses["Prodigy"]),
                "steps": ", ".join(map(str, step_counts)),
                "against tuned Adam": standing,
            }
        )
        result.losses[name] = losses
    return result


class _Variant(NamedTuple):
    """One way to run ours in the ablations."""

    removed_rule: str | None  # A key of either table of ablations, or None to keep every rule.
    has_closure: bool


def _variant_loss(seeds: int, job: tuple[str, _Variant]) -> float:
    """Return a script's median test loss with one variant of ours."""
    name, variant = job
    constants = {}
    if variant.removed_rule is not None:
        constants = (ABLATIONS | CLOSURE_ABLATIONS)[variant.removed_rule]
    losses = []
    with contextlib.ExitStack() as patches:
        for constant, value in constants.items():
            patches.enter_context(mock.patch.object(tuning, constant, value))
        for seed in range(seeds):
            loss, *_ = run(name, GradRegNewton, seed, _NO_TIME_LIMIT, variant.has_closure)
            losses.append(loss)
    return statistics.median(losses)


def _ablation_row(change: str, losses: Tensor, baseline_losses: Tensor) -> dict[str, object]:
    """Return the row for one change, from the losses with it and without it, both (scripts,)."""
    percent_change = 100 * (losses - baseline_losses) / baseline_losses.abs()
    worst_script = list(SCRIPTS)[percent_change.argmax()]
    return {
        "change": change,
        "median, %": percent_change.quantile(0.5).item(),
        "best, %": percent_change.min().item(),
        "worst, %": percent_change.max().item(),
        "on": worst_script,
    }


def ablations(seeds: int) -> Result:
    """Give the change of the scripts' test losses as each rule is switched off in turn.

    The rules that need a closure, and the closure itself, are compared with a run that has one.
    """
    variants = [_Variant(rule, has_closure=False) for rule in (None, *ABLATIONS)]
    variants += [_Variant(rule, has_closure=True) for rule in (None, *CLOSURE_ABLATIONS)]
    jobs = [(name, variant) for variant in variants for name in SCRIPTS]
    all_losses = torch.tensor(in_parallel(partial(_variant_loss, seeds), jobs))
    losses = dict(zip(variants, all_losses.view(len(variants), len(SCRIPTS)), strict=True))
    plain_baseline = losses[_Variant(None, has_closure=False)]
    closure_baseline = losses[_Variant(None, has_closure=True)]

    result = Result()
    for rule in ABLATIONS:
        ablated = losses[_Variant(rule, has_closure=False)]
        result.rows.append(_ablation_row(rule, ablated, plain_baseline))
    result.rows.append(_ablation_row("no closure", plain_baseline, closure_baseline))
    for rule in CLOSURE_ABLATIONS:
        ablated = losses[_Variant(rule, has_closure=True)]
        result.rows.append(_ablation_row(rule, ablated, closure_baseline))
    return result
