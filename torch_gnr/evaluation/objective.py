"""The sum of the closures over all processes, as a function of the flat parameters."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ..graph.recording import ProbeResults, Recording
from ..graph.tape import next_node_number
from ..layout import Layout
from ..numerics import is_zero, widest
from .capture import Capture, Closure, plain_execution
from .replay import Replay

T = TypeVar("T")


class NotFiniteAtStart(ValueError):
    pass


def as_closures(closure: object) -> Sequence[Closure]:
    closures: Any = closure if isinstance(closure, list | tuple) else [closure]
    if not closures or not all(map(callable, closures)):
        raise ValueError(
            f"GradRegNewton needs a closure, or a list of them, and got {closure!r}. Call "
            "optimizer.step(closure) with a function that runs the model and returns the loss. "
            "In Lightning, use precision='bf16-mixed' or 32: '16-mixed' passes no closure."
        )
    return closures


class Objective:
    """Lives for one step. Across processes the loss is the mean, as DDP's gradient is."""

    def __init__(
        self,
        closures: Sequence[Closure],
        layout: Layout,
        process_group: "dist.ProcessGroup | None",
        probe_results: ProbeResults,
    ) -> None:
        self.closures, self.layout, self.process_group = closures, layout, process_group
        self.decay: float | Tensor = 0.0
        self.epsilon = layout.epsilon
        self.returned: Tensor | None = None
        self.differentiates = False  # Whether a closure calls `autograd.grad`.
        self._probe_results = probe_results
        self._trainable = layout.parameters + layout.held
        self._replay = Replay(layout.device)
        self._data_parallel: list[Any] = []
        self._gradients: list[Tensor | None] = []
        self._placed = self.origin = layout.read()
        kind = layout.device.type
        self._autocast = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None

    @property
    def is_whole(self) -> bool:
        """Whether one graph in this process is all there is."""
        return len(self.closures) == 1 and self.process_group is None

    @contextlib.contextmanager
    def transaction(self, twice_differentiable: bool = True) -> Iterator[None]:
        """Unless `commit` is called inside, parameters, gradients and buffers are put back."""
        gradients = [p.grad for p in self._trainable]
        self._committed = False
        try:
            with plain_execution(twice_differentiable), torch.no_grad(), self._casting(False):
                yield
        finally:
            if not self._committed:
                self.layout.write(self.origin)
                self._replay.rewind()
                for parameter, gradient in zip(self._trainable, gradients, strict=True):
                    parameter.grad = gradient
            torch.clear_autocast_cache()

    def commit(self, x: Tensor) -> None:
        self.place(x)
        self._replay.advance()
        for parameter, gradient in zip(self._trainable, self._gradients, strict=True):
            parameter.grad = gradient
        for module in self._data_parallel:
            module.require_forward_param_sync = True
        torch.autograd.graph.increment_version(self.layout.parameters)
        self._committed = True

    def _casting(self, enabled: bool) -> contextlib.AbstractContextManager[Any]:
        """An autocast block around `step` is for the closure, not for the solver."""
        if self._autocast is None:
            return contextlib.nullcontext()
        return torch.autocast(self.layout.device.type, self._autocast, enabled)

    def place(self, x: Tensor) -> None:
        if x is not self._placed:
            self._placed = x
            self.layout.write(x)

    def _call(self, part: int) -> tuple[Any, Recording]:
        capture = Capture(self._trainable, self._replay)
        # Inside any autocast block, even a disabled one, the cache would hide new weights.
        torch.clear_autocast_cache()
        with self._casting(True):
            returned, loss = capture.run(self.closures[part])
        self.differentiates |= capture.differentiates
        for module in capture.data_parallel:
            if module not in self._data_parallel:
                self._data_parallel.append(module)
            self.process_group = self.process_group or module.process_group
        return returned, Recording(loss, self.layout, part, self._probe_results)

    def each(self, x: Tensor, function: Callable[[Recording], T]) -> Iterator[T]:
        """`function` of each closure's graph at x. One graph is alive at a time."""
        self.place(x)
        self._replay.rewind()
        for part in range(len(self.closures)):
            yield function(self._call(part)[1])

    def mean_over_processes(self, tensor: Tensor) -> Tensor:
        if self.process_group is None:
            return tensor
        tensor = tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(tensor, group=self.process_group)
        return tensor.div_(dist.get_world_size(self.process_group))

    def start(self, x: Tensor, inspect: bool = True) -> "Point":
        """The first evaluation of a step, which sets what `.grad` gets.

        With `inspect`, it walks the graphs for closures that cannot work and for coarse dtypes.
        """
        self.place(x)
        if self.returned is not None:
            self.returned = None
            self._replay.rewind()
        loss = widest(self.layout.zeros())
        totals: list[Tensor | None] = [None] * len(self._trainable)
        for part in range(len(self.closures)):
            recording = None  # Frees the previous graph before the next is built.
            first_node = next_node_number()
            returned, recording = self._call(part)
            if inspect:
                _check_graph(recording, first_node)
                self.epsilon = max(self.epsilon, recording.epsilon)
            shown = (returned if isinstance(returned, Tensor) else recording.loss).detach()
            self.returned = _add(self.returned, shown)
            loss = loss + widest(recording.loss.detach())
            gradients = _gradients(recording, self._trainable)
            totals = [_add(*pair) for pair in zip(totals, gradients, strict=True)]
            del returned
        self._replay.end_first_call()
        value, gradient = self._publish(loss, totals)
        self.decay = self.layout.per_entry("weight_decay")
        point = Point(self, x, value, recording if len(self.closures) == 1 else None, gradient)
        _check_finite(point)
        return point

    def _publish(self, loss: Tensor, totals: list[Tensor | None]) -> tuple[float, Tensor]:
        layout, count = self.layout, len(self.layout.slots)
        used: Sequence[float] = [total is not None for total in totals]
        if self.process_group is not None:
            summary = self.mean_over_processes(torch.cat([loss[None], loss.new_tensor(used)]))
            loss, used = summary[0], summary[1:].tolist()
        if not any(used):
            raise ValueError(
                "The loss does not depend on any parameter of this optimizer. Build the "
                "optimizer from the parameters of the model that the closure runs."
            )
        gradient = self.mean_over_processes(layout.flatten(totals[:count]))
        held = [
            self.mean_over_processes(torch.zeros_like(p) if total is None else total.clone())
            for p, total in zip(layout.held, totals[count:], strict=True)
        ]
        pieces = [*layout.split(gradient), *held]
        self._gradients = [
            piece if seen else None for piece, seen in zip(pieces, used, strict=True)
        ]
        for slot, seen in zip(layout.slots, used, strict=False):
            slot.used = bool(seen)
        return float(loss), gradient

    def at(self, x: Tensor) -> "Point":
        kept = None
        if len(self.closures) == 1:
            (kept,) = self.each(x, lambda recording: recording)
            loss = widest(kept.loss.detach())
        else:
            loss = torch.stack(list(self.each(x, lambda r: widest(r.loss.detach())))).sum()
        return Point(self, x, float(self.mean_over_processes(loss)), kept)


