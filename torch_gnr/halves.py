"""Which half takes a step. Nothing else in the package knows of both."""

import copy
import functools
import math
import warnings
from collections.abc import Callable, Sequence

from . import frameworks, rates
from .closure import ranks
from .closure.calls import Calls, Known
from .closure.capture import Closure, NotRepeatable, plain_execution
from .closure.glance import Glance, check_repeatable, glance, gradient_norm_here, loss_here
from .graph.internals import is_dtensor, is_flattened
from .graph.structure import Structure, survey
from .layout import Group, Layout, trainable
from .mini_batch.closures import ClosureSteps, is_trial_due
from .mini_batch.stages import Outcome, Plan
from .mini_batch.state import State
from .mini_batch.stepper import MiniBatch
from .numerics import is_out_of_memory
from .one_batch.batch_model import batch_model
from .one_batch.objective import Objective, Point
from .one_batch.options import Options
from .one_batch.plan import is_an_equation
from .one_batch.stepper import OneBatch
from .penalties import is_penalised, move_inside
from .report import Status, Step
from .watch import Watch

_FEW_PARAMETERS = 64  # So few cannot come to harm by fitting their first batch,
_ROWS_PER_PARAMETER = 10  # and nor can a linear model with this many rows for each.
_LONGEST_ECHO = 16  # A script that takes more steps on an objective means to solve it.


class Halves:
    """All that an optimizer keeps beside `Optimizer.state`."""

    def __init__(self, options: Options) -> None:
        self.options, self.watch, self.known = options, Watch(), Known(options.process_group)
        metric = options.metric if isinstance(options.metric, str) else "auto"
        self.one_batch = OneBatch(options, options.gamma)
        self.mini_batch = MiniBatch(metric, options.gamma)
        self.closure_steps = ClosureSteps(self.mini_batch)
        self.layout: Layout | None = None
        self._needs_closure = bool(_needing_a_closure(options, 0))

    def step(
        self,
        groups: Sequence[Group],
        state: State,
        closures: Sequence[Closure],
        most_calls: float,
        repeats_closure: bool,
    ) -> tuple[Step | None, int]:
        """None if there was nothing to step by, and how often the closures were called.

        `repeats_closure` says that the next steps are known to get these closures again.
        """
        self.mini_batch.store.bind(groups, state)
        self.mini_batch.repeats_batches = self.watch.repeats_batches
        with Calls(closures, groups, self.known) as calls:
            calls.most = most_calls
            step = (choice := _Choice(self, calls, repeats_closure)).step()
        if step is not None and step.report.status != Status.SKIPPED:
            if choice.watch.sees_batches > self.watch.sees_batches and step.by_gradients:
                _warn_of_batches(self.options)
            self.watch = choice.watch
            self._note(step)
        return step, calls.count

    def step_without_closure(
        self, groups: Sequence[Group], state: State, is_compiled: bool
    ) -> Step | Plan | None:
        """Step from `.grad` as it stands. If it `is_compiled`, the step may be only planned."""
        self.mini_batch.store.bind(groups, state)
        if not any([group["lr"] for group in groups]):
            # This is how `torch.distributed.checkpoint` asks for state.
            self.mini_batch.store.reserve()
            return Step(self.mini_batch.plain_report(None))
        if self._needs_closure:
            _check_gradient_suffices(self.options, 0, "step() got no closure")
        if self.known.named_ranks is not None and self.known.wrapper_ranks is None:
            ranks.average_gradients(trainable(groups), self.known.named_ranks)
        step = self.mini_batch.step_from_gradients(is_compiled)
        if isinstance(step, Step) and step.report.status != Status.SKIPPED:
            self.closure_steps.untried = {}
            self._note(step)
        return step

    def finish_compiled_step(self, plan: Plan, outcome: Outcome) -> Step:
        """Record a step that was planned here, and taken by a compiled graph."""
        step = self.mini_batch.finish(plan, outcome)
        self.closure_steps.untried = {}
        self._note(step)
        return step

    def _note(self, step: Step) -> None:
        """Record a step, and let the half that did not take it forget what no longer holds."""
        if not step.by_gradients:
            self.closure_steps.untried = {}
        elif self.layout is not None or self.one_batch.state.moving:
            self.one_batch = OneBatch(self.options, self.one_batch.state.gamma)
            self.layout = None
        self.watch.note(step)


