"""Algorithm 3 for many separate fits at once: each has its own γ, and its own verdict."""

import math

import torch
from torch import Tensor

from .. import tuning
from ..solvers.blocks import BlockSystem
from .trials import LocalModel, Outcome, Trial


class SeparateSearch:
    """One call of the closure is a trial of every fit. Tensors have a row for each of them."""

    def __init__(self, gammas: Tensor | None, multiplier: float) -> None:
        self.gammas, self._multiplier = gammas, multiplier

    def run(self, model: LocalModel, gamma: float) -> Outcome:
        assert isinstance(system := model.system, BlockSystem)
        curvature, pattern, start = system.curvature, system.curvature.pattern, model.start
        x, g = pattern.gather(start.x), pattern.gather(start.gradient)
        epsilon = start.objective.epsilon
        norms = (pattern.gather(model.gradient) * system.scales.rsqrt()).norm(dim=1)
        first = self._multiplier * tuning.FIRST_FIT_GAMMA * curvature.loss_sizes.sqrt()
        # From a poor start, a step longer than the parameters themselves often ends on a plateau.
        size = self._multiplier * (x * system.scales.sqrt()).norm(dim=1)
        gammas = size.clamp(first * tuning.LEAST_FIT_SHARE, first).where(size > 0, first)
        gammas = self.gammas if self.gammas is not None and len(self.gammas) == len(x) else gammas
        pending, bent, best, pull, predicted = norms > 0, norms < 0, x, g, norms
        while model.trials < (tuning.MAX_TRIALS if best is x else tuning.MOST_FIT_TRIALS):
            y = system.separately(norms / gammas, pull)
            predicted = predicted.where(bent, -(g * (y - x)).sum(1) / 2)
            pending &= ~(
                predicted.abs() <= epsilon * curvature.loss_sizes
            )  # The loss shows no less.
            if not pending.any():
                break
            model.trials, usable = model.trials + 1, pending & (predicted > 0) & y.isfinite().all(1)
            trial = Trial(model, gamma, pattern.scatter(y.where(usable[:, None], best)))
            losses, residual = curvature.losses_at(trial.point)
            gains = (curvature.losses - losses) / predicted
            if (passed := usable & (gains >= tuning.ENOUGH_GAIN)).any():
                best, pending = y.where(passed[:, None], best), pending & ~passed
            # A fit that failed tries once more, with the curve of its residuals taken into account.
            bent = pending & usable & ~bent & gains.isfinite() & curvature.has_residuals
            if bent.any():
                straight = (curvature.blocks @ (y - x)[..., None])[..., 0]
                pull = curvature.gradients(residual, trial.x) - straight
            pull = pull.where(bent[:, None], g)
            length = ((y - x) * system.scales.sqrt()).norm(dim=1)
            shorter = (gammas / 4).fmin((gammas * length).sqrt())  # λ may not have mattered yet.
            longer = (gammas * (2 + 2 * (gains >= tuning.GOOD_GAIN))).clamp(max=norms / epsilon)
            gammas = longer.where(passed, shorter.where(pending & ~bent, gammas))
        for _ in range(0 if best is x else 2):  # Fits whose gradient is NaN there go back.
            if not torch.equal(trial.x, combined := pattern.scatter(best)):
                trial = Trial(model, gamma, combined)
            if not (broken := ~pattern.gather(trial.point.gradient).isfinite().all(1)).any():
                self.gammas, trial.gamma = gammas, float(gammas[norms > 0].median())
                return trial, gamma
            start.objective.saw_nan_gradient |= math.isfinite(trial.point.loss)
            best, gammas = x.where(broken[:, None], best), (gammas / 16).where(broken, gammas)
        promised = (g * (x - system.separately(norms / first, g))).nansum() / 2
        self.gammas, model.outcomes[:] = gammas, [(float(promised), 0.0)]
        return None, gamma
