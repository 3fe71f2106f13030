"""The paper's step for one stack of layers: d = −(H + ‖g‖*/γ·B)⁻¹g, with H = κB."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..graph.internals import scale_each
from ..layout import real
from ..penalties import is_penalised
from . import tuning
from .entries import MEANS, State
from .factors import IdentityFactors
from .proximal import StackPenalty
from .radius import Figures, Radius, long_weight
from .stacks import Stack, used


def _is_due(steps: int, share: int, shortest: int, longest: int) -> bool:
    """At powers of two at first, and then at intervals that grow with the run."""
    interval = min(longest, max(shortest, 2 ** (steps // share).bit_length() // 2))
    return steps % interval == 0 or (steps < interval and steps & (steps - 1) == 0)


class Order(NamedTuple):
    """The host's part of a layer's step, growth·d with d = −length·p/(offset + ‖p‖).

    The running means leave `growth` out, so that a change of γ takes effect at once.
    """

    length: float
    offset: float
    growth: float


class Exchange:
    """Each layer's `Order` and `Figures` on the device, so that one copy serves each direction."""

    def __init__(self, layers: int, like: Tensor) -> None:
        self._orders, self._figures = like.new_zeros(2, 3, layers)
        self._taken = 0

    def columns(self, count: int) -> tuple[Any, Any]:
        """For the next layers, with a tensor in each field."""
        span, self._taken = slice(self._taken, self._taken + count), self._taken + count
        return Order(*self._orders[:, span, None, None]), Figures(*self._figures[:, span])

    def send(self, orders: Sequence[Order]) -> None:
        self._orders.copy_(torch.tensor(orders, dtype=self._orders.dtype, device="cpu").T, True)

    def read(self, extras: list[Tensor]) -> tuple[list[float], list[Figures]]:
        numbers = torch.cat([torch.stack(extras), self._figures.flatten()]).tolist()
        own, layers = numbers[len(extras) :], self._taken
        return numbers[: len(extras)], [Figures(*own[k::layers]) for k in range(layers)]


