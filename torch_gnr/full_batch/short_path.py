"""Steps on separate fits whose closure brings its own gradients and Gauss-Newton matrices.

There is no graph to read, so a trial is a few dozen operations. The solver and the rule for γ are
those of `searches/separate.py`. No fit waits for another, and one that has ended costs nothing.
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
    """Each fit's loss to second order. Every tensor has a row for each fit."""

    losses: Tensor
    gradients: Tensor
    matrices: Tensor
    least_gains: Tensor  # A fit ends once its step promises no more than this.


class SeparateFits:
    """A closure for one parameter tensor, in which each row is a fit of its own.

    One `step` takes up to `max_trials` trials, and leaves the other attributes behind.
    """

    max_trials: int
    first_losses: Tensor
    last_losses: Tensor
    unfinished: Tensor  # The rows that ran out of trials.

    def models(self, x: Tensor, rows: Tensor, ceilings: Tensor | None) -> QuadraticModels:
        """Evaluate the fits of these rows at x.

        Derivatives are not needed where the loss is above its ceiling, and may be NaN there.
        """
        raise NotImplementedError


class _Running(NamedTuple):
    """The fits that go on."""

    rows: Tensor
    x: Tensor
    scales: Tensor  # The diagonal of B.
    gammas: Tensor
    models: QuadraticModels
    box: Box | None

    def select(self, places: Tensor) -> "_Running":
        """Keep the fits at these places."""
        rows, x, scales, gammas = (tensor[places] for tensor in self[:4])  # type: ignore[index]
        models = QuadraticModels(*(tensor[places] for tensor in self.models))
        box = self.box and Box(self.box.low[places], self.box.high[places])
        return _Running(rows, x, scales, gammas, models, box)


@torch.no_grad()
def step_separate_fits(problem: SeparateFits, group: Group, multiplier: float) -> Step:
    """Move the group's one tensor. `multiplier` is the optimizer's `gamma`."""
    (parameter,) = group["params"]
    fits = _start(problem, group, multiplier)
    problem.first_losses = fits.models.losses
    problem.last_losses = fits.models.losses.clone()
    trials = 0
    while True:
        y, predicted = _propose(fits)
        has_ended = predicted.abs() <= fits.models.least_gains
        ended_count = int(has_ended.count_nonzero())
        is_last = trials == problem.max_trials or ended_count == has_ended.numel()
        if ended_count or is_last:
            parameter.index_copy_(0, fits.rows, fits.x)
            problem.last_losses.index_copy_(0, fits.rows, fits.models.losses)
        if is_last:
            break
        if ended_count:
            places = (~has_ended).nonzero()[:, 0]
            fits, y, predicted = fits.select(places), y[places], predicted[places]
        fits = _after_trial(problem, fits, y, predicted)
        trials += 1
    problem.unfinished = fits.rows[~has_ended]
    status = Status.ACCEPTED if len(problem.unfinished) else Status.CONVERGED
    names = "gauss_newton", "diagonal", "direct"
    return Step(StepReport(None, None, None, multiplier, trials, 0, status, *names))


def _start(problem: SeparateFits, group: Group, multiplier: float) -> _Running:
    x = group["params"][0].detach().clone()
    rows = torch.arange(len(x), device=x.device)
    models = problem.models(x, rows, None)
    if not math.isfinite(models.matrices.sum()):  # A fit without a finite model cannot start.
        is_broken = ~models.matrices.sum((1, 2)).isfinite()
        models.matrices[is_broken] = 0
        models.gradients[is_broken] = 0
    scales = models.matrices.diagonal(0, 1, 2)
    if not scales.all():  # Without curvature, an entry's own size is the best guess of its unit.
        guesses = models.losses[:, None] / x.where(x != 0, 1).square()
        scales = scales.where(scales > 0, guesses.where(guesses > 0, 1))
    box = None
    if group["bounds"] is not None:
        box = Box(*(side.expand_as(x) for side in bounds_of(group, x)))
    gammas = first_gammas(x, scales, models.losses, multiplier)
    return _Running(rows, x, scales, gammas, models, box)


def _propose(fits: _Running) -> tuple[Tensor, Tensor]:
    """Solve (H + ‖g‖*/γ·B)d = −g. Return x + d, and the least gain that the model promises."""
    g = fits.models.gradients
    pulling = g if fits.box is None else g.masked_fill(fits.box.holds(fits.x, g), 0)
    norms = torch.linalg.vector_norm(pulling * fits.scales.rsqrt(), dim=1)
    # Where the gradient is zero, a singular H must still give a step of zero.
    dampings = norms.div_(fits.gammas).clamp_(min=torch.finfo(g.dtype).eps)
    damped = fits.models.matrices.clone()
    damped.diagonal(0, 1, 2).addcmul_(fits.scales, dampings.unsqueeze(1))
    y = solve_blocks(damped, g, fits.x, fits.box, is_definite=True)
    return y, torch.linalg.vecdot(g, fits.x - y).mul_(0.5)


def _after_trial(problem: SeparateFits, fits: _Running, y: Tensor, predicted: Tensor) -> _Running:
    """Evaluate the fits at y, move those that have gained enough, and adapt each γ."""
    old = fits.models
    if not predicted.amin().item() > 0:  # Rounding has spoilt a solve. That fit stays, and fails.
        y = y.where((predicted > 0)[:, None], fits.x)
        predicted = predicted.where(predicted > 0, math.inf)
    ceilings = old.losses.sub(predicted, alpha=tuning.ENOUGH_GAIN)
    new = problem.models(y, fits.rows, ceilings)
    passed = new.losses < ceilings
    if not math.isfinite(new.matrices.sum()):
        passed &= new.matrices.sum((1, 2)).isfinite()
    gammas = longer_gammas(fits.gammas, (old.losses - new.losses).div_(predicted))
    # A column that suddenly fades would be left undamped, and throw its parameter far away.
    scales = new.matrices.diagonal(0, 1, 2).maximum(fits.scales * tuning.LEAST_SCALE_KEPT)
    if passed.all():
        return _Running(fits.rows, y, scales, gammas, new, fits.box)

    def chosen(if_passed: Tensor, otherwise: Tensor) -> Tensor:
        return if_passed.where(passed.view(-1, *[1] * (if_passed.ndim - 1)), otherwise)

    return fits._replace(
        x=chosen(y, fits.x),
        scales=chosen(scales, fits.scales),
        gammas=chosen(gammas, shorter_gammas(fits.gammas, y - fits.x, fits.scales)),
        models=QuadraticModels(*map(chosen, new, old)),
    )
