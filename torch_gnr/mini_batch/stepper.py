"""The host's part of a step from `.grad`: it decides which updates are due, and runs `stages.py`.

On a CPU, each step checks at once that the gradient is finite. Elsewhere that would be a device
synchronisation, so most steps are *masked*: they turn into a no-op on the device if the gradient is
not finite. The host then synchronises to check only every few steps.

A *bucket* is a stack of parameters of one shape, and its *factors* are the Kronecker factors of its
preconditioner. γ is a tensor's step size. A *trial* is a step that a closure then tests, and that
can be taken back. The *trust* is a multiplier of γ, at most 1, which falls when trials fail. The
*selection* is the buckets that move in a step.
"""

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .. import rates
from ..closure.batch import BatchModel
from ..graph.internals import inference_mode
from ..report import NOT_FINITE_MESSAGE, Status, Step, StepReport
from . import (
    fisher,
    gradient_rank,
    preconditioner,
    proximal,
    schedule,
    stages,
    state,
    tuning,
    update,
    zero,
)
from .adaptation import Adaptation
from .buckets import Bucket
from .collectives import run_alone, run_coalesced
from .due import Due, find_due, run_factor_updates
from .model import PackedModel
from .reporting import StepRecord
from .selection import Selection
from .stages import Gradients, Moves, Outcome, Plan
from .store import StateStore

_TRUST_GROWTH = 2.0  # What multiplies the trust after a step that passes its first trial.


class Reading(NamedTuple):
    """The gradients of the buckets that are about to move, and what is known of the loss."""

    model: PackedModel
    selection: Selection
    gradients: Gradients
    due: Due
    is_trial: bool  # Whether they are for a step that can be taken back.
    loss: float | None = None  # The closure's loss, if there is one and the host has read it.
    added_loss: float = 0.0  # What weight decay and a penalty add to the loss.
    unread_loss: Tensor | None = None  # The sum of those two, if the host has not read it.


class TakenStep(NamedTuple):
    """A step that has moved the parameters."""

    record: StepRecord | None  # None if no tensor had both a gradient and a nonzero `lr`.
    moves: Moves


