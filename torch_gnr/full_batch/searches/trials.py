"""Trial points for one step, and what they show when none of them is accepted."""

import functools
import math

import torch
from torch import Tensor

from ...numerics import NotFinite, is_zero, norm_from_square
from .. import tuning
from ..curvatures.base import RankOne
from ..objective import Point
from ..solvers.base import System
from ..solvers.composite import CompositeSystem
from ..solvers.krylov import Krylov

LARGEST_GAMMA, SMALLEST_GAMMA = 2.0**100, 2.0**-200


class Trial:
    """The point T(γ). The closure is called only when something asks for its result."""

    def __init__(
        self, model: "LocalModel", gamma: float, x: Tensor, subgradient: Tensor | None = None
    ) -> None:
        self.gamma, self.subgradient = gamma, subgradient
        self._start, self._metric = model.start, model.metric
        self.x = self._start.objective.layout.rounded(x)
        self.step = self.x - self._start.x
        slope = self._start.gradient.dot(self.step).item()
        self.finite = math.isfinite(slope)  # One entry of the step that is not would show here.
        self.moves = slope != 0 or bool(self.step.any())
        term = model.start.objective.term if self.finite else None
        self.penalty_change = term.change(self._start.x, self.x) if term else 0.0
        self.predicted = -(slope + self.penalty_change) / 2  # The least that the model promises.
        self._outcomes, self._checks_gradient = model.outcomes, model.checks_gradient
        self._gradient_alone = model.system.curvature.name == "secant"

    @functools.cached_property
    def point(self) -> Point:
        point = self._start.objective.at(self.x, self._gradient_alone)
        change = point.value - self._start.value + self.penalty_change
        self._outcomes.append((self.predicted, change))
        return point

    @property
    def decrease(self) -> float:
        """F(x) − F(x⁺), which is minus infinity if F(x⁺) is not finite."""
        decrease = self._start.value - self.point.value - self.penalty_change
        return decrease if math.isfinite(decrease) else -math.inf

    @functools.cached_property
    def gradient(self) -> Tensor:
        """F′(x⁺)."""
        gradient = self.point.gradient
        return gradient if self.subgradient is None else gradient + self.subgradient

    @functools.cached_property
    def natural(self) -> Tensor:
        """B⁻¹F′(x⁺)."""
        return self._metric.solve(self.gradient)

    @functools.cached_property
    def grad_norm(self) -> float:
        return self._metric.dual_norm(self.gradient, self.natural)

    @property
    def has_gradient(self) -> bool:
        """Whether the next step could start here."""
        # A root of squares has no gradient where it is zero.
        if (self._checks_gradient or self.point.loss == 0) and not math.isfinite(self.grad_norm):
            self._start.objective.saw_nan_gradient |= self.decrease > 0
            return False
        return True


Outcome = tuple[Trial | None, float]  # The accepted trial, and the γ of the next step.


