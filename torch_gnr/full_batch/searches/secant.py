"""The default search for the secant curvature, which learns from every trial, rejected or not."""

import math

from ...options import Search
from .. import tuning
from ..curvatures.secant import SecantMatrix
from .auto import slopes_accept
from .trials import LocalModel, Outcome, Trial


class SecantSearch(Search):
    """A rejected trial corrects H along its own direction, and otherwise λ is negligible."""

    def __init__(self, matrix: SecantMatrix) -> None:
        self._matrix = matrix

    def _learn(self, model: LocalModel, trial: Trial) -> None:
        """Give the matrix a trial's pair, and its decrease if that is far above rounding."""
        change = trial.point.gradient - model.start.gradient
        descent = 2 * trial.predicted
        is_precise = descent > tuning.PRECISE_DECREASE * model.noise
        decrease = trial.decrease if is_precise and model.start.objective.term is None else None
        self._matrix.add(trial.step, change, descent, decrease)

    def run(self, model: LocalModel, gamma: float) -> Outcome:
        first, blind, rejections = gamma, 0, 0
        while model.trials < tuning.MAX_SECANT_TRIALS and blind < tuning.MOST_BLIND_TRIALS:
            trial = model.trial(gamma)
            if trial is None or trial.predicted < 0:
                gamma /= 2 if self._matrix.count == 0 else 1
                self._matrix.forget()  # Rounding has made it singular or indefinite.
                continue
            if not rejections and model.is_held_back(trial):
                gamma *= tuning.BLIND_GROWTH
                continue
            if not trial.moves:
                break
            too_fine = trial.predicted <= model.noise and trial.decrease >= -model.noise
            enough = trial.decrease >= tuning.ENOUGH_SECANT_GAIN * trial.predicted
            if (slopes_accept(model, trial) if too_fine else enough) and trial.has_gradient:
                self._learn(model, trial)
                return trial, gamma * (2 if rejections else tuning.SECANT_GROWTH)
            rejections, blind = rejections + 1, blind + too_fine
            length = model.length(trial.step)
            # The minimum of the parabola through both losses and the slope.
            share = 1 / max(2 - trial.decrease / trial.predicted, 1) if trial.predicted else 1.0
            if share > tuning.LEAST_TRUSTED_SHARE and trial.has_gradient:
                self._learn(model, trial)
            shorter = length * min(0.5, max(share, 0.1)) if length < math.inf else gamma
            gamma = min(gamma / 2, shorter)
        return None, first
