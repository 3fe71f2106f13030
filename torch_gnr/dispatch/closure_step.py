"""One step with a closure: call it, ask `regime.py` what it is, and hand it to a stepper.

A full-batch step needs the closure's graph, recorded so that it can be differentiated twice. That
is too dear for a mini-batch step. So the first call of the closure depends on what is expected:

    a full batch    A recorded call. If it shows a mini-batch after all, it is taken back.
    mini-batches    A forward probe, for the loss alone. Once they are certain, no call at all.

A *recorded* call holds the closure's `backward()` back, so that the graph survives. A *forward
probe* is a recorded call whose graph is dropped at once. A *trial* is a candidate step, which is
tested by evaluating the closure at its end. CG is conjugate gradients.
"""

import copy
import functools
import math
import warnings
from collections.abc import Callable, Sequence

from .. import frameworks, rates
from ..closure import ranks
from ..closure.calls import ClosureCalls
from ..closure.capture import NotRepeatable, recording_settings
from ..closure.comparison import check_repeatable
from ..closure.evaluation import evaluate_gradient_norm, evaluate_local_loss
from ..closure.forward_probe import ForwardProbe, probe_forward
from ..full_batch.batch_model import build_batch_model
from ..full_batch.objective import Objective, Point
from ..full_batch.plan import is_differential_equation
from ..graph.recording import Recording
from ..graph.structure import Structure, read_graph_structure
from ..layout import Layout
from ..mini_batch.closures import is_trial_due
from ..numerics import is_out_of_memory
from ..penalties import CompositeTerm, is_penalised, project_parameters
from ..report import Step
from . import requirements
from .regime import FEW_PARAMETERS, Regime, Situation, choose_regime
from .run import Run

_MOST_STEPS_ON_A_BATCH = 16  # A script that takes more steps on an objective means to solve it.


