"""Runs the fits of `curve_fit` from their starts to their answers.

Finite differences check the Jacobian at each answer. If it is wrong, the fits go on from there with
corrected derivatives and a new budget of steps. `rows` indexes the problem's curves, and `advance`
moves the progress bar by a number of fits.
"""

import math

import torch
from torch import Tensor

from .answers import Answers
from .linearised import Linearised, Task
from .problem import Problem
from .progress import AdvanceProgress
from .runs import blocks, fit_many, fit_one
from .signs import with_starting_signs

# The limits on steps where the user sets none.
_STEPS_FOR_ONE = 1000
_STEPS_FOR_MANY = 550
# The fits that one optimizer takes, which keeps a few small matrices for each. Their curves are
# evaluated in smaller `blocks`.
_FITS_AT_ONCE = 2**15


def solve(
    task: Task, max_steps: int | None, absolute_sigma: bool, advance: AdvanceProgress
) -> Answers:
    """Fit all curves. Where the derivatives prove wrong at the answer, fit on from there."""
    answers = Answers(task, absolute_sigma)
    rows = torch.arange(len(task.problem.y), device=task.problem.y.device)
    if task.problem.is_single:
        _solve_one(task, rows, max_steps or _STEPS_FOR_ONE, answers, advance)
        return answers
    losses = [task.losses(task.problem.start[block], rows[block]) for block in blocks(task, rows)]
    _check_start(task.problem, torch.cat(losses))
    for some_rows in rows.split(_FITS_AT_ONCE):
        _solve_many(task, some_rows, max_steps or _STEPS_FOR_MANY, answers, advance)
    return answers


def _solve_one(
    task: Task, rows: Tensor, steps: int, answers: Answers, advance: AdvanceProgress
) -> None:
    """Fit the only curve until its Jacobian passes the check at the end, and record it."""
    start = Linearised(task, task.problem.start, rows)
    _check_start(task.problem, start.losses)
    fit = start.checked()
    was_jacobian_right = False
    while not was_jacobian_right:
        end, reason = fit_one(task, fit, steps, advance)
        signed = with_starting_signs(task, end.p, rows)
        if signed is not end.p:  # A sign has changed.
            end = Linearised(task, signed, rows)
        fit = end.checked()
        was_jacobian_right = fit is end  # A failed check returns another object.
    answers.record(fit, torch.full_like(rows, reason == "max_steps", dtype=torch.bool))


def _solve_many(
    task: Task, rows: Tensor, steps: int, answers: Answers, advance: AdvanceProgress
) -> None:
    """Fit these curves until their Jacobians pass the check at the end, and record them."""
    values = task.problem.start[rows]
    was_jacobian_right = False
    while not was_jacobian_right:
        values, is_out_of_steps = fit_many(task, values, rows, steps, advance)
        was_jacobian_right = True
        for block in blocks(task, rows):
            signed = with_starting_signs(task, values[block], rows[block])
            ends = Linearised(task, signed, rows[block])
            fits = ends.checked()
            was_jacobian_right &= fits is ends  # A failed check returns another object.
            answers.record(fits, is_out_of_steps[block])
        if not was_jacobian_right:
            advance(-len(rows))  # These fits run again.


def _check_start(problem: Problem, losses: Tensor) -> None:
    """Raise if the loss of any fit is NaN or infinite at its start."""
    if math.isfinite(losses.sum()):
        return
    remedy = "Change p0. Under loss='poisson', f must also be above zero."
    problem.check(losses.isfinite(), "f is NaN or infinite at p0", remedy)
