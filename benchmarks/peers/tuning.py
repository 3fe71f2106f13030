"""Tune each peer optimizer on the validation split, and write the settings to `configs/peers/`.

Short runs choose the batch size, the learning rate and SOAP's update interval. Longer runs then
lower the learning rate for as long as that helps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch

from benchmarks.peers.training import OURS, Setting, train
from benchmarks.problems.networks import WORKLOADS, Workload
from benchmarks.support.measuring import in_parallel
from examples.support.config import CONFIGS

PEER_CONFIG_FOLDER = CONFIGS / "peers"
OTHER_PEERS = ("sgd", "muon", "soap", "schedule_free", "prodigy")  # Besides a plan's reference.

_TUNING_SEED = 100  # The races count their seeds from 0, so none of them is tuned on.
_INITIAL_GRID_SIZE = 4
_MAX_GRID_SIZE = 8
# The lowest learning rate of each peer's initial grid.
_LOWEST_GRID_LRS = {"sgd": 0.03, "muon": 0.003, "prodigy": 0.1}
_DEFAULT_LOWEST_GRID_LR = 1e-3
_SOAP_GRID_INTERVAL = 40  # The grid runs SOAP with this many steps between preconditioner updates,
_SOAP_OTHER_INTERVALS = (10, 160)  # and the grid's best setting is then tried with these.


@dataclass(frozen=True)
class Plan:
    """How the optimizers are tuned and raced on one workload.

    Attributes:
        reference: The peer that is usual for this workload, and always takes part in the race.
        target: The validation error to reach, or None for what `reference` reaches in `time_limit`.
        batch_sizes: Two batch sizes. Every optimizer, GradRegNewton too, takes the better one.
        seconds: The length of a run in the grid search.
        time_limit: The most seconds that a run in the race may take. The runs that refine the
            grid's best learning rate take half of it.
    """

    reference: str
    target: float | None
    batch_sizes: tuple[int, int]
    seconds: float
    time_limit: float


PLANS = {
    "mlp": Plan(reference="adam", target=2.0, batch_sizes=(128, 512), seconds=2.5, time_limit=16),
    "cnn": Plan(reference="adam", target=1.0, batch_sizes=(64, 256), seconds=4.0, time_limit=48),
    "autoencoder": Plan(
        reference="adam", target=85.0, batch_sizes=(128, 512), seconds=4.0, time_limit=32
    ),
    "transformer": Plan(
        reference="adamw", target=None, batch_sizes=(16, 32), seconds=5.0, time_limit=24
    ),
}


def _round_to_one_digit(value: float) -> float:
    """Return `value` with one significant digit, so that steps of √10 give 1, 3, 10, 30."""
    return float(f"{value:.1g}")


def find_best_lr(error: Callable[[float], float], lowest: float) -> tuple[float, float]:
    """Return the learning rate with the least `error` on a grid, and that error.

    The grid rises from `lowest` in steps of √10, and is extended while its best is at an edge.
    """

    def lr_at(index: int) -> float:
        return _round_to_one_digit(lowest * 10 ** (index / 2))

    errors = {index: error(lr_at(index)) for index in range(_INITIAL_GRID_SIZE)}
    while True:
        best = min(errors, key=errors.__getitem__)
        is_at_edge = best in (min(errors), max(errors))
        if not is_at_edge or len(errors) == _MAX_GRID_SIZE:
            return lr_at(best), errors[best]
        beyond_edge = best - 1 if best == min(errors) else best + 1
        errors[beyond_edge] = error(lr_at(beyond_edge))


def lower_lr_while_better(error: Callable[[float], float], lr: float) -> tuple[float, float]:
    """Divide `lr` by √10 for as long as that lowers `error`. Return the result and its error.

    The grid's short runs favour high learning rates, so longer runs search only downwards.
    """
    least_error = error(lr)
    while True:
        lower_lr = _round_to_one_digit(lr / 10**0.5)
        error_at_lower_lr = error(lower_lr)
        if not error_at_lower_lr < least_error:
            return lr, least_error
        lr = lower_lr
        least_error = error_at_lower_lr


def _validation_error(workload: Workload, setting: Setting) -> float:
    """Return the validation error at the end of one run, or infinity if the run breaks down."""
    try:
        curve, _, _ = train(workload, setting, seed=_TUNING_SEED)
    except torch.linalg.LinAlgError:
        return math.inf
    _, error = curve[-1]
    return error if math.isfinite(error) else math.inf


def _validation_error_at_lr(workload: Workload, setting: Setting, lr: float) -> float:
    """Return the validation error of `setting` with its learning rate replaced by `lr`."""
    return _validation_error(workload, replace(setting, lr=lr))


def _search_grid(workload: Workload, plan: Plan, optimizer: str) -> Setting:
    """Return the setting that does best in short runs. GradRegNewton tunes only its batch size."""
    errors: dict[Setting, float] = {}
    for batch_size in plan.batch_sizes:
        setting = Setting(optimizer, batch_size, plan.seconds, soap_interval=_SOAP_GRID_INTERVAL)
        if optimizer == OURS:
            errors[setting] = _validation_error(workload, setting)
        else:
            lowest_lr = _LOWEST_GRID_LRS.get(optimizer, _DEFAULT_LOWEST_GRID_LR)
            lr, error = find_best_lr(partial(_validation_error_at_lr, workload, setting), lowest_lr)
            errors[replace(setting, lr=lr)] = error

    if optimizer == "soap":
        best = min(errors, key=errors.__getitem__)
        for interval in _SOAP_OTHER_INTERVALS:
            setting = replace(best, soap_interval=interval)
            errors[setting] = _validation_error(workload, setting)
    return min(errors, key=errors.__getitem__)


def _tune_optimizer(workload_name: str, optimizer: str) -> tuple[Setting, float]:
    """Return an optimizer's best setting for a workload, and its validation error in a long run."""
    plan = PLANS[workload_name]
    workload = WORKLOADS[workload_name]()
    best_of_grid = _search_grid(workload, plan, optimizer)

    long_run = replace(best_of_grid, seconds=plan.time_limit / 2)
    if optimizer == OURS:
        return long_run, _validation_error(workload, long_run)
    lr, error = lower_lr_while_better(
        partial(_validation_error_at_lr, workload, long_run), long_run.lr
    )
    return replace(long_run, lr=lr), error


def tune(name: str) -> None:
    """Tune every optimizer on the workload `name`, and write `configs/peers/NAME.toml`."""
    optimizers = (OURS, PLANS[name].reference, *OTHER_PEERS)
    text = f"# Written by `python -m benchmarks --tune {name}`.\n"
    for setting, error in in_parallel(partial(_tune_optimizer, name), optimizers):
        text += f"\n[{setting.optimizer}]\nlr = {setting.lr}\nbatch = {setting.batch_size}\n"
        if setting.optimizer == "soap":
            text += f"interval = {setting.soap_interval}\n"
        text += f"error = {error:.4g}\n"
    (PEER_CONFIG_FOLDER / f"{name}.toml").write_text(text)
