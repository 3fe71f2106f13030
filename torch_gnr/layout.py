"""The parameters that a step moves, seen as one real vector."""

import functools
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

Group = dict[str, Any]
_KIND_OF_TENSOR = operator.attrgetter("requires_grad", "shape", "dtype", "device")


@dataclass(eq=False)
class Slot:
    """One parameter's place in the vector. `index` counts all of the optimizer's parameters."""

    parameter: Tensor
    group: Group
    index: int
    span: slice
    used: bool = True


def real(tensor: Tensor) -> Tensor:
    """Dense, with complex entries as pairs."""
    if tensor.is_sparse:
        tensor = tensor.to_dense()
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def real_size(tensor: Tensor) -> int:
    return tensor.numel() * (2 if tensor.is_complex() else 1)


def all_parameters(groups: Sequence[Group]) -> list[Tensor]:
    return list({id(p): p for group in groups for p in group["params"]}.values())


def trainable(groups: Sequence[Group]) -> list[Tensor]:
    return [p for p in all_parameters(groups) if p.requires_grad]


def working_dtype(parameters: Iterable[Tensor]) -> torch.dtype:
    """The widest of their real dtypes, and at least float32."""
    dtypes = {p.dtype.to_real() for p in parameters}
    return functools.reduce(torch.promote_types, dtypes, torch.float32)


def signature(groups: Sequence[Group]) -> list[object]:
    """Equal for as long as the groups have the same parameters, of the same kinds."""
    return [(id(g), *map(id, g["params"]), *map(_KIND_OF_TENSOR, g["params"])) for g in groups]


class Layout:
    """Flattens in logical order, complex entries as pairs, in float32 or wider.

    Parameters of a group with `lr=0` are `held`: they get a gradient and do not move.
    """

    def __init__(self, groups: Sequence[Group]) -> None:
        pairs = {id(p): (p, group) for group in groups for p in group["params"]}.values()
        self.everything = [p for p, _ in pairs]
        self.paused = not any(p.requires_grad and group["lr"] > 0 for p, group in pairs)
        self.slots: list[Slot] = []
        self.held: list[Tensor] = []
        self.size = 0
        for index, (parameter, group) in enumerate(pairs):
            if not parameter.requires_grad or parameter.numel() == 0:
                continue
            if group["lr"] == 0 and not self.paused:
                self.held.append(parameter)
                continue
            span = slice(self.size, self.size + real_size(parameter))
            self.slots.append(Slot(parameter, group, index, span))
            self.size = span.stop
        self.parameters = [slot.parameter for slot in self.slots]
        check_trainable(self.parameters)
        self.moving = [[slot.index, slot.span.stop - slot.span.start] for slot in self.slots]
        self.groups = list({id(slot.group): slot.group for slot in self.slots}.values())
        self._signature = signature(groups), [not group["lr"] for group in groups]
        self.device = self.parameters[0].device
        dtypes = {p.dtype.to_real() for p in self.parameters}
        self.dtype = working_dtype(self.parameters)
        self.epsilon = max(torch.finfo(dtype).eps for dtype in dtypes)
        self._rounds = dtypes != {self.dtype}

    def fits(self, groups: Sequence[Group]) -> bool:
        return (signature(groups), [not group["lr"] for group in groups]) == self._signature

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def flatten(self, tensors: Iterable[Tensor | None], may_share: bool = False) -> Tensor:
        """Join one tensor per parameter, or None for zeros. It is a copy unless it `may_share`."""
        pieces = []
        for parameter, tensor in zip(self.parameters, tensors, strict=True):
            tensor = self.zeros(real_size(parameter)) if tensor is None else real(tensor)
            tensor = tensor if tensor.ndim == 1 else tensor.reshape(-1)
            pieces.append(tensor if tensor.dtype == self.dtype else tensor.to(self.dtype))
        if len(pieces) > 1:
            return torch.cat(pieces)
        return pieces[0] if may_share else pieces[0].clone()

    def split(self, vector: Tensor) -> list[Tensor]:
        """One tensor per parameter, of its shape and dtype."""
        pieces = []
        for slot in self.slots:
            piece, parameter = vector[slot.span] if len(self.slots) > 1 else vector, slot.parameter
            if parameter.is_complex():
                piece = torch.complex(piece[0::2], piece[1::2])
            piece = piece if parameter.ndim == 1 else piece.view(parameter.shape)
            pieces.append(piece if piece.dtype == parameter.dtype else piece.to(parameter.dtype))
        return pieces

    def read(self) -> Tensor:
        return self.flatten(p.detach() for p in self.parameters)

    def write(self, x: Tensor) -> None:
        # Through `.data` the version counters stand still, so the graph recorded at a point is
        # valid again once that point is written back.
        for parameter, piece in zip(self.parameters, self.split(x), strict=True):
            parameter.data.copy_(piece)

    def rounded(self, x: Tensor) -> Tensor:
        """The nearest vector that the parameters can hold."""
        return self.flatten(self.split(x)) if self._rounds else x

    def per_entry(self, option: str) -> float | Tensor:
        """A group option for each entry, or one float. It is zero for unused parameters."""
        values = [float(slot.group[option]) if slot.used else 0.0 for slot in self.slots]
        if len(set(values)) == 1:
            return values[0]
        return torch.cat([self.zeros(n) + v for (_, n), v in zip(self.moving, values, strict=True)])


def check_trainable(parameters: list[Tensor]) -> None:
    if not parameters:
        raise ValueError(
            "No parameter of this optimizer requires a gradient. Call requires_grad_() on those "
            "that should be trained."
        )
