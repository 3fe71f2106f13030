"""Algorithm 3 for many separate fits at once: each has its own γ, and its own verdict."""

import math

import torch
from torch import Tensor

from ...options import Search
from .. import tuning
from ..solvers.blocks import BlockSystem
from .trials import LocalModel, Outcome, Trial


def first_gammas(x: Tensor, scales: Tensor, losses: Tensor, multiplier: float) -> Tensor:
    """Choose each fit's first γ. `scales` is the diagonal of B.

    From a poor start, a step longer than the parameters themselves often ends on a plateau.
    """
    most = losses.sqrt().mul_(multiplier * tuning.FIRST_FIT_GAMMA)
    size = torch.linalg.vector_norm(x * scales.sqrt(), dim=1).mul_(multiplier)
    gammas = size.clamp(most * tuning.LEAST_FIT_SHARE, most).where(size.bool(), most)
    return gammas.clamp_(min=torch.finfo(gammas.dtype).tiny)


def longer_gammas(gammas: Tensor, gains: Tensor) -> Tensor:
    """Double each γ after its trial has passed, and twice if the gain was good."""
    doubled = gammas + gammas
    return doubled.addcmul_(doubled, gains >= tuning.GOOD_GAIN)


def shorter_gammas(gammas: Tensor, steps: Tensor, scales: Tensor) -> Tensor:
    """Quarter each γ after its trial has failed, or cut it further if λ did not matter yet."""
    lengths = torch.linalg.vector_norm(steps * scales.sqrt(), dim=1)
    return (gammas / 4).fmin((gammas * lengths.where(lengths > 0, gammas)).sqrt())


class SeparateSearch(Search):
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
        gammas = self.gammas
        if gammas is None or len(gammas) != len(x):
            gammas = first_gammas(x, system.scales, curvature.loss_sizes, self._multiplier)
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
            shorter = shorter_gammas(gammas, y - x, system.scales)
            longer = longer_gammas(gammas, gains).clamp(max=norms / epsilon)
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
