"""An estimate of the gradient-normalised smoothness γ(x), and the search that follows it.

Definition 1 asks that ‖∇f(x + h) − ∇f(x) − Hh‖* ≤ ‖g‖*‖h‖/γ for every h of the local region with
‖h‖ ≤ γ. A single h therefore shows that γ(x) ≤ max(‖h‖, ‖g‖*‖h‖/error(h)), and γ(x) is the least
of these bounds. Trying finitely many h gives an estimate that can only be too large.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from ...numerics import Noise
from ...options import Search
from ...validation import check_count
from ..curvatures.choice import curvature_at
from .paper import halve_until, makes_progress
from .trials import LocalModel, Outcome

_FARTHEST = 2.0**50


class _Estimate:
    def __init__(self, model: LocalModel) -> None:
        self._model, self._curvature = model, model.system.curvature
        self._hessian = curvature_at(model.start, "hessian")
        self.gamma = math.inf

    def _ratio(self, h: Tensor, length: float) -> tuple[float, Tensor]:
        """‖g‖*‖h‖/error(h), and the error itself."""
        model, start = self._model, self._model.start
        x = start.x + h
        linear = self._curvature.product(x - start.x)
        error = start.objective.at(x).gradient - start.gradient - linear
        parts = start.gradient, linear, self._curvature.product(x)
        size, terms = model.metric.dual_norm(error), sum(map(model.metric.dual_norm, parts))
        if size <= 64 * start.objective.epsilon * terms:
            return math.inf, error
        return (model.grad_norm * length / size if size < math.inf else 0.0), error

    def along(self, direction: Tensor, guess: float) -> Tensor | None:
        """Lower the estimate along one ray. Returns the error there, which shows a worse ray."""
        model = self._model
        length, slope = model.length(direction), float(model.gradient @ direction)
        if not 0 < length < math.inf or slope == 0:
            return None
        unit = direction * (-math.copysign(1, slope) / length)
        kappa = float(self._hessian.product(unit) @ unit) if self._hessian else 0.0
        reach = abs(slope) / length / kappa if kappa > 0 else _FARTHEST
        radius = min(reach, guess if self.gamma == math.inf else self.gamma)
        for _ in range(12):
            ratio, error = self._ratio(radius * unit, radius)
            self.gamma = min(self.gamma, max(radius, ratio))
            # The least bound on a ray is where ratio and radius cross, or at either end.
            following = min(reach, 64 * radius, max(radius / 64, math.sqrt(radius * ratio)))
            if abs(following - radius) <= 0.01 * radius:
                break
            radius = following
        near = radius / 32
        self.gamma = min(self.gamma, max(near, self._ratio(near * unit, near)[0]))
        return error


def estimate(model: LocalModel, guess: float, directions: int) -> float:
    """Tries the method's own step, the gradient, and then rays that lean towards large errors."""
    result, noise = _Estimate(model), Noise(0, model.gradient)
    descent = model.metric.solve(-model.gradient)
    trial = model.trial(guess)
    error = result.along(descent if trial is None else trial.step, guess)
    for number in range(1, directions):
        ray = descent
        if number > 1:
            pull = error if error is not None and number % 3 else noise.signs(len(descent))
            size = model.metric.dual_norm(pull)
            sign = math.copysign(1, float(pull @ descent))
            ray = descent / model.grad_norm
            if 0 < size < math.inf:
                ray = ray + model.metric.solve(pull) * (sign / size)
        error = result.along(ray, guess)
    return result.gamma


@dataclass(frozen=True, kw_only=True)
class SmoothnessSearch(Search):
    """γ = γ(x), estimated along `directions` rays at the cost of about five gradients each.

    The estimate errs upward, so γ is still halved if the step fails the test of Algorithm 3.
    """

    follows_paper = True

    directions: int = 8
    max_trials: int = 80

    def __post_init__(self) -> None:
        check_count("directions", self.directions)
        check_count("max_trials", self.max_trials)

    def run(self, model: LocalModel, gamma: float) -> Outcome:
        smoothness = min(estimate(model, gamma, self.directions), _FARTHEST)
        model.trials = 0
        trial, _ = halve_until(makes_progress, model, smoothness, self.max_trials)
        return trial, gamma if trial is None else trial.gamma
