"""Context managers for the settings that PyTorch keeps for the whole process.

A step needs some of these settings changed for a while, and several threads may be stepping at
once. Each switch below holds its setting for as long as any thread is inside its `with` block.
"""

import contextlib
import functools
import re
import threading
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import backends

_FUSED_ATTENTION_KERNELS = ("flash", "mem_efficient", "cudnn")
# Each of these has an `fp32_precision` flag, which can allow TF32 or bfloat16 in place of float32.
_FLOAT32_OPERATIONS: tuple[Any, ...] = (
    backends.cuda.matmul,
    backends.cudnn.conv,  # type: ignore[attr-defined]
    backends.cudnn.rnn,  # type: ignore[attr-defined]
    backends.mkldnn.matmul,  # type: ignore[attr-defined]
    backends.mkldnn.conv,  # type: ignore[attr-defined]
    backends.mkldnn.rnn,  # type: ignore[attr-defined]
)
# An entry of `warnings.filters`: (action, message, category, module, line number).
_GLOBAL_HOOKS_FILTER = ("ignore", re.compile(".*when there are global hooks"), UserWarning, None, 0)
# Before torch 2.13, `torch.autograd.backward` does not offer itself to a `TorchFunctionMode`.
_BACKWARD_BYPASSES_MODES = torch.__version__ < "2.13"

UndoStack = list[Callable[[], object]]
"""Functions that each take back one change. They are called from the last to the first."""


class SharedSwitch:
    """A reentrant context that the first thread in switches on, and the last one out switches off.

    If each thread saved and restored the setting itself, the second would restore the value that
    the first had set.

    `switch_on` changes the setting. Before each change, it pushes a function that undoes it onto
    the stack that it is given, so that Ctrl-C cannot lose one.
    """

    def __init__(self, switch_on: Callable[[UndoStack], None]) -> None:
        self._switch_on = switch_on
        self._lock = threading.RLock()
        self._thread_ids: list[int] = []  # A thread is listed once for each time it has entered.
        self._undo: UndoStack = []

    def __enter__(self) -> None:
        with self._lock:
            self._thread_ids.append(threading.get_ident())
            if len(self._thread_ids) == 1:
                self._switch_on(self._undo)

    def __exit__(self, *exception: object) -> None:
        self.leave_down_to(self.depth() - 1)

    def depth(self) -> int:
        """Count how many times this thread has entered and not yet left."""
        return self._thread_ids.count(threading.get_ident())

    def leave_down_to(self, depth: int) -> None:
        """Leave until this thread is at most `depth` deep, and switch off if no thread is inside.

        After Ctrl-C, this completes any exit that was skipped or cut short.
        """
        with self._lock:
            for _ in range(self.depth() - max(0, depth)):
                self._thread_ids.remove(threading.get_ident())
            while self._undo and not self._thread_ids:
                # A function is popped only after it has run, so that Ctrl-C cannot lose it.
                self._undo[-1]()
                self._undo.pop()


def _set_flag(
    undo: UndoStack, read: Callable[[], Any], write: Callable[[Any], object], value: Any
) -> None:
    """Give a flag this value through its getter and setter, and note how to undo that."""
    before = read()
    if before != value:
        undo.append(functools.partial(write, before))
        write(value)


def _force_eager(undo: UndoStack) -> None:
    """Make compiled functions and modules run eagerly."""
    before = torch._dynamo.eval_frame._stance
    restore_stance = functools.partial(
        torch.compiler.set_stance,
        before.stance,
        skip_guard_eval_unsafe=before.skip_guard_eval_unsafe,
        force_backend=before.backend,
    )
    undo.append(restore_stance)
    torch.compiler.set_stance("force_eager")


def _use_math_attention(undo: UndoStack) -> None:
    """Leave `scaled_dot_product_attention` only its kernel that is made of plain operations."""
    for kernel in (*_FUSED_ATTENTION_KERNELS, "math"):
        is_enabled = getattr(backends.cuda, f"{kernel}_sdp_enabled")
        set_enabled = getattr(backends.cuda, f"enable_{kernel}_sdp")
        _set_flag(undo, is_enabled, set_enabled, kernel == "math")
    _set_flag(
        undo, torch._C._get_overrideable_sdp_enabled, torch._C._set_sdp_use_overrideable, False
    )


def _use_unfused_recurrence(undo: UndoStack) -> None:
    """Turn off cuDNN and oneDNN, so that a recurrent layer runs one time step after another."""
    _set_flag(undo, torch._C._get_cudnn_enabled, torch._C._set_cudnn_enabled, False)
    _set_flag(undo, torch._C._get_mkldnn_enabled, torch._C._set_mkldnn_enabled, False)


