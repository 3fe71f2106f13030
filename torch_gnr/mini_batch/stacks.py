"""`Optimizer.state[p]` is all that this half keeps. Here it is stacked, so that each operation
serves all tensors of one shape, and views of the stack are left in its place.

An entry has `MEANS` in the parameter's shape and sharding, the `NUMBERS` of its radius, and its
factors. Keys and shapes follow from the parameter and the options alone, as
`torch.distributed.checkpoint` needs. Keys that others add are left alone.
"""

import math
from collections.abc import MutableMapping, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ..graph.internals import is_dtensor, local, whole
from ..layout import Group, real, working_dtype
from ..penalties import is_penalised
from . import factors, tuning
from .radius import NUMBERS, Radius

Entry = dict[str, Any]
State = MutableMapping[Tensor, Entry]
MEANS = ("long", "last")
KEYS = frozenset((*MEANS, *NUMBERS, *factors.KEYS))


def matrix_shape(parameter: Tensor) -> tuple[int, int]:
    shape = real(parameter).shape
    shape = shape[
        next((k for k, size in enumerate(shape[:-2]) if size > 1), max(0, len(shape) - 2)) :
    ]
    return math.prod(shape[:1]), math.prod(shape[1:])


def factor_kinds(parameter: Tensor, group: Group, metric: str) -> dict[str, type[factors.Factor]]:
    """A prox is exact only where B is diagonal, and the user's own takes one step size."""
    if is_penalised(group) and metric != "identity":
        metric = "diagonal" if group["penalty"] is None else "identity"
    return factors.kinds(*matrix_shape(parameter), metric)


def complete(entry: Entry, parameter: Tensor, group: Group, metric: str) -> None:
    """Whatever is missing, or no longer fits a resized parameter, starts afresh."""
    value, dtype = real(parameter.detach()), working_dtype([parameter])
    if "long" not in entry or entry["long"].shape != value.shape:
        forget(entry)
    entry.update({key: torch.zeros_like(value, dtype=dtype) for key in MEANS if key not in entry})
    entry.update({key: number for key, number in NUMBERS.items() if key not in entry})
    sides = zip(
        factor_kinds(parameter, group, metric).items(), matrix_shape(parameter), strict=True
    )
    shapes = {
        f"{side}_{k}": shape for (side, kind), n in sides for k, shape in kind.shapes(n).items()
    }
    if {key: entry[key].shape for key in factors.KEYS if key in entry} != shapes:
        forget(entry, factors.KEYS)
        like = torch.empty(0, dtype=dtype, device=parameter.device)
        entry.update(
            {key: factors.fresh(key, shape, like) for key, shape in shapes.items()},
            age=0,
            graph_age=0,
        )


def forget(entry: Entry, keys: Any = KEYS) -> None:
    for key in entry.keys() & keys:
        del entry[key]


def copied(entry: Entry) -> Entry:
    return {k: v.clone() if k in KEYS and isinstance(v, Tensor) else v for k, v in entry.items()}


def roles(parameters: list[Tensor]) -> tuple[set[Tensor], set[Tensor]]:
    """By their order: the weight that reads the data's own columns, and numbers that are no bias.

    A wide first layer reads words or pixels, which need no units.
    """
    biases = {b for w, b in pairwise(parameters) if w.ndim > 1 and b.shape == w.shape[:1]}
    first = [p for p in parameters if p.ndim > 1][:1]
    lone = {p for p in parameters if p.numel() == 1 and p.ndim < 2} - biases
    return {p for p in first if matrix_shape(p)[1] <= factors.DENSE}, lone


def packed(parameters: Sequence[Tensor], state: State, alone: set[Tensor]) -> list[list[Tensor]]:
    """Those that are alike, in stacks small enough to stay in a cache."""
    filling: dict[object, list[Tensor]] = {}
    stacks: list[list[Tensor]] = []
    for p in parameters:
        kind = id(p) if p in alone or is_dtensor(p) else (p.shape, p.dtype, state[p]["age"])
        if kind not in filling or (len(filling[kind]) + 1) * p.numel() > tuning.STACK_ENTRIES:
            stacks.append([])
            filling[kind] = stacks[-1]
        filling[kind].append(p)
    return stacks


