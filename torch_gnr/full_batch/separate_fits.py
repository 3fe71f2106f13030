"""Steps on many separate fits whose closure brings its own gradients and Gauss-Newton matrices.

`curve_fit` takes this path. There is no graph to read, so a trial is a few dozen tensor operations.
Each fit is one row of the parameter tensor, of shape (fits, n), and has its own γ:

    d = −(H + λB)⁻¹g,    λ = ‖g‖*/γ,    B = the diagonal of H, which may only fall slowly.

Here g is the gradient, H the Gauss-Newton matrix, and ‖g‖* = ⟨g, B⁻¹g⟩^½. So γ limits the length of
a step. A *trial* is one candidate step. It passes if the loss falls by a share of the predicted
gain, −⟨g, d⟩/2. The solver and the rule for γ are those of `searches/separate.py`. No fit waits for
another, and one that has ended costs nothing.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..layout import Group
from ..penalties import bounds_of
from ..report import Status, Step, StepReport
from . import tuning
from .searches.separate import first_gammas, longer_gammas, shorter_gammas
from .solvers.blocks import Box, solve_blocks


class QuadraticModels(NamedTuple):
    """Each fit's loss to second order.

    Attributes:
        losses: The losses, of shape (fits,).
        gradients: Their gradients g, of shape (fits, n).
        matrices: Their Gauss-Newton matrices H, of shape (fits, n, n).
        stopping_gains: A fit ends once its step promises no more than this. Of shape (fits,).
    """

    losses: Tensor
    gradients: Tensor
    matrices: Tensor
    stopping_gains: Tensor


class SeparateFits:
    """A closure for one parameter tensor of shape (fits, n), in which each row is a fit of its own.

    A subclass provides `max_trials` and `quadratic_models`. A step sets the other attributes.

    Attributes:
        max_trials: How many trials one step may take.
        first_losses: Each fit's loss before the step, of shape (fits,).
        last_losses: Each fit's loss after the step, of shape (fits,).
        unfinished: The indices of the fits that ran out of trials.
    """

    max_trials: int
    first_losses: Tensor
    last_losses: Tensor
    unfinished: Tensor

    def quadratic_models(self, x: Tensor, rows: Tensor, ceilings: Tensor | None) -> QuadraticModels:
        """Evaluate the fits whose indices are `rows` at x, of shape (len(rows), n).

        `ceilings`, of shape (len(rows),), is the loss that each trial must get below, or None at
        the start. Derivatives are not needed where a loss is above it, and may be NaN there.
        """
        raise NotImplementedError


class _ActiveFits(NamedTuple):
    """The fits that have not ended yet.

    Attributes:
        rows: Their indices in the parameter tensor, of shape (active,).
        x: Their parameters, of shape (active, n).
        metric_diagonals: The diagonal of each one's B, of shape (active, n).
        gammas: Each one's γ, of shape (active,).
        models: Their quadratic models at x.
        box: Their bounds, each of shape (active, n), or None without bounds.
    """

    rows: Tensor
    x: Tensor
    metric_diagonals: Tensor
    gammas: Tensor
    models: QuadraticModels
    box: Box | None

    def select(self, indices: Tensor) -> "_ActiveFits":
        """Return the fits at these positions among the active ones."""
        box = self.box
        return _ActiveFits(
            rows=self.rows[indices],
            x=self.x[indices],
            metric_diagonals=self.metric_diagonals[indices],
            gammas=self.gammas[indices],
            models=QuadraticModels._make(tensor[indices] for tensor in self.models),
            box=None if box is None else Box(box.low[indices], box.high[indices]),
        )


@torch.no_grad()
def step_separate_fits(closure: SeparateFits, group: Group, multiplier: float) -> Step:
    """Run trials until every fit has ended or `max_trials` is reached, and move the group's tensor.

    `multiplier` is the optimizer's `gamma`, which scales each fit's first γ.
    """
    (parameter,) = group["params"]
    fits = _start_fits(closure, group, multiplier)
    closure.first_losses = fits.models.losses
    closure.last_losses = fits.models.losses.clone()
    trials = 0
    while True:
        trial_x, predicted_gains = _propose_trial(fits)
        has_ended = predicted_gains.abs() <= fits.models.stopping_gains
        ended_count = int(has_ended.count_nonzero())
        is_done = trials == closure.max_trials or ended_count == has_ended.numel()
        if ended_count or is_done:
            parameter.index_copy_(0, fits.rows, fits.x)
            closure.last_losses.index_copy_(0, fits.rows, fits.models.losses)
        if is_done:
            break
        if ended_count:
            remaining = (~has_ended).nonzero()[:, 0]
            fits = fits.select(remaining)
            trial_x = trial_x[remaining]
            predicted_gains = predicted_gains[remaining]
        fits = _run_trial(closure, fits, trial_x, predicted_gains)
        trials += 1

    closure.unfinished = fits.rows[~has_ended]
    report = StepReport(
        loss=None,
        loss_after=None,
        grad_norm=None,
        gamma=multiplier,
        trials=trials,
        products=0,
        status=Status.ACCEPTED if len(closure.unfinished) else Status.CONVERGED,
        curvature="gauss_newton",
        metric="diagonal",
        solver="direct",
    )
    return Step(report)


def _start_fits(closure: SeparateFits, group: Group, multiplier: float) -> _ActiveFits:
    """Evaluate all fits at the parameters' values, and choose their first B and γ."""
    x = group["params"][0].detach().clone()
    rows = torch.arange(len(x), device=x.device)
    models = closure.quadratic_models(x, rows, None)
    if not math.isfinite(models.matrices.sum()):
        # A fit without a finite model cannot start. With a gradient of zero, it ends at once.
        is_broken = ~models.matrices.sum((1, 2)).isfinite()
        models = models._replace(
            matrices=models.matrices.masked_fill(is_broken[:, None, None], 0),
            gradients=models.gradients.masked_fill(is_broken[:, None], 0),
        )

    diagonals = models.matrices.diagonal(0, 1, 2)
    if not diagonals.all():
        # Without curvature, an entry's own size is the best guess of its scale.
        guesses = models.losses[:, None] / x.where(x != 0, 1).square()
        diagonals = diagonals.where(diagonals > 0, guesses.where(guesses > 0, 1))

    box = None
    if group["bounds"] is not None:
        low, high = bounds_of(group, x)
        box = Box(low.expand_as(x), high.expand_as(x))
    gammas = first_gammas(x, diagonals, models.losses, multiplier)
    return _ActiveFits(
        rows=rows, x=x, metric_diagonals=diagonals, gammas=gammas, models=models, box=box
    )


