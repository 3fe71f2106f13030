"""Which regime a step belongs to."""

import math

from ..curvatures.choice import curvature_at
from ..memory import Memory
from ..options import Options
from ..searches.auto import AutoSearch
from .context import Context
from .planning import SMALL, Plan, Structure

_WATCHED_STEPS = 8
_SAME_LOSS = 2**-18
_FEWEST_POINTS = 256


def watch_for_change(context: Context) -> None:
    """The last step ended by evaluating this very point, so a different loss is a new objective."""
    memory, loss = context.memory, context.start.loss
    if memory.loss is None or memory.loss == loss == 0:
        return
    tolerance = min(_SAME_LOSS, context.start.objective.epsilon**0.5)
    context.changed = not math.isclose(memory.loss, loss, rel_tol=tolerance)
    memory.changes = (2 * memory.changes + context.changed) % 2**_WATCHED_STEPS


def is_stochastic(options: Options, memory: Memory) -> bool:
    """As far as the options and the steps so far can tell."""
    if not isinstance(options.search, AutoSearch):
        return False
    if options.stochastic is not None:
        return options.stochastic
    return memory.changes.bit_count() >= 2


def is_a_mini_batch(context: Context) -> bool:
    options = context.options
    seems_so = is_stochastic(options, context.memory)
    if options.stochastic is not None or not isinstance(options.search, AutoSearch):
        return seems_so
    return (seems_so or _may_be_the_first_batch(context)) and not _is_an_equation(context)


def _may_be_the_first_batch(context: Context) -> bool:
    """One step cannot tell. Fitting a batch closely would do lasting harm; caution costs a step."""
    start = context.start
    if context.memory.steps or context.options.solver is not None or len(start.x) <= SMALL:
        return False
    structure = Structure.of(start)
    overdetermined = structure.affine and structure.outputs >= 10 * len(start.x)
    return structure.has_layers and structure.has_samples and not overdetermined


def _is_an_equation(context: Context) -> bool:
    """The residuals of a differential equation have no noise, so any points may be fitted."""
    if not context.start.objective.differentiates:
        return False
    curvature = curvature_at(context.start, context.options.curvature)
    enough = curvature.least_squares and curvature.outputs >= _FEWEST_POINTS
    return enough and Plan(context, curvature).direct
