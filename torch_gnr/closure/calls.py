"""The calls of the closure in one step: plain or recorded, and taken back if the step fails."""

import collections
import contextlib
import math
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..graph import switches
from ..graph.internals import own_buffers
from ..graph.recording import ProbeResults, Recording
from ..graph.tape import next_node_number
from ..layout import Group, Layout, trainable
from ..numerics import is_out_of_memory
from . import ranks
from .capture import Capture, Closure, NotRepeatable
from .deferred import NoLoss, added, checked_loss
from .given_gradient import loss_with_gradient
from .replay import Replay

_Context = contextlib.AbstractContextManager[Any]
_NOTHING = contextlib.nullcontext()
_MOST_KEPT = 2**22  # An older `.grad` of more entries is freed, and not put back after a failure.


def as_closures(closure: object) -> Sequence[Closure]:
    """Empty for None."""
    closures: Any = closure if isinstance(closure, list | tuple) else [closure]
    if closure is not None and not (closures and all(map(callable, closures))):
        raise ValueError(
            f"step() needs a closure, a list of them, or nothing, and got {closure!r}. Call "
            "loss.backward() and then optimizer.step(), or pass a function that returns the loss."
        )
    return () if closure is None else closures


class Known:
    """What earlier calls showed. It is not saved, since the next call would show it again."""

    def __init__(self, named: ranks.Ranks = None) -> None:
        self.named_ranks = named  # Those that the user gave.
        self.modules: weakref.WeakSet[nn.Module] | None = None  # Those that have buffers.
        self.wrapper_ranks: ranks.Ranks = None  # Those of a `DistributedDataParallel` model.
        self.probe_results: ProbeResults = {}
        self.written_by_hand: list[Tensor] = []  # The parameters whose `.grad` the closure writes.
        self.notes_summands = False
        self.draws_on_host = False  # Whether the closure uses PyTorch's global generator there.


class Recorded(NamedTuple):
    """One closure's call. `first_node` numbers the first node of the graph that it made."""

    returned: Any
    recording: Recording
    capture: Capture
    first_node: int


