"""The non-smooth part ψ of the objective, made of each group's `l1`, `bounds` or `penalty`.

The optimizer minimises f(x) + ψ(x), where f is the smooth loss and x is the flat vector of a
`Layout`:

    ψ(x) = Σᵢ l1ᵢ·|xᵢ| + Σₚ penalty.value(xₚ)    if low ≤ x ≤ high, and ∞ otherwise

The second sum is over the parameters whose group has a custom `Penalty`. ψ is never
differentiated. It enters a step through its proximal operator, or prox:

    prox(x, step) = the y that minimises step·ψ(y) + ‖y − x‖²/2
"""

import functools
import math

import torch
from torch import Tensor

from .layout import Group, Layout, Slot
from .numerics import upcast
from .validation import checked_tensor

# A custom penalty's subgradient is found by a prox from a point this far away, relative to ‖x‖.
_SUBGRADIENT_PROBE_DISTANCE = 1e-3
# That prox has returned to x if it misses by no more than this many rounding errors.
_PROX_ROUNDING_ERRORS = 8


def is_penalised(group: Group) -> bool:
    """Tell whether the group has `l1`, `bounds` or a `penalty`."""
    return group["l1"] > 0 or group["bounds"] is not None or group["penalty"] is not None


def bounds_of(group: Group, like: Tensor) -> list[Tensor]:
    """Return the group's [low, high] as tensors with the dtype and device of `like`.

    A missing bound is infinite. The tensors are not broadcast to any parameter's shape.
    """
    low, high = group["bounds"] or (None, None)
    bounds = (-math.inf if low is None else low, math.inf if high is None else high)
    return [torch.as_tensor(bound, dtype=like.dtype, device=like.device) for bound in bounds]


def _piece_of(x: Tensor, slot: Slot) -> Tensor:
    """Return a view of one parameter's entries of x, in the parameter's shape."""
    return x[slot.span].view(slot.parameter.shape)