class ClosureStep:
    """One step with a closure. `detector` is a working copy, which is dropped if the step fails."""

    def __init__(self, run: Run, calls: ClosureCalls, repeats_closure: bool) -> None:
        """`repeats_closure` says that the next steps are known to get the same closures."""
        self._run = run
        self._options = run.options
        self._calls = calls
        self.detector = copy.copy(run.detector)
        self._is_first_step = not run.detector.steps
        self._declared_stochastic = run.options.declared_stochastic
        self._is_detecting = self._declared_stochastic is None
        self._may_repeat_batches = not (repeats_closure or run.options.line_search_fn)
        self._probe: ForwardProbe | None = None
        self._has_objective_changed = False  # Since the end of the last step.
        self._term: CompositeTerm | None = None  # The penalties and bounds. `_layout` sets it.

    def take(self) -> Step | None:
        """Take the step. Return None if no parameter got a gradient.

        A closure that cannot be called again gives only its gradient.
        """
        calls = self._calls
        accumulates = frameworks.keeps_earlier_gradients(calls.closures[0])
        reason = "Lightning's closure is a part of the batch" if accumulates else self._obstacle()
        if reason is None:
            try:
                return self._take_with_repeatable_closure()
            except NotRepeatable as error:
                calls.undo_step()
                self.detector.is_single_call_only = True
                reason = str(error)
            except Exception as error:
                step = self._run.mini_batch_closures.after_error(calls, error)
                if step is None:
                    raise
                return step
        requirements.check_gradient_suffices(self._options, len(calls.closures), reason)
        return self._run.mini_batch_closures.from_one_call(calls, clear=not accumulates)

    def _obstacle(self) -> str | None:
        """Say why there is no function that a trial could test, if there is none."""
        if self.detector.is_single_call_only:
            return "the closure cannot be called twice in a step"
        reason = requirements.why_groups_prevent_trials(self._calls)
        if reason is not None:
            return reason
        is_first_call = self._run.known.modules_with_buffers is None
        if is_first_call and requirements.is_sharded(self._calls):
            self.detector.is_single_call_only = True
            return "the work is sharded over processes"
        return None

    def _take_with_repeatable_closure(self) -> Step | None:
        """Step from a recorded call if one is needed, and otherwise from the gradient."""
        if self._expects_full_batch() or not self._probe_shows_mini_batch():
            with recording_settings(twice_differentiable=True):
                step = self._take_from_recorded_call()
            if step is not None:
                return step
            self._calls.undo_calls()
        return self._take_mini_batch_step()

    # Finding the regime

    def _expects_full_batch(self) -> bool:
        """Guess, before any call, whether the graph will be needed. It affects only the cost."""
        if self._declared_stochastic is False or self._options.solves_each_batch:
            return True
        if self._declared_stochastic:
            return False
        if not self._is_first_step:
            return self._run.full_batch.has_state
        if self._layout.size <= FEW_PARAMETERS or self._options.tolerance_grad is not None:
            return True
        has_layers = any(parameter.ndim > 1 for parameter in self._layout.parameters)
        return not has_layers

    def _probe_shows_mini_batch(self) -> bool:
        """Tell whether this is a mini-batch, by a forward pass unless that is already certain."""
        detector = self.detector
        has_nothing_to_compare = (
            detector.has_detected_mini_batches and detector.last_end_loss is None
        )
        if (self._declared_stochastic or has_nothing_to_compare) and detector.returns_loss:
            return True
        needs_structure = self._is_first_step and self._is_detecting
        look: Callable[[Recording], Sequence[int]] = (
            read_graph_structure if needs_structure else lambda _: []
        )
        self._probe, counts = probe_forward(self._calls, self._layout, look)
        self._has_objective_changed = detector.detect_change(
            self._probe, self._loss_again, self._gradient_norm
        )
        if needs_structure and self._probe.calls_autograd_grad:
            return False  # Only the recorded graph can tell a differential equation.
        regime = self._regime(lambda: Structure(*self._calls.sum_counts(counts)), lambda: False)
        return regime is Regime.MINI_BATCH

    def _regime(
        self, read_structure: Callable[[], Structure], is_equation: Callable[[], bool]
    ) -> Regime:
        """Ask `choose_regime`, which calls the two costly functions only if it needs them."""
        situation = Situation(
            options=self._options,
            detector=self.detector,
            is_first_step=self._is_first_step,
            may_repeat_batches=self._may_repeat_batches,
            last_step_was_full_batch=self._run.full_batch.has_state,
            cg_serves_mini_batches=self._cg_serves_mini_batches(),
            count_parameters=lambda: self._layout.size,
            read_structure=read_structure,
            is_differential_equation=is_equation,
        )
        return choose_regime(situation)

    def _cg_serves_mini_batches(self) -> bool:
        """Tell whether the mini-batch stepper's CG can serve the user's curvature or solver.

        It cannot if a group has a penalty or bounds, since it has no proximal step.
        """
        if not self._options.solves_batches_by_cg:
            return False
        return not any(map(is_penalised, self._calls.groups))

    # Steps from a recorded call

    def _take_from_recorded_call(self) -> Step | None:
        """Make a recorded call, and take a full-batch step or a mini-batch step with CG from it.

        Return None if the call shows that an ordinary mini-batch step is due instead.
        """
        options = self._options
        stepper = self._run.full_batch
        start = stepper.start_point(Objective(self._calls, self._layout, self._term))
        is_drifting = False
        if self._probe is None:
            is_drifting = self._compare_with_last_step(start)
            if self._has_objective_changed and self._undo_fit_to_repeated_batch(start):
                return None

        is_finite = start.is_finite()
        regime = self._regime(
            lambda: start.structure, lambda: is_finite and is_differential_equation(options, start)
        )
        is_mini_batch = regime is Regime.MINI_BATCH
        if is_mini_batch and not is_finite:
            if not options.solves_each_batch:
                return None
            returned = start.objective.facts.probe.returned
            return self._run.mini_batch_closures.skipped(self._calls, returned)
        if is_mini_batch and not (
            options.solves_each_batch or stepper.verdict_without_moving(start)
        ):
            return None
        if self._is_first_step and is_finite:
            self._check_repeatable(start)
        if (
            is_mini_batch
            and self._cg_serves_mini_batches()
            and not stepper.verdict_without_moving(start)
        ):
            return self._take_mini_batch_cg_step(start)
        return self._take_full_batch_step(start, is_mini_batch, is_drifting)

    def _compare_with_last_step(self, start: Point) -> bool:
        """Note whether the objective has changed. Return whether it only drifts.

        An outer loop, such as that of an augmented Lagrangian, makes it drift. That does not count
        as a new batch.
        """
        objective = start.objective
        self._has_objective_changed = self.detector.detect_change(
            objective.facts.probe,
            lambda: objective.evaluate_at(start.x).loss,
            lambda: float(objective.evaluate_at(start.x).gradient.norm()),
        )
        may_drift = self._has_objective_changed and self._is_detecting
        is_drifting = may_drift and self._run.full_batch.has_only_drifted(start)
        if is_drifting:
            self.detector.discount_last_change()
        return is_drifting

    def _undo_fit_to_repeated_batch(self, start: Point) -> bool:
        """Undo the run's first full-batch steps if they fitted a batch that was merely repeated.

        They did if the new batch's loss is lower where they started. Return whether they did.
        """
        if not self._run.full_batch.return_to_takeover_if_lower(start):
            return False
        self.detector.repeats_batches = True
        self._run.mini_batch.expect_repeated_batches(True)
        return True

    def _check_repeatable(self, start: Point) -> None:
        """Raise unless two calls at the start agree, and note by how much they differ."""
        # A model that starts from zero has the same loss on every batch.
        has_zero_matrix = any(p.ndim > 1 and not p.any() for p in self._layout.parameters)
        agrees_with_probe = self._probe is not None and self._probe.loss == start.loss
        if has_zero_matrix or not agrees_with_probe:
            self.detector.jitter = start.check_repeated_call(gradient_too=has_zero_matrix)

    @property
    def _will_be_compared(self) -> bool:
        """Whether the next step must be able to tell another batch from this one."""
        return self._is_detecting and (
            self.detector.is_in_first_steps or self.detector.change_bits > 0
        )

    def _take_mini_batch_cg_step(self, start: Point) -> Step | None:
        """Solve by CG on the batch's curvature. Return None if it has no curvature products."""
        batch = build_batch_model(start, self._options)
        if batch is None:
            return None
        return self._run.mini_batch_closures.solved(
            self._calls, batch, self.detector.steps, self._will_be_compared
        )

    def _take_full_batch_step(self, start: Point, is_mini_batch: bool, is_drifting: bool) -> Step:
        """Run the full-batch stepper.

        It also takes a mini-batch's step if that need not move, or if the user chose a curvature,
        a solver or a metric that the mini-batch stepper cannot serve.
        """
        stepper = self._run.full_batch
        detector = self.detector
        follows_first_mini_batch_step = detector.steps == 1 and not stepper.has_state
        is_deterministic = not detector.jitter
        step = stepper.step(
            start,
            detector.steps,
            self._has_objective_changed,
            is_mini_batch,
            is_deterministic,
            self._will_be_compared,
        )
        if self._may_repeat_batches and self._is_detecting and follows_first_mini_batch_step:
            stepper.remember_takeover(start)
        elif self._has_objective_changed or detector.steps > _MOST_STEPS_ON_A_BATCH:
            stepper.forget_takeover()

        rates.update_lr_multipliers(self._calls.groups)
        # Once no remembered comparison shows a change, the earlier mini-batch steps are forgotten.
        has_just_settled = self._run.detector.change_bits > 0 and detector.change_bits == 0
        store = self._run.mini_batch.store
        store.reserve(afresh=has_just_settled)
        if is_drifting:
            store.mark_solved(self._layout.parameters)
        return step

    # Ordinary mini-batch steps

    def _take_mini_batch_step(self) -> Step:
        """Take a step from the gradient, with a trial if one is due or the regime is in doubt."""
        probe = self._probe
        if self._is_first_step and probe is not None and math.isfinite(probe.loss):
            self.detector.jitter = check_repeatable(probe.loss, self._loss_again(), probe.epsilon)
        is_in_doubt = self._is_detecting and self.detector.is_in_doubt
        step = None
        if is_in_doubt or is_trial_due(self.detector.steps):
            step = self._take_tested_step_if_it_fits(is_in_doubt)
        if step is None:
            return self._run.mini_batch_closures.untested(self._calls, probe)
        # With the loss at its end, the next step would spend a forward pass to compare it.
        return step if is_in_doubt else step._replace(end_loss=None)

    def _take_tested_step_if_it_fits(self, will_be_compared: bool) -> Step | None:
        """Take a step with a trial. If memory runs out, undo it and return None.

        Returning frees the failed step's graphs before the caller steps again.
        """
        steps = self._run.mini_batch_closures
        try:
            return steps.tested(self._calls, self._layout, self.detector.steps, will_be_compared)
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error) or self._calls.process_group is not None:
                raise  # Other ranks would not follow.
        self._calls.undo_step()
        warnings.warn("Memory ran out in a tested step, so it is taken untested.", stacklevel=1)
        return None

    # Evaluations at the start of the step

    def _loss_again(self) -> float:
        """Call the closure once more, and return its loss as the mean over the processes."""
        local_loss = evaluate_local_loss(self._calls, self._layout)
        return float(ranks.mean(local_loss, self._calls.process_group))

    def _gradient_norm(self) -> float:
        """Call the closure once more, and return the norm of its gradient."""
        return evaluate_gradient_norm(self._calls, self._layout)

    @functools.cached_property
    def _layout(self) -> Layout:
        """The parameters as one vector. The first use also moves them inside their bounds."""
        layout = self._run.layout
        if layout is None or not layout.matches(self._calls.groups):
            layout = Layout(self._calls.groups)
            self._run.layout = layout
        if any(is_penalised(group) for group in layout.groups):
            self._calls.on_failure(functools.partial(layout.write, layout.read()))
        self._term = project_parameters(layout)
        return layout
