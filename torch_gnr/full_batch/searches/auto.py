"""The default search for Newton steps: the paper's Algorithm 3, with rules that save time.

Each step size γ gives a *trial*: the candidate step −(H + λB)⁻¹g with the damping λ = ‖g‖*/γ, for
the curvature H, the metric B and the gradient g (see `trials.py`). Its *gain* is the decrease of
the loss. Algorithm 3 halves γ until a trial passes `passes_progress_test`. This search adds:

- A trial also passes if the loss falls by a share of the predicted decrease.
- A least-squares trial that gains clearly less than predicted gets second-order corrections, which
  need no new Jacobian.
- On a small problem, γ falls by more than half where halving would waste trials.
- While the loss falls as if it were linear, longer trials follow at once.
- If a trial's gain is within the loss's rounding noise, γ grows. If that cannot help, the gradients
  judge the trial. A few rejections of such trials end the search.
"""

import math

from ...options import Search
from .. import tuning
from ..curvatures.recorded import RecordedCurvature
from ..solvers.base import System
from .paper import passes_progress_test
from .trials import LARGEST_GAMMA, LocalModel, SearchResult, Trial

# While λ is small beside H, halving γ hardly shortens the step. These are shares of the length of
# the last rejected step.
_SIMILAR_LENGTH = 0.8  # A longer step would get the same answer, so the closure is not called.
_SAME_LENGTH = 0.99  # At this length λ does not matter at all yet,
_SAME_LENGTH_DIVISOR = 8  # so γ is divided by this, and not just halved.

_FAR_OFF_DIVISOR = 4  # Shortens the step after a trial that was far worse than predicted.
_POLISHING_DIVISOR = 16  # Shortens it after repeated failures to gain in the last digits.
_CLEAR_SHRINKAGE = 0.1  # The share of the gradient's norm that a doubtful trial must remove.
_SHORT_STEP_GROWTH = 4  # Multiplies γ, in place of doubling, after a needlessly short step.
_WORTHWHILE_LENGTHENING = 2  # A longer trial must multiply the predicted decrease by more.
_LONGEST_CORRECTION = 0.5  # Of the step's length. A longer one is not of second order.


class AutoSearch(Search):
    """The default search for Newton steps. The module's docstring lists its rules."""

    def run(self, model: LocalModel, gamma: float) -> SearchResult:
        """Return the accepted trial and the next step's γ, or None and the unchanged γ."""
        first_gamma = gamma
        rejected_length = math.inf  # Of the last rejected step. It is infinite until there is one.
        rejections_below_noise = 0
        while (
            model.trials < tuning.MAX_TRIALS
            and rejections_below_noise < tuning.MOST_TRIALS_BELOW_NOISE
        ):
            trial = model.trial(gamma)
            if trial is None:
                gamma /= 2
                continue
            if rejected_length == math.inf and model.needs_larger_gamma(trial):
                gamma *= tuning.GAMMA_GROWTH_BELOW_NOISE
                continue
            if not trial.has_moved:
                break

            has_rejected = rejected_length < math.inf
            if has_rejected:
                length = model.length(trial.step)
                if length > _SIMILAR_LENGTH * rejected_length:
                    is_any_shorter = length < _SAME_LENGTH * rejected_length
                    gamma /= 2 if is_any_shorter else _SAME_LENGTH_DIVISOR
                    continue

            noise = model.loss_noise
            is_below_noise = abs(trial.predicted_decrease) <= noise and trial.decrease >= -noise
            if is_below_noise:
                best = trial
                is_in_doubt = has_rejected and best.decrease <= 0
                passes = passes_by_gradients(model, best, is_in_doubt)
            else:
                best = _correct_for_nonlinearity(model, trial)
                passes = _passes_by_loss(model, best)
            if passes and best.has_finite_gradient:
                if is_below_noise or has_rejected:
                    return best, 2 * gamma
                return _lengthen_while_linear(model, best)

            if is_below_noise:
                if not model.needs_gradient_check:
                    break  # H is exact, so only rounding can have kept the gradient up.
                rejections_below_noise += 1
            rejected_length = model.length(trial.step)
            if has_rejected and _only_polishes(model, best):
                gamma = min(gamma, rejected_length) / _POLISHING_DIVISOR
            elif _halving_would_waste_trials(best):
                gamma = min(gamma, rejected_length) / _FAR_OFF_DIVISOR
            else:
                gamma /= 2
        return None, first_gamma


def _only_polishes(model: LocalModel, rejected: Trial) -> bool:
    """Tell whether a small problem's trial promised a gain only in the loss's last digits.

    If such trials fail again and again, the gradient is likely inexact, as that of an adaptive ODE
    solver is. Halving γ down to the rounding error would then cost more than the whole fit.
    """
    if len(rejected.x) > tuning.SMALL_PROBLEM_SIZE:
        return False
    start = model.start
    return abs(rejected.predicted_decrease) < start.objective.epsilon**0.5 * abs(start.full_value)


def _halving_would_waste_trials(rejected: Trial) -> bool:
    """Tell whether a rejected trial was so far off that γ should fall by more than half.

    With many parameters a trial is cheap beside a step that is too short, so γ is always halved.
    """
    is_far_off = (
        -math.inf < rejected.decrease < tuning.FAR_OFF_GAIN * abs(rejected.predicted_decrease)
    )
    return is_far_off and len(rejected.x) <= tuning.SMALL_PROBLEM_SIZE


