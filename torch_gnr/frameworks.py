"""Detects training frameworks whose behaviour the optimizer must adapt to.

These frameworks have no way to tell an optimizer what they do, so the functions here inspect the
call stack or the closure. Each says why there is no other way. No code outside this file depends
on who is calling.
"""

import sys
import warnings
from types import FrameType
from typing import Any

from torch import nn

from .rates import SMALLEST_LITERAL_PEAK

_SKORCH_DEFAULT_LR = 0.01
# These set `lr` themselves, so the value that reaches the constructor is not the user's choice.
_FRAMEWORKS_THAT_SET_LR = ("fastai", "stable_baselines3")
# The modules of DeepSpeed's optimizers that replace the parameters by flat vectors.
_DEEPSPEED_FLATTENING_MODULES = (
    "deepspeed.runtime.zero",
    "deepspeed.runtime.bf16_optimizer",
    "deepspeed.runtime.fp16.fused_optimizer",
)


def _find_frame(module: str) -> FrameType | None:
    """Return the nearest frame on the call stack that belongs to this module or package."""
    if module not in sys.modules:
        return None
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        frame_module = frame.f_globals.get("__name__")
        # With the dots, "a.b" matches itself and "a.b.c", but not "a.bc".
        if f"{frame_module}.".startswith(f"{module}."):
            return frame
        frame = frame.f_back
    return None


def _is_called_from(*modules: str) -> bool:
    """Tell whether any of these modules or packages has a frame on the call stack."""
    return any(map(_find_frame, modules))


def _calling_object(module: str) -> Any:
    """Return `self` of the nearest frame of this module or package, or None if there is none."""
    frame = _find_frame(module)
    return None if frame is None else frame.f_locals.get("self")


def resolve_initial_lr(lr: float) -> tuple[float, bool]:
    """Return the `lr` to start with, and whether it counts as the user's own choice.

    Some frameworks call the constructor with their own default `lr`. The same number from the user
    must keep its meaning, so only the call stack can tell the two apart.
    """
    if lr == _SKORCH_DEFAULT_LR and _is_called_from("skorch"):
        warnings.warn(
            "skorch passed its default lr=0.01, and GradRegNewton uses lr=1.0 in its place. "
            "Pass lr=1.0 to the net to silence this.",
            stacklevel=3,
        )
        return 1.0, True
    if lr == 1:
        trainer_lr = _lr_of_trainer_with_minimum_lr()
        if trainer_lr is not None:
            return trainer_lr, False
    is_from_user = not _is_called_from(*_FRAMEWORKS_THAT_SET_LR)
    return lr, is_from_user


def _lr_of_trainer_with_minimum_lr() -> float | None:
    """Return the `learning_rate` of a Hugging Face `Trainer` whose schedule has a minimum `lr`.

    The `Trainer` divides that minimum by the optimizer's `lr`, but passes no `lr` to the
    constructor. So a minimum that was written for Adam keeps its meaning only if the run starts
    from Adam's learning rate too. Return None if no such `Trainer` is calling.
    """
    trainer = _calling_object("transformers.trainer")
    training_arguments: Any = getattr(trainer, "args", None)
    scheduler_arguments = getattr(training_arguments, "lr_scheduler_kwargs", None) or {}
    minimum_lr = scheduler_arguments.get("min_lr") or scheduler_arguments.get("lr_end")
    if minimum_lr and minimum_lr < training_arguments.learning_rate < SMALLEST_LITERAL_PEAK:
        return float(training_arguments.learning_rate)
    return None


def calling_zero_optimizer() -> Any:
    """Return the `ZeroRedundancyOptimizer` that is calling, or None.

    It gives this optimizer only one rank's share of the parameters, whereas the step size γ depends
    on the whole model.
    """
    wrapper = _calling_object("torch.distributed.optim")
    return wrapper if hasattr(wrapper, "process_group") else None


def refuse_deepspeed_partitions() -> None:
    """Raise if the caller is a DeepSpeed optimizer that replaces the parameters by flat vectors.

    Those vectors are plain tensors, so they cannot be recognised. DeepSpeed has its own check for
    unsupported optimizers, but Transformers, Accelerate and Lightning switch it off.
    """
    if _is_called_from(*_DEEPSPEED_FLATTENING_MODULES):
        raise ValueError(
            "DeepSpeed's ZeRO flattens the layers, whose shapes this optimizer needs. Use its "
            "stage 0, or shard the model with torch.distributed.fsdp.fully_shard (FSDP2)."
        )


def is_scaling_the_loss() -> bool:
    """Tell whether the multiplication that was just intercepted comes from a `GradScaler`.

    A `GradScaler` leaves no other mark on a loss. Call this directly from the `__torch_function__`
    of `closure.capture.Capture`, so that the code which multiplies is exactly two frames up.
    """
    return sys._getframe(2).f_globals.get("__name__") == "torch.amp.grad_scaler"


def lightning_trainer(closure: object) -> Any:
    """Return the Lightning `Trainer` that made this closure, or None for any other closure.

    Lightning's closure is a `functools.partial` whose first argument is the `LightningModule`.
    """
    bound_arguments = getattr(closure, "args", ())
    lightning_module = next(iter(bound_arguments), None)
    return getattr(lightning_module, "_trainer", None)


def keeps_earlier_gradients(closure: object) -> bool:
    """Tell whether `.grad` already holds a part of the gradient that the closure cannot recompute.

    That is so in Lightning with gradient accumulation, and with manual optimization, where the
    script has called `backward()` itself and the closure does nothing.
    """
    trainer = lightning_trainer(closure)
    if trainer is None:
        return False
    wrapped_closure = closure.args[-1]  # type: ignore[attr-defined]
    is_empty_closure = getattr(wrapped_closure, "__name__", "") == "do_nothing_closure"
    return is_empty_closure or trainer.accumulate_grad_batches > 1


def has_hidden_communication(closure: object) -> bool:
    """Tell whether other ranks take part in the step in a way that a closure call cannot repeat.

    One case is Lightning's manual optimization with `DistributedDataParallel`. The other is
    `ZeroRedundancyOptimizer`: it gives each rank's optimizer a share of the parameters, and nothing
    about that share shows that other ranks move the rest.
    """
    trainer = lightning_trainer(closure)
    if trainer is not None and not trainer.lightning_module.automatic_optimization:
        return isinstance(trainer.model, nn.parallel.DistributedDataParallel)
    return _is_called_from("torch.distributed.optim")


def refuse_accelerate_accumulation() -> None:
    """Raise if a closure comes through Accelerate while it accumulates gradients.

    Accelerate's wrapper then silently drops the closures of all micro-batches but the last. It
    leaves no mark on the optimizer that it wraps.
    """
    wrapper = _calling_object("accelerate")
    gradient_state = getattr(wrapper, "gradient_state", None)
    if getattr(gradient_state, "num_steps", 1) > 1:
        raise ValueError(
            "With gradient_accumulation_steps, Accelerate runs only the last micro-batch's "
            "closure. Call accelerator.backward(loss) and then optimizer.step() without one, or "
            "set it to 1 and pass a list of closures."
        )


Defaults = dict
"""The pickles of release 0.2 name this class for `Optimizer.defaults`, so unpickling needs it."""
