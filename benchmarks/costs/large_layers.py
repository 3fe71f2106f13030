"""An ordinary mini-batch step alone, on large layers and on shards of them."""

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
from torch_gnr import GradRegNewton

Shapes = list[tuple[int, ...]]
_TENSORS_IN_A_LAUNCH = 30  # The fewest that one of CUDA's `foreach` kernels takes.


def _transformer(width: int, layers: int) -> Shapes:
    linear = [(width, width)] * 4 + [(4 * width, width), (width, 4 * width)]
    return (linear + [shape[:1] for shape in linear] + [(width,)] * 4) * layers


def _stepper(make: Any, shapes: Shapes, place: Callable[[Tensor], Tensor] = Tensor.detach) -> Any:
    """A function that takes one step of those in which the factors are left alone."""
    parameters = [place(0.03 * torch.randn(shape)).requires_grad_() for shape in shapes]
    for parameter in parameters:
        parameter.grad = place(torch.randn(parameter.shape))
    (optimizer := make(parameters)).step()

    def step() -> None:
        for entry in optimizer.state.values() if make is GradRegNewton else ():
            entry["factor_age"] = 1025
        optimizer.step()

    return step


def layers(seeds: int) -> Result:
    result, adam = Result(), partial(torch.optim.Adam, fused=True)
    for width, count in ((512, 16), (1024, 4), (2048, 2), (4096, 1)):
        steps = (_stepper(make, [(width, width)] * count) for make in (adam, GradRegNewton))
        theirs, ours = median_seconds(*steps, repeats=9)
        row = {"layers": f"{count} of {width}²", "fused Adam, ms": 1e3 * theirs}
        result.rows.append({**row, "ours ÷ this": ours / theirs})
    return result


class _Launches(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        listed = args and isinstance(args[0], list | tuple)
        entries = sum(tensor.numel() for tensor in args[0]) if listed else 0
        # Such a kernel also takes at most 320 blocks of 2¹⁶ entries.
        parts = max(len(args[0]) / _TENSORS_IN_A_LAUNCH, entries / (320 * 2**16)) if listed else 1
        self.count += 0 if func.is_view else int(-(-parts // 1))
        return func(*args, **(kwargs or {}))


def _launches_of(shapes: Shapes, dtype: torch.dtype) -> int:
    with mock.patch.object(Tensor, "is_cpu", False):
        step = _stepper(GradRegNewton, shapes, lambda tensor: tensor.to(dtype))
        with _Launches() as counter:
            step()
    return counter.count


def launches(seeds: int) -> Result:
    """Count an ordinary step of GPT-2 on the CPU, with the stacks that another device gets."""
    shapes = [(50257, 768), (1024, 768), *_transformer(768, 12)]
    counts = {dtype: _launches_of(shapes, dtype) for dtype in (torch.float32, torch.bfloat16)}
    return Result([{"weights": str(dtype), "launches": count} for dtype, count in counts.items()])


def _on_ranks(count: int) -> float:
    dist.init_process_group("fake", store=FakeStore(), rank=0, world_size=count)
    mesh = init_device_mesh("cpu", (count,))
    shard = partial(distribute_tensor, device_mesh=mesh, placements=[Shard(0)], src_data_rank=None)
    step = _stepper(GradRegNewton, _transformer(1024, 4), shard)
    (seconds,) = median_seconds(step, repeats=5)
    dist.destroy_process_group()
    return seconds


def ranks(seeds: int) -> Result:
    """One rank's time, in a process group whose collectives do nothing."""
    counts = (2, 8, 64)
    times = dict(zip(counts, in_parallel(_on_ranks, counts), strict=True))
    return Result(
        [{"ranks": n, "ms": 1e3 * t, "÷ two ranks": t / times[2]} for n, t in times.items()]
    )
