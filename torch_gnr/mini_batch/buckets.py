"""Buckets: parameters of one shape, stacked so that each operation serves them all.

Their entries in the optimizer's state become views of the bucket's tensors. Which parameters share
a bucket changes no step, but for rounding.

The *factors* are the preconditioner's two Kronecker factors, over a parameter's rows and over its
columns. The *working dtype* is the parameter's real dtype, and at least float32. `schedule.py` says
which layers are *wide*, and `state.py` what the keys of an entry mean.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..graph.internals import gradient_of, is_dtensor, local_shard, sharded_like
from ..layout import Group, as_real, working_dtype
from ..penalties import is_penalised
from . import factors, rounding, schedule, shapes, tuning
from .collectives import Shard, shard_along
from .state import FACTOR_KEYS, SAMPLE_ENTRIES, SIDES, State, momentum_dtype, sample_stride

_CPU_ENTRIES = 2**18  # A larger bucket falls out of a CPU's cache.
_DEVICE_ENTRIES = 2**25  # Other devices gain from fewer launches, at the cost of scratch memory.
_LEAST_SPARSE_ENTRIES = 2**17  # A smaller embedding is stepped whole, whatever its gradient.


def _may_step_sparsely(parameter: Tensor) -> bool:
    """Tell whether it is an embedding so large that only a sparse gradient's rows should move."""
    is_large = parameter.numel() > _LEAST_SPARSE_ENTRIES
    return is_large and shapes.is_tall_embedding(parameter) and not parameter.is_complex()


def make_buckets(
    parameters: Sequence[Tensor], group: Group, state: State, model: shapes.ModelShapes
) -> list["Bucket"]:
    """Put the parameters of a group into buckets.

    Those that share one have the same shape, dtype, device and sharding, and update their factors
    in the same steps. One that is penalised, may step sparsely or at times lacks a gradient is
    alone in its bucket.
    """
    memberships: list[list[Tensor]] = []
    open_buckets: dict[object, list[Tensor]] = {}
    for p in parameters:
        if is_penalised(group) or state[p]["intermittent"] or _may_step_sparsely(p):
            memberships.append([p])
            continue
        sharding = getattr(p, "device_mesh", None), getattr(p, "placements", None)
        width = schedule.effective_width(min(shapes.matrix_shape(p)), state[p]["gradient_rank"])
        timing = state[p]["factor_age"], state[p]["graph_age"], schedule.update_interval(width)
        kind = p.shape, p.dtype, p.device, sharding, timing
        # All processes must form the same buckets, so shards count as even.
        entries = p.numel() / (p.device_mesh.size() if is_dtensor(p) else 1)  # type: ignore[attr-defined]
        capacity = _CPU_ENTRIES if p.is_cpu else _DEVICE_ENTRIES
        if kind not in open_buckets or (len(open_buckets[kind]) + 1) * entries > capacity:
            open_buckets[kind] = []
            memberships.append(open_buckets[kind])
        open_buckets[kind].append(p)
    return [Bucket(members, group, state, model.reads_data(members[0])) for members in memberships]