def _use_full_float32(undo: UndoStack) -> None:
    """Make float32 operations compute in full precision.

    PyTorch has an old and a new set of flags for this, and raises if they disagree. So both are
    set. Reading an old flag raises if the script has used the new ones alone, and that flag is then
    left as it is.
    """
    precisions = [(operation, operation.fp32_precision) for operation in _FLOAT32_OPERATIONS]
    if all(precision in ("ieee", "none") for _, precision in precisions):
        return
    undo += [
        functools.partial(setattr, operation, "fp32_precision", precision)
        for operation, precision in precisions
    ]
    with contextlib.suppress(RuntimeError):
        _set_flag(undo, torch._C._get_cudnn_allow_tf32, torch._C._set_cudnn_allow_tf32, False)
    with contextlib.suppress(RuntimeError):
        _set_flag(
            undo, torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "highest"
        )
    for operation in _FLOAT32_OPERATIONS:
        operation.fp32_precision = "ieee"


def _ignore_global_hooks_warning(undo: UndoStack) -> None:
    """Filter out a compiled module's warning about global hooks.

    The filters are edited in place, since `catch_warnings` would make other warnings show again.
    """
    filters: Any = warnings.filters

    def remove_filter() -> None:
        if _GLOBAL_HOOKS_FILTER in filters:
            filters.remove(_GLOBAL_HOOKS_FILTER)

    undo.append(remove_filter)
    filters.insert(0, _GLOBAL_HOOKS_FILTER)


def _route_backward_through_modes(undo: UndoStack) -> None:
    """Wrap `torch.autograd.backward` so that function modes see it, if they otherwise would not."""
    if not _BACKWARD_BYPASSES_MODES:
        return
    backward = torch.autograd.backward

    def backward_through_modes(tensors: Any, *args: Any, **kwargs: Any) -> Any:
        if not torch._C._is_torch_function_mode_enabled():
            return backward(tensors, *args, **kwargs)
        return torch.overrides.handle_torch_function(backward, (), tensors, *args, **kwargs)

    undo.append(functools.partial(setattr, torch.autograd, "backward", backward))
    torch.autograd.backward = backward_through_modes


class _BackwardHolder(threading.local):
    """Each thread's function, if it has one, for deferring calls of `torch.autograd.backward`.

    Under `HELD_BACKWARD`, `hold(args, kwargs)` is offered each of the thread's calls. It returns
    whether it has taken the call over. If not, the backward pass runs as usual.
    """

    hold: Callable[[tuple[Any, ...], dict[str, Any]], bool] | None = None


backward_holder = _BackwardHolder()
# Its one item is the function that `held_backward` has replaced.
_replaced_backward = [torch.autograd.backward]


def held_backward(tensors: Any, grad_tensors: Any = None, *args: Any, **kwargs: Any) -> None:
    """Stand in for `torch.autograd.backward`, and run it unless `backward_holder` takes over."""
    hold = backward_holder.hold
    if hold is None or not hold((tensors, grad_tensors), kwargs):
        _replaced_backward[0](tensors, grad_tensors, *args, **kwargs)


def _install_held_backward(undo: UndoStack) -> None:
    """Replace `torch.autograd.backward` by `held_backward`."""
    _replaced_backward[0] = torch.autograd.backward
    undo.append(functools.partial(setattr, torch.autograd, "backward", torch.autograd.backward))
    torch.autograd.backward = held_backward


EAGER = SharedSwitch(_force_eager)
"""Turns off `torch.compile`, which hides a model's operations behind a single autograd node."""

MATH_ATTENTION = SharedSwitch(_use_math_attention)
"""Turns off the fused attention kernels, which have no second derivative."""

UNFUSED_RECURRENCE = SharedSwitch(_use_unfused_recurrence)
"""Turns off the fused RNN kernels: cuDNN's has no second derivative, and oneDNN's hides layers."""

FULL_FLOAT32 = SharedSwitch(_use_full_float32)
"""Turns off TF32, whose ten-bit mantissa has rounding errors that would pass for convergence."""

BACKWARD_THROUGH_MODES = SharedSwitch(_route_backward_through_modes)
"""Lets a `TorchFunctionMode` intercept `torch.autograd.backward` in every release of PyTorch."""

HELD_BACKWARD = SharedSwitch(_install_held_backward)
"""Intercepts `backward` without a function mode, which would slow each operation of a closure."""

QUIET_GLOBAL_HOOKS = SharedSwitch(_ignore_global_hooks_warning)
"""Hides a compiled module's warning that a global hook runs twice.

The hook is that of `closure/module_watch.py`, which a second run does not harm.
"""

ALL = (
    EAGER,
    MATH_ATTENTION,
    UNFUSED_RECURRENCE,
    FULL_FLOAT32,
    HELD_BACKWARD,
    BACKWARD_THROUGH_MODES,
    QUIET_GLOBAL_HOOKS,
)
"""Every switch, in the order in which they are left after Ctrl-C."""
