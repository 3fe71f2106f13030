"""The results of a step: `StepReport` and `Status` for the user, and `Step` for the optimizer."""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple


class Status(enum.StrEnum):
    """How a step ended. Each member compares equal to its name in lower case.

    Attributes:
        ACCEPTED: The parameters were updated.
        CONVERGED: The gradient met the tolerance, or the loss cannot be lowered by more than its
            rounding error.
        STALLED: No trial step lowered the loss as predicted. The parameters are unchanged.
        SKIPPED: The gradient had NaN or infinite values. The parameters are unchanged.
    """

    ACCEPTED = "accepted"
    CONVERGED = "converged"
    STALLED = "stalled"
    SKIPPED = "skipped"

    @property
    def explanation(self) -> str:
        """A text that says what the status means, with likely causes and remedies."""
        return _EXPLANATIONS[self]


# The warning about a skipped step.
NOT_FINITE_MESSAGE = (
    "The gradient has NaN or infinity, so this step changed nothing. If it keeps "
    "happening, check the data, and any log, sqrt or division near zero."
)
# The same for a step that was skipped on the device, which the host finds out only later.
NOT_FINITE_EARLIER_MESSAGE = (
    "The gradient has had NaN or infinity since the last check, so that step changed nothing. "
    "If it keeps happening, check the data, and any log, sqrt or division near zero."
)
_EXPLANATIONS = {
    Status.SKIPPED: NOT_FINITE_MESSAGE,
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
    """Raised if the loss or its gradient is NaN or infinite at the point where a step starts."""

    def __init__(self, loss: float) -> None:
        what = "The gradient has NaN or infinity" if math.isfinite(loss) else f"The loss is {loss}"
        super().__init__(
            f"{what} at the start of the step, where both loss and gradient must be finite. "
            "Check the data and the initial parameters, and any log, sqrt or division near zero."
        )


@dataclass(frozen=True)
class StepReport:
    """The statistics of a single optimization step, as found in `GradRegNewton.last_step`.

    A value that was not computed is `None`.

    Attributes:
        loss: The objective before the step, including weight decay and penalties. With
            `maximize=True`, the closure's value enters with a minus sign. It is `None` for a step
            without a closure.
        loss_after: The same objective after the step, on the same batch.
        grad_norm: The norm of the gradient before the step: the dual norm ‖g‖* = ⟨g, B⁻¹g⟩^½ of
            the metric B.
        gamma: The step radius γ of the accepted trial step. If none was accepted, the γ that the
            next step starts from. On mini-batches, its mean over all entries, relative to the size
            of each parameter.
        trials: Number of values of γ that were tried.
        products: Number of matrix-vector products with the curvature, plus the passes through the
            autograd graph that built a Jacobian.
        status: How the step ended.
        curvature: The name of the curvature H that was used, or `"custom"`.
        metric: The name of the metric B that was used, or `"tensor"` or `"custom"`.
        solver: The linear solver that was used: `"cg"` or `"direct"`.
        stochastic: Whether the step treated the loss as that of a mini-batch.
        tested: Whether the closure was evaluated at the new parameters. If `False`, `loss_after`
            is an estimate.
        message: The cause of a stall and its remedy, or another notice. It is usually empty.
        relative_steps: On mini-batches, the norm of each parameter's update divided by the norm of
            that parameter, in the order of `param_groups`. The update includes `lr` and excludes
            decoupled weight decay. The value is 0 for a parameter that did not move. For a
            parameter near zero, the divisor is the size that its γ is relative to.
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
    """What the full-batch stepper or the mini-batch stepper returns for one step.

    Attributes:
        report: The statistics for the user, which `complete` may still have to fill in.
        returned: What `GradRegNewton.step` returns.
        loss: The closure's loss before the step, if the closure was not evaluated at the new
            parameters and all ranks know that loss.
        end_loss: The closure's loss at the new parameters, if it was evaluated there. The next step
            compares its own loss with it, to tell whether the objective has changed.
        end_gradient_norm: The gradient norm at the same point, if the loss is too coarse for that
            comparison.
        largest_entry_change: The largest absolute change of any entry, or infinity if it was not
            computed.
        is_from_mini_batch_stepper: Whether it was the mini-batch stepper that moved the parameters.
        complete: A function that adds to `report` the values that are still on the device.
    """

    report: StepReport
    returned: Any = None
    loss: float | None = None
    end_loss: float | None = None
    end_gradient_norm: float | None = None
    largest_entry_change: float = math.inf
    is_from_mini_batch_stepper: bool = False
    complete: Callable[[StepReport], StepReport] | None = None


class LazyReport:
    """Holds a report whose values are read from the device only when it is first asked for.

    So a step whose report nobody reads does not synchronize the device for it.
    """

    def __init__(
        self, report: StepReport | None, complete: Callable[[StepReport], StepReport] | None = None
    ) -> None:
        self._report = report
        self._complete = complete

    def get(self) -> StepReport | None:
        """Return the report, which the first call completes."""
        if self._report is not None and self._complete is not None:
            self._report = self._complete(self._report)
            self._complete = None
        return self._report
