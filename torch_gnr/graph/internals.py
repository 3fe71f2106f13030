"""Thin wrappers around the private parts of PyTorch that are needed outside an autograd graph.

They stand together here so that their callers do not depend on PyTorch's private names.
"""

from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import Any, TypeVar

import torch
import torch._dynamo
from torch import Tensor, nn
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

Function = TypeVar("Function", bound=Callable[..., Any])
_PLAIN_TENSOR_TYPES = (Tensor, nn.Parameter)
# With a threshold of 0, this kernel keeps its first argument where its second is not zero.
_HARDSHRINK_BACKWARD = torch.ops.aten.hardshrink_backward.grad_input


# Tensor subclasses and sharding


def is_plain_tensor(tensor: Tensor) -> bool:
    """Tell whether a tensor is of no subclass but `nn.Parameter`."""
    return type(tensor) in _PLAIN_TENSOR_TYPES


def is_dtensor(tensor: Tensor) -> bool:
    """Tell whether a tensor is a `DTensor`, without the slow import of that class."""
    return type(tensor) not in _PLAIN_TENSOR_TYPES and hasattr(tensor, "device_mesh")


def gather_full_tensor(tensor: Tensor) -> Tensor:
    """Gather a `DTensor` from all processes, as a collective. Return any other tensor as it is."""
    return tensor.full_tensor() if is_dtensor(tensor) else tensor  # type: ignore[attr-defined]


def local_shard(tensor: Any) -> Tensor:
    """Return this process's shard of a `DTensor`, not a copy. Return any other tensor as it is."""
    if type(tensor) in _PLAIN_TENSOR_TYPES:
        return tensor
    return getattr(tensor, "_local_tensor", tensor)


def gradient_of(parameter: Any) -> Tensor | None:
    """Return a parameter's `.grad`, sharded as the parameter is.

    Tensor parallelism can leave a gradient as partial sums, which are then reduced here.
    """
    gradient = parameter.grad
    if gradient is None or not is_dtensor(gradient):
        return gradient
    if gradient.placements != parameter.placements:
        return gradient.redistribute(placements=parameter.placements)
    return gradient


def sharded_like(own: Tensor, like: Any) -> Tensor:
    """Undo `local_shard`: wrap this process's shard `own` as a `DTensor` laid out like `like`.

    If `like` is no `DTensor`, return `own` as it is.
    """
    if not is_dtensor(like):
        return own
    dtensor_type = type(like.data)
    sharded = dtensor_type.from_local(
        own, like.device_mesh, like.placements, shape=like.shape, stride=like.stride()
    )
    # `from_local` moves a shard to the mesh's device, but one offloaded to the CPU must stay there.
    sharded._local_tensor = own
    return sharded


def shard_of(tensor: Tensor, like: Any) -> Tensor:
    """Return the shard that this process would hold if `tensor` were sharded as `like` is.

    Every process must have all of `tensor`, since nothing is communicated.
    """
    if not is_dtensor(like):
        return tensor
    from torch.distributed.tensor import distribute_tensor  # It is slow to import.

    sharded = distribute_tensor(
        tensor.contiguous(), like.device_mesh, like.placements, src_data_rank=None
    )
    return local_shard(sharded).to(tensor)


def is_fsdp_flattened(parameter: Tensor) -> bool:
    """Tell whether a parameter is one of FSDP1's flat parameters, or has been merged into one."""
    return hasattr(parameter, "_is_flat_param") or hasattr(parameter, "_fsdp_flattened")


# The state of tensors, modules and generators


def own_buffers(module: nn.Module) -> dict[str, Tensor | None]:
    """Return a module's dict of buffers, not a copy, so that a rebound buffer can be put back."""
    return module._buffers


def generator_identity(generator: torch.Generator) -> int:
    """Return a number that identifies a generator.

    `id` would not do, since each torch call wraps the same generator in a new Python object.
    """
    return generator._cdata  # type: ignore[attr-defined]


def edit_count(tensors: Iterable[Tensor]) -> int:
    """Return a number that grows with each in-place change of the tensors, unless via `.data`."""
    return sum([tensor._version for tensor in tensors])


# Hooks and modes


def has_gradient_hooks(parameter: Tensor) -> bool:
    """Tell whether a parameter has a hook from `Tensor.register_hook`."""
    return bool(parameter._backward_hooks)


def has_step_hooks(optimizer: torch.optim.Optimizer) -> bool:
    """Tell whether any hook, its own or a global one, runs before or after an optimizer's step."""
    hook_dicts = (
        optimizer._optimizer_step_pre_hooks,
        optimizer._optimizer_step_post_hooks,
        _global_optimizer_pre_hooks,
        _global_optimizer_post_hooks,
    )
    return any(hook_dicts)


def global_forward_pre_hooks() -> dict[int, Any]:
    """Return the dict of the hooks that run before every module, not a copy."""
    return nn.modules.module._global_forward_pre_hooks


def is_checkpointing() -> bool:
    """Tell whether the code that runs now may run again in the backward pass.

    The sign of that is an active saved-tensor hook, which activation checkpointing installs.
    """
    top_hooks = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)
    return top_hooks is not None and top_hooks(False) is not None


def inference_mode() -> Any:
    """Return the C++ guard inside `torch.inference_mode`, whose exit Ctrl-C cannot cut short."""
    return torch._C._InferenceMode(True)


function_modes = SimpleNamespace(
    count=torch._C._len_torch_function_stack, pop=torch._C._pop_torch_function_stack
)
"""This thread's stack of `TorchFunctionMode`s: `count()` is its height, `pop()` takes the top."""


# torch.compile


def compiler_skips_frame(function: Function) -> Function:
    """Decorate a function so that `torch.compile` skips its frame, but not the ones that it calls.

    `torch.compiler.disable(recursive=False)` does the same, but at a cost in each call.
    """
    return torch._dynamo.decorators.skip(function)  # type: ignore[return-value]


def is_under_compile() -> bool:
    """Tell whether `torch.compile` would compile a function that the caller calls next.

    In a frame that the compiler skips, `is_compiling` is always false. So this has its own frame.
    """
    return torch.compiler.is_compiling()


def mark_static(tensors: Iterable[Tensor]) -> None:
    """Promise the compiler that tensors keep their address, so that a CUDA graph may write them."""
    for tensor in tensors:
        torch._dynamo.mark_static_address(tensor, guard=False)


# Fast kernels


def zero_where_zero_(tensor: Tensor, other: Tensor) -> None:
    """Zero `tensor` in place wherever `other` is zero, in one pass and without a mask."""
    if torch.compiler.is_compiling():  # The compiler fuses the mask away.
        tensor.masked_fill_(other == 0, 0)
    else:
        _HARDSHRINK_BACKWARD(tensor, other, 0, grad_input=tensor)


foreach: Any = SimpleNamespace(
    add_=torch._foreach_add_,
    copy_=torch._foreach_copy_,
    lerp_=torch._foreach_lerp_,
    mul_=torch._foreach_mul_,
    sub_=torch._foreach_sub_,
)
"""PyTorch's foreach operations, which act on every tensor of a list in few kernel launches."""
