"""Making every call of the closure within a step see what the first call saw.

A call has side effects: dropout advances a random generator, batch norm updates its buffers, and
`backward` adds to the `.grad` of tensors outside the optimizer. The losses at the points that a
step tries are comparable only if each call starts from the same state. And the step must end as if
there had been one call.
"""

import contextlib
import functools
import random
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..graph.internals import foreach, generator_identity, own_buffers
from .cpu_draws import CpuDrawDetector

# The keys of the global generators on the CPU, which all threads share.
_TORCH_GENERATOR = "torch"
_PYTHON_GENERATOR = "python"
_NUMPY_GENERATOR = "numpy"


@dataclass
class _TrackedState:
    """One thing that a call may change, such as a generator's state or a buffer's values."""

    read: Callable[[], Any]  # Returns a copy of the current value.
    write: Callable[[Any], object]  # Puts such a copy back.
    before: Any  # The value before the step's first call.
    after: Any  # The value after it. It is `before` until that call has ended.
    is_buffer: bool


def _is_same_state(first: Any, second: Any) -> bool:
    """Tell whether two values that one `_TrackedState` has read are equal."""
    if first is None or second is None:  # A `.grad` may be None.
        return first is second
    if isinstance(first, Tensor):
        return torch.equal(first, second)
    if isinstance(first, dict):  # A module's buffers by name, which it may have rebound.
        return list(map(id, first.values())) == list(map(id, second.values()))
    is_numpy_state = hasattr(first[1], "tobytes")  # It is (algorithm, array, position, ...).
    if is_numpy_state:
        return bool(first[2:] == second[2:] and first[1].tobytes() == second[1].tobytes())
    return bool(first == second)  # The state of Python's `random`.


def _devices_with_generators(device: torch.device, backend: Any) -> list[torch.device]:
    """Return the accelerators on which a model with parameters on `device` may draw.

    `nn.DataParallel` draws on every GPU. Reading a generator's state does not start up its device.
    """
    gpu_count = backend.device_count() if device.type == "cuda" else 0
    if gpu_count == 0:
        return [device]
    return [torch.device("cuda", index) for index in range(gpu_count)]


