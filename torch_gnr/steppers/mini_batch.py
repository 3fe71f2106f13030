"""Steps from the gradients alone, for an objective that changes. docs/method.md gives the rules.

The state is as large as the model, so it changes in place, once the gradient is known to be finite.
The host reads from the device once a step.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import policy, tuning
from ..batches.proximal import StackPenalty
from ..batches.radius import Pace
from ..batches.stacks import Layer, Stack, layers_of, packed, real
from ..batches.update import ParameterState, StackUpdate
from ..graph.internals import is_dtensor, norm_of_each
from ..layout import Group, check_parameters, signature, working_dtype
from ..options import Options
from ..penalties import is_penalised


@dataclass
class MiniBatchState:
    """Everything that the stepper keeps, apart from the way it is stacked."""

    parameters: dict[Tensor, ParameterState] = field(default_factory=dict)


class Outcome(NamedTuple):
    """`loss` is the one given, and `penalties` its weight decay and ψ. Both are 0 without one."""

    finite: bool
    loss: float = 0.0
    penalties: float = 0.0


class Figures(NamedTuple):
    """Of the last step. `slope` estimates its change of the objective to first order."""

    grad_norm: float
    gamma: float
    slope: float


class MiniBatchStepper:
    def __init__(self, options: Options, state: MiniBatchState | None = None) -> None:
        self._options, self._saved = options, state or MiniBatchState()
        self._updates: list[StackUpdate] = []
        self._signature: list[object] | None = None
        self._exchange = torch.empty(0, device="cpu")
        self._first_gamma = 0.0
        # For each layer that took the last step: its column, size, pace and orders.
        self._pending: list[tuple[Any, ...]] = []
        self._figures = Figures(0.0, options.gamma, 0.0)
        self.builds = 0

    def state(self, copied: bool = True) -> MiniBatchState:
        self._settle()
        states = dict(self._saved.parameters)
        for update in self._updates:
            states |= update.states()
        for parameter, s in states.items() if copied else ():
            short, long, *factors = (
                tensor.clone(memory_format=torch.contiguous_format)
                for tensor in (s.short, s.long, *s.factors)
            )
            states[parameter] = replace(s, short=short, long=long, factors=factors)
        return MiniBatchState(states)

    def figures(self) -> Figures:
        self._settle()
        return self._figures

    def prepare(self, groups: Sequence[Group]) -> None:
        """Stack the layers, unless the groups are as they were."""
        kinds = [(is_penalised(group), group["penalty"] is None) for group in groups]
        if (now := [kinds, signature(groups, with_rates=False)]) == self._signature:
            return
        saved, seen, stacks = self.state(copied=False).parameters, set[Tensor](), []
        first = policy.first_layer(groups)
        for group in groups:
            trainable = [p for p in group["params"] if p.requires_grad and p.numel()]
            fresh = [p for p in dict.fromkeys(trainable) if p not in seen]
            seen.update(fresh)
            layers = layers_of(fresh, with_biases=group["penalty"] is None)
            radii = [
                saved[layer.weight].radius if layer.weight in saved else None for layer in layers
            ]
            keys = [
                (a.weight.dtype, a.weight is first, r and r.measured)
                for a, r in zip(layers, radii, strict=True)
            ]
            stacks += [(members, group) for members in packed(layers, keys)]
        check_parameters(list(seen))
        self._build(stacks, saved, first)
        self._saved = MiniBatchState({p: s for p, s in saved.items() if p not in seen})
        self._signature, self.builds = now, self.builds + 1

    def _build(
        self,
        stacks: list[tuple[list[Layer], Group]],
        saved: dict[Tensor, Any],
        first: Tensor | None,
    ) -> None:
        weights = [layer.weight for members, _ in stacks for layer in members]
        place: Any = dict(dtype=working_dtype(weights), device=weights[0].device)
        sizes = [len(members) * math.prod(members[0].shape) for members, _ in stacks]
        scratch, exchange = (
            torch.empty(2, max(sizes), **place),
            torch.zeros(6, len(weights), **place),
        )
        updates, parts = [], exchange.split([len(members) for members, _ in stacks], 1)
        for (members, group), part in zip(stacks, parts, strict=True):
            kind: type[Stack] = Stack
            if is_dtensor(members[0].weight):
                from ..batches.sharded import ShardedStack as kind  # It is slow to import.
            stack = kind(members, group, scratch)
            updates.append(StackUpdate(stack, policy.running_factors(self._options, stack), part))
            updates[-1].factors.reads_data = members[0].weight is first
            updates[-1].restore(saved)
        self._updates, self._exchange = updates, exchange
        self._first_gamma = self._options.gamma * policy.first_batch_gamma(sum(sizes))

    def _settle(self, numbers: Sequence[float] | None = None) -> None:
        """Adapt each γ to what the last step measured."""
        if not self._pending:
            return
        numbers = numbers or self._exchange[3:].flatten().tolist()
        square = gamma = change = 0.0
        for radius, column, root_size, pace, length, offset, growth in self._pending:
            norm, overlap, slope = numbers[column :: len(numbers) // 3]
            # B is scaled so that a step's norm is its change of the entries, over their size.
            square += (overlap / norm * radius.size * root_size) ** 2 if norm else 0.0
            gamma += self._first_gamma * radius.growth / len(self._pending)
            own = -length * overlap / (offset + norm) if norm else 0.0
            change += (
                pace.rate * growth * (tuning.LONG_SHARE * slope - (1 - tuning.LONG_SHARE) * own)
            )
            radius.adapt(norm, -slope, own, pace)
        self._pending, self._figures = [], Figures(math.sqrt(square), gamma, change)

    def retreat(self) -> None:
        """After the last step left the loss's domain: halve γ, and forget where it was heading."""
        self._settle()
        for update in self._updates:
            update.stack.short.zero_()
            update.stack.long.zero_()
            for radius in update.radii:
                radius.growth /= 2

    def inspect(self, groups: Sequence[Group], loss: Tensor | None) -> Outcome:
        """The one read: whether `.grad` is finite, the loss, and what the last step measured."""
        self.prepare(groups)
        gradients = [_gradient(p) for update in self._updates for p in update.stack.parameters]
        return self._read([gradient for gradient in gradients if gradient is not None], loss)

    def move(self, unit: float, scheduled: bool) -> None:
        """Step by `.grad`, which `inspect` has found finite, with each `lr` divided by `unit`.

        `scheduled` says that a schedule is changing `lr`.
        """
        gradients = [[_gradient(p) for p in update.stack.parameters] for update in self._updates]
        moving, orders = [], list[tuple[float, float, float]]()
        for update, part in zip(self._updates, gradients, strict=True):
            rate = float(update.stack.group["lr"]) / unit
            if rate == 0 or all([g is None for g in part]):
                orders += [(0.0, 0.0, 0.0)] * len(update.radii)
                continue
            update.measure_sizes()
            pace = Pace(rate, scheduled, self._first_gamma / self._options.gamma)
            for radius, order in zip(update.radii, update.orders(self._first_gamma), strict=True):
                self._pending.append((radius, len(orders), update.root_size, pace, *order))
                orders.append(order)
            moving.append((update, part, rate))
        if moving:
            host = torch.tensor(orders, dtype=self._exchange.dtype, device="cpu")
            self._exchange[:3].copy_(host.T, non_blocking=True)
        for update, part, rate in moving:
            update.take(part, rate, self._first_gamma)

    def _read(self, gradients: list[Tensor], loss: Tensor | None) -> Outcome:
        like = self._exchange
        shards: list[Any] = [g for g in gradients if is_dtensor(g)]
        local = [g.to_local() if is_dtensor(g) else g for g in gradients] if shards else gradients  # type: ignore[attr-defined]
        norms = norm_of_each([g.float() if g.dtype == torch.float16 else g for g in local])
        size = torch.stack([*norms, like.new_zeros(())]).sum(dtype=like.dtype)
        if shards:
            from ..batches.sharded import summed

            summed(size, shards[0].device_mesh)
        extras = [size] if loss is None else [size, loss.to(like), *self._penalties()]
        numbers = torch.cat([torch.stack(extras), like[3:].flatten()]).tolist()
        self._settle(numbers[len(extras) :])
        size, value, *penalties = *numbers[: len(extras)], 0.0
        return Outcome(math.isfinite(size + value), value, sum(penalties))

    def _penalties(self) -> list[Tensor]:
        terms = []
        for stack in [update.stack for update in self._updates]:
            group = stack.group
            if group["weight_decay"] and not group["decoupled_weight_decay"]:
                values = [
                    v
                    for v, p in zip(stack.values(), stack.parameters, strict=True)
                    if p.grad is not None
                ]
                for norm in norm_of_each(values):
                    terms.append(norm.to(self._exchange).square() * (group["weight_decay"] / 2))
            if is_penalised(group):
                terms.append(StackPenalty(stack).values(stack.read_parameters()).sum())
        return terms


def _gradient(parameter: Tensor) -> Tensor | None:
    gradient = parameter.grad
    return gradient if gradient is None else real(gradient)
