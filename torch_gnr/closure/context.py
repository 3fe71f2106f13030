"""The surroundings in which one step calls its closure, for plain and recorded calls alike.

A *plain* call runs the closure as Adam would. A *recorded* call holds back its `backward()`, so
that the graph survives.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from .known import ClosureKnowledge
from .replay import Replay

AnyContextManager = contextlib.AbstractContextManager[Any]
DO_NOTHING = contextlib.nullcontext()


class CallerAutocast:
    """The autocast setting that was in force when the user called `step`.

    An autocast block around `step` is meant for the closure, and not for the optimizer's own
    arithmetic. So it is switched off for the step, and on again for each call of the closure.
    """

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self._device_type = parameters[0].device.type if parameters else "cpu"
        self._dtype: torch.dtype | None = None  # It stays None outside an autocast block.
        if self._device_type != "meta" and torch.is_autocast_enabled(self._device_type):
            self._dtype = torch.get_autocast_dtype(self._device_type)

    def switched(self, *, on: bool) -> AnyContextManager:
        """Return a context in which the user's autocast, if there is one, is on or off."""
        if self._dtype is None:
            return DO_NOTHING
        return torch.autocast(self._device_type, self._dtype, enabled=on)


@dataclass(slots=True)
class CallContext:
    """What all calls of the closure in one step share.

    Attributes:
        parameters: The optimizer's parameters that require a gradient.
        loss_sign: −1 if the optimizer maximizes, and otherwise 1.
        known: What earlier calls have shown about the closure. It outlives the step.
        replay: The random generators and buffers that are rewound between calls.
        autocast: The user's autocast setting.
        ddp_wrappers: The `DistributedDataParallel` models that recorded calls have run so far.
    """

    parameters: list[Tensor]
    loss_sign: int
    known: ClosureKnowledge
    replay: Replay
    autocast: CallerAutocast
    ddp_wrappers: dict[DistributedDataParallel, None]