class _Choice:
    """For one step. `watch` is a working copy, and `_forced` says if the options have decided."""

    def __init__(self, halves: Halves, calls: Calls, repeats_closure: bool) -> None:
        self._halves, self._options, self._calls = halves, halves.options, calls
        self.watch, self._first = copy.copy(halves.watch), not halves.watch.steps
        self._forced = False if self._options.follows_paper else self._options.stochastic
        self._seen: Glance | None = None
        self._changed = False
        self._may_echo = not (repeats_closure or self._options.line_search_fn)

    def step(self) -> Step | None:
        calls = self._calls
        accumulates = frameworks.keeps_earlier_gradients(calls.closures[0])
        reason = "Lightning's closure is a part of the batch" if accumulates else self._obstacle()
        if reason is None:
            try:
                return self._by_the_right_half()
            except NotRepeatable as error:
                calls.undo()
                self.watch.single_calls, reason = True, str(error)
            except Exception as error:
                if (step := self._halves.closure_steps.after_error(calls, error)) is None:
                    raise
                return step
        _check_gradient_suffices(self._options, len(calls.closures), reason)
        return self._halves.closure_steps.from_one_call(calls, clear=not accumulates)

    def _by_the_right_half(self) -> Step | None:
        """The graph is kept only where the options or the losses point to one batch."""
        if self._expects_one_batch() or not self._losses_show_batches():
            with plain_execution(twice_differentiable=True):
                if (step := self._on_one_batch()) is not None:
                    return step
            self._calls.take_back()
        if self._first and self._seen is not None and math.isfinite(self._seen.loss):
            self.watch.jitter = check_repeatable(self._seen.loss, self._again(), self._seen.epsilon)
        in_doubt = self._forced is None and self.watch.is_in_doubt
        if not (in_doubt or is_trial_due(self.watch.steps)):
            return self._halves.closure_steps.untested(self._calls, self._seen)
        steps = self._halves.closure_steps
        step = self._tested_if_it_fits(in_doubt)
        if step is None:
            return steps.untested(self._calls, self._seen)
        return step if in_doubt else step._replace(end_loss=None)  # Comparing costs another call.

    def _tested_if_it_fits(self, is_compared: bool) -> Step | None:
        """Take a tested step. If memory runs out, undo it and return None, so its graphs go."""
        steps = self._halves.closure_steps
        try:
            return steps.tested(self._calls, self._layout, self.watch.steps, is_compared)
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error) or self._calls.ranks is not None:
                raise  # Other ranks would not follow.
        self._calls.undo()
        warnings.warn("Memory ran out in a tested step, so it is taken untested.", stacklevel=1)
        return None

    def _obstacle(self) -> str | None:
        """Why there is no function that a trial could test."""
        calls, groups = self._calls, self._calls.groups
        if self.watch.single_calls:
            return "the closure cannot be called twice in a step"
        if any([group["weight_decay"] and group["decoupled_weight_decay"] for group in groups]):
            return "decoupled weight decay is no part of the loss"
        if len({group["maximize"] for group in groups}) > 1:
            return "some groups maximize the loss, and others minimise it"
        if len({p.device for p in calls.parameters}) > 1:
            return "the parameters are on several devices"
        if self._halves.known.modules is None and (
            any(is_dtensor(p) or is_flattened(p) for p in calls.parameters)
            or frameworks.synchronises_unseen(calls.closures[0])
        ):
            self.watch.single_calls = True
            return "the work is sharded over processes"
        return None

    def _expects_one_batch(self) -> bool:
        if self._forced is False or self._options.solves_each_batch:
            return True
        if self._forced or not self._first:
            return not self._forced and bool(self._halves.one_batch.state.moving)
        if self._layout.size <= _FEW_PARAMETERS or self._options.tolerance_grad is not None:
            return True
        return all(parameter.ndim < 2 for parameter in self._layout.parameters)  # It has no layers.

    def _losses_show_batches(self) -> bool:
        watch, calls, unknown = self.watch, self._calls, self._first and self._forced is None
        settled = self._forced or (watch.sees_batches and watch.loss is None)
        if settled and watch.returns_loss:
            return True
        self._seen, counts = glance(calls, self._layout, survey if unknown else lambda _: [])
        self._changed = watch.compare(self._seen, self._again, self._gradient_norm)
        if unknown and self._seen.differentiates:
            return False  # Whether it is an equation, only the graph can tell.
        return self._has_batches(lambda: Structure(*calls.summed(counts)))

    def _has_batches(self, structure: Callable[[], Structure]) -> bool:
        """One step cannot tell. Fitting a batch closely does lasting harm; caution costs a step."""
        if self._forced is not None:
            return self._forced
        if not self._first:
            # A script may take several steps on each batch, so a few equal losses prove nothing.
            is_on_batches = not self._halves.one_batch.state.moving
            has_changed_lately = self.watch.steps > 1 and self.watch.changes > 0
            is_wary = self._may_echo and is_on_batches and has_changed_lately
            return self.watch.sees_batches or is_wary
        may_train_by_cg = self._may_echo and self._solves_batches_by_cg()
        if self._options.solver is not None and not may_train_by_cg:
            return False
        if (size := self._layout.size) <= _FEW_PARAMETERS:
            return False
        shape = structure()
        tall = not shape.nonlinear and shape.outputs >= _ROWS_PER_PARAMETER * size
        return shape.has_samples and not tall

    def _on_one_batch(self) -> Step | None:
        """None if the recorded start shows that the other half must take this step."""
        options, watch, half = self._options, self.watch, self._halves.one_batch
        start = half.start(Objective(self._calls, self._layout, self._term))
        drifts = False
        if self._seen is None:
            seen = start.objective.facts.glance
            self._changed = watch.compare(
                seen,
                lambda: start.objective.at(start.x).loss,
                lambda: float(start.objective.at(start.x).gradient.norm()),
            )
            drifts = self._changed and self._forced is None and half.follows_a_drift(start)
            watch.changes -= drifts
            if self._changed and self._took_back_the_fit(start):
                return None
        finite, batches = start.is_finite(), self._has_batches(lambda: start.structure)
        if batches and not finite:
            steps, returned = self._halves.closure_steps, start.objective.facts.glance.returned
            return steps.skipped(self._calls, returned) if options.solves_each_batch else None
        batches = batches and not (self._forced is None and is_an_equation(options, start))
        if batches and not (options.solves_each_batch or half.stays(start)):
            return None
        if self._first and finite:
            self._check_repeatable(start)
        is_compared = self._forced is None and (watch.is_young or watch.changes > 0)
        if batches and self._solves_batches_by_cg() and not half.stays(start):
            batch = batch_model(start, options)
            steps = self._halves.closure_steps
            return batch and steps.solved(self._calls, batch, watch.steps, is_compared)
        follows_gradient_step = not half.state.moving
        step = half.step(start, watch.steps, self._changed, batches, not watch.jitter, is_compared)
        if self._may_echo and self._forced is None and watch.steps == 1 and follows_gradient_step:
            half.state.entered_at = start.x
        elif self._changed or watch.steps > _LONGEST_ECHO:
            half.state.entered_at = None
        rates.note(self._calls.groups)
        self._halves.mini_batch.store.reserve(
            afresh=self._halves.watch.changes > watch.changes == 0
        )
        for parameter in self._layout.parameters if drifts else ():
            self._halves.mini_batch.store.state[parameter]["solved"] = True
        return step

    def _solves_batches_by_cg(self) -> bool:
        """Tell whether the mini-batch half can use the named parts. It has no CG with a prox."""
        has_penalty = any(map(is_penalised, self._calls.groups))
        return self._options.solves_batches_by_cg and not has_penalty

    def _took_back_the_fit(self, start: Point) -> bool:
        """Undo the run's first full-batch steps if they fitted a batch that was merely repeated.

        That shows when the next batch comes, and has a higher loss than before those steps.
        """
        state, objective = self._halves.one_batch.state, start.objective
        if state.entered_at is None or state.moving != self._layout.moving:
            return False
        if not objective.at(state.entered_at.to(start.x)).loss < start.loss:
            objective.place(start.x)
            return False
        self.watch.repeats_batches = self._halves.mini_batch.repeats_batches = True
        return True

    def _check_repeatable(self, start: Point) -> None:
        # A model that starts from zero has the same loss on every batch.
        zero = any(p.ndim > 1 and not p.any() for p in self._layout.parameters)
        if zero or self._seen is None or self._seen.loss != start.loss:
            self.watch.jitter = start.repeat(gradient_too=zero)

    def _again(self) -> float:
        return float(ranks.mean(loss_here(self._calls, self._layout), self._calls.ranks))

    def _gradient_norm(self) -> float:
        return gradient_norm_here(self._calls, self._layout)

    @functools.cached_property
    def _layout(self) -> Layout:
        """Recorded calls need it, and they need a start inside the bounds."""
        layout = self._halves.layout
        if layout is None or not layout.fits(self._calls.groups):
            layout = self._halves.layout = Layout(self._calls.groups)
        if any(is_penalised(group) for group in layout.groups):
            self._calls.on_failure(functools.partial(layout.write, layout.read()))
        self._term = move_inside(layout)
        return layout


def _warn_of_batches(options: Options) -> None:
    if options.line_search_fn and options.stochastic is None:  # The script was one for L-BFGS.
        warnings.warn(
            "The loss changes between steps, so it is taken for mini-batches, and steps are short. "
            "Pass stochastic=False if an outer loop changes it, and else stochastic=True.",
            stacklevel=1,
        )


def _needing_a_closure(options: Options, closures: int) -> list[str]:
    """Name what the user has asked for that a gradient alone cannot serve."""
    needing = {
        "a list of closures": closures > 1,
        "a named search": options.follows_paper,
        "a named solver": options.solver is not None,
        "that curvature": options.curvature not in ("auto", "fisher"),
        "that metric": not isinstance(options.metric, str),
        "stochastic=False": options.stochastic is False,
        "max_iter": options.max_iter > 1,
    }
    return [name for name, needs in needing.items() if needs]


def _check_gradient_suffices(options: Options, closures: int, reason: str) -> None:
    names = _needing_a_closure(options, closures)
    if names:
        raise ValueError(
            f"This step can use only the gradient, because {reason}, and {names[0]} needs a "
            "closure that can be called again. Pass such a closure, or leave the option out."
        )
