"""All the tensors that the step moves: their buckets, and the table of their `Adaptation`.

A *bucket* is a stack of parameters of one shape, and a *pack* is several small buckets in one flat
buffer. A bucket in no pack is *loose*. The table has a row for each parameter, with the numbers
that choose its step size γ. A *selection* is the buckets that move in one step. `shapes.py` says
what counts as a *vocabulary* and as a *lone number*, and `start.py` which tensors are *new*.
"""

import math
import operator
import warnings
from collections.abc import Sequence
from itertools import chain

import torch
from torch import Tensor

from ..graph.internals import is_plain_tensor, local_shard, mark_static
from ..layout import Group, all_parameters, working_dtype
from ..report import NOT_FINITE_EARLIER_MESSAGE
from . import adaptation, buckets, packs, start, step_size, tuning
from .adaptation import Adaptation, Traits
from .buckets import Bucket
from .fisher import MomentsByParameter
from .packs import Pack
from .selection import Numbers, Selection
from .shapes import ModelShapes, matrix_shape
from .state import HISTORY_SHAPE, SAMPLE_ENTRIES, Entry, State

_VIEWS_IN_ENTRY = operator.itemgetter("adaptation", "samples", "history", "exp_avg")
_STEPS_TO_SEE_A_SCHEDULE = 2  # A schedule has changed the learning rate by the second step.
_SAME_RATE_TOLERANCE = 1e-6  # Learning rates this close, relatively, differ only by rounding.


