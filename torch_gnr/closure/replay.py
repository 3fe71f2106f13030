"""Makes every call of the closure within a step see what the first call saw."""

import contextlib
import functools
import random
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from ..graph.internals import each, generator_identity, own_buffers


@dataclass
class _Setting:
    read: Callable[[], Any]
    write: Callable[[Any], object]
    before: Any
    after: Any
    is_buffer: bool


def _same_state(first: Any, second: Any) -> bool:
    if first is None or second is None:
        return first is second
    if isinstance(first, Tensor):
        return torch.equal(first, second)
    if isinstance(first, dict):  # A module's buffers, which it may have rebound.
        return [*map(id, first.values())] == [*map(id, second.values())]
    if hasattr(first[1], "tobytes"):
        return bool(first[2:] == second[2:] and first[1].tobytes() == second[1].tobytes())
    return bool(first == second)


class HostDrawDetector(TorchDispatchMode):
    """Notices whether this thread draws from PyTorch's global generator on the host.

    It rewinds the generator to `first_state` just before that, so the call draws as the first did.
    """

    def __init__(self, first_state: Tensor) -> None:
        super().__init__()
        self._first_state = first_state
        self.has_seen_a_draw = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self.has_seen_a_draw or not _may_draw_on_host(func, args, kwargs):
            return func(*args, **kwargs)
        current_state = torch.get_rng_state()
        torch.set_rng_state(self._first_state)
        result = func(*args, **kwargs)
        self.has_seen_a_draw = not torch.equal(torch.get_rng_state(), self._first_state)
        if not self.has_seen_a_draw:  # As in attention without dropout.
            torch.set_rng_state(current_state)
        return result


def _may_draw_on_host(operator: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    if torch.Tag.nondeterministic_seeded not in operator.tags:
        return False
    devices = (argument.device for argument in args if isinstance(argument, Tensor))
    device = kwargs.get("device") or next(devices, None)
    return device is None or device.type == "cpu"


class Replay:
    """Random generators and module buffers, as they were before and after the first call."""

    def __init__(self) -> None:
        self._settings: dict[object, _Setting] = {}
        self._buffers: dict[int, Tensor] = {}
        self._has_generators = False

    def track_generators(self, device: torch.device) -> None:
        """The global ones, from the first time that this is called."""
        if self._has_generators:
            return
        self._has_generators = True
        self._track("torch", torch.get_rng_state, torch.set_rng_state)
        self._track("python", random.getstate, random.setstate)
        if numpy := sys.modules.get("numpy.random"):
            self._track("numpy", numpy.get_state, numpy.set_state)
        if device.type != "cpu":
            backend = torch.get_device_module(device)
            # `nn.DataParallel` draws on every GPU. Reading a state does not start up its device.
            count = backend.device_count() if device.type == "cuda" else 0
            for own in [torch.device("cuda", index) for index in range(count)] or [device]:
                read = functools.partial(backend.get_rng_state, own)
                self._track(own, read, functools.partial(backend.set_rng_state, device=own))

    def _track(self, key: object, read: Any, write: Any, is_buffer: bool = False) -> None:
        if key not in self._settings:
            now = read()
            self._settings[key] = _Setting(read, write, now, now, is_buffer)

    def track_generator(self, generator: torch.Generator) -> None:
        self._track(generator_identity(generator), generator.get_state, generator.set_state)

    def track_tensor(self, tensor: Tensor | None) -> None:
        if tensor is None or nn.parameter.is_lazy(tensor):
            return
        if tensor.layout == torch.strided and 0 not in tensor.stride():
            # `.data` leaves the version counter alone: the graph may have saved this tensor.
            self._track(id(tensor), tensor.data.clone, tensor.data.copy_, is_buffer=True)
            self._buffers[id(tensor)] = tensor.data

    def track_gradient(self, leaf: Tensor) -> None:
        def read() -> Tensor | None:
            return None if leaf.grad is None else leaf.grad.detach().clone()

        def write(gradient: Tensor | None) -> None:
            leaf.grad = None if gradient is None else gradient.clone()

        self._track(("grad", id(leaf)), read, write)

    def track_module(self, module: nn.Module) -> None:
        buffers = own_buffers(module)
        if buffers and module.training:
            self._track(id(buffers), buffers.copy, buffers.update, is_buffer=True)
            for buffer in buffers.values():
                self.track_tensor(buffer)

    def end_first_call(self) -> None:
        for setting in self._settings.values():
            setting.after = setting.read()
        # A generator that the closure left alone may be another thread's to use.
        for key in ("torch", "python", "numpy"):
            if (found := self._settings.get(key)) and _same_state(found.before, found.after):
                del self._settings[key]

    def spare_torch_generator_unless_drawn(self, call: Callable[[], object]) -> bool:
        """Stop rewinding PyTorch's generator on the host, unless this thread draws in `call`.

        Return whether it does. Nothing is called if the first call left that generator alone.
        """
        setting = self._settings.pop("torch", None)
        if setting is None:
            return False
        detector = HostDrawDetector(setting.before)
        is_drawn = True
        try:
            # Some operators refuse to run under a dispatch mode.
            with contextlib.suppress(RuntimeError), detector:
                call()
                is_drawn = detector.has_seen_a_draw
        finally:
            if is_drawn:
                self._settings["torch"] = setting
        return is_drawn

    def has_seen_changes(self) -> bool:
        """Tell whether the first call changed a generator, a buffer or another's gradient."""
        return not all(_same_state(own.before, own.after) for own in self._settings.values())

    def leave_generators(self) -> None:
        """Do not track the global generators, since the closure is known not to use them."""
        self._has_generators = True

    def rewind(self) -> None:
        for setting in self._settings.values():
            setting.write(setting.before)

    def advance(self) -> None:
        """Leave everything as one call of the closure would have."""
        for setting in self._settings.values():
            setting.write(setting.after)

    def restore_buffers_unless(self, condition: Tensor) -> None:
        """Put the buffers' values back if a scalar on the device is false, without a wait."""
        by_kind: dict[object, list[tuple[Tensor, Tensor]]] = {}
        for key, buffer in self._buffers.items():
            pair = buffer, self._settings[key].before
            by_kind.setdefault((buffer.dtype, buffer.device), []).append(pair)
        for pairs in by_kind.values():
            buffers, before = zip(*pairs, strict=True)
            new, old = (torch.cat([t.flatten() for t in side]) for side in (buffers, before))
            chosen = new.where(condition.to(new.device), old).split([t.numel() for t in buffers])
            each.copy_(buffers, [*map(Tensor.view_as, chosen, buffers)])

    def spare_buffers(self) -> None:
        """Let `advance` leave the buffers as they were before the first call."""
        for setting in self._settings.values():
            setting.after = setting.before if setting.is_buffer else setting.after
