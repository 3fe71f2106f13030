"""The private parts of PyTorch that are needed outside an autograd graph."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor, nn


def own_buffers(module: nn.Module) -> dict[str, Tensor | None]:
    """The dict itself, so that a buffer which the module rebinds can be put back."""
    return module._buffers


def generator_identity(generator: torch.Generator) -> int:
    """Each call wraps the same generator in a new Python object."""
    return generator._cdata  # type: ignore[attr-defined]


def is_sharded(parameter: Tensor) -> bool:
    return hasattr(parameter, "device_mesh") or hasattr(parameter, "_is_flat_param")


@contextlib.contextmanager
def unfused_recurrence() -> Iterator[None]:
    """cuDNN's kernel has no second derivative, and oneDNN's hides the layers."""
    enabled = torch.backends.cudnn.enabled, torch.backends.mkldnn.enabled
    try:
        torch._C._set_cudnn_enabled(False)
        torch._C._set_mkldnn_enabled(False)
        yield
    finally:
        torch._C._set_cudnn_enabled(enabled[0])
        torch._C._set_mkldnn_enabled(enabled[1])
