"""Putting PyTorch's settings back after Ctrl-C.

A step changes global settings inside `with` blocks. But a `KeyboardInterrupt` can arrive within a
block's own `__enter__` or `__exit__`, and leave the setting changed. So the optimizer notes the
settings before the step, and restores them itself.
"""

import threading
import traceback
from collections.abc import Sequence
from typing import NamedTuple

import torch

from ..graph import switches
from ..graph.internals import function_modes, global_forward_pre_hooks
from ..layout import Group
from .capture import Capture
from .module_watch import ModuleWatcher


class ThreadSettings(NamedTuple):
    """A snapshot of this thread's settings that a step with a closure changes for a while."""

    is_grad_enabled: bool
    is_multithreading_enabled: bool  # In autograd's backward pass.
    device_type: str  # That of the first parameter.
    is_autocast_enabled: bool  # For that type of device.
    switch_depths: list[int]  # How often the thread has entered each of `switches.ALL`.
    function_mode_count: int  # The height of the stack of `TorchFunctionMode`s.

    @classmethod
    def read(cls, groups: Sequence[Group]) -> "ThreadSettings":
        """Return the settings as they are now."""
        parameters = (parameter for group in groups for parameter in group["params"])
        first = next(parameters, None)
        device_type = "cpu" if first is None or first.is_meta else first.device.type
        is_multithreaded = torch.autograd.is_multithreading_enabled()  # type: ignore[attr-defined]
        return cls(
            is_grad_enabled=torch.is_grad_enabled(),
            is_multithreading_enabled=is_multithreaded,
            device_type=device_type,
            is_autocast_enabled=torch.is_autocast_enabled(device_type),
            switch_depths=[switch.depth() for switch in switches.ALL],
            function_mode_count=function_modes.count(),
        )

    def restore(self, interrupt: KeyboardInterrupt) -> None:
        """Undo whatever an interrupted step of this thread has left behind."""
        _release_interrupted_frames(interrupt)
        _pop_function_modes(down_to=self.function_mode_count)
        _remove_module_watchers()
        switches.backward_holder.hold = None
        for switch, depth in zip(switches.ALL, self.switch_depths, strict=True):
            switch.leave_down_to(depth)
        torch.set_autocast_enabled(self.device_type, self.is_autocast_enabled)
        torch.autograd.set_multithreading_enabled(self.is_multithreading_enabled)
        torch.set_grad_enabled(self.is_grad_enabled)


def _release_interrupted_frames(interrupt: KeyboardInterrupt) -> None:
    """Drop the local variables of the traceback's frames, which closes their generators now.

    A generator's `finally` would otherwise run later, when the traceback lets go of it, and change
    the settings again.
    """
    traceback.clear_frames(interrupt.__traceback__)
    for frame, _ in traceback.walk_tb(interrupt.__traceback__):
        # Reading this attribute renews the copy of the locals that a debugger may have made.
        frame.f_locals  # noqa: B018


def _pop_function_modes(down_to: int) -> None:
    """Pop `TorchFunctionMode`s until only so many are left, and clean up after each `Capture`."""
    while function_modes.count() > down_to:
        mode = function_modes.pop()
        if isinstance(mode, Capture):
            mode.restore_ddp_flags()


def _remove_module_watchers() -> None:
    """Remove the global forward pre-hooks that this thread's step has installed."""
    hooks = global_forward_pre_hooks()
    for key, hook in list(hooks.items()):
        if isinstance(hook, ModuleWatcher) and hook.thread_id == threading.get_ident():
            del hooks[key]