class MiniBatchStepper:
    """The mini-batch stepper. All that it must keep is in `Optimizer.state`."""

    def __init__(self, metric: str, gamma: float) -> None:
        """Store the optimizer's `metric` and `gamma` options. The latter multiplies every γ."""
        self.metric = "kronecker" if metric == "auto" else metric
        self.store = StateStore(self.metric, gamma)
        self._repeats_batches = False
        self._multiplier = gamma
        self._has_seen_non_finite_loss = False  # Whether any loss so far was not finite.
        self._report_without_loss = StepReport(
            loss=None,
            loss_after=None,
            grad_norm=None,
            gamma=gamma,
            trials=1,
            products=0,
            status=Status.ACCEPTED,
            curvature="fisher",
            metric=self.metric,
            solver="direct",
            stochastic=True,
            tested=False,
        )

    def expect_repeated_batches(self, is_expected: bool) -> None:
        """Set whether the user's loop takes several steps on each batch, which caps the trust."""
        self._repeats_batches = is_expected

    def step_from_gradients(self, is_compiled: bool) -> Step | Plan | None:
        """Take a step without a closure. Return None if no parameter has a gradient.

        Under `torch.compile`, the result may be a `Plan`. The caller must then pass it to
        `stages.ordinary_step`, which is the compiled part, and its outcome to `finish`.
        """
        self.store.is_compiled = is_compiled
        parameters = (p for group in self.store.groups for p in group["params"] if p.requires_grad)
        with_gradient = next((p for p in parameters if p.grad is not None), None)
        if with_gradient is None:
            zero.join_without_stepping()
            return None
        device_type = with_gradient.device.type
        if device_type != "meta" and torch.is_autocast_enabled(device_type):
            with torch.autocast(device_type, enabled=False):  # It is not meant for our arithmetic.
                return self.step_from_gradients(is_compiled)

        model, selection = self._select(is_trial=False)
        if is_compiled and not model.runs_foreign_code and _can_be_masked(model, selection):
            return self._plan_compiled_step(model, selection)
        with _without_autograd(model):
            reading = self._read(model, selection, None, needs_loss=False, is_trial=False)
            if reading is None:
                zero.join_without_stepping()
                return Step(self.report_skipped())
            record = self.step(reading).record
        complete = record.complete if record else None
        return Step(self._report_without_loss, is_from_mini_batch_stepper=True, complete=complete)

    def _plan_compiled_step(self, model: PackedModel, selection: Selection) -> Step | Plan:
        """Run a compiled step's eager part: initialise new tensors, and do rare factor updates."""
        due = find_due(selection, is_compiled=True)
        if due.host_read:
            model.warn_of_masked_steps()
        if due.updates_before_step or not selection.has_started:
            with _without_autograd(model):
                gradients = stages.collect(selection)
                if not math.isfinite(gradients.norms.sum().item()):
                    return Step(self.report_skipped())
                model.start_new_tensors(selection)
                run_factor_updates(model, selection, gradients, due.updates_before_step)
        selection.set_rates(rates.update_lr_multipliers(self.store.groups))
        return Plan(model, selection, due.updates_in_step, due.adaptation)

    def finish(self, plan: Plan, outcome: Outcome) -> Step:
        """Count a compiled step and build its report, after `stages.ordinary_step` has run."""
        _count_step(plan.selection)
        if plan.model.is_cpu:
            plan.model.warn_of_masked_steps()
        record = StepRecord(plan, outcome)
        return Step(
            self._report_without_loss, is_from_mini_batch_stepper=True, complete=record.complete
        )

    def _select(self, is_trial: bool) -> tuple[PackedModel, Selection]:
        """Return the model's buckets, and the selection of those that move in this step."""
        model, moving = self.store.moving_buckets()
        selection = model.select(moving, uses_packs=not is_trial)
        if selection.buckets_to_rank:
            model.is_out_of_date |= _measure_due_ranks(selection)
        if model.is_out_of_date:
            self.store.reserve(always=True)
            model, moving = self.store.moving_buckets()
            selection = model.select(moving, uses_packs=not is_trial)
        return model, selection

    def read(
        self, loss: Tensor | None, needs_loss: bool = False, is_trial: bool = False
    ) -> Reading | None:
        """Collect `.grad`. Return None if it is not finite, or if a loss that is needed is not.

        A loss is needed if `needs_loss` is true. A masked step never returns None: the result of
        its check stays on the device, as `Reading.gradients.is_finite`.
        """
        return self._read(*self._select(is_trial), loss, needs_loss, is_trial)

    def _read(
        self,
        model: PackedModel,
        selection: Selection,
        loss: Tensor | None,
        needs_loss: bool,
        is_trial: bool,
    ) -> Reading | None:
        """Collect and check `.grad` as `read` does, for buckets that are already selected."""
        gradients = stages.collect(selection)
        total_norm = gradients.norms.sum()
        losses = [] if loss is None else [loss, *self._added_losses(selection.buckets)]
        due = find_due(selection, is_compiled=False)
        # After a loss that was not finite, each step synchronises, so it can be undone at once.
        must_read = model.is_cpu or due.host_read or is_trial or self._has_seen_non_finite_loss
        if not must_read and _can_be_masked(model, selection):
            total_loss = sum(losses[1:], losses[0]) if losses else None
            checked = total_norm
            if needs_loss and total_loss is not None:
                checked = total_norm + total_loss
            masked = gradients._replace(is_finite=checked.isfinite())
            return Reading(model, selection, masked, due, is_trial, unread_loss=total_loss)

        if not model.is_cpu:
            model.warn_of_masked_steps()
        norm_on_host, *on_host = _on_host([total_norm, *losses])
        has_finite_loss = all(map(math.isfinite, on_host))
        self._has_seen_non_finite_loss |= not has_finite_loss
        if not math.isfinite(norm_on_host) or (needs_loss and not has_finite_loss):
            return None
        closure_loss = on_host[0] if on_host else None
        added_loss = sum(on_host[1:])
        return Reading(model, selection, gradients, due, is_trial, closure_loss, added_loss)

    def _added_losses(self, buckets: Sequence[Bucket]) -> list[Tensor]:
        """Return each bucket's term of coupled weight decay and penalty, if it has one."""
        pulled = [bucket for bucket in buckets if bucket.coupled_decay or bucket.is_penalised]
        return run_coalesced([proximal.added_loss(bucket) for bucket in pulled])

    def added_loss(self, buckets: Sequence[Bucket]) -> float:
        """Return what weight decay and penalties add to the loss now."""
        return sum(_on_host(self._added_losses(buckets)))

    def step(
        self,
        reading: Reading,
        from_graph: fisher.MomentsByParameter | None = None,
        batch: BatchModel | None = None,
    ) -> TakenStep:
        """Move the parameters. A trial leaves the momentum as it is, until `accept` is called.

        `from_graph` has Fisher statistics from the closure's graph, which first update the factors.
        With a `batch`, conjugate gradients (CG) solve for the direction on that batch's curvature.
        """
        model = reading.model
        selection = reading.selection
        selection.set_rates(rates.update_lr_multipliers(self.store.groups))
        if not selection.buckets:
            zero.join_without_stepping()
            return TakenStep(None, Moves({}, {}, None))
        if not selection.has_started:
            model.start_new_tensors(selection)
        due = reading.due
        if from_graph:
            model.warm_up_last_layers(selection, from_graph)
            for bucket in selection.buckets:
                fisher.update_factors(bucket, from_graph)
            model.is_out_of_date = any(bucket.must_be_split() for bucket in selection.buckets)
            # After a measurement from the graph, the gradient's updates are rarer and weigh less.
            due = find_due(selection, is_compiled=False)
        if due.updates_before_step:
            run_factor_updates(model, selection, reading.gradients, due.updates_before_step)

        adapts = zero.on_any_rank(due.adaptation) if model.is_partial else due.adaptation
        plan = Plan(model, selection, due.updates_in_step, adapts, reading.is_trial)
        outcome, moves = stages.take_step(plan, reading.gradients, batch)
        _count_step(selection)
        return TakenStep(StepRecord(plan, outcome, moves.solution, reading.unread_loss), moves)

    def accept(self, taken: TakenStep, halvings: int) -> None:
        """Finish a trial that has passed: update the momentum and the trust.

        The trust is halved for each of the trial's `halvings`, and doubled if it needed none.
        Without CG the directions are worked out again, which spares a copy during the trials.
        """
        _, by_bucket, solution = taken.moves
        directions = solution.p if solution else map(_direction, by_bucket)
        for (bucket, coefficients), p in zip(by_bucket.items(), directions, strict=True):
            update.update_momentum(bucket, p, coefficients, bucket.rounding_thresholds())
        self.scale_trust(2.0**-halvings if halvings else _TRUST_GROWTH)

    def scale_trust(self, factor: float) -> None:
        """Scale each tensor's trust, the multiplier of γ that the trials control, up to a limit."""
        limit = tuning.REPEATED_TRUST if self._repeats_batches else 1.0
        Adaptation.from_table(self.store.model().table).trust.mul_(factor).clamp_(max=limit)

    def restorer(self) -> Callable[[], None]:
        """Save the state and each group's `lr` history, and return a function that restores them.

        The momentum is not copied, so it must not be changed in place in the meantime.
        """
        groups = self.store.groups
        live = self.store.state
        group_rates = [group["rates"] for group in groups]
        keys = [key for key in state.TENSOR_KEYS if key != "exp_avg"]
        saved = {parameter: state.copied(entry, keys) for parameter, entry in live.items()}

        def restore() -> None:
            for group, own in zip(groups, group_rates, strict=True):
                group["rates"] = own
            live.clear()
            live.update(saved)

        return restore

    def plain_report(self, reading: Reading | None) -> StepReport:
        """Make a report that needs no result of the step. `reading` is None if nothing moved."""
        if reading is None:
            return replace(self._report_without_loss, gamma=self._resting_gamma(), trials=0)
        if reading.loss is None:
            return self._report_without_loss
        return replace(self._report_without_loss, loss=reading.loss + reading.added_loss)

    def report_skipped(self) -> StepReport:
        """Warn of a gradient that is not finite, and make the report of the step that it stops."""
        warnings.warn(NOT_FINITE_MESSAGE, RuntimeWarning, stacklevel=1)
        return replace(self.plain_report(None), status=Status.SKIPPED, message=NOT_FINITE_MESSAGE)

    def _resting_gamma(self) -> float:
        """Return the γ that the next step starts from, over the size, as a mean of all entries."""
        if self.store.packed is None:
            return self._multiplier
        resting = Adaptation.from_table(self.store.packed.table)
        relative = (resting.gamma * resting.trust / resting.size).nan_to_num(0, 0, 0)
        mean = (relative * resting.active_entries).sum() / resting.active_entries.sum()
        return float(mean.nan_to_num(self._multiplier))