class LocalModel:
    """Everything that is fixed at x: F′(x), its dual norm, and a solver for any γ."""

    checks_gradient = True  # False if it is finite and not zero wherever the loss is finite.

    def __init__(self, system: System | CompositeSystem, gradient: Tensor, norm: float) -> None:
        self.system, self.gradient, self.grad_norm = system, gradient, norm
        self.start, self.metric = system.curvature.point, system.metric
        self.rates, self.least_rate = self.start.objective.rates
        size = abs(self.start.whole) or abs(self.start.value)
        self.rounding = self.start.objective.epsilon * size
        self.noise = tuning.NOISE_IN_ROUNDING_UNITS * self.rounding
        self.trials, self.gave_up = 0, False
        self.outcomes: list[tuple[float, float]] = []
        self._momentum: tuple[Tensor, float] | None = None

    def carry(self, step: Tensor, gamma: float) -> None:
        """Let λ pull towards this step in place of zero, and towards a shorter one below `gamma`.

        Where H is large it makes no difference. Along a flat valley, the steps add up.
        """
        self._momentum = self.metric.multiply(step), gamma

    def damping(self, gamma: float) -> float:
        limits = torch.finfo(self.start.x.dtype)
        return min(max(self.grad_norm / gamma, limits.tiny), limits.max**0.9)

    def trial(self, gamma: float) -> Trial | None:
        """None if H + λB is not positive definite, or the step is not finite."""
        self.trials += 1
        try:
            trial = self._solve(gamma)
        except NotFinite:
            self._drop_curvature()
            trial = self._solve(gamma)
        return trial if trial is not None and trial.finite else None

    def _solve(self, gamma: float) -> Trial | None:
        if isinstance(self.system, CompositeSystem):
            solution = self.system.solve(self.damping(gamma))
            return None if solution is None else Trial(self, gamma, *solution)
        if (direction := self.system.direction(self.damping(gamma))) is None:
            steadier = self.system.steadier
            self.system = steadier() if steadier else self.system
            return self._solve(gamma) if steadier else None
        if self._momentum is not None:
            direction = self._with_momentum(self.system, direction, gamma)
        is_whole = isinstance(self.rates, float) and self.rates == 1
        return Trial(
            self, gamma, self.start.x + (direction if is_whole else self.rates * direction)
        )

    def _with_momentum(self, system: System, direction: Tensor, gamma: float) -> Tensor:
        """It may not take away most of the descent, or no γ might be accepted on a slope."""
        assert self._momentum is not None
        (pull, whole_at), damping = self._momentum, self.damping(gamma)
        carried = system.inverse(damping, pull * (damping * min(1.0, gamma / whole_at)))
        if carried is None:
            return direction
        return direction + carried * (self.gradient @ (carried + direction / 2) <= 0)

    def _drop_curvature(self) -> None:
        """A second derivative can be infinite where the gradient is not, as for |x|^1.5 at 0."""
        zero = RankOne("zero", self.start, 0.0)
        if isinstance(self.system, CompositeSystem):
            self.system.curvature = zero
        else:
            limit = 1 if is_zero(zero.ridge) else 20
            self.system = Krylov(zero, self.metric, (1e-3, limit), limit)

    def length(self, step: Tensor) -> float:
        return norm_from_square(step, self.metric.multiply)

    def is_held_back(self, trial: Trial) -> bool:
        """Whether the trial is too short for the loss to show, and a larger γ could lengthen it."""
        if abs(trial.predicted) > self.noise or trial.gamma >= LARGEST_GAMMA:
            return False
        longer = self._solve(trial.gamma * tuning.BLIND_GROWTH)
        if longer is None or not longer.finite:
            return False
        if longer.moves or not isinstance(self.system, System):
            return not longer.moves or longer.predicted > 2 * trial.predicted
        direction = self.system.direction(self.damping(longer.gamma))
        return direction is not None and self.length(direction) >= longer.gamma / 2

    def mispredicts(self, trial: Trial) -> bool:
        """Whether g⁺ is far from g + H·step, which is −λB·step for a whole step."""
        pull = self.damping(trial.gamma) * self.metric.multiply(trial.step)
        error = trial.gradient + pull - (1 - self.rates) * self.gradient
        allowed = tuning.MISPREDICTION * self.least_rate * self.grad_norm
        return self.metric.dual_norm(error) > allowed

    def promise(self) -> float:
        """The largest gain of a parabola through x and a trial. It is tiny at a smooth minimum.

        At a kink, or with a wrong gradient, it grows with the length of the trial.
        """
        seen = [(p, change) for p, change in self.outcomes if p > 0 and math.isfinite(change)]
        outside = [p for p, change in self.outcomes if not math.isfinite(change)]
        if outside and not math.isfinite(self.outcomes[-1][1]):
            return math.inf  # Even the shortest trial left the domain.
        if self.system.curvature.name != "secant" and max(outside, default=0) > self.noise:
            return math.inf  # At a minimum inside the domain, a Newton step would not leave it.
        # A long trial may have reached a plateau, where no parabola fits.
        near = tuning.NEAR_TRIALS * max(self.rounding, min((p / 1e3 for p, _ in seen), default=0))
        gains = (p * (p / max(change + 2 * p, p)) for p, change in seen if p <= near)
        return max(gains, default=0.0 if self.trials < tuning.MAX_TRIALS else math.inf)