class Calls:
    """A list of closures stands for their sum, and several processes for their mean."""

    def __init__(self, closures: Sequence[Closure], groups: Sequence[Group], known: Known) -> None:
        self.closures, self.groups, self.parameters = closures, groups, trainable(groups)
        self.count, self.most = 0, math.inf  # How often the list has been called, and may be.
        self.sign = -1 if groups[0].get("maximize") else 1  # A recorded loss has this factor.
        self.wrappers: set[DistributedDataParallel] = set()  # Those that recorded calls have run.
        self.replay, self._known = Replay(), known
        self._gradients = [p.grad for p in self.parameters]
        self._kept: list[Tensor | None] | None = None
        self._undo: list[Callable[[], object]] = []
        self._kind = kind = self.parameters[0].device.type if self.parameters else "cpu"
        casts = kind != "meta" and torch.is_autocast_enabled(kind)
        self._autocast = torch.get_autocast_dtype(kind) if casts else None

    @property
    def ranks(self) -> ranks.Ranks:
        return self._known.named_ranks or self._known.wrapper_ranks

    def __enter__(self) -> "Calls":
        """An autocast block around `step` is for the closure, not for our arithmetic."""
        self._modes = torch.no_grad(), self._casting(False)
        for mode in self._modes:
            mode.__enter__()
        return self

    def __exit__(self, failure: object, *details: Any) -> None:
        """Leaves all as it was before the step if that failed, and else as after one call."""
        try:
            if failure is not None:
                self.undo()
            else:
                self.restore_kept()
        finally:
            self._undo.clear()
            self._resume_wrappers()
            for mode in reversed(self._modes):
                mode.__exit__(None, None, None)
            torch.clear_autocast_cache()

    def on_failure(self, undo: Callable[[], object]) -> None:
        """For whoever changes the parameters or the state before the step's last call."""
        self._undo.append(undo)

    def undo(self) -> None:
        """Put everything back as the step found it."""
        for undo in reversed(self._undo):
            undo()
        self.take_back()

    def take_back(self) -> None:
        """Put the buffers, the random generators and `.grad` back as the step found them."""
        self.replay.rewind()
        self.set_gradients(self._gradients)
        self._kept = None

    def keep(self) -> None:
        """The step is to leave them as they are now, whatever later calls do."""
        self.replay.end_first_call()
        self._kept = [p.grad for p in self.parameters]

    def restore_kept(self) -> None:
        if self._kept is not None:
            self.replay.advance()
            self.set_gradients(self._kept)

    def set_gradients(self, gradients: Sequence[Tensor | None] = ()) -> None:
        """Clears them by default."""
        gradients = gradients or [None] * len(self.parameters)
        for parameter, gradient in zip(self.parameters, gradients, strict=True):
            parameter.grad = gradient

    def plainly(self, clear: bool = True, spare_others: bool = True) -> Any:
        """As `torch.optim.Adam` would, at full speed. Returns the sum of what the closures did.

        It leaves the gradient in `.grad`. If a closure does not call `backward`, we do, and with
        `spare_others` for our own parameters alone.
        """
        self._begin_call(adds=not clear)
        self._resume_wrappers()
        returned, totals = None, list[Tensor | None]()
        for closure in self.closures:
            if clear:
                self.set_gradients()
                self._provide_gradients()
            with torch.enable_grad(), self._casting(True), self._noticing():
                value = closure()
                if clear and all([p.grad is None for p in self.parameters]):
                    # A wrapper's reducer waits for every leaf.
                    spares = spare_others and self._known.wrapper_ranks is None
                    checked_loss(value).backward(inputs=self.parameters if spares else None)
            value = value.detach() if isinstance(value, Tensor) else value
            if len(self.closures) == 1:
                return value
            gradients = [p.grad for p in self.parameters]
            returned, totals = added(returned, value), [*map(added, totals, gradients)] or gradients
        self.set_gradients(totals)
        return returned

    def share_gradients(self) -> None:
        """After plain calls. A wrapper has seen to it in the backward pass."""
        if self._known.wrapper_ranks is None:
            ranks.average_gradients(self.parameters, self.ranks)

    def recorded(self, layout: Layout, captured: bool = True) -> Iterator[Recorded]:
        """Each closure in turn, with its `backward` held back. Use it in `plain_execution`.

        A closure that has shown that it only computes its loss is quicker if not `captured`.
        """
        self._begin_call(layout.device)
        for part in range(len(self.closures)):
            yield self._record(part, layout, captured)

    def _record(self, part: int, layout: Layout, captured: bool) -> Recorded:
        capture = Capture(self.parameters, self.replay)
        capture.notes_summands = self._known.notes_summands
        first_node = next_node_number()
        self._provide_gradients()
        with torch.enable_grad(), self._casting(True):
            if captured:
                with self._noticing(capture), capture:
                    returned = self.closures[part]()
            else:
                returned = _holding_backward(self.closures[part], capture)
            first, *others = capture.backward.losses or [self._returned_loss(returned, capture)]
            loss = sum(others, first)
            loss = loss.sum() if loss.ndim or loss.grad_fn is None else loss
            loss = loss if self.sign > 0 else -loss
        self.wrappers |= capture.wrappers.keys()
        recording = Recording(loss, layout, part, self._known.probe_results)
        return Recorded(returned, recording, capture, first_node)

    def _returned_loss(self, returned: Any, capture: Capture) -> Tensor:
        """Return the loss of a closure that has not called `backward`."""
        known = self._known
        if not known.written_by_hand and _has_written_gradients(returned, capture, self.parameters):
            known.written_by_hand = [p for p in self.parameters if p.grad is not None]
        if not known.written_by_hand or all([p.grad is None for p in self.parameters]):
            return checked_loss(returned)
        return loss_with_gradient(returned, self.parameters)

    def _provide_gradients(self) -> None:
        """Give zeros to a closure that writes `.grad` itself, since it may do that in place."""
        for parameter in self._known.written_by_hand:
            parameter.grad = torch.zeros_like(parameter)

    def note_summands(self, is_wanted: bool) -> None:
        """Choose whether captured calls keep the summands of their sums, in later steps too."""
        self._known.notes_summands = is_wanted

    def spare_other_threads(self, layout: Layout) -> None:
        """After the first call: stop rewinding the global generator if only others draw from it.

        A thread that prefetches batches would get the same ones again. Finding out takes a call,
        which other ranks would not join.
        """
        known = self._known
        if known.draws_on_host or self.ranks is not None or threading.active_count() == 1:
            return

        def call() -> None:
            self.set_gradients()
            collections.deque(self.recorded(layout), maxlen=0)

        known.draws_on_host = self.replay.spare_torch_generator_unless_drawn(call)

    def may_be_the_domain(self, error: Exception, again: Callable[[], object]) -> bool:
        """Whether an error may be about the parameters' values. If so, it comes up `again`."""
        if isinstance(error, NoLoss | NotRepeatable) or is_out_of_memory(error):
            return False
        try:
            again()
        except type(error):
            return True
        return False

    def summed(self, parts: Iterable[Sequence[int]]) -> list[int]:
        """Each closure's counts, added up over the closures and the processes."""
        counts = [sum(column) for column in zip(*parts, strict=True)]
        return ranks.summed(counts, self.ranks, self.parameters[0].device)

    def raise_together(self, error: Exception | None) -> None:
        """On every process, if one has an error. Otherwise the others would wait for it."""
        if self.summed([[error is not None]])[0]:
            raise error or RuntimeError("The closure raised at every trial on another rank.")

    @staticmethod
    def check_used(have_gradients: Sequence[int]) -> None:
        if not any(have_gradients):
            raise ValueError(
                "The loss does not depend on any parameter of this optimizer. Build the "
                "optimizer from the parameters of the model that the closure runs."
            )

    def _begin_call(self, device: torch.device | None = None, adds: bool = False) -> None:
        """Only a step that records pays for tracking the generators. A call may add to `.grad`."""
        if self.count:
            self.replay.rewind()
        elif not adds and sum(map(Tensor.numel, self.parameters)) > _MOST_KEPT:
            self._gradients = []
        self.count += 1
        if device is not None:
            self.replay.track_generators(device)
        for module in self._known.modules or ():
            self.replay.track_module(module)
        # Inside any autocast block, even a disabled one, the cache would hide new weights.
        torch.clear_autocast_cache()

    def _resume_wrappers(self) -> None:
        """A recorded call leaves them as `no_sync()` does, so that they would not send buffers."""
        for wrapper in self.wrappers:
            wrapper.require_forward_param_sync = True

    def _casting(self, enabled: bool) -> _Context:
        return torch.autocast(self._kind, self._autocast, enabled) if self._autocast else _NOTHING

    def _noticing(self, capture: Capture | None = None) -> _Context:
        """Looks at each module that runs, in the first call of a run and for any `capture`."""
        if self._known.modules is not None and capture is None:
            return _NOTHING
        stack = contextlib.ExitStack()
        stack.enter_context(switches.EAGER)  # A compiled module would hide those inside it.
        stack.enter_context(switches.QUIET_GLOBAL_HOOKS)
        if capture is not None:
            stack.callback(capture.release_wrappers)
        noticer = ModuleNoticer(self._known, self.replay, capture)
        stack.enter_context(nn.modules.module.register_module_forward_pre_hook(noticer))
        return stack


