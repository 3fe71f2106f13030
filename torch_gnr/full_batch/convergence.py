"""The convergence check, which decides what it means that a search has accepted no trial.

A run has converged only if nothing else finds descent either. The first of these stages that gives
a verdict ends the check:

1. Settle the cases that need no further search.
2. Try the other ways to step: the other kind of curvature, and another metric.
3. Report a stall if the rejected trials promised a gain that rounding cannot explain.
4. Probe around the point, for a way off a saddle or a plateau.
5. Report a stall if the loss is flat all around, and otherwise convergence.

A *trial* is a candidate step, which is tested by evaluating the closure at its end. An *attempt* is
one search through trials. A *gain* is a decrease of the objective, and the *promised* gain is the
largest that the rejected trials suggest is possible. The *noise* is how much the objective changes
when only the last digits of the parameters do. A *stall* is a stop that may not be at a minimum.
"""

from typing import NamedTuple

import torch

from ..report import Status
from . import tuning
from .attempts import Attempt, Attempts
from .contest import Contest
from .curvatures.choice import SELECTIONS
from .curvatures.recorded import RecordedCurvature
from .searches.escape import Surroundings

# A loss below minus its dtype's largest number to this power is about to overflow.
_UNBOUNDED_EXPONENT = 0.9

_KINK_MESSAGE = (
    "The gradient promises a gain that no step delivers. This is a kink (abs, max, relu), the edge "
    "of the loss's domain, or a wrong gradient. It may be the minimum. Smooth the loss (Huber, "
    "logsumexp), use l1 or bounds, or check any detach and custom backward."
)
_DOMAIN_EDGE_MESSAGE = (
    "The loss falls towards the edge of its domain. Pass bounds that keep the parameters inside."
)
_NAN_GRADIENT_MESSAGE = (
    "The loss is lower nearby, but its gradient is NaN or infinite there. Look for a power, root "
    "or norm of zero, and add a tiny number to it, or for a `where` that hides a NaN."
)
_PLATEAU_MESSAGE = (
    "The loss is flat all around this point, so it may be far from a minimum. Look for saturated "
    "or dead units. Standardise the inputs, or start elsewhere."
)
_UNBOUNDED_MESSAGE = (
    "The loss fell to the end of its dtype's range. It has no minimum: check its sign."
)
_FIXED_GAMMA_MESSAGE = (
    "There is descent from here, but not at the fixed γ. Change gamma, or the search."
)


class Verdict(NamedTuple):
    """How a step ends: the attempt that counts, with the status and message for its report."""

    attempt: Attempt
    status: Status
    message: str = ""


def check_convergence(attempts: Attempts, failed: Attempt) -> Verdict:
    """Return the verdict on a step whose attempt has `failed`, by accepting no trial.

    If the check finds a lower point, the step is accepted and ends there.
    """
    verdict = _verdict_without_search(attempts, failed)
    if verdict is not None:
        return verdict
    attempts.start.refresh_structure()
    check = _ConvergenceCheck(attempts, failed)
    return (
        check.try_other_steps()
        or check.stall_on_unexplained_promise()
        or check.probe_for_lower_point()
        or check.plateau_or_convergence()
    )


def _verdict_without_search(attempts: Attempts, failed: Attempt) -> Verdict | None:
    """Return the verdict if it is clear without another call of the closure."""
    start = attempts.start
    has_converged_here_before = attempts.state.converged_at == [start.full_value, failed.grad_norm]
    if has_converged_here_before:
        return Verdict(failed, Status.CONVERGED)
    if start.full_value < -(torch.finfo(start.x.dtype).max ** _UNBOUNDED_EXPONENT):
        return Verdict(failed, Status.STALLED, _UNBOUNDED_MESSAGE)
    if attempts.steps == 0:  # Later, the run has shown that the closure works at other points.
        start.objective.raise_if_every_trial_raised()
    if failed.has_run_out_of_trials and attempts.options.follows_paper:
        return Verdict(failed, Status.STALLED, _KINK_MESSAGE)
    return None


