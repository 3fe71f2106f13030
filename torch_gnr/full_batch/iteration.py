"""One iteration of the method: choose a Newton or a secant step, take it, and judge the result.

A Newton step reads the curvature H from the closure's graph, and a secant step is that of L-BFGS.
The `Contest` says which kind comes next. Either tries candidate steps (*trials*) of a length of at
most γ, and gives an `Attempt`, whose `end` is the start itself if no trial was accepted.

These functions write to the working copy of the state in `attempts.state`. The stepper commits it.
"""

import math
from dataclasses import replace

from ..report import Status
from . import tuning
from .attempts import Attempt, Attempts
from .contest import Contest
from .convergence import Verdict, check_convergence
from .plan import should_open_with_secant
from .searches.paper import DescentSearch

_SECANT_TOOK_OVER_MESSAGE = (
    "The gradients disagreed with the curvature that was read from the loss, so secant steps have "
    "taken over."
)


def iterate_on_full_batch(attempts: Attempts) -> Verdict:
    """Take the kind of step whose turn it is. If it accepts no trial, check for convergence."""
    state = attempts.state
    start = attempts.start
    if attempts.has_objective_changed or state.first_loss is None:
        state.first_loss = start.full_value
        state.first_grad_norm = None
    if state.contest is None:
        state.contest = _open_contest(attempts)

    attempt = attempts.secant_step() if state.contest.is_secant else attempts.newton_step()
    if attempt.end is start:
        verdict = check_convergence(attempts, attempt)
    elif attempts.options.fixes_curvature:
        verdict = Verdict(attempt, Status.ACCEPTED)
    else:
        message = _update_contest(attempts, attempt, state.contest)
        verdict = Verdict(attempt, Status.ACCEPTED, message)

    has_converged = verdict.status == Status.CONVERGED
    state.converged_at = [start.full_value, verdict.attempt.grad_norm] if has_converged else None
    return verdict


def iterate_on_mini_batch(attempts: Attempts) -> Verdict:
    """Take the paper's step on one of many batches, with a γ that shrinks as the run goes on.

    It serves the options that the mini-batch stepper lacks: a direct solve, the secant curvature,
    the user's own metric, and bounds or a penalty beside a named curvature.
    """
    state = attempts.state
    start = attempts.start
    # These were measured on another batch.
    state.converged_at = None
    state.first_grad_norm = None
    state.subgradient = None
    state.gamma = _clamp_gamma_for_mini_batch(attempts)
    attempts.options = replace(attempts.options, search=DescentSearch())

    attempt = attempts.newton_step()
    if attempt.end is not start:
        return Verdict(attempt, Status.ACCEPTED)
    start.objective.raise_if_every_trial_raised()
    gain_from_rounding = (
        tuning.STALL_GAIN_OVER_NOISE * start.objective.epsilon * abs(start.smooth_value)
    )
    has_stalled = attempt.promised_gain > gain_from_rounding
    return Verdict(attempt, Status.STALLED if has_stalled else Status.CONVERGED)


def _clamp_gamma_for_mini_batch(attempts: Attempts) -> float:
    """Return the state's γ, clamped to a range whose upper end falls as 1/√steps."""
    decay = (1 + attempts.steps / tuning.MINI_BATCH_GAMMA_DECAY_STEPS) ** 0.5
    highest = attempts.options.gamma * tuning.MINI_BATCH_GAMMA_LIMIT / decay
    if attempts.state.gamma > highest:
        return highest
    return max(attempts.state.gamma, highest / tuning.MINI_BATCH_GAMMA_RANGE)


# The contest between secant and Newton steps


def _open_contest(attempts: Attempts) -> Contest:
    """Choose the kind of step that a run starts with. A sparse problem also gets its first γ."""
    options = attempts.options
    start = attempts.start
    if attempts.try_sparse_curvature(is_first_step=True):
        first_gamma = tuning.FIRST_FIT_GAMMA * abs(start.full_value) ** 0.5
        attempts.state.gamma = options.gamma * (first_gamma or 1.0)
        return Contest.settled_for_newton()
    if should_open_with_secant(options, start):
        return Contest(is_secant=True, turn_length=tuning.FIRST_TURN)
    return Contest(is_secant=False, turn_length=tuning.FIRST_NEWTON_TURN)


def _update_contest(attempts: Attempts, attempt: Attempt, contest: Contest) -> str:
    """Score an accepted step, and store the updated contest in the state.

    Return the report's message, which is empty unless secant steps have just taken the lead.
    """
    if contest.unit_cost is None and attempt.is_poor:
        contest = _with_unit_cost(attempts, attempt, contest)
    updated = contest.after_step(
        cost=attempt.cost,
        decrease=attempts.start.full_value - attempt.end.full_value,
        grad_norm_ratio=attempt.grad_norm_ratio,
        is_poor=attempt.is_poor,
    )
    switches_to_newton = contest.is_secant and not updated.is_secant
    if switches_to_newton and _is_newton_known_to_win(attempts):
        attempts.state.contest = Contest.settled_for_newton()
    else:
        attempts.state.contest = updated

    was_secant_challenging = contest.is_secant and contest.is_challenging
    is_secant_leading = updated.is_secant and not updated.is_challenging
    return _SECANT_TOOK_OVER_MESSAGE if was_secant_challenging and is_secant_leading else ""


def _with_unit_cost(attempts: Attempts, poor_attempt: Attempt, contest: Contest) -> Contest:
    """Return the contest with its `unit_cost` set, once poor steps have cost enough to need it.

    Working out what a Newton step costs means reading H from the graph, so it is put off. If Newton
    steps lead and are known to win, the returned contest is settled for them.
    """
    if not contest.is_secant and _is_newton_known_to_win(attempts):
        return Contest.settled_for_newton()
    is_needed = contest.cost_spent + poor_attempt.cost >= tuning.LEAST_UNIT_COST
    if not is_needed:
        return contest
    if attempts.curvature is None:
        newton_cost = math.inf
    else:
        newton_cost = attempts.plan.step_cost(tuning.USUAL_PRODUCTS)
    return replace(
        contest, unit_cost=max(tuning.LEAST_UNIT_COST, tuning.STEPS_PER_UNIT * newton_cost)
    )


def _is_newton_known_to_win(attempts: Attempts) -> bool:
    """Tell whether Newton steps are possible here, and will win however slowly they start."""
    return attempts.curvature is not None and attempts.plan.is_newton_known_to_win()
