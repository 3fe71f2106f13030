"""Maps the parameters that a step moves to one flat real vector, and back.

It also has the small helpers that list the parameters of an optimizer's groups.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

Group = dict[str, Any]
"""One of `Optimizer.param_groups`."""

_get_metadata = operator.attrgetter("requires_grad", "shape", "dtype", "device")


@dataclass(eq=False)
class Slot:
    """One parameter's place in the flat vector."""

    parameter: Tensor
    group: Group
    index: int  # Its position among all of the optimizer's parameters, including frozen ones.
    span: slice  # Its entries in the flat vector.
    is_used: bool = True  # Whether the loss depends on it. A step's first closure call sets this.


def as_real(tensor: Tensor) -> Tensor:
    """Return the tensor as a dense real one. A complex tensor gains a last dimension of size 2."""
    if tensor.is_sparse:
        tensor = tensor.to_dense()
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def real_size(tensor: Tensor) -> int:
    """Return how many real numbers the tensor holds. A complex entry counts as two."""
    return tensor.numel() * (2 if tensor.is_complex() else 1)


def all_parameters(groups: Sequence[Group]) -> list[Tensor]:
    """Return the parameters of all groups in order. One that is listed twice appears once."""
    by_id = {id(parameter): parameter for group in groups for parameter in group["params"]}
    return list(by_id.values())


def trainable_parameters(groups: Sequence[Group]) -> list[Tensor]:
    """Return the parameters that require a gradient, each once."""
    return [parameter for parameter in all_parameters(groups) if parameter.requires_grad]


def check_trainable(parameters: list[Tensor]) -> None:
    """Raise if this list of the trainable parameters is empty."""
    if not parameters:
        raise ValueError(
            "No parameter of this optimizer requires a gradient. Call requires_grad_() on those "
            "that should be trained."
        )


def working_dtype(parameters: Iterable[Tensor]) -> torch.dtype:
    """Return the dtype to compute in: the parameters' widest real dtype, and at least float32."""
    dtypes = {parameter.dtype.to_real() for parameter in parameters}
    return functools.reduce(torch.promote_types, dtypes, torch.float32)


def groups_signature(groups: Sequence[Group]) -> list[object]:
    """Return a cache key for the groups and their parameters.

    It changes if a group or a parameter is added, removed or replaced, or if a parameter's
    `requires_grad`, shape, dtype or device changes.
    """
    return [
        (id(group), *map(id, group["params"]), *map(_get_metadata, group["params"]))
        for group in groups
    ]


def _layout_key(groups: Sequence[Group]) -> tuple[list[object], list[bool]]:
    """Return all that a `Layout` depends on: `groups_signature`, and which groups have `lr=0`."""
    return groups_signature(groups), [not group["lr"] for group in groups]


