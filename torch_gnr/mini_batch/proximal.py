"""A group's `l1`, `bounds` or `penalty`, for one stack. B is diagonal, so the prox is exact."""

import math

import torch
from torch import Tensor

from ..validation import checked_vector
from .stacks import Stack


class StackPenalty:
    def __init__(self, stack: Stack) -> None:
        self._stack, self._own = stack, stack.group["penalty"]
        self._l1 = float(stack.group["l1"])
        self._low, self._high = map(self._side, stack.group["bounds"] or (None, None), (-1, 1))

    def _side(self, bound: float | Tensor | None, sign: int) -> Tensor:
        stack, value = self._stack, sign * math.inf if bound is None else bound
        side = torch.as_tensor(value, dtype=stack.parameters[0].dtype, device=stack.gradient.device)
        if side.ndim == 0:
            return side.to(stack.gradient.dtype)
        sides = torch.empty_like(stack.gradient)
        for view in stack.views(sides):
            view.copy_(side)
        return sides

    def values(self, x: Tensor) -> Tensor:
        """ψ for each layer."""
        if self._own is None:
            return self._l1 * x.abs().sum((1, 2))
        own = [float(self._own.value(view)) for view in self._stack.views(x)]
        return torch.tensor(own, dtype=x.dtype, device=x.device)

    def squared_slopes(self, x: Tensor, inverse: Tensor | float) -> Tensor:
        """‖B⁻¹ψ′‖² for each layer, which is all that pulls where the batch's gradient vanishes."""
        if self._own is None:
            return self._l1**2 * (inverse**2 * (x != 0).to(x)).sum((1, 2))
        return (self.values(x) / x.norm(dim=(1, 2))).nan_to_num(0, 0, 0).square()

    def prox(self, x: Tensor, steps: Tensor) -> Tensor:
        if self._own is None:
            shrink = steps * self._l1
            return (x - x.clamp(-shrink, shrink)).clamp_(self._low, self._high)
        x = x.clone()
        for view, step in zip(self._stack.views(x), steps.flatten().tolist(), strict=True):
            view.copy_(checked_vector(self._own.prox(view, step), view, "penalty's prox"))
        return x
