"""What the mini-batch regime averages over batches: the factors of B, and the scales that cap γ."""

import math

from ..memory import Memory
from ..metrics.base import MetricAtPoint
from ..metrics.factors import Measurement, balanced, blend, measure, widest_factor
from ..metrics.kronecker import from_factors
from ..metrics.sides import Damping
from .context import Context

_DAMPING = Damping(inputs=1.5, outputs=0.6, own=1.0, learned=0.25, learned_floor=0.01, rank=64)
# Without this, layers of little curvature grow without bound, and attention saturates.
_BALANCE = 1 / 3
_LONGEST_INTERVAL = 64
# The bend falls fast at first. Following it slowly is a warm-up.
_FACTOR_WEIGHT, _BEND_WEIGHT, _STEP_WEIGHT = 0.6, 0.3, 0.05
_SHORTEST_STRETCH, _LEAST_RESTRAINT = 25, 0.05
_CAP, _SETTLING_STEPS = 0.22, 100


def measurement_is_due(memory: Memory) -> bool:
    """Curvature is measured less often as it settles."""
    steps, measured = (memory.batches.get(name, 0) for name in ("steps", "measured"))
    return steps - measured >= min(steps / 3, _LONGEST_INTERVAL)


class Running:
    """`values` is saved as `Memory.batches`."""

    def __init__(self, context: Context) -> None:
        self._context, memory = context, context.memory
        self.due = measurement_is_due(memory)
        self.values = memory.batches = dict(memory.batches)
        self.steps = self.values.get("steps", 0)
        self.values["steps"] = self.steps + 1
        if self.due:
            self.values["measured"] = self.steps

    def metric(self) -> MetricAtPoint:
        context, memory, option = self._context, self._context.memory, self._context.options.metric
        if (given := context.given_metric()) is not None:
            return given
        if self.due or not memory.running_factors:
            # A prox is exact only where B is diagonal.
            penalised = (
                frozenset(slot.index for slot in context.term.slots)
                if context.term
                else frozenset()
            )
            how = Measurement(widest_factor(str(option)), 1, 2048, diagonal_slots=penalised)
            new = measure(context.start, how, memory.steps)
            memory.running_factors = blend(memory.running_factors, new, _FACTOR_WEIGHT)
        name, factors = "diagonal" if option == "diagonal" else "kronecker", memory.running_factors
        return context.cache.metric(
            factors,
            name,
            lambda: from_factors(name, balanced(factors, _BALANCE), _DAMPING, 0.0, context.start.x),
        )

    def _average(self, name: str, value: float, weight: float) -> float:
        earlier = self.values.get(name, value)
        self.values[name] = earlier + (value - earlier) * max(weight, 2 / (self.steps + 2))
        return self.values[name]

    @property
    def bend(self) -> float:
        """⟨Hp, p⟩/⟨Bp, p⟩ along p = B⁻¹g."""
        return self.values.get("bend", 0.0)

    def record_bend(self, bend: float) -> None:
        if math.isfinite(bend):
            self._average("bend", abs(bend), _BEND_WEIGHT)

    def record_step(self, loss: float, gain: float) -> None:
        """Lower the cap when steps gain far more on their own batches than the run does.

        That gain measures the noise which the steps add. Stretches grow by half each time.
        """
        values = self.values
        for name, value in (("count", 1), ("losses", loss), ("gains", gain)):
            values[name] = values.get(name, 0) + value
        if values["count"] < max(_SHORTEST_STRETCH, self.steps / 3):
            return
        count = values.pop("count")
        loss, gain = values.pop("losses") / count, values.pop("gains") / count
        progress, values["level"] = values.get("level", math.inf) - loss, loss
        factor = 0.5 if progress < gain / 6 else 1.25 if progress > gain else 1.0
        values["restraint"] = min(1.0, max(_LEAST_RESTRAINT, values.get("restraint", 1.0) * factor))

    def first_gamma(self, loss: float, grad_norm: float) -> float:
        """Where the last step left γ, within the cap and not hopelessly far below it."""
        cap, initial = self._cap(loss, grad_norm), self._context.options.gamma
        return min(cap, max(self.values.get("gamma", initial), min(cap / 1000, initial)))

    def _cap(self, loss: float, grad_norm: float) -> float:
        """The γ at which ⟨Hd, d⟩ is a small share of the loss, whatever the scale of either."""
        # A loss that passes through zero still has the size of its noise.
        noise = self._average("noise", abs(loss - self.values.get("loss", loss)), _STEP_WEIGHT)
        size = max(self._average("size", abs(loss), _STEP_WEIGHT), noise)
        slope = self._average("slope", grad_norm, _STEP_WEIGHT)
        self.values["loss"] = loss
        if size == 0:
            return _CAP * self._context.options.gamma
        # With less curvature than this, the quadratic model would promise more than the loss.
        bend = max(self.bend, slope * (slope / (2 * size)))
        # A batch with an unusually long gradient also has unusual curvature along it.
        share = _CAP * self.values.get("restraint", 1.0) * min(1.0, slope / grad_norm)
        return share * math.sqrt(size / bend) / (1 + self.steps / _SETTLING_STEPS) ** 0.25
