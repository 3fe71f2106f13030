"""Collects the values, covariance, loss and status of each fit as it ends."""

from typing import Any

import torch
from torch import Tensor

from .linearised import Linearised, Task
from .problem import Problem
from .result import FitResult

STATUSES = ("converged", "stalled", "max_steps")
CONVERGED, STALLED, OUT_OF_STEPS = range(3)  # The status codes, which index `STATUSES`.


class Answers:
    """The outcome of all fits, with one row for each, filled in as they end.

    Attributes:
        values: The fitted parameters, of shape (fits, parameters).
        covariance: Their covariance matrices, of shape (fits, parameters, parameters).
        losses: The final losses, of shape (fits,).
        statuses: Indices into `STATUSES`, of shape (fits,).
    """

    def __init__(self, task: Task, absolute_sigma: bool) -> None:
        self._task = task
        self._absolute_sigma = absolute_sigma  # Whether `sigma` gives the errors' size.
        count, parameters = task.problem.start.shape
        self.values = task.problem.start.clone()
        self.covariance = self.values.new_empty(count, parameters, parameters)
        self.losses = self.values.new_empty(count)
        self.statuses = torch.zeros_like(self.losses, dtype=torch.int64)

    def record(self, fits: Linearised, is_out_of_steps: Tensor) -> None:
        """Store the outcome of these fits. Their Jacobians decide whether they converged.

        `is_out_of_steps` has a flag for each of them, which is set if it reached the step limit.
        """
        rows = fits.rows
        self.values[rows] = self._task.derivatives.with_fixed(fits.polished(), rows)
        self.covariance[rows] = fits.covariance(self._absolute_sigma)
        self.losses[rows] = fits.losses
        is_converged = fits.meets_tolerance_or_rounding_limit | (
            fits.is_step_negligible & ~is_out_of_steps
        )
        if self._task.problem.kept is not None:  # A fit without any point has found nothing.
            is_converged &= self._task.problem.point_counts(rows) > 0
        failure_codes = STALLED + is_out_of_steps.long()  # OUT_OF_STEPS follows STALLED.
        self.statuses[rows] = failure_codes.masked_fill_(is_converged, CONVERGED)

    def result(self, problem: Problem, names: tuple[str, ...]) -> FitResult:
        """Return the `FitResult`, with the rows reshaped to the leading dimensions of ydata."""

        def shaped(tensor: Tensor) -> Tensor:
            return tensor.reshape((*problem.batch, *tensor.shape[1:]))

        def named(codes: Any) -> Any:
            """Return the name of a status code, or the names of those in nested lists."""
            return [*map(named, codes)] if isinstance(codes, list) else STATUSES[codes]

        return FitResult(
            values=shaped(self.values),
            covariance=shaped(self.covariance),
            errors=shaped(self.covariance.diagonal(0, 1, 2).sqrt()),
            rss=shaped(self.losses),
            status=named(shaped(self.statuses).tolist()),
            converged=shaped(self.statuses == CONVERGED),
            names=names,
        )