class _ConvergenceCheck:
    """The stages of the check that call the closure. Each returns None if it has no verdict.

    Building it calls the closure too, to measure the noise of the loss.
    """

    def __init__(self, attempts: Attempts, failed: Attempt) -> None:
        self._attempts = attempts
        self._options = attempts.options
        self._state = attempts.state
        self._start = attempts.start
        self._objective = attempts.start.objective
        self._failed = failed
        self._surroundings = Surroundings(attempts.start)
        self._promised_gain = failed.promised_gain  # The largest among all attempts so far.

    def try_other_steps(self) -> Verdict | None:
        """Accept the first other way of stepping that makes real progress."""
        if self._failed.grad_norm == 0:
            return None
        has_unexplained_promise = self._promised_gain > self._surroundings.least_gain
        for other in self._attempts.fallback_steps(self._failed, has_unexplained_promise):
            self._promised_gain = max(self._promised_gain, other.promised_gain)
            if not self._is_progress(other):
                continue
            if not self._options.adapts_gamma:
                return self._stalled(_FIXED_GAMMA_MESSAGE)
            if not self._options.fixes_curvature:
                self._state.contest = Contest(is_secant=other.curvature == "secant")
            return Verdict(other, Status.ACCEPTED)
        return None

    def _is_progress(self, other: Attempt) -> bool:
        """Tell whether another attempt has gained more than the noise of the loss.

        An exact Newton step after secant steps counts whatever it gains. It refines digits of the
        parameters that the loss is too coarse to show.
        """
        if other.end is self._start:
            return False
        is_newton_after_secant = self._failed.curvature == "secant" and other.curvature != "secant"
        if is_newton_after_secant and other.solver == "direct":
            return True
        return self._start.full_value - other.end.full_value > self._surroundings.least_gain

    def stall_on_unexplained_promise(self) -> Verdict | None:
        """Report a stall, and its likely cause, if the trials promised more than the noise.

        No probes follow in that case. They are for points where the gradient shows no descent.
        """
        # In float32, many small kinks promise little more than the noise.
        margin = 1.0 if self._start.structure.kinked_losses else tuning.STALL_GAIN_OVER_NOISE
        is_unexplained = self._promised_gain > self._surroundings.noise * margin
        if not is_unexplained or self._has_loss_vanished():
            return None
        if self._objective.has_seen_nan_gradient:
            return self._stalled(_NAN_GRADIENT_MESSAGE)
        error = self._objective.trial_error
        if error:
            return self._stalled(f"{_DOMAIN_EDGE_MESSAGE} The closure raised {error!r}.")
        return self._stalled(_KINK_MESSAGE)

    def probe_for_lower_point(self) -> Verdict | None:
        """Look for a lower point nearby. If there is one, the run starts afresh from it."""
        is_only_for_plateau = self._can_skip_saddle_probes()
        hessian = None if is_only_for_plateau else self._hessian()
        point = self._surroundings.find_lower_point(hessian, is_only_for_plateau)
        if point is None or (self._has_loss_vanished() and point.smooth_value >= 0):
            return None
        if not self._options.adapts_gamma:
            return self._stalled(_FIXED_GAMMA_MESSAGE)
        self._state.gamma = self._options.gamma
        self._state.magnitudes = None
        self._state.pairs = None
        return Verdict(self._failed._replace(end=point), Status.ACCEPTED)

    def _can_skip_saddle_probes(self) -> bool:
        """Tell whether the probes need only look for a plateau.

        A convex loss has no saddle, and a probe of many independent fits at once would not find the
        saddle of one of them. A gradient of exactly zero always gets all the probes.
        """
        has_separate_fits = self._state.fit_gammas is not None
        is_smooth_and_convex = (
            not self._start.structure.nonlinear_terms and self._objective.composite_term is None
        )
        return (has_separate_fits or is_smooth_and_convex) and self._failed.grad_norm > 0

    def _hessian(self) -> RecordedCurvature | None:
        """Return the exact Hessian, if it may have negative curvature and its products work."""
        if not self._start.structure.nonlinear_terms or self._options.curvature == "secant":
            return None
        hessian = RecordedCurvature("hessian", SELECTIONS["hessian"].select, self._start)
        return hessian if hessian.has_products else None

    def plateau_or_convergence(self) -> Verdict:
        """Give the last verdict, after nothing has found descent."""
        is_flat = self._surroundings.is_flat and self._failed.grad_norm == 0
        if is_flat and not self._has_loss_vanished() and self._objective.composite_term is None:
            return self._stalled(_PLATEAU_MESSAGE)
        return Verdict(self._failed, Status.CONVERGED)

    def _has_loss_vanished(self) -> bool:
        """Tell whether the loss is zero for all purposes.

        Where the minimum is zero, no scale is left to measure the loss against but its first value.
        """
        scale = min(1.0, abs(self._state.first_loss or 0))
        return abs(self._start.full_value) <= self._objective.epsilon**2 * scale

    def _stalled(self, message: str) -> Verdict:
        return Verdict(self._failed, Status.STALLED, message)
