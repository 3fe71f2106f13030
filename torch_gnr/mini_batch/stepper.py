"""A step from `.grad`: check it, and update each stack of layers. The host reads once."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..graph.internals import is_dtensor, norm_of_each
from ..layout import Group, all_parameters, check_parameters, real, signature, working_dtype
from ..penalties import added_terms, is_penalised
from ..rates import Rates
from ..report import NOT_FINITE, Status, Step, StepReport
from . import entries, tuning
from .entries import State
from .factors import DenseFactors, DiagonalFactors, IdentityFactors, LowRankFactors
from .radius import Figures, Radius
from .stacks import Layer, Stack, layers_of, packed
from .update import Exchange, StackUpdate


class Reading(NamedTuple):
    """The step's one read from the device.

    Attributes:
        finite: Whether the gradient is.
        loss, added: The loss that was given, and its weight decay and ψ. None and 0 without one.
        figures: What the last step measured in each layer.
    """

    finite: bool
    loss: float | None
    added: float
    figures: list[Figures]


class MiniBatch:
    """It holds only views of the state, and makes them again when someone has changed that."""

    def __init__(self, metric: str, gamma: float) -> None:
        self._metric, self._gamma = "kronecker" if metric == "auto" else metric, gamma
        self._first_gamma = gamma
        self._updates: list[StackUpdate] = []
        self._built_for: object = None
        self._reserved_for: object = None

    def bind(self, groups: Sequence[Group], state: State) -> None:
        """Before each step, since loading replaces both."""
        self.groups, self.state = groups, state

    def _factors_for(self, layer: Layer, group: Group) -> type[IdentityFactors]:
        """A prox is exact only where B is diagonal, and the user's own takes one step size."""
        if self._metric == "identity" or group["penalty"] is not None:
            return IdentityFactors
        if self._metric == "diagonal" or layer.shape[1] == 1 or is_penalised(group):
            return DiagonalFactors
        widest = tuning.DENSE_KERNEL_COLUMNS if layer.weight.ndim > 2 else tuning.DENSE_COLUMNS
        return DenseFactors if layer.shape[1] <= widest else LowRankFactors

    def _signature(self) -> object:
        kinds = [(is_penalised(group), group["penalty"] is None) for group in self.groups]
        return kinds, signature(self.groups, with_rates=False), id(self.state), len(self.state)

    def _layers(self) -> list[tuple[Group, list[Layer]]]:
        """Each with its entries complete. Those of parameters that were removed are dropped."""
        found, seen = [], dict[Tensor, None]()
        for group in self.groups:
            wanted = [
                p for p in dict.fromkeys(group["params"]) if p.requires_grad and p not in seen
            ]
            found.append(
                (group, layers_of([p for p in wanted if p.numel()], group["penalty"] is None))
            )
            seen.update(dict.fromkeys(wanted))
        check_parameters(list(seen))
        self._like = torch.zeros((), dtype=working_dtype(seen), device=next(iter(seen)).device)
        for parameter in self.state.keys() - set(all_parameters(self.groups)):
            if "long" in self.state[parameter]:
                del self.state[parameter]
        for parameter in seen:
            self.state.setdefault(parameter, {})
        for group, layers in found:
            for layer in layers:
                entries.complete(self.state, layer, self._factors_for(layer, group), self._like)
        return found

    def reserve(self, afresh: bool = False) -> None:
        """Give each parameter its entry, so that a checkpoint fits any optimizer of this model."""
        if afresh := afresh and any(entry.get("steps") for entry in self.state.values()):
            for entry in self.state.values():
                entries.forget(entry)
        if afresh or self._reserved_for != self._signature():
            self._updates, self._built_for = [], None
            self._layers()
            self._reserved_for = self._signature()

    def _build(self) -> None:
        stacks, layers = [], self._layers()
        weights = [layer.weight for _, members in layers for layer in members]
        # The first weight is taken to read the data. A wide one's columns are words or pixels.
        first = next((p for p in all_parameters(self.groups) if p.ndim > 1), None)
        narrow = first is not None and math.prod(first.shape[1:]) < tuning.DENSE_COLUMNS
        for group, members in layers:
            keys = [
                (a.weight.dtype, narrow and a.weight is first, self.state[a.weight]["measured"])
                for a in members
            ]
            stacks += [(part, group) for part in packed(members, keys)]
        sizes = [len(part) * math.prod(part[0].shape) for part, _ in stacks]
        scratch, self._exchange = (
            self._like.new_empty(2, max(sizes)),
            Exchange(len(weights), self._like),
        )
        self._updates = []
        for part, group in stacks:
            kind: type[Stack] = Stack
            if is_dtensor(part[0].weight):
                from .sharded import ShardedStack as kind  # It is slow to import.
            factors = self._factors_for(part[0], group)
            update = StackUpdate(kind(part, group, scratch), factors, self.state, self._exchange)
            update.factors.reads_data = narrow and part[0].weight is first
            self._updates.append(update)
        usual = tuning.FIRST_GAMMA * (sum(sizes) / tuning.USUAL_SIZE) ** -tuning.GAMMA_POWER
        self._first_gamma = self._gamma * min(usual, tuning.LARGEST_FIRST_GAMMA)
        self._built_for = self._signature()

    def read(self, loss: Tensor | None) -> Reading:
        if self._built_for != self._signature() or not all(
            [u.views(self.state) for u in self._updates]
        ):
            self._build()
        parameters = [p for update in self._updates for p in update.stack.parameters]
        gradients: list[Any] = [real(p.grad) for p in parameters if p.grad is not None]
        shards = [g for g in gradients if is_dtensor(g)]
        norms = norm_of_each(
            [g.to_local() if is_dtensor(g) else g for g in gradients] if shards else gradients
        )
        size = torch.stack([*norms, self._like]).sum(dtype=self._like.dtype)
        if shards:
            from .sharded import summed

            summed(size, shards[0].device_mesh)
        extras = (
            [size]
            if loss is None
            else [size, *(t.to(size) for t in (loss, *added_terms(self.groups)))]
        )
        (total, *values), figures = self._exchange.read(extras)
        return Reading(
            math.isfinite(total), values[0] if values else None, sum(values[1:]), figures
        )

    def move(self, reading: Reading) -> None:
        """By the gradient that was just read, and found finite."""
        before = Rates.of(self.groups)
        rates = before.after(self.groups, may_rescale=True)
        rates.store(self.groups)
        scheduled, unit = before.last not in (None, rates.last), rates.unit
        radii = [radius for update in self._updates for radius in update.radii]
        for radius, figures in zip(radii, reading.figures, strict=True):
            radius.adapt(figures, self._first_gamma / self._gamma)
        orders = [o for u in self._updates for o in u.plan(self._first_gamma, unit, scheduled)]
        self._exchange.send(orders)
        for update in self._updates:
            update.take(self._first_gamma)

    def restorer(self) -> Callable[[], None]:
        """A function that puts the state back as it is now."""
        groups, rates, state = self.groups, Rates.of(self.groups), self.state
        saved = {parameter: entries.copied(entry) for parameter, entry in state.items()}

        def restore() -> None:
            rates.store(groups)
            state.clear()
            state.update(saved)
            self._built_for = self._reserved_for = None

        return restore

    def retreat(self) -> None:
        """After the last step left the loss's domain: halve γ, and forget where it was heading."""
        for entry in self.state.values():
            for key in entry.keys() & entries.MEANS:
                entry[key].zero_()
            if "growth" in entry:
                entry["growth"] /= 2

    def report(self, reading: Reading | None, **known: Any) -> StepReport:
        """Of the last step, at the cost of a read."""
        moving = [entry for entry in self.state.values() if entry.get("rate")]
        rows = [entry[key] for entry in moving for key in entries.FIGURES]
        numbers = torch.stack(rows).view(len(moving), -1).tolist() if moving else []
        moved = [Radius(e).summary(Figures(*row)) for e, row in zip(moving, numbers, strict=True)]
        growth = sum(part.growth for part in moved) / len(moved) if moved else 1.0
        loss = None if reading is None or reading.loss is None else reading.loss + reading.added
        figures: dict[str, Any] = dict(
            loss=loss,
            loss_after=None if loss is None else loss + sum(part.change for part in moved),
            grad_norm=None if reading is None else math.hypot(*(part.grad_norm for part in moved)),
            gamma=self._first_gamma * growth,
            trials=int(reading is not None),
            status=Status.ACCEPTED,
            tested=False,
        )
        names: dict[str, Any] = dict(curvature="fisher", metric=self._metric, solver="direct")
        return StepReport(**figures | names | known, products=0, stochastic=True)

    def skipped(self, returned: Any) -> Step:
        warnings.warn(NOT_FINITE, RuntimeWarning, stacklevel=1)
        report = self.report(None, status=Status.SKIPPED, message=NOT_FINITE)
        return Step(report, returned, skipped=True)

    def paused(self) -> Step:
        """Every `lr` is zero. It is also how `torch.distributed.checkpoint` asks for the state."""
        Rates.of(self.groups).after(self.groups, may_rescale=False).store(self.groups)
        self.reserve()
        return Step(lambda: self.report(None))
