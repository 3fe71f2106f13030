"""One timed mini-batch run, of ours or of a peer."""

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

OURS, OURS_WITH_CLOSURE = "ours", "ours, closure"


@dataclass(frozen=True)
class Setting:
    """A peer's rate warms up, and decays by a cosine over `seconds`. `interval` is SOAP's."""

    optimizer: str
    batch: int
    seconds: float
    lr: float = 1.0
    interval: int = 10

    @property
    def is_scheduled(self) -> bool:
        return self.optimizer not in (OURS, OURS_WITH_CLOSURE, "schedule_free")


Maker = Callable[[nn.Module, Setting], Optimizer]
OPTIMIZERS: dict[str, Maker] = {
    OURS: lambda m, s: GradRegNewton(m.parameters()),
    OURS_WITH_CLOSURE: lambda m, s: GradRegNewton(m.parameters()),
    "adam": lambda m, s: torch.optim.Adam(m.parameters(), s.lr, fused=True),
    "adamw": lambda m, s: torch.optim.AdamW(m.parameters(), s.lr, fused=True),
    "sgd": lambda m, s: torch.optim.SGD(m.parameters(), s.lr, 0.9, nesterov=True, fused=True),
    "muon": lambda m, s: Muon(m, s.lr),
    "soap": lambda m, s: SOAP(
        m.parameters(), s.lr, weight_decay=0, precondition_frequency=s.interval
    ),
    "schedule_free": lambda m, s: ScheduleFreeAdamW(m.parameters(), s.lr, warmup_steps=50),
    "prodigy": lambda m, s: Prodigy(m.parameters(), d_coef=s.lr),
}


def cosine(done: float) -> float:
    """With a warm-up over the first twentieth."""
    return min(0.05 + 20 * done, (1 + math.cos(math.pi * done)) / 2)


def train(
    workload: Workload, setting: Setting, seed: int, looks: Iterable[float] = (), target: float = 0
) -> tuple[Curve, float, int]:
    """Validation errors at the times in `looks` and at the end, the last test error, and the steps.

    It stops early at `target`. Times are the process's own, and leave evaluation out.
    """
    torch.manual_seed(seed)
    model, batches = workload.model(), workload.batches(setting.batch, seed)
    origin = time.process_time()
    optimizer = OPTIMIZERS[setting.optimizer](model, setting)
    rates = [group["lr"] for group in optimizer.param_groups]

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = workload.loss(model(inputs), targets)
        loss.backward()
        return loss

    curve, steps = Curve(), 0
    for look in [*(t for t in looks if t < setting.seconds), setting.seconds]:
        getattr(optimizer, "train", lambda: None)()
        while (spent := time.process_time() - origin) < look:
            (inputs, targets), steps = next(batches), steps + 1
            for group, rate in zip(optimizer.param_groups, rates, strict=True):
                group["lr"] = rate * (
                    cosine(spent / setting.seconds) if setting.is_scheduled else 1
                )
            if setting.optimizer == OURS_WITH_CLOSURE:
                optimizer.step(closure)
            elif closure().isfinite():
                optimizer.step()
            else:
                return [*curve, (spent, math.inf)], math.inf, steps
        getattr(optimizer, "eval", lambda: None)()
        curve.append((spent, workload.evaluate(model, workload.validation)))
        if curve[-1][1] <= target:
            break
        origin = time.process_time() - spent
    return curve, workload.evaluate(model, workload.test), steps
