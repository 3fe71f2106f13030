"""Tensors of one shape, stacked so that each operation serves them all.

Their entries in the state become views of the stack.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, pairwise
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..graph.internals import gradient_of, is_dtensor, local, sharded_like
from ..layout import Group, real, working_dtype
from ..penalties import is_penalised
from . import entries, factors
from .entries import SIDES, State
from .radius import Radius
from .shards import Part, Work, part_of

T = TypeVar("T")
_CACHED_ENTRIES = 2**18  # A larger stack falls out of a CPU's cache.
_LAUNCHED_ENTRIES = 2**25  # Other devices gain from fewer launches, at the cost of scratch memory.


class Roles(NamedTuple):
    """What the order of the parameters shows."""

    reading: set[Tensor]  # The weight that reads the data's own columns, which have any units.
    fans: dict[Tensor, int]  # For each bias, how many inputs its layer has.
    lone: set[Tensor]  # Single numbers that are no bias.


def roles(parameters: list[Tensor]) -> Roles:
    """A wide first layer reads words or pixels, which need no units."""
    layers = [(w, b) for w, b in pairwise(parameters) if w.ndim > 1 and b.shape == w.shape[:1]]
    fans, first = {b: w.shape[1:].numel() for w, b in layers}, [p for p in parameters if p.ndim > 1]
    lone = {p for p in parameters if p.numel() == 1 and p.ndim < 2} - fans.keys()
    return Roles({p for p in first[:1] if entries.matrix_shape(p)[1] <= factors.DENSE}, fans, lone)


def kind_of(state: State, alone: set[Tensor], p: Tensor) -> tuple[object, Tensor]:
    """For `packed`: what the tensors of a stack have in common."""
    sharding = getattr(p, "device_mesh", None), getattr(p, "placements", None)
    return (p.shape, p.dtype, p.device, state[p]["age"], sharding, id(p) * (p in alone)), p


def packed(items: Iterable[T], describe: Callable[[T], tuple[object, Tensor]]) -> list[list[T]]:
    """Those of one kind together, up to a size. `describe` gives an item's kind and its tensor."""
    packs, filling = list[list[T]](), dict[object, tuple[list[T], float]]()
    for item in items:
        kind, tensor = describe(item)
        # A table may turn out sparse. All processes must pack alike, so shards count as even.
        most = _CACHED_ENTRIES if tensor.is_cpu or entries.is_table(tensor) else _LAUNCHED_ENTRIES
        size = tensor.numel() / (tensor.device_mesh.size() if is_dtensor(tensor) else 1)  # type: ignore[attr-defined]
        pack, filled = filling.get(kind, ([], math.inf))
        if filled + size > most:
            packs.append(pack := [])
            filled = 0
        pack.append(item)
        filling[kind] = pack, filled + size
    return packs