def _can_be_masked(model: PackedModel, selection: Selection) -> bool:
    """Tell whether a step can be masked: it needs the host only for the check of its gradient."""
    if model.is_partial or selection.has_penalty or not selection.is_on_one_device:
        return False
    is_sparse = any([p.grad is not None and p.grad.is_sparse for p in selection.parameters])
    return bool(selection.buckets) and not is_sparse


def _measure_due_ranks(selection: Selection) -> bool:
    """Measure the gradients' ranks that are due. Return whether the buckets must be made again."""
    due = [b for b in selection.buckets_to_rank if schedule.is_rank_due(b.factor_age)]
    if not due:
        return False
    is_out_of_date = gradient_rank.measure(due)
    selection.buckets_to_rank = [*filter(gradient_rank.can_change, selection.buckets_to_rank)]
    return is_out_of_date


def _count_step(selection: Selection) -> None:
    """Add this step to the age of each selected tensor's factors."""
    for entry in selection.entries:
        entry["factor_age"] += 1


def _without_autograd(model: PackedModel) -> contextlib.AbstractContextManager[object]:
    """Return a context that turns autograd off.

    Inference mode makes small operations cheaper still, but a user's penalty or a tensor subclass
    may not support it.
    """
    return torch.no_grad() if model.runs_foreign_code else inference_mode()


def _direction(bucket: Bucket) -> Tensor:
    """Precondition `.grad` with the factors as they stand, as (parameters, rows, columns)."""
    g = bucket.objective_gradients(bucket.gradients())
    p = run_alone(preconditioner.precondition(bucket, g))
    return update.keep_frozen_entries_still(bucket, p, g)


def _on_host(scalars: list[Tensor]) -> list[float]:
    """Read scalars in one transfer, also from several devices."""
    if len(scalars) < 2:
        return [scalar.item() for scalar in scalars]
    return torch.hstack([scalar.to(scalars[0].device) for scalar in scalars]).tolist()
