"""Steps on an objective that stays the same from step to step."""

import copy
import math
from dataclasses import replace

import torch

from ..closure.forward_probe import hides_change
from ..layout import Layout
from ..options import Options
from ..report import NotFiniteAtStart, Status, Step, StepReport
from . import tuning
from .attempts import Attempt, Attempts
from .contest import Contest
from .curvatures.choice import SELECTIONS
from .curvatures.patterns import Patterns
from .curvatures.recorded import RecordedCurvature
from .metric_choice import Metrics
from .objective import Carry, Objective, Point
from .plan import opens_with_secant
from .searches.escape import Surroundings
from .searches.paper import DescentSearch
from .state import FullBatchState, moved

Verdict = tuple[Attempt, Status, str]  # With the report's message, such as one of these.
KINK = (
    "The gradient promises a gain that no step delivers. This is a kink (abs, max, relu), the edge "
    "of the loss's domain, or a wrong gradient. It may be the minimum. Smooth the loss (Huber, "
    "logsumexp), use l1 or bounds, or check any detach and custom backward."
)
EDGE = "The loss falls towards the edge of its domain. Pass bounds that keep the parameters inside."
NO_GRADIENT = (
    "The loss is lower nearby, but its gradient is NaN or infinite there. Look for a power, root "
    "or norm of zero, and add a tiny number to it, or for a `where` that hides a NaN."
)
PLATEAU = (
    "The loss is flat all around this point, so it may be far from a minimum. Look for saturated "
    "or dead units. Standardise the inputs, or start elsewhere."
)
UNBOUNDED = "The loss fell to the end of its dtype's range. It has no minimum: check its sign."
TOO_SHORT = "There is descent from here, but not at the fixed γ. Change gamma, or the search."
SWITCHED = (
    "The gradients disagreed with the curvature that was read from the loss, so secant steps have "
    "taken over."
)


