"""The paper's γ(x), for anyone who wants to look at it."""

import dataclasses
from collections.abc import Iterable, Sequence

from torch import Tensor

from .evaluation.capture import Closure
from .evaluation.objective import Objective, as_closures
from .layout import Layout
from .metrics.store import MetricStore
from .options import parse_options
from .policy import curvature_at
from .protocols import Curvature, Metric
from .searches.smoothness import SmoothnessSearch, estimate
from .searches.trials import LocalModel
from .steppers.attempts import Attempts
from .steppers.state import FullBatchState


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
    objective = Objective(as_closures(closure), Layout([group]), None, {})
    with objective.transaction():
        start = objective.start(objective.origin)
        if curvature_at(start, curvature) is None:
            if curvature == "secant":
                raise ValueError("A secant H needs a run's steps. Name another curvature.")
            options = dataclasses.replace(options, curvature="zero")
        metrics = MetricStore(options.metric)
        model = Attempts(options, FullBatchState(), metrics, start, None).model()
        return estimate(model, 1.0, directions) if isinstance(model, LocalModel) else float("inf")
