"""The paper's step for one stack of layers: d = −(H + ‖g‖*/γ·B)⁻¹g, with H = κB."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .. import tuning
from ..graph.internals import scale_each
from ..penalties import is_penalised
from .factors import IdentityFactors
from .proximal import StackPenalty
from .radius import Radius, long_weight
from .stacks import Stack, used


@dataclass
class ParameterState:
    """One parameter's share of the state. A layer's `radius` and `factors` go with its weight."""

    short: Tensor
    long: Tensor
    radius: Radius | None = None
    factors: list[Tensor] = field(default_factory=list)


def _is_due(steps: int, share: int, shortest: int, longest: int) -> bool:
    """At powers of two at first, and then at intervals that grow with the run."""
    interval = min(longest, max(shortest, 2 ** (steps // share).bit_length() // 2))
    return steps % interval == 0 or (steps < interval and steps & (steps - 1) == 0)


class StackUpdate:
    """`exchange` has six rows, with a column for each layer.

    The host writes its `orders` to the first three. With p = B⁻¹g, the device writes ‖p‖, ⟨g, p⟩
    and ⟨g, long mean⟩ to the others, which the host reads at the next step.
    """

    def __init__(self, stack: Stack, factors: IdentityFactors, exchange: Tensor) -> None:
        self.stack, self.factors, self.radii = stack, factors, [Radius() for _ in stack.layers]
        self._lengths, self._offsets, self._growths, self._norms = exchange[:4, :, None, None]
        self._norm_sums, self._squares, self._slopes = exchange[3:].squeeze(1)
        self.root_size = math.sqrt(stack.gradient[0].numel())

    def states(self) -> dict[Tensor, ParameterState]:
        """Views of the live tensors."""
        means = zip(self.stack.parameters, self.stack.means(), strict=True)
        states = {parameter: ParameterState(*pair) for parameter, pair in means}
        for row, (layer, radius) in enumerate(zip(self.stack.layers, self.radii, strict=True)):
            states[layer.weight].radius = replace(radius)
            states[layer.weight].factors = [tensor[row] for tensor in self.factors.tensors]
        return states

    def restore(self, saved: dict[Tensor, ParameterState]) -> None:
        """Factors that no longer fit, as after a bias was frozen, are measured afresh."""
        for parameter, live in self.states().items():
            if (old := saved.get(parameter)) is None or old.long.shape != live.long.shape:
                continue
            pairs = [(live.short, old.short), (live.long, old.long)]
            if [t.shape for t in live.factors] == [t.shape for t in old.factors]:
                pairs += zip(live.factors, old.factors, strict=True)
            for target, source in pairs:
                target.copy_(source)
        for row, layer in enumerate(self.stack.layers):
            if (old := saved.get(layer.weight)) is not None and old.radius is not None:
                fits = [t.shape[1:] for t in self.factors.tensors] == [t.shape for t in old.factors]
                self.radii[row] = replace(old.radius, measured=old.radius.measured * fits)

    @property
    def _measured(self) -> int:
        return min([radius.measured for radius in self.radii])

    def measure_sizes(self) -> None:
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

    def orders(self, gamma: float) -> list[tuple[float, float, float]]:
        """For each layer, the three numbers in d = growth·length·p/(offset + ‖p‖).

        The running means leave `growth` out, so that a change of γ takes effect at once.
        """
        share, orders = tuning.FISHER_SHARE, []
        for radius in self.radii:
            length = gamma * radius.size * self.root_size
            length *= min(1.0, (radius.measured + 1) / tuning.WARM_UP_STEPS)
            length *= 1 + share * bool(radius.mean_norm)
            orders.append((-length, share * radius.mean_norm, radius.growth))
        return orders

    def take(self, gradients: Sequence[Tensor | None], rate: float, gamma: float) -> None:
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
        stack.dot(stack.flat_gradient, stack.flat_direction, self._squares)
        if is_penalised(stack.group):
            self._move_with_penalty(gradients, rate, steps)
        else:
            stack.slopes(self._slopes)
            # B mixes entries, but one that a mask holds at zero must stay still.
            d.mul_(g.ne_(0))
            d.mul_(self._scales())
            stack.move(self._averaged(stack.local(d), steps), rate, gradients)
        for radius in self.radii:
            radius.steps, radius.measured = radius.steps + 1, radius.measured + 1

    def _scales(self, extra: Tensor | None = None) -> Tensor:
        """What turns p into d. `extra` is added to ‖p‖²."""
        self.stack.dot(self.stack.flat_direction, self.stack.flat_direction, self._norm_sums)
        if extra is not None:
            self._norms += extra[:, None, None]
        return torch.div(self._lengths, self._norms.sqrt_() + self._offsets).nan_to_num_(0, 0, 0)

    def _averaged(self, d: Tensor, steps: int) -> Tensor:
        """The step: a weighted mean of d and of its two running means. It overwrites d."""
        stack = self.stack
        stack.short.lerp_(d, max(1 - tuning.MOMENTUM, 1 / (steps + 1)))
        stack.long.lerp_(d, long_weight(steps))
        d.lerp_(stack.short, tuning.MOMENTUM).lerp_(stack.long, tuning.LONG_SHARE)
        return d.mul_(self._growths if d.shape == stack.direction.shape else self._growths[0, 0, 0])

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
        stack.dot(stack.flat(left), stack.flat(mean), self._slopes)
        step = stack.whole(self._averaged(stack.local(d), steps))
        stack.write_parameters(
            penalty.prox(x + rate * step, rate * self._growths * lengths), gradients
        )
