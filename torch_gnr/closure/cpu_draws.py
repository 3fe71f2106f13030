"""Telling whether this thread, and not only another, draws from PyTorch's global CPU generator.

All threads share the generator, so a change of its state does not say who drew. But a dispatch
mode sees only the operators of the thread that entered it.
"""

from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode


class CpuDrawDetector(TorchDispatchMode):
    """Notices whether this thread draws from PyTorch's global CPU generator.

    Just before the first draw, it rewinds the generator to `first_state`. So this call gets the
    same random numbers as the step's first call.
    """

    def __init__(self, first_state: Tensor) -> None:
        super().__init__()
        self._first_state = first_state
        self.has_seen_a_draw = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Run one operator. Until a draw is seen, check whether a random one moves the state."""
        kwargs = kwargs or {}
        if self.has_seen_a_draw or not _may_draw_on_cpu(func, args, kwargs):
            return func(*args, **kwargs)
        current_state = torch.get_rng_state()
        torch.set_rng_state(self._first_state)
        result = func(*args, **kwargs)
        self.has_seen_a_draw = not torch.equal(torch.get_rng_state(), self._first_state)
        if not self.has_seen_a_draw:  # Attention without dropout, for example, draws nothing.
            torch.set_rng_state(current_state)
        return result


def _may_draw_on_cpu(operator: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    """Tell whether an operator is tagged as random, and runs on the CPU with these arguments."""
    if torch.Tag.nondeterministic_seeded not in operator.tags:
        return False
    tensor_devices = (argument.device for argument in args if isinstance(argument, Tensor))
    device = kwargs.get("device") or next(tensor_devices, None)
    return device is None or device.type == "cpu"
