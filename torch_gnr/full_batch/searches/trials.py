"""The trial points of one step, and what they show when none of them is accepted.

The objective is F = f + ψ, where f is the loss with weight decay. ψ is the composite term of `l1`,
`bounds` and `penalty`, all of which this file calls the penalty.
At x, f has the gradient g and the curvature H. The metric B measures steps by ‖h‖ = ⟨h, Bh⟩^½ and
gradients by ‖g‖* = ⟨g, B⁻¹g⟩^½. Without ψ, the trial point for a step size γ is

    x⁺ = x − lr·(H + λB)⁻¹g,    with the damping λ = ‖g‖*/γ.

With ψ, x⁺ minimises the damped quadratic model plus ψ. F′ is the gradient of f plus any subgradient
of ψ. All vectors are flat, with the shape (parameters,).
"""

import functools
import math

import torch
from torch import Tensor

from ...numerics import NonFiniteCurvature, is_zero, weighted_norm
from .. import tuning
from ..curvatures.base import RankOne
from ..objective import Point
from ..solvers.base import System
from ..solvers.composite import CompositeSystem
from ..solvers.krylov import KrylovSystem

# γ stays in this range, so that repeated doubling or halving cannot overflow or reach zero.
LARGEST_GAMMA = 2.0**100
SMALLEST_GAMMA = 2.0**-200

# λ is at most this power of the dtype's largest number, which leaves room to multiply it by B.
_LARGEST_DAMPING_EXPONENT = 0.9

# Where H is not finite, conjugate gradients (CG) solve with weight decay alone in its place. That
# is an easy system.
_FALLBACK_TOLERANCE = 1e-3
_FALLBACK_ITERATIONS = 20

# A larger γ is worth trying only if it multiplies the predicted decrease by more than this.
_WORTHWHILE_GROWTH = 2

# `largest_suggested_decrease` uses only the near trials, which predict a limited number of rounding
# errors. If even the shortest trial predicts far more than one, its prediction divided by this
# stands in for the rounding error, so that the shortest trials always count as near.
_SHORTEST_TRIAL_IN_ROUNDING_UNITS = 1e3


class Trial:
    """A candidate x⁺ for the next iterate. The closure is called only when a result is asked for.

    Attributes:
        gamma: The step size that gave this trial.
        x: The point x⁺, rounded to what the parameters' dtypes can hold.
        step: x⁺ − x.
        subgradient: A subgradient of ψ at x⁺, if the solver gave one.
        is_finite: Whether the step is finite.
        has_moved: Whether anything is left of the step after rounding.
        penalty_change: ψ(x⁺) − ψ(x).
        predicted_decrease: −(⟨g, step⟩ + ψ(x⁺) − ψ(x))/2, the least decrease that the quadratic
            model promises. On a quadratic loss, Newton's step gains just this, and a short step
            twice it.
    """

    def __init__(
        self, model: "LocalModel", gamma: float, x: Tensor, subgradient: Tensor | None = None
    ) -> None:
        start = model.start
        self.gamma = gamma
        self.subgradient = subgradient
        self.x = start.objective.layout.rounded(x)
        self.step = self.x - start.x

        slope = start.gradient.dot(self.step).item()
        self.is_finite = math.isfinite(slope)  # Any NaN or infinity in the step reaches the slope.
        self.has_moved = slope != 0 or bool(self.step.any())

        penalty = start.objective.composite_term
        self.penalty_change = 0.0
        if self.is_finite and penalty is not None:
            self.penalty_change = penalty.change(start.x, self.x)
        self.predicted_decrease = -(slope + self.penalty_change) / 2

        # Only these parts of the model are kept, so that a trial does not keep the solver alive.
        self._start = start
        self._metric = model.metric
        self._predicted_and_actual = model.predicted_and_actual
        self._checks_gradient = model.needs_gradient_check
        self._needs_only_gradient = model.system.curvature.name == "secant"

    @functools.cached_property
    def point(self) -> Point:
        """The objective at x⁺. The first use calls the closure, and tells the model the result."""
        point = self._start.objective.evaluate_at(self.x, self._needs_only_gradient)
        change = point.smooth_value - self._start.smooth_value + self.penalty_change
        self._predicted_and_actual.append((self.predicted_decrease, change))
        return point

    @property
    def decrease(self) -> float:
        """The actual decrease F(x) − F(x⁺), which is minus infinity if F(x⁺) is not finite."""
        decrease = self._start.smooth_value - self.point.smooth_value - self.penalty_change
        return decrease if math.isfinite(decrease) else -math.inf

    @functools.cached_property
    def gradient(self) -> Tensor:
        """The gradient F′(x⁺), which includes the subgradient of ψ."""
        gradient = self.point.gradient
        return gradient if self.subgradient is None else gradient + self.subgradient

    @functools.cached_property
    def preconditioned_gradient(self) -> Tensor:
        """The preconditioned gradient B⁻¹F′(x⁺)."""
        return self._metric.solve(self.gradient)

    @functools.cached_property
    def grad_norm(self) -> float:
        """The dual norm ‖F′(x⁺)‖*."""
        return self._metric.dual_norm(self.gradient, self.preconditioned_gradient)

    @property
    def has_finite_gradient(self) -> bool:
        """Whether the gradient at x⁺ is finite, so that the next step could start there.

        If it is not, although the loss is lower, the objective notes that for the step's message.
        """
        # A root of squares has no gradient where it is zero, so a loss of zero is always checked.
        needs_check = self._checks_gradient or self.point.loss == 0
        if needs_check and not math.isfinite(self.grad_norm):
            self._start.objective.has_seen_nan_gradient |= self.decrease > 0
            return False
        return True


