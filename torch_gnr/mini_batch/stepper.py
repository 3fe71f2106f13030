"""A step from `.grad`: it ties the update to the optimizer's groups and state.

An ordinary step reads from the device once, to see that the gradient is finite.
"""

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .. import frameworks, rates
from ..closure.batch import BatchModel
from ..graph.internals import is_flattened
from ..layout import Group, all_parameters, check_trainable, signature
from ..penalties import is_penalised
from ..report import NOT_FINITE, Status, Step, StepReport
from . import fisher, preconditioner, proximal, stages, state, update, zero
from .adaptation import Adaptation
from .buckets import Bucket
from .collectives import run_alone, run_coalesced
from .model import PackedModel, Selection
from .packs import Pack
from .stages import Gradients, Taken
from .state import State


class MiniBatch:
    """The mini-batch half of the optimizer. All that it must keep is in `Optimizer.state`."""

    def __init__(self, metric: str, gamma: float) -> None:
        self.metric = "kronecker" if metric == "auto" else metric
        self._multiplier = gamma
        self._model: PackedModel | None = None
        self._reserved_for: object = None
        self._owners: dict[Tensor, Group] = {}  # The group that each entry was reserved for.
        self._rates: tuple[object, Tensor] | None = None  # The last rates, and their vector.

    def bind(self, groups: Sequence[Group], optimizer_state: State) -> None:
        """Point at the optimizer's current groups and state, which `load_state_dict` replaces."""
        self.groups = groups
        self.state = optimizer_state

    def _signature(self) -> object:
        kinds = [(is_penalised(group), group["penalty"] is None) for group in self.groups]
        return kinds, signature(self.groups), id(self.state), len(self.state)

    def _members(self) -> list[tuple[Group, list[Tensor]]]:
        """List each group with its trainable parameters. A shared one belongs to its last group."""
        owners = {p: group for group in self.groups for p in group["params"] if p.requires_grad}
        check_trainable(list(owners))
        if any(map(is_flattened, owners)):
            raise ValueError(
                "FullyShardedDataParallel (FSDP1) flattens the layers, whose shapes this optimizer "
                "needs. Shard the model with torch.distributed.fsdp.fully_shard (FSDP2)."
            )
        return [(g, [p for p in owners if owners[p] is g and p.numel()]) for g in self.groups]

    def reserve(self, afresh: bool = False, always: bool = False) -> None:
        """Give each parameter its entry, so that a checkpoint fits any optimizer of this model.

        With `afresh`, mini-batch steps that were taken so far are forgotten.
        """
        afresh = afresh and any(entry.get("started") for entry in self.state.values())
        if not (afresh or always or self._reserved_for != self._signature()):
            return
        # A tensor that this run found new is not taken for a trained one if it starts again.
        known_new = set() if afresh else self._new_parameters()
        for entry in self.state.values() if afresh else ():
            state.forget(entry)
        for group, members in self._members():
            for p in members:
                state.complete(self.state.setdefault(p, {}), p, group, self.metric)
                self.state[p]["is_new"] |= p in known_new
                self._owners[p] = group
        self.drop_removed(spare_hidden_groups=True)
        self._model = None
        self._reserved_for = self._signature()

    def _new_parameters(self) -> set[Tensor]:
        buckets = self._model.buckets if self._model else []
        pairs = (pair for b in buckets for pair in zip(b.parameters, b.entries, strict=True))
        return {parameter for parameter, entry in pairs if entry.get("is_new")}

    def drop_removed(self, spare_hidden_groups: bool) -> None:
        """Free the entries of parameters that are in no group.

        DeepSpeed shows one group to each call of `step`, so a step spares those of the others.
        """
        shown = {id(group) for group in self.groups}
        for parameter in (self.state.keys() | self._owners) - set(all_parameters(self.groups)):
            owner = self._owners.get(parameter)
            hidden = owner["params"] if owner is not None and id(owner) not in shown else ()
            if spare_hidden_groups and any(p is parameter for p in hidden):
                continue
            self._owners.pop(parameter, None)
            if "exp_avg" in self.state.get(parameter, ()):
                del self.state[parameter]

    def model(self) -> PackedModel:
        """Return the buckets, which are made again if the groups or the state have changed."""
        model = self._model
        if model and self._reserved_for == self._signature() and model.is_current(self.state):
            return model
        self.reserve(always=True)
        wrapper = frameworks.sharding_optimizer()
        whole_groups = wrapper.param_groups if wrapper else self.groups
        self._model = PackedModel(self._members(), self.state, whole_groups, self._multiplier)
        return self._model

    def _moving_buckets(self) -> list[Bucket]:
        """Find the buckets that have gradients and a rate. A bucket or a pack moves whole."""
        model = self.model()
        if all([p.grad is not None for bucket in model.buckets for p in bucket.parameters]):
            return [bucket for bucket in model.buckets if bucket.group["lr"]]
        intermittent = []
        parts: list[Pack | Bucket] = [*model.packs, *model.buckets]
        for part in parts:
            idle = [p for p in part.parameters if p.grad is None]
            if len(idle) < len(part.parameters):
                intermittent += idle
        if not intermittent:
            active = (bucket for bucket in model.buckets if bucket.parameters[0].grad is not None)
            return [bucket for bucket in active if bucket.group["lr"]]
        for parameter in intermittent:
            self.state[parameter]["intermittent"] = True
        self.reserve(always=True)
        return self._moving_buckets()

    def read(
        self, loss: Tensor | None, needs_loss: bool = False, is_trial: bool = False
    ) -> Gradients | None:
        """Collect `.grad`. Return None if it is not finite, or if a loss that is needed is not."""
        moving = self._moving_buckets()
        assert self._model is not None
        selection = self._model.select(moving, uses_packs=not is_trial)
        matrices = [bucket.gradients() for bucket in selection.loose]
        parts = [pack.read_gradients() for pack in selection.packs]
        parts += run_coalesced([*map(update.gradient_norms, selection.loose, matrices)])
        norms = stages.joined(parts, selection.ones) if parts else selection.ones
        numbers = [norms.sum()]
        if loss is not None:
            numbers += [loss, *self._added_losses(moving)]
        total_norm, *losses = _on_host(numbers)
        if not math.isfinite(total_norm) or (needs_loss and not all(map(math.isfinite, losses))):
            return None
        given = losses[0] if losses else None
        return Gradients(selection, matrices, norms, given, sum(losses[1:]), is_trial)

    @torch.no_grad()
    def step_from_gradients(self) -> Step | None:
        """Take a step without a closure. Return None if no parameter has a gradient."""
        parameters = (p for group in self.groups for p in group["params"] if p.requires_grad)
        with_gradient = next((p for p in parameters if p.grad is not None), None)
        if with_gradient is None:
            zero.sit_out()
            return None
        with _without_autocast(with_gradient.device.type):
            gradients = self.read(None)
            if gradients is None:
                zero.sit_out()
                return Step(self.report_skipped())
            record = self.step(gradients).record
        complete = record.complete if record else None
        return Step(self.plain_report(gradients), by_gradients=True, complete=complete)

    def _added_losses(self, buckets: Sequence[Bucket]) -> list[Tensor]:
        pulled = [bucket for bucket in buckets if bucket.coupled_decay or bucket.is_penalised]
        return run_coalesced([proximal.added_loss(bucket) for bucket in pulled])

    def added_loss(self, buckets: Sequence[Bucket]) -> float:
        """Return what weight decay and penalties add to the loss now."""
        return sum(_on_host(self._added_losses(buckets)))

    def step(
        self,
        gradients: Gradients,
        from_graph: fisher.GraphMoments | None = None,
        batch: BatchModel | None = None,
    ) -> Taken:
        """Move the parameters. A trial leaves the momentum as it is, until `accept` is called.

        With a `batch`, the direction is solved for by CG on its curvature.
        """
        model, selection = self._model, gradients.selection
        assert model is not None
        rate = self._rate_vector(selection)
        if not selection.buckets:
            zero.sit_out()
            return Taken(None, {}, {})
        if not all([entry["started"] for b in selection.buckets for entry in b.entries]):
            model.start_new_tensors(selection.buckets)
        if from_graph:
            model.warm_up_heads(selection, from_graph, rate)
            for bucket in selection.buckets:
                fisher.update_factors(bucket, from_graph)

        return stages.take_step(model, gradients, rate, batch)

    def _rate_vector(self, selection: Selection) -> Tensor:
        """Return each moving tensor's learning rate. It is copied to the device when it changes."""
        assert self._model is not None
        by_group = rates.note(self.groups)
        values = [by_group[id(b.group)] for b in selection.buckets for _ in b.parameters]
        table = self._model.table
        key = values, table.dtype, table.device
        if self._rates is None or self._rates[0] != key:
            self._rates = key, table.new_tensor(values)
        return self._rates[1]

    def accept(self, taken: Taken, halvings: int) -> None:
        """Finish a trial that has passed: update the momentum, and apply the paper's rule to γ.

        Without CG the directions are worked out again, which spares a copy during the trials.
        """
        directions = taken.solution.p if taken.solution else map(_direction, taken.coefficients)
        for (bucket, coefficients), p in zip(taken.coefficients.items(), directions, strict=True):
            update.update_momentum(bucket, p, coefficients)
        self.scale_trust(2.0**-halvings if halvings else 2.0)

    def scale_trust(self, factor: float) -> None:
        """Multiply what the trials have left of every γ. It never exceeds 1."""
        Adaptation.from_table(self.model().table).trust.mul_(factor).clamp_(max=1)

    def restorer(self) -> Callable[[], None]:
        """Return a function that restores the state, if no momentum is changed in place."""
        groups, live = self.groups, self.state
        group_rates = [group["rates"] for group in groups]
        keys = [key for key in state.TENSOR_KEYS if key != "exp_avg"]
        saved = {parameter: state.copied(entry, keys) for parameter, entry in live.items()}

        def restore() -> None:
            for group, own in zip(groups, group_rates, strict=True):
                group["rates"] = own
            live.clear()
            live.update(saved)

        return restore

    def plain_report(self, gradients: Gradients | None) -> StepReport:
        """Make a report without the figures on the device. Without gradients, nothing moved."""
        loss = None
        if gradients is not None and gradients.loss is not None:
            loss = gradients.loss + gradients.added_loss
        return StepReport(
            loss=loss,
            loss_after=None,
            grad_norm=None,
            gamma=self._multiplier if gradients is not None else self._resting_gamma(),
            trials=int(gradients is not None),
            products=0,
            status=Status.ACCEPTED,
            curvature="fisher",
            metric=self.metric,
            solver="direct",
            stochastic=True,
            tested=False,
        )

    def report_skipped(self) -> StepReport:
        """Warn of a gradient that is not finite, and make the report of the step that it stops."""
        warnings.warn(NOT_FINITE, RuntimeWarning, stacklevel=1)
        return replace(self.plain_report(None), status=Status.SKIPPED, message=NOT_FINITE)

    def _resting_gamma(self) -> float:
        """Return the mean γ that the next step starts from."""
        if self._model is None:
            return self._multiplier
        resting = Adaptation.from_table(self._model.table)
        relative = (resting.gamma * resting.trust / resting.size).nan_to_num(0, 0, 0)
        mean = (relative * resting.active_entries).sum() / resting.active_entries.sum()
        return float(mean.nan_to_num(self._multiplier))


def _without_autocast(device_type: str) -> contextlib.AbstractContextManager[object]:
    """An autocast block around `step` is not meant for the optimizer's own arithmetic."""
    if device_type != "meta" and torch.is_autocast_enabled(device_type):
        return torch.autocast(device_type, enabled=False)
    return contextlib.nullcontext()


def _direction(bucket: Bucket) -> Tensor:
    """Precondition `.grad` with the factors as they stand."""
    g = bucket.objective_gradients(bucket.gradients())
    return update.keep_masked_still(bucket, run_alone(preconditioner.precondition(bucket, g)), g)


def _on_host(scalars: list[Tensor]) -> list[float]:
    """Read scalars in one transfer, also from several devices."""
    if len(scalars) < 2:
        return [scalar.item() for scalar in scalars]
    return torch.hstack([scalar.to(scalars[0].device) for scalar in scalars]).tolist()
