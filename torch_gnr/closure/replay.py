"""Makes every call of the closure within a step see what the first call saw."""

import functools
import random
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..graph.internals import generator_identity, own_buffers


@dataclass
class _Setting:
    read: Callable[[], Any]
    write: Callable[[Any], object]
    before: Any
    after: Any
    is_buffer: bool


def _same_state(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor):
        return torch.equal(first, second)
    if hasattr(first[1], "tobytes"):
        return bool(first[2:] == second[2:] and first[1].tobytes() == second[1].tobytes())
    return bool(first == second)


class Replay:
    """Random generators and module buffers, as they were before and after the first call."""

    def __init__(self) -> None:
        self._settings: dict[object, _Setting] = {}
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
            write = functools.partial(backend.set_rng_state, device=device)
            self._track("device", lambda: backend.get_rng_state(device), write)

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

    def rewind(self) -> None:
        for setting in self._settings.values():
            setting.write(setting.before)

    def advance(self) -> None:
        """Leave everything as one call of the closure would have."""
        for setting in self._settings.values():
            setting.write(setting.after)

    def spare_buffers(self) -> None:
        """Let `advance` leave the buffers as they were before the first call."""
        for setting in self._settings.values():
            setting.after = setting.before if setting.is_buffer else setting.after
