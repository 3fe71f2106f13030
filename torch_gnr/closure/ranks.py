"""What the processes of a data-parallel run agree on. Alone, each function changes nothing."""

import contextlib
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")
Ranks = Any  # A `ProcessGroup` or None. The class is missing from some builds of PyTorch.


def mean(tensor: Tensor, ranks: Ranks) -> Tensor:
    if ranks is None:
        return tensor
    tensor = tensor.clone(memory_format=torch.contiguous_format)
    dist.all_reduce(tensor, group=ranks)
    return tensor.div_(dist.get_world_size(ranks))


def summed(counts: Sequence[int], ranks: Ranks, device: torch.device) -> list[int]:
    if ranks is None:
        return list(counts)
    tensor = torch.tensor(counts, dtype=torch.int64, device=device)
    dist.all_reduce(tensor, group=ranks)
    return tensor.tolist()


def mean_by_name(parts: Iterable[dict[T, Tensor]], ranks: Ranks, like: Tensor) -> dict[T, Tensor]:
    """Of the sum of each process's parts. A part or a process may lack some names."""
    own: dict[T, Tensor] = {}
    for part in parts:
        own |= {name: own[name] + v if name in own else v for name, v in part.items()}
    if ranks is None:
        return own
    gathered: list[Any] = [None] * dist.get_world_size(ranks)
    # NCCL sends objects from the current device, which the script may never have set.
    with torch.cuda.device(like.device) if like.is_cuda else contextlib.nullcontext():
        dist.all_gather_object(gathered, {name: v.shape for name, v in own.items()}, ranks)
    shapes = {name: shape for rank in gathered for name, shape in rank.items()}
    if not shapes:
        return own
    pieces = [own.get(name, like.new_zeros(shape)) for name, shape in shapes.items()]
    flat = mean(torch.cat([v.reshape(-1) for v in pieces]), ranks)
    pairs = zip(shapes.items(), flat.split([v.numel() for v in pieces]), strict=True)
    return {name: piece.view(shape) for (name, shape), piece in pairs}


def average_gradients(leaves: Sequence[Tensor], ranks: Ranks) -> None:
    """What `DistributedDataParallel` does to `.grad`. A process may lack some gradients."""
    if ranks is not None and leaves:
        used = summed([p.grad is not None for p in leaves], ranks, leaves[0].device)
        for leaf in (leaf for leaf, count in zip(leaves, used, strict=True) if count):
            own = torch.zeros_like(leaf) if leaf.grad is None else leaf.grad.to_dense()
            leaf.grad = mean(own, ranks)
