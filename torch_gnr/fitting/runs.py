"""Hands fits to the optimizer, together with the Jacobians that were checked.

All fits first take the damped Gauss-Newton steps of `full_batch/separate_fits.py`. A single fit
that these do not settle goes through `GradRegNewton.minimize`, which also follows curved valleys
and looks for a way off a plateau. `advance` moves the progress bar by a number of fits.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..full_batch.separate_fits import QuadraticModels, SeparateFits
from ..optimizer import GradRegNewton
from .linearised import Linearised, Task
from .progress import AdvanceProgress

_TRIALS_PER_ROUND = 30  # After each round, only the fits that make progress go on.
_LEAST_PROGRESS = 0.02  # Of one point's share of the loss, in a round. Less is lost in the noise.
_CPU_ENTRIES = 2**16  # Of the values that are worked on at once. More fall out of the cache.
_DEVICE_ENTRIES = 2**23


def blocks(task: Task, rows: Tensor) -> Iterator[slice]:
    """Cut these fits into the blocks that are evaluated at once."""
    count = max(1, (_CPU_ENTRIES if rows.is_cpu else _DEVICE_ENTRIES) // task.problem.points)
    return (slice(first, first + count) for first in range(0, len(rows), count))


def _optimizer(task: Task, p: Tensor, rows: Tensor) -> GradRegNewton:
    """Make the optimizer for p, which holds these fits' parameters."""
    problem = task.problem
    bounds = None  # Fixed parameters get none: their derivatives are zero, so they stay put.
    if problem.has_bounds:
        is_fixed = problem.is_fixed[rows]
        low = problem.low[rows].masked_fill(is_fixed, -math.inf).view_as(p)
        high = problem.high[rows].masked_fill(is_fixed, math.inf).view_as(p)
        bounds = low, high
    return GradRegNewton([p], stochastic=False, bounds=bounds, tolerance_grad=0.0)


class _OneFit(SeparateFits):
    """A single fit. It keeps its last evaluation, which the optimizer starts from and ends on."""

    def __init__(self, task: Task, start: Linearised, advance: AdvanceProgress) -> None:
        self._task = task
        self._latest = start
        self._advance = advance

    def at(self, x: Tensor) -> Linearised:
        """Linearise the fit at x, which has one row and must not change afterwards."""
        if not torch.equal(x, self._latest.p):
            self._latest = Linearised(self._task, x, self._latest.rows)
            self._advance(0)
        return self._latest

    def quadratic_models(self, x: Tensor, rows: Tensor, ceilings: Tensor | None) -> QuadraticModels:
        return self.at(x).quadratic_models(ceilings)


def fit_one(
    task: Task, start: Linearised, steps: int, advance: AdvanceProgress
) -> tuple[Linearised, str]:
    """Fit a single curve. Return where it ended, and why."""
    p = start.p.clone().requires_grad_()
    closure = _OneFit(task, start, advance)
    closure.max_trials = min(steps, _TRIALS_PER_ROUND)
    _optimizer(task, p, start.rows).step(closure)  # type: ignore[arg-type]
    quick = closure.at(p.detach())
    if quick.meets_tolerance_or_rounding_limit and quick.is_well_conditioned:
        return quick, "converged"
    # Those steps may have led onto a plateau, so their end is only the second start.
    thorough, reason = _fit_thoroughly(task, start, steps, advance)
    if quick.losses < thorough.losses * (1 - task.derivatives.epsilon**0.5):
        return _fit_thoroughly(task, quick, steps, advance)
    return thorough, reason


class _Residuals(torch.autograd.Function):
    """The transformed residuals of one fit.

    A finished fit shows a gradient of zero, so that `tolerance_grad=0` ends the run.
    """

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
            may_rest = bool(fit.meets_tolerance & fit.is_well_conditioned)
        return jacobian.mv(weights * 0 if may_rest else weights), None


def _fit_thoroughly(
    task: Task, start: Linearised, steps: int, advance: AdvanceProgress
) -> tuple[Linearised, str]:
    """Minimise the fit's sum of squares as any other closure's."""
    p = start.p[0].clone().requires_grad_()
    fit = _OneFit(task, start, advance)

    def linearised() -> Linearised:
        with torch.no_grad():
            return fit.at(p[None].clone())

    def closure() -> Tensor:
        return _Residuals.apply(p, linearised()).square().sum()  # type: ignore[no-any-return]

    optimizer = _optimizer(task, p, start.rows)
    optimizer.minimize(closure, steps, progress=False)
    return linearised(), str(optimizer.stop_reason)


class _ManyFits(SeparateFits):
    """The fits in `rows`. If `checks` is true, their derivatives are checked at the start."""

    def __init__(self, task: Task, rows: Tensor, checks: bool, advance: AdvanceProgress) -> None:
        self._task = task
        self._rows = rows
        self._checks = checks
        self._advance = advance

    def quadratic_models(self, x: Tensor, rows: Tensor, ceilings: Tensor | None) -> QuadraticModels:
        """Return the quadratic models at x, block by block. `rows` indexes this object's fits."""
        rows = self._rows[rows]
        parts = []
        for block in blocks(self._task, rows):
            fits = Linearised(self._task, x[block], rows[block])
            if ceilings is None:
                parts.append((fits.checked() if self._checks else fits).quadratic_models(None))
            else:
                parts.append(fits.quadratic_models(ceilings[block]))
            self._advance(0)
        return QuadraticModels(*map(torch.cat, zip(*parts, strict=True)))


def fit_many(
    task: Task, start: Tensor, rows: Tensor, steps: int, advance: AdvanceProgress
) -> tuple[Tensor, Tensor]:
    """Fit these curves together. Return where they ended, and which ran out of steps."""
    values = start.clone()
    active = torch.arange(len(rows), device=rows.device)  # Indices of the fits that go on.
    for taken in range(0, steps, _TRIALS_PER_ROUND):
        p = values[active].requires_grad_()
        closure = _ManyFits(task, rows[active], checks=taken == 0, advance=advance)
        closure.max_trials = min(steps - taken, _TRIALS_PER_ROUND)
        _optimizer(task, p, rows[active]).step(closure)  # type: ignore[arg-type]
        values[active] = p.detach()

        # A fit to mere noise creeps on for ever, towards a peak that is ever narrower or wider.
        progress = closure.first_losses - closure.last_losses
        point_share = closure.last_losses / task.problem.point_counts(rows[active])
        goes_on = (progress > _LEAST_PROGRESS * point_share)[closure.unfinished]
        advance(len(active) - int(goes_on.sum()))
        active = active[closure.unfinished[goes_on]]
        if not len(active):
            break
    advance(len(active))
    is_out_of_steps = torch.zeros_like(rows, dtype=torch.bool)
    is_out_of_steps[active] = True
    return values, is_out_of_steps
