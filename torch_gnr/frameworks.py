"""What training frameworks do that the optimizer must know about, and cannot be told.

Nothing outside this file depends on who is calling. Each function says why there is no other way.
"""

import sys
import warnings
from types import FrameType
from typing import Any

from torch import nn

from .rates import SMALLEST_RATE

_SKORCH_DEFAULT_LR = 0.01
_OVERWRITERS = ("fastai", "stable_baselines3")
_FLATTENING_WRAPPERS = (
    "deepspeed.runtime.zero",
    "deepspeed.runtime.bf16_optimizer",
    "deepspeed.runtime.fp16.fused_optimizer",
)


def _caller(module: str) -> FrameType | None:
    """The nearest frame of this module or package on the stack."""
    frame = sys._getframe() if module in sys.modules else None
    while frame is not None and not f"{frame.f_globals.get('__name__')}.".startswith(f"{module}."):
        frame = frame.f_back
    return frame


def starting_rate(lr: float) -> tuple[float, bool]:
    """`lr` as the user means it, and whether the user chose it.

    These frameworks call the constructor with their own default. The same number from the user
    must keep its meaning, so only the caller tells the two apart.
    """
    if lr == _SKORCH_DEFAULT_LR and _caller("skorch"):
        warnings.warn(
            "skorch passed its default lr=0.01, and GradRegNewton uses lr=1.0 in its place. "
            "Pass lr=1.0 to the net to silence this.",
            stacklevel=3,
        )
        return 1.0, True
    trainer_rate = _rate_of_trainer_with_floor() if lr == 1 else None
    if trainer_rate is not None:
        return trainer_rate, False
    return lr, not any(map(_caller, _OVERWRITERS))


def _rate_of_trainer_with_floor() -> float | None:
    """Return the `learning_rate` of a Hugging Face `Trainer` whose schedule ends at a set rate.

    It divides that floor by the optimizer's `lr`, but passes none to the constructor. So a floor
    that was written for Adam keeps its meaning only if the run starts from Adam's rate too.
    """
    frame = _caller("transformers.trainer")
    arguments: Any = getattr(frame.f_locals.get("self"), "args", None) if frame else None
    schedule = getattr(arguments, "lr_scheduler_kwargs", None) or {}
    floor = schedule.get("min_lr") or schedule.get("lr_end")
    if not floor or not floor < arguments.learning_rate < SMALLEST_RATE:
        return None
    return float(arguments.learning_rate)


def sharding_optimizer() -> Any:
    """Return the `ZeroRedundancyOptimizer` that is calling, or None.

    It hands over a share of the parameters, and γ depends on the whole model.
    """
    frame = _caller("torch.distributed.optim")
    wrapper = frame.f_locals.get("self") if frame else None
    return wrapper if hasattr(wrapper, "process_group") else None


def refuse_deepspeed_partitions() -> None:
    """Refuse the flat vectors that DeepSpeed's own optimizers put in place of the parameters.

    They are plain tensors, and Transformers, Accelerate and Lightning switch off its own check.
    """
    if any(map(_caller, _FLATTENING_WRAPPERS)):
        raise ValueError(
            "DeepSpeed's ZeRO flattens the layers, whose shapes this optimizer needs. Use its "
            "stage 0, or shard the model with torch.distributed.fsdp.fully_shard (FSDP2)."
        )


def is_scaling_the_loss() -> bool:
    """Asked by `Capture` for a multiplication. A `GradScaler` leaves no other mark on a loss."""
    return sys._getframe(2).f_globals.get("__name__") == "torch.amp.grad_scaler"


def lightning_trainer(closure: object) -> Any:
    """Lightning's closure is a partial whose first argument is the LightningModule."""
    return getattr(next(iter(getattr(closure, "args", ())), None), "_trainer", None)


def keeps_earlier_gradients(closure: object) -> bool:
    """Whether `.grad` already holds a part of the gradient that the closure cannot give again."""
    if (trainer := lightning_trainer(closure)) is None:
        return False
    inner = closure.args[-1]  # type: ignore[attr-defined]
    by_hand = getattr(inner, "__name__", "") == "do_nothing_closure"
    return by_hand or trainer.accumulate_grad_batches > 1


def synchronises_unseen(closure: object) -> bool:
    """Whether other processes take part in a way that a trial could not follow.

    `ZeroRedundancyOptimizer` gives each rank's optimizer a share of the parameters, and nothing
    about that share shows that other ranks move the rest.
    """
    trainer = lightning_trainer(closure)
    if trainer is not None and not trainer.lightning_module.automatic_optimization:
        return isinstance(trainer.model, nn.parallel.DistributedDataParallel)
    return _caller("torch.distributed.optim") is not None


def check_accumulation() -> None:
    """Accelerate's wrapper drops most closures unseen, and leaves no mark on what it wraps."""
    wrapper = frame.f_locals.get("self") if (frame := _caller("accelerate")) else None
    if getattr(getattr(wrapper, "gradient_state", None), "num_steps", 1) > 1:
        raise ValueError(
            "With gradient_accumulation_steps, Accelerate runs only the last micro-batch's "
            "closure. Call accelerator.backward(loss) and then optimizer.step() without one, or "
            "set it to 1 and pass a list of closures."
        )


Defaults = dict
"""The pickles of release 0.2 name this class for `Optimizer.defaults`."""
