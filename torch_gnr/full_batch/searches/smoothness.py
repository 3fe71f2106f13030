"""An estimate of the gradient-normalised smoothness γ(x), and the search that follows it.

At x, the loss f has the gradient g, and the curvature H stands in for its Hessian. The metric B
measures a step h by ‖h‖ and a gradient by ‖g‖* (see `trials.py`). With
error(h) = ‖∇f(x + h) − ∇f(x) − Hh‖*, the paper's Definition 1 asks that

    error(h) ≤ ‖g‖*‖h‖/γ

for every h with ‖h‖ ≤ γ in the local region ⟨h, ∇²f·h⟩ + ⟨g, h⟩ ≤ 0. So a single h shows that

    γ(x) ≤ max(‖h‖, ratio(h)),    where ratio(h) = ‖g‖*‖h‖/error(h),

and γ(x) is the least of these bounds. Trying finitely many h gives an estimate that can only be too
large. The h that are tried lie on a few *rays* from x, and ‖h‖ is their *radius*. All vectors are
flat, with the shape (parameters,).
"""

import math
from dataclasses import dataclass

from torch import Tensor

from ...numerics import Noise
from ...options import Search
from ...validation import check_count
from ..curvatures.choice import curvature_at
from .paper import halve_until, passes_progress_test
from .trials import LocalModel, SearchResult

_LARGEST_RADIUS = 2.0**50  # Stands in for a radius or a γ that nothing limits.
_ERROR_NOISE_IN_ROUNDING_UNITS = 64  # A smaller error(h) is rounding, and gives no bound.

# The search for the least bound on one ray. Each radius costs a gradient.
_MOST_RADII = 12
_LARGEST_RADIUS_CHANGE = 64  # As a factor. So a ratio of zero or infinity ends no search.
_RADIUS_TOLERANCE = 0.01  # A smaller relative change of the radius ends the search.
_NEAR_RADIUS_DIVISOR = 32  # A last, much shorter h finds a bound that is least close to x.

_RANDOM_RAY_PERIOD = 3  # Every third ray is random, since following the errors can get stuck.


class _SmoothnessBound:
    """The least upper bound on γ(x) that the rays tried so far have shown, in `gamma`."""

    def __init__(self, model: LocalModel) -> None:
        self._model = model
        self._curvature = model.system.curvature
        self._hessian = curvature_at(model.start, "hessian")
        self.gamma = math.inf

    def tighten_along(self, direction: Tensor, guess: float) -> Tensor | None:
        """Lower the bound by points on the downhill side of a line through x.

        The first point is `guess` away, if there is no bound yet. Return the vector
        ∇f(x + h) − ∇f(x) − Hh on this ray, towards which the next ray is tilted, or None if the
        direction is of no use.
        """
        model = self._model
        length = model.length(direction)
        slope = float(model.gradient @ direction)
        if not 0 < length < math.inf or slope == 0:
            return None
        unit = direction * (-math.copysign(1, slope) / length)
        region_radius = self._radius_of_local_region(unit, descent=abs(slope) / length)

        radius = min(region_radius, guess if self.gamma == math.inf else self.gamma)
        for _ in range(_MOST_RADII):
            ratio, error = self._ratio_and_error(radius * unit, radius)
            self.gamma = min(self.gamma, max(radius, ratio))
            # The least bound on a ray is where ratio and radius cross, or at either end.
            crossing = max(radius / _LARGEST_RADIUS_CHANGE, math.sqrt(radius * ratio))
            next_radius = min(region_radius, _LARGEST_RADIUS_CHANGE * radius, crossing)
            if abs(next_radius - radius) <= _RADIUS_TOLERANCE * radius:
                break
            radius = next_radius

        near_radius = radius / _NEAR_RADIUS_DIVISOR
        near_ratio, _ = self._ratio_and_error(near_radius * unit, near_radius)
        self.gamma = min(self.gamma, max(near_radius, near_ratio))
        return error

    def _radius_of_local_region(self, unit: Tensor, descent: float) -> float:
        """Return how far the local region reaches along a unit vector with the slope −descent."""
        if self._hessian is None:
            return _LARGEST_RADIUS
        second_derivative = float(self._hessian.product(unit) @ unit)
        return descent / second_derivative if second_derivative > 0 else _LARGEST_RADIUS

    def _ratio_and_error(self, h: Tensor, length: float) -> tuple[float, Tensor]:
        """Return ratio(h) for an h of this length, and the vector ∇f(x + h) − ∇f(x) − Hh.

        The ratio is infinite if the error is mere rounding, and zero if the error is not finite.
        """
        model = self._model
        start = model.start
        x = start.x + h
        linear_change = self._curvature.product(x - start.x)  # x − start.x is h after rounding.
        error = start.objective.evaluate_at(x).gradient - start.gradient - linear_change

        # Rounding x to its dtype changes the gradient in proportion to Hx.
        rounded_terms = (start.gradient, linear_change, self._curvature.product(x))
        error_norm = model.metric.dual_norm(error)
        magnitude = sum(model.metric.dual_norm(term) for term in rounded_terms)
        if error_norm <= _ERROR_NOISE_IN_ROUNDING_UNITS * start.objective.epsilon * magnitude:
            return math.inf, error
        if not error_norm < math.inf:
            return 0.0, error
        return model.grad_norm * length / error_norm, error


