"""One timed mini-batch run, of ours or of a peer."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
from pytorch_optimizer import SOAP, ScheduleFreeAdamW
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_gnr import GradRegNewton

from .measuring import Curve
from .networks import Workload

OURS = "ours"


@dataclass(frozen=True)
class Setting:
    """An optimizer's configuration. A peer's rate decays by a cosine over `seconds`."""

    optimizer: str
    batch: int
    seconds: float
    lr: float = 1.0
    decay: bool = True


def _muon(model: nn.Module, lr: float) -> list[Optimizer]:
    tables = {id(m.weight) for m in model.modules() if isinstance(m, nn.Embedding)}
    matrices = {id(p): p for p in model.parameters() if p.ndim == 2 and id(p) not in tables}
    rest = [p for p in model.parameters() if id(p) not in matrices]
    return [
        torch.optim.Muon(matrices.values(), lr, weight_decay=0, adjust_lr_fn="match_rms_adamw"),
        torch.optim.Adam(rest, lr, fused=True),
    ]


def _ours(model: nn.Module, lr: float) -> list[Optimizer]:
    return [GradRegNewton(model.parameters())]


OPTIMIZERS: dict[str, Callable[[nn.Module, float], list[Optimizer]]] = {
    OURS: _ours,
    "adam": lambda m, lr: [torch.optim.Adam(m.parameters(), lr, fused=True)],
    "adamw": lambda m, lr: [torch.optim.AdamW(m.parameters(), lr, fused=True)],
    "sgd": lambda m, lr: [torch.optim.SGD(m.parameters(), lr, momentum=0.9, fused=True)],
    "muon": _muon,
    "soap": lambda m, lr: [SOAP(m.parameters(), lr, weight_decay=0)],
    "schedule_free": lambda m, lr: [ScheduleFreeAdamW(m.parameters(), lr, warmup_steps=50)],
}


def train(
    workload: Workload,
    setting: Setting,
    seed: int,
    next_look: Callable[[float, float], float | None] = lambda seconds, error: math.inf,
    clock: Callable[[], float] = time.perf_counter,
) -> Curve:
    """The held-out error at the times that `next_look` asks for. With None it ends the run."""
    torch.manual_seed(seed)
    model = workload.model()
    batches = workload.batches(setting.batch, seed)
    origin = clock()
    optimizers = OPTIMIZERS[setting.optimizer](model, setting.lr)
    averaging = [o for o in optimizers if isinstance(o, ScheduleFreeAdamW)]
    decays = setting.decay and setting.optimizer != OURS and not averaging

    def closure() -> Tensor:
        model.zero_grad()
        loss = workload.loss(model(inputs), targets)
        loss.backward()
        return loss

    curve: Curve = []
    spent, error = 0.0, math.inf
    while spent < setting.seconds and (look := next_look(spent, error)) is not None:
        for optimizer in averaging:
            optimizer.train()
        while (spent := clock() - origin) < min(look, setting.seconds):
            inputs, targets = next(batches)
            if decays:
                rate = setting.lr * (1 + math.cos(math.pi * spent / setting.seconds)) / 2
                for group in (g for o in optimizers for g in o.param_groups):
                    group["lr"] = rate
            if setting.optimizer == OURS:
                optimizers[0].step(closure)
                continue
            if not closure().isfinite():
                return [*curve, (spent, math.inf)]
            for optimizer in optimizers:
                optimizer.step()
        for optimizer in averaging:
            optimizer.eval()
        curve.append((spent, error := workload.evaluate(model)))
        origin = clock() - spent
    return curve