class Stack:
    """Its matrices are the parts that are at hand: a shard, or the rows that a batch looked up."""

    touched: Tensor | None = None  # Those rows, while the gradient is sparse.
    spare: Tensor | None = None  # The last step's memory, which a CPU is slow to allocate again.

    def __init__(
        self, parameters: list[Tensor], group: Group, state: State, roles: Roles, gamma: float
    ) -> None:
        self.parameters, self.group, self.roles, first = parameters, group, roles, parameters[0]
        self.is_penalised, self.is_lone = is_penalised(group), first in roles.lone
        self.entries = [state[p] for p in parameters]
        self.radii = [Radius(entry, gamma) for entry in self.entries]
        self.widths, self.dtype = entries.matrix_shape(first), working_dtype([first])
        cut, self.own_shape = entries.first_column_dimension(first), real(local(first)).shape
        self.parts = part_of(first, range(cut)), part_of(first, range(cut, first.ndim))
        self.axes = self.parts[0].axes + self.parts[1].axes
        self.shape = len(parameters), self.own_shape[:cut].numel(), self.own_shape[cut:].numel()
        stacked = {key: self._adopt(key) for key, v in self.entries[0].items() if _is_ours(key, v)}
        self.long, self.last = stacked["long"].view(self.shape), stacked["last"]
        self._pick, self.factors = operator.itemgetter(*stacked), {}
        self._views, self._marks = [*map(self._pick, self.entries)], self._mark(self.entries)
        for side, part in zip(SIDES, self.parts, strict=True):
            if own := {k.partition("_")[2]: v for k, v in stacked.items() if k.startswith(side)}:
                self.factors[side] = factors.from_tensors(own, part)
        self.mixes_entries = any("sketch" in factor.tensors for factor in self.factors.values())
        # One dot product is quicker than a batch of one, but CUDA's has a limit.
        single = len(parameters) == 1 and first.numel() < 2**31
        self.flat = (-1,) if single else (len(parameters), -1)
        large = first.numel() > _CACHED_ENTRIES / 2 and not first.is_complex()  # So it is alone.
        self._is_large_table = large and entries.is_table(first)
        self.last, self.flat_long = self.last.view(self.flat), self.long.view(self.flat)
        self.stride = entries.sample_stride(*self.widths)
        # Whether the step can use the tensors as they are.
        ordinary = first.dtype == self.dtype and not (is_dtensor(first) or self._is_large_table)
        self.is_plain = ordinary and not self.is_penalised
        self.means = self.long.view(len(parameters), *self.own_shape).unbind()
        numbers = torch.arange(0, math.prod(self.widths), self.stride, device=first.device)
        self.sampled = self.locate(numbers) if self.axes else None

    def _adopt(self, key: str) -> Tensor:
        first = self.parameters[0]
        dtype = entries.mean_dtype(first) if key == "long" else self.dtype
        parts = [local(entry[key]).to(first.device, dtype).contiguous() for entry in self.entries]
        stacked = torch.stack(parts) if parts[1:] else parts[0][None]
        for entry, part in zip(self.entries, stacked if parts[1:] else parts, strict=True):
            entry[key] = sharded_like(part, first) if key == "long" else part
        return stacked

    def _mark(self, entries: list[Any]) -> list[int]:
        """`_views` keeps the tensors alive. A wrapper that moves their `.data` moves them all."""
        objects = chain(entries, *map(self._pick, entries))
        return [*map(id, objects), *map(len, entries), *[e["last"].data_ptr() for e in entries]]

    def is_in(self, state: State) -> bool:
        """Whether the entries are still those that were left here."""
        try:
            return self._mark([*map(state.get, self.parameters)]) == self._marks
        except (KeyError, TypeError):
            return False

    def matrices(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """One for each parameter, with zeros for None. It may be a view: do not change it."""
        zeros = self.long.new_zeros
        parts = [zeros(self.own_shape) if t is None else real(local(t)) for t in tensors]
        joined = torch.stack(parts) if parts[1:] else parts[0]
        return (joined if joined.dtype == self.dtype else joined.to(self.dtype)).reshape(self.shape)

    def used_values(self) -> Tensor:
        """With zeros for a parameter that has no gradient."""
        return self.matrices([None if p.grad is None else p for p in self.parameters])

    @property
    def coupled_decay(self) -> float:
        """The weight decay that is a part of the objective."""
        return 0.0 if self.group["decoupled_weight_decay"] else float(self.group["weight_decay"])

    @property
    def is_sparse(self) -> bool:
        """Whether it is a large table with a sparse gradient, and no term pulls on all its rows."""
        if not self._is_large_table or self.group["weight_decay"] or self.is_penalised:
            return False
        return (g := self.parameters[0].grad) is not None and g.sparse_dim() == 1

    def gradients(self) -> Tensor:
        """If it `is_sparse`, those of the touched rows."""
        first: Any = self.parameters[0]
        if self.is_sparse:
            self._touch((g := first.grad.coalesce()).indices()[0])
            return g.values().to(self.dtype)[None]
        if self.touched is not None:
            self._touch(None)
        return self.matrices([p.grad if self.is_plain else gradient_of(p) for p in self.parameters])

    def of_objective(self, gradients: Tensor) -> Tensor:
        """From those of the loss, the gradients of what is minimised, with its weight decay."""
        g = -gradients if self.group["maximize"] else gradients
        return g.add(self.used_values(), alpha=self.coupled_decay) if self.coupled_decay else g

    def _touch(self, rows: Tensor | None) -> None:
        self.touched = rows
        if "row" in self.factors:
            self.factors["row"].part = Part(rows)

    def solve(self, g: Tensor, sides: Sequence[str] = SIDES) -> Work[Tensor]:
        """By the factors of these sides. The result is a new tensor."""
        p, out, self.spare = g, self.spare if self.touched is None else None, None
        if "row" in sides and "row" in self.factors:
            p = out = yield from self.factors["row"].solve(p, out)
        if "column" in sides and "column" in self.factors:
            p = (yield from self.factors["column"].solve(p.mT, None if out is None else out.mT)).mT
        return g.clone() if p is g else p.contiguous()

    def locate(self, numbers: Tensor) -> tuple[Tensor, Tensor | None]:
        """For `pick`: where those entries of a whole matrix are that are at hand, and which."""
        if not self.axes:
            return numbers, None
        indices = [numbers // self.widths[1], numbers % self.widths[1]]
        here = torch.ones_like(numbers, dtype=torch.bool)
        for side, own in enumerate(part.own for part in self.parts):
            if own is not None:
                here &= torch.isin(indices[side], own)
                indices[side] = torch.searchsorted(own, indices[side])
        return (indices[0] * self.shape[2] + indices[1])[here], here.nonzero()[:, 0]

    def pick(self, matrices: Tensor, located: Any, count: int) -> Tensor:
        """Those `count` entries of each matrix, with zeros for the ones that are elsewhere."""
        found = matrices.flatten(1).index_select(1, located[0])
        return Part(located[1]).spread(found[..., None], count)[..., 0] if self.axes else found


def _is_ours(key: str, value: object) -> bool:
    return key in entries.KEYS and isinstance(value, Tensor)
