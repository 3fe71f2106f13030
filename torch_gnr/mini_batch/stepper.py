"""A step from `.grad`, for all stacks. In an ordinary step the host reads from the device once."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..graph.internals import local, norm_of_each, summed_over_shards
from ..layout import Group, all_parameters, check_parameters, real, signature
from ..penalties import added_terms, is_penalised
from ..rates import Rates
from ..report import NOT_FINITE, Status, StepReport
from . import stacks, update
from .fisher import Moments, blend, embolden
from .stacks import Stack, State
from .update import Figures


class Reading(NamedTuple):
    """`finite` is of the gradient, `loss` is as it was given, and `added` is weight decay and ψ."""

    finite: bool
    loss: float | None
    added: float
    figures: list[Figures]

    @property
    def sound(self) -> bool:
        return self.finite and math.isfinite(self.loss or 0)


class MiniBatch:
    """It holds only views of the state, and makes them again when someone has changed that."""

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
        check_parameters(list(owners))
        return [(group, [p for p in owners if owners[p] is group]) for group in self.groups]

    def reserve(self, afresh: bool = False, always: bool = False) -> None:
        """Give each parameter its entry, so that a checkpoint fits any optimizer of this model."""
        if afresh := afresh and any(entry.get("steps") for entry in self.state.values()):
            for entry in self.state.values():
                stacks.forget(entry)
        if afresh or always or self._reserved_for != self._signature():
            # A tensor that this run found new is not taken for a pretrained one if it starts again.
            held = [zip(stack.parameters, stack.entries, strict=True) for stack in self._stacks]
            new = {p for pairs in held for p, entry in pairs if entry.get("untrained")}
            for group, members in self._members():
                for p in members:
                    stacks.complete(self.state.setdefault(p, {}), p, group, self.metric)
                    self.state[p]["untrained"] |= p in new
            for removed in self.state.keys() - set(all_parameters(self.groups)):
                if "long" in self.state[removed]:
                    del self.state[removed]
            self._stacks, self._reserved_for = [], self._signature()

    def stacks(self) -> list[Stack]:
        current = self._stacks and self._reserved_for == self._signature()
        if not (current and all([stack.is_in(self.state) for stack in self._stacks])):
            self.reserve(always=True)
            reading, lone = stacks.roles(all_parameters(self.groups))
            for group, members in self._members():
                alone = set(members) if is_penalised(group) else reading | lone
                for part in stacks.packed([p for p in members if p.numel()], self.state, alone):
                    self._stacks.append(stack := Stack(part, group, self.state, self.metric))
                    stack.reads_data, stack.is_lone = part[0] in reading, part[0] in lone
        return self._stacks

    def read(
        self, loss: Tensor | None, moments: Moments | None = None, even_so: bool = False
    ) -> Reading:
        """Works out the directions, unless the gradient is not finite: then it changes nothing.

        The same goes for the loss, if it is not told to go on `even_so`.
        """
        everything = self.stacks()
        used = [p for stack in everything for p in stack.parameters if p.grad is not None]
        self._moving = [
            s
            for s in everything
            if s.group["lr"] and any([p.grad is not None for p in s.parameters])
        ]
        norms = norm_of_each([local(real(p.grad)) for p in used])  # type: ignore[arg-type]
        size = torch.stack([*norms, everything[0].long.new_zeros(())]).sum()
        for parameter in {getattr(p, "device_mesh", None): p for p in used}.values():
            size = summed_over_shards(size, parameter)
        finite = (size if loss is None or even_so else size + 0 * loss).isfinite()
        if (moments or any([update.learns(stack) for stack in self._moving])) and finite:
            for stack in self._moving:
                update.learn(stack, bool(moments) and blend(stack, moments or {}), self._gamma)
            embolden(self._moving, moments or {})
        extras = [size] if loss is None else [size, loss, *added_terms(self.groups)]
        parts = [update.direction(stack, finite).flatten() for stack in self._moving]
        numbers = torch.cat([torch.stack(extras), *parts]).tolist()
        total, *values = numbers[: len(extras)]
        figures = [Figures(*numbers[k : k + 4]) for k in range(len(extras), len(numbers), 4)]
        return Reading(
            math.isfinite(total), values[0] if values else None, sum(values[1:]), figures
        )

    def move(self, reading: Reading) -> tuple[StepReport, float]:
        """By the directions that were just read. Also returns ⟨g, step⟩."""
        before, figures, plans = Rates.of(self.groups), iter(reading.figures), []
        (rates := before.after(self.groups, may_rescale=True)).store(self.groups)
        scheduled = before.last not in (None, rates.last)
        for radius in [radius for stack in self._stacks for radius in stack.radii]:
            radius.last_length = radius.long_length = 0.0
        for stack in self._moving:
            rate = float(stack.group["lr"]) / rates.unit
            for row, (radius, own) in enumerate(zip(stack.radii, figures, strict=False)):
                radius.age += 1
                if stack.parameters[row].grad is not None:
                    plans.append(
                        update.plan(radius, own, rate, scheduled, stack.is_lone, self._gamma)
                    )
                    update.move(stack, row, plans[-1])
        slope, norm = (
            sum([plan.slope for plan in plans]),
            math.hypot(*[plan.grad_norm for plan in plans]),
        )
        loss = None if reading.loss is None else reading.loss + reading.added
        return self.report(loss, None if loss is None else loss + slope, norm), slope

    def restorer(self) -> Callable[[], None]:
        """A function that puts the state back as it is now."""
        groups, rates, state = self.groups, Rates.of(self.groups), self.state
        saved = {parameter: stacks.copied(entry) for parameter, entry in state.items()}

        def restore() -> None:
            rates.store(groups)
            state.clear()
            state.update(saved)

        return restore

    def report(
        self,
        loss: float | None,
        after: float | None,
        norm: float | None,
        status: Status = Status.ACCEPTED,
    ) -> StepReport:
        """γ is the mean over the entries, relative to their size."""
        sized = [
            (r.in_use / r.size, r.reached**2)
            for stack in self._stacks
            for r in stack.radii
            if r.size
        ]
        gamma = (
            sum([g * n for g, n in sized]) / sum([n for _, n in sized]) if sized else self._gamma
        )
        message, names = (
            NOT_FINITE if status == Status.SKIPPED else "",
            ("fisher", self.metric, "direct"),
        )
        return StepReport(
            loss, after, norm, gamma, int(norm is not None), 0, status, *names, True, False, message
        )

    def paused(self) -> StepReport:
        """Every `lr` is zero. It is also how `torch.distributed.checkpoint` asks for the state."""
        Rates.of(self.groups).after(self.groups, may_rescale=False).store(self.groups)
        self.reserve()
        return self.report(None, None, None)
