"""What a step tells its caller."""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple


class Status(enum.StrEnum):
    """How a step ended. Members compare equal to their names in lower case."""

    ACCEPTED = "accepted"
    CONVERGED = "converged"
    STALLED = "stalled"
    SKIPPED = "skipped"

    @property
    def explanation(self) -> str:
        """What the status means, with likely causes and remedies."""
        return _EXPLANATIONS[self]


NOT_FINITE = (
    "The gradient has NaN or infinity, so this step changed nothing. If it keeps "
    "happening, check the data, and any log, sqrt or division near zero."
)
NOT_FINITE_EARLIER = (
    "The gradient has had NaN or infinity since the last check, so that step changed nothing. "
    "If it keeps happening, check the data, and any log, sqrt or division near zero."
)
_EXPLANATIONS = {
    Status.SKIPPED: NOT_FINITE,
    Status.ACCEPTED: "The parameters moved.",
    Status.CONVERGED: (
        "The gradient met the tolerance, or no descent was found that is larger than the rounding "
        "error of the loss and its gradient. For more digits, use float64."
    ),
    Status.STALLED: (
        "No trial lowered the loss as predicted, and the parameters are unchanged. Look for a "
        "kink in the loss (abs, max; the l1 and bounds options handle theirs exactly), for NaN "
        "close by, for a wrong gradient (detach, a custom backward), or for a plateau. The "
        "report's message says which it seems to be."
    ),
}


class NotFiniteAtStart(ValueError):
    def __init__(self, loss: float) -> None:
        what = "The gradient has NaN or infinity" if math.isfinite(loss) else f"The loss is {loss}"
        super().__init__(
            f"{what} at the start of the step, where both loss and gradient must be finite. "
            "Check the data and the initial parameters, and any log, sqrt or division near zero."
        )


@dataclass(frozen=True)
class StepReport:
    """The statistics of one step. A figure that was not computed is None.

    Attributes:
        loss: The objective at the start, with weight decay and penalties. Under `maximize` it
            is minus the closure's value. A step without a closure has none.
        loss_after: The same objective, on the same batch, where the step ended.
        grad_norm: The dual norm ‖g‖* at the start.
        gamma: γ of the accepted trial; without one, the γ that the next step starts from. On
            mini-batches it is the mean over the layers.
        trials: How many values of γ were tried.
        products: Curvature products, and the passes through the graph that built a Jacobian.
        status: How the step ended.
        curvature: The name of the H that was used, or "custom".
        metric: The name of the B that was used, or "tensor" or "custom".
        solver: "cg" or "direct".
        stochastic: Whether the step was taken in the mini-batch regime.
        tested: False if no closure call tested the new point. Then `loss_after` is
            an estimate.
        message: The cause of a stall and its remedy, or other news. It is usually empty.
        relative_steps: On mini-batches, the norm of each parameter's step over its own norm, with
            `lr` included and without decoupled weight decay. They are in the order of the groups'
            parameters, and 0 for one that did not move. A parameter near zero is measured
            against the size that its γ is relative to.
    """

    loss: float | None
    loss_after: float | None
    grad_norm: float | None
    gamma: float
    trials: int
    products: int
    status: Status
    curvature: str
    metric: str
    solver: str
    stochastic: bool = False
    tested: bool = True
    message: str = ""
    relative_steps: tuple[float, ...] | None = None


class Step(NamedTuple):
    """What either half hands back."""

    report: StepReport
    returned: Any = None  # What `step` returns.
    loss: float | None = None  # The closure's, before an untested step, if all processes know it.
    end_loss: float | None = None  # Its loss after a step that a trial did test.
    end_gradient_norm: float | None = None  # There too, if the loss is too coarse to compare.
    longest: float = math.inf  # The largest change of an entry, where that was computed.
    by_gradients: bool = False  # Whether the mini-batch half moved the parameters.
    complete: Callable[[StepReport], StepReport] | None = None  # Reads figures from the device.


class LazyReport:
    """A report whose figures are read from the device when they are first asked for."""

    def __init__(
        self, report: StepReport | None, complete: Callable[[StepReport], StepReport] | None = None
    ) -> None:
        self._report = report
        self._complete = complete

    def get(self) -> StepReport | None:
        """Return the whole report."""
        if self._report is not None and self._complete is not None:
            self._report = self._complete(self._report)
            self._complete = None
        return self._report
