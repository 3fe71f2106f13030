"""The search for many separate fits in one loss, each with its own γ and its own acceptance test.

Fits are separate if no term of the loss uses the parameters of two of them. One call of the closure
is then a *trial* of them all: it tests each fit's candidate step −(H + λB)⁻¹g. H is the curvature,
B a diagonal metric, and g the gradient. The damping λ = ‖g‖*/γ keeps the step's length within γ.

Tensors have a row for each fit. Parameters, gradients and `metric_diagonals` have the shape
(fits, width), where the width is the most parameters of one fit. γ, losses and masks are (fits,).
"""

import math

import torch
from torch import Tensor

from ...options import Search
from .. import tuning
from ..solvers.blocks import BlockSystem
from .trials import LocalModel, SearchResult, Trial

_REJECTION_DIVISOR = 4  # Of a rejected fit's γ. The other fits wait for it, so it falls quickly.
_NAN_GRADIENT_DIVISOR = 16  # Of the γ of a fit whose accepted point has no finite gradient.
_GRADIENT_CHECKS = 2  # One of the accepted point, and one after such fits have gone back to x.


def first_gammas(x: Tensor, metric_diagonals: Tensor, losses: Tensor, multiplier: float) -> Tensor:
    """Choose each fit's first γ: the length of its parameters, within limits set by its loss.

    From a poor start, a step longer than the parameters themselves often ends on a plateau.
    `multiplier` is the optimizer's `gamma`.
    """
    largest = losses.sqrt().mul_(multiplier * tuning.FIRST_FIT_GAMMA)
    lengths = torch.linalg.vector_norm(x * metric_diagonals.sqrt(), dim=1).mul_(multiplier)
    gammas = lengths.clamp(largest * tuning.LEAST_FIRST_GAMMA_SHARE, largest)
    gammas = gammas.where(lengths.bool(), largest)  # Parameters that are all zero give no hint.
    return gammas.clamp_(min=torch.finfo(gammas.dtype).tiny)


def longer_gammas(gammas: Tensor, gain_ratios: Tensor) -> Tensor:
    """Return each γ after an accepted trial: doubled, or quadrupled if the gain was good.

    A gain ratio is the actual decrease over the predicted one.
    """
    doubled = gammas + gammas
    is_good = gain_ratios >= tuning.GOOD_GAIN
    return doubled.addcmul_(doubled, is_good)  # Doubles again where `is_good`, in one operation.


def shorter_gammas(gammas: Tensor, steps: Tensor, metric_diagonals: Tensor) -> Tensor:
    """Return each γ after a rejected trial: a quarter of it, or less.

    If the step was far shorter than γ, the damping did not matter yet. γ then falls to the
    geometric mean of itself and the step's length.
    """
    lengths = torch.linalg.vector_norm(steps * metric_diagonals.sqrt(), dim=1)
    lengths = lengths.where(lengths > 0, gammas)
    geometric_means = (gammas * lengths).sqrt()
    return (gammas / _REJECTION_DIVISOR).fmin(geometric_means)


class SeparateSearch(Search):
    """The paper's Algorithm 3 for each of many separate fits at once.

    `gammas` holds each fit's γ from the last step, or None at the start. `run` replaces it.
    `multiplier` is the optimizer's `gamma`, which scales the first γ of each fit.
    """

    def __init__(self, gammas: Tensor | None, multiplier: float) -> None:
        self.gammas = gammas
        self._multiplier = multiplier

    def run(self, model: LocalModel, gamma: float) -> SearchResult:
        """Return a trial in which every fit that passed has moved, or None if none did.

        The single `gamma` plays no part, and is returned as it came.
        """
        fits = _FitsUnderTrial(model, gamma, self.gammas, self._multiplier)
        fits.run_trials()
        trial = fits.accepted_trial()
        if trial is None:
            # The convergence check reads each trial's predicted decrease and actual change here.
            # It gets one such pair, which sums up all fits.
            model.predicted_and_actual[:] = [(fits.predicted_at_largest_first_gammas(), 0.0)]
        self.gammas = fits.gammas
        return trial, gamma