def _passes_by_loss(model: LocalModel, trial: Trial) -> bool:
    """Tell whether the loss fell by enough of the prediction, or enough for the paper's test."""
    required = tuning.ENOUGH_GAIN * trial.predicted_decrease
    if trial.decrease >= required and required > 0:
        return True
    return passes_progress_test(model, trial)


def passes_by_gradients(model: LocalModel, trial: Trial, is_in_doubt: bool = False) -> bool:
    """Judge a trial whose gain is too small for the loss to show, by the gradients at its ends.

    With the gradient g⁺ at the trial, the trapezoid rule estimates the decrease as
    −⟨g + g⁺, step⟩/2. That must be enough, and the gradient must have shrunk.

    Args:
        model: The model that gave the trial.
        trial: The trial.
        is_in_doubt: Whether a longer trial was rejected, and this one does not lower the loss.
            The gradient must then shrink clearly. Otherwise a slightly inexact gradient would lead
            uphill for ever, in steps that are each too short for the loss to refuse.
    """
    if trial.decrease == -math.inf:
        return False
    sum_of_slopes = float((model.start.gradient + trial.point.gradient) @ trial.step)
    estimated_decrease = -sum_of_slopes / 2 - trial.penalty_change

    required_shrinkage = 0.0
    if not model.needs_gradient_check:  # H is exact, so even a loose solve gains this much.
        required_shrinkage = tuning.LOOSEST_RESIDUAL
    elif is_in_doubt:
        required_shrinkage = _CLEAR_SHRINKAGE
    required_shrinkage *= min(1.0, model.least_learning_rate)
    has_shrunk = trial.grad_norm < (1 - required_shrinkage) * model.grad_norm
    return estimated_decrease >= tuning.ENOUGH_GAIN * trial.predicted_decrease and has_shrunk


def _lengthen_while_linear(model: LocalModel, best: Trial) -> SearchResult:
    """Follow an accepted trial with longer ones while the loss falls as if it were linear.

    A longer trial is cheaper than another step. Return the last good one, and the next step's γ.
    """
    while (
        best.decrease > tuning.LINEAR_GAIN * best.predicted_decrease and best.gamma < LARGEST_GAMMA
    ):
        longer = model.trial(best.gamma * tuning.GAMMA_GROWTH_WHILE_LINEAR)
        if longer is None or model.trials >= tuning.MAX_TRIALS:
            break
        promises_more = (
            longer.predicted_decrease > _WORTHWHILE_LENGTHENING * best.predicted_decrease
        )
        if not (promises_more and longer.decrease > longer.predicted_decrease):
            break
        if not longer.has_finite_gradient:
            break
        # One parameter on a long slope must not drag a few others far up the walls of a valley.
        if len(longer.x) <= tuning.SMALL_PROBLEM_SIZE and not passes_progress_test(model, longer):
            break
        best.point.recording = None  # Frees its graph, although the caller still holds the trial.
        best = longer

    was_needlessly_short = best.decrease > tuning.TOO_SHORT_GAIN * best.predicted_decrease
    growth = _SHORT_STEP_GROWTH if was_needlessly_short else 2
    return best, best.gamma * growth


def _correct_for_nonlinearity(model: LocalModel, uncorrected: Trial) -> Trial:
    """Bend a least-squares step to follow the valley, if it gained little. Return the best one.

    The residuals at a trial show how far they are from linear. A correction solves against that
    difference with the Jacobian at the start, so it costs one closure call and no new Jacobian.
    Every corrected trial is judged against the prediction of the uncorrected one.
    """
    system = model.system
    if not isinstance(system, System):
        return uncorrected
    curvature = system.curvature
    if not (isinstance(curvature, RecordedCurvature) and curvature.is_least_squares):
        return uncorrected
    gamma = uncorrected.gamma
    predicted = uncorrected.predicted_decrease
    good_decrease = tuning.GOOD_GAIN * predicted
    if not -math.inf < uncorrected.decrease < good_decrease:
        return uncorrected

    best = uncorrected
    longest_correction = _LONGEST_CORRECTION * model.length(uncorrected.step)
    for _ in range(system.max_corrections):
        residual_change = curvature.residual_change(best.point)
        correction = system.correction(model.damping(gamma), best.step, residual_change)
        if correction is None or not model.length(correction) <= longest_correction:
            break
        corrected = Trial(model, gamma, uncorrected.x + model.learning_rates * correction)
        corrected.predicted_decrease = predicted

        # The closure is called only if the Jacobian expects the correction to be worth it.
        expected_gain = curvature.linearised_decrease(residual_change, corrected.step - best.step)
        may_pass = best.decrease + expected_gain > tuning.ENOUGH_GAIN * predicted
        is_worthwhile = expected_gain > tuning.LEAST_CORRECTION_GAIN * predicted
        if not (may_pass and is_worthwhile):
            break
        if corrected.decrease <= best.decrease:
            break
        best.point.recording = None  # Frees its graph, although the caller may hold the trial.
        best = corrected
        if best.decrease >= good_decrease:
            break
    return best
