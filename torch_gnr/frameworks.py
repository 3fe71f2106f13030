"""The few things that training frameworks do which the optimizer has to know about."""

import inspect
import warnings
from typing import Any

_SKORCH_DEFAULT_LR = 0.01
_SUSPICIOUS_LR = 0.05


def starting_rate(lr: float) -> float:
    """`lr` as the user means it. A first-order rate would make every step needlessly short."""
    if lr == _SKORCH_DEFAULT_LR and _called_by("skorch"):
        warnings.warn(
            "skorch passed its default lr=0.01, and GradRegNewton uses lr=1.0 in its place. "
            "Pass lr=1.0 to the net to silence this.",
            stacklevel=3,
        )
        return 1.0
    if 0 < lr < _SUSPICIOUS_LR:
        warnings.warn(
            f"lr={lr:g} shortens every step of GradRegNewton {1 / lr:.0f} times. It needs no "
            "learning rate: leave lr at 1.0.",
            stacklevel=3,
        )
    return lr


def _called_by(package: str) -> bool:
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] == package:
            return True
        frame = frame.f_back
    return False


def lightning_trainer(closure: object) -> Any:
    """Lightning's closure is a partial whose first argument is the LightningModule."""
    return getattr(next(iter(getattr(closure, "args", ())), None), "_trainer", None)


def check_lightning(closure: object) -> None:
    if getattr(lightning_trainer(closure), "accumulate_grad_batches", 1) > 1:
        raise ValueError(
            "With accumulate_grad_batches, Lightning's closure covers only the last micro-batch, "
            "so the others would be ignored. Set it to 1 and use a larger batch, or pass a list "
            "of closures under manual optimization."
        )
