"""Puts PyTorch's settings back after Ctrl-C, which can cut short any `with` block's own exit."""

import threading
import traceback
from collections.abc import Sequence
from typing import NamedTuple

import torch

from ..graph import switches
from ..graph.internals import function_modes, global_forward_pre_hooks
from ..layout import Group
from .calls import ModuleNoticer
from .capture import Capture


class ThreadSettings(NamedTuple):
    """The settings that a step with a closure changes for a while."""

    is_grad_enabled: bool
    is_multithreading_enabled: bool
    device_type: str
    is_autocast_enabled: bool
    switch_depths: list[int]
    mode_count: int

    @classmethod
    def read(cls, groups: Sequence[Group]) -> "ThreadSettings":
        """Note them as they are now."""
        first = next((p for group in groups for p in group["params"]), None)
        device_type = "cpu" if first is None or first.is_meta else first.device.type
        return cls(
            torch.is_grad_enabled(),
            torch.autograd.is_multithreading_enabled(),  # type: ignore[attr-defined]
            device_type,
            torch.is_autocast_enabled(device_type),
            [switch.depth() for switch in switches.ALL],
            function_modes.count(),
        )

    def restore(self, interrupt: KeyboardInterrupt) -> None:
        """Undo whatever a step of this thread has left behind."""
        # A generator's `finally` would otherwise run later, when the traceback lets go of it.
        traceback.clear_frames(interrupt.__traceback__)
        for frame, _ in traceback.walk_tb(interrupt.__traceback__):
            frame.f_locals  # noqa: B018  It renews the copy of the locals that a debugger has made.
        while function_modes.count() > self.mode_count:
            mode = function_modes.pop()
            if isinstance(mode, Capture):
                mode.release_wrappers()
        hooks = global_forward_pre_hooks()
        for key, hook in list(hooks.items()):
            if isinstance(hook, ModuleNoticer) and hook.thread == threading.get_ident():
                del hooks[key]
        switches.backward_holder.hold = None
        for switch, depth in zip(switches.ALL, self.switch_depths, strict=True):
            switch.leave_down_to(depth)
        torch.set_autocast_enabled(self.device_type, self.is_autocast_enabled)
        torch.autograd.set_multithreading_enabled(self.is_multithreading_enabled)
        torch.set_grad_enabled(self.is_grad_enabled)
