"""What is carried from one step to the next.

A step works on a shallow copy and replaces tensors, never changes them, so a failure loses nothing.
"""

import copy
from dataclasses import dataclass, field, is_dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..metrics.factors import Factors
from ..report import StepReport
from ..solvers.base import Sample

State = TypeVar("State")


@dataclass
class RunState:
    """The engine's.

    Attributes:
        steps: How many steps have been taken.
        loss: The closure's loss where the last step ended, if that was computed.
        changes: Whether the objective had changed, one bit for each recent step, the last lowest.
        moving: The index and size of each parameter that the steppers' vectors span.
    """

    steps: int = 0
    loss: float | None = None
    changes: int = 1
    moving: list[list[int]] = field(default_factory=list)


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


@dataclass
class MiniBatchState:
    """The mini-batch stepper's. Running means are None until their first value.

    Attributes:
        steps, measured: The steps in this regime, and the one that last measured B and H.
        gamma: Where the last step left γ.
        passed: How many first trials in a row have been accepted.
        gain: The last tested change of the loss, over its first-order estimate.
        length: The running mean of 1/(κ + λ), which is how long ψ pulls.
        kappa: The curvature ⟨Hp, p⟩/⟨Bp, p⟩ along p = B⁻¹g.
        loss: The last batch's.
        noise, size, slope: Means of the loss's change, of its size, and of ‖g‖*.
        count, losses, gains: Sums over the present stretch of steps.
        level: The mean loss of the previous stretch.
        cap_share: How much of the cap on γ the run's progress justifies.
        factors: The factors of B, averaged over batches.
        velocity: The weighted mean of the steps.
        untested: The last step, if no trial tested it.
        curvature: The name of the H that was last measured.
    """

    steps: int = 0
    measured: int = 0
    gamma: float | None = None
    passed: int = 0
    gain: float = 1.0
    length: float = 0.0
    kappa: float | None = None
    loss: float | None = None
    noise: float | None = None
    size: float | None = None
    slope: float | None = None
    count: int = 0
    losses: float = 0.0
    gains: float = 0.0
    level: float | None = None
    cap_share: float = 1.0
    factors: Factors | None = None
    velocity: Tensor | None = None
    untested: Tensor | None = None
    curvature: str = ""


def moved(state: Any, device: torch.device, dtype: torch.dtype) -> Any:
    """A copy of a record with its tensors where the parameters are now."""
    if isinstance(state, Tensor):
        return state.to(device, dtype)
    if isinstance(state, list):
        return [moved(item, device, dtype) for item in state]
    if isinstance(state, Sample):
        return Sample(*moved(list(state), device, dtype))
    if is_dataclass(state):
        state = copy.copy(state)
        vars(state).update({k: moved(v, device, dtype) for k, v in vars(state).items()})
    return state


class Proposal(NamedTuple, Generic[State]):
    """Where a step ends, the closure's loss there if it was computed, and the stepper's state."""

    x: Tensor
    loss: float | None
    report: StepReport
    state: State