class CompositeTerm:
    """The term ψ as a function of the flat vector. All vectors have the shape (layout.size,).

    Attributes:
        slots: The slots of the parameters that ψ applies to.
        is_separable: Whether ψ is a sum over single entries, as it is without a custom penalty.
        low: The lower bound of each entry, or −∞.
        high: The upper bound of each entry, or ∞.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.slots = [slot for slot in layout.slots if is_penalised(slot.group)]
        self._custom_slots = [slot for slot in self.slots if slot.group["penalty"] is not None]
        self.is_separable = not self._custom_slots
        self.low = layout.zeros(layout.size) - math.inf
        self.high = -self.low
        for slot in self.slots:
            low, high = bounds_of(slot.group, slot.parameter)
            self.low[slot.span] = low.expand(slot.parameter.shape).reshape(-1)
            self.high[slot.span] = high.expand(slot.parameter.shape).reshape(-1)

    def pin(self, entries: Tensor, x: Tensor) -> None:
        """Fix the entries that a boolean mask selects, by setting both of their bounds to x."""
        self.low = x.where(entries, self.low)
        self.high = x.where(entries, self.high)

    @functools.cached_property
    def l1_weights(self) -> Tensor:
        """The `l1` of each entry, which is zero for parameters that the loss does not use.

        It is cached, so read it only after the closure has shown which parameters are used.
        """
        return self._layout.zeros(self._layout.size) + self._layout.option_per_entry("l1")

    def value(self, x: Tensor) -> float:
        """Return ψ(x) for an x within the bounds."""
        l1_value = float(upcast(self.l1_weights) @ upcast(x.abs()))
        return l1_value + sum(self._custom_values(x))

    def change(self, x: Tensor, y: Tensor) -> float:
        """Return ψ(y) − ψ(x).

        The L1 part is subtracted entry by entry, to avoid the rounding error of two large sums.
        """
        custom_change = sum(self._custom_values(y)) - sum(self._custom_values(x))
        l1_change = float(upcast(self.l1_weights) @ upcast(y.abs() - x.abs()))
        return l1_change + custom_change

    def project(self, x: Tensor) -> Tensor:
        """Return the point nearest to x where ψ is finite, rounded to the parameters' dtypes."""
        is_infeasible = [math.isinf(value) for value in self._custom_values(x)]
        # As its step size vanishes, a prox becomes the projection onto where the penalty is finite.
        steps = torch.full_like(x, torch.finfo(x.dtype).eps)
        projected = x.clamp(self.low, self.high)
        self._apply_custom_prox_(projected, steps, is_selected=is_infeasible)
        return self._layout.rounded(projected)

    def average_over_custom_penalties(self, diagonal: Tensor) -> Tensor:
        """Return a copy of `diagonal`, averaged within each parameter that has a custom penalty.

        The prox of such a penalty takes one step size for the whole parameter.
        """
        diagonal = diagonal.clone()
        for slot in self._custom_slots:
            diagonal[slot.span] = diagonal[slot.span].mean()
        return diagonal

    def prox(self, x: Tensor, steps: Tensor) -> Tensor:
        """Return the prox of ψ at x, with a step size for each entry.

        `steps` must be constant within a parameter that has a custom penalty; see
        `average_over_custom_penalties`.
        """
        thresholds = steps * self.l1_weights
        result = x - x.clamp(-thresholds, thresholds)  # Soft thresholding, the prox of the L1 norm.
        result.clamp_(self.low, self.high)
        self._apply_custom_prox_(result, steps)
        return result

    def nearest_subgradient(self, x: Tensor, guess: Tensor) -> Tensor:
        """Return the subgradient of ψ at x that is nearest to `guess`.

        It is exact for `l1` and `bounds`, where each entry's subgradients form an interval. For a
        custom penalty, see `_custom_subgradient`.
        """
        weights = self.l1_weights
        lowest = torch.where(x > 0, weights, -weights).masked_fill_(x <= self.low, -math.inf)
        highest = torch.where(x < 0, -weights, weights).masked_fill_(x >= self.high, math.inf)
        nearest = guess.clamp(lowest, highest)
        for slot in self._custom_slots:
            nearest[slot.span] = self._custom_subgradient(slot, x[slot.span], guess[slot.span])
        return nearest

    def _custom_subgradient(self, slot: Slot, x: Tensor, guess: Tensor) -> Tensor:
        """Return a subgradient of one parameter's custom penalty, from one short prox step.

        x and `guess` are that parameter's flat entries. With y = prox(x + step·guess, step), the
        vector guess + (x − y)/step is a subgradient at y. If `guess` is a subgradient at x, then
        y = x and it is returned unchanged. Otherwise y is a point close to x.
        """
        x_norm = float(x.norm()) or 1.0
        guess_norm = float(guess.norm()) or 1.0
        step = _SUBGRADIENT_PROBE_DISTANCE * x_norm / guess_norm
        shifted = (x + step * guess).view(slot.parameter.shape)
        y = slot.group["penalty"].prox(shifted, step)
        offset = x - checked_tensor(y, shifted, "penalty's prox").reshape(-1)
        rounding_error = _PROX_ROUNDING_ERRORS * self._layout.epsilon * shifted.abs().max()
        return guess + torch.where(offset.abs() > rounding_error, offset / step, 0)

    def _custom_values(self, x: Tensor) -> list[float]:
        """Return the value at x of the custom penalty of each parameter that has one."""
        return [
            float(slot.group["penalty"].value(_piece_of(x, slot))) for slot in self._custom_slots
        ]

    def _apply_custom_prox_(
        self, x: Tensor, steps: Tensor, is_selected: list[bool] | None = None
    ) -> None:
        """Apply the prox of each custom penalty to x in place. Unused parameters are skipped.

        `is_selected` has a flag for each parameter with a custom penalty. None selects them all.
        """
        for position, slot in enumerate(self._custom_slots):
            if slot.is_used and (is_selected is None or is_selected[position]):
                piece = _piece_of(x, slot)
                step = float(steps[slot.span.start])
                moved = slot.group["penalty"].prox(piece, step)
                piece.copy_(checked_tensor(moved, piece, "penalty's prox"))


def project_parameters(layout: Layout) -> CompositeTerm | None:
    """Project the parameters in place onto where ψ is finite, and return ψ.

    If no group is penalised, change nothing and return None.
    """
    if not any(is_penalised(group) for group in layout.groups):
        return None
    term = CompositeTerm(layout)
    layout.write(term.project(layout.read()))
    return term
