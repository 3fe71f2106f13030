"""The entry points for a step, with a closure and without one."""

import warnings
from collections.abc import Sequence

from ..closure import ranks
from ..closure.calls import ClosureCalls
from ..closure.capture import Closure
from ..layout import Group, trainable_parameters
from ..mini_batch.stages import Outcome, Plan
from ..mini_batch.state import State
from ..options import Options
from ..report import Status, Step
from .closure_step import ClosureStep
from .requirements import check_gradient_suffices, options_needing_a_closure
from .run import Run


class Dispatcher(Run):
    """Hands each step to the full-batch stepper or to the mini-batch stepper."""

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._needs_closure = bool(options_needing_a_closure(options, closure_count=0))

    def step(
        self,
        groups: Sequence[Group],
        state: State,
        closures: Sequence[Closure],
        most_calls: float,
        repeats_closure: bool,
    ) -> tuple[Step | None, int]:
        """Take a step with closures. Return it, and how often they were called.

        The step is None if no parameter got a gradient. `most_calls` is the step's budget of calls.
        `repeats_closure` says that the next steps are known to get these closures again.
        """
        self.mini_batch.store.bind(groups, state)
        self.mini_batch.expect_repeated_batches(self.detector.repeats_batches)
        with ClosureCalls(closures, groups, self.known) as calls:
            calls.max_calls = most_calls
            closure_step = ClosureStep(self, calls, repeats_closure)
            step = closure_step.take()
        if step is None or step.report.status == Status.SKIPPED:
            return step, calls.count
        has_found_batches = (
            closure_step.detector.has_detected_mini_batches
            and not self.detector.has_detected_mini_batches
        )
        if has_found_batches and step.is_from_mini_batch_stepper:
            _warn_lbfgs_script_of_batches(self.options)
        self.detector = closure_step.detector
        self.record(step)
        return step, calls.count

    def step_without_closure(
        self, groups: Sequence[Group], state: State, is_compiled: bool
    ) -> Step | Plan | None:
        """Step from `.grad` as it stands. Return None if no parameter has a gradient.

        Under `torch.compile`, this may return only a `Plan`. The caller must then run
        `stages.ordinary_step` on it, and call `finish_compiled_step`.
        """
        self.mini_batch.store.bind(groups, state)
        if not any([group["lr"] for group in groups]):
            # `torch.distributed.checkpoint` takes a step with lr=0 to have the state created.
            self.mini_batch.store.reserve()
            return Step(self.mini_batch.plain_report(None))
        if self._needs_closure:
            check_gradient_suffices(self.options, 0, "step() got no closure")
        if self.known.user_process_group is not None and self.known.ddp_process_group is None:
            ranks.average_gradients(trainable_parameters(groups), self.known.user_process_group)
        step = self.mini_batch.step_from_gradients(is_compiled)
        if isinstance(step, Step) and step.report.status != Status.SKIPPED:
            self.mini_batch_closures.forget_last_step()
            self.record(step)
        return step

    def finish_compiled_step(self, plan: Plan, outcome: Outcome) -> Step:
        """Record a step that was planned here, and taken by a compiled graph."""
        step = self.mini_batch.finish(plan, outcome)
        self.mini_batch_closures.forget_last_step()
        self.record(step)
        return step


def _warn_lbfgs_script_of_batches(options: Options) -> None:
    """Warn a script that was written for L-BFGS, and so expects full-batch steps."""
    if options.line_search_fn and options.stochastic is None:
        warnings.warn(
            "The loss changes between steps, so it is taken for mini-batches, and steps are short. "
            "Pass stochastic=False if an outer loop changes it, and else stochastic=True.",
            stacklevel=1,
        )
