"""One step as a transaction: evaluate, pick the stepper, and commit all or nothing."""

import copy
import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from . import policy, tuning
from .evaluation.capture import Closure
from .evaluation.objective import NotFiniteAtStart, Objective, Point
from .graph.recording import ProbeResults
from .layout import Group, Layout
from .options import Options
from .penalties import CompositeTerm, is_penalised, objective_at
from .report import Status, StepReport
from .steppers.full_batch import FullBatchStepper
from .steppers.mini_batch import MiniBatchStepper
from .steppers.state import MiniBatchState, Proposal, RunState, moved


class Engine:
    def __init__(self, options: Options) -> None:
        self.options, self.state = options, RunState()
        self.full_batch, self.mini_batch = FullBatchStepper(options), MiniBatchStepper(options)
        self._probe_results: ProbeResults = {}
        self._layout: Layout | None = None

    def _layout_of(self, groups: Sequence[Group]) -> Layout:
        if self._layout is None or not self._layout.fits(groups):
            layout = self._layout = Layout(groups)
            for stepper in (self.full_batch, self.mini_batch):
                stepper.state = moved(stepper.state, layout.device, layout.dtype)
        return self._layout

    def step(
        self, groups: Sequence[Group], closures: Sequence[Closure]
    ) -> tuple[StepReport, Tensor | None]:
        """The report, and what the closures returned at the start."""
        layout, options, run = self._layout_of(groups), self.options, copy.copy(self.state)
        full_batch, mini_batch = self.full_batch, self.mini_batch
        if run.moving != layout.moving:  # Vectors are dropped if other parameters move now.
            run.moving, full_batch = layout.moving, copy.copy(full_batch)
            mini_batch = MiniBatchStepper(options)
            full_batch.forget_objective()
        objective = Objective(closures, layout, options.process_group, self._probe_results)
        # Fused attention is faster, but has no second derivative.
        fused = policy.expects_mini_batches(options, run) and not mini_batch.needs_products(layout)
        with objective.transaction(twice_differentiable=not fused):
            start, term, undone = _begin(objective, mini_batch.state.untested)
            if run.steps == 0:
                _check_repeatable(start, gradient_too=True)
            changed = _watch_for_change(start, run)
            stepper: FullBatchStepper | MiniBatchStepper = full_batch
            proposal: Proposal[Any]
            if layout.paused:
                proposal = _stay(start, term, full_batch)
            elif fused or policy.is_mini_batch(options, run, start, term):
                stepper, settled = mini_batch, run.loss is not None and not changed
                proposal = mini_batch.propose(start, term, settled, undone, run.steps)
            else:
                proposal = full_batch.propose(start, term, changed, run.steps)
            if proposal.report.status == Status.STALLED:
                _check_repeatable(start, gradient_too=False)
            objective.commit(proposal.x)
        run.steps, run.loss, stepper.state = run.steps + 1, proposal.loss, proposal.state
        self.state, self.full_batch, self.mini_batch = run, full_batch, mini_batch
        if stepper is mini_batch:
            full_batch.forget_objective()
        elif not run.changes:
            mini_batch.state = MiniBatchState()
        else:
            mini_batch.state.untested = None
        return proposal.report, objective.returned


def _begin(
    objective: Objective, untested: Tensor | None
) -> tuple[Point, CompositeTerm | None, bool]:
    """The start, ψ, and whether the last step had to be undone."""
    layout, x, term = objective.layout, objective.origin, None
    if any(is_penalised(group) for group in layout.groups):
        term = CompositeTerm(layout)
        x = term.project(x)
    try:
        return objective.start(x, inspect=untested is None), term, False
    except NotFiniteAtStart:
        if untested is None:
            raise
    # No trial tested the last step, so this is its trial, and it is rejected late.
    x = term.project(x - untested) if term else layout.rounded(x - untested)
    return objective.start(x), term, True


def _watch_for_change(start: Point, run: RunState) -> bool:
    """The last step ended by evaluating this very point, so a different loss is a new objective."""
    if run.loss is None or run.loss == start.loss == 0:
        return False
    tolerance = min(tuning.SAME_LOSS, start.objective.epsilon**0.5)
    changed = not math.isclose(run.loss, start.loss, rel_tol=tolerance)
    run.changes = (2 * run.changes + changed) % 2**tuning.WATCHED_STEPS
    return changed


def _check_repeatable(start: Point, gradient_too: bool) -> None:
    again, tolerance = start.objective.at(start.x), start.objective.epsilon**0.5
    same = math.isclose(again.loss, start.loss, rel_tol=tolerance, abs_tol=tolerance**4)
    if same and gradient_too:
        # A model that starts from zero has the same loss on every batch.
        difference = (again.loss_gradient - start.loss_gradient).abs().max()
        same = not difference > 0.01 * start.loss_gradient.abs().max() + tolerance * abs(start.loss)
    if not same:
        raise RuntimeError(
            "The objective changed within a step: two calls of the closure at the same parameters "
            f"disagree (losses {start.loss:.6g} and {again.loss:.6g}). Fetch the batch outside "
            "the closure, and draw random numbers inside it from torch."
        )


def _stay(start: Point, term: CompositeTerm | None, stepper: FullBatchStepper) -> Proposal[Any]:
    """Every group has lr=0, as at the start of a warm-up."""
    value, norm, gamma = (
        objective_at(start, term),
        float(start.gradient.norm()),
        stepper.state.gamma,
    )
    report = StepReport(
        value, value, norm, gamma, 0, 0, Status.ACCEPTED, "zero", "identity", "direct"
    )
    return Proposal(start.x, start.loss, report, stepper.state)
