"""The composite term ψ: each group's `l1`, `bounds` or `penalty`, over the flat parameters."""

import functools
import math

import torch
from torch import Tensor

from .layout import Group, Layout
from .numerics import widest
from .validation import checked_vector


def is_penalised(group: Group) -> bool:
    return group["l1"] > 0 or group["bounds"] is not None or group["penalty"] is not None


def bounds_of(group: Group, like: Tensor) -> list[Tensor]:
    """Low and high, in the dtype of `like` and on its device."""
    sides = zip(group["bounds"] or (None, None), (-math.inf, math.inf), strict=True)
    bounds = [absent if bound is None else bound for bound, absent in sides]
    return [torch.as_tensor(bound, dtype=like.dtype, device=like.device) for bound in bounds]


class CompositeTerm:
    """It is `separable` unless some group has the user's own penalty."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.slots = [slot for slot in layout.slots if is_penalised(slot.group)]
        self._own = [slot for slot in self.slots if slot.group["penalty"] is not None]
        self.separable = not self._own
        self.low = layout.zeros(layout.size) - math.inf
        self.high = -self.low
        for slot in self.slots:
            bounds = bounds_of(slot.group, slot.parameter)
            for vector, bound in zip((self.low, self.high), bounds, strict=True):
                vector[slot.span] = bound.expand(slot.parameter.shape).reshape(-1)

    def pin(self, entries: Tensor, x: Tensor) -> None:
        """Keep these entries as they are in x."""
        self.low, self.high = x.where(entries, self.low), x.where(entries, self.high)

    @functools.cached_property
    def weights(self) -> Tensor:
        """Of the L1 norm. Read it only once the closure has shown which parameters are used."""
        return self._layout.zeros(self._layout.size) + self._layout.per_entry("l1")

    def _own_values(self, x: Tensor) -> list[float]:
        shaped = ((slot, x[slot.span].view(slot.parameter.shape)) for slot in self._own)
        return [float(slot.group["penalty"].value(piece)) for slot, piece in shaped]

    def value(self, x: Tensor) -> float:
        return float(widest(self.weights) @ widest(x.abs())) + sum(self._own_values(x))

    def change(self, x: Tensor, y: Tensor) -> float:
        """ψ(y) − ψ(x), without the rounding error of two large sums where that can be avoided."""
        own = sum(self._own_values(y)) - sum(self._own_values(x))
        return float(widest(self.weights) @ widest(y.abs() - x.abs())) + own

    def _own_prox(self, x: Tensor, steps: Tensor, chosen: list[bool] | None = None) -> Tensor:
        for number, slot in enumerate(self._own):
            if slot.used and (chosen is None or chosen[number]):
                piece = x[slot.span].view(slot.parameter.shape)
                moved = slot.group["penalty"].prox(piece, float(steps[slot.span.start]))
                piece.copy_(checked_vector(moved, piece, "penalty's prox"))
        return x

    def project(self, x: Tensor) -> Tensor:
        """The nearest point where ψ is finite."""
        outside = [math.isinf(value) for value in self._own_values(x)]
        steps = torch.full_like(x, torch.finfo(x.dtype).eps)
        return self._layout.rounded(self._own_prox(x.clamp(self.low, self.high), steps, outside))

    def even(self, diagonal: Tensor) -> Tensor:
        """Levelled within each parameter of the user's penalty, whose prox takes one step size."""
        diagonal = diagonal.clone()
        for slot in self._own:
            diagonal[slot.span] = diagonal[slot.span].mean()
        return diagonal

    def prox(self, x: Tensor, steps: Tensor) -> Tensor:
        """With a step size for each entry, which `even` has levelled."""
        shrink = steps * self.weights
        return self._own_prox((x - x.clamp(-shrink, shrink)).clamp_(self.low, self.high), steps)

    def nearest_subgradient(self, x: Tensor, guess: Tensor) -> Tensor:
        """The element of ∂ψ(x) nearest to `guess`.

        For the user's penalty it comes from one short prox step. That returns a true subgradient
        unchanged, and otherwise one of a point close by.
        """
        weights = self.weights
        least = torch.where(x > 0, weights, -weights).masked_fill_(x <= self.low, -math.inf)
        most = torch.where(x < 0, -weights, weights).masked_fill_(x >= self.high, math.inf)
        nearest = guess.clamp(least, most)
        for slot in self._own:
            here, pull = x[slot.span], guess[slot.span]
            step = 1e-3 * (float(here.norm()) or 1.0) / (float(pull.norm()) or 1.0)
            shifted = (here + step * pull).view(slot.parameter.shape)
            moved = slot.group["penalty"].prox(shifted, step)
            offset = here - checked_vector(moved, shifted, "penalty's prox").reshape(-1)
            rounding = 8 * self._layout.epsilon * shifted.abs().max()
            nearest[slot.span] = pull + torch.where(offset.abs() > rounding, offset / step, 0)
        return nearest


def move_inside(layout: Layout) -> CompositeTerm | None:
    """Projects the parameters to where ψ is finite, and returns ψ if there is one."""
    if not any(is_penalised(group) for group in layout.groups):
        return None
    layout.write((term := CompositeTerm(layout)).project(layout.read()))
    return term
