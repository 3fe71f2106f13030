"""A step from `.grad`, for all stacks. In an ordinary step the host reads from the device once."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .. import frameworks, rates
from ..graph.internals import is_flattened
from ..layout import Group, all_parameters, check_trainable, signature
from ..penalties import is_penalised
from ..report import Status, StepReport
from . import entries, fisher, learning, proximal, stacks, update
from .entries import State
from .shards import Work, together
from .stacks import Stack
from .update import Direction, Figures, Plan

Plans = dict[Stack, list[Plan]]


class Reading(NamedTuple):
    loss: float | None  # As it was given,
    added: float  # and what weight decay and ψ add to it.
    directions: dict[Stack, Direction]
    figures: list[Figures]


class MiniBatch:
    """It holds views of the state, and makes them again when someone has changed that."""

    def __init__(self, metric: str, gamma: float) -> None:
        self.metric, self._gamma = "kronecker" if metric == "auto" else metric, gamma
        self._stacks: list[Stack] = []
        self._reserved_for: object = None

    def bind(self, groups: Sequence[Group], state: State) -> None:
        """Before each step, since loading replaces both."""
        self.groups, self.state = groups, state

    def _signature(self) -> object:
        kinds = [(is_penalised(group), group["penalty"] is None) for group in self.groups]
        return kinds, signature(self.groups), id(self.state), len(self.state)

    def _members(self) -> list[tuple[Group, list[Tensor]]]:
        owners = {p: group for group in self.groups for p in group["params"] if p.requires_grad}
        check_trainable(list(owners))
        if any(map(is_flattened, owners)):
            raise ValueError(
                "FullyShardedDataParallel (FSDP1) flattens the layers, whose shapes this optimizer "
                "needs. Shard the model with torch.distributed.fsdp.fully_shard (FSDP2)."
            )
        return [(g, [p for p in owners if owners[p] is g and p.numel()]) for g in self.groups]

    def reserve(self, afresh: bool = False, always: bool = False) -> None:
        """Give each parameter its entry, so that a checkpoint fits any optimizer of this model."""
        afresh = afresh and any(entry.get("steps") for entry in self.state.values())
        if not (afresh or always or self._reserved_for != self._signature()):
            return
        # A tensor that this run found new is not taken for a pretrained one if it starts again.
        held = [zip(stack.parameters, stack.entries, strict=True) for stack in self._stacks]
        new = {p for pairs in held for p, entry in pairs if entry.get("untrained") and not afresh}
        for entry in self.state.values() if afresh else ():
            entries.forget(entry)
        for group, members in self._members():
            for p in members:
                entries.complete(self.state.setdefault(p, {}), p, group, self.metric)
                self.state[p]["untrained"] |= p in new
        for removed in self.state.keys() - set(all_parameters(self.groups)):
            if "long" in self.state[removed]:
                del self.state[removed]
        self._stacks, self._reserved_for = [], self._signature()

    def stacks(self) -> list[Stack]:
        current = self._stacks and self._reserved_for == self._signature()
        if not (current and all([stack.is_in(self.state) for stack in self._stacks])):
            self.reserve(always=True)
            roles = stacks.roles(all_parameters(frameworks.whole_groups(self.groups)))
            for group, members in self._members():
                alone = set(members) if is_penalised(group) else roles.reading | roles.lone
                for part in stacks.packed(members, partial(stacks.kind_of, self.state, alone)):
                    self._stacks.append(Stack(part, group, self.state, roles, self._gamma))
        return self._stacks

    def read(
        self, loss: Tensor | None, needs_loss: bool = False, measured: fisher.Measured | None = None
    ) -> Reading | None:
        """None, with nothing changed, unless the gradient and any needed loss are finite."""
        moving = [s for s in self.stacks() if any([p.grad is not None for p in s.parameters])]
        moving = [stack for stack in moving if stack.group["lr"]]
        given = [] if loss is None else [loss]
        if measured or any([learning.learns(stack) for stack in moving]):
            sizes = _on_host([*together([_size(stack) for stack in moving]), *given * needs_loss])
            if not math.isfinite(sum(sizes)):
                return None
            from_graph = {s: bool(measured and fisher.blend(s, measured)) for s in moving}
            together([learning.learn(stack, from_graph[stack]) for stack in moving])
            if measured:
                fisher.embolden(moving, measured)
        directions = together([update.direction(stack) for stack in moving])
        extras = given + (self._added(moving) if given else [])
        numbers = _on_host([*extras, *(f for found in directions for f in found.figures)])
        own, flat = numbers[: len(extras)], numbers[len(extras) :]
        if not math.isfinite(sum(flat) + sum(own[:needs_loss])):
            return None
        figures, start = list[Figures](), 0
        for count in [len(stack.parameters) for stack in moving]:
            figures += [Figures(*flat[start + k : start + 5 * count : count]) for k in range(count)]
            start += 5 * count
        by_stack = dict(zip(moving, directions, strict=True))
        return Reading(own[0] if own else None, sum(own[1:]), by_stack, figures)

    def _added(self, moving: list[Stack]) -> list[Tensor]:
        pulled = [stack for stack in moving if stack.coupled_decay or stack.is_penalised]
        return together([proximal.added(stack) for stack in pulled])

    def added(self, plans: Plans) -> float:
        """What weight decay and ψ add to the loss now."""
        return sum(_on_host(self._added(list(plans))))

    def plan(self, reading: Reading) -> Plans:
        """Adapts each γ."""
        factors, scheduled = rates.note(self.groups)
        figures, plans = iter(reading.figures), Plans()
        for stack, direction in reading.directions.items():
            rate, plans[stack] = factors[id(stack.group)], []
            for parameter, radius, own in zip(stack.parameters, stack.radii, figures, strict=False):
                radius.age += 1
                used = parameter.grad is not None
                plan = update.plan(stack, radius, own, rate, scheduled) if used else Plan()
                plans[stack].append(plan)
            stack.last.copy_(direction.sample)
        return plans

    def move(self, reading: Reading, plans: Plans, lasting: bool = True) -> dict[Stack, Tensor]:
        """The directions become the steps. Unless it is `lasting`, `remember` must follow."""
        steps = {stack: found.p for stack, found in reading.directions.items()}
        for batch in stacks.packed(steps, lambda stack: (steps[stack].device, steps[stack])):
            move = update.Move({stack: steps[stack] for stack in batch}, plans)
            if lasting:
                move.remember()
            move.step(remembered=lasting)
        reading.directions.clear()
        return steps

    def remember(self, plans: Plans) -> None:
        """The directions are worked out again, which spares a copy of them during the trials."""
        for stack in plans:
            (found,) = together([update.direction(stack)])
            update.Move({stack: found.p}, plans).remember()

    def restorer(self) -> Callable[[], None]:
        """A function that puts the state back as it is now, if no "long" is changed in place."""
        groups, before, state = self.groups, [g["rates"] for g in self.groups], self.state
        saved = {p: entries.copied(entry, entries.KEYS - {"long"}) for p, entry in state.items()}

        def restore() -> None:
            for group, own in zip(groups, before, strict=True):
                group["rates"] = own
            state.clear()
            state.update(saved)

        return restore

    def report(self, reading: Reading | None, plans: Plans) -> StepReport:
        """γ is the mean over the entries, relative to their size. Without a reading, none moved."""
        total = weights = slope = square = 0.0
        for radius in itertools.chain(*(stack.radii for stack in self._stacks)):
            if radius.size:
                total += radius.in_use / radius.size * radius.reached**2
                weights += radius.reached**2
        for plan in itertools.chain(*plans.values()):
            slope, square = slope + plan.slope, square + plan.grad_norm**2
        loss = None if reading is None or reading.loss is None else reading.loss + reading.added
        figures = loss, None if loss is None else loss + slope, reading and math.sqrt(square)
        gamma, trials = total / weights if weights else self._gamma, int(reading is not None)
        names = "fisher", self.metric, "direct"
        return StepReport(*figures, gamma, trials, 0, Status.ACCEPTED, *names, True, False)


def _size(stack: Stack) -> Work[Tensor]:
    yield (size := torch.linalg.vector_norm(stack.gradients())), stack.axes
    return size


def _on_host(tensors: list[Tensor]) -> list[float]:
    """In one read, also from several devices."""
    if len({tensor.device for tensor in tensors}) > 1:
        tensors = [tensor.to(tensors[0].device) for tensor in tensors]
    return torch.hstack(tensors).tolist() if tensors else []
