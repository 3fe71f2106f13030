"""How the gradient reaches the stepper: from `.grad`, or from a closure that a trial can test.

A *trial* evaluates the closure after the step, as in a backtracking line search. Only some steps
have one. The last step without a trial is remembered for each *bucket*, a stack of parameters of
one shape, so that it can be taken back if it has left the loss's domain.

A step with a trial is *tested*. A *plain* call runs the closure as Adam would, and leaves `.grad`.
A *probe* is what a forward pass alone shows, such as the loss. γ is a tensor's step size, and the
*trust* a multiplier of γ that falls when trials fail.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..closure import ranks
from ..closure.batch import BatchModel
from ..closure.calls import ClosureCalls
from ..closure.comparison import loss_may_hide_new_batch
from ..closure.evaluation import evaluate_gradient_norm, evaluate_local_loss
from ..closure.forward_probe import ForwardProbe, as_loss, probe_forward
from ..graph.internals import foreach
from ..graph.recording import Recording
from ..layout import Layout
from ..numerics import upcast
from ..penalties import project_parameters
from ..report import Status, Step, StepReport
from . import fisher, schedule, tuning, update, zero
from .buckets import Bucket
from .stepper import MiniBatchStepper, Reading, TakenStep

_MAX_TRIALS = 12  # The next batch is a better use of time than more halvings.
_ROUNDING_ALLOWANCE = 8  # A loss may rise by this many of its rounding units and still pass.
_TRUST_AFTER_LEAVING_DOMAIN = 0.5  # What γ is multiplied by when a step is taken back.


def is_trial_due(step: int) -> bool:
    """Tell whether this step has a trial. The first steps do, and then ever fewer."""
    return schedule.is_due(step, tuning.LONGEST_TESTED_STEP_INTERVAL, tuning.EAGER_TESTED_STEPS)


class MiniBatchClosureStepper:
    """The ways to take a mini-batch step, by what the script's closure allows."""

    def __init__(self, stepper: MiniBatchStepper) -> None:
        self._stepper = stepper
        # What the last step subtracted from each bucket, if it had a closure and no trial.
        self.untried: dict[Bucket, Tensor] = {}

    def forget_last_step(self) -> None:
        """Give up the means to take back the last step, since another kind of step has followed."""
        self.untried = {}

    def from_one_call(self, calls: ClosureCalls, clear: bool) -> Step | None:
        """Step from a closure that can be called only once. Return None if it gives no gradient.

        Without `clear`, the call adds to `.grad`. The loss is not averaged over the processes.
        """
        returned = calls.call_plainly(clear, only_own_parameters=False)
        calls.average_gradients_over_ranks()
        if all([p.grad is None for p in calls.parameters]):
            zero.join_without_stepping()
            return None
        self.untried = {}
        loss = as_loss(returned, calls.parameters[0])
        reading = self._stepper.read(None if loss is None else calls.loss_sign * loss)
        if reading is None:
            zero.join_without_stepping()
            return self.skipped(calls, returned)
        return self._untested_step(reading, self._stepper.step(reading), returned)

    def untested(self, calls: ClosureCalls, probe: ForwardProbe | None) -> Step:
        """Step after one plain call, without a trial, from a closure that can be called again.

        If there is a `probe`, the loss comes from that, since the closure may not return it.
        """
        returned = calls.call_plainly()
        calls.average_gradients_over_ranks()
        if probe:
            returned = probe.returned
        loss = as_loss(returned, calls.parameters[0])
        if loss is not None:
            returned = returned if isinstance(returned, Tensor) else loss
            loss = ranks.mean(loss if calls.loss_sign > 0 else -loss, calls.process_group)
        return self._without_trial(calls, loss, returned)

    def _without_trial(self, calls: ClosureCalls, loss: Tensor | None, returned: Any) -> Step:
        """Step from `.grad`, unless the last step has made the loss or the gradient non-finite.

        Then that step is taken back, and a tested one follows. If the batch is at fault instead, a
        non-finite gradient skips the step, and a non-finite loss alone does not.
        """
        reading = self._stepper.read(loss, needs_loss=bool(self.untried))
        if reading is None and self.untried:
            calls.save_call_effects()
            step = self._retry_from_before(calls)
            if step is not None:
                return step
            calls.restore_call_effects()
            reading = self._stepper.read(loss)
        if reading is None:
            return self.skipped(calls, returned)
        is_finite = reading.gradients.is_finite  # None if the host has already checked.
        earlier = {} if is_finite is None else self.untried
        self.untried = {}
        taken = self._stepper.step(reading)
        if is_finite is not None:
            calls.replay.restore_buffers_unless(is_finite)
        if loss is not None:
            self.untried = _steps_to_keep(reading, taken, earlier)
        return self._untested_step(reading, taken, returned)._replace(loss=reading.loss)

    def _untested_step(self, reading: Reading, taken: TakenStep, returned: Any) -> Step:
        """Make the result of a step without a trial. Its statistics are read only on demand."""
        report = self._stepper.plain_report(reading)
        complete = taken.record.complete if taken.record else None
        return Step(report, returned, is_from_mini_batch_stepper=True, complete=complete)

    def tested(
        self, calls: ClosureCalls, layout: Layout, seed: int, will_be_compared: bool = False
    ) -> Step:
        """Take a tested step, which is halved while the loss is not finite or rises too far.

        The preconditioner is first updated from the closure's graph, with random numbers from
        `seed`. `will_be_compared` says that the next step checks whether the objective is still
        this one.
        """
        restore_state = self._stepper.restorer()
        calls.on_failure(restore_state)
        probe, parts = probe_forward(calls, layout, self._graph_measurer(seed))
        from_graph = _mean_moments(parts, calls, layout)
        calls.call_plainly()
        calls.average_gradients_over_ranks()
        calls.check_any_gradient([p.grad is not None for p in calls.parameters])
        loss = upcast(layout.zeros()) + probe.loss
        reading = self._stepper.read(loss, needs_loss=True, is_trial=True)
        if reading is None:
            return self._without_trial(calls, loss, probe.returned)
        calls.save_call_effects()
        move = functools.partial(self._stepper.step, reading, from_graph)
        return self._try(calls, layout, probe, reading, move, restore_state, will_be_compared)

    def solved(
        self, calls: ClosureCalls, batch: BatchModel, step_number: int, will_be_compared: bool
    ) -> Step:
        """Take a tested step whose direction conjugate gradients find on the batch's curvature."""
        layout = batch.layout
        probe = batch.probe
        restore_state = self._stepper.restorer()
        calls.on_failure(restore_state)
        from_graph = None
        if is_trial_due(step_number):
            parts = list(batch.each_graph(self._graph_measurer(step_number)))
            from_graph = _mean_moments(parts, calls, layout)
        calls.restore_call_effects()
        loss = upcast(layout.zeros()) + probe.loss
        reading = self._stepper.read(loss, needs_loss=True, is_trial=True)
        if reading is None:
            return self.skipped(calls, probe.returned)
        # Set `.grad` to None: a curvature product may call closures, which may zero it in place.
        calls.set_gradients()
        move = functools.partial(self._stepper.step, reading, from_graph, batch)
        step = self._try(calls, layout, probe, reading, move, restore_state, will_be_compared)
        return step._replace(report=replace(step.report, curvature=batch.curvature, solver="cg"))

    def _try(
        self,
        calls: ClosureCalls,
        layout: Layout,
        probe: ForwardProbe,
        reading: Reading,
        move: Callable[[], TakenStep],
        restore_state: Callable[[], None],
        will_be_compared: bool,
    ) -> Step:
        """Move, test the new point, and either finish the step or take it back.

        `move` takes the step, and `restore_state` puts the optimizer's state back as it was.
        """
        stepper = self._stepper
        parameters = calls.parameters
        self.untried = {}
        before = [p.clone() for p in parameters]
        restore_parameters = functools.partial(foreach.copy_, parameters, before)
        calls.on_failure(restore_parameters)
        taken = move()
        taken.moves.steps.clear()  # The trials need only `before`, so this memory can go.
        report = self._search(calls, layout, probe, reading, taken, before)
        if report.loss_after is None:  # No trial was accepted.
            if report.status == Status.STALLED:
                restore_parameters()
                restore_state()
            report = replace(report, loss_after=report.loss, relative_steps=None)
            return Step(
                report, probe.returned, end_loss=probe.loss, is_from_mini_batch_stepper=True
            )

        end_loss = report.loss_after
        added_loss = stepper.added_loss(reading.selection.buckets)
        report = replace(report, loss_after=end_loss + added_loss)
        end_gradient_norm = None
        if will_be_compared and loss_may_hide_new_batch(probe.loss, end_loss, probe.epsilon):
            end_gradient_norm = evaluate_gradient_norm(calls, layout)
        calls.restore_call_effects()
        stepper.accept(taken, report.trials - 1)
        return Step(
            report,
            probe.returned,
            end_loss=end_loss,
            end_gradient_norm=end_gradient_norm,
            is_from_mini_batch_stepper=True,
        )

    def _graph_measurer(self, seed: int) -> Callable[[Recording], fisher.MomentsByIndex]:
        """Return the function that measures the layers of one closure's graph."""
        return functools.partial(
            fisher.measure, buckets=self._stepper.store.model().buckets, seed=seed
        )

    def _search(
        self,
        calls: ClosureCalls,
        layout: Layout,
        probe: ForwardProbe,
        reading: Reading,
        taken: TakenStep,
        before: list[Tensor],
    ) -> StepReport:
        """Move the parameters halfway back to `before` until a trial passes, and report on that.

        The report's `loss_after` is the closure's loss at the accepted point, without weight decay
        and penalties. It is None if no trial has passed.
        """
        report = replace(self._stepper.plain_report(reading), tested=True)
        # The change of the objective that the gradient predicts. It is negative downhill.
        slope = float(taken.record.slope()) if taken.record else 0.0
        value = probe.loss + reading.added_loss
        errors: list[Exception] = []
        end_loss = None
        status = Status.STALLED
        halvings = 0
        while halvings < _MAX_TRIALS:
            if all(map(torch.equal, calls.parameters, before)):
                status = Status.ACCEPTED if layout.is_paused else Status.CONVERGED
                break
            added_loss = self._stepper.added_loss(reading.selection.buckets)
            loss = _trial(calls, layout, errors)
            change = loss + added_loss - value
            rounding = _ROUNDING_ALLOWANCE * probe.epsilon * abs(value)
            if taken.moves.solution:
                allowed = tuning.LEAST_SOLVED_GAIN * slope + rounding
            else:  # The step knows nothing of this batch's curvature, and may overshoot on it.
                allowed = max(-slope / 2, rounding)
            # The momentum may point uphill on this batch, which is no fault of the step's length.
            if math.isfinite(change) and (slope >= 0 or change <= allowed):
                end_loss = loss
                status = Status.ACCEPTED
                break
            foreach.lerp_(calls.parameters, before, 0.5)
            slope /= 2
            halvings += 1
        else:
            calls.raise_on_all_ranks(errors[-1] if len(errors) == _MAX_TRIALS else None)
        if taken.record:
            report = taken.record.complete(report, 1.0 if end_loss is None else 0.5**halvings)
        trials = halvings if end_loss is None else halvings + 1
        if taken.moves.solution:
            trials += taken.moves.solution.halvings
            report = replace(report, products=taken.moves.solution.products)
        return replace(report, loss_after=end_loss, trials=trials, status=status)

    def skipped(self, calls: ClosureCalls, returned: Any) -> Step:
        """Warn of a gradient that is not finite, and leave the buffers as they were before it."""
        report = self._stepper.report_skipped()
        calls.save_call_effects()
        calls.replay.discard_buffer_updates()
        return Step(report, returned)

    def after_error(self, calls: ClosureCalls, error: Exception) -> Step | None:
        """Step again from before the last step, if that is to blame for the closure's error."""
        calls.undo_step()
        # With a process group, the other ranks would not join a second call.
        if not self.untried or calls.process_group is not None:
            return None
        if not calls.may_be_domain_error(
            error, lambda: evaluate_local_loss(calls, Layout(calls.groups))
        ):
            return None
        return self._retry_from_before(calls)

    def _retry_from_before(self, calls: ClosureCalls) -> Step | None:
        """Take back the last step, which had no trial, and take a tested step from there.

        If the loss is not finite there either, the batch is at fault. Then the parameters stay
        where the last step left them, and the result is None.
        """
        layout = Layout(calls.groups)
        here = [p.clone() for p in calls.parameters]
        come_back = functools.partial(foreach.copy_, calls.parameters, here)
        calls.on_failure(come_back)
        for bucket, steps in self.untried.items():
            update.move_back(bucket, steps)
        project_parameters(layout)
        local_loss = evaluate_local_loss(calls, layout, with_gradient=True)
        if not math.isfinite(ranks.mean(local_loss, calls.process_group)):
            come_back()
            return None
        calls.undo_calls()
        calls.on_failure(self._stepper.restorer())
        self.untried = {}
        self._stepper.scale_trust(_TRUST_AFTER_LEAVING_DOMAIN)
        for bucket in self._stepper.store.model().buckets:
            for entry in bucket.entries:  # The momentum was heading out of the domain.
                entry["exp_avg"] = torch.zeros_like(entry["exp_avg"])
        return self.tested(calls, layout, seed=1)


