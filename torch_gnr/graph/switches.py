"""Settings that PyTorch keeps for the whole process, held for as long as any thread needs them."""

import contextlib
import functools
import re
import threading
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import backends

_ATTENTION_KERNELS = ("flash", "mem_efficient", "cudnn")
_FLOAT32_OPERATIONS: tuple[Any, ...] = (
    *(backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn),  # type: ignore[attr-defined]
    *(backends.mkldnn.matmul, backends.mkldnn.conv, backends.mkldnn.rnn),  # type: ignore[attr-defined]
)
_GLOBAL_HOOKS = ("ignore", re.compile(".*when there are global hooks"), UserWarning, None, 0)

Undo = list[Callable[[], object]]


class Shared:
    """A context that the first thread in switches on, and the last one out switches back.

    If each saved and restored the setting itself, the second would restore the first one's value.
    `switch` lists each undoing before it makes the change, so that Ctrl-C cannot lose one.
    """

    def __init__(self, switch: Callable[[Undo], None]) -> None:
        self._switch = switch
        self._lock = threading.RLock()
        self._users: list[int] = []  # A thread stands here once for each time that it has entered.
        self._undo: Undo = []

    def __enter__(self) -> None:
        with self._lock:
            self._users.append(threading.get_ident())
            if len(self._users) == 1:
                self._switch(self._undo)

    def __exit__(self, *exception: object) -> None:
        self.leave_down_to(self.depth() - 1)

    def depth(self) -> int:
        """Count how often this thread has entered."""
        return self._users.count(threading.get_ident())

    def leave_down_to(self, depth: int) -> None:
        """Leave until this thread has entered only so often."""
        with self._lock:
            for _ in range(self.depth() - max(0, depth)):
                self._users.remove(threading.get_ident())
            while self._undo and not self._users:
                self._undo[-1]()
                self._undo.pop()


def _set(undo: Undo, read: Callable[[], Any], write: Callable[[Any], object], value: Any) -> None:
    before = read()
    if before != value:
        undo.append(functools.partial(write, before))
        write(value)


def _eager(undo: Undo) -> None:
    before = torch._dynamo.eval_frame._stance
    options = dict(
        skip_guard_eval_unsafe=before.skip_guard_eval_unsafe, force_backend=before.backend
    )
    undo.append(functools.partial(torch.compiler.set_stance, before.stance, **options))  # type: ignore[arg-type]
    torch.compiler.set_stance("force_eager")


def _math_attention(undo: Undo) -> None:
    for kernel in (*_ATTENTION_KERNELS, "math"):
        read = getattr(backends.cuda, f"{kernel}_sdp_enabled")
        _set(undo, read, getattr(backends.cuda, f"enable_{kernel}_sdp"), kernel == "math")
    _set(undo, torch._C._get_overrideable_sdp_enabled, torch._C._set_sdp_use_overrideable, False)


def _unfused_recurrence(undo: Undo) -> None:
    _set(undo, torch._C._get_cudnn_enabled, torch._C._set_cudnn_enabled, False)
    _set(undo, torch._C._get_mkldnn_enabled, torch._C._set_mkldnn_enabled, False)


def _full_float32(undo: Undo) -> None:
    """PyTorch has an old and a new set of flags for this, and raises if they disagree."""
    precisions = [(operation, operation.fp32_precision) for operation in _FLOAT32_OPERATIONS]
    if all(precision in ("ieee", "none") for _, precision in precisions):
        return
    undo += [functools.partial(setattr, own, "fp32_precision", old) for own, old in precisions]
    with contextlib.suppress(RuntimeError):  # The script uses the new flags alone.
        _set(undo, torch._C._get_cudnn_allow_tf32, torch._C._set_cudnn_allow_tf32, False)
    with contextlib.suppress(RuntimeError):
        _set(
            undo, torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "highest"
        )
    for operation in _FLOAT32_OPERATIONS:
        operation.fp32_precision = "ieee"


def _quiet_global_hooks(undo: Undo) -> None:
    """Editing the filters in place, unlike `catch_warnings`, repeats no other warning."""
    filters: Any = warnings.filters
    undo.append(lambda: _GLOBAL_HOOKS in filters and filters.remove(_GLOBAL_HOOKS))
    filters.insert(0, _GLOBAL_HOOKS)


def _backward_through_modes(undo: Undo) -> None:
    """Before torch 2.13, `torch.autograd.backward` does not offer itself to function modes."""
    if not _HIDES_BACKWARD:
        return
    backward = torch.autograd.backward

    def offered(tensors: Any, *args: Any, **kwargs: Any) -> Any:
        if not torch._C._is_torch_function_mode_enabled():
            return backward(tensors, *args, **kwargs)
        return torch.overrides.handle_torch_function(backward, (), tensors, *args, **kwargs)

    undo.append(functools.partial(setattr, torch.autograd, "backward", backward))
    torch.autograd.backward = offered


class _Holder(threading.local):
    hold: Callable[[tuple[Any, ...], dict[str, Any]], bool] | None = None


backward_holder = _Holder()
"""Under `HELD_BACKWARD`, its `hold` is offered this thread's calls, and says if it took one."""
_replaced_backward = [torch.autograd.backward]


def held_backward(tensors: Any, grad_tensors: Any = None, *args: Any, **kwargs: Any) -> None:
    """Stand in for `torch.autograd.backward`."""
    hold = backward_holder.hold
    if hold is None or not hold((tensors, grad_tensors), kwargs):
        _replaced_backward[0](tensors, grad_tensors, *args, **kwargs)


def _hold_backward(undo: Undo) -> None:
    _replaced_backward[0] = torch.autograd.backward
    undo.append(functools.partial(setattr, torch.autograd, "backward", torch.autograd.backward))
    torch.autograd.backward = held_backward


_HIDES_BACKWARD = torch.__version__ < "2.13"

EAGER = Shared(_eager)
MATH_ATTENTION = Shared(_math_attention)
"""The fused kernels have no second derivative."""
UNFUSED_RECURRENCE = Shared(_unfused_recurrence)
"""cuDNN's kernel has no second derivative, and oneDNN's hides the layers."""
FULL_FLOAT32 = Shared(_full_float32)
"""TF32 keeps ten bits, so its rounding would pass for the end of the descent."""
BACKWARD_THROUGH_MODES = Shared(_backward_through_modes)
HELD_BACKWARD = Shared(_hold_backward)
"""It spares a plain closure the function mode, which slows each of its operations."""
QUIET_GLOBAL_HOOKS = Shared(_quiet_global_hooks)
"""A compiled module warns that a global hook runs twice for it, which does ours no harm."""
ALL = (
    EAGER,
    MATH_ATTENTION,
    UNFUSED_RECURRENCE,
    FULL_FLOAT32,
    HELD_BACKWARD,
    BACKWARD_THROUGH_MODES,
    QUIET_GLOBAL_HOOKS,
)
