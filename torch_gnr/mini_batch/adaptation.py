"""The numbers that adapt the step of each tensor. They live on the device, as rows of one table.

γ is a tensor's step size, and its *envelope* is the interval that it is clamped to. An *adaptation*
updates γ from the last few steps' measurements. `step_size.py` has the rule.

g is a tensor's gradient, p = B⁻¹g its preconditioned gradient, and m its momentum. The *direction*
is p, rescaled so that its usual length is 1. A step is a weighted sum of m and the direction.
"""

from typing import NamedTuple

import torch
from torch import Tensor

HISTORY_STEPS = 16  # The most steps that can pass between two adaptations.


class Measurements(NamedTuple):
    """What one step measures of each tensor.

    The last few steps' numbers, in this order, are the "history" of a tensor's state. Those that an
    adaptation has used are all zero.
    """

    is_counted: Tensor  # 1 if this row of the history holds a step, and otherwise 0.
    gradient_norm: Tensor  # The Euclidean norm of `.grad`.
    g_dot_p: Tensor
    g_dot_m: Tensor
    p_dot_p: Tensor
    cosine: Tensor  # Between p and the previous step's p, on a sample of the entries.
    lasting_cosine: Tensor  # ⟨p/‖p‖, the moving average of earlier unit p⟩, on that sample.


class Adaptation(NamedTuple):
    """The state that chooses the step sizes. Each field has the shape (tensors,).

    A tensor's own entries, in this order, are the "adaptation" of its state, and so a part of the
    checkpoint format. γ and the sizes are in the units of the tensor's entries.
    """

    # Time
    steps: Tensor  # How many gradients the tensor had at its last adaptation.
    observations: Tensor  # How many of them the moving averages below have seen.
    clock: Tensor  # The envelope's time in steps, slowed by an lr schedule or correlated batches.
    momentum_age: Tensor  # The steps since the momentum last restarted.
    rate: Tensor  # The step's multiplier from `lr` (see `rates.py`) at the last adaptation.

    # The tensor
    first_size: Tensor  # `size` at the start: `first_rms`, or a default such as for all zeros.
    first_rms: Tensor  # The root mean square of the entries at the start.
    rms: Tensor  # Their root mean square at the last update of the preconditioner.
    active_entries: Tensor  # How many entries lie in rows and columns that have had a gradient.
    caution: Tensor  # Multiplies the envelope's lower edge. It is 1 for new weights.
    warm_up: Tensor  # The steps over which the lower edge rises from near zero, or 1 for none.

    # Its gradients
    usual_gradient_norm: Tensor  # The moving root mean square of the norm of `.grad`.
    norm_over_peak: Tensor  # `usual_gradient_norm` over its largest value so far.
    usual_norm: Tensor  # The moving root mean square of ‖p‖.
    previous_norm: Tensor  # ‖p‖ at the last adaptation.
    slope_rms: Tensor  # The moving root mean square of the hypergradient, ⟨g, m⟩/`usual_norm`.
    mean_evidence: Tensor  # The moving average of the evidence: the normalised hypergradient.

    # The gradients of the whole model
    correlation: Tensor  # The moving average of the cosine between successive directions.
    persistence: Tensor  # The moving average of `Measurements.lasting_cosine`.
    volatility: Tensor  # The moving average of the absolute change of log ‖p‖.
    inverse_depth: Tensor  # The moving average of 1 over the effective depth (see `signals.py`).

    # The step
    gamma: Tensor
    trust: Tensor  # A multiplier of γ, at most 1, which a closure's failed trials halve.
    direct_share: Tensor  # A multiplier of `direct_length`, at most 1. It falls on overshooting.
    momentum_weight: Tensor  # The weight of a new direction in the momentum.
    momentum_length: Tensor  # The momentum's coefficient in the step, before lr and `trust`.
    direct_length: Tensor  # The direction's coefficient, before lr, `trust` and `direct_share`.

    # The last step, for a penalty's proximal operator (see `proximal.py`)
    length: Tensor  # The momentum's coefficient plus the direction's, with all their multipliers.
    scale: Tensor  # What p was multiplied by to get the direction.

    @classmethod
    def from_table(cls, table: Tensor) -> "Adaptation":
        """View the columns of a table of (tensors, fields)."""
        return cls(*table.unbind(-1))

    def to_table(self) -> Tensor:
        """Copy the fields into a new table."""
        return torch.stack(self, -1)

    @property
    def size(self) -> Tensor:
        """The scale of the entries, which γ is relative to: `first_size` plus any rise of `rms`."""
        return self.first_size + (self.rms - self.first_rms).relu()


_STARTS_AT_ONE = ("caution", "warm_up", "norm_over_peak", "trust", "direct_share")


def initial_row(like: Tensor, **values: float) -> Tensor:
    """Make the table's row, (fields,), for a tensor that has had no step, with `values` set."""
    numbers = dict.fromkeys(Adaptation._fields, 0.0)
    numbers |= dict.fromkeys(_STARTS_AT_ONE, 1.0)
    numbers |= values
    return like.new_tensor([numbers[name] for name in Adaptation._fields])


class Traits(NamedTuple):
    """What follows from the shapes and the options, as vectors with one entry for each tensor."""

    first_gamma: Tensor  # The envelope's first lower edge over `size`, if new, in a shallow model.
    # The envelope falls as this power of the model's depth. It is 0 for a token embedding and for
    # the output layer over a vocabulary.
    depth_power: Tensor
    # The largest γ over max(1, `size`). It is finite only for a single number that is no bias.
    gamma_limit: Tensor
    is_matrix: Tensor  # 1 or 0.
