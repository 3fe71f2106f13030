"""The paper's searches, which halve γ until a trial passes a test. They differ in that test.

A *trial* is a candidate x⁺ for the point after x, at a distance of at most γ. F is the objective,
F′ its gradient, and ‖·‖* the norm that the metric gives to gradients (see `trials.py`).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ...options import Search
from ...validation import check_count, check_range
from .. import tuning
from .trials import LocalModel, SearchResult, Trial


def halve_until(
    accepts: Callable[[LocalModel, Trial], bool], model: LocalModel, gamma: float, max_trials: int
) -> SearchResult:
    """Run Algorithm 3: halve γ until a trial is accepted, then double it for the next step.

    If none is accepted, γ stays as it was. If the trials ran out, `model.has_given_up` is set.
    """
    for halvings in range(max_trials):
        trial = model.trial(gamma / 2**halvings)
        if trial is None:
            continue
        if not trial.has_moved:
            return None, gamma
        if accepts(model, trial) and trial.has_finite_gradient:
            return trial, 2 * trial.gamma
        if abs(trial.predicted_decrease) <= model.rounding_error:
            return None, gamma  # The loss could not show what a shorter trial promises.
    model.has_given_up = True
    return None, gamma


def passes_progress_test(model: LocalModel, trial: Trial) -> bool:
    """Apply the test of Algorithm 3: F(x) − F(x⁺) ≥ γ/8 · ‖F′(x⁺)‖*² / ‖F′(x)‖*.

    A step that is shortened by an `lr` below 1 needs only that share of the decrease.
    """
    if not trial.decrease > 0:
        return False
    radius = trial.gamma * min(1.0, model.least_learning_rate)
    required = radius / 8 * trial.grad_norm * (trial.grad_norm / model.grad_norm)
    return trial.decrease >= required


def _lowers_loss(model: LocalModel, trial: Trial) -> bool:
    """Tell whether the objective is lower at a trial, by however little."""
    return trial.decrease > 0


def _has_finite_loss(model: LocalModel, trial: Trial) -> bool:
    """Tell whether the objective is defined at a trial."""
    return math.isfinite(trial.decrease)


@dataclass(frozen=True, kw_only=True)
class FunctionSearch(Search):
    """The paper's Algorithm 3, to the letter, which judges a trial by the decrease of the loss.

    A trial leads from x to x⁺, where the objective F has the gradients g and g⁺. The step size γ is
    halved until F(x) − F(x⁺) ≥ γ/8 · ‖g⁺‖²/‖g‖, and doubled for the next step. After `max_trials`
    rejections the step gives up.
    """

    follows_paper = True

    max_trials: int = 80

    def __post_init__(self) -> None:
        check_count("max_trials", self.max_trials)

    def run(self, model: LocalModel, gamma: float) -> SearchResult:
        """Return the first trial that passes the test, and the next step's γ."""
        return halve_until(passes_progress_test, model, gamma, self.max_trials)


@dataclass(frozen=True, kw_only=True)
class GradientSearch(Search):
    """The search that the paper compares itself with, which judges a trial by its gradient g⁺.

    A trial leads from x, where the gradient is g, to x⁺. Its damping is M‖g‖ˡ for a number M, and
    the test is ⟨g⁺, x − x⁺⟩ ≥ ‖g⁺‖²/(4M‖g‖ˡ). M is doubled until that passes, and halved for the
    next step. After `max_trials` rejections the step gives up.

    With l = `exponent`, γ = ‖g‖¹⁻ˡ/M. The test's own theory covers l in [2/3, 1]; the paper's plots
    show γ = 1/M, which is l = 1, and γ = ‖g‖/M, which is l = 0.
    """

    follows_paper = True

    exponent: float = 1.0
    max_trials: int = 80

    def __post_init__(self) -> None:
        check_range("exponent", self.exponent, 0, 1, "[]")
        check_count("max_trials", self.max_trials)

    @staticmethod
    def _accepts(model: LocalModel, trial: Trial) -> bool:
        """Apply the test, in which M‖g‖ˡ is the damping λ. An `lr` below 1 scales its bound."""
        if not math.isfinite(trial.decrease):
            return False
        required = trial.grad_norm * (trial.grad_norm / (4 * model.damping(trial.gamma)))
        descent_at_trial = -float(trial.gradient @ trial.step)
        return descent_at_trial >= min(1.0, model.least_learning_rate) * required

    def run(self, model: LocalModel, gamma: float) -> SearchResult:
        """Return the first trial that passes the test, and the next step's γ."""
        trial, next_gamma = halve_until(self._accepts, model, gamma, self.max_trials)
        if trial is not None and trial.grad_norm > 0:
            # It is M that carries over to the next step, so γ follows the gradient's norm.
            next_gamma *= (trial.grad_norm / model.grad_norm) ** (1 - self.exponent)
        return trial, next_gamma


class DescentSearch(Search):
    """The search for a step on a mini-batch, which accepts any decrease of the loss.

    It gives up early, because the next batch is a better use of time than more trials.
    """

    def run(self, model: LocalModel, gamma: float) -> SearchResult:
        """Return the first trial that lowers the loss, and the next step's γ."""
        return halve_until(_lowers_loss, model, gamma, tuning.MAX_BATCH_TRIALS)


@dataclass(frozen=True)
class FixedSearch(Search):
    """The paper's Algorithm 1, which takes every step with the same γ.

    γ is halved only if the step, or the loss or gradient at its end, is undefined, and then for
    that step alone.
    """

    follows_paper = True
    adapts_gamma = False

    def run(self, model: LocalModel, gamma: float) -> SearchResult:
        """Return the first trial with a finite loss, and the unchanged γ."""
        trial, _ = halve_until(_has_finite_loss, model, gamma, tuning.MAX_TRIALS)
        return trial, gamma
