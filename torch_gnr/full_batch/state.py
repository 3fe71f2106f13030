"""What is carried from one step to the next.

A step works on a shallow copy and replaces tensors, never changes them, so a failure loses nothing.
"""

import copy
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .contest import Contest
from .curvatures.secant import Pairs
from .metrics.factors import Factors
from .solvers.base import Sample


@dataclass
class FullBatchState:
    """Vectors span the parameters that move."""

    gamma: float = 1.0  # That which the next step starts from.
    first_grad_norm: float | None = None  # ‖g‖* where the current objective was first seen.
    converged_at: list[float] | None = None  # The objective and ‖g‖* where nothing was to gain.
    factors: Factors | None = None  # Those of B,
    factors_age: int = 0  # and the steps since they were measured.
    magnitudes: Tensor | None = None  # The typical size of each entry, for the diagonal metric.
    subgradient: Tensor | None = None  # ψ′ from the last composite step.
    products: int = 0  # How many the last step took.
    direct: bool = False  # Whether CG has ever taken more than a direct solve is worth.
    sample: Sample | None = None  # What the solver of a large linear model keeps.
    first_loss: float | None = None  # The objective where it was first seen.
    contest: Contest | None = None  # Whether secant or Newton steps are taken.
    pairs: Pairs | None = None  # The secant H,
    pairs_metric: str = ""  # the name of the B that its Gram matrix holds for,
    secant_gamma: float | None = None  # and the γ of secant steps.
    sketch_rows: float = 0.0  # How many rows the recent steps would have needed in a sketch.
    last_step: Tensor | None = None  # The Newton step that led here, where momentum is in use.
    gammas: Tensor | None = None  # Of each of many separate fits.
    last_move: Tensor | None = None  # The last step that moved, over the slope along it.
    moving: list[list[int]] = field(default_factory=list)  # Each parameter's index and size.
    entered_at: Tensor | None = None  # Where full-batch steps took over, while they are on trial.


def moved(state: Any, device: torch.device, dtype: torch.dtype) -> Any:
    """A copy of a record with its tensors where the parameters are now."""
    if isinstance(state, Tensor):
        return state.to(device, dtype)
    if isinstance(state, list):
        return [moved(item, device, dtype) for item in state]
    if isinstance(state, Sample):
        return Sample(*moved(list(state), device, dtype))
    if isinstance(state, Pairs):
        return replace(state, vectors=state.vectors.to(device, dtype), gram=state.gram.cpu())
    if is_dataclass(state):
        state = copy.copy(state)
        vars(state).update({k: moved(v, device, dtype) for k, v in vars(state).items()})
    return state
