"""All the tensors that the step moves: their buckets, and the table of their `Adaptation`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..graph.internals import local
from ..layout import Group, all_parameters, working_dtype
from . import adaptation, buckets, packs, start, step_size, tuning
from .adaptation import Adaptation, Traits
from .buckets import Bucket
from .fisher import GraphMoments
from .packs import Pack
from .shapes import ModelShapes, matrix_shape
from .state import HISTORY_SHAPE, SAMPLE_ENTRIES, Entry, State


class Selection(NamedTuple):
    """The buckets that move in a step. The vectors have an entry for each of their parameters."""

    buckets: list[Bucket]
    packs: list[Pack]  # They hold the first of those buckets,
    loose: list[Bucket]  # and these are the others.
    counts: list[int]  # How many parameters each pack has, and then each loose bucket.
    rows: Tensor | None  # Their rows of the table, or None for all of them.
    traits: Traits
    ones: Tensor
    indices: list[int]  # Each parameter's place among all of the optimizer's,
    sizes: list[int]  # and how many entries it has.


class Numbers(NamedTuple):
    """The small tensors of the state, with one row for each parameter."""

    table: Tensor
    samples: Tensor
    history: Tensor
    columns: Adaptation  # Views of the table.


class PackedModel:
    """Views of the optimizer's state, which must be made again when someone replaces that."""

    def __init__(
        self,
        members: Sequence[tuple[Group, list[Tensor]]],
        state: State,
        whole_groups: Sequence[Group],
        multiplier: float,
    ) -> None:
        """`whole_groups` also has the parameters that other processes move, as under ZeRO."""
        self._shapes = ModelShapes(all_parameters(whole_groups))
        self._multiplier = multiplier
        self._index_of = {p: k for k, p in enumerate(all_parameters([g for g, _ in members]))}
        self.parameter_count = len(self._index_of)
        self.packs: list[Pack] = []
        loose = []
        for group, parameters in members:
            own_buckets = buckets.pack(parameters, group, state, self._shapes)
            own_packs = packs.pack(own_buckets)
            packed = {bucket for pack in own_packs for bucket in pack.buckets}
            self.packs += own_packs
            loose += [bucket for bucket in own_buckets if bucket not in packed]
        self.buckets = [bucket for pack in self.packs for bucket in pack.buckets] + loose
        parameters = [p for bucket in self.buckets for p in bucket.parameters]
        entries = [state[p] for p in parameters]

        # The table lives beside the first parameter, also if the model spans several devices.
        device = local(parameters[0]).device if parameters else torch.device("cpu")
        like = torch.empty(0, dtype=working_dtype(parameters), device=device)
        self.table = _adopt(entries, "adaptation", like.view(0, len(Adaptation._fields)))
        samples = _adopt(entries, "samples", like.view(0, 2, SAMPLE_ENTRIES))
        history = _adopt(entries, "history", like.view(0, *HISTORY_SHAPE))
        self._numbers = Numbers(self.table, samples, history, Adaptation.from_table(self.table))
        self.sample_weights = like.new_tensor([[1.0], [tuning.MEAN_DIRECTION_WEIGHT]])
        traits = like.new_tensor([self._traits_of(p) for p in parameters])
        self._traits = traits.view(-1, len(Traits._fields))

        self.rows_of: dict[Bucket, range] = {}
        first_row = 0
        for bucket in self.buckets:
            self.rows_of[bucket] = range(first_row, first_row + len(bucket.parameters))
            first_row += len(bucket.parameters)
            bucket.remember_entries()
        self._selections: dict[bool, Selection] = {}

    def is_current(self, state: State) -> bool:
        """Tell whether the state still holds these views."""
        return all([bucket.is_current(state) for bucket in self.buckets])

    def _first_gamma(self, parameter: Tensor) -> float:
        """A vocabulary's rows are looked up one at a time, so its width does not count."""
        is_vocabulary = self._shapes.is_vocabulary(parameter)
        width = 1.0 if is_vocabulary else start.width_factor(parameter)
        return self._multiplier * tuning.FIRST_GAMMA * width

    def _traits_of(self, parameter: Tensor) -> list[float]:
        """Return the tensor's numbers in the order of `Traits`."""
        depth_power = 0.0 if self._shapes.is_vocabulary(parameter) else tuning.DEPTH_POWER
        is_lone = self._shapes.is_lone_number(parameter)
        gamma_limit = self._multiplier * tuning.LONE_GAMMA if is_lone else math.inf
        return [self._first_gamma(parameter), depth_power, gamma_limit, float(parameter.ndim > 1)]

    def select(self, moving: list[Bucket], uses_packs: bool) -> Selection:
        """Describe a step of these buckets. The last answer is kept, since it seldom changes."""
        known = self._selections.get(uses_packs)
        if known is not None and known.buckets == moving:
            return known
        rows = None
        traits = self._traits
        if moving != self.buckets:
            numbers = [row for bucket in moving for row in self.rows_of[bucket]]
            rows = torch.tensor(numbers, dtype=torch.int64, device=self.table.device)
            traits = traits[rows]
        own_packs = [pack for pack in self.packs if uses_packs and pack.buckets[0] in moving]
        loose = moving[sum(len(pack.buckets) for pack in own_packs) :]
        parts: list[Pack | Bucket] = [*own_packs, *loose]
        self._selections[uses_packs] = Selection(
            buckets=moving,
            packs=own_packs,
            loose=loose,
            counts=[len(part.parameters) for part in parts],
            rows=rows,
            traits=Traits(*traits.unbind(1)),
            ones=traits.new_ones(len(traits)),
            indices=[self._index_of[p] for bucket in moving for p in bucket.parameters],
            sizes=[math.prod(bucket.widths) for bucket in moving for _ in bucket.parameters],
        )
        return self._selections[uses_packs]

    def numbers(self, selection: Selection) -> Numbers:
        """Return the selection's rows. After changing them, call `store`."""
        if selection.rows is None:
            return self._numbers
        table, samples, history = (tensor[selection.rows] for tensor in self._numbers[:3])
        return Numbers(table, samples, history, Adaptation.from_table(table))

    def store(self, selection: Selection, numbers: Numbers) -> None:
        """Write the selection's rows back, if they are copies."""
        if selection.rows is not None:
            for tensor, rows in zip(self._numbers[:3], numbers[:3], strict=True):
                tensor[selection.rows] = rows

    def start_new_tensors(self, moving: list[Bucket]) -> None:
        """Set the first size and the caution of each tensor that takes its first step."""
        inspector = start.Inspector(self._shapes)
        for bucket in moving:
            for parameter, entry in zip(bucket.parameters, bucket.entries, strict=True):
                if not entry["started"]:
                    self._start(parameter, entry, inspector)

    def warm_up_heads(self, moving: Selection, from_graph: GraphMoments, rates: Tensor) -> None:
        """Give the small last layer of a new network a long warm-up, unless `lr` has a schedule.

        While the features change quickly, its steps mostly add noise. A schedule takes that out by
        the end, and shows in the second step. Later steps change nothing here.
        """
        young = [bucket for bucket in moving.buckets if bucket.factor_age < 2]
        entries = {p: e for b in young for p, e in zip(b.parameters, b.entries, strict=True)}
        hidden = {p for p in entries if "hidden" in from_graph.get(p, ())}
        heads = {p for p in entries if "head" in from_graph.get(p, ())} - hidden
        if not heads or not hidden or not all(entries[p]["is_new"] for p in hidden | heads):
            return
        ratio = sum(p.numel() for p in hidden) / sum(p.numel() for p in heads)
        steps = min(tuning.LONGEST_HEAD_WARM_UP, max(1, tuning.HEAD_WARM_UP * ratio**2))
        parameters = [p for bucket in moving.buckets for p in bucket.parameters]
        for parameter, rate in zip(parameters, rates, strict=True):
            if parameter in heads:
                own = Adaptation.from_table(entries[parameter]["adaptation"])
                is_scheduled = (own.steps > 0) & ~own.rate.isclose(rate, rtol=1e-6, atol=0)
                own.warm_up.fill_(steps).masked_fill_(is_scheduled, 1)

    def _start(self, parameter: Tensor, entry: Entry, inspector: start.Inspector) -> None:
        found = inspector.start_of(parameter)
        entry["is_new"] = entry["is_new"] or (found.is_new and not entry["solved"])
        caution = found.caution_if_new
        warm_up = 1.0
        if not entry["is_new"]:
            caution = inspector.caution_if_trained(parameter)
            warm_up = inspector.warm_up_if_trained()
        saved = Adaptation.from_table(entry["adaptation"].cpu())
        if saved.gamma > 0:  # It comes from an earlier format, and must not jump to the envelope.
            decay = float(step_size.decay(saved.clock, saved.norm_over_peak))
            lower_edge = self._first_gamma(parameter) * found.size * decay
            caution = min(caution, float(saved.gamma) / lower_edge)
        values = {name: float(value) for name, value in saved._asdict().items()}
        values.update(first_size=found.size, first_rms=found.rms, rms=found.rms, caution=caution)
        values.update(warm_up=warm_up, active_entries=math.prod(matrix_shape(parameter)))
        entry["adaptation"].copy_(adaptation.initial_row(self.table, **values))
        entry["started"] = True


def _adopt(entries: list[Entry], key: str, empty: Tensor) -> Tensor:
    """Stack one tensor of each entry like `empty`, and leave a view of the stack in its place."""
    stacked = torch.stack([entry[key].to(empty) for entry in entries]) if entries else empty
    for entry, row in zip(entries, stacked, strict=True):
        entry[key] = row
    return stacked
