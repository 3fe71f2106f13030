"""What a step tells its caller."""

import enum
from dataclasses import dataclass


class Status(enum.StrEnum):
    """How a step ended. Members compare equal to their names in lower case."""

    ACCEPTED = "accepted"
    CONVERGED = "converged"
    STALLED = "stalled"

    @property
    def explanation(self) -> str:
        """What the status means, with likely causes and remedies."""
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Status.ACCEPTED: "A trial passed the search's test, and the parameters moved to it.",
    Status.CONVERGED: (
        "The gradient met the tolerance, or what is left to gain is below the rounding error of "
        "the loss and its gradient. For more digits, use float64."
    ),
    Status.STALLED: (
        "No trial lowered the loss as predicted, and the parameters are unchanged. Look for a "
        "kink in the loss (abs, max; the l1 and bounds options handle theirs exactly), for NaN "
        "close by, or for a wrong gradient (detach, a custom backward)."
    ),
}


@dataclass(frozen=True)
class StepReport:
    """The statistics of one step.

    Attributes:
        loss: The objective at the start, with weight decay and penalties.
        loss_after: The same objective, on the same batch, where the step ended.
        grad_norm: The dual norm ‖g‖* at the start.
        gamma: γ of the accepted trial; without one, the γ that the next step starts from.
        trials: How many values of γ were tried.
        products: Curvature products. A direct solve builds its matrix without any.
        status: How the step ended.
        curvature: The name of the H that was used, or "custom".
        metric: The name of the B that was used, or "tensor" or "custom".
        solver: "cg" or "direct".
        stochastic: Whether the step was taken in the mini-batch regime.
        tested: False if that regime saved the closure call at the new point. Then `loss_after` is
            an estimate.
    """

    loss: float
    loss_after: float
    grad_norm: float
    gamma: float
    trials: int
    products: int
    status: Status
    curvature: str
    metric: str
    solver: str
    stochastic: bool = False
    tested: bool = True
