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
class OneBatchState:
    """Vectors span the parameters that move.

    Attributes:
        gamma: The γ that the next step starts from.
        first_grad_norm: ‖g‖* where the current objective was first seen.
        converged_at: The objective and ‖g‖* at which the last step found nothing to gain.
        factors: The Kronecker factors of B.
        factors_age: Steps since they were measured.
        magnitudes: The typical size of each entry, for the diagonal metric.
        subgradient: ψ′ from the last composite step.
        products: How many products the last step took.
        direct: Whether CG has ever taken more products than a direct solve is worth.
        sample: What the solver of a large linear model keeps.
        first_loss: The objective where it was first seen.
        contest: Whether secant or Newton steps are taken.
        pairs, pairs_metric, secant_gamma: The secant H, the name of the B that its Gram matrix
            holds for, and the γ of secant steps.
        sketch_rows: How many rows the recent steps would have needed in a sketch.
        last_step: The Newton step that led here, where momentum is in use.
        moving: The index and size of each of those parameters. Empty until this half has stepped.
    """

    gamma: float = 1.0
    first_grad_norm: float | None = None
    converged_at: list[float] | None = None
    factors: Factors | None = None
    factors_age: int = 0
    magnitudes: Tensor | None = None
    subgradient: Tensor | None = None
    products: int = 0
    direct: bool = False
    sample: Sample | None = None
    first_loss: float | None = None
    contest: Contest | None = None
    pairs: Pairs | None = None
    pairs_metric: str = ""
    secant_gamma: float | None = None
    sketch_rows: float = 0.0
    last_step: Tensor | None = None
    moving: list[list[int]] = field(default_factory=list)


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