class Replay:
    """Saves what the closure changes, as it was before and after one step's first call.

    A `track_...` method must run before the closure changes the thing. It saves the value the
    first time that it meets the thing, and never again.
    """

    def __init__(self) -> None:
        self._states: dict[object, _TrackedState] = {}
        self._buffers: dict[int, Tensor] = {}  # The live buffers, under their keys in `_states`.
        self._are_global_generators_settled = False  # They are tracked, or need not be.

    # Choosing what to track

    def track_global_generators(self, device: torch.device) -> None:
        """Track the global generators of PyTorch, Python and NumPy, and those of `device`."""
        if self._are_global_generators_settled:
            return
        self._are_global_generators_settled = True
        self._track(_TORCH_GENERATOR, torch.get_rng_state, torch.set_rng_state)
        self._track(_PYTHON_GENERATOR, random.getstate, random.setstate)
        numpy_random = sys.modules.get("numpy.random")  # It can be in use only if it is imported.
        if numpy_random:
            self._track(_NUMPY_GENERATOR, numpy_random.get_state, numpy_random.set_state)
        if device.type != "cpu":
            backend = torch.get_device_module(device)
            for accelerator in _devices_with_generators(device, backend):
                read = functools.partial(backend.get_rng_state, accelerator)
                write = functools.partial(backend.set_rng_state, device=accelerator)
                self._track(accelerator, read, write)

    def skip_global_generators(self) -> None:
        """Do not track the global generators, since the closure is known not to use them."""
        self._are_global_generators_settled = True

    def track_generator(self, generator: torch.Generator) -> None:
        """Track a generator that the closure passes to a torch function."""
        self._track(generator_identity(generator), generator.get_state, generator.set_state)

    def track_buffer(self, buffer: Tensor | None) -> None:
        """Track a buffer's values, unless it is uninitialized, sparse or expanded."""
        if buffer is None or nn.parameter.is_lazy(buffer):
            return
        is_writable = buffer.layout == torch.strided and 0 not in buffer.stride()
        if is_writable:
            # `.data` leaves the version counter alone: the graph may have saved this tensor.
            self._track(id(buffer), buffer.data.clone, buffer.data.copy_, is_buffer=True)
            self._buffers[id(buffer)] = buffer.data

    def track_gradient(self, leaf: Tensor) -> None:
        """Track the `.grad` of a leaf that is no parameter of this optimizer."""

        def read() -> Tensor | None:
            return None if leaf.grad is None else leaf.grad.detach().clone()

        def write(gradient: Tensor | None) -> None:
            leaf.grad = None if gradient is None else gradient.clone()

        self._track(("grad", id(leaf)), read, write)

    def track_module(self, module: nn.Module) -> None:
        """Track the own buffers of a module in training mode: which they are, and their values."""
        buffers = own_buffers(module)
        if buffers and module.training:
            self._track(id(buffers), buffers.copy, buffers.update, is_buffer=True)
            for buffer in buffers.values():
                self.track_buffer(buffer)

    def _track(self, key: object, read: Any, write: Any, is_buffer: bool = False) -> None:
        """Save the current value under `key`, unless one is saved there already."""
        if key not in self._states:
            value = read()
            self._states[key] = _TrackedState(
                read, write, before=value, after=value, is_buffer=is_buffer
            )

    # After the first call

    def end_first_call(self) -> None:
        """Save the current values as those after the first call.

        A global CPU generator that the closure left alone is no longer tracked, since it may be
        another thread's to use.
        """
        for state in self._states.values():
            state.after = state.read()
        for key in (_TORCH_GENERATOR, _PYTHON_GENERATOR, _NUMPY_GENERATOR):
            generator = self._states.get(key)
            if generator is not None and _is_same_state(generator.before, generator.after):
                del self._states[key]

    def untrack_cpu_generator_unless_drawn(self, call: Callable[[], object]) -> bool:
        """Stop rewinding PyTorch's global CPU generator, unless this thread draws in `call`.

        `call` runs the closure once more. Return whether it draws. It is not run if the first call
        left that generator alone.
        """
        state = self._states.pop(_TORCH_GENERATOR, None)
        if state is None:
            return False
        detector = CpuDrawDetector(state.before)
        is_drawn = True  # This is the safe answer if the call fails.
        try:
            # Some operators refuse to run under a dispatch mode.
            with contextlib.suppress(RuntimeError), detector:
                call()
                is_drawn = detector.has_seen_a_draw
        finally:
            if is_drawn:
                self._states[_TORCH_GENERATOR] = state
        return is_drawn

    def has_seen_changes(self) -> bool:
        """Tell whether the first call changed a generator, a buffer or a tracked `.grad`."""
        return not all(_is_same_state(state.before, state.after) for state in self._states.values())

    # Putting values back

    def rewind(self) -> None:
        """Put everything back as it was before the first call."""
        for state in self._states.values():
            state.write(state.before)

    def fast_forward(self) -> None:
        """Leave everything as one call of the closure would have."""
        for state in self._states.values():
            state.write(state.after)

    def discard_buffer_updates(self) -> None:
        """Make `fast_forward` leave the buffers as they were before the first call."""
        for state in self._states.values():
            if state.is_buffer:
                state.after = state.before

    def restore_buffers_unless(self, condition: Tensor) -> None:
        """Put the buffers' values back if `condition`, a boolean tensor of shape (), is false.

        The choice is made on the device, so the host does not wait. Buffers of one dtype and device
        are joined, so that they take few operations.
        """
        keys_by_kind: dict[tuple[torch.dtype, torch.device], list[int]] = {}
        for key, buffer in self._buffers.items():
            keys_by_kind.setdefault((buffer.dtype, buffer.device), []).append(key)
        for keys in keys_by_kind.values():
            buffers = [self._buffers[key] for key in keys]
            current = torch.cat([buffer.flatten() for buffer in buffers])
            saved = torch.cat([self._states[key].before.flatten() for key in keys])
            chosen = current.where(condition.to(current.device), saved)
            pieces = chosen.split([buffer.numel() for buffer in buffers])
            foreach.copy_(buffers, list(map(Tensor.view_as, pieces, buffers)))