def _propose_trial(fits: _ActiveFits) -> tuple[Tensor, Tensor]:
    """Solve (H + λB)d = −g for each fit, within its bounds.

    Return x + d, of shape (active, n), and the predicted gains −⟨g, d⟩/2, of shape (active,).
    """
    gradients = fits.models.gradients
    free_gradients = gradients  # Without the entries that push against a bound.
    if fits.box is not None:
        free_gradients = gradients.masked_fill(fits.box.is_held_at_bound(fits.x, gradients), 0)
    grad_norms = torch.linalg.vector_norm(free_gradients * fits.metric_diagonals.rsqrt(), dim=1)
    # Where the gradient is zero, a singular H must still give a step of zero.
    dampings = grad_norms.div_(fits.gammas).clamp_(min=torch.finfo(gradients.dtype).eps)
    damped = fits.models.matrices.clone()
    damped.diagonal(0, 1, 2).addcmul_(fits.metric_diagonals, dampings.unsqueeze(1))
    trial_x = solve_blocks(damped, gradients, fits.x, fits.box, is_definite=True)
    predicted_gains = torch.linalg.vecdot(gradients, fits.x - trial_x).mul_(0.5)
    return trial_x, predicted_gains


def _run_trial(
    closure: SeparateFits, fits: _ActiveFits, trial_x: Tensor, predicted_gains: Tensor
) -> _ActiveFits:
    """Evaluate the fits at `trial_x`, move those that have gained enough, and adapt each γ."""
    old = fits.models
    are_all_descents = predicted_gains.amin().item() > 0
    if not are_all_descents:  # Rounding has spoilt a solve. That fit stays, and its trial fails.
        trial_x = trial_x.where((predicted_gains > 0)[:, None], fits.x)
        predicted_gains = predicted_gains.where(predicted_gains > 0, math.inf)
    ceilings = old.losses.sub(predicted_gains, alpha=tuning.ENOUGH_GAIN)
    new = closure.quadratic_models(trial_x, fits.rows, ceilings)
    has_passed = new.losses < ceilings
    if not math.isfinite(new.matrices.sum()):
        has_passed &= new.matrices.sum((1, 2)).isfinite()

    gain_ratios = (old.losses - new.losses).div_(predicted_gains)
    gammas = longer_gammas(fits.gammas, gain_ratios)
    # A column of the Jacobian that suddenly fades would be left undamped, and throw its parameter
    # far away. So B falls only slowly.
    diagonals = new.matrices.diagonal(0, 1, 2)
    diagonals = diagonals.maximum(fits.metric_diagonals * tuning.LEAST_METRIC_SHARE_KEPT)
    if has_passed.all():
        return _ActiveFits(
            rows=fits.rows,
            x=trial_x,
            metric_diagonals=diagonals,
            gammas=gammas,
            models=new,
            box=fits.box,
        )

    def choose(if_passed: Tensor, if_failed: Tensor) -> Tensor:
        """Take each fit's row from the first tensor if its trial passed, else from the second."""
        trailing_dims = [1] * (if_passed.ndim - 1)
        return if_passed.where(has_passed.view(-1, *trailing_dims), if_failed)

    gammas_if_failed = shorter_gammas(fits.gammas, trial_x - fits.x, fits.metric_diagonals)
    return fits._replace(
        x=choose(trial_x, fits.x),
        metric_diagonals=choose(diagonals, fits.metric_diagonals),
        gammas=choose(gammas, gammas_if_failed),
        models=QuadraticModels._make(map(choose, new, old)),
    )