def _steps_to_keep(
    reading: Reading, taken: TakenStep, earlier: dict[Bucket, Tensor]
) -> dict[Bucket, Tensor]:
    """Return the last step that moved anything, by bucket, so that it can be taken back.

    That is this step, or the `earlier` one if this was masked: made a no-op on the device, because
    its gradient was not finite.
    """
    steps = {bucket: own for bucket, own in taken.moves.steps.items() if bucket.active_rows is None}
    for pack in reading.selection.packs:
        steps |= pack.steps
    is_finite = reading.gradients.is_finite
    if is_finite is not None:
        return {b: own.where(is_finite, earlier.get(b, own)) for b, own in steps.items()}
    if not reading.model.is_cpu:  # A masked step would overwrite the packs' buffers.
        for pack in reading.selection.packs:
            steps |= pack.copy_steps()
    return steps


def _mean_moments(
    parts: list[fisher.MomentsByIndex], calls: ClosureCalls, layout: Layout
) -> fisher.MomentsByParameter:
    """Add up the Fisher statistics of each closure's graph, and average them over the processes."""
    from_graph: fisher.MomentsByParameter = {}
    means = ranks.mean_by_name(parts, calls.process_group, layout.zeros())
    for (index, name), mean in means.items():
        from_graph.setdefault(layout.all_parameters[index], {})[name] = mean
    return from_graph


def _trial(calls: ClosureCalls, layout: Layout, errors: list[Exception]) -> float:
    """Evaluate the loss at the current parameters, as its mean over the processes.

    An error that may come from leaving the loss's domain is appended to `errors`, and gives an
    infinite loss. Any other is raised.
    """
    try:
        loss = evaluate_local_loss(calls, layout)
    except Exception as error:
        if not calls.may_be_domain_error(error, lambda: evaluate_local_loss(calls, layout)):
            raise
        errors.append(error)
        loss = upcast(layout.zeros()) + math.inf
    return float(ranks.mean(loss, calls.process_group))
