"""One step as a transaction: evaluate, choose the regime, move or leave everything as it was."""

import math

from ..evaluation.objective import NotFiniteAtStart, Objective, Point
from ..memory import Memory
from ..options import Options
from ..penalties import CompositeTerm, is_penalised
from ..report import Status, StepReport
from . import detection
from .context import Cache, Context, Result
from .full_batch import FullBatchStep
from .mini_batch import MiniBatchStep, needs_products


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
    fused = detection.is_stochastic(options, memory) and not needs_products(
        options, objective.layout, memory
    )
    with objective.transaction(twice_differentiable=not fused):
        context = begin(objective, options, memory, cache)
        if memory.steps == 0:
            _check_repeatable(context.start, gradient_too=True)
        detection.watch_for_change(context)
        if objective.layout.paused:
            result = _stay(context)
        elif fused or detection.is_a_mini_batch(context):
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