def estimate_smoothness(model: LocalModel, guess: float, directions: int) -> float:
    """Estimate γ(x) from above, along this many rays. `guess` is the γ to start from.

    The first ray is the method's own step, and the second that of steepest descent in the metric.
    Each later one tilts the second towards the last ray's error, or in a random direction.
    """
    bound = _SmoothnessBound(model)
    noise = Noise(0, model.gradient)
    steepest_descent = model.metric.solve(-model.gradient)

    trial = model.trial(guess)
    error = bound.tighten_along(steepest_descent if trial is None else trial.step, guess)
    if directions > 1:
        error = bound.tighten_along(steepest_descent, guess)
    for ray_number in range(2, directions):
        if error is None or ray_number % _RANDOM_RAY_PERIOD == 0:
            tilt = noise.signs(len(steepest_descent))
        else:
            tilt = error
        error = bound.tighten_along(_tilted_ray(model, steepest_descent, tilt), guess)
    return bound.gamma


def _tilted_ray(model: LocalModel, steepest_descent: Tensor, tilt: Tensor) -> Tensor:
    """Add the unit vectors along steepest descent and along ±B⁻¹·tilt, whichever is downhill."""
    tilt_norm = model.metric.dual_norm(tilt)
    sign = math.copysign(1, float(tilt @ steepest_descent))
    ray = steepest_descent / model.grad_norm
    if not 0 < tilt_norm < math.inf:
        return ray
    return ray + model.metric.solve(tilt) * (sign / tilt_norm)


@dataclass(frozen=True, kw_only=True)
class SmoothnessSearch(Search):
    """The search that sets γ to an estimate of the paper's smoothness γ(x) in every step.

    The estimate tests `directions` rays, at the cost of about five gradients each. It errs upward,
    so γ is still halved, at most `max_trials` times, if the step fails the test of Algorithm 3.
    """

    follows_paper = True

    directions: int = 8
    max_trials: int = 80

    def __post_init__(self) -> None:
        check_count("directions", self.directions)
        check_count("max_trials", self.max_trials)

    def run(self, model: LocalModel, gamma: float) -> SearchResult:
        """Return the accepted trial and its own γ, which is the next estimate's first guess."""
        smoothness = min(estimate_smoothness(model, gamma, self.directions), _LARGEST_RADIUS)
        model.trials = 0  # The estimate's own solve does not count as a trial.
        trial, _ = halve_until(passes_progress_test, model, smoothness, self.max_trials)
        if trial is None:
            return None, gamma
        return trial, trial.gamma
