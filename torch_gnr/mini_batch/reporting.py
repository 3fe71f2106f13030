"""The figures of a mini-batch step. They stay on the device until someone reads the report."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..report import StepReport
from .adaptation import Adaptation, Measurements
from .step_size import Coefficients


class StepRecord(NamedTuple):
    """What one step measured and chose. It holds until the next step moves anything."""

    state: Adaptation
    measured: Measurements
    coefficients: Coefficients
    g_dot_moved: Tensor  # ⟨g, p⟩ for the p that the step took, which CG may have replaced.
    step_squares: Callable[[], Tensor]  # Gives the squared norm of each tensor's step.
    entries: list[int]  # How many each tensor has.
    indices: list[int]  # Its place among the optimizer's parameters,
    parameter_count: int  # and how many of those there are.
    gamma_factor: float  # What a solve by CG multiplied every γ by.

    def slope(self) -> Tensor:
        """Return the change of the objective that the gradient predicts for the step."""
        scale, weight, momentum_length, direct_length, _ = self.coefficients
        along_direction = scale * self.g_dot_moved
        along_momentum = self.measured.g_dot_m.lerp(along_direction, weight)
        return -(momentum_length * along_momentum + direct_length * along_direction).sum()

    def complete(self, report: StepReport, shortening: float = 1.0) -> StepReport:
        """Fill in a report's figures, in one read. Trials have multiplied the step by `shortening`.

        γ is the mean over the entries. Both it and ‖g‖* measure a step against its tensor's size.
        """
        state = self.state
        weights = state.active_entries / state.active_entries.sum()
        gamma = (weights * state.gamma * state.trust / state.size).sum()
        along_direction = (self.measured.g_dot_p / self.measured.p_dot_p.sqrt()).nan_to_num(0, 0, 0)
        dual_norms = along_direction * state.size * state.active_entries.sqrt()
        totals = torch.stack([gamma, torch.linalg.vector_norm(dual_norms), self.slope()])
        changes = self.step_squares().sqrt() / state.rms.maximum(state.first_size)
        mean_gamma, grad_norm, slope, *own_changes = torch.cat([totals, changes]).tolist()

        relative_steps = [0.0] * self.parameter_count
        for index, change, entries in zip(self.indices, own_changes, self.entries, strict=True):
            relative_steps[index] = shortening * change / entries**0.5
        loss_after = report.loss_after
        if loss_after is None and report.loss is not None:
            loss_after = report.loss + slope
        return replace(
            report,
            loss_after=loss_after,
            grad_norm=grad_norm,
            gamma=shortening * self.gamma_factor * mean_gamma,
            relative_steps=tuple(relative_steps),
        )
