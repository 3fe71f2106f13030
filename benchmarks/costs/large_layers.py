"""The cost of an ordinary mini-batch step on large layers, and on shards of them.

Only `optimizer.step` is measured: there is no model, and the gradients are random and fixed.
A step is ordinary if it does not update the preconditioner's factors or the step size γ.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Shard, distribute_tensor
from torch.testing._internal.distributed.fake_pg import FakeStore
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.support.measuring import Result, in_parallel, median_seconds
from benchmarks.support.ordinary_steps import skip_to_ordinary_step
from torch_gnr import GradRegNewton

Shapes = list[tuple[int, ...]]

_WEIGHT_SCALE = 0.03  # About the size of a wide layer's initial weights.
# CUDA splits a `foreach` operation into several kernel launches beyond these limits.
_TENSORS_IN_A_LAUNCH = 30  # The limit depends on the operation, and this is the lowest.
_ENTRIES_IN_A_LAUNCH = 320 * 2**16  # 320 blocks of 2¹⁶ entries.


def _transformer_shapes(width: int, blocks: int) -> Shapes:
    """Return the shapes of the parameters of so many transformer blocks."""
    attention: Shapes = [(width, width)] * 4
    feed_forward: Shapes = [(4 * width, width), (width, 4 * width)]
    weights = attention + feed_forward
    biases = [shape[:1] for shape in weights]
    layer_norms: Shapes = [(width,)] * 4
    return (weights + biases + layer_norms) * blocks


def _make_ordinary_step(
    make_optimizer: Callable[[list[Tensor]], torch.optim.Optimizer],
    shapes: Shapes,
    convert: Callable[[Tensor], Tensor] = Tensor.detach,
) -> Callable[[], None]:
    """Return a function that takes one ordinary step on random parameters of these shapes.

    `convert` is applied to each parameter and gradient, to change its dtype or to shard it.
    """
    parameters = [convert(_WEIGHT_SCALE * torch.randn(shape)).requires_grad_() for shape in shapes]
    for parameter in parameters:
        parameter.grad = convert(torch.randn(parameter.shape))
    optimizer = make_optimizer(parameters)
    optimizer.step()  # The first step creates the state.

    def step() -> None:
        if make_optimizer is GradRegNewton:
            skip_to_ordinary_step(optimizer)
        optimizer.step()

    return step


def layers(seeds: int) -> Result:
    """Time an ordinary step on square weight matrices, over fused Adam's step."""
    result = Result()
    fused_adam = partial(torch.optim.Adam, fused=True)
    for width, count in ((512, 16), (1024, 4), (2048, 2), (4096, 1)):
        shapes: Shapes = [(width, width)] * count
        adam_seconds, our_seconds = median_seconds(
            _make_ordinary_step(fused_adam, shapes),
            _make_ordinary_step(GradRegNewton, shapes),
            repeats=9,
        )
        result.rows.append(
            {
                "layers": f"{count} of {width}²",
                "fused Adam, ms": 1e3 * adam_seconds,
                "ours ÷ this": our_seconds / adam_seconds,
            }
        )
    return result


def _launches_for(args: tuple[Any, ...]) -> int:
    """Estimate the kernel launches of one operation: 1, unless it takes a list of tensors."""
    if not args or not isinstance(args[0], list | tuple):
        return 1
    tensors = args[0]
    entries = sum(tensor.numel() for tensor in tensors)
    return math.ceil(max(len(tensors) / _TENSORS_IN_A_LAUNCH, entries / _ENTRIES_IN_A_LAUNCH))


class _LaunchCounter(TorchDispatchMode):
    """A context that counts the kernels that CUDA would launch. A view needs none."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not func.is_view:
            self.count += _launches_for(args)
        return func(*args, **(kwargs or {}))


def _count_launches(shapes: Shapes, dtype: torch.dtype) -> int:
    """Count the kernel launches of one ordinary step on parameters of these shapes."""
    # The optimizer then stacks the tensors as it would on a GPU.
    with mock.patch.object(Tensor, "is_cpu", False):
        step = _make_ordinary_step(GradRegNewton, shapes, lambda tensor: tensor.to(dtype))
        with _LaunchCounter() as counter:
            step()
    return counter.count


def launches(seeds: int) -> Result:
    """Count the kernels that an ordinary step of GPT-2 would launch on a GPU. It runs on a CPU."""
    token_embedding = (50257, 768)
    position_embedding = (1024, 768)
    shapes = [token_embedding, position_embedding, *_transformer_shapes(width=768, blocks=12)]
    result = Result()
    for dtype in (torch.float32, torch.bfloat16):
        result.rows.append({"weights": str(dtype), "launches": _count_launches(shapes, dtype)})
    return result


def _time_sharded_step(world_size: int) -> float:
    """Return the seconds of rank 0's step on a transformer that is sharded over so many ranks."""
    dist.init_process_group("fake", store=FakeStore(), rank=0, world_size=world_size)
    mesh = init_device_mesh("cpu", (world_size,))
    shard = partial(distribute_tensor, device_mesh=mesh, placements=[Shard(0)], src_data_rank=None)
    step = _make_ordinary_step(GradRegNewton, _transformer_shapes(width=1024, blocks=4), shard)
    (seconds,) = median_seconds(step, repeats=5)
    dist.destroy_process_group()
    return seconds


def ranks(seeds: int) -> Result:
    """Time one rank's step as the ranks grow, in a process group whose collectives do nothing."""
    world_sizes = (2, 8, 64)
    times = in_parallel(_time_sharded_step, world_sizes)
    result = Result()
    for world_size, seconds in zip(world_sizes, times, strict=True):
        result.rows.append(
            {"ranks": world_size, "ms": 1e3 * seconds, "÷ two ranks": seconds / times[0]}
        )
    return result
