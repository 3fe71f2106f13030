"""The private parts of PyTorch that are needed outside an autograd graph."""

from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import Any, TypeVar

import torch
import torch._dynamo
from torch import Tensor, nn
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

Function = TypeVar("Function", bound=Callable[..., Any])
_PLAIN = (Tensor, nn.Parameter)
_FOREACH_NAMES = ("add_", "copy_", "lerp_", "mul_", "sub_")
_SHRINK = torch.ops.aten.hardshrink_backward.grad_input


def own_buffers(module: nn.Module) -> dict[str, Tensor | None]:
    """The dict itself, so that a buffer which the module rebinds can be put back."""
    return module._buffers


def generator_identity(generator: torch.Generator) -> int:
    """Each call wraps the same generator in a new Python object."""
    return generator._cdata  # type: ignore[attr-defined]


def is_plain_tensor(tensor: Tensor) -> bool:
    """Tell whether it is of no subclass but `nn.Parameter`."""
    return type(tensor) in _PLAIN


def inference_mode() -> Any:
    """Return the guard inside `torch.inference_mode`, whose exit Ctrl-C cannot cut short."""
    return torch._C._InferenceMode(True)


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
    top_hooks = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)
    return top_hooks is not None and top_hooks(False) is not None


def has_gradient_hooks(parameter: Tensor) -> bool:
    return bool(parameter._backward_hooks)


def has_step_hooks(optimizer: torch.optim.Optimizer) -> bool:
    """Tell whether any hook runs before or after its `step`."""
    own = optimizer._optimizer_step_pre_hooks, optimizer._optimizer_step_post_hooks
    return any([*own, _global_optimizer_pre_hooks, _global_optimizer_post_hooks])


def edit_count(tensors: Iterable[Tensor]) -> int:
    """It grows with each change in place, except through `.data`."""
    return sum([tensor._version for tensor in tensors])


def compiler_skips_frame(function: Function) -> Function:
    """Do what `torch.compiler.disable(recursive=False)` does, without its cost in each call."""
    return torch._dynamo.decorators.skip(function)  # type: ignore[return-value]


def is_under_compile() -> bool:
    """Tell whether `torch.compile` would compile a function that the caller calls next."""
    return torch.compiler.is_compiling()


def mark_static(tensors: Iterable[Tensor]) -> None:
    """Promise the compiler that these stay where they are, so that a CUDA graph may write them."""
    for tensor in tensors:
        torch._dynamo.mark_static_address(tensor, guard=False)


def where_nonzero(tensor: Tensor, other: Tensor) -> None:
    """Zeroes the tensor where the other is zero, in one pass and without a mask."""
    if torch.compiler.is_compiling():  # The compiler fuses the mask away.
        tensor.masked_fill_(other == 0, 0)
    else:
        _SHRINK(tensor, other, 0, grad_input=tensor)


def global_forward_pre_hooks() -> dict[int, Any]:
    """Return the dict of the hooks that run before every module."""
    return nn.modules.module._global_forward_pre_hooks


function_modes = SimpleNamespace(
    count=torch._C._len_torch_function_stack, pop=torch._C._pop_torch_function_stack
)
"""This thread's stack of `TorchFunctionMode`s."""

each: Any = SimpleNamespace(**{name: getattr(torch, f"_foreach_{name}") for name in _FOREACH_NAMES})
"""Operations on each tensor of a list, in few launches."""
