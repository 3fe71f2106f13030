"""Keeping one step's calls of the closure in agreement with those of the other ranks."""

from collections.abc import Iterable, Sequence

from . import ranks
from .context import CallContext


class OtherRanks:
    """One step's communication with the other ranks of a data-parallel run.

    Every rank must call the methods that communicate, in the same order. In a single process they
    send nothing. The process group is looked up each time, since a call of the closure may reveal
    a `DistributedDataParallel` (DDP) wrapper in the middle of the step.
    """

    def __init__(self, context: CallContext) -> None:
        self._context = context

    def average_gradients_unless_ddp(self) -> None:
        """Average `.grad` over the ranks, unless DDP has done so in the backward pass."""
        known = self._context.known
        if known.ddp_process_group is None:
            ranks.average_gradients(self._context.parameters, known.process_group)

    def add_up_counts(self, counts_by_closure: Iterable[Sequence[int]]) -> list[int]:
        """Add up equally long lists of counts, entry by entry, over the closures and the ranks."""
        local_counts = [sum(column) for column in zip(*counts_by_closure, strict=True)]
        device = self._context.parameters[0].device
        return ranks.sum_counts(local_counts, self._context.known.process_group, device)

    def raise_if_any_failed(self, error: Exception | None) -> None:
        """Raise on every rank if one has an error. Otherwise the others would wait for it."""
        has_failed = error is not None
        (failed_ranks,) = self.add_up_counts([[has_failed]])
        if failed_ranks:
            raise error or RuntimeError("The closure raised at every trial on another rank.")

    def resume_buffer_broadcasts(self) -> None:
        """Make the DDP wrappers broadcast their buffers again in their next forward pass.

        A call whose `backward` is held back leaves them as `no_sync()` does, and they would skip
        that broadcast.
        """
        for wrapper in self._context.ddp_wrappers:
            wrapper.require_forward_param_sync = True
