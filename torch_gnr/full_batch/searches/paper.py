"""The paper's searches."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ...options import Search
from ...validation import check_count, check_range
from .. import tuning
from .trials import LocalModel, Outcome, Trial


def halve_until(
    accepts: Callable[[LocalModel, Trial], bool], model: LocalModel, gamma: float, max_trials: int
) -> Outcome:
    """Algorithm 3: halve γ until the trial is accepted, then double it for the next step."""
    for halvings in range(max_trials):
        trial = model.trial(gamma / 2**halvings)
        if trial is None:
            continue
        if trial.moves and accepts(model, trial) and trial.has_gradient:
            return trial, 2 * trial.gamma
        if not trial.moves or abs(trial.predicted) <= model.rounding:
            break  # The loss could not show what a shorter one promises.
    else:
        model.gave_up = True
    return None, gamma


def makes_progress(model: LocalModel, trial: Trial) -> bool:
    """F(x) − F(x⁺) ≥ γ/8·‖F′(x⁺)‖²/‖F′(x)‖. A step scaled by `lr` owes that share of it."""
    if not trial.decrease > 0:
        return False
    radius = trial.gamma * min(1.0, model.least_rate)
    return trial.decrease >= radius / 8 * trial.grad_norm * (trial.grad_norm / model.grad_norm)


@dataclass(frozen=True, kw_only=True)
class FunctionSearch(Search):
    """Algorithm 3 to the letter. After `max_trials` rejections the step gives up."""

    follows_paper = True

    max_trials: int = 80

    def __post_init__(self) -> None:
        check_count("max_trials", self.max_trials)

    def run(self, model: LocalModel, gamma: float) -> Outcome:
        return halve_until(makes_progress, model, gamma, self.max_trials)


@dataclass(frozen=True, kw_only=True)
class GradientSearch(Search):
    """The rival test ⟨g⁺, x − x⁺⟩ ≥ ‖g⁺‖²/(4M‖g‖ˡ), where M is doubled and halved.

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
        if not math.isfinite(trial.decrease):
            return False
        owed = trial.grad_norm * (trial.grad_norm / (4 * model.damping(trial.gamma)))
        slope = -float(trial.gradient @ trial.step)
        return slope >= min(1.0, model.least_rate) * owed

    def run(self, model: LocalModel, gamma: float) -> Outcome:
        trial, gamma = halve_until(self._accepts, model, gamma, self.max_trials)
        if trial is not None and trial.grad_norm > 0:
            gamma *= (trial.grad_norm / model.grad_norm) ** (1 - self.exponent)
        return trial, gamma


class DescentSearch(Search):
    """For one of many batches, where any descent will do, and the next batch is worth more."""

    def run(self, model: LocalModel, gamma: float) -> Outcome:
        return halve_until(lambda _, t: t.decrease > 0, model, gamma, tuning.MAX_BATCH_TRIALS)


@dataclass(frozen=True)
class FixedSearch(Search):
    """Algorithm 1. γ is halved, for this step alone, only if the trial is undefined."""

    follows_paper = True
    adapts_gamma = False

    def run(self, model: LocalModel, gamma: float) -> Outcome:
        found = halve_until(lambda _, t: math.isfinite(t.decrease), model, gamma, tuning.MAX_TRIALS)
        return found[0], gamma
