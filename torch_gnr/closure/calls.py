"""The calls of the closure in one step.

`ClosureCalls` is the interface for the rest of the package. Its parts are:

    plain_call.py       calls the closure as Adam would
    recorded_call.py    calls it with `backward()` held back, and keeps the graph
    module_watch.py     finds the modules that it runs
    rollback.py         undoes the side effects of the calls, and a failed step
    other_ranks.py      communicates with the other ranks of a data-parallel run
"""

import collections
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from ..layout import Group, Layout, trainable_parameters
from ..numerics import is_out_of_memory
from .capture import Closure, NotRepeatable
from .context import CallContext, CallerAutocast
from .deferred import NoLoss
from .gradients import assign_gradients
from .known import ClosureKnowledge
from .other_ranks import OtherRanks
from .plain_call import call_and_add_up
from .ranks import OptionalProcessGroup
from .recorded_call import RecordedCall, record_one_closure
from .replay import Replay
from .rollback import Rollback


def as_closures(closure: object) -> Sequence[Closure]:
    """Check the argument of `step`, and return it as a sequence of closures. None gives ()."""
    if closure is None:
        return ()
    closures: Any = closure if isinstance(closure, list | tuple) else [closure]
    if not closures or not all(map(callable, closures)):
        raise ValueError(
            f"step() needs a closure, a list of them, or nothing, and got {closure!r}. Call "
            "loss.backward() and then optimizer.step(), or pass a function that returns the loss."
        )
    return closures


