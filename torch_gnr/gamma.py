"""`estimate_gamma`, which measures the paper's smoothness γ(x) outside of any optimizer."""

import contextlib
import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence

from torch import Tensor

from .arguments import parse_options
from .closure.calls import ClosureCalls, as_closures
from .closure.capture import Closure, recording_settings
from .closure.known import ClosureKnowledge
from .full_batch.attempts import Attempts
from .full_batch.curvatures.choice import curvature_at
from .full_batch.metric_choice import MetricBuilder
from .full_batch.objective import Objective, Point
from .full_batch.searches.smoothness import SmoothnessSearch, estimate_smoothness
from .full_batch.searches.trials import LocalModel
from .full_batch.state import FullBatchState
from .layout import Group, Layout
from .protocols import Curvature, Metric
from .report import NotFiniteAtStart

_FIRST_GUESS = 1.0  # The γ that the estimate starts from, as an optimizer does by default.


@contextlib.contextmanager
def evaluate_current_point(
    groups: Sequence[Group], closure: Closure | Sequence[Closure]
) -> Iterator[Point]:
    """Evaluate the closure at the parameters' current values, and yield that `Point`.

    This needs no optimizer. On exit, the parameters are restored and the closure's side effects
    are undone.
    """
    with (
        ClosureCalls(as_closures(closure), groups, ClosureKnowledge()) as calls,
        recording_settings(twice_differentiable=True),
    ):
        start = Objective(calls, Layout(groups)).start()
        if not start.is_finite():
            raise NotFiniteAtStart(start.smooth_value)
        yield start
        start.objective.write_parameters(start.x)
        calls.undo_calls()


def estimate_gamma(
    params: Iterable[Tensor],
    closure: Closure | Sequence[Closure],
    *,
    curvature: str | Curvature = "auto",
    metric: str | Tensor | Metric = "identity",
    directions: int = 8,
) -> float:
    """Estimate the gradient-normalised smoothness γ(x) at the parameters' current values.

    γ(x) is the radius around x within which the curvature H predicts the gradient g well. By
    Definition 1 of arXiv:2506.13710, ‖∇f(x + h) − g − Hh‖* ≤ ‖g‖*‖h‖/γ for the steps h with ‖h‖ ≤ γ
    in a local region. This is tested along a few directions only, so the estimate can be too large
    but not too small. The parameters are left unchanged.

    Args:
        params: Iterable of the parameters that make up x.
        closure: A closure that reevaluates the model and returns the loss, or a list of closures
            whose losses are summed.
        curvature: The matrix H, as in `GradRegNewton`. `"secant"` is not supported, so `"auto"`
            uses H = 0 if the closure has no second derivative.
        metric: The matrix B that defines the norms, as in `GradRegNewton`.
        directions: Number of directions along which the definition is tested.

    Returns:
        The estimate. It is infinite where H predicts the gradient exactly, and at a stationary
            point.
    """
    search = SmoothnessSearch(directions=directions)
    options = parse_options(curvature=curvature, metric=metric, solver="auto", search=search)
    parameters = _as_parameter_list(params)
    group = dict(params=parameters, lr=1.0, weight_decay=0.0, l1=0.0, bounds=None, penalty=None)
    with evaluate_current_point([group], closure) as start:
        if curvature_at(start, curvature) is None:
            if curvature == "secant":
                raise ValueError("A secant H needs a run's steps. Name another curvature.")
            options = dataclasses.replace(options, curvature="zero")
        attempts = Attempts(options, FullBatchState(), MetricBuilder(options), start)
        model = attempts.newton_model()
        if not isinstance(model, LocalModel):  # A stationary point has no model.
            return math.inf
        return estimate_smoothness(model, _FIRST_GUESS, directions)


def _as_parameter_list(params: Iterable[Tensor]) -> list[Tensor]:
    """Return the parameters as a list without repeats, or raise if they are not parameters."""
    if isinstance(params, Tensor):
        raise TypeError("params must be an iterable of tensors, but is one tensor. Pass [tensor].")
    parameters = list(params)
    for parameter in parameters:
        if not isinstance(parameter, Tensor):
            raise TypeError(
                f"params must hold tensors, but has a {type(parameter).__name__}. Pass the "
                "parameters themselves, as model.parameters() gives them."
            )
    return list(dict.fromkeys(parameters))
