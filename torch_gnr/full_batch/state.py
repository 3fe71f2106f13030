"""The state that the full-batch stepper hands from one step to the next.

A step works on a shallow copy. It replaces tensors and never changes them in place, so a step that
fails leaves the original as it was. `full_batch/__init__.py` defines the symbols H, B, g, γ and ψ,
and the two kinds of step.
"""

import copy
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .contest import Contest
from .curvatures.secant import SecantPairs
from .metrics.factors import Factors
from .solvers.base import SampledSolverState


@dataclass
class FullBatchState:
    """All that a checkpoint saves of the stepper. n counts the entries of the moving parameters.

    `checkpoint/records.py` relies on the order of the fields.

    Attributes:
        gamma: The γ that the next Newton step starts from.
        first_grad_norm: ‖g‖* where the current objective was first seen.
        converged_at: The objective and ‖g‖* at the last step's start, if it converged there.
        factors: The Kronecker factors of the metric B.
        factors_age: How many steps ago the factors were measured.
        magnitudes: The scale s of each entry, of shape (n,), for a diagonal metric B = 1/s². It
            comes from any of the three rules in `parameter_scales.py`.
        subgradient: The subgradient of the composite term ψ from the last step, of shape (n,).
        last_products: How many products of H with a vector the last Newton step took.
        has_outgrown_cg: Whether conjugate gradients have ever cost more than a direct solve would.
        sample: What the solver of a large linear model keeps between steps.
        first_loss: The objective's value where it was first seen.
        contest: Whether secant or Newton steps are taken, and how both have done.
        pairs: The steps and changes of the gradient that make up the secant H.
        pairs_metric: The name of the B for which the pairs' Gram matrix holds. It is empty if B has
            changed since.
        secant_gamma: The γ that the next secant step starts from.
        sketch_rows: A moving average of how many rows of the Jacobian a step should draw, where
            it fits a random sample of them (a *sketch*).
        last_step: The Newton step that led here, of shape (n,), where momentum is in use.
        fit_gammas: The γ of each fit, of shape (fits,), if the loss is a sum of independent fits.
        last_move_over_slope: d/⟨g, d⟩ of shape (n,), for the last move d and the gradient g at its
            start. Its product with a later gradient is the share of that slope which remains.
        moving_parameters: [index, size] of each parameter that moves. The index is its place among
            all of the optimizer's parameters.
        entered_at: The point, of shape (n,), at which full-batch steps took over from mini-batch
            steps. It is kept for as long as they may still be undone.
    """

    gamma: float = 1.0
    first_grad_norm: float | None = None
    converged_at: list[float] | None = None
    factors: Factors | None = None
    factors_age: int = 0
    magnitudes: Tensor | None = None
    subgradient: Tensor | None = None
    last_products: int = 0
    has_outgrown_cg: bool = False
    sample: SampledSolverState | None = None
    first_loss: float | None = None
    contest: Contest | None = None
    pairs: SecantPairs | None = None
    pairs_metric: str = ""
    secant_gamma: float | None = None
    sketch_rows: float = 0.0
    last_step: Tensor | None = None
    fit_gammas: Tensor | None = None
    last_move_over_slope: Tensor | None = None
    moving_parameters: list[list[int]] = field(default_factory=list)
    entered_at: Tensor | None = None


def copy_to(value: Any, device: torch.device, dtype: torch.dtype) -> Any:
    """Return a copy of the state, or of a part of it, with its tensors on this device and dtype.

    A tensor that has both already is shared, and not cloned.
    """
    if isinstance(value, Tensor):
        return value.to(device, dtype)
    if isinstance(value, list):
        return [copy_to(item, device, dtype) for item in value]
    if isinstance(value, SampledSolverState):
        return SampledSolverState._make(copy_to(list(value), device, dtype))
    if isinstance(value, SecantPairs):  # Their Gram matrix stays in float64 on the host.
        return replace(value, vectors=value.vectors.to(device, dtype), gram=value.gram.cpu())
    if is_dataclass(value):
        fields = {name: copy_to(item, device, dtype) for name, item in vars(value).items()}
        value = copy.copy(value)
        vars(value).update(fields)
    return value