class ClosureCalls:
    """Makes one step's calls of the closure. It is a context manager around the whole step.

    The objective is the sum over a list of closures, and the mean over the ranks. One call runs
    each closure of the list once, and sees the random numbers and module buffers that the step's
    first call saw. If the step raises, everything is put back as the step found it.

    Attributes:
        closures: The user's closures.
        groups: The optimizer's parameter groups.
        parameters: The groups' parameters that require a gradient.
        count: How many calls have been made.
        max_calls: The step's budget of calls. It is for the steppers to respect, and not enforced
            here.
        loss_sign: −1 under `maximize`, and otherwise 1. A recorded loss already has this factor.
        ddp_wrappers: The `DistributedDataParallel` models that recorded calls have run. The dict
            serves as a set, in an order that all processes share.
        replay: The random generators and buffers that are rewound between calls.
    """

    def __init__(
        self, closures: Sequence[Closure], groups: Sequence[Group], known: ClosureKnowledge
    ) -> None:
        self.closures = closures
        self.groups = groups
        self.parameters = trainable_parameters(groups)
        self.count = 0
        self.max_calls = math.inf
        self.loss_sign = -1 if groups[0].get("maximize") else 1
        self.ddp_wrappers: dict[DistributedDataParallel, None] = {}
        self.replay = Replay()
        self._known = known
        self._context = CallContext(
            parameters=self.parameters,
            loss_sign=self.loss_sign,
            known=known,
            replay=self.replay,
            autocast=CallerAutocast(self.parameters),
            ddp_wrappers=self.ddp_wrappers,
        )
        self._rollback = Rollback(self.parameters, self.replay)
        self._other_ranks = OtherRanks(self._context)

    def __enter__(self) -> "ClosureCalls":
        """Switch off gradients and autocast for the optimizer's own arithmetic."""
        self._step_modes = (torch.no_grad(), self._context.autocast.switched(on=False))
        for mode in self._step_modes:
            mode.__enter__()
        return self

    def __exit__(self, exception_type: object, *details: Any) -> None:
        """Leave everything as before the step if it failed, and otherwise as after one call."""
        try:
            if exception_type is not None:
                self._rollback.undo_everything()
            else:
                self._rollback.restore_after_call()
        finally:
            self._rollback.drop_undo_actions()
            self._other_ranks.resume_buffer_broadcasts()
            for mode in reversed(self._step_modes):
                mode.__exit__(None, None, None)
            torch.clear_autocast_cache()

    # Calling the closure

    def call_plainly(self, clear: bool = True, only_own_parameters: bool = True) -> Any:
        """Call the closures as Adam would, and return the sum of what they returned, detached.

        The gradient is left in `.grad`. With `clear`, `.grad` is cleared first, and `backward` is
        called here for a closure that leaves no gradient. `only_own_parameters` limits that
        backward pass to the optimizer's own. Without `clear`, the closure may add to what is there.
        """
        self._begin_call(adds_to_gradients=not clear)
        self._other_ranks.resume_buffer_broadcasts()
        return call_and_add_up(
            self.closures,
            self._context,
            clears_gradients=clear,
            only_own_parameters=only_own_parameters,
        )

    def call_recorded(self, layout: Layout, captured: bool = True) -> Iterator[RecordedCall]:
        """Call each closure in turn with its `backward` held back, and yield it with its graph.

        Use it inside `capture.recording_settings`. With `captured`, each of the closure's
        operations passes through `Capture`, a `TorchFunctionMode`. A closure that has shown that it
        only computes its loss does not need that, and runs faster without. This generator keeps no
        reference to a graph, so the caller can free each one before the next is built.
        """
        self._begin_call(generator_device=layout.device)
        for index, closure in enumerate(self.closures):
            yield record_one_closure(closure, index, self._context, layout, is_captured=captured)

    def set_keeps_summands(self, is_wanted: bool) -> None:
        """Choose whether calls under `Capture` keep the values that each sum to a scalar adds up.

        The choice holds in later steps too. `graph/summands.py` reads those values.
        """
        self._known.keeps_summands = is_wanted

    def _begin_call(
        self, generator_device: torch.device | None = None, adds_to_gradients: bool = False
    ) -> None:
        """Count a call, and set the buffers and random generators to what the first call saw.

        The generators are tracked only from the first call that names a `generator_device`. So a
        step that makes only plain calls does not pay for reading their states.
        """
        if self.count:
            self.replay.rewind()
        elif not adds_to_gradients:
            self._rollback.drop_large_start_gradients()
        self.count += 1
        if generator_device is not None:
            self.replay.track_global_generators(generator_device)
        for module in self._known.modules_with_buffers or ():
            self.replay.track_module(module)
        # Inside any autocast block, even a disabled one, the cache would hide new weights.
        torch.clear_autocast_cache()

    def leave_generator_to_other_threads(self, layout: Layout) -> None:
        """Stop rewinding PyTorch's global CPU generator if only other threads draw from it.

        Call this after the step's first call. If the generator were rewound, a thread that
        prefetches batches would get the same ones again. Finding out who draws takes one more
        call, which other ranks would not join, so it is done only in a single process.
        """
        known = self._known
        if known.draws_from_cpu_generator or self.process_group is not None:
            return
        if threading.active_count() == 1:
            return

        def call_again() -> None:
            self.set_gradients()
            collections.deque(self.call_recorded(layout), maxlen=0)  # Drops each graph at once.

        is_drawn = self.replay.untrack_cpu_generator_unless_drawn(call_again)
        known.draws_from_cpu_generator = is_drawn

    # Judging what a call gave

    def may_be_domain_error(self, error: Exception, again: Callable[[], object]) -> bool:
        """Tell whether the closure's error may mean that the parameters left the loss's domain.

        Such an error depends only on the parameters' values. So it must come up once more in
        `again`, which calls the closure at the same point.
        """
        if isinstance(error, NoLoss | NotRepeatable) or is_out_of_memory(error):
            return False
        try:
            again()
        except type(error):
            return True
        return False

    @staticmethod
    def check_any_gradient(have_gradients: Sequence[int]) -> None:
        """Raise if no parameter got a gradient. There is a flag or a count for each parameter."""
        if not any(have_gradients):
            raise ValueError(
                "The loss does not depend on any parameter of this optimizer. Build the "
                "optimizer from the parameters of the model that the closure runs."
            )

    # Undoing calls and failed steps

    def on_failure(self, undo: Callable[[], object]) -> None:
        """Register a function that undoes a change if the step fails.

        Whoever changes the parameters or the optimizer's state before the step's last call must
        register one, since that call may raise.
        """
        self._rollback.add_undo_action(undo)

    def undo_step(self) -> None:
        """Run the functions that `on_failure` has registered, and then do as `undo_calls` does."""
        self._rollback.undo_everything()

    def undo_calls(self) -> None:
        """Put the buffers, the random generators and `.grad` back as the step found them."""
        self._rollback.restore_start()

    def save_call_effects(self) -> None:
        """Save the buffers, the random generators and `.grad` as they are now.

        The step will end with these, whatever its later calls do.
        """
        self._rollback.save_after_call()

    def restore_call_effects(self) -> None:
        """Put back what `save_call_effects` saved, if it has saved anything."""
        self._rollback.restore_after_call()

    def set_gradients(self, gradients: Sequence[Tensor | None] = ()) -> None:
        """Set the `.grad` of each of `parameters`. By default, set them all to None."""
        assign_gradients(self.parameters, gradients)

    # Communicating with other ranks

    @property
    def process_group(self) -> OptionalProcessGroup:
        """The process group over which the loss is averaged, or None for a single process."""
        return self._known.process_group

    def average_gradients_over_ranks(self) -> None:
        """Average `.grad` over the ranks after a plain call, unless the model's wrapper has."""
        self._other_ranks.average_gradients_unless_ddp()

    def sum_counts(self, parts: Iterable[Sequence[int]]) -> list[int]:
        """Add up a list of counts from each closure, entry by entry, over closures and ranks."""
        return self._other_ranks.add_up_counts(parts)

    def raise_on_all_ranks(self, error: Exception | None) -> None:
        """Raise on every rank if one passes an error. Otherwise the others would wait for it."""
        self._other_ranks.raise_if_any_failed(error)
