"""How a step gets its gradient, and which stepper takes it."""

import enum
from collections.abc import Sequence

from .. import frameworks, tuning
from ..evaluation.capture import Closure, NotRepeatable
from ..evaluation.point import Point
from ..graph.internals import is_sharded
from ..layout import Group
from ..options import Options
from ..penalties import CompositeTerm
from ..steppers.state import FullBatchState, RunState
from .plan import Plan, curvature_at
from .structure import Structure


class Route(enum.Enum):
    """How a step gets its gradient."""

    GRADIENT = "there is no closure, so from .grad"
    ACCUMULATED = "from .grad, after one call of a closure that adds to it"
    SINGLE_CALL = "from one call of a closure that cannot or need not be called again"
    PLAIN_CALL = "from one call, with the recorded route to fall back on"
    RECORDED = "from the closure's graph, which is kept for products and trials"


def route(
    options: Options, run: RunState, groups: Sequence[Group], closures: Sequence[Closure]
) -> Route:
    if not closures:
        check_gradient_suffices(options, closures, "step() got no closure")
        return Route.GRADIENT
    if frameworks.keeps_earlier_gradients(closures[0]):
        check_gradient_suffices(options, closures, "Lightning's closure covers a part of the batch")
        return Route.ACCUMULATED
    if (reason := _lacks_one_objective(run, groups, closures[0])) is not None:
        check_gradient_suffices(options, closures, reason)
        return Route.SINGLE_CALL
    plain = run.returns_loss and len(closures) == 1 and is_sure_of_gradient_steps(options, run)
    return Route.PLAIN_CALL if plain and not _test_is_due(options, run) else Route.RECORDED


def _lacks_one_objective(run: RunState, groups: Sequence[Group], closure: Closure) -> str | None:
    """Why there is no function that a trial could test."""
    if run.single_calls:
        return "the closure cannot be called twice in a step"
    if any([group["weight_decay"] and group["decoupled_weight_decay"] for group in groups]):
        return "decoupled weight decay is no part of the loss"
    if len({group["maximize"] for group in groups}) > 1:
        return "some groups maximize the loss, and others minimise it"
    if not run.returns_loss or not run.steps:
        sharded = any(is_sharded(p) for group in groups for p in group["params"])
        if sharded or frameworks.synchronises_unseen(closure):
            raise NotRepeatable("the work is sharded over processes")
    return None


def check_gradient_suffices(options: Options, closures: Sequence[Closure], reason: str) -> None:
    needing = {
        "a list of closures": len(closures) > 1,
        "a named search": options.follows_paper,
        "a named solver": options.solver is not None,
        "that curvature": options.curvature not in ("auto", "fisher"),
        "that metric": not isinstance(options.metric, str),
        "stochastic=False": options.stochastic is False,
        "max_iter": options.max_iter > 1,
    }
    if names := [name for name, needs in needing.items() if needs]:
        raise ValueError(
            f"This step can use only the gradient, because {reason}, and {names[0]} needs a "
            "closure that can be called again. Pass such a closure, or leave the option out."
        )


def _test_is_due(options: Options, run: RunState) -> bool:
    """A trial shows whether the objective still changes. That is seldom worth a forward pass."""
    if not run.changes & 1 and options.stochastic is None:
        return True  # It did not, the last time.
    if run.steps < tuning.FIRST_TESTS:
        return sum(size for _, size in run.moving) < tuning.TESTED_SIZE
    since = run.steps - run.tested_at
    suspicious = run.falls >= tuning.SUSPICIOUS_FALLS and since >= run.steps / 4
    return options.stochastic is None and (suspicious or since >= tuning.LONGEST_UNTESTED)


def is_sure_of_gradient_steps(options: Options, run: RunState) -> bool:
    """Whether the graph need not be read to find the stepper.

    An equation on resampled points also changes, but its last step was not a mini-batch one.
    """
    expected = expects_mini_batches(options, run) and not options.solves_each_batch
    return expected and (
        options.stochastic is not None or run.tested_at + 1 >= run.steps or run.loss is None
    )


def expects_mini_batches(options: Options, run: RunState) -> bool:
    """As far as the options and the steps so far can tell."""
    if options.follows_paper:
        return False
    return run.changes.bit_count() >= 2 if options.stochastic is None else options.stochastic


def is_mini_batch(
    options: Options, run: RunState, start: Point, term: CompositeTerm | None
) -> bool:
    expected = expects_mini_batches(options, run)
    if options.stochastic is not None or options.follows_paper:
        return expected
    if not (expected or _may_be_the_first_batch(options, run, start)):
        return False
    return not _is_an_equation(options, start, term)


def _may_be_the_first_batch(options: Options, run: RunState, start: Point) -> bool:
    """One step cannot tell. Fitting a batch closely would do lasting harm; caution costs a step."""
    if run.steps or options.solver is not None or len(start.x) <= tuning.SMALL:
        return False
    structure = Structure(start)
    tall = structure.outputs >= tuning.ROWS_PER_PARAMETER * len(start.x)
    return structure.has_layers and structure.has_samples and not (structure.affine and tall)


def _is_an_equation(options: Options, start: Point, term: CompositeTerm | None) -> bool:
    """The residuals of a differential equation have no noise, so any points may be fitted."""
    if not start.objective.differentiates:
        return False
    curvature = curvature_at(start, options.curvature)
    if curvature is None or not curvature.least_squares:
        return False
    plan = Plan(options, curvature, term, FullBatchState(), Structure(start))
    return curvature.outputs >= tuning.FEWEST_EQUATION_POINTS and plan.direct
