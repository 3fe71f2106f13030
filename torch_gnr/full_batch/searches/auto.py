"""The default search: Algorithm 3 with a second test, a correction, and an end at round-off."""

import math

from ...options import Search
from .. import tuning
from ..curvatures.recorded import RecordedCurvature
from ..solvers.base import System
from .paper import makes_progress
from .trials import LARGEST_GAMMA, LocalModel, Outcome, Trial


class AutoSearch(Search):
    def run(self, model: LocalModel, gamma: float) -> Outcome:
        first, rejected, blind = gamma, math.inf, 0
        while model.trials < tuning.MAX_TRIALS and blind < tuning.MOST_BLIND_TRIALS:
            trial = model.trial(gamma)
            if trial is None:
                gamma /= 2
            elif rejected == math.inf and model.is_held_back(trial):
                gamma *= tuning.BLIND_GROWTH
            elif not trial.moves:
                break
            elif rejected < math.inf and (length := model.length(trial.step)) > 0.8 * rejected:
                # λ is too small to matter yet, so the closure would give the same answer.
                gamma /= 2 if length < 0.99 * rejected else 8
            else:
                too_fine = abs(trial.predicted) <= model.noise and trial.decrease >= -model.noise
                best = trial if too_fine else _corrected(model, trial)
                accepts = slopes_accept if too_fine else _values_accept
                if accepts(model, best) and best.has_gradient:
                    if too_fine or rejected < math.inf:
                        return best, 2 * gamma
                    return _lengthened(model, best)
                if too_fine and not model.checks_gradient:
                    break  # H is exact, so only rounding can have kept the gradient up.
                rejected = model.length(trial.step)
                blind += too_fine
                gamma = min(gamma, rejected) / 4 if _backs_off_far(best) else gamma / 2
        return None, first


def _backs_off_far(rejected: Trial) -> bool:
    """Tell whether halving γ would waste trials.

    With many parameters a trial is cheap beside a step that is too short, so γ is always halved.
    """
    is_far_off = -math.inf < rejected.decrease < tuning.FAR_OFF_GAIN * abs(rejected.predicted)
    return is_far_off and len(rejected.x) <= tuning.SMALL


def _values_accept(model: LocalModel, trial: Trial) -> bool:
    enough = trial.decrease >= tuning.ENOUGH_GAIN * trial.predicted > 0
    return enough or makes_progress(model, trial)


def slopes_accept(model: LocalModel, trial: Trial) -> bool:
    """Where the loss is too coarse to show a gain, the trapezoid rule on its gradients can."""
    if trial.decrease == -math.inf:
        return False
    slopes = float((model.start.gradient + trial.point.gradient) @ trial.step)
    decrease = -slopes / 2 - trial.penalty_change
    owed = 0.0 if model.checks_gradient else tuning.LOOSEST_RESIDUAL * min(1.0, model.least_rate)
    shrinks = trial.grad_norm < (1 - owed) * model.grad_norm
    return decrease >= tuning.ENOUGH_GAIN * trial.predicted and shrinks


def _lengthened(model: LocalModel, best: Trial) -> Outcome:
    """While the loss falls as if it were linear, a longer trial is cheaper than another step."""
    while best.decrease > tuning.LINEAR_GAIN * best.predicted and best.gamma < LARGEST_GAMMA:
        trial = model.trial(best.gamma * tuning.LINEAR_GROWTH)
        if trial is None or model.trials >= tuning.MAX_TRIALS:
            break
        further = trial.predicted > 2 * best.predicted and trial.decrease > trial.predicted
        if not (further and trial.has_gradient):
            break
        # One parameter on a long slope must not drag a few others far up the walls of a valley.
        if len(trial.x) <= tuning.SMALL and not makes_progress(model, trial):
            break
        best.point.recording, best = None, trial
    timid = best.decrease > tuning.TIMID_GAIN * best.predicted
    return best, best.gamma * (4 if timid else 2)


def _corrected(model: LocalModel, plain: Trial) -> Trial:
    """Turn a weak least-squares step to follow the valley, reusing the Jacobian at x."""
    system, best, good = model.system, plain, tuning.GOOD_GAIN * plain.predicted
    if not (isinstance(system, System) and isinstance(system.curvature, RecordedCurvature)):
        return plain
    if not (system.curvature.least_squares and -math.inf < plain.decrease < good):
        return plain
    limit = model.length(plain.step) / 2
    for _ in range(system.corrections):
        change = system.curvature.residual_change(best.point)
        correction = system.correction(model.damping(plain.gamma), best.step, change)
        if correction is None or not model.length(correction) <= limit:
            break
        corrected = Trial(model, plain.gamma, plain.x + model.rates * correction)
        corrected.predicted = plain.predicted
        gain = system.curvature.linear_gain(change, corrected.step - best.step)
        may_pass = best.decrease + gain > tuning.ENOUGH_GAIN * plain.predicted
        if not (may_pass and gain > tuning.LEAST_CORRECTION_GAIN * plain.predicted):
            break
        if corrected.decrease <= best.decrease:
            break
        best.point.recording, best = None, corrected
        if best.decrease >= good:
            break
    return best
