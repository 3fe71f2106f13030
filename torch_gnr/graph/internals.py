"""The private parts of PyTorch that are needed outside an autograd graph."""

from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

_PLAIN = (Tensor, nn.Parameter)
_FOREACH_NAMES = ("add_", "copy_", "lerp_", "mul_", "sub_")
_SHRINK = torch.ops.aten.hardshrink_backward.grad_input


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


def local(tensor: Any) -> Tensor:
    return tensor if type(tensor) in _PLAIN else getattr(tensor, "_local_tensor", tensor)


def gradient_of(parameter: Any) -> Tensor | None:
    """Sharded as the parameter is. Tensor parallelism can leave it as a sum that is yet to come."""
    g = parameter.grad
    differs = g is not None and is_dtensor(g) and g.placements != parameter.placements
    return g.redistribute(placements=parameter.placements) if differs else g


def sharded_like(own: Tensor, like: Any) -> Tensor:
    """Undoes `local`."""
    if not is_dtensor(like):
        return own
    layout = dict(shape=like.shape, stride=like.stride())
    made = type(like.data).from_local(own, like.device_mesh, like.placements, **layout)
    made._local_tensor = own  # It would move one that is offloaded to the CPU.
    return made


def shard_of(tensor: Tensor, like: Any) -> Tensor:
    """This process's part of a tensor that all have, if it were sharded like the other."""
    if not is_dtensor(like):
        return tensor
    from torch.distributed.tensor import distribute_tensor  # It is slow to import.

    sharding = like.device_mesh, like.placements
    return local(distribute_tensor(tensor.contiguous(), *sharding, src_data_rank=None)).to(tensor)


def is_flattened(parameter: Tensor) -> bool:
    """By FSDP1."""
    return hasattr(parameter, "_is_flat_param") or hasattr(parameter, "_fsdp_flattened")


def is_checkpointing() -> bool:
    """Whether what runs now may run again in the backward pass."""
    return torch._C._autograd._top_saved_tensors_default_hooks(False) is not None  # type: ignore[attr-defined]


def has_gradient_hooks(parameter: Tensor) -> bool:
    return bool(parameter._backward_hooks)


def edit_count(tensors: Iterable[Tensor]) -> int:
    """It grows with each change in place, except through `.data`."""
    return sum([tensor._version for tensor in tensors])


def where_nonzero(tensor: Tensor, other: Tensor) -> None:
    """Zeroes the tensor where the other is zero, in one pass and without a mask."""
    _SHRINK(tensor, other, 0, grad_input=tensor)


each: Any = SimpleNamespace(**{name: getattr(torch, f"_foreach_{name}") for name in _FOREACH_NAMES})
"""Operations on each tensor of a list, in few launches."""
