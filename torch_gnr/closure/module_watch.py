"""Finding the modules that a closure runs.

An optimizer gets parameters and never sees the model. But it has to rewind the model's buffers
between calls, and to know of a `DistributedDataParallel` (DDP) wrapper. So it installs a global
forward pre-hook while the closure runs.
"""

import contextlib
import threading
import weakref

from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ..graph import switches
from ..graph.internals import own_buffers
from .capture import Capture
from .context import DO_NOTHING, AnyContextManager, CallContext


def watch_modules(context: CallContext, capture: Capture | None = None) -> AnyContextManager:
    """Install a `ModuleWatcher` at once, and return the context whose exit removes it.

    Only an optimizer's first call of its closure gets the hook, and the calls that run under a
    `capture`, which must see each module before it runs. Others pay nothing.
    """
    is_first_call_of_run = context.known.modules_with_buffers is None
    if not is_first_call_of_run and capture is None:
        return DO_NOTHING
    stack = contextlib.ExitStack()
    stack.enter_context(switches.EAGER)  # A compiled module would hide those inside it.
    stack.enter_context(switches.QUIET_GLOBAL_HOOKS)
    if capture is not None:
        stack.callback(capture.restore_ddp_flags)
    watcher = ModuleWatcher(context, capture)
    stack.enter_context(nn.modules.module.register_module_forward_pre_hook(watcher))
    return stack


class ModuleWatcher:
    """A global forward pre-hook that notes the modules with buffers, and the DDP wrappers."""

    def __init__(self, context: CallContext, capture: Capture | None) -> None:
        self.thread_id = threading.get_ident()
        known = context.known
        if not known.modules_with_buffers:
            known.modules_with_buffers = weakref.WeakSet()
        self._modules_with_buffers = known.modules_with_buffers
        self._known = known
        self._replay = context.replay
        self._capture = capture

    def __call__(self, module: nn.Module, _inputs: object) -> None:
        """Look at a module that is about to run."""
        if threading.get_ident() != self.thread_id:
            return  # This module belongs to another thread's work.
        if own_buffers(module):
            self._modules_with_buffers.add(module)
            self._replay.track_module(module)
        if isinstance(module, DistributedDataParallel):
            self._known.ddp_process_group = module.process_group
        if self._capture is not None:
            self._capture.prepare_module(module)