class PackedModel:
    """Views of the optimizer's state, which must be made again when someone replaces that."""

    def __init__(
        self,
        members: Sequence[tuple[Group, list[Tensor]]],
        state: State,
        whole_groups: Sequence[Group],
        multiplier: float,
        is_partial: bool,
        is_compiled: bool,
    ) -> None:
        """Sort the `members` into buckets and packs, and make their state views of those.

        `members` has each group with its trainable parameters. `multiplier` is the optimizer's
        `gamma` option.

        If `is_partial` is true, as under ZeRO, other processes move the rest of `whole_groups`.
        If `is_compiled` is true, there are no packs: the compiler fuses small operations by itself.
        """
        self.is_partial = is_partial
        # Whether the buckets must be made again, since a parameter's schedule of updates changed.
        self.is_out_of_date = False
        self._is_compiled = is_compiled
        self._shapes = ModelShapes(all_parameters(whole_groups))
        self._multiplier = multiplier
        self._index_of = {p: k for k, p in enumerate(all_parameters([g for g, _ in members]))}
        self.parameter_count = len(self._index_of)
        self.packs: list[Pack] = []
        loose = []
        for group, parameters in members:
            own_buckets = buckets.make_buckets(parameters, group, state, self._shapes)
            own_packs = [] if is_compiled else packs.make_packs(own_buckets)
            packed = {bucket for pack in own_packs for bucket in pack.buckets}
            self.packs += own_packs
            loose += [bucket for bucket in own_buckets if bucket not in packed]
        self.buckets = [bucket for pack in self.packs for bucket in pack.buckets] + loose
        parameters = [p for bucket in self.buckets for p in bucket.parameters]
        self.parameters = parameters
        entries = [state[p] for p in parameters]

        # The table lives beside the first parameter, also if the model spans several devices.
        device = local_shard(parameters[0]).device if parameters else torch.device("cpu")
        self.is_cpu = device.type == "cpu"
        has_own_penalty = any(group["penalty"] is not None for group, _ in members)
        self.runs_foreign_code = has_own_penalty or not all(map(is_plain_tensor, parameters))
        """Whether a step calls the user's penalty, or a tensor subclass such as `DTensor`."""
        like = torch.empty(0, dtype=working_dtype(parameters), device=device)
        self.table = _adopt(entries, "adaptation", like.view(0, len(Adaptation._fields)))
        self._samples = _adopt(entries, "samples", like.view(0, 2, SAMPLE_ENTRIES))
        self._history = _adopt(entries, "history", like.view(0, *HISTORY_SHAPE))
        self._numbers = Numbers.of(self.table, self._samples, self._history)
        traits = like.new_tensor([self._traits_of(p) for p in parameters])
        self._traits = traits.view(-1, len(Traits._fields))
        self.has_masked_a_step = torch.zeros((), dtype=torch.bool, device=device)

        self._rows_of: dict[Bucket, range] = {}
        self.table_of: dict[Bucket, Tensor] = {}  # Each bucket's rows of the table.
        first_row = 0
        for bucket in self.buckets:
            last_row = first_row + len(bucket.parameters)
            self._rows_of[bucket] = range(first_row, last_row)
            self.table_of[bucket] = self.table[first_row:last_row]
            first_row = last_row
        self._selections: dict[bool, Selection] = {}  # The last answers of `select`.
        # The fingerprint holds ids. These references keep other objects from reusing them.
        self._remembered = [*entries, *map(_VIEWS_IN_ENTRY, entries)]
        self._fingerprint = _fingerprint(entries)
        if is_compiled:
            mark_static([self.table, self._samples, self._history, self.has_masked_a_step])
            mark_static(tensor for bucket in self.buckets for tensor in bucket.changing_tensors())

    def is_current(self, state: State) -> bool:
        """Tell whether the state still holds these views. Wrappers may replace them."""
        try:
            return _fingerprint([*map(state.get, self.parameters)]) == self._fingerprint  # type: ignore[list-item]
        except (KeyError, TypeError):
            return False

    def warn_of_masked_steps(self) -> None:
        """Warn if a step since the last call was masked. The host waits for the answer.

        A masked step has made itself a no-op on the device, because its gradient was not finite.
        """
        if not self.table.is_meta and self.has_masked_a_step:
            self.has_masked_a_step.zero_()
            warnings.warn(NOT_FINITE_EARLIER_MESSAGE, RuntimeWarning, stacklevel=1)

    def _first_gamma(self, parameter: Tensor) -> float:
        """Return the least γ over the size that a new tensor starts with in a shallow model.

        A vocabulary's rows are looked up one at a time, so its width does not count.
        """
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
        """Return the selection of the `moving` buckets. It is cached, since it seldom changes.

        Without `uses_packs`, all its buckets are loose.
        """
        known = self._selections.get(uses_packs)
        if known is not None and known.buckets == moving:
            return known
        rows = None
        traits = self._traits
        if moving != self.buckets:
            numbers = [row for bucket in moving for row in self._rows_of[bucket]]
            rows = torch.tensor(numbers, dtype=torch.int64, device=self.table.device)
            traits = traits[rows]
        own_packs = [pack for pack in self.packs if uses_packs and pack.buckets[0] in moving]
        selection = Selection(moving, own_packs, rows, traits, self._index_of)
        if self._is_compiled:
            mark_static(
                [selection.rate, selection.traits, selection.ones, selection.sample_weights]
            )
        self._selections[uses_packs] = selection
        return selection

    def numbers(self, selection: Selection) -> Numbers:
        """Return the selection's rows of the small state. After changing them, call `store`."""
        if selection.rows is not None:
            rows = selection.rows
            return Numbers.of(self.table[rows], self._samples[rows], self._history[rows])
        if self._is_compiled:  # A graph's inputs must not be views of each other.
            return Numbers.of(self.table, self._samples, self._history)
        return self._numbers

    def write_back(self, selection: Selection, numbers: Numbers) -> None:
        """Write the selection's rows back, if they are copies."""
        if selection.rows is not None:
            self.table[selection.rows] = numbers.table
            self._samples[selection.rows] = numbers.samples
            self._history[selection.rows] = numbers.history

    def start_new_tensors(self, moving: Selection) -> None:
        """Choose where γ starts, for each tensor that takes its first step."""
        inspector = start.Inspector(self._shapes)
        for parameter, entry in zip(moving.parameters, moving.entries, strict=True):
            if not entry["started"]:
                self._start(parameter, entry, inspector)
        moving.has_started = True

    def warm_up_last_layers(self, moving: Selection, from_graph: MomentsByParameter) -> None:
        """Give the small last layer of a new network a long warm-up, unless `lr` has a schedule.

        While the features change quickly, that layer's steps mostly add noise. A schedule anneals
        the noise, and shows as a change of `lr` in the second step. So this acts only in a tensor's
        first two steps. `from_graph` marks each weight as "hidden" or "last".
        """
        young = [
            bucket for bucket in moving.buckets if bucket.factor_age < _STEPS_TO_SEE_A_SCHEDULE
        ]
        entries = {p: e for b in young for p, e in zip(b.parameters, b.entries, strict=True)}
        hidden = {p for p in entries if "hidden" in from_graph.get(p, ())}
        heads = {p for p in entries if "last" in from_graph.get(p, ())} - hidden
        if not heads or not hidden or not all(entries[p]["is_new"] for p in hidden | heads):
            return
        ratio = sum(p.numel() for p in hidden) / sum(p.numel() for p in heads)
        steps = min(tuning.LONGEST_HEAD_WARM_UP, max(1, tuning.HEAD_WARM_UP * ratio**2))
        for parameter, rate in zip(moving.parameters, moving.rate, strict=True):
            if parameter in heads:
                own = Adaptation.from_table(entries[parameter]["adaptation"])
                has_stepped = own.steps > 0
                is_same_rate = own.rate.isclose(rate, rtol=_SAME_RATE_TOLERANCE, atol=0)
                is_scheduled = has_stepped & ~is_same_rate
                own.warm_up.fill_(steps).masked_fill_(is_scheduled, 1)

    def _start(self, parameter: Tensor, entry: Entry, inspector: start.Inspector) -> None:
        """Write a tensor's first row of the table, from what its values show.

        Its *caution* multiplies the lower edge of the *envelope*, the interval that limits γ.
        """
        found = inspector.start_of(parameter)
        entry["is_new"] = entry["is_new"] or (found.is_new and not entry["solved"])
        caution = found.caution_if_new
        warm_up = 1.0
        if not entry["is_new"]:
            caution = inspector.caution_if_trained(parameter)
            warm_up = inspector.warm_up_if_trained()
        saved = Adaptation.from_table(entry["adaptation"].cpu())
        # A γ from a checkpoint of an earlier format must not jump up to the envelope's lower edge.
        if saved.gamma > 0:
            decay = float(step_size.decay(saved.clock, saved.norm_over_peak))
            lower_edge = self._first_gamma(parameter) * found.size * decay
            caution = min(caution, float(saved.gamma) / lower_edge)
        values = {name: float(value) for name, value in saved._asdict().items()}
        values.update(first_size=found.size, first_rms=found.rms, rms=found.rms, caution=caution)
        values.update(warm_up=warm_up, active_entries=math.prod(matrix_shape(parameter)))
        entry["adaptation"].copy_(adaptation.initial_row(self.table, **values))
        entry["started"] = True


def _fingerprint(entries: list[Entry]) -> list[int]:
    """Return numbers that change if someone replaces an entry or its tensors, or adds a key.

    One address for each entry is enough: a wrapper that moves one tensor's data moves them all.
    """
    objects = chain(entries, *map(_VIEWS_IN_ENTRY, entries))
    addresses = [entry["samples"].data_ptr() for entry in entries]
    return [*map(id, objects), *map(len, entries), *addresses]


def _adopt(entries: list[Entry], key: str, empty: Tensor) -> Tensor:
    """Stack one tensor of each entry like `empty`, and leave a view of the stack in its place."""
    stacked = torch.stack([entry[key].to(empty) for entry in entries]) if entries else empty
    for entry, row in zip(entries, stacked, strict=True):
        entry[key] = row
    return stacked
