"""The paper's γ(x), for anyone who wants to look at it."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Sequence

from torch import Tensor

from .arguments import parse_options
from .closure.calls import Calls, Known, as_closures
from .closure.capture import Closure, plain_execution
from .full_batch.attempts import Attempts
from .full_batch.curvatures.choice import curvature_at
from .full_batch.metric_choice import Metrics
from .full_batch.objective import Objective, Point
from .full_batch.searches.smoothness import SmoothnessSearch, estimate
from .full_batch.searches.trials import LocalModel
from .full_batch.state import FullBatchState
from .layout import Group, Layout
from .protocols import Curvature, Metric
from .report import NotFiniteAtStart


@contextlib.contextmanager
def point_of(groups: Sequence[Group], closure: Closure | Sequence[Closure]) -> Iterator[Point]:
    """The objective at the parameters' values, outside any run. Afterwards all is as it was."""
    with Calls(as_closures(closure), groups, Known()) as calls, plain_execution(True):
        if not (start := Objective(calls, Layout(groups)).start()).is_finite():
            raise NotFiniteAtStart(start.value)
        yield start
        start.objective.place(start.x)
        calls.take_back()


def estimate_gamma(
    params: Iterable[Tensor],
    closure: Closure | Sequence[Closure],
    *,
    curvature: str | Curvature = "auto",
    metric: str | Tensor | Metric = "identity",
    directions: int = 8,
) -> float:
    """The gradient-normalised smoothness γ(x) at the parameters' values, which stay as they are.

    It tests the definition along `directions` rays, so it can be too large but not too small. It
    is infinite where H describes the gradient exactly, and at a stationary point.
    """
    options = parse_options(curvature, metric, "auto", SmoothnessSearch(directions=directions))
    group = dict(params=list(params), lr=1.0, weight_decay=0.0, l1=0.0, bounds=None, penalty=None)
    with point_of([group], closure) as start:
        if curvature_at(start, curvature) is None:
            if curvature == "secant":
                raise ValueError("A secant H needs a run's steps. Name another curvature.")
            options = dataclasses.replace(options, curvature="zero")
        model = Attempts(options, FullBatchState(), Metrics(options), start).model()
        return estimate(model, 1.0, directions) if isinstance(model, LocalModel) else float("inf")
