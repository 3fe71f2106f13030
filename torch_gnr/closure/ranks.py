"""Collective operations, by which the processes of a data-parallel run get the same numbers.

In each function, `ranks` is a process group, all of whose members must make the call. If it is
None, there is only this process, and nothing is sent.
"""

import contextlib
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Name = TypeVar("Name")
# A `ProcessGroup` or None. The class is missing from some builds of PyTorch.
OptionalProcessGroup = Any


def mean(tensor: Tensor, ranks: OptionalProcessGroup) -> Tensor:
    """Return the tensor's mean over the processes. The argument is left unchanged."""
    if ranks is None:
        return tensor
    total = tensor.clone(memory_format=torch.contiguous_format)
    dist.all_reduce(total, group=ranks)
    return total.div_(dist.get_world_size(ranks))


def sum_counts(
    counts: Sequence[int], ranks: OptionalProcessGroup, device: torch.device
) -> list[int]:
    """Return each count's sum over the processes. The counts are sent from `device`."""
    if ranks is None:
        return list(counts)
    totals = torch.tensor(counts, dtype=torch.int64, device=device)
    dist.all_reduce(totals, group=ranks)
    return totals.tolist()


def mean_by_name(
    parts: Iterable[dict[Name, Tensor]], ranks: OptionalProcessGroup, like: Tensor
) -> dict[Name, Tensor]:
    """For each name, add up its tensors in the dicts `parts`, and average that over the processes.

    A dict or a process may lack some names. Those count as zeros, with the dtype and device of
    `like`. One all-reduce serves all names.
    """
    local_sums: dict[Name, Tensor] = {}
    for part in parts:
        for name, tensor in part.items():
            if name in local_sums:
                local_sums[name] = local_sums[name] + tensor
            else:
                local_sums[name] = tensor
    if ranks is None:
        return local_sums

    shapes = _gather_shapes(local_sums, ranks, like)
    if not shapes:
        return local_sums
    tensors = [local_sums.get(name, like.new_zeros(shape)) for name, shape in shapes.items()]
    flat_mean = mean(torch.cat([tensor.reshape(-1) for tensor in tensors]), ranks)
    pieces = flat_mean.split([tensor.numel() for tensor in tensors])
    return {name: piece.view(shapes[name]) for name, piece in zip(shapes, pieces, strict=True)}


def _gather_shapes(
    tensors: dict[Name, Tensor], ranks: OptionalProcessGroup, like: Tensor
) -> dict[Name, torch.Size]:
    """Return the shape for each name that any process has, in the same order on all of them."""
    local_shapes = {name: tensor.shape for name, tensor in tensors.items()}
    shapes_by_rank: list[Any] = [None] * dist.get_world_size(ranks)
    # NCCL sends objects from the current device, which the script may never have set.
    with torch.cuda.device(like.device) if like.is_cuda else contextlib.nullcontext():
        dist.all_gather_object(shapes_by_rank, local_shapes, ranks)
    return {name: shape for shapes in shapes_by_rank for name, shape in shapes.items()}


def average_gradients(leaves: Sequence[Tensor], ranks: OptionalProcessGroup) -> None:
    """Replace each leaf's `.grad` by its mean over the processes, as DDP does.

    A gradient that only some processes have counts as zero on the others. One that none has stays
    None. A sparse gradient becomes dense.
    """
    if ranks is None or not leaves:
        return
    has_gradient = [leaf.grad is not None for leaf in leaves]
    rank_counts = sum_counts(has_gradient, ranks, leaves[0].device)
    for leaf, ranks_with_gradient in zip(leaves, rank_counts, strict=True):
        if ranks_with_gradient:
            local_gradient = torch.zeros_like(leaf) if leaf.grad is None else leaf.grad.to_dense()
            leaf.grad = mean(local_gradient, ranks)
