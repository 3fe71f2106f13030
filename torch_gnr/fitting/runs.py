"""Hands fits to the optimizer, together with the Jacobians that were checked.

All fits first take the damped Gauss-Newton steps of `full_batch/separate_fits.py`. A single fit
that these do not settle goes through `GradRegNewton.minimize`, which also follows curved valleys
and looks for a way off a plateau. `advance` moves the progress bar by a number of fits.

A *fit* is one independent least-squares problem, and `rows`, of shape (fits,), says which of them
are meant. A *trial* is one candidate step. `steps` limits the trials, or the steps of `minimize`.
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
# A round must lower a fit's loss by this share of its loss per point. Less is lost in the noise.
_LEAST_PROGRESS = 0.02
# The most residuals (fits × points) that are evaluated at once.
_CPU_ENTRIES = 2**16  # More fall out of the cache.
_DEVICE_ENTRIES = 2**23


def blocks(task: Task, rows: Tensor) -> Iterator[slice]:
    """Yield slices of `rows`, each a block of fits that are evaluated at once."""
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
    """The closure of a single fit. It caches its last evaluation, so that it is not repeated."""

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
    """Fit a single curve. Return where it ended, and "converged" or the `stop_reason`."""
    p = start.p.clone().requires_grad_()
    closure = _OneFit(task, start, advance)
    closure.max_trials = min(steps, _TRIALS_PER_ROUND)
    _optimizer(task, p, start.rows).step(closure)  # type: ignore[arg-type]
    quick = closure.at(p.detach())
    if quick.meets_tolerance_or_rounding_limit and quick.is_well_conditioned:
        return quick, "converged"
    # Those steps may have led onto a plateau, so `minimize` begins at the original start. It goes
    # on from their end only if that is clearly lower than what it finds.
    thorough, reason = _fit_thoroughly(task, start, steps, advance)
    if quick.losses < thorough.losses * (1 - task.derivatives.epsilon**0.5):
        return _fit_thoroughly(task, quick, steps, advance)
    return thorough, reason


class _Residuals(torch.autograd.Function):
    """Gives autograd one fit's precomputed residuals, of shape (points,), and their Jacobian.

    The residuals are those whose squares add up to the loss; see `Loss.transform`.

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
            # An ill-conditioned fit may be on a plateau, so the optimizer goes on searching.
            is_finished = bool(fit.meets_tolerance & fit.is_well_conditioned)
        return jacobian.mv(weights * 0 if is_finished else weights), None


def _fit_thoroughly(
    task: Task, start: Linearised, steps: int, advance: AdvanceProgress
) -> tuple[Linearised, str]:
    """Fit a single curve with `minimize`. Return where it ended, and the `stop_reason`."""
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
    """The closure of the fits in `rows`. With `checks`, their first Jacobians are checked."""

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
    """Fit these curves together, in rounds of `_TRIALS_PER_ROUND` trials.

    Return their final parameters, of `start`'s shape (fits, parameters), and a mask of shape
    (fits,) of those that ran out of steps.
    """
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