class Layout:
    """The arrangement of the parameters that a step moves in one real vector of shape (size,).

    Each parameter is flattened in row-major order, whatever its memory format. A complex entry
    takes two places. Frozen and empty parameters are left out, and so are those of a group with
    `lr=0`, unless the optimizer is `is_paused`.

    Attributes:
        all_parameters: All of the optimizer's parameters, including those that are left out.
        is_paused: Whether no trainable parameter has a positive `lr`. They then all stay in the
            vector, which would otherwise be empty.
        zero_lr_parameters: The parameters that are left out for their `lr=0`. They still get a
            gradient.
        slots: The place of each parameter that is in the vector.
        parameters: The parameter of each slot.
        indices_and_sizes: [`Slot.index`, number of entries] for each slot. These plain values are
            saved with the state, to tell whether its vectors still fit.
        groups: The groups that have a slot.
        size: The length of the vector.
        device: The device of the vector, which is that of the first parameter.
        dtype: The dtype of the vector, which is float32 or wider.
        epsilon: The machine epsilon of the least precise parameter.
    """

    def __init__(self, groups: Sequence[Group]) -> None:
        # A parameter that is listed twice keeps its first position, and belongs to its last group.
        members = {id(p): (p, group) for group in groups for p in group["params"]}.values()
        self.all_parameters = [parameter for parameter, _ in members]
        self.is_paused = not any(p.requires_grad and group["lr"] > 0 for p, group in members)
        self.slots: list[Slot] = []
        self.zero_lr_parameters: list[Tensor] = []
        self.size = 0
        for index, (parameter, group) in enumerate(members):
            if not parameter.requires_grad or parameter.numel() == 0:
                continue
            if group["lr"] == 0 and not self.is_paused:
                self.zero_lr_parameters.append(parameter)
                continue
            span = slice(self.size, self.size + real_size(parameter))
            self.slots.append(Slot(parameter=parameter, group=group, index=index, span=span))
            self.size = span.stop

        self.parameters = [slot.parameter for slot in self.slots]
        check_trainable(self.parameters)
        self.indices_and_sizes = [
            [slot.index, slot.span.stop - slot.span.start] for slot in self.slots
        ]
        groups_by_id = {id(slot.group): slot.group for slot in self.slots}
        self.groups = list(groups_by_id.values())
        self._key = _layout_key(groups)

        self.device = self.parameters[0].device
        self.dtype = working_dtype(self.parameters)
        parameter_dtypes = {parameter.dtype.to_real() for parameter in self.parameters}
        self.epsilon = max(torch.finfo(dtype).eps for dtype in parameter_dtypes)
        self._has_narrower_parameters = parameter_dtypes != {self.dtype}

    def matches(self, groups: Sequence[Group]) -> bool:
        """Tell whether this layout still describes the groups, so that it can be reused."""
        return _layout_key(groups) == self._key

    def zeros(self, *shape: int) -> Tensor:
        """Return zeros of this shape, with the vector's dtype and device."""
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def flatten(self, tensors: Iterable[Tensor | None], may_share: bool = False) -> Tensor:
        """Join one tensor for each of `parameters` into a vector. None stands for zeros.

        The result is a copy. With `may_share`, that of a single tensor may be a view of it.
        """
        pieces = []
        for parameter, tensor in zip(self.parameters, tensors, strict=True):
            tensor = self.zeros(real_size(parameter)) if tensor is None else as_real(tensor)
            if tensor.ndim != 1:
                tensor = tensor.reshape(-1)
            if tensor.dtype != self.dtype:
                tensor = tensor.to(self.dtype)
            pieces.append(tensor)
        if len(pieces) > 1:
            return torch.cat(pieces)
        return pieces[0] if may_share else pieces[0].clone()

    def split(self, vector: Tensor) -> list[Tensor]:
        """Cut a vector into one tensor for each of `parameters`, with its shape and dtype.

        The tensors are views of the vector, unless their dtype differs from it.
        """
        pieces = []
        for slot in self.slots:
            parameter = slot.parameter
            piece = vector[slot.span] if len(self.slots) > 1 else vector
            if parameter.is_complex():
                piece = torch.complex(piece[0::2], piece[1::2])
            if parameter.ndim != 1:
                piece = piece.view(parameter.shape)
            if piece.dtype != parameter.dtype:
                piece = piece.to(parameter.dtype)
            pieces.append(piece)
        return pieces

    def read(self) -> Tensor:
        """Return a copy of the parameters' current values as a vector."""
        return self.flatten(parameter.detach() for parameter in self.parameters)

    def write(self, x: Tensor) -> None:
        """Copy the vector x into the parameters.

        Writing through `.data` leaves autograd's version counters unchanged. So a graph that was
        recorded at some point is valid again once that point is written back.
        """
        for parameter, piece in zip(self.parameters, self.split(x), strict=True):
            parameter.data.copy_(piece)

    def rounded(self, x: Tensor) -> Tensor:
        """Return the vector nearest to x that the parameters' dtypes can represent."""
        return self.flatten(self.split(x)) if self._has_narrower_parameters else x

    def option_per_entry(self, option: str) -> float | Tensor:
        """Return a group option, such as "lr", for each entry of the vector.

        It is zero for parameters that the loss does not use. If all entries have the same value,
        the result is that float, and otherwise a tensor of shape (size,).
        """
        values = [float(slot.group[option]) if slot.is_used else 0.0 for slot in self.slots]
        if len(set(values)) == 1:
            return values[0]
        pieces = [
            self.zeros(size) + value
            for (_, size), value in zip(self.indices_and_sizes, values, strict=True)
        ]
        return torch.cat(pieces)