class FullBatch:
    def __init__(self, options: Options, gamma: float) -> None:
        self._options, self._metrics, self.state = options, Metrics(options), FullBatchState(gamma)
        self._patterns = None if options.fixes_curvature or options.metric != "auto" else Patterns()
        self._layout: Layout | None = None  # That which the state was last used with.
        self.may_carry = False  # Whether a loop follows in which nothing else can run.
        self._carry: Carry | None = None

    @property
    def has_state(self) -> bool:
        """Whether this stepper has taken a step, and no mini-batch step has come since."""
        return bool(self.state.moving)

    def remember_entry(self, start: Point) -> None:
        """Keep the point at which full-batch steps took over, so that they can be undone."""
        self.state.entered_at = start.x

    def forget_entry(self) -> None:
        """Accept the steps since `remember_entry` for good."""
        self.state.entered_at = None

    def return_to_entry_if_lower(self, start: Point) -> bool:
        """Move back to the remembered entry if a new batch has a lower loss there. Tell if so."""
        entry, objective = self.state.entered_at, start.objective
        if entry is None or self.state.moving != objective.layout.moving:
            return False
        if objective.at(entry.to(start.x)).loss < start.loss:
            return True
        objective.place(start.x)
        return False

    def start(self, objective: Objective) -> Point:
        """Return the point at the parameters: the last step's end if that holds, or a new call."""
        carry = self._carry
        if carry is None or carry.layout is not objective.layout:
            self.drop_carry()
            return objective.start()
        return objective.resume(carry)

    def drop_carry(self) -> None:
        """Let go of the last step's end, and tell autograd that the parameters have changed."""
        if self._carry is not None:
            torch.autograd.graph.increment_version(self._carry.layout.parameters)
            self._carry = None

    def step(
        self, start: Point, steps: int, changed: bool, batches: bool, exact: bool, is_compared: bool
    ) -> Step:
        """Moves the parameters and replaces the state, both after the last call of the closure.

        `changed` says that this is not the objective that the last step ended on, and `batches`
        that it is one of many. `exact` says that two calls at one point have always agreed.
        `is_compared` says that the next step must be able to tell another batch from this one.
        """
        objective, layout, state = start.objective, start.objective.layout, copy.copy(self.state)
        if not start.is_finite():
            raise NotFiniteAtStart(start.value)
        if state.moving != layout.moving:
            state = FullBatchState(state.gamma, moving=layout.moving)
        elif layout is not self._layout:
            state = moved(state, layout.device, layout.dtype)
        anew, patterns = changed and not batches, None if batches else self._patterns
        attempts = Attempts(self._options, state, self._metrics, start, steps, anew, patterns)
        attempts.is_repeated = self.may_carry and objective.facts.is_pure
        stay = self.stays(start)
        attempt, status, message = stay or (_fit_batch if batches else _fit)(attempts)
        if status == Status.STALLED and exact:
            start.repeat(gradient_too=False)
        end, counts = attempt.end, (attempt.gamma, attempts.trials, attempts.products)
        names = attempt.curvature, attempt.metric, attempt.solver
        losses = start.whole, end.whole
        kind = {"stochastic": batches and not stay, "message": message}
        report = StepReport(*losses, attempt.grad_norm, *counts, status, *names, **kind)  # type: ignore[arg-type]
        move = end.x - start.x
        longest = float(move.abs().max()) if self._options.tolerance_change else math.inf
        state.last_move = state.last_move if end is start else move.div_(move @ start.gradient)
        end_gradient_norm = None
        is_hidden = end is not start and hides_change(start.loss, end.loss, objective.epsilon)
        goes_on = self.may_carry and exact and end is not start and not batches
        self._carry = objective.carry(start, end) if goes_on else None
        if is_compared and is_hidden and self._carry is None:
            end_gradient_norm = float(end.gradient.norm())
        objective.place(end.x)
        if self._carry is None:  # Otherwise its graph must stay valid.
            torch.autograd.graph.increment_version(layout.parameters)
        self.state, self._layout = state, layout
        returned = objective.facts.probe.returned
        step = Step(report, returned, end_loss=end.loss, longest=longest)
        return step._replace(end_gradient_norm=end_gradient_norm)

    def follows_a_drift(self, start: Point) -> bool:
        """Whether a new objective bears the last step out, as in an outer loop. Noise undoes it.

        A step that had room to fit its batch alone would not matter to the next.
        """
        move = self.state.last_move
        if move is None or self.state.moving != start.objective.layout.moving:
            return False
        shape = start.structure
        if shape.hidden_layers or len(start.x) > max(tuning.SMALL, shape.outputs):
            return False
        return start.is_finite() and float(start.gradient @ move.to(start.x)) > -tuning.UNDONE_SHARE

    def stays(self, start: Point) -> Verdict | None:
        """If every group has lr=0, or the gradient is within `tolerance_grad`."""
        paused, tolerance = start.objective.layout.paused, self._options.tolerance_grad
        if not paused and tolerance is None:
            return None
        term, g = start.objective.term, start.gradient
        g = g if term is None else g + term.nearest_subgradient(start.x, -g)
        if not paused and not float(g.abs().max()) <= (tolerance or 0):
            return None
        attempt = Attempt(start, float(g.norm()), self.state.gamma, "zero", "identity", "direct")
        return attempt, Status.ACCEPTED if paused else Status.CONVERGED, ""


def _fit(attempts: Attempts) -> Verdict:
    options, state, start = attempts.options, attempts.state, attempts.start
    if attempts.changed or state.first_loss is None:
        state.first_loss, state.first_grad_norm = start.whole, None
    if state.contest is None and attempts.finds_sparsity(opening=True):
        state.contest = Contest(False, unit=math.inf)
        state.gamma = options.gamma * (tuning.FIRST_FIT_GAMMA * abs(start.whole) ** 0.5 or 1.0)
    if state.contest is None:
        secant = opens_with_secant(options, start)
        state.contest = Contest(
            secant, turn=tuning.FIRST_TURN if secant else tuning.FIRST_NEWTON_TURN
        )
    attempt = attempts.secant() if state.contest.secant else attempts.newton()
    status, message = Status.ACCEPTED, ""
    if attempt.end is start:
        attempt, status, message = _second_thoughts(attempts, attempt)
    elif not options.fixes_curvature:
        message = _record(attempts, attempt, state.contest)
    state.converged_at = [start.whole, attempt.grad_norm] if status == Status.CONVERGED else None
    return attempt, status, message


