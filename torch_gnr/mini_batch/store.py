"""Keeps the entries of `Optimizer.state`, and their packed views, in line with the groups.

The views are those of `PackedModel`: *buckets*, which stack parameters of one shape, and *packs*,
which hold several small buckets in one flat buffer.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .. import frameworks
from ..graph.internals import is_fsdp_flattened
from ..layout import Group, all_parameters, check_trainable, groups_signature
from ..penalties import is_penalised
from . import state
from .buckets import Bucket
from .model import PackedModel
from .packs import Pack
from .state import State


class StateStore:
    """Makes an entry for each parameter, and packs the entries again when anything changes."""

    def __init__(self, metric: str, multiplier: float) -> None:
        """Make an empty store. `multiplier` is the optimizer's `gamma`. Call `bind` before use."""
        self._metric = metric
        self._multiplier = multiplier
        self.packed: PackedModel | None = None  # As it was last made. It may be out of date.
        self.is_compiled = False  # Whether the last step without a closure was to be compiled.
        self._reserved_for: object = None  # The `_signature` at the last `reserve`.
        self._owners: dict[Tensor, Group] = {}  # The group that each entry was reserved for.

    def bind(self, groups: Sequence[Group], optimizer_state: State) -> None:
        """Point at the optimizer's current groups and state, which `load_state_dict` replaces."""
        self.groups = groups
        self.state = optimizer_state

    def _signature(self) -> object:
        """Return a value that changes whenever the entries must be reserved and packed again."""
        kinds = [(is_penalised(group), group["penalty"] is None) for group in self.groups]
        return (
            kinds,
            groups_signature(self.groups),
            id(self.state),
            len(self.state),
            self.is_compiled,
        )

    def _members(self) -> list[tuple[Group, list[Tensor]]]:
        """List each group with its trainable parameters. A shared one belongs to its last group."""
        owners = {p: group for group in self.groups for p in group["params"] if p.requires_grad}
        check_trainable(list(owners))
        if any(map(is_fsdp_flattened, owners)):
            raise ValueError(
                "FullyShardedDataParallel (FSDP1) flattens the layers, whose shapes this optimizer "
                "needs. Shard the model with torch.distributed.fsdp.fully_shard (FSDP2)."
            )
        return [(g, [p for p in owners if owners[p] is g and p.numel()]) for g in self.groups]

    def reserve(self, afresh: bool = False, always: bool = False) -> None:
        """Give each parameter its entry, so that a checkpoint fits any optimizer of this model.

        With `afresh`, mini-batch steps that were taken so far are forgotten. Otherwise this does
        nothing while the groups and the state are unchanged, unless `always` is true. Whenever it
        acts, it drops the packed views, which `model` makes again.
        """
        afresh = afresh and any(entry.get("started") for entry in self.state.values())
        if not (afresh or always or self._reserved_for != self._signature()):
            return
        # A tensor that this run found new is not taken for a trained one if it starts again.
        known_new = set() if afresh else self._new_parameters()
        if afresh:
            for entry in self.state.values():
                state.forget(entry)
        for group, members in self._members():
            for p in members:
                state.complete(self.state.setdefault(p, {}), p, group, self._metric)
                self.state[p]["is_new"] |= p in known_new
                self._owners[p] = group
        self.drop_removed(spare_hidden_groups=True)
        if self.packed is not None:
            self.packed.warn_of_masked_steps()
        self.packed = None
        self._reserved_for = self._signature()

    def mark_solved(self, parameters: Sequence[Tensor]) -> None:
        """Note that full-batch steps have fitted these, so that they never count as new weights."""
        for parameter in parameters:
            self.state[parameter]["solved"] = True

    def _new_parameters(self) -> set[Tensor]:
        """Return the parameters that were found untrained at their first step."""
        buckets = self.packed.buckets if self.packed else []
        pairs = (pair for b in buckets for pair in zip(b.parameters, b.entries, strict=True))
        return {parameter for parameter, entry in pairs if entry.get("is_new")}

    def drop_removed(self, spare_hidden_groups: bool) -> None:
        """Free the entries of parameters that are in no group.

        A wrapper may show only one group to each call of `step`. With `spare_hidden_groups`, a
        parameter keeps its entry while it is still in such a group that is not shown.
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
        """Return the packed views, which are made again if the groups or the state have changed."""
        model = self.packed
        if model and self._reserved_for == self._signature() and model.is_current(self.state):
            return model
        frameworks.refuse_deepspeed_partitions()
        self.reserve(always=True)
        return self._pack()

    @torch.no_grad()
    def _pack(self) -> PackedModel:
        """Make the buckets and packs from the current groups and state, and keep them."""
        wrapper = frameworks.calling_zero_optimizer()
        self.packed = PackedModel(
            self._members(),
            self.state,
            whole_groups=wrapper.param_groups if wrapper else self.groups,
            multiplier=self._multiplier,
            is_partial=wrapper is not None,
            is_compiled=self.is_compiled,
        )
        return self.packed

    def moving_buckets(self) -> tuple[PackedModel, list[Bucket]]:
        """Return the packed views, and the buckets in them that have gradients and `lr` ≠ 0.

        A bucket or a pack moves whole. So if only some of its parameters lack a gradient, those are
        marked "intermittent", which gives each a bucket of its own, and all is packed again.
        """
        model = self.model()
        if all([parameter.grad is not None for parameter in model.parameters]):
            return model, [bucket for bucket in model.buckets if bucket.group["lr"]]
        intermittent = []
        parts: list[Pack | Bucket] = [*model.packs, *model.buckets]
        for part in parts:
            idle = [p for p in part.parameters if p.grad is None]
            if len(idle) < len(part.parameters):
                intermittent += idle
        if not intermittent:
            active = (bucket for bucket in model.buckets if bucket.parameters[0].grad is not None)
            return model, [bucket for bucket in active if bucket.group["lr"]]
        for parameter in intermittent:
            self.state[parameter]["intermittent"] = True
        self.reserve(always=True)
        return self.moving_buckets()