def _holding_backward(closure: Closure, capture: Capture) -> Any:
    """Call a closure with its `backward` held back, and nothing else changed."""
    outer = switches.backward_holder.hold
    try:
        switches.backward_holder.hold = capture.backward.hold
        with switches.HELD_BACKWARD:
            return closure()
    finally:
        switches.backward_holder.hold = outer


def _has_written_gradients(returned: Any, capture: Capture, parameters: Sequence[Tensor]) -> bool:
    """Tell whether a closure that did not call `backward` has filled `.grad` by other means."""
    if returned is None or not capture.touches_gradients:
        return False
    if isinstance(returned, Tensor) and returned.requires_grad:
        return capture.sets_gradients and capture.differentiates  # That has freed the graph.
    return capture.sets_gradients or any(p.grad is not None and p.grad.any() for p in parameters)


class ModuleNoticer:
    """A global forward pre-hook that finds the modules with buffers, and the wrappers."""

    def __init__(self, known: Known, replay: Replay, capture: Capture | None) -> None:
        self.thread = threading.get_ident()
        self._modules = known.modules = known.modules or weakref.WeakSet()
        self._known = known
        self._replay = replay
        self._capture = capture

    def __call__(self, module: nn.Module, _: object) -> None:
        if threading.get_ident() != self.thread:
            return  # This module belongs to another thread's work.
        if own_buffers(module):
            self._modules.add(module)
            self._replay.track_module(module)
        if isinstance(module, DistributedDataParallel):
            self._known.wrapper_ranks = module.process_group
        if self._capture is not None:
            self._capture.notice_module(module)
