"""Undoing the side effects of a step's calls of the closure.

A step that fails leaves everything as it found it. A step that succeeds leaves `.grad`, the module
buffers and the random generators as one call of the closure would have, however many it made.
"""

from collections.abc import Callable, Sequence

from torch import Tensor

from .gradients import assign_gradients
from .replay import Replay

# Above this many entries, the `.grad` from before the step is freed to save memory. It is then
# None after a failed step.
_MAX_SAVED_GRADIENT_ENTRIES = 2**22


class Rollback:
    """The two states that one step can return to: its start, and the end of its first call.

    This class holds `.grad` for both. `replay` holds the buffers and the random generators.
    """

    def __init__(self, parameters: Sequence[Tensor], replay: Replay) -> None:
        self._parameters = parameters
        self._replay = replay
        self._gradients_at_start = [parameter.grad for parameter in parameters]
        self._gradients_after_call: list[Tensor | None] | None = None
        self._undo_actions: list[Callable[[], object]] = []

    def add_undo_action(self, action: Callable[[], object]) -> None:
        """Register a function that `undo_everything` is to call."""
        self._undo_actions.append(action)

    def drop_undo_actions(self) -> None:
        """Forget the registered functions, which frees the copies that they hold."""
        self._undo_actions.clear()

    def drop_large_start_gradients(self) -> None:
        """Let go of the `.grad` from before the step, if it is too large to keep."""
        if sum(map(Tensor.numel, self._parameters)) > _MAX_SAVED_GRADIENT_ENTRIES:
            self._gradients_at_start = []

    def undo_everything(self) -> None:
        """Run the registered functions, the latest first, and then `restore_start`."""
        for action in reversed(self._undo_actions):
            action()
        self.restore_start()

    def restore_start(self) -> None:
        """Put the buffers, the random generators and `.grad` back as the step found them."""
        self._replay.rewind()
        assign_gradients(self._parameters, self._gradients_at_start)
        self._gradients_after_call = None

    def save_after_call(self) -> None:
        """Save the buffers, the random generators and `.grad` as they are now."""
        self._replay.end_first_call()
        self._gradients_after_call = [parameter.grad for parameter in self._parameters]

    def restore_after_call(self) -> None:
        """Put back what `save_after_call` saved, if it has saved anything."""
        if self._gradients_after_call is not None:
            self._replay.fast_forward()
            assign_gradients(self._parameters, self._gradients_after_call)
