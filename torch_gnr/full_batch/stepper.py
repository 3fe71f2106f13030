"""The full-batch stepper, which keeps the state between steps and commits each step's result.

`iteration.py` finds the point at which a step ends. This file prepares a working copy of the state
for it, and afterwards moves the parameters, replaces the state and writes the report.
"""

import copy
import math

import torch

from ..closure.comparison import loss_may_hide_new_batch
from ..layout import Layout
from ..options import Options
from ..report import NotFiniteAtStart, Status, Step, StepReport
from . import tuning
from .attempts import Attempt, Attempts
from .convergence import Verdict
from .curvatures.patterns import SparsityFinder
from .iteration import iterate_on_full_batch, iterate_on_mini_batch
from .metric_choice import MetricBuilder
from .objective import CarriedPoint, Objective, Point
from .state import FullBatchState, copy_to


class FullBatchStepper:
    """Takes the steps on an objective that stays the same from step to step.

    It also takes the steps on mini-batches whose options the mini-batch stepper cannot serve.

    Attributes:
        state: What one step hands to the next, and what a checkpoint saves.
        may_carry_end_point: Whether the next step follows with no user code in between, as with
            `max_iter`. It can then start from this one's end point without calling the closure.
    """

    def __init__(self, options: Options, gamma: float) -> None:
        self.state = FullBatchState(gamma)
        self.may_carry_end_point = False
        self._options = options
        self._metric_builder = MetricBuilder(options)
        may_use_sparsity = not options.fixes_curvature and options.metric == "auto"
        self._patterns = SparsityFinder() if may_use_sparsity else None
        self._layout: Layout | None = None  # The layout that the state was last used with.
        self._carried_point: CarriedPoint | None = None

    @property
    def has_state(self) -> bool:
        """Whether this stepper has taken a step. `Run` replaces it after a mini-batch step."""
        return bool(self.state.moving_parameters)

    # Undoing steps that fitted a mini-batch which the script merely repeated

    def remember_takeover(self, start: Point) -> None:
        """Keep the point at which full-batch steps took over, so that they can be undone."""
        self.state.entered_at = start.x

    def forget_takeover(self) -> None:
        """Accept the steps since `remember_takeover` for good."""
        self.state.entered_at = None

    def return_to_takeover_if_lower(self, start: Point) -> bool:
        """Move back to the takeover's point if a new batch has a lower loss there. Tell if so."""
        takeover_x = self.state.entered_at
        objective = start.objective
        if takeover_x is None or not self._state_fits(objective.layout):
            return False
        at_takeover = objective.evaluate_at(takeover_x.to(start.x))  # It moves the parameters.
        if at_takeover.loss < start.loss:
            return True
        objective.write_parameters(start.x)
        return False

    # The start of a step

    def start_point(self, objective: Objective) -> Point:
        """Return the point at the parameters: the last step's end if it was carried, or a call."""
        carried_point = self._carried_point
        if carried_point is None or carried_point.layout is not objective.layout:
            self.drop_carried_point()
            return objective.start()
        return objective.resume(carried_point)

    def drop_carried_point(self) -> None:
        """Let go of the last step's end, and tell autograd that the parameters have changed."""
        if self._carried_point is not None:
            torch.autograd.graph.increment_version(self._carried_point.layout.parameters)
            self._carried_point = None

    def has_only_drifted(self, start: Point) -> bool:
        """Tell whether a changed objective has only drifted, as it does under an outer loop.

        With the last move d, the ratio ⟨new gradient, d⟩/⟨old gradient, d⟩ is near 0 after a drift,
        and about −½ on a new mini-batch. The test says nothing about a model that has room to fit
        each batch on its own, since its step on one mini-batch would not matter to the next.
        """
        move_over_slope = self.state.last_move_over_slope
        if move_over_slope is None or not self._state_fits(start.objective.layout):
            return False
        structure = start.structure
        most_parameters = max(tuning.MOST_PARAMETERS_FOR_DRIFT, structure.output_count)
        can_fit_each_batch = structure.hidden_layers > 0 or len(start.x) > most_parameters
        if can_fit_each_batch or not start.is_finite():
            return False
        slope_ratio = float(start.gradient @ move_over_slope.to(start.x))
        return slope_ratio > -tuning.MOST_SLOPE_UNDONE_BY_DRIFT

    def verdict_without_moving(self, start: Point) -> Verdict | None:
        """Return the verdict of a step that need not move, or None if it must.

        It need not move if every group has lr=0, or if the gradient is within `tolerance_grad`.
        """
        is_paused = start.objective.layout.is_paused
        tolerance = self._options.tolerance_grad
        if not is_paused and tolerance is None:
            return None
        gradient = start.gradient
        composite_term = start.objective.composite_term
        if composite_term is not None:
            gradient = gradient + composite_term.nearest_subgradient(start.x, -gradient)
        if not is_paused:
            is_within_tolerance = float(gradient.abs().max()) <= (tolerance or 0)
            if not is_within_tolerance:
                return None
        attempt = Attempt(
            end=start,
            grad_norm=float(gradient.norm()),
            gamma=self.state.gamma,
            curvature="zero",
            metric="identity",
            solver="direct",
        )
        return Verdict(attempt, Status.ACCEPTED if is_paused else Status.CONVERGED)

    # The step

    def step(
        self,
        start: Point,
        steps: int,
        has_objective_changed: bool,
        is_mini_batch: bool,
        is_deterministic: bool,
        will_be_compared: bool,
    ) -> Step:
        """Take one step from `start`.

        Trials write to the parameters, and `ClosureCalls` restores them if a call raises. The state
        is replaced only after the last call of the closure, so such a call loses nothing.

        Args:
            start: The objective at the parameters' values.
            steps: How many steps the run has taken.
            has_objective_changed: Whether this is another objective than the last step ended on.
            is_mini_batch: Whether the objective is one of many mini-batches.
            is_deterministic: Whether calls of the closure at one point have always agreed exactly.
            will_be_compared: Whether the next step must be able to tell a new batch from this one.
        """
        objective = start.objective
        if not start.is_finite():
            raise NotFiniteAtStart(start.smooth_value)
        state = self._working_copy_of_state(objective.layout)
        attempts = Attempts(
            options=self._options,
            state=state,
            metric_builder=self._metric_builder,
            start=start,
            steps=steps,
            has_objective_changed=has_objective_changed and not is_mini_batch,
            patterns=None if is_mini_batch else self._patterns,
            will_objective_repeat=self.may_carry_end_point and objective.facts.is_pure,
        )

        verdict = self.verdict_without_moving(start)
        is_stochastic = is_mini_batch and verdict is None
        if verdict is None:
            iterate = iterate_on_mini_batch if is_mini_batch else iterate_on_full_batch
            verdict = iterate(attempts)
        if verdict.status == Status.STALLED and is_deterministic:
            # A stall may be the first sign of a random closure. Call it again, and raise if it is.
            start.check_repeated_call(gradient_too=False)

        end = verdict.attempt.end
        has_moved = end is not start
        report = _build_report(attempts, verdict, is_stochastic)
        largest_change = self._record_move(state, start, end)

        may_carry_end = (
            self.may_carry_end_point and is_deterministic and has_moved and not is_mini_batch
        )
        self._carried_point = objective.carry(start, end) if may_carry_end else None
        end_gradient_norm = None
        is_next_call_compared = will_be_compared and has_moved and self._carried_point is None
        if is_next_call_compared and loss_may_hide_new_batch(
            start.loss, end.loss, objective.epsilon
        ):
            # The loss is too coarse to show another batch, so the next step compares this too.
            end_gradient_norm = float(end.gradient.norm())

        self._commit(state, end)
        return Step(
            report=report,
            returned=objective.facts.probe.returned,
            end_loss=end.loss,
            end_gradient_norm=end_gradient_norm,
            largest_entry_change=largest_change,
        )

    def _state_fits(self, layout: Layout) -> bool:
        """Tell whether the state is about the same parameters, of the same sizes, as the layout."""
        return self.state.moving_parameters == layout.indices_and_sizes

    def _working_copy_of_state(self, layout: Layout) -> FullBatchState:
        """Return a shallow copy of the state that fits this layout, for the step to write to."""
        if not self._state_fits(layout):  # Only γ still applies.
            return FullBatchState(self.state.gamma, moving_parameters=layout.indices_and_sizes)
        if layout is not self._layout:
            return copy_to(self.state, layout.device, layout.dtype)
        return copy.copy(self.state)

    def _record_move(self, state: FullBatchState, start: Point, end: Point) -> float:
        """Keep the step's move for `has_only_drifted`, and return the largest change of an entry.

        Reading that change waits for the device, so it is infinite unless `tolerance_change` is on.
        """
        move = end.x - start.x
        largest_change = float(move.abs().max()) if self._options.tolerance_change else math.inf
        if end is not start:  # Off a saddle the slope is zero, and the quotient is not finite.
            state.last_move_over_slope = move.div_(move @ start.gradient)
        return largest_change

    def _commit(self, state: FullBatchState, end: Point) -> None:
        """Move the parameters to the step's end, and adopt the working copy of the state."""
        layout = end.objective.layout
        end.objective.write_parameters(end.x)
        if self._carried_point is None:  # The graph of a carried point must stay valid.
            torch.autograd.graph.increment_version(layout.parameters)
        self.state, self._layout = state, layout  # These two belong together.


def _build_report(attempts: Attempts, verdict: Verdict, is_stochastic: bool) -> StepReport:
    """Return the step's statistics. The counts cover all attempts, and not only the last."""
    attempt = verdict.attempt
    return StepReport(
        loss=attempts.start.full_value,
        loss_after=attempt.end.full_value,
        grad_norm=attempt.grad_norm,
        gamma=attempt.gamma,
        trials=attempts.trials,
        products=attempts.products,
        status=verdict.status,
        curvature=attempt.curvature,
        metric=attempt.metric,
        solver=attempt.solver,
        stochastic=is_stochastic,
        message=verdict.message,
    )
