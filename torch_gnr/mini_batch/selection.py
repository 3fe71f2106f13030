"""The tensors that move in a step, with views of their small state that are made only once.

A *bucket* is a stack of parameters of one shape, and a *pack* is several small buckets in one flat
buffer. A bucket that is not stepped through a pack is *loose*.
"""

import itertools
import math
from typing import NamedTuple

from torch import Tensor

from ..graph.internals import foreach
from . import gradient_rank, tuning
from .adaptation import Adaptation, Measurements, Traits
from .buckets import Bucket
from .packs import Pack
from .preconditioner import FactorUpdate


class Numbers(NamedTuple):
    """The small tensors of the state, with one row for each parameter, and views of them."""

    table: Tensor  # (parameters, fields of `Adaptation`)
    samples: Tensor  # (parameters, 2, entries): a sample of the last direction, and its average.
    history: Tensor  # (parameters, steps, fields of `Measurements`)
    columns: Adaptation  # The columns of `table`.
    flat_history: Tensor  # (parameters, steps × fields)
    recent_history: Tensor  # `flat_history` without its oldest step.
    newest: Measurements  # The last step of the history.

    @classmethod
    def of(cls, table: Tensor, samples: Tensor, history: Tensor) -> "Numbers":
        """Make the views."""
        flat_history = history.flatten(1)
        return cls(
            table,
            samples,
            history,
            columns=Adaptation.from_table(table),
            flat_history=flat_history,
            recent_history=flat_history[:, history.shape[2] :],
            newest=Measurements(*history[:, -1].unbind(1)),
        )


class Selection:
    """The buckets that move in a step. The tensors have a row for each of their parameters."""

    def __init__(
        self,
        buckets: list[Bucket],
        packs: list[Pack],
        rows: Tensor | None,
        traits: Tensor,
        index_of: dict[Tensor, int],
    ) -> None:
        """Work out once what each step of these buckets would need to look up.

        `index_of` gives each parameter's place among all of the optimizer's.
        """
        self.buckets = buckets
        self.packs = packs  # Their buckets come first in `buckets`.
        self.loose = buckets[sum(len(pack.buckets) for pack in packs) :]
        parts: list[Pack | Bucket] = [*packs, *self.loose]
        self.counts = [len(part.parameters) for part in parts]  # For each pack or loose bucket.
        self.parameters = [parameter for bucket in buckets for parameter in bucket.parameters]
        self.entries = [entry for bucket in buckets for entry in bucket.entries]
        self.rows = rows  # Their rows of the model's numbers, or None for all of them.
        self.traits = traits  # (parameters, fields of `Traits`)
        self.indices = [index_of[parameter] for parameter in self.parameters]
        self.numels = [math.prod(bucket.widths) for bucket in buckets for _ in bucket.parameters]
        """Each parameter's count of entries, over all its shards."""
        # `timed_buckets` are enough to tell whether any periodic task is due in a step: of buckets
        # that share their age and their schedule, one stands for all.
        dense = [bucket for bucket in buckets if not bucket.may_be_sparse]
        timings = {(b.factor_age, b.update_interval, b.is_wide): b for b in dense}
        self.timed_buckets = [*timings.values(), *(b for b in buckets if b.may_be_sparse)]
        self.buckets_to_rank = [*filter(gradient_rank.can_change, buckets)]
        """The buckets for which a measurement of the gradient's rank could still matter."""
        # `Plan.factor_updates` for a step that updates no Kronecker factor.
        self.no_factor_updates: list[FactorUpdate | None] = [None] * len(self.loose)
        self.has_penalty = any(bucket.is_penalised for bucket in buckets)
        self.is_on_one_device = all(bucket.like.device == traits.device for bucket in buckets)

        self.has_started = all(entry["started"] for entry in self.entries)
        self.ones = traits.new_ones(len(traits), 1)  # Each step's `Measurements.is_counted`.
        # The weights of a new sample in the two rows of `Numbers.samples`.
        self.sample_weights = traits.new_tensor([[1.0], [tuning.MEAN_DIRECTION_WEIGHT]])
        self.rate = traits.new_zeros(len(traits))  # Each parameter's multiplier from `lr`.

        # Neighbouring parameters of one group share a slice of that vector.
        group_ids = (id(bucket.group) for bucket in buckets for _ in bucket.parameters)
        runs = [(group_id, len([*run])) for group_id, run in itertools.groupby(group_ids)]
        self._rate_groups = [group_id for group_id, _ in runs]
        self._rate_slices = self.rate.split([count for _, count in runs])
        self._rate_values: list[float] = []

    def set_rates(self, by_group: dict[int, float]) -> None:
        """Write `rate` in place, from each group's multiplier under the group's `id`.

        The values go in as scalar arguments, which, unlike a copy, do not wait for the device.
        """
        values = [by_group[group_id] for group_id in self._rate_groups]
        if values != self._rate_values:
            self.rate.zero_()
            foreach.add_(self._rate_slices, values)
            self._rate_values = values

    def trait_vectors(self) -> Traits:
        """View the columns of `traits`."""
        return Traits(*self.traits.unbind(1))
