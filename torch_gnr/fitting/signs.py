"""Restores the starting sign of a parameter whose sign the curve ignores, such as a width."""

import itertools

import torch
from torch import Tensor

from .linearised import Task


def with_starting_signs(task: Task, p: Tensor, rows: Tensor) -> Tensor:
    """Undo each change of sign that leaves the residuals the same. Return p itself if none does.

    Two signs may cancel, as do those of a peak's area and width, so pairs are tried too. `p` is
    (fits, parameters), for the fits whose indices are `rows`.
    """
    problem = task.problem
    has_changed = p * problem.rows_of(problem.start, rows) < 0
    if not has_changed.any():
        return p
    # A sign can be restored only if −p is within the bounds.
    has_changed &= (problem.low[rows] <= -p) & (-p <= problem.high[rows])
    result = p.clone()
    changed_columns = has_changed.any(0).nonzero()[:, 0].tolist()
    singles = itertools.combinations(changed_columns, 1)
    pairs = itertools.combinations(changed_columns, 2)
    for chosen in (*singles, *pairs):
        is_chosen = torch.zeros_like(has_changed[0])
        is_chosen[[*chosen]] = True
        flips = has_changed & is_chosen
        flipped_fits = flips.any(1).nonzero()[:, 0]
        if not len(flipped_fits):
            continue
        before = result[flipped_fits]
        after = before.where(~flips[flipped_fits], -before)
        residuals_before = task.derivatives.residuals(before, rows[flipped_fits])
        residuals_after = task.derivatives.residuals(after, rows[flipped_fits])
        is_same = (residuals_before == residuals_after).all(1)
        result[flipped_fits[is_same]] = after[is_same]
        has_changed[flipped_fits[is_same]] &= ~is_chosen
    return p if torch.equal(result, p) else result