class Bucket:
    """Parameters of one shape, dtype and group, with their momenta and Kronecker factors.

    A bucket's *matrices* are any stack of the shape (parameters, rows, columns).
    They hold what this process works on: a shard, or the rows that a sparse gradient has.

    Attributes:
        entries: Each parameter's entry in the optimizer's state.
        widths: The rows and the columns of one whole parameter, seen as a matrix.
        local_shape: The shape of this process's shard of one parameter, seen as real numbers.
        shape: (parameters, rows, columns) of those shards.
        shards: Which rows, and which columns, this process holds.
        mesh_dims: The dimensions of the device mesh over which the parameters are sharded.
        exp_avg: The momenta, of the shape `shape`.
        factors: The factors under "row" and "column". Either may be absent.
        effective_width: The shorter of `widths`, or the gradient's rank if that is lower.
        update_interval: The steps between two updates of the factors, before any slowdown.
        is_wide: Whether the factors are updated as a wide layer's. Diagonal ones never are.
        has_wide_shape: Whether they would be, if the gradient had full rank.
    """

    # The indices of the rows in the last gradient, if that was sparse. None stands for all rows.
    active_rows: Tensor | None = None

    def __init__(
        self, parameters: list[Tensor], group: Group, state: State, reads_data: bool
    ) -> None:
        """Stack the parameters' state, and leave views of the stacks in their entries.

        `reads_data` says that the layers' inputs are raw features of the data, in any units.
        """
        first = parameters[0]
        self.parameters = parameters
        self.group = group
        self.entries = [state[p] for p in parameters]
        self.reads_data = reads_data
        self.is_penalised = is_penalised(group)
        self.dtype = working_dtype([first])
        self.like = local_shard(first).new_empty(0, dtype=self.dtype)  # For making new tensors.
        self.widths = shapes.matrix_shape(first)
        self.sample_stride = sample_stride(*self.widths)
        self.may_be_sparse = _may_step_sparsely(first)

        cut = shapes.first_column_dimension(first)
        self.local_shape = as_real(local_shard(first)).shape
        self.shape = len(parameters), self.local_shape[:cut].numel(), self.local_shape[cut:].numel()
        self.shards = shard_along(first, range(cut)), shard_along(first, range(cut, first.ndim))
        self.mesh_dims = self.shards[0].mesh_dims + self.shards[1].mesh_dims
        self.is_plain = first.dtype == self.dtype and not is_dtensor(first)
        """Whether the parameters are real, unsharded and of the working dtype."""

        self.exp_avg = self._adopt("exp_avg", momentum_dtype(first)).view(self.shape)
        self.factors: dict[str, factors.Factor] = {}
        for side, shard in zip(SIDES, self.shards, strict=True):
            keys = [k for k in FACTOR_KEYS if k.startswith(side) and k in self.entries[0]]
            tensors = {key.partition("_")[2]: self._adopt(key, self.dtype) for key in keys}
            if tensors:
                self.factors[side] = factors.from_tensors(tensors, shard)
        self.mixes_entries = any(type(f) is not factors.Factor for f in self.factors.values())
        """Whether a factor is more than diagonal, so that one entry's gradient moves others."""
        self._sample_places = self._locate_sample() if self.mesh_dims else None
        short_side = min(self.widths)
        highest_rank = self.entries[0]["gradient_rank"]
        self.effective_width = schedule.effective_width(short_side, highest_rank)
        scheduled_width = self.effective_width if self.mixes_entries else 1
        self.update_interval = schedule.update_interval(scheduled_width)
        self.is_wide = schedule.is_wide(scheduled_width)
        self.has_wide_shape = self.mixes_entries and schedule.is_wide(short_side)
        if self.has_wide_shape and not self.is_wide:
            for side, factor in self.factors.items():
                self.factors[side] = factor.truncated(tuning.NARROW_RANK)

        self._rounding_phase: Tensor | None = None
        if self.exp_avg.dtype != self.dtype:
            phase = self.factor_age * rounding.PHASE_PER_STEP % rounding.LEVELS
            self._rounding_phase = self.like.new_full((), phase, dtype=torch.int32)

    @property
    def factor_age(self) -> int:
        """How many gradients the factors have seen."""
        return int(self.entries[0]["factor_age"])

    def must_be_split(self) -> bool:
        """Tell whether the parameters' factors no longer share a schedule of updates.

        That happens when `fisher.py` measures only some of them from the autograd graph.
        """
        return len({entry["graph_age"] for entry in self.entries}) > 1

    def _adopt(self, key: str, dtype: torch.dtype) -> Tensor:
        """Stack one tensor of each entry, and leave a view of the stack in its place."""
        first = self.parameters[0]
        device = local_shard(first).device
        parts = [local_shard(entry[key]).to(device, dtype).contiguous() for entry in self.entries]
        if len(parts) > 1:
            stacked = torch.stack(parts)
            parts = list(stacked)
        else:
            stacked = parts[0][None]
        for entry, part in zip(self.entries, parts, strict=True):
            entry[key] = sharded_like(part, first) if key == "exp_avg" else part
        return stacked

    def move_momentum_to(self, matrices: Tensor) -> None:
        """Keep the momentum of plain parameters in these matrices from now on."""
        self.exp_avg = matrices.copy_(self.exp_avg)
        for entry, view in zip(self.entries, self.unstack(matrices), strict=True):
            entry["exp_avg"] = view

    def changing_tensors(self) -> list[Tensor]:
        """List what a step changes in place."""
        tensors = [*self.parameters, self.exp_avg]
        tensors += [t for factor in self.factors.values() for t in factor.tensors.values()]
        return tensors if self._rounding_phase is None else [*tensors, self._rounding_phase]

    def rounding_thresholds(self, advances: bool = False) -> Tensor | None:
        """Return the thresholds for `rounding.rounded`, or None if the dtype is wide enough.

        They are (active rows, columns). With `advances`, which each step passes once, they first
        change to the next step's.
        """
        if self._rounding_phase is None:
            return None
        if advances:  # Only the phase's lower bits count, so it may overflow.
            self._rounding_phase.add_(rounding.PHASE_PER_STEP)
        rows = self.shape[1] if self.active_rows is None else len(self.active_rows)
        return rounding.thresholds(rows, self.shape[2], self._rounding_phase)

    def _stacked(self, tensors: Sequence[Any]) -> Tensor:
        """Stack one tensor for each parameter, as `shape`. Do not change it: it may be a view."""
        if not self.is_plain:
            tensors = [as_real(local_shard(tensor)) for tensor in tensors]
        elif any([tensor.is_sparse for tensor in tensors]):
            tensors = [tensor.to_dense() for tensor in tensors]
        return (torch.stack([*tensors]) if len(tensors) > 1 else tensors[0]).reshape(self.shape)

    def values(self) -> Tensor:
        """Return the parameters as matrices in the working dtype. Do not change the result."""
        return self._stacked(self.parameters).to(self.dtype)

    def active_values(self) -> Tensor:
        """Return the parameters' active rows as matrices in their own dtype. Do not change them."""
        values = self._stacked(self.parameters)
        return values if self.active_rows is None else values.index_select(1, self.active_rows)

    def gradients(self) -> Tensor:
        """Return `.grad` as matrices in its own dtype, and set `active_rows`. Do not change it."""
        if self.may_be_sparse:
            gradient: Any = self.parameters[0].grad
            pulls_all_rows = self.group["weight_decay"] or self.is_penalised
            if gradient.is_sparse and gradient.sparse_dim() == 1 and not pulls_all_rows:
                gradient = gradient.coalesce()
                self._set_active_rows(gradient.indices()[0])
                return gradient.values()[None]  # type: ignore[no-any-return]
            if self.active_rows is not None:
                self._set_active_rows(None)
        return self._stacked([p.grad if self.is_plain else gradient_of(p) for p in self.parameters])

    def _set_active_rows(self, rows: Tensor | None) -> None:
        """Restrict the step and the row factor to these rows. None stands for all rows."""
        self.active_rows = rows
        if "row" in self.factors:
            self.factors["row"].shard = Shard(rows)

    @property
    def coupled_decay(self) -> float:
        """The weight decay that is a part of the objective."""
        return 0.0 if self.group["decoupled_weight_decay"] else float(self.group["weight_decay"])

    @property
    def decoupled_decay(self) -> float:
        """The weight decay that shrinks the parameters, as AdamW's does."""
        return float(self.group["weight_decay"]) if self.group["decoupled_weight_decay"] else 0.0

    def objective_gradients(self, gradients: Tensor) -> Tensor:
        """Apply `maximize` and coupled weight decay to the loss's gradients, without changing them.

        The result has the working dtype, and may be `gradients` itself.
        """
        g = gradients if gradients.dtype == self.dtype else gradients.to(self.dtype)
        if self.group["maximize"]:
            g = -g
        return g.add(self.values(), alpha=self.coupled_decay) if self.coupled_decay else g

    def working_copy(self, tensor: Tensor) -> Tensor:
        """Return the active rows in the working dtype: the tensor itself, if it is just that."""
        if self.active_rows is not None:
            tensor = tensor.index_select(-2, self.active_rows)
        return tensor if tensor.dtype == self.dtype else tensor.to(self.dtype)

    def unstack(self, matrices: Tensor) -> Sequence[Tensor]:
        """Split the bucket's matrices into views in the parameters' own shape."""
        if self.active_rows is None and len(self.local_shape) != 2:
            matrices = matrices.view(len(self.parameters), *self.local_shape)
        return matrices.unbind()

    def sample(self, matrices: Tensor) -> Tensor:
        """Take evenly spaced entries of each matrix, as (parameters, `SAMPLE_ENTRIES`).

        Zeros pad them, and stand for those of other shards. A sparse step's sample is all zeros,
        since its rows are not the last batch's and cannot be compared with those.
        """
        if self.active_rows is None and self._sample_places is None:
            found = matrices.flatten(1)[:, :: self.sample_stride]
            return F.pad(found, (0, SAMPLE_ENTRIES - found.shape[1]))
        sample = self.like.new_zeros(len(matrices), SAMPLE_ENTRIES)
        if self._sample_places is None:  # The step is sparse.
            return sample
        sources, targets = self._sample_places
        return sample.index_copy_(1, targets, matrices.flatten(1).index_select(1, sources))

    def _locate_sample(self) -> tuple[Tensor, Tensor]:
        """Find the sampled entries that lie in this shard: their places in it and in the sample."""
        device = self.like.device
        numbers = torch.arange(0, math.prod(self.widths), self.sample_stride, device=device)
        indices = [numbers // self.widths[1], numbers % self.widths[1]]
        is_here = torch.ones_like(numbers, dtype=torch.bool)
        for side, shard in enumerate(self.shards):
            if shard.indices is not None:
                is_here &= torch.isin(indices[side], shard.indices)
                indices[side] = torch.searchsorted(shard.indices, indices[side])
        places = indices[0] * self.shape[2] + indices[1]
        return places[is_here], is_here.nonzero()[:, 0]