class Point:
    """The smooth objective at x. `loss` and `loss_gradient` leave weight decay out."""

    def __init__(
        self,
        objective: Objective,
        x: Tensor,
        loss: float,
        recording: Recording | None,
        loss_gradient: Tensor | None = None,
    ) -> None:
        self.objective, self.x, self.loss, self.recording = objective, x, loss, recording
        self._loss_gradient = loss_gradient
        self._gradient: Tensor | None = None
        self.value = loss
        if not is_zero(objective.decay):
            self.value += float(widest(objective.decay * x) @ widest(x)) / 2

    @property
    def loss_gradient(self) -> Tensor:
        if self._loss_gradient is None:
            layout = self.objective.layout
            self._loss_gradient = self.total(
                lambda recording: layout.flatten(_gradients(recording, layout.parameters))
            )
        return self._loss_gradient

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
        dist.all_gather_object(gathered, {name: v.shape for name, v in totals.items()}, group)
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


def _gradients(recording: Recording, parameters: list[Tensor]) -> Sequence[Tensor | None]:
    return torch.autograd.grad(recording.loss, parameters, retain_graph=True, allow_unused=True)


def _add(total: Tensor | None, term: Tensor | None) -> Tensor | None:
    return term if total is None else total if term is None else total + term


def _check_graph(recording: Recording, first_node: int) -> None:
    if recording.tape.hides_parameters:
        raise ValueError(
            "Reentrant checkpointing hides parameters from autograd.grad. "
            "Pass use_reentrant=False to torch.utils.checkpoint."
        )
    if recording.tape.computed_before(first_node):
        raise ValueError(
            "Part of the forward pass ran outside the closure, so the loss would not follow the "
            "parameters to a trial point. Move all that uses the parameters into the closure."
        )


def _check_finite(point: Point) -> None:
    # The sum is a quick filter; it can overflow where the entries are finite.
    gradient = point.gradient
    finite = math.isfinite(float(gradient.sum())) or bool(gradient.isfinite().all())
    if not (finite and math.isfinite(point.value)):
        what = f"The loss is {point.value}" if finite else "The gradient has NaN or infinity"
        raise NotFiniteAtStart(
            f"{what} at the start of the step, where both loss and gradient must be finite. "
            "Check the data and the initial parameters, and any log, sqrt or division near zero."
        )
