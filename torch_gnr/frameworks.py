"""The few things that training frameworks do which the optimizer has to know about."""

import inspect
import sys
import warnings
from types import FrameType
from typing import Any

_SKORCH_DEFAULT_LR = 0.01
_SUSPICIOUS_LR = 0.05


def starting_rate(lr: float) -> float:
    """`lr` as the user means it. A first-order rate would make every step needlessly short."""
    if lr == _SKORCH_DEFAULT_LR and _caller("skorch"):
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


def _caller(package: str) -> FrameType | None:
    """The nearest frame of this package on the stack."""
    frame = inspect.currentframe() if package in sys.modules else None
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] != package:
        frame = frame.f_back
    return frame


def lightning_trainer(closure: object) -> Any:
    """Lightning's closure is a partial whose first argument is the LightningModule."""
    return getattr(next(iter(getattr(closure, "args", ())), None), "_trainer", None)


def check_accumulation(closure: object) -> None:
    wrapper = frame.f_locals.get("self") if (frame := _caller("accelerate")) else None
    if getattr(getattr(wrapper, "gradient_state", None), "num_steps", 1) > 1:
        raise ValueError(
            "With gradient_accumulation_steps, Accelerate runs only the last micro-batch's "
            "closure. Set it to 1, and pass a list of closures, one for each micro-batch."
        )
    if getattr(lightning_trainer(closure), "accumulate_grad_batches", 1) > 1:
        raise ValueError(
            "With accumulate_grad_batches, Lightning's closure covers only the last micro-batch, "
            "so the others would be ignored. Set it to 1 and use a larger batch, or pass a list "
            "of closures under manual optimization."
        )