class Stack:
    """`long` and `last` have a row for each parameter, with the entries that this process holds.

    A sharded parameter's gradient is gathered for the moment of the solve, so its step is that of
    the whole layer. Its factors are small, and alike everywhere.
    """

    def __init__(self, parameters: list[Tensor], group: Group, state: State, metric: str) -> None:
        self.parameters, self.group, self.entries = (
            parameters,
            group,
            [state[p] for p in parameters],
        )
        self.radii, self.reads_data, self.is_lone = [Radius(e) for e in self.entries], False, False
        self.shape, first = (len(parameters), *matrix_shape(parameters[0])), parameters[0]
        self.dtype, self.is_sharded = working_dtype([first]), is_dtensor(first)
        stacked, self._views = {}, []
        for key in [
            key for key, value in self.entries[0].items() if key in KEYS and torch.is_tensor(value)
        ]:
            parts = [entry[key].to(first.device, self.dtype).contiguous() for entry in self.entries]
            stacked[key] = torch.stack(parts) if parts[1:] else local(parts[0])[None]
            for entry, part in zip(self.entries, stacked[key] if parts[1:] else parts, strict=True):
                entry[key] = part
                self._views.append((entry, key, part, part.data_ptr()))
        self._sizes = [len(entry) for entry in self.entries]
        self.long, self.last = (stacked[key].view(len(parameters), -1) for key in MEANS)
        self.kinds = factor_kinds(first, group, metric)
        self.rows, self.columns = (kind(side, stacked) for side, kind in self.kinds.items())
        self.mixes_entries = any("sketch" in kind.shapes(1) for kind in self.kinds.values())

    @property
    def is_held(self) -> bool:
        """Whether it is a table whose rare rows weight decay keeps from fitting their noise."""
        decays = self.group["weight_decay"] and not self.group["decoupled_weight_decay"]
        return decays and self.parameters[0].ndim > 1 and factors.is_table(*self.shape[1:])

    def is_in(self, state: State) -> bool:
        """Whether the entries are still those that were left here."""
        held = zip(self.parameters, self.entries, self._sizes, strict=True)
        return all(
            [p in state and state[p] is entry and len(entry) == size for p, entry, size in held]
        ) and all(
            [
                entry[key] is view and view.data_ptr() == address
                for entry, key, view, address in self._views
            ]
        )

    def matrices(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """One for each parameter, with zeros for None. It may be a view: do not change it."""
        pairs = zip(tensors, self.parameters, strict=True)
        parts = [real(torch.zeros_like(p) if tensor is None else tensor) for tensor, p in pairs]
        return (
            (torch.stack(parts) if parts[1:] else whole(parts[0]))
            .to(self.dtype)
            .reshape(self.shape)
        )

    def own_part(self, matrices: Tensor) -> Tensor:
        """In the form of `long`."""
        if self.is_sharded:
            from torch.distributed.tensor import distribute_tensor  # It is slow to import.

            like: Any = self.parameters[0]
            sharding = like.device_mesh, like.placements
            matrices = distribute_tensor(
                matrices.view(like.shape), *sharding, src_data_rank=None
            ).to_local()
        return matrices.reshape(self.long.shape)

    def dots(self, first: Tensor, second: Tensor) -> Tensor:
        """Of matching rows. One dot product is much quicker than a batch of one."""
        return (
            torch.linalg.vecdot(first, second)
            if len(first) > 1
            else torch.dot(first[0], second[0])[None]
        )

    def whole(self, own: Tensor) -> Tensor:
        """Undoes `own_part`, to the shape of a stack's only parameter."""
        like: Any = self.parameters[0]
        if not self.is_sharded:
            return own.view(like.shape)
        shards = type(like.data).from_local(
            own.view(local(like).shape),
            like.device_mesh,
            like.placements,
            shape=like.shape,
            stride=like.stride(),
        )
        return shards.full_tensor()
