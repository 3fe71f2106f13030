"""What an optimizer has learnt about its closure, kept from one step to the next."""

import weakref

from torch import Tensor, nn

from ..graph.recording import ProbeResults
from .ranks import OptionalProcessGroup


class ClosureKnowledge:
    """What earlier calls have shown about the closure.

    It is not saved in a `state_dict`, since the next call would show it again.

    Attributes:
        user_process_group: The process group that the user gave to the optimizer, if any.
        ddp_process_group: The process group of a `DistributedDataParallel` model that the closure
            runs.
        modules_with_buffers: The modules with buffers that the closure runs. It is None before the
            first call.
        probe_results: The cached results of numerical checks of the closure's graphs.
        manual_gradient_parameters: The parameters whose `.grad` the closure writes itself, without
            calling `backward`.
        keeps_summands: Whether calls under `capture.Capture` store, in the graph, the values that
            each sum to a scalar adds up (see `graph/summands.py`).
        draws_from_cpu_generator: Whether the closure has been seen to use PyTorch's global random
            generator on the CPU.
    """

    def __init__(self, user_process_group: OptionalProcessGroup = None) -> None:
        self.user_process_group = user_process_group
        self.ddp_process_group: OptionalProcessGroup = None
        self.modules_with_buffers: weakref.WeakSet[nn.Module] | None = None
        self.probe_results: ProbeResults = {}
        self.manual_gradient_parameters: list[Tensor] = []
        self.keeps_summands = False
        self.draws_from_cpu_generator = False

    @property
    def process_group(self) -> OptionalProcessGroup:
        """The process group over which the loss is averaged, or None for a single process."""
        return self.user_process_group or self.ddp_process_group
