"""The objective at one value of the parameters, with its graph if that was kept."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ..graph.recording import Recording
from ..numerics import is_zero, widest

if TYPE_CHECKING:
    from .objective import Objective

T = TypeVar("T")


class Point:
    """The smooth objective at x. `loss` and `loss_gradient` leave weight decay out."""

    def __init__(
        self,
        objective: "Objective",
        x: Tensor,
        loss: float,
        recording: Recording | None,
        loss_gradient: Tensor | None = None,
    ) -> None:
        self.objective, self.x, self.loss, self.recording = objective, x, loss, recording
        self._loss_gradient = loss_gradient
        self._gradient: Tensor | None = None
        self._edits = objective.edits
        self.value = loss
        if not is_zero(objective.decay):
            self.value += float(widest(objective.decay * x) @ widest(x)) / 2

    @property
    def loss_gradient(self) -> Tensor:
        if self._loss_gradient is None:
            layout = self.objective.layout
            self._loss_gradient = self.total(
                lambda recording: layout.flatten(gradients_of(recording, layout.parameters))
            )
        return self._loss_gradient

    @loss_gradient.setter
    def loss_gradient(self, gradient: Tensor) -> None:
        self._loss_gradient = gradient

    @property
    def gradient(self) -> Tensor:
        if self._gradient is None:
            decay = self.objective.decay
            self._gradient = self.loss_gradient
            if not is_zero(decay):
                self._gradient = self._gradient + decay * self.x
        return self._gradient

    def release(self) -> None:
        """Free the graph. It is recorded again if it is needed after all."""
        self.recording = None

    def each(self, function: Callable[[Recording], T]) -> Iterator[T]:
        """`function` of each of this process's graphs, which are recorded again if not kept."""
        if self.recording is not None and self._edits != self.objective.edits:
            # A later call has written to the parameters in place, which autograd holds against it.
            (self.recording,) = self.objective.each(self.x, lambda recording: recording)
            self._edits = self.objective.edits
        if self.recording is None:
            return self.objective.each(self.x, function)
        self.objective.place(self.x)
        return iter([function(self.recording)])

    def total(self, function: Callable[[Recording], Tensor]) -> Tensor:
        """Combined over closures and processes as the loss is."""
        parts = self.each(function)
        return self.objective.mean_over_processes(sum(parts, next(parts)))

    def merged(self, function: Callable[[Recording], dict[T, Tensor]]) -> dict[T, Tensor]:
        """`total` for named tensors, where a closure or a process may lack some names."""
        totals: dict[T, Tensor] = {}
        for part in self.each(function):
            totals |= {name: totals[name] + v if name in totals else v for name, v in part.items()}
        if (group := self.objective.process_group) is None:
            return totals
        gathered: list[Any] = [None] * dist.get_world_size(group)
        own = {name: v.shape for name, v in totals.items()}
        # NCCL sends objects from the current device, which the script may never have set.
        with torch.cuda.device(self.x.device) if self.x.is_cuda else contextlib.nullcontext():
            dist.all_gather_object(gathered, own, group)
        shapes = {name: shape for rank in gathered for name, shape in rank.items()}
        pieces = [totals.get(name, self.x.new_zeros(shape)) for name, shape in shapes.items()]
        flat = self.objective.mean_over_processes(torch.cat([v.reshape(-1) for v in pieces]))
        pairs = zip(shapes.items(), flat.split([v.numel() for v in pieces]), strict=True)
        return {name: piece.view(shape) for (name, shape), piece in pairs}

    def count(self, function: Callable[[Recording], Sequence[int]]) -> list[int]:
        """Counts summed over closures and processes, so that every process decides alike."""
        counts = [sum(column) for column in zip(*self.each(function), strict=True)]
        if (group := self.objective.process_group) is None:
            return counts
        tensor = torch.tensor(counts, dtype=torch.int64, device=self.x.device)
        dist.all_reduce(tensor, group=group)
        return tensor.tolist()


def gradients_of(
    recording: Recording, parameters: list[Tensor], weight: Tensor | None = None
) -> Sequence[Tensor | None]:
    return torch.autograd.grad(
        recording.loss, parameters, weight, retain_graph=True, allow_unused=True
    )
