"""Tensors of which each process holds a part. No process needs more than sums of small figures.

A computation is a generator that yields each tensor that must be summed, with the processes to sum
it over. `together` runs those of all layers side by side, so that they share each collective.
"""

import math
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..graph.internals import is_dtensor

T = TypeVar("T")
Axes = tuple[tuple[Any, int], ...]  # Device meshes, each with one of its dimensions.
Work = Generator[tuple[Tensor, Axes], None, T]


class Part(NamedTuple):
    """Of a matrix's rows or columns: those that are at hand, and where the others are."""

    own: Tensor | None = None  # Indices in rising order, or None for all.
    axes: Axes = ()

    def of(self, whole: Tensor) -> Tensor:
        return whole if self.own is None else whole.index_select(-2, self.own)

    def spread(self, own: Tensor, width: int) -> Tensor:
        """Undoes `of`, with zeros for the rest."""
        if self.own is None:
            return own
        return own.new_zeros(*own.shape[:-2], width, own.shape[-1]).index_copy_(-2, self.own, own)


def part_of(parameter: Any, dimensions: range) -> Part:
    """For the side of its matrix that these dimensions make up."""
    placements = list(enumerate(parameter.placements)) if is_dtensor(parameter) else []
    cuts = [k for k, placed in placements if getattr(placed, "dim", None) in dimensions]
    if not cuts:
        return Part()
    from torch.distributed.tensor import Replicate, distribute_tensor  # It is slow to import.

    shape = [size if k in dimensions else 1 for k, size in enumerate(parameter.shape)]
    numbers, mesh = torch.arange(math.prod(shape), device="cpu").view(shape), parameter.device_mesh
    kept = [placed if k in cuts else Replicate() for k, placed in placements]
    own = distribute_tensor(numbers, mesh, kept, src_data_rank=None).to_local()
    return Part(own.flatten().to(parameter.device), tuple((mesh, k) for k in cuts))


def together(works: Sequence[Work[T]]) -> list[T]:
    """Their results. One that needs no sum runs to its end before the next begins."""
    results: list[Any] = [None] * len(works)
    running = dict(enumerate(works))
    while running:
        wanted: dict[tuple[Any, int, torch.dtype], list[Tensor]] = {}
        for number, work in list(running.items()):
            try:
                while not (request := next(work))[1]:
                    pass
                for axis in request[1]:
                    wanted.setdefault((*axis, request[0].dtype), []).append(request[0])
            except StopIteration as end:
                results[number] = end.value
                del running[number]
        for (mesh, dimension, _), tensors in wanted.items():
            # Parameters that are offloaded to the CPU still have their mesh's backend.
            flat = torch.cat([tensor.flatten() for tensor in tensors]).to(mesh.device_type)
            torch.distributed.all_reduce(flat, group=mesh.get_group(dimension))
            for tensor, total in zip(
                tensors, flat.split([t.numel() for t in tensors]), strict=True
            ):
                tensor.copy_(total.view(tensor.shape))
    return results
