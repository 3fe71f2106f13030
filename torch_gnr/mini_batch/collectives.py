"""Sums over the processes that each hold a shard of a tensor, in few collective operations.

A computation that needs such sums is a generator. It yields each small tensor that must be summed
in place, with the mesh dimensions to sum it over. `run_coalesced` runs the computations of all
layers side by side, so that they share each all-reduce. Without sharding nothing is communicated.
"""

import math
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..graph.internals import is_dtensor

T = TypeVar("T")
MeshDims = tuple[tuple[Any, int], ...]  # Device meshes, each with one of its dimensions.
Reducing = Generator[tuple[Tensor, MeshDims], None, T]  # A computation that returns a T.


class Shard(NamedTuple):
    """The rows, or the columns, of a matrix that this process works on."""

    indices: Tensor | None = None  # In rising order, or None for all.
    mesh_dims: MeshDims = ()  # The mesh dimensions over which this side is sharded.

    def select(self, whole: Tensor) -> Tensor:
        """Take this shard's rows from (..., width, columns)."""
        return whole if self.indices is None else whole.index_select(-2, self.indices)

    def pad(self, own: Tensor, width: int) -> Tensor:
        """Undo `select`, with zeros for the other rows."""
        if self.indices is None:
            return own
        whole = own.new_zeros(*own.shape[:-2], width, own.shape[-1])
        return whole.index_copy_(-2, self.indices, own)


def shard_along(parameter: Any, dimensions: range) -> Shard:
    """Find which rows, or which columns, this process holds of a parameter seen as a matrix.

    `dimensions` are those of the parameter that are flattened into that side of the matrix.
    """
    placements = list(enumerate(parameter.placements)) if is_dtensor(parameter) else []
    cuts = [k for k, placed in placements if getattr(placed, "dim", None) in dimensions]
    if not cuts:
        return Shard()
    from torch.distributed.tensor import Replicate, distribute_tensor  # It is slow to import.

    mesh = parameter.device_mesh
    shape = [size if k in dimensions else 1 for k, size in enumerate(parameter.shape)]
    numbers = torch.arange(math.prod(shape), device="cpu").view(shape)
    kept = [placed if k in cuts else Replicate() for k, placed in placements]
    own = distribute_tensor(numbers, mesh, kept, src_data_rank=None).to_local()
    return Shard(own.flatten().to(parameter.device), tuple((mesh, k) for k in cuts))


def run_coalesced(computations: Sequence[Reducing[T]]) -> list[T]:
    """Run the computations and return their results.

    One that needs no sum runs to its end before the next begins, which keeps its data in cache.
    """
    results: list[Any] = [None] * len(computations)
    running = dict(enumerate(computations))
    while running:
        waiting: dict[tuple[Any, int, torch.dtype], list[Tensor]] = {}
        for number, computation in list(running.items()):
            try:
                tensor, mesh_dims = next(computation)
                while not mesh_dims:
                    tensor, mesh_dims = next(computation)
            except StopIteration as end:
                results[number] = end.value
                del running[number]
                continue
            for mesh, dimension in mesh_dims:
                waiting.setdefault((mesh, dimension, tensor.dtype), []).append(tensor)
        for (mesh, dimension, _), tensors in waiting.items():
            _all_reduce(tensors, mesh, dimension)
    return results


def run_alone(computation: Reducing[T]) -> T:
    """Run one computation and return its result."""
    return run_coalesced([computation])[0]


def _all_reduce(tensors: list[Tensor], mesh: Any, dimension: int) -> None:
    """Sum the tensors in place over one dimension of the mesh, in a single all-reduce."""
    # Parameters that are offloaded to the CPU still have their mesh's backend.
    flat = torch.cat([tensor.flatten() for tensor in tensors]).to(mesh.device_type)
    torch.distributed.all_reduce(flat, group=mesh.get_group(dimension))
    totals = flat.split([tensor.numel() for tensor in tensors])
    for tensor, total in zip(tensors, totals, strict=True):
        tensor.copy_(total.view(tensor.shape))


def gather_rows(row: Tensor, process_group: Any) -> Tensor:
    """Stack one vector from each process of the group. Without a group, there is one row."""
    if process_group is None:
        return row[None]
    rows = row.new_zeros(torch.distributed.get_world_size(process_group), len(row))
    rows[torch.distributed.get_rank(process_group)] = row
    torch.distributed.all_reduce(rows, group=process_group)
    return rows
