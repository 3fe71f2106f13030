"""The default search: Algorithm 3 with a second test, a correction, and an end at round-off."""

import math
import os

from torch import Tensor

from ..numerics import norm_from_square
from ..solvers.base import System
from .paper import makes_progress
from .trials import LARGEST_GAMMA, LocalModel, Outcome, Trial

_MAX_TRIALS = 80
_ENOUGH_GAIN, _GOOD_GAIN = 0.1, float(os.environ.get("GG", 0.75))
_NOISE_IN_ROUNDING_UNITS = 8
EXT = int(os.environ.get("EXT", 0)); NC = int(os.environ.get("NC", 8)); CAR = float(os.environ.get("CAR", 0)); LIM=float(os.environ.get("LIM", 0.5))


class AutoSearch:
    def run(self, model: LocalModel, gamma: float) -> Outcome:
        first, rejected, blind = gamma, math.inf, 0
        for _ in range(_MAX_TRIALS):
            trial = model.trial(gamma)
            if trial is None:
                gamma /= 2
                continue
            if not trial.moves:
                if rejected < math.inf or gamma >= LARGEST_GAMMA or not _held_back(model, gamma):
                    break
                gamma *= 2**10
                continue
            length = _length(model, trial.step)
            if length > 0.8 * rejected:
                # λ is too small to matter yet, so the closure would give the same answer.
                gamma /= 2 if length < 0.99 * rejected else 8
                continue
            noise = _NOISE_IN_ROUNDING_UNITS * model.rounding
            if abs(trial.predicted) <= noise and trial.decrease >= -noise:
                if _gradient_shows_progress(model, trial):
                    return Outcome(trial, _grown(model, trial))
                blind += 1
                if blind == 3:
                    break
            else:
                trial = _corrected(model, trial)
                if trial.decrease >= _ENOUGH_GAIN * trial.predicted > 0 or makes_progress(model, trial):
                    for _ in range(EXT if rejected == math.inf else 0):
                        if trial.decrease < 0.75 * trial.predicted: break
                        more = model.trial(2 * trial.gamma)
                        if more is None or more.predicted < 1.01 * trial.predicted: break
                        more = _corrected(model, more)
                        if more.decrease <= trial.decrease: break
                        trial = more
                    return Outcome(trial, _grown(model, trial))
            rejected, gamma = length, gamma / 2
        return Outcome(None, first)


def _length(model: LocalModel, step: Tensor) -> float:
    return norm_from_square(step, model.metric.multiply)


def _held_back(model: LocalModel, gamma: float) -> bool:
    """Whether a larger γ would lengthen a step that is too short to change the parameters."""
    if not isinstance(model.system, System):
        return True
    direction = model.system.direction(model.damping(gamma))
    return direction is not None and _length(model, direction) >= gamma / 2


def _grown(model: LocalModel, trial: Trial) -> float:
    if CAR: return 2 * trial.gamma * (trial.grad_norm / model.grad_norm) ** CAR
    return 2 * trial.gamma


def _gradient_shows_progress(model: LocalModel, trial: Trial) -> bool:
    """Where the loss is too coarse to show a gain, the trapezoid rule on its gradients can."""
    slopes = float((model.start.gradient + trial.point.gradient) @ trial.step)
    decrease = -slopes / 2 - trial.penalty_change
    return decrease >= _ENOUGH_GAIN * trial.predicted and trial.grad_norm < model.grad_norm


def _corrected(model: LocalModel, trial: Trial) -> Trial:
    """Bend a weak least-squares step along the valley, reusing the Jacobian at x."""
    system, plain, start = model.system, trial, model.start
    if not isinstance(system, System) or not system.curvature.least_squares:
        return trial
    if not -math.inf < trial.decrease < _GOOD_GAIN * plain.predicted:
        return trial
    residual, limit = system.curvature.residual(start), _length(model, plain.step) * LIM
    for _ in range(min(NC, system.corrections)):
        moved = system.curvature.residual(trial.point)
        if moved.shape != residual.shape: break
        correction = system.correction(model.damping(plain.gamma), trial.step, moved - residual)
        if correction is None or not _length(model, correction) <= limit:
            break
        bent = Trial(model, plain.gamma, plain.x + correction)
        bent.predicted = plain.predicted
        if bent.decrease <= trial.decrease:
            break
        trial = bent
        if trial.decrease >= _GOOD_GAIN * plain.predicted:
            break
    return trial