class StackUpdate:
    """Copies the layers' entries into stacked tensors, and leaves views of those in their place."""

    def __init__(
        self, stack: Stack, kind: type[IdentityFactors], state: State, exchange: Exchange
    ) -> None:
        owners, shapes = (
            [layer.weight for layer in stack.layers],
            kind.shapes(*stack.layers[0].shape),
        )
        tensors = {k: stack.gradient.new_empty(len(owners), *shape) for k, shape in shapes.items()}
        self.stack, self.factors = stack, kind(tensors)
        self.radii = [Radius(state[weight]) for weight in owners]
        self._order, self._figures = exchange.columns(len(owners))
        self._sums: Any = Figures(
            *(row.squeeze(0) for row in self._figures)
        )  # As `Stack.dot` writes.
        self._norms, self._root_size = (
            self._figures.norm[:, None, None],
            stack.gradient[0].numel() ** 0.5,
        )
        views = {
            p: dict(zip(MEANS, pair, strict=True))
            for p, pair in zip(stack.parameters, stack.means(), strict=True)
        }
        for key, stacked in (tensors | self._figures._asdict()).items():
            for weight, row in zip(owners, stacked, strict=True):
                views[weight][key] = row
        for parameter, named in views.items():
            state[parameter].update({k: v.copy_(state[parameter][k]) for k, v in named.items()})
        self._bound = [
            (p, state[p], len(state[p]), {k: (v, v.data_ptr()) for k, v in named.items()})
            for p, named in views.items()
        ]
        self._gradients: list[Tensor | None] = []

    def views(self, state: State) -> bool:
        """Whether the entries are still those that were made here."""
        return all(
            [
                p in state
                and state[p] is entry
                and len(entry) == size
                and entry[key] is view
                and view.data_ptr() == address
                for p, entry, size, named in self._bound
                for key, (view, address) in named.items()
            ]
        )

    @property
    def _measured(self) -> int:
        return min([radius.measured for radius in self.radii])

    def _measure_sizes(self) -> None:
        """When due. A layer that starts from zero gets a share of PyTorch's initial size."""
        if not _is_due(self._measured, *tuning.REFRESHES):
            return
        stack = self.stack
        values = dict(zip(stack.parameters, stack.values(), strict=True))
        weights = [values[layer.weight] for layer in stack.layers]
        norms = torch.stack(
            [torch.linalg.vector_norm(w, dtype=stack.gradient.dtype) for w in weights]
        )
        for radius, weight, norm in zip(self.radii, weights, norms.tolist(), strict=True):
            size = norm / math.sqrt(weight.numel())
            if stack.layers[0].weight.ndim > 1:
                radius.resize(max(size, tuning.LEAST_SIZE / math.sqrt(3 * weight[0].numel())))
            else:
                radius.resize(max(tuning.VECTOR_SHARE * size, tuning.LEAST_VECTOR_SIZE))

    def plan(self, gamma: float, unit: float, scheduled: bool) -> list[Order]:
        """For `.grad`, with the group's `lr` divided by `unit`."""
        self._gradients = [None if p.grad is None else real(p.grad) for p in self.stack.parameters]
        idle = all([gradient is None for gradient in self._gradients])
        if rate := 0.0 if idle else float(self.stack.group["lr"]) / unit:
            self._measure_sizes()
        for radius in self.radii:
            radius.rate, radius.scheduled, radius.extent = (
                rate,
                scheduled,
                radius.size * self._root_size,
            )
            warmed = min(1.0, (radius.measured + 1) / tuning.WARM_UP_STEPS)
            radius.length = (
                gamma * radius.extent * warmed * (1 + tuning.FISHER_SHARE * bool(radius.mean_norm))
            )
            radius.offset = tuning.FISHER_SHARE * radius.mean_norm
        return [Order(-radius.length, radius.offset, radius.growth) for radius in self.radii]

    def take(self, gamma: float) -> None:
        """After the orders of `plan` have reached the device."""
        gradients, self._gradients, rate = self._gradients, [], self.radii[0].rate
        if not rate:
            return
        stack, factors, measured = self.stack, self.factors, self._measured
        g, d, steps = stack.gradient, stack.direction, max([radius.steps for radius in self.radii])
        stack.read_gradients(gradients, -1.0 if stack.group["maximize"] else 1.0)
        if _is_due(measured, *tuning.MEASUREMENTS) or measured < tuning.FIRST_MEASUREMENTS:
            factors.measure(g, d, max(tuning.FACTOR_WEIGHT, 2 / (measured + 2)))
        if _is_due(measured, *tuning.REFRESHES):
            factors.refresh(measured)
        if (decay := float(stack.group["weight_decay"])) and stack.group["decoupled_weight_decay"]:
            self._decay(gradients, rate * gamma * decay)
        elif decay:
            stack.add_decay(decay, gradients)
        factors.solve(g, d)
        stack.dot(stack.flat_gradient, stack.flat_direction, self._sums.overlap)
        if is_penalised(stack.group):
            self._move_with_penalty(gradients, rate, steps)
        else:
            stack.slopes(self._sums.slope)
            # B mixes entries, but one that a mask holds at zero must stay still.
            d.mul_(g.ne_(0))
            d.mul_(self._scales())
            stack.move(self._averaged(stack.local(d), steps), rate, gradients)
        for radius in self.radii:
            radius.steps, radius.measured = radius.steps + 1, radius.measured + 1

    def _scales(self, extra: Tensor | None = None) -> Tensor:
        """What turns p into d. `extra` is added to ‖p‖²."""
        self.stack.dot(self.stack.flat_direction, self.stack.flat_direction, self._sums.norm)
        if extra is not None:
            self._norms += extra[:, None, None]
        return torch.div(self._order.length, self._norms.sqrt_() + self._order.offset).nan_to_num_(
            0, 0, 0
        )

    def _averaged(self, d: Tensor, steps: int) -> Tensor:
        """The step: a weighted mean of d and of its two running means. It overwrites d."""
        stack = self.stack
        stack.short.lerp_(d, max(1 - tuning.MOMENTUM, 1 / (steps + 1)))
        stack.long.lerp_(d, long_weight(steps))
        d.lerp_(stack.short, tuning.MOMENTUM).lerp_(stack.long, tuning.LONG_SHARE)
        return d.mul_(
            self._order.growth if d.shape == stack.direction.shape else self._order.growth[0, 0, 0]
        )

    def _decay(self, gradients: Sequence[Tensor | None], rate: float) -> None:
        """As in AdamW, it is multiplied by the size that the step has in each entry."""
        layers = zip(self.stack.layers, self.radii, strict=True)
        kept = [
            1 - min(0.5, rate * r.growth * r.size) for layer, r in layers for _ in layer.parameters
        ]
        scale_each(used(self.stack.parameters, gradients), used(kept, gradients))  # type: ignore[arg-type]

    def _move_with_penalty(
        self, gradients: Sequence[Tensor | None], rate: float, steps: int
    ) -> None:
        stack, inverse = self.stack, self.factors.inverse_diagonal()
        penalty, x = StackPenalty(stack), stack.read_parameters()
        scales = self._scales(penalty.squared_slopes(x, inverse))
        d, lengths = stack.direction.mul_(scales), -scales * inverse
        # The gradient test applies to what ψ leaves of the gradient and of the mean step.
        left = ((x - penalty.prox(x + d, lengths)) / lengths).nan_to_num_(0, 0, 0)
        mean = penalty.prox(x + stack.whole(stack.long), lengths) - x
        stack.dot(stack.flat(left), stack.flat(mean), self._sums.slope)
        step = stack.whole(self._averaged(stack.local(d), steps))
        stack.write_parameters(
            penalty.prox(x + rate * step, rate * self._order.growth * lengths), gradients
        )