SearchResult = tuple[Trial | None, float]
"""The result of a search: the accepted trial or None, and the γ that the next step starts from."""


class LocalModel:
    """The quadratic model of the objective at x, which turns any γ into a `Trial`.

    Attributes:
        system: The solver of H + λB. It is replaced if rounding or an infinite H makes it fail.
        gradient: F′(x).
        grad_norm: ‖F′(x)‖*.
        start: The objective at x.
        metric: B.
        learning_rates: The `lr` of each entry, or one number for all.
        least_learning_rate: The smallest of those.
        rounding_error: One rounding error of the objective's value.
        loss_noise: The error of that value as a long sum. A smaller change means nothing.
        trials: How many trials the search has asked for.
        has_given_up: Whether one of the paper's searches ran out of trials.
        predicted_and_actual: The predicted decrease and the actual change F(x⁺) − F(x) of each
            trial at which the closure was called.
        needs_gradient_check: Whether a trial's gradient must be checked before it is accepted. The
            caller clears it for a linear model, whose H is exact, and whose gradient is finite and
            not zero wherever the loss is finite.
    """

    needs_gradient_check = True

    def __init__(self, system: System | CompositeSystem, gradient: Tensor, norm: float) -> None:
        self.system = system
        self.gradient = gradient
        self.grad_norm = norm
        self.start = system.curvature.point
        self.metric = system.metric
        self.learning_rates, self.least_learning_rate = self.start.objective.learning_rates

        magnitude = abs(self.start.full_value)
        if magnitude == 0:  # The penalty may have cancelled the loss.
            magnitude = abs(self.start.smooth_value)
        self.rounding_error = self.start.objective.epsilon * magnitude
        self.loss_noise = tuning.NOISE_IN_ROUNDING_UNITS * self.rounding_error

        self.trials = 0
        self.has_given_up = False
        self.predicted_and_actual: list[tuple[float, float]] = []
        self._momentum: tuple[Tensor, float] | None = None  # B·m, and `set_momentum`'s γ.

    def set_momentum(self, step: Tensor, gamma: float) -> None:
        """Add momentum: let the damping pull each trial towards `step`, in place of zero.

        With m = `step`, a trial then solves (H + λB)d = λBm − g. For a γ below `gamma`, m shrinks
        in proportion. Where H is large it makes no difference. Along a flat valley, steps add up.
        """
        self._momentum = (self.metric.multiply(step), gamma)

    def damping(self, gamma: float) -> float:
        """Return λ = ‖F′(x)‖*/γ, kept within the range of the parameters' dtype."""
        limits = torch.finfo(self.start.x.dtype)
        damping = max(self.grad_norm / gamma, limits.tiny)
        return min(damping, limits.max**_LARGEST_DAMPING_EXPONENT)

    def length(self, step: Tensor) -> float:
        """Return the length of a step in the metric, ⟨step, B·step⟩^½."""
        return weighted_norm(step, self.metric.multiply)

    def trial(self, gamma: float) -> Trial | None:
        """Solve for the trial of this γ, and count it. The closure is not called yet.

        Return None if H + λB is not positive definite, or if the step is not finite.
        """
        self.trials += 1
        try:
            trial = self._solve(gamma)
        except NonFiniteCurvature:
            self._drop_curvature()
            trial = self._solve(gamma)
        if trial is None or not trial.is_finite:
            return None
        return trial

    def _solve(self, gamma: float) -> Trial | None:
        """Return this γ's trial without counting it, or None if H + λB is not positive definite."""
        damping = self.damping(gamma)
        if isinstance(self.system, CompositeSystem):
            solution = self.system.solve(damping)
            if solution is None:
                return None
            x, subgradient = solution
            return Trial(self, gamma, x, subgradient)

        direction = self.system.direction(damping)
        if direction is None:
            build_fallback = self.system.build_fallback
            if build_fallback is None:
                return None
            self.system = build_fallback()
            return self._solve(gamma)

        if self._momentum is not None:
            direction = self._add_momentum(self.system, direction, gamma)
        rates = self.learning_rates
        if isinstance(rates, float) and rates == 1:
            return Trial(self, gamma, self.start.x + direction)
        return Trial(self, gamma, self.start.x + rates * direction)

    def _add_momentum(self, system: System, direction: Tensor, gamma: float) -> Tensor:
        """Add (H + λB)⁻¹λBm to a direction, unless that takes away over half of its descent.

        Without that limit, no γ might be accepted where the momentum points uphill.
        """
        assert self._momentum is not None
        metric_times_momentum, full_gamma = self._momentum
        damping = self.damping(gamma)
        share = min(1.0, gamma / full_gamma)
        addition = system.inverse(damping, metric_times_momentum * (damping * share))
        if addition is None:
            return direction
        # The test is applied as a mask, since an `if` would wait for the device.
        keeps_descent = self.gradient @ (addition + direction / 2) <= 0
        return direction + addition * keeps_descent

    def _drop_curvature(self) -> None:
        """Replace an H that is not finite by zero, plus any weight decay.

        A second derivative can be infinite where the gradient is not, as for |x|^1.5 at 0.
        """
        zero = RankOne("zero", self.start, 0.0)
        if isinstance(self.system, CompositeSystem):
            self.system.curvature = zero
            return
        # Without weight decay the matrix is λB, which CG solves in one iteration.
        iterations = 1 if is_zero(zero.ridge) else _FALLBACK_ITERATIONS
        accuracy = (_FALLBACK_TOLERANCE, iterations)
        self.system = KrylovSystem(zero, self.metric, accuracy, capacity=iterations)

    def needs_larger_gamma(self, trial: Trial) -> bool:
        """Tell whether a trial is too short for the loss to show, and a larger γ would lengthen it.

        This may cost a solve, but no call of the closure at a new point.
        """
        if abs(trial.predicted_decrease) > self.loss_noise or trial.gamma >= LARGEST_GAMMA:
            return False
        longer = self._solve(trial.gamma * tuning.GAMMA_GROWTH_BELOW_NOISE)
        if longer is None or not longer.is_finite:
            return False
        if longer.has_moved:
            return longer.predicted_decrease > _WORTHWHILE_GROWTH * trial.predicted_decrease
        if not isinstance(self.system, System):
            return True
        # The longer step was lost to rounding. If it was nearly γ long, γ is still what limits it.
        direction = self.system.direction(self.damping(longer.gamma))
        return direction is not None and self.length(direction) >= longer.gamma / 2

    def mispredicts_gradient(self, trial: Trial) -> bool:
        """Tell whether the gradient at a trial is far from the predicted one, g + H·step.

        That takes no product with H: by the step's equation, g + H·step = (1 − lr)·g − λB·step.
        """
        damping_term = self.damping(trial.gamma) * self.metric.multiply(trial.step)
        error = trial.gradient + damping_term - (1 - self.learning_rates) * self.gradient
        allowed = tuning.MOST_GRADIENT_MISPREDICTION * self.least_learning_rate * self.grad_norm
        return self.metric.dual_norm(error) > allowed

    def largest_suggested_decrease(self) -> float:
        """Return the largest decrease that the trials suggest, after all of them were rejected.

        Each trial gives a parabola, from the loss and slope at x and the loss at x⁺. At a smooth
        minimum, none of them dips far. At a kink, or with a wrong gradient, the dip grows with the
        length of the trial. The result is infinite if the trials show that x is no smooth minimum
        inside the loss's domain, or if they ran out without showing anything.
        """
        if self._is_at_edge_of_domain():
            return math.inf
        usable = [
            (predicted, change)
            for predicted, change in self.predicted_and_actual
            if predicted > 0 and math.isfinite(change)
        ]

        # Only near trials count. A long one may have reached a plateau, where no parabola fits.
        least_predicted = min((predicted for predicted, _ in usable), default=0.0)
        unit = max(self.rounding_error, least_predicted / _SHORTEST_TRIAL_IN_ROUNDING_UNITS)
        near_limit = tuning.NEAR_TRIAL_ROUNDING_UNITS * unit
        dips = [
            _dip_of_parabola(predicted, change)
            for predicted, change in usable
            if predicted <= near_limit
        ]
        if dips:
            return max(dips)
        return 0.0 if self.trials < tuning.MAX_TRIALS else math.inf

    def _is_at_edge_of_domain(self) -> bool:
        """Tell whether the trials whose loss was not finite show that x is at the domain's edge."""
        predicted_outside = [
            predicted
            for predicted, change in self.predicted_and_actual
            if not math.isfinite(change)
        ]
        if not predicted_outside:
            return False
        _, last_change = self.predicted_and_actual[-1]
        if not math.isfinite(last_change):
            return True  # Even the shortest trial left the domain.
        # At a minimum inside the domain, a Newton step would not leave it. A secant step might.
        is_newton_step = self.system.curvature.name != "secant"
        return is_newton_step and max(predicted_outside) > self.loss_noise


def _dip_of_parabola(predicted: float, change: float) -> float:
    """Return the depth of the parabola with the slope −2·predicted at 0, and `change` at 1.

    The result is at most `predicted`, also if the parabola is nearly straight or opens downwards.
    """
    quadratic_coefficient = max(change + 2 * predicted, predicted)
    return predicted * (predicted / quadratic_coefficient)
