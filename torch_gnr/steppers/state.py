"""What is carried from one step to the next.

A step works on a shallow copy and replaces tensors, never changes them, so a failure loses nothing.
"""

import copy
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batches.rates import Rates
from ..curvatures.secant import Pairs
from ..evaluation.point import Point
from ..metrics.factors import Factors
from ..report import StepReport
from ..solvers.base import Sample
from .contest import Contest


@dataclass
class RunState:
    """The engine's.

    Attributes:
        steps: How many steps have been taken.
        loss: The closure's loss where the last step ended, if that was computed.
        changes: Whether the objective had changed, one bit for each recent step, the last lowest.
        moving: The index and size of each parameter that the full-batch vectors span.
        jitter: The largest relative difference seen between two calls at one point.
        rates: What `lr` has been.
        single_calls: Whether the closure has shown that it can be called only once a step.
        returns_loss: Whether it returns the loss that it differentiates.
        tested_at: The last mini-batch step that a trial tested.
        last_start, falls: The last untested step's loss, and how often in a row that has fallen.
    """

    steps: int = 0
    loss: float | None = None
    changes: int = 1
    moving: list[list[int]] = field(default_factory=list)
    jitter: float = 0.0
    rates: Rates = Rates()
    single_calls: bool = False
    returns_loss: bool = False
    tested_at: int = 0
    last_start: float | None = None
    falls: int = 0


@dataclass
class FullBatchState:
    """The full-batch stepper's.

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


class Proposal(NamedTuple):
    """Where a full-batch step ends, and the stepper's state from there on."""

    end: Point
    report: StepReport
    state: FullBatchState
