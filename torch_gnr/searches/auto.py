"""The default search: Algorithm 3 with a second test, a correction, and an end at round-off."""

import math

from torch import Tensor

from .. import tuning
from ..numerics import norm_from_square
from ..solvers.base import System
from .paper import makes_progress
from .trials import LARGEST_GAMMA, LocalModel, Outcome, Trial


class AutoSearch:
    def run(self, model: LocalModel, gamma: float) -> Outcome:
        first, rejected, blind = gamma, math.inf, 0
        noise = tuning.NOISE_IN_ROUNDING_UNITS * model.rounding
        while model.trials < tuning.MAX_TRIALS and blind < tuning.MOST_BLIND_TRIALS:
            trial = model.trial(gamma)
            if trial is None:
                gamma /= 2
            elif not trial.moves:
                if rejected < math.inf or not _held_back(model, gamma):
                    break
                gamma *= 2**10
            elif rejected < math.inf and (length := _length(model, trial.step)) > 0.8 * rejected:
                # λ is too small to matter yet, so the closure would give the same answer.
                gamma /= 2 if length < 0.99 * rejected else 8
            else:
                too_fine = abs(trial.predicted) <= noise and trial.decrease >= -noise
                best = trial if too_fine else _corrected(model, trial)
                if (_slopes_accept if too_fine else _values_accept)(model, best):
                    timid = model.trials == 1 and best.decrease > tuning.TIMID_GAIN * best.predicted
                    return Outcome(best, gamma * (4 if timid and not too_fine else 2))
                rejected, gamma, blind = _length(model, trial.step), gamma / 2, blind + too_fine
        return Outcome(None, first)


def _values_accept(model: LocalModel, trial: Trial) -> bool:
    return trial.decrease >= tuning.ENOUGH_GAIN * trial.predicted > 0 or makes_progress(
        model, trial
    )


def _slopes_accept(model: LocalModel, trial: Trial) -> bool:
    """Where the loss is too coarse to show a gain, the trapezoid rule on its gradients can."""
    slopes = float((model.start.gradient + trial.point.gradient) @ trial.step)
    decrease = -slopes / 2 - trial.penalty_change
    return decrease >= tuning.ENOUGH_GAIN * trial.predicted and trial.grad_norm < model.grad_norm


def _length(model: LocalModel, step: Tensor) -> float:
    return norm_from_square(step, model.metric.multiply)


def _held_back(model: LocalModel, gamma: float) -> bool:
    """Whether a larger γ could lengthen a step that is too short to change the parameters."""
    if gamma >= LARGEST_GAMMA or not isinstance(model.system, System):
        return gamma < LARGEST_GAMMA
    direction = model.system.direction(model.damping(gamma))
    return direction is not None and _length(model, direction) >= gamma / 2


def _corrected(model: LocalModel, plain: Trial) -> Trial:
    """Turn a weak least-squares step to follow the valley, reusing the Jacobian at x."""
    system, best, good = model.system, plain, tuning.GOOD_GAIN * plain.predicted
    if not isinstance(system, System) or not system.curvature.least_squares:
        return plain
    if not -math.inf < plain.decrease < good:
        return plain
    limit = _length(model, plain.step) / 2
    for _ in range(system.corrections):
        change = system.curvature.residual_change(best.point)
        correction = system.correction(model.damping(plain.gamma), best.step, change)
        if correction is None or not _length(model, correction) <= limit:
            break
        corrected = Trial(model, plain.gamma, plain.x + model.rates * correction)
        corrected.predicted = plain.predicted
        if corrected.decrease <= best.decrease:
            break
        best.point.release()
        best = corrected
        if best.decrease >= good:
            break
    return best
