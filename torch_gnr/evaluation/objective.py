"""The sum of the closures over all processes, as a function of the flat parameters."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ..graph.internals import edit_count, has_gradient_hooks
from ..graph.recording import ProbeResults, Recording
from ..graph.tape import next_node_number
from ..layout import Layout
from ..numerics import is_out_of_memory, widest
from .capture import Capture, Closure, NotRepeatable, plain_execution, total_loss
from .deferred import DeferredBackward, NoLoss, added, checked_loss
from .point import Point, gradients_of
from .replay import Replay

T = TypeVar("T")


class NotFiniteAtStart(ValueError):
    pass


class EditedParameters(RuntimeError):
    def __init__(self) -> None:
        super().__init__(
            "The closure changed the parameters, so its loss is not that of the point under trial. "
            "Pass bounds=(low, high) in place of a clamp, or a penalty whose prox projects."
        )


def as_closures(closure: object) -> Sequence[Closure]:
    """Empty for None."""
    closures: Any = closure if isinstance(closure, list | tuple) else [closure]
    if closure is not None and not (closures and all(map(callable, closures))):
        raise ValueError(
            f"step() needs a closure, a list of them, or nothing, and got {closure!r}. Call "
            "loss.backward() and then optimizer.step(), or pass a function that returns the loss."
        )
    return () if closure is None else closures


_NEVER_THE_DOMAIN = (EditedParameters, NoLoss, NotRepeatable)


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
        self.masked: Tensor | None = None  # The entries whose gradient the closure holds at zero.
        self.returns_loss = self.went_back = False
        self._sign = -1 if layout.groups[0].get("maximize") else 1
        self._left: list[Tensor | None] | None = None
        self.calls, self.most_calls = 0, math.inf
        self.edits = edit_count(layout.parameters)
        self._probe_results = probe_results
        self._needs_capture, self._is_ordinary = True, False
        self.wants_gradients = False  # Whether every trial's gradient will be asked for.
        self._start_x: Tensor | None = None
        self._refusal: Exception | None = None
        self._any_trial_ran = False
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

    @property
    def is_out_of_calls(self) -> bool:
        return self.calls >= self.most_calls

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

    def adopt(self) -> Tensor:
        """The parameters' values, after someone else has moved them."""
        self._placed, self.edits = self.layout.read(), edit_count(self.layout.parameters)
        return self._placed

    def show_gradients(self) -> None:
        """Set `.grad` as an ordinary call of the closure at the start would have left it."""
        for parameter, gradient in zip(self._trainable, self._left or self._gradients, strict=True):
            parameter.grad = gradient

    def _call(self, part: int) -> tuple[Any, Recording, Capture | None]:
        # Inside any autocast block, even a disabled one, the cache would hide new weights.
        torch.clear_autocast_cache()
        capture, closure = None, self.closures[part]
        self.calls += part == 0
        with self._casting(True):
            if self._needs_capture:
                capture = Capture(self._trainable, self._replay)
                returned, loss = capture.run(closure)
            else:
                with torch.enable_grad():
                    loss = total_loss([checked_loss(returned := closure())])
        edits, self.edits = self.edits, edit_count(self.layout.parameters)
        if capture is not None:
            capture.handled |= edits != self.edits
        if capture is None or not capture.renormalises:
            may_be_edited = edits != self.edits or (capture is not None and capture.reads_data)
            if may_be_edited and not torch.equal(self.layout.read(), self._placed):
                raise EditedParameters
        for module in capture.data_parallel if capture else ():
            if module not in self._data_parallel:
                self._data_parallel.append(module)
            self.process_group = self.process_group or module.process_group
        if self._sign < 0:
            with torch.enable_grad():
                loss = -loss
        return returned, Recording(loss, self.layout, part, self._probe_results), capture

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

    def start(self, x: Tensor) -> Point:
        """The first evaluation of a step, which sets what `.grad` gets."""
        self.place(x)
        if self.calls:
            self.returned = None
            self._replay.rewind()
        loss, handled, self._needs_capture = widest(self.layout.zeros()), False, True
        totals: list[Tensor | None] = [None] * len(self._trainable)
        for part in range(len(self.closures)):
            recording = None  # Frees the previous graph before the next is built.
            first_node = next_node_number()
            returned, recording, capture = self._call(part)
            assert capture is not None
            _check_graph(recording, first_node)
            self.epsilon = max(self.epsilon, recording.epsilon)
            self.differentiates |= capture.differentiates
            backward, seen = capture.backward, capture.backward.delivered > 0
            handled = handled or capture.handled or bool(backward.losses)
            ordinary = len(backward.losses) == 1 and not (capture.handled or seen)
            self._note_returned(returned, recording.loss.detach(), backward.losses)
            loss = loss + widest(recording.loss.detach())
            totals = [*map(added, totals, self._start_gradients(recording, backward))]
            ordinary = ordinary and self.returns_loss and not backward.reaches_others
            del returned, capture, backward
        self._replay.end_first_call()
        self._needs_capture, self._start_x = handled, x
        value, gradient = self._publish(loss, totals)
        self._is_ordinary = ordinary and self.is_whole and self._sign > 0 and self._autocast is None
        self._left = [p.grad for p in self._trainable] if seen and self.is_whole else None
        self.masked = self._masked_entries(gradient, seen)
        self.decay = self.layout.per_entry("weight_decay")
        point = Point(self, x, value, recording if len(self.closures) == 1 else None, gradient)
        _check_finite(point)
        return point

    def _note_returned(self, returned: object, loss: Tensor, held: list[Tensor]) -> None:
        loss = loss if self._sign > 0 else -loss
        is_tensor = isinstance(returned, Tensor)
        self.returned = added(self.returned, returned.detach() if is_tensor else loss)  # type: ignore[attr-defined]
        self.returns_loss = not held or (len(held) == 1 and returned is held[0])
        if not self.returns_loss and (isinstance(returned, float) or is_tensor):
            value = torch.as_tensor(returned, device=loss.device).detach()
            self.returns_loss = value.numel() == 1 and bool(value.to(loss) == loss)

    def _start_gradients(
        self, recording: Recording, backward: DeferredBackward
    ) -> Sequence[Tensor | None]:
        """Of the closure's own loss. Other leaves get theirs, as its `backward()` meant them to."""
        if backward.delivered:
            backward.deliver()
            return backward.gradients
        others, count = backward.other_leaves(), len(self._trainable)
        weight = None if self._sign > 0 else -torch.ones_like(recording.loss)
        try:
            gradients = gradients_of(recording, self._trainable + others, weight)
        except RuntimeError as error:
            if is_out_of_memory(error) or not backward.losses:
                raise
            raise NotRepeatable(f"its backward pass cannot be put off ({error})") from error
        backward.accumulate(others, gradients[count:])
        return gradients[:count]

    def _masked_entries(self, gradient: Tensor, seen: bool) -> Tensor | None:
        """A hook may have masked any zero. A closure that has `seen` `.grad` may have made some."""
        layout = self.layout
        hooked = [slot for slot in layout.slots if has_gradient_hooks(slot.parameter)]
        if not (hooked or seen):
            return None
        masked = torch.zeros_like(gradient, dtype=torch.bool)
        if seen:
            left = self.mean_over_processes(layout.flatten(p.grad for p in layout.parameters))
            masked = (left == 0) & (gradient != 0) & left.any()
        for slot in hooked:
            masked[slot.span] |= gradient[slot.span] == 0
        return masked if masked.any() else None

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
        return float(loss), gradient if self._sign > 0 else -gradient

    def _local_loss(self, x: Tensor) -> tuple[Tensor, Recording | None]:
        if len(self.closures) == 1:
            (kept,) = self.each(x, lambda recording: recording)
            return kept.loss.detach(), kept
        return torch.stack(list(self.each(x, lambda r: widest(r.loss.detach())))).sum(), None

    def raises_again(self, x: Tensor, error: Exception) -> bool:
        """Whether the error may be about x. Running out of memory never is."""
        if isinstance(error, _NEVER_THE_DOMAIN) or is_out_of_memory(error):
            return False
        try:
            self._local_loss(x)
        except type(error):
            return True
        return False

    def _with_own_backward(self, x: Tensor) -> Point:
        """Where no graph is wanted, an ordinary closure runs quickest if it is left alone."""
        self.place(x)
        self._replay.rewind()
        for parameter in self._trainable:
            parameter.grad = None
        torch.clear_autocast_cache()
        self.calls += 1
        with torch.enable_grad():
            returned = self.closures[0]()
        loss = returned.item() if isinstance(returned, Tensor) else returned
        self.edits = edit_count(self.layout.parameters)
        gradient = self.layout.flatten([p.grad for p in self.layout.parameters])
        return Point(self, x, loss, None, gradient)

    def at(self, x: Tensor) -> Point:
        """The loss is infinite outside the closure's domain."""
        try:
            if self.wants_gradients and self._is_ordinary:
                point, self._any_trial_ran = self._with_own_backward(x), True
                return point
            loss, kept = self._local_loss(x)
            self._any_trial_ran |= x is not self._start_x
        except Exception as error:
            if self._start_x is None or x is self._start_x or not self.raises_again(x, error):
                raise
            self._local_loss(self._start_x)  # An error that does not depend on the point comes up.
            self._refusal, loss, kept = error, self.layout.zeros() + math.inf, None
        if self.process_group is not None:
            loss = self.mean_over_processes(widest(loss))
        point = Point(self, x, float(loss), kept)
        if not math.isfinite(point.loss):
            point.loss_gradient = torch.full_like(x, math.nan)
        return point

    def raise_if_every_trial_did(self) -> None:
        refused = self._refusal is not None and not self._any_trial_ran
        if self.process_group is not None:
            refused = bool(self.mean_over_processes(self.layout.zeros() + refused) > 0)
        if refused:
            raise self._refusal or RuntimeError(
                "The closure raised at every trial on another rank."
            )


def _check_graph(recording: Recording, first_node: int) -> None:
    if recording.tape.hides_parameters:
        raise NotRepeatable("reentrant checkpointing hides parameters from autograd.grad")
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