def _fit_batch(attempts: Attempts) -> Verdict:
    """Take the paper's step on one of many batches, with a γ that shrinks as the run goes on.

    It serves what the mini-batch half lacks: a direct solve, secant pairs, the user's own metric,
    and a prox beside a named curvature.
    """
    options, state, start = attempts.options, attempts.state, attempts.start
    state.converged_at = state.first_grad_norm = state.subgradient = None
    limit = options.gamma * tuning.SOLVED_GAMMA / (1 + attempts.steps / tuning.SOLVED_STEPS) ** 0.5
    state.gamma = limit if state.gamma > limit else max(state.gamma, limit / 2**4)
    attempts.options = replace(options, search=DescentSearch())
    if (attempt := attempts.newton()).end is not start:
        return attempt, Status.ACCEPTED, ""
    start.objective.raise_if_every_trial_did()
    noise = tuning.UNEXPLAINED_PROMISE * start.objective.epsilon * abs(start.value)
    return attempt, Status.STALLED if attempt.promise > noise else Status.CONVERGED, ""


def _second_thoughts(attempts: Attempts, first: Attempt) -> Verdict:
    """No trial was accepted. Only when nothing else finds descent either has it converged."""
    options, state, start = attempts.options, attempts.state, attempts.start
    value, objective = start.whole, start.objective
    if state.converged_at == [value, first.grad_norm]:
        return first, Status.CONVERGED, ""
    if value < -(torch.finfo(start.x.dtype).max ** 0.9):
        return first, Status.STALLED, UNBOUNDED
    if not attempts.steps:  # Later, the run has shown that the closure works at other points.
        objective.raise_if_every_trial_did()
    if first.gave_up and options.follows_paper:
        return first, Status.STALLED, KINK
    start.survey_afresh()
    around, promise = Surroundings(start), first.promise
    for other in attempts.others(first, promise > around.least_gain) if first.grad_norm else ():
        promise = max(promise, other.promise)
        polishes = first.curvature == "secant" != other.curvature and other.solver == "direct"
        if other.end is not start and (polishes or value - other.end.whole > around.least_gain):
            if not options.adapts_gamma:
                return first, Status.STALLED, TOO_SHORT
            if not options.fixes_curvature:
                state.contest = Contest(other.curvature == "secant")
            return other, Status.ACCEPTED, ""
    # At a singular root, no scale is left to measure the loss against but the first one.
    vanished = abs(value) <= objective.epsilon**2 * min(1.0, abs(state.first_loss or 0))
    # In float32, many small kinks promise little more than the noise.
    explained = around.noise * (1.0 if start.structure.kinks else tuning.UNEXPLAINED_PROMISE)
    if promise > explained and not vanished:  # Probes are for where the gradient shows nothing.
        edge = objective.refusal and f"{EDGE} The closure raised {objective.refusal!r}."
        return first, Status.STALLED, NO_GRADIENT if objective.saw_nan_gradient else edge or KINK
    # A convex loss has no saddle, and a probe of many fits at once would not find that of one.
    brief = state.gammas is not None or not (start.structure.nonlinear or objective.term)
    brief = brief and first.grad_norm > 0
    curved = not brief and start.structure.nonlinear and options.curvature != "secant"
    hessian = RecordedCurvature("hessian", SELECTIONS["hessian"][0], start) if curved else None
    point = around.lower_point(hessian if hessian and hessian.has_products else None, brief)
    if point is not None and not (vanished and point.value >= 0):
        if not options.adapts_gamma:
            return first, Status.STALLED, TOO_SHORT
        state.gamma, state.magnitudes, state.pairs = options.gamma, None, None
        return first._replace(end=point), Status.ACCEPTED, ""
    if around.is_flat and first.grad_norm == 0 and not (vanished or objective.term):
        return first, Status.STALLED, PLATEAU
    return first, Status.CONVERGED, ""


def _record(attempts: Attempts, attempt: Attempt, before: Contest) -> str:
    """Update the contest. Returns a message if the model's own curvature has just lost it."""

    def reliable() -> bool:
        return attempts.curvature is not None and attempts.plan.is_reliable()

    if before.unit is None and attempt.poor and not before.secant and reliable():
        before = Contest(False, unit=math.inf)
    if before.unit is None and attempt.poor and before.spent + attempt.cost >= tuning.LEAST_UNIT:
        cost = attempts.plan.step_cost(tuning.USUAL_PRODUCTS) if attempts.curvature else math.inf
        before = replace(before, unit=max(tuning.LEAST_UNIT, tuning.STEPS_PER_UNIT * cost))
    decrease = attempts.start.whole - attempt.end.whole
    after = before.after(attempt.cost, decrease, attempt.shrunk, attempt.poor)
    settled = before.secant and not after.secant and reliable()
    attempts.state.contest = Contest(False, unit=math.inf) if settled else after
    won = before.challenging and before.secant and after.secant and not after.challenging
    return SWITCHED if won else ""
