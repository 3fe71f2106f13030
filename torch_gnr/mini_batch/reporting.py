"""The statistics of a mini-batch step. They stay on the device until someone reads the report.

g is a tensor's gradient, p its preconditioned gradient, and γ its step size. Its *size* is about
the root mean square of its entries. `update.py` has the formula of the step.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..report import NOT_FINITE_MESSAGE, Status, StepReport
from .adaptation import Measurements
from .solve import Solution
from .stages import Outcome, Plan, joined
from .step_size import Coefficients


class StepRecord(NamedTuple):
    """What one step measured and chose. It is valid until the next step moves anything."""

    plan: Plan
    outcome: Outcome
    solution: Solution | None = None  # If conjugate gradients found the direction.
    unread_loss: Tensor | None = None  # The loss, if the host has not read it yet.

    @property
    def _measured(self) -> Measurements:
        """This step's measurements, which are the last columns of the flat history."""
        return Measurements(*self.outcome.history[:, -len(Measurements._fields) :].unbind(1))

    def slope(self) -> Tensor:
        """Return the change of the objective that the gradient predicts for the step."""
        measured = self._measured
        scale, weight, momentum_length, direct_length, _ = Coefficients(*self.outcome.coefficients)
        g_dot_p = joined(self.solution.g_dot_p, scale) if self.solution else measured.g_dot_p
        along_direction = scale * g_dot_p
        along_momentum = measured.g_dot_m.lerp(along_direction, weight)
        return -(momentum_length * along_momentum + direct_length * along_direction).sum()

    def complete(self, report: StepReport, shortening: float = 1.0) -> StepReport:
        """Fill in a report's statistics. Backtracking has multiplied the step by `shortening`.

        `gamma` is the mean of γ/size over all active entries. `grad_norm` is the Euclidean norm of
        the tensors' dual norms. Each of those is the decrease that g predicts for a step along p
        that changes the active entries by the tensor's size, as a root mean square.
        """
        model = self.plan.model
        selection = self.plan.selection
        state = model.numbers(selection).columns
        measured = self._measured
        weights = state.active_entries / state.active_entries.sum()
        gamma = (weights * state.gamma * state.trust / state.size).sum()
        if self.outcome.is_finite is not None and not self.outcome.is_finite:
            return replace(
                report,
                gamma=float(gamma),
                status=Status.SKIPPED,
                message=NOT_FINITE_MESSAGE,
                trials=0,
            )

        along_direction = (measured.g_dot_p / measured.p_dot_p.sqrt()).nan_to_num(0, 0, 0)
        dual_norms = along_direction * state.size * state.active_entries.sqrt()
        totals = torch.stack([gamma, torch.linalg.vector_norm(dual_norms), self.slope()])
        squares = [pack.step_squares() for pack in selection.packs] + self.outcome.loose_squares
        changes = joined(squares, totals).sqrt() / state.rms.maximum(state.first_size)
        mean_gamma, grad_norm, slope, *own_changes = torch.cat([totals, changes]).tolist()

        relative_steps = [0.0] * model.parameter_count
        places = zip(selection.indices, own_changes, selection.numels, strict=True)
        for index, change, entries in places:
            relative_steps[index] = shortening * change / entries**0.5
        loss = report.loss if self.unread_loss is None else float(self.unread_loss)
        loss_after = report.loss_after
        if loss_after is None and loss is not None:
            loss_after = loss + slope
        gamma_factor = self.solution.gamma_factor if self.solution else 1.0
        return replace(
            report,
            loss=loss,
            loss_after=loss_after,
            grad_norm=grad_norm,
            gamma=shortening * gamma_factor * mean_gamma,
            relative_steps=tuple(relative_steps),
        )
