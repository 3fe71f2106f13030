"""Settings that PyTorch keeps for the whole process, held for as long as any thread needs them."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

_Context = contextlib.AbstractContextManager[Any]


class Shared:
    """A context that the first thread in enters, and the last one out leaves.

    If each saved and restored the setting itself, the second would restore the first one's value.
    """

    def __init__(self, make: Callable[[], _Context]) -> None:
        self._make, self._lock, self._users = make, threading.Lock(), 0
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._make())
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


@contextlib.contextmanager
def _unfused_recurrence() -> Iterator[None]:
    enabled: Any = torch.backends.cudnn.enabled, torch.backends.mkldnn.enabled
    try:
        torch._C._set_cudnn_enabled(False)
        torch._C._set_mkldnn_enabled(False)
        yield
    finally:
        torch._C._set_cudnn_enabled(enabled[0])
        torch._C._set_mkldnn_enabled(enabled[1])


@contextlib.contextmanager
def _backward_through_modes() -> Iterator[None]:
    """Before torch 2.13, `torch.autograd.backward` does not offer itself to function modes."""
    backward = torch.autograd.backward

    def offered(tensors: Any, *args: Any, **kwargs: Any) -> Any:
        if not torch._C._is_torch_function_mode_enabled():
            return backward(tensors, *args, **kwargs)
        return torch.overrides.handle_torch_function(backward, (), tensors, *args, **kwargs)

    if torch.__version__ < "2.13":
        torch.autograd.backward = offered
    try:
        yield
    finally:
        torch.autograd.backward = backward


EAGER = Shared(lambda: torch.compiler.set_stance("force_eager"))
MATH_ATTENTION = Shared(lambda: sdpa_kernel(SDPBackend.MATH))
"""The fused kernels have no second derivative."""
UNFUSED_RECURRENCE = Shared(_unfused_recurrence)
"""cuDNN's kernel has no second derivative, and oneDNN's hides the layers."""
BACKWARD_THROUGH_MODES = Shared(_backward_through_modes)
