"""The numbers that adapt the step of each tensor. They live on the device, as rows of one table."""

from typing import NamedTuple

import torch
from torch import Tensor

HISTORY_STEPS = 16  # The most steps that can pass between two adaptations.


class Measurements(NamedTuple):
    """What one step measures of each tensor. p is the preconditioned gradient, m the momentum.

    The last few steps' numbers, in this order, are the "history" of a tensor's state. Those that an
    adaptation has used are all zero.
    """

    is_counted: Tensor  # 1 or 0.
    gradient_norm: Tensor  # The Euclidean norm of `.grad`.
    g_dot_p: Tensor
    g_dot_m: Tensor
    p_dot_p: Tensor
    cosine: Tensor  # Between p and the previous step's p, on a sample of the entries.
    lasting_cosine: Tensor  # The same with the moving average of earlier unit directions.


class Adaptation(NamedTuple):
    """Each field is a vector with one entry for each tensor.

    A tensor's own entries, in this order, are the "adaptation" of its state, and so a part of the
    checkpoint format. γ and the sizes are in the units of the tensor's entries.
    """

    # Time
    steps: Tensor  # How many gradients the tensor had at its last adaptation.
    observations: Tensor  # How many of them the moving averages below have seen.
    clock: Tensor  # The envelope's time, which a schedule and dependent batches slow down.
    momentum_age: Tensor  # The steps since the momentum last restarted.
    rate: Tensor  # The learning rate at the last adaptation.

    # The tensor
    first_size: Tensor  # What γ was relative to at the start.
    first_rms: Tensor  # The root mean square of the entries at the start,
    rms: Tensor  # and at the last update of the preconditioner.
    active_entries: Tensor  # How many entries lie in rows and columns that have had a gradient.
    caution: Tensor  # Multiplies the envelope's lower edge. It is 1 for new weights.
    warm_up: Tensor  # Over so many steps, that edge rises from near zero. It is 1 for new weights.

    # Its gradients, where p = B⁻¹g
    usual_gradient_norm: Tensor  # The moving root mean square of the norm of `.grad`,
    norm_over_peak: Tensor  # and that over its largest value so far.
    usual_norm: Tensor  # The moving root mean square of ‖p‖.
    previous_norm: Tensor  # ‖p‖ at the last adaptation.
    slope_rms: Tensor  # The moving root mean square of the slope along the momentum.
    mean_evidence: Tensor  # The moving average of that slope over its root mean square.

    # The gradients of the whole model
    correlation: Tensor  # The moving average of the cosine between successive directions.
    persistence: Tensor  # The same between the direction and the mean of many earlier ones.
    volatility: Tensor  # The moving average of the absolute change of log ‖p‖.
    inverse_depth: Tensor  # The moving average of 1 over the effective depth.

    # The step
    gamma: Tensor
    trust: Tensor  # What the trials on a closure have left of γ.
    direct_share: Tensor  # What overshooting has left of the share of the batch's own direction.
    momentum_weight: Tensor  # These three are those of `Coefficients`, before any multiplier above.
    momentum_length: Tensor
    direct_length: Tensor
    length: Tensor  # The last step's norm, had the momentum and the direction been one unit vector,
    scale: Tensor  # and what it multiplied p by to get the direction. A prox needs both.

    @classmethod
    def from_table(cls, table: Tensor) -> "Adaptation":
        """View the columns of a table of (tensors, fields)."""
        return cls(*table.unbind(-1))

    def to_table(self) -> Tensor:
        """Copy the fields into a new table."""
        return torch.stack(self, -1)

    @property
    def size(self) -> Tensor:
        """What γ is relative to: the first size, plus the tensor's growth."""
        return self.first_size + (self.rms - self.first_rms).relu()


_STARTS_AT_ONE = ("caution", "warm_up", "norm_over_peak", "trust", "direct_share")


def initial_row(like: Tensor, **values: float) -> Tensor:
    """Make the numbers of a tensor that has had no step, with these values set."""
    numbers = dict.fromkeys(Adaptation._fields, 0.0) | dict.fromkeys(_STARTS_AT_ONE, 1.0) | values
    return like.new_tensor([numbers[name] for name in Adaptation._fields])


class Traits(NamedTuple):
    """What follows from the shapes and the options, as vectors with one entry for each tensor."""

    first_gamma: Tensor  # The envelope's lower edge at the start, before depth, if it is new.
    depth_power: Tensor  # How the envelope falls with the depth. It is 0 for a vocabulary.
    gamma_limit: Tensor  # For a lone number, relative to 1 or its size. Otherwise it is infinite.
    is_matrix: Tensor  # 1 or 0.
