"""One timed mini-batch training run, with GradRegNewton ("ours") or with a peer optimizer."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from prodigyopt import Prodigy
from pytorch_optimizer import SOAP, ScheduleFreeAdamW
from torch import Tensor, nn
from torch.optim import Optimizer

from benchmarks.peers.muon import Muon
from benchmarks.problems.networks import Workload
from benchmarks.support.measuring import Curve
from torch_gnr import GradRegNewton

OURS = "ours"  # GradRegNewton, called as `loss.backward(); optimizer.step()`.
OURS_WITH_CLOSURE = "ours, closure"  # GradRegNewton, called as `optimizer.step(closure)`.

_WARMUP_START = 0.05  # The learning rate starts at this fraction of its peak,
_WARMUP_SLOPE = 20  # and rises over the first twentieth of the run.


@dataclass(frozen=True)
class Setting:
    """An optimizer and its hyperparameters for one run.

    Attributes:
        optimizer: A key of `OPTIMIZERS`.
        batch_size: The batch size.
        seconds: The CPU time of the run, which is also the length of the schedule.
        lr: The peak learning rate, or Prodigy's `d_coef`. GradRegNewton ignores it.
        soap_interval: The number of steps between updates of SOAP's preconditioner.
    """

    optimizer: str
    batch_size: int
    seconds: float
    lr: float = 1.0
    soap_interval: int = 10

    @property
    def is_scheduled(self) -> bool:
        """Whether the learning rate gets a warm-up and a cosine decay."""
        return self.optimizer not in (OURS, OURS_WITH_CLOSURE, "schedule_free")


OptimizerFactory = Callable[[nn.Module, Setting], Optimizer]
OPTIMIZERS: dict[str, OptimizerFactory] = {
    OURS: lambda model, setting: GradRegNewton(model.parameters()),
    OURS_WITH_CLOSURE: lambda model, setting: GradRegNewton(model.parameters()),
    "adam": lambda model, setting: torch.optim.Adam(model.parameters(), setting.lr, fused=True),
    "adamw": lambda model, setting: torch.optim.AdamW(model.parameters(), setting.lr, fused=True),
    "sgd": lambda model, setting: torch.optim.SGD(
        model.parameters(), setting.lr, momentum=0.9, nesterov=True, fused=True
    ),
    "muon": lambda model, setting: Muon(model, setting.lr),
    "soap": lambda model, setting: SOAP(
        model.parameters(), setting.lr, weight_decay=0, precondition_frequency=setting.soap_interval
    ),
    "schedule_free": lambda model, setting: ScheduleFreeAdamW(
        model.parameters(), setting.lr, warmup_steps=50
    ),
    "prodigy": lambda model, setting: Prodigy(model.parameters(), d_coef=setting.lr),
}


def warmup_cosine(done: float) -> float:
    """Return the learning rate's multiplier: a linear warm-up, and then a cosine decay.

    `done` is the fraction of the run that has passed.
    """
    warmup = _WARMUP_START + _WARMUP_SLOPE * done
    decay = (1 + math.cos(math.pi * done)) / 2
    return min(warmup, decay)


def train(
    workload: Workload,
    setting: Setting,
    seed: int,
    looks: Iterable[float] = (),
    target: float = 0,
) -> tuple[Curve, float, int]:
    """Train a new model for `setting.seconds`, or until its validation error reaches `target`.

    Times are the process's CPU time, and leave evaluation out.

    Returns:
        The (seconds, validation error) pairs at the times in `looks` and at the end, the final
        test error, and the number of steps. A run that diverges ends with infinite errors.
    """
    torch.manual_seed(seed)
    model = workload.build_model()
    batches = workload.batches(setting.batch_size, seed)
    clock_start = time.process_time()
    optimizer = OPTIMIZERS[setting.optimizer](model, setting)
    peak_lrs = [group["lr"] for group in optimizer.param_groups]

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = workload.loss(model(inputs), targets)
        loss.backward()
        return loss

    curve: Curve = []
    steps = 0
    early_evaluations = [seconds for seconds in looks if seconds < setting.seconds]
    for next_evaluation in [*early_evaluations, setting.seconds]:
        # A schedule-free optimizer swaps the weights between training and evaluation.
        if hasattr(optimizer, "train"):
            optimizer.train()

        elapsed = time.process_time() - clock_start
        while elapsed < next_evaluation:
            inputs, targets = next(batches)
            steps += 1
            lr_multiplier = warmup_cosine(elapsed / setting.seconds) if setting.is_scheduled else 1
            for group, peak_lr in zip(optimizer.param_groups, peak_lrs, strict=True):
                group["lr"] = peak_lr * lr_multiplier

            if setting.optimizer == OURS_WITH_CLOSURE:
                optimizer.step(closure)
            elif closure().isfinite():
                optimizer.step()
            else:
                curve.append((elapsed, math.inf))
                return curve, math.inf, steps
            elapsed = time.process_time() - clock_start

        if hasattr(optimizer, "eval"):
            optimizer.eval()
        validation_error = workload.evaluate(model, workload.validation)
        curve.append((elapsed, validation_error))
        if validation_error <= target:
            break
        clock_start = time.process_time() - elapsed  # Take the evaluation off the clock.
    return curve, workload.evaluate(model, workload.test), steps
