"""Hands fits to the optimizer, as closures whose graphs hold the Jacobians that were checked.

A finished fit shows a gradient of zero. So it rests, and `tolerance_grad=0` ends the run with the
last one.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..optimizer import GradRegNewton
from .linearised import Linearised, Task

_FIRST_ROUND = 8  # Of steps. After each round, only the unfinished fits go on.
_LATER_ROUND = 12
_LEAST_PROGRESS = 0.02  # Of one point's share of the loss, in a round. Less is lost in the noise.
_CPU_ENTRIES = 2**16  # Of the values that are worked on at once. More fall out of the cache.
_DEVICE_ENTRIES = 2**23


def in_blocks(task: Task, p: Tensor, rows: Tensor) -> Iterator[tuple[slice, Linearised]]:
    """Linearise these fits a few at a time. Yield each block with its place among them."""
    count = max(1, (_CPU_ENTRIES if p.is_cpu else _DEVICE_ENTRIES) // task.problem.points)
    for first in range(0, len(rows), count):
        block = slice(first, first + count)
        yield block, Linearised(task, p[block], rows[block])


def _minimize(
    task: Task, p: Tensor, rows: Tensor, closure: Callable[[], Tensor], steps: int
) -> tuple[str, int]:
    """Run the optimizer on p. Return why it stopped, and after how many steps."""
    problem = task.problem
    bounds = None
    if problem.has_bounds:
        is_fixed = problem.is_fixed[rows]
        low = problem.low[rows].masked_fill(is_fixed, -math.inf).view_as(p)
        bounds = low, problem.high[rows].masked_fill(is_fixed, math.inf).view_as(p)
    optimizer = GradRegNewton([p], stochastic=False, bounds=bounds, tolerance_grad=0.0)
    reports = optimizer.minimize(closure, steps, progress=False)
    return str(optimizer.stop_reason), len(reports)


class _Residuals(torch.autograd.Function):
    """The transformed residuals of one fit."""

    @staticmethod
    def forward(ctx: Any, p: Tensor, fit: Linearised) -> Tensor:
        ctx.fit = fit
        return fit.transformed[0].clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None]:
        fit = ctx.fit
        with torch.no_grad():
            jacobian = fit.jacobian[0]
            # Where the data leave something open, the optimizer looks for a way off the plateau.
            may_rest = bool(fit.is_finished & fit.is_determined)
        return jacobian.mv(weights * 0 if may_rest else weights), None


def fit_one(
    task: Task, start: Linearised, steps: int, tick: Callable[[int], None]
) -> tuple[Linearised, str]:
    """Fit a single curve. Return where it ended, and why."""
    p = start.p[0].clone().requires_grad_()
    rows = torch.zeros(1, dtype=torch.int64, device=p.device)
    latest = start

    def linearised() -> Linearised:
        nonlocal latest
        if not torch.equal(p, latest.p[0]):
            with torch.no_grad():
                latest = Linearised(task, p.detach()[None].clone(), rows)
            tick(0)
        return latest

    def closure() -> Tensor:
        return _Residuals.apply(p, linearised()).square().sum()  # type: ignore[no-any-return]

    reason, _ = _minimize(task, p, rows, closure, steps)
    return linearised(), reason


class _Models:
    """Each fit's loss to second order. Only fits that have moved are worked out again."""

    def __init__(self, task: Task, start: Tensor, rows: Tensor) -> None:
        self._task = task
        self._rows = rows
        count, width = start.shape
        self._points = torch.full_like(start, math.nan)  # Where each model was made.
        self._losses = start.new_empty(count)
        self._gradients = start.new_empty(count, width)
        self._matrices = start.new_empty(count, width, width)
        self.is_resting = torch.zeros_like(rows, dtype=torch.bool)
        self._trial_points = self._points.clone()
        self._trial_losses = self._losses.clone()
        self._update(start, torch.arange(count, device=rows.device), checks=True)

    def _update(self, p: Tensor, own: Tensor, checks: bool = False) -> None:
        """Make the models of the fits at these places."""
        for block, fits in in_blocks(self._task, p, self._rows[own]):
            if checks:
                fits.check_derivatives()
            places = own[block]
            is_broken = ~(fits.gram.sum((1, 2)) + fits.half_gradient.sum(1)).isfinite()
            is_resting = fits.is_finished | is_broken
            self._points[places] = fits.p
            self._losses[places] = fits.losses
            self._gradients[places] = (2 * fits.half_gradient).masked_fill_(is_resting[:, None], 0)
            self._matrices[places] = (2 * fits.gram).masked_fill_(is_broken[:, None, None], 0)
            self.is_resting[places] = is_resting

    @property
    def losses_at_models(self) -> Tensor:
        """Each fit's loss where its model was made."""
        return self._losses

    def losses(self, p: Tensor, own: Tensor) -> Tensor:
        """Return the losses of the fits at these places."""
        has_moved = (p != self._points[own]).any(1)
        is_new = has_moved & (p != self._trial_points[own]).any(1)
        new_p, new_places = p[is_new], own[is_new]
        for block, fits in in_blocks(self._task, new_p, self._rows[new_places]):
            self._trial_losses[new_places[block]] = fits.losses
        self._trial_points[new_places] = new_p
        return self._trial_losses[own].where(has_moved, self._losses[own])

    def derivatives(self, p: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        """Return their gradients and Gauss-Newton matrices."""
        has_moved = (p != self._points[own]).any(1)
        self._update(p[has_moved], own[has_moved])
        return self._gradients[own], self._matrices[own]


class _Losses(torch.autograd.Function):
    """The loss of each of many fits. Its second derivative is the Gauss-Newton matrix."""

    @staticmethod
    def forward(ctx: Any, p: Tensor, models: _Models, own: Tensor) -> Tensor:
        ctx.save_for_backward(p)
        ctx.point = p.detach().clone()
        ctx.derivatives = lambda point=ctx.point: models.derivatives(point, own)
        return models.losses(ctx.point, own)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        if callable(ctx.derivatives):
            with torch.no_grad():
                ctx.derivatives = ctx.derivatives()
        gradients, matrices = ctx.derivatives
        if torch.is_grad_enabled():
            shift = ctx.saved_tensors[0] - ctx.point
            gradients = gradients + (matrices * shift[:, None]).sum(2)
        return weights[:, None] * gradients, None, None


def fit_many(
    task: Task, start: Tensor, rows: Tensor, steps: int, tick: Callable[[int], None]
) -> tuple[Tensor, Tensor]:
    """Fit these curves together. Return where they ended, and which ran out of steps."""
    values = start.clone()
    models = _Models(task, values, rows)
    own = (~models.is_resting).nonzero()[:, 0]
    tick(len(rows) - len(own))
    round_steps = _FIRST_ROUND
    while len(own) and steps > 0:
        if len(own) == 1 and len(rows) > 1:  # A second fit keeps the optimizer to separate fits.
            own = torch.cat([own, (own + 1) % len(rows)])
            tick(-1)
        p = values[own].requires_grad_()
        before = models.losses_at_models[own]

        def closure(p: Tensor = p, own: Tensor = own) -> Tensor:
            tick(0)
            # The optimizer looks for separate fits of one parameter only among several summands.
            return F.pad(_Losses.apply(p, models, own)[:, None], (0, 1)).sum()

        reason, taken = _minimize(task, p, rows[own], closure, min(steps, round_steps))
        steps -= taken
        round_steps = _LATER_ROUND
        values[own] = p.detach()
        models.derivatives(p.detach(), own)
        # A fit to mere noise creeps on for ever, towards a peak that is ever narrower or wider.
        after = models.losses_at_models[own]
        progress = (before - after) * task.problem.point_counts(rows[own])
        goes_on = ~models.is_resting[own] & (progress > _LEAST_PROGRESS * after)
        goes_on &= reason == "max_steps"
        tick(int((~goes_on).sum()))
        own = own[goes_on]
    tick(len(own))
    is_out_of_steps = torch.zeros_like(models.is_resting)
    is_out_of_steps[own] = True
    return values, is_out_of_steps
