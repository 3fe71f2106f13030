"""A parameter whose sign the curve ignores, such as a peak's width, keeps the sign of its start."""

import torch
from torch import Tensor

from .linearised import Task


def with_starting_signs(task: Task, p: Tensor, rows: Tensor) -> Tensor:
    """Undo each change of sign that leaves the residuals the same. Return p itself if none does.

    Two signs may cancel, as do those of a peak's area and width, so all are tried at once too.
    """
    problem = task.problem
    has_changed = p * problem.take(problem.start, rows) < 0
    if not has_changed.any():
        return p
    has_changed &= (problem.low[rows] <= -p) & (-p <= problem.high[rows])
    result = p.clone()
    width = p.shape[1]
    single_columns = torch.eye(width, dtype=torch.bool, device=p.device)
    for columns in (*single_columns, single_columns.any(0)):
        flips = has_changed & columns
        places = flips.any(1).nonzero()[:, 0]
        if not len(places):
            continue
        before = result[places]
        after = before.where(~flips[places], -before)
        residuals = [task.derivatives.residuals(own, rows[places]) for own in (before, after)]
        is_same = (residuals[0] == residuals[1]).all(1)
        result[places[is_same]] = after[is_same]
        has_changed[places[is_same]] &= ~columns
    return p if torch.equal(result, p) else result
