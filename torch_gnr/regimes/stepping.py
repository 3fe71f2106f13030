"""One step as a transaction: evaluate, choose the regime, move or leave everything as it was."""

import math

from ..evaluation.objective import NotFiniteAtStart, Objective, Point
from ..memory import Memory
from ..options import Options
from ..penalties import CompositeTerm, is_penalised
from ..report import Status, StepReport
from ..searches.auto import AutoSearch
from .context import Cache, Context, Result
from .full_batch import FullBatchStep
from .mini_batch import MiniBatchStep, needs_products
from .planning import SMALL, Structure

_WATCHED_STEPS = 8
_SAME_LOSS = 2**-18


def begin(objective: Objective, options: Options, memory: Memory, cache: Cache) -> Context:
    layout, x, term = objective.layout, objective.origin, None
    if any(is_penalised(slot.group) for slot in layout.slots):
        term = CompositeTerm(layout)
        x = term.project(x)
    untested, memory.untested = memory.untested, None
    try:
        start = objective.start(x, inspect=untested is None)
    except NotFiniteAtStart:
        if untested is None:
            raise
        # The last step was taken on trust, so this is its trial, and it is rejected late.
        start = objective.start(
            term.project(x - untested) if term else layout.rounded(x - untested)
        )
        memory.velocity = None
        memory.batches = {**memory.batches, "passed": 0, "gamma": memory.batches["gamma"] / 2}
    return Context(start, term, options, memory, cache)


def take_step(objective: Objective, options: Options, memory: Memory, cache: Cache) -> StepReport:
    """Moves the parameters and updates `memory`, which is the caller's working copy."""
    # Fused attention is faster, but has no second derivative.
    fused = _is_stochastic(options, memory) and not needs_products(
        options, objective.layout, memory
    )
    with objective.transaction(twice_differentiable=not fused):
        context = begin(objective, options, memory, cache)
        if memory.steps == 0:
            _check_repeatable(context.start, gradient_too=True)
        _watch_for_change(context)
        if objective.layout.paused:
            result = _stay(context)
        elif fused or _is_stochastic(options, memory) or _may_be_a_batch(context):
            memory.forget_objective()
            result = MiniBatchStep(context).take()
        else:
            if not memory.changes:
                memory.forget_batches()
            result = FullBatchStep(context).take()
        if result.report.status == Status.STALLED:
            _check_repeatable(context.start, gradient_too=False)
        memory.steps, memory.loss = memory.steps + 1, result.loss
        objective.commit(result.x)
    return result.report


def _is_stochastic(options: Options, memory: Memory) -> bool:
    if not isinstance(options.search, AutoSearch):
        return False
    if options.stochastic is not None:
        return options.stochastic
    return memory.changes.bit_count() >= 2


def _may_be_a_batch(context: Context) -> bool:
    """One step cannot tell. Fitting a batch closely would do lasting harm; caution costs a step."""
    options, start = context.options, context.start
    if context.memory.steps or options.stochastic is not None or options.solver is not None:
        return False
    if not isinstance(options.search, AutoSearch) or len(start.x) <= SMALL:
        return False
    structure = Structure.of(start)
    overdetermined = structure.affine and structure.outputs >= 10 * len(start.x)
    return structure.has_layers and structure.has_samples and not overdetermined


def _watch_for_change(context: Context) -> None:
    """The last step ended by evaluating this very point, so a different loss is a new objective."""
    memory, loss = context.memory, context.start.loss
    if memory.loss is None or memory.loss == loss == 0:
        return
    tolerance = min(_SAME_LOSS, context.start.objective.epsilon**0.5)
    context.changed = not math.isclose(memory.loss, loss, rel_tol=tolerance)
    memory.changes = (2 * memory.changes + context.changed) % 2**_WATCHED_STEPS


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


def _stay(context: Context) -> Result:
    """Every group has lr=0, as at the start of a warm-up."""
    start, value = context.start, context.objective_at(context.start)
    norm, gamma = float(start.gradient.norm()), context.memory.gamma
    report = StepReport(
        value, value, norm, gamma, 0, 0, Status.ACCEPTED, "zero", "identity", "direct"
    )
    return Result(start.x, start.loss, report)
