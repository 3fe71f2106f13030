"""A parameter whose sign the curve ignores, such as a peak's width, keeps the sign of its start."""

import itertools

import torch
from torch import Tensor

from .linearised import Task


def with_starting_signs(task: Task, p: Tensor, rows: Tensor) -> Tensor:
    """Undo each change of sign that leaves the residuals the same. Return p itself if none does.

    Two signs may cancel, as do those of a peak's area and width, so pairs are tried too.
    """
    problem = task.problem
    has_changed = p * problem.take(problem.start, rows) < 0
    if not has_changed.any():
        return p
    has_changed &= (problem.low[rows] <= -p) & (-p <= problem.high[rows])
    result = p.clone()
    changed = has_changed.any(0).nonzero()[:, 0].tolist()
    for chosen in (*itertools.combinations(changed, 1), *itertools.combinations(changed, 2)):
        columns = torch.zeros_like(has_changed[0])
        columns[[*chosen]] = True
        flips = has_changed & columns
        places = flips.any(1).nonzero()[:, 0]
        if not len(places):
            continue
        before = result[places]
        after = before.where(~flips[places], -before)
        residuals_before = task.derivatives.residuals(before, rows[places])
        residuals_after = task.derivatives.residuals(after, rows[places])
        is_same = (residuals_before == residuals_after).all(1)
        result[places[is_same]] = after[is_same]
        has_changed[places[is_same]] &= ~columns
    return p if torch.equal(result, p) else result
