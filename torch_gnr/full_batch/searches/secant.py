"""The default search for secant (L-BFGS) steps, which learns from rejected trials too.

A *trial* is a candidate step −(H + λB)⁻¹g, for the gradient g and the metric B. The damping is
λ = ‖g‖*/γ, so γ limits the step's length. H is the L-BFGS matrix, which is built from *pairs* of a
step and the change of the gradient along it.
"""

import math

from ...options import Search
from .. import tuning
from ..curvatures.secant import SecantMatrix
from .auto import passes_by_gradients
from .trials import LocalModel, SearchResult, Trial

# After a rejection, the next step has between these shares of the rejected one's length. They are
# the usual safeguards of a backtracking line search, whose parabola may fit badly.
_LEAST_BACKTRACKING_SHARE = 0.1
_MOST_BACKTRACKING_SHARE = 0.5


class SecantSearch(Search):
    """A backtracking search that updates the secant matrix H with its trials.

    A rejected trial corrects H along its own direction, and lowers γ. After a trial that passes at
    once, γ grows so far that the damping λ is negligible, and the next step is that of L-BFGS.
    """

    def __init__(self, matrix: SecantMatrix) -> None:
        self._matrix = matrix

    def run(self, model: LocalModel, gamma: float) -> SearchResult:
        """Return the accepted trial and the next step's γ, or None and the unchanged γ."""
        first_gamma = gamma
        has_rejected = False
        rejections_below_noise = 0  # Their gains are too small for the loss to show.
        while (
            model.trials < tuning.MAX_SECANT_TRIALS
            and rejections_below_noise < tuning.MOST_TRIALS_BELOW_NOISE
        ):
            trial = model.trial(gamma)
            if trial is None or trial.predicted_decrease < 0:
                # Rounding has made H singular or indefinite, so drop its pairs. Without any, γ is
                # at fault.
                if self._matrix.count == 0:
                    gamma /= 2
                self._matrix.forget()
                continue
            if not has_rejected and model.needs_larger_gamma(trial):
                gamma *= tuning.GAMMA_GROWTH_BELOW_NOISE
                continue
            if not trial.has_moved:
                break

            noise = model.loss_noise
            is_below_noise = trial.predicted_decrease <= noise and trial.decrease >= -noise
            if is_below_noise:
                passes = passes_by_gradients(model, trial)
            else:
                passes = trial.decrease >= tuning.ENOUGH_SECANT_GAIN * trial.predicted_decrease
            if passes and trial.has_finite_gradient:
                self._add_pair(model, trial)
                growth = 2 if has_rejected else tuning.SECANT_GAMMA_GROWTH
                return trial, gamma * growth

            has_rejected = True
            if is_below_noise:
                rejections_below_noise += 1
            gamma = self._backtrack(model, trial, gamma)
        return None, first_gamma

    def _backtrack(self, model: LocalModel, rejected: Trial, gamma: float) -> float:
        """Update H with a rejected trial, unless it overshot by far. Return the next γ to try."""
        length = model.length(rejected.step)
        share = _share_to_minimum_of_parabola(rejected)
        if share > tuning.LEAST_TRUSTED_SHARE and rejected.has_finite_gradient:
            self._add_pair(model, rejected)
        if not math.isfinite(length):
            return gamma / 2
        safe_share = min(_MOST_BACKTRACKING_SHARE, max(share, _LEAST_BACKTRACKING_SHARE))
        return min(gamma / 2, length * safe_share)

    def _add_pair(self, model: LocalModel, trial: Trial) -> None:
        """Give H a trial's step and change of the gradient.

        H also gets the decrease of the loss, if that is far above rounding and there is no penalty.
        """
        gradient_change = trial.point.gradient - model.start.gradient
        descent = 2 * trial.predicted_decrease  # −⟨g, step⟩, if there is no penalty.
        is_precise = descent > tuning.PRECISE_DECREASE * model.loss_noise
        has_penalty = model.start.objective.composite_term is not None
        decrease = trial.decrease if is_precise and not has_penalty else None
        self._matrix.add(trial.step, gradient_change, descent, decrease)


def _share_to_minimum_of_parabola(trial: Trial) -> float:
    """Return where the parabola through both losses and the first slope is lowest.

    The result is a share of the trial's step, and at most 1.
    """
    if trial.predicted_decrease == 0:
        return 1.0
    return 1 / max(2 - trial.decrease / trial.predicted_decrease, 1)
