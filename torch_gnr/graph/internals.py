"""The private parts of PyTorch that are needed outside an autograd graph."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

_PLAIN = (Tensor, nn.Parameter)


def own_buffers(module: nn.Module) -> dict[str, Tensor | None]:
    """The dict itself, so that a buffer which the module rebinds can be put back."""
    return module._buffers


def generator_identity(generator: torch.Generator) -> int:
    """Each call wraps the same generator in a new Python object."""
    return generator._cdata  # type: ignore[attr-defined]


def is_dtensor(tensor: Tensor) -> bool:
    return type(tensor) not in _PLAIN and hasattr(tensor, "device_mesh")


def whole(tensor: Tensor) -> Tensor:
    return tensor.full_tensor() if is_dtensor(tensor) else tensor  # type: ignore[attr-defined]


def local(tensor: Tensor) -> Tensor:
    return tensor.to_local() if is_dtensor(tensor) else tensor  # type: ignore[attr-defined]


def summed_over_shards(part: Tensor, like: Any) -> Tensor:
    """In place, over the processes that hold the other shards of `like`."""
    for dimension, placement in enumerate(like.placements if is_dtensor(like) else ()):
        if not placement.is_replicate():
            torch.distributed.all_reduce(part, group=like.device_mesh.get_group(dimension))
    return part


def is_sharded(parameter: Tensor) -> bool:
    return is_dtensor(parameter) or hasattr(parameter, "_is_flat_param")


def is_checkpointing() -> bool:
    """Whether what runs now may run again in the backward pass."""
    return torch._C._autograd._top_saved_tensors_default_hooks(False) is not None  # type: ignore[attr-defined]


def has_gradient_hooks(parameter: Tensor) -> bool:
    return bool(parameter._backward_hooks)


def edit_count(tensors: Iterable[Tensor]) -> int:
    """It grows with each change in place, except through `.data`."""
    return sum([tensor._version for tensor in tensors])


def copy_each(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    torch._foreach_copy_(list(targets), list(sources))


def norm_of_each(tensors: Sequence[Tensor], order: int = 2) -> Sequence[Tensor]:
    """In float32 at least, since a square can overflow in float16."""
    wide = [tensor.float() if tensor.dtype == torch.float16 else tensor for tensor in tensors]
    return torch._foreach_norm(wide, order) if wide else []
