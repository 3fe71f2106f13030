"""A step from `.grad`: it ties the update to the optimizer's groups and state.

An ordinary step reads from the device once, to see that the gradient is finite.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .. import frameworks, rates
from ..closure.batch import BatchModel
from ..graph.internals import is_flattened, local
from ..layout import Group, all_parameters, check_trainable, signature, working_dtype
from ..penalties import is_penalised
from ..report import Status, StepReport
from . import fisher, preconditioner, proximal, solve, state, step_size, update
from .adaptation import Adaptation
from .buckets import Bucket
from .collectives import Reducing, gather_rows, run_alone, run_coalesced
from .model import PackedModel, Selection
from .reporting import StepRecord
from .signals import POOLED_TOTALS, Measurements, compare_directions
from .state import State
from .step_size import Coefficients


class Gradients(NamedTuple):
    """The finite gradients of the buckets that are about to move."""

    selection: Selection
    matrices: list[Tensor]  # The step consumes them, so that their memory is freed early.
    norms: Tensor
    loss: float | None  # As it was given,
    added_loss: float  # and what weight decay and a penalty add to it.


class Taken(NamedTuple):
    """A step that has moved the parameters."""

    record: StepRecord | None  # None if no tensor had both a gradient and a rate.
    steps: dict[Bucket, Tensor]
    coefficients: dict[Bucket, Coefficients]
    solution: solve.Solution | None = None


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
        """Find the buckets that have gradients and a rate. A bucket moves whole or not at all."""
        moving = []
        intermittent = []
        for bucket in self.model().buckets:
            pairs = zip(bucket.parameters, bucket.entries, strict=True)
            idle = [entry for parameter, entry in pairs if parameter.grad is None]
            if len(idle) < len(bucket.parameters) and bucket.group["lr"]:
                moving.append(bucket)
                intermittent += idle
        if not intermittent:
            return moving
        for entry in intermittent:
            entry["intermittent"] = True
        self.reserve(always=True)
        return self._moving_buckets()

    def read(self, loss: Tensor | None, needs_loss: bool = False) -> Gradients | None:
        """Collect `.grad`. Return None if it is not finite, or if a loss that is needed is not."""
        moving = self._moving_buckets()
        assert self._model is not None
        matrices = [bucket.gradients() for bucket in moving]
        norms = self._joined(run_coalesced([*map(update.gradient_norms, moving, matrices)]))
        numbers = [norms.sum()]
        if loss is not None:
            numbers += [loss, *self._added_losses(moving)]
        total_norm, *losses = _on_host(numbers)
        if not math.isfinite(total_norm) or (needs_loss and not all(map(math.isfinite, losses))):
            return None
        given = losses[0] if losses else None
        return Gradients(self._model.select(moving), matrices, norms, given, sum(losses[1:]))

    def _added_losses(self, buckets: Sequence[Bucket]) -> list[Tensor]:
        pulled = [bucket for bucket in buckets if bucket.coupled_decay or bucket.is_penalised]
        return run_coalesced([proximal.added_loss(bucket) for bucket in pulled])

    def added_loss(self, buckets: Sequence[Bucket]) -> float:
        """Return what weight decay and penalties add to the loss now."""
        return sum(_on_host(self._added_losses(buckets)))

    def _joined(self, vectors: list[Tensor]) -> Tensor:
        """Concatenate the buckets' figures along their last dimension, beside the table."""
        assert self._model is not None
        table = self._model.table
        return torch.cat([v.to(table) for v in vectors], -1) if vectors else table.new_zeros(0)

    def step(
        self,
        gradients: Gradients,
        from_graph: fisher.GraphMoments | None = None,
        is_trial: bool = False,
        batch: BatchModel | None = None,
    ) -> Taken:
        """Move the parameters. A trial leaves the momentum as it is, until `accept` is called.

        With a `batch`, the direction is solved for by CG on its curvature.
        """
        model, selection = self._model, gradients.selection
        assert model is not None
        rate = self._rate_vector(selection)
        if not selection.buckets:
            self.sit_out()
            return Taken(None, {}, {})
        if not all([entry["started"] for b in selection.buckets for entry in b.entries]):
            model.start_new_tensors(selection.buckets)
        if from_graph:
            model.warm_up_heads(selection, from_graph, rate)
            for bucket in selection.buckets:
                fisher.update_factors(bucket, from_graph)

        table = model.table.clone() if selection.rows is None else model.table[selection.rows]
        directions = self._directions(gradients, table)
        products = self._joined([direction.products for direction in directions])
        rows = slice(None) if selection.rows is None else selection.rows
        samples = torch.cat([direction.sample.to(table) for direction in directions])
        seen = Adaptation.from_table(table).observations
        model.samples[rows], cosines = compare_directions(model.samples[rows], samples, seen)
        measured = Measurements(*products.unbind(), *cosines.unbind(1), gradients.norms)  # type: ignore[call-arg]
        wrapper = frameworks.sharding_optimizer()
        gather = partial(gather_rows, process_group=wrapper and wrapper.process_group)
        adapted, coefficients = step_size.adapt(
            Adaptation.from_table(table), measured, selection.traits, rate, gather
        )
        model.table[rows] = adapted.to_table()

        by_bucket = _by_bucket(coefficients, adapted, selection)
        moved = [direction.p for direction in directions]
        solution = None
        if batch is not None:
            solution = solve.solve(batch, by_bucket, moved)
            moved = [p.clone() for p in solution.p]
            coefficients = coefficients.lengthened(solution.gamma_factor)
            by_bucket = _by_bucket(coefficients, adapted, selection)
        pairs = zip(selection.buckets, moved, strict=True)
        moves = run_coalesced([update.move(b, p, by_bucket[b], is_trial) for b, p in pairs])
        for bucket in selection.buckets:
            for entry in bucket.entries:
                entry["factor_age"] += 1
        record = StepRecord(
            adapted,
            measured,
            coefficients,
            g_dot_moved=self._joined(solution.g_dot_p) if solution else measured.g_dot_p,
            step_squares=self._joined([squares for _, squares in moves]),
            entries=[math.prod(b.widths) for b in selection.buckets for _ in b.parameters],
            indices=selection.indices,
            parameter_count=model.parameter_count,
            gamma_factor=solution.gamma_factor if solution else 1.0,
        )
        steps = {b: steps for b, (steps, _) in zip(selection.buckets, moves, strict=True)}
        return Taken(record, steps, by_bucket, solution)

    @staticmethod
    def _directions(gradients: Gradients, table: Tensor) -> list[update.Direction]:
        """Precondition each bucket's gradients, and let go of those as it is done."""

        def of_bucket(bucket: Bucket, rows: Tensor) -> Reducing[update.Direction]:
            return (yield from update.find_direction(bucket, gradients.matrices.pop(0), rows))

        selection = gradients.selection
        return run_coalesced([*map(of_bucket, selection.buckets, table.split(selection.counts))])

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

    def sit_out(self) -> None:
        """Take part in a step that moves nothing here, so that no other rank of ZeRO waits."""
        wrapper = frameworks.sharding_optimizer()
        if wrapper is not None:
            parameters = all_parameters(wrapper.param_groups)
            like = local(parameters[0]).new_zeros((), dtype=working_dtype(parameters))
            gather_rows(like.new_zeros(POOLED_TOTALS), wrapper.process_group)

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

    def _resting_gamma(self) -> float:
        """Return the mean γ that the next step starts from."""
        if self._model is None:
            return self._multiplier
        resting = Adaptation.from_table(self._model.table)
        relative = (resting.gamma * resting.trust / resting.size).nan_to_num(0, 0, 0)
        mean = (relative * resting.active_entries).sum() / resting.active_entries.sum()
        return float(mean.nan_to_num(self._multiplier))