class _FitsUnderTrial:
    """The state of all fits during one search."""

    def __init__(
        self, model: LocalModel, gamma: float, gammas: Tensor | None, multiplier: float
    ) -> None:
        system = model.system
        assert isinstance(system, BlockSystem)
        self._model = model
        self._gamma = gamma  # Only a `Trial` needs it.
        self._system = system
        self._curvature = system.curvature
        self._pattern = system.curvature.pattern
        self._epsilon = model.start.objective.epsilon

        self._x = self._pattern.gather(model.start.x)
        self._g = self._pattern.gather(model.start.gradient)
        metric_diagonals = system.metric_diagonals
        gradients = self._pattern.gather(model.gradient)
        self._grad_norms = (gradients * metric_diagonals.rsqrt()).norm(dim=1)

        loss_magnitudes = self._curvature.loss_magnitudes
        self._largest_first_gammas = multiplier * tuning.FIRST_FIT_GAMMA * loss_magnitudes.sqrt()
        if gammas is None or len(gammas) != len(self._x):
            gammas = first_gammas(self._x, metric_diagonals, loss_magnitudes, multiplier)
        self.gammas = gammas

        # Each fit's accepted point. It is the very tensor `_x` until some fit has passed.
        self._accepted_x = self._x
        self._is_pending = self._grad_norms > 0  # Whether a fit still looks for a step.
        # Whether a fit's next trial is a second-order correction of its last. All are False so far.
        self._is_correcting = self._grad_norms < 0
        self._solved_gradients = self._g  # What takes the place of g in the next trial's solve.
        # Each fit's −⟨g, step⟩/2. Only its shape matters before the first trial.
        self._predicted_gains = self._grad_norms
        self._trial: Trial  # The last at which the closure was called.

    @property
    def _has_any_passed(self) -> bool:
        return self._accepted_x is not self._x

    def run_trials(self) -> None:
        """Try steps until no fit is pending. Once some have passed, the others get few trials."""
        model = self._model
        most_trials = tuning.MAX_TRIALS
        while model.trials < most_trials:
            proposed = self._propose()
            if not self._is_pending.any():
                break
            model.trials += 1
            self._try(proposed)
            if self._has_any_passed:
                most_trials = tuning.MOST_FIT_TRIALS

    def _propose(self) -> Tensor:
        """Return where each fit's step leads. End the search of fits whose gain could not show."""
        dampings = self._grad_norms / self.gammas
        proposed = self._system.step_each_block(dampings, self._solved_gradients)
        predicted = -(self._g * (proposed - self._x)).sum(1) / 2
        # A correction is judged against the prediction of the trial that it corrects.
        self._predicted_gains = self._predicted_gains.where(self._is_correcting, predicted)
        rounding_errors = self._epsilon * self._curvature.loss_magnitudes
        is_negligible = self._predicted_gains.abs() <= rounding_errors
        self._is_pending &= ~is_negligible
        return proposed

    def _try(self, proposed: Tensor) -> None:
        """Call the closure with the pending fits at `proposed`, and judge each of them."""
        is_tried = self._is_pending & (self._predicted_gains > 0) & proposed.isfinite().all(1)
        flat_x = self._pattern.scatter(proposed.where(is_tried[:, None], self._accepted_x))
        self._trial = Trial(self._model, self._gamma, flat_x)
        losses, residual = self._curvature.losses_at(self._trial.point)

        gain_ratios = (self._curvature.losses - losses) / self._predicted_gains
        has_passed = is_tried & (gain_ratios >= tuning.ENOUGH_GAIN)
        if has_passed.any():
            self._accepted_x = proposed.where(has_passed[:, None], self._accepted_x)
            self._is_pending = self._is_pending & ~has_passed

        # A least-squares fit that failed gets one correction, before its γ falls.
        may_correct = self._is_pending & is_tried & ~self._is_correcting & gain_ratios.isfinite()
        self._is_correcting = may_correct & self._curvature.has_residuals
        self._prepare_corrections(proposed, residual)
        self._adapt_gammas(proposed, gain_ratios, has_passed)

    def _prepare_corrections(self, proposed: Tensor, residual: Tensor) -> None:
        """Let the fits that are corrected solve against Jᵀρ⁺ − H·step, and the others against g.

        ρ⁺ is the trial's `residual`, and J the residuals' Jacobian at the start. The result is g
        plus the effect of their nonlinearity.
        """
        gradients = self._solved_gradients
        if self._is_correcting.any():
            linear_change = (self._curvature.blocks @ (proposed - self._x)[..., None])[..., 0]
            gradients = self._curvature.block_gradients(residual, self._trial.x) - linear_change
        self._solved_gradients = gradients.where(self._is_correcting[:, None], self._g)

    def _adapt_gammas(self, proposed: Tensor, gain_ratios: Tensor, has_passed: Tensor) -> None:
        """Raise γ for the fits that passed, and lower it for failed ones that get no correction."""
        shorter = shorter_gammas(self.gammas, proposed - self._x, self._system.metric_diagonals)
        # The limit keeps the damping above a rounding error.
        longer = longer_gammas(self.gammas, gain_ratios).clamp(max=self._grad_norms / self._epsilon)
        is_rejected = self._is_pending & ~self._is_correcting
        self.gammas = longer.where(has_passed, shorter.where(is_rejected, self.gammas))

    def accepted_trial(self) -> Trial | None:
        """Return the trial with every fit at its accepted point, or None if there is none.

        A fit whose gradient is not finite at that point goes back to its start.
        """
        if not self._has_any_passed:
            return None
        for _ in range(_GRADIENT_CHECKS):
            flat_x = self._pattern.scatter(self._accepted_x)
            if not torch.equal(self._trial.x, flat_x):
                self._trial = Trial(self._model, self._gamma, flat_x)
            is_broken = ~self._pattern.gather(self._trial.point.gradient).isfinite().all(1)
            if not is_broken.any():
                # The step's report has room for one γ.
                self._trial.gamma = float(self.gammas[self._grad_norms > 0].median())
                return self._trial
            has_finite_loss = math.isfinite(self._trial.point.loss)
            self._model.start.objective.has_seen_nan_gradient |= has_finite_loss
            self._accepted_x = self._x.where(is_broken[:, None], self._accepted_x)
            self.gammas = (self.gammas / _NAN_GRADIENT_DIVISOR).where(is_broken, self.gammas)
        return None

    def predicted_at_largest_first_gammas(self) -> float:
        """Return the total predicted decrease of steps whose γ no rejection has lowered."""
        dampings = self._grad_norms / self._largest_first_gammas
        proposed = self._system.step_each_block(dampings, self._g)
        return float((self._g * (self._x - proposed)).nansum() / 2)