def _direction(bucket: Bucket) -> Tensor:
    """Precondition `.grad` with the factors as they stand."""
    g = bucket.objective_gradients(bucket.gradients())
    return update.keep_masked_still(bucket, run_alone(preconditioner.precondition(bucket, g)), g)


def _by_bucket(
    coefficients: Coefficients, adapted: Adaptation, selection: Selection
) -> dict[Bucket, Coefficients]:
    """Split the coefficients into tensors of (parameters, 1, 1), on each bucket's device."""
    found = {}
    parts = torch.stack(coefficients)[..., None, None].split(selection.counts, 1)
    first_row = 0
    for bucket, part in zip(selection.buckets, parts, strict=True):
        own = Coefficients(*part.to(bucket.like).unbind())
        if bucket.active_rows is not None:
            # A row's momentum moves only in its share of the steps, so each of those weighs more.
            in_batch = max(1, len(bucket.active_rows) * bucket.widths[1])
            active = adapted.active_entries[first_row].to(own.scale)
            weight = (own.momentum_weight * active / in_batch).clamp_(max=1)
            own = own._replace(momentum_weight=weight)
        found[bucket] = own
        first_row += len(bucket.parameters)
    return found


def _on_host(scalars: list[Tensor]) -> list[float]:
    """Read scalars in one transfer, also from several devices."""
    if len(scalars) < 2:
        return [scalar.item() for scalar in scalars]
    return torch.hstack([scalar.to(scalars[0].device) for scalar in scalars]).tolist()
