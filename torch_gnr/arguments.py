"""Validates the constructor's arguments, and turns them into `Options`."""

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import torch.distributed as dist
from torch import Tensor

from .full_batch.curvatures.choice import CURVATURES
from .full_batch.metrics.base import check_metric_tensor
from .full_batch.searches.auto import AutoSearch
from .full_batch.searches.paper import FixedSearch, FunctionSearch, GradientSearch
from .full_batch.searches.smoothness import SmoothnessSearch
from .options import Options, Search, Solver
from .protocols import Curvature, Metric
from .solver_settings import ConjugateGradients, DirectSolver
from .validation import check_count, check_range

ConfiguredSearch = FunctionSearch | GradientSearch | SmoothnessSearch
"""The search objects that a user may pass in place of a name."""

_METRICS = ("auto", "identity", "diagonal", "kronecker")
_SOLVERS: dict[str, Any] = {"auto": None, "cg": ConjugateGradients(), "direct": DirectSolver()}
_SEARCHES: dict[str, Callable[[], Search]] = {
    "auto": AutoSearch,
    "function": FunctionSearch,
    "gradient": GradientSearch,
    "fixed": FixedSearch,
    "smoothness": SmoothnessSearch,
}


def parse_options(
    curvature: str | Curvature,
    metric: str | Tensor | Metric,
    solver: str | Solver,
    search: str | ConfiguredSearch,
    gamma: float = 1.0,
    stochastic: bool | None = None,
    process_group: "dist.ProcessGroup | None" = None,
) -> Options:
    """Validate the method's arguments, and return them as `Options`.

    The names of a solver and of a search become objects. A tensor metric is copied, so that the
    caller's later changes to it have no effect.
    """
    _check_choice("curvature", curvature, CURVATURES, Curvature, "an object with product(x, v)")
    _check_choice(
        "metric", metric, _METRICS, Tensor | Metric, "a tensor or an object with multiply and solve"
    )
    _check_choice("solver", solver, _SOLVERS, Solver, "a ConjugateGradients or a DirectSolver")
    _check_choice(
        "search", search, _SEARCHES, ConfiguredSearch, "a search object such as FunctionSearch()"
    )
    check_range("gamma", gamma, 0, ends="()")
    if not isinstance(stochastic, bool | None):
        raise TypeError(f"stochastic must be None, True or False, got {stochastic!r}.")
    if process_group is not None and not isinstance(process_group, dist.ProcessGroup):
        raise TypeError(
            f"process_group must be None or a torch.distributed group, got {process_group!r}."
        )
    if curvature == "secant" and solver != "auto":
        raise ValueError("curvature='secant' is solved in closed form. Leave solver at 'auto'.")
    if isinstance(metric, Tensor):
        metric = metric.detach().clone()
        check_metric_tensor(metric)
    return Options(
        curvature=curvature,
        metric=metric,
        solver=_SOLVERS[solver] if isinstance(solver, str) else solver,
        search=_SEARCHES[search]() if isinstance(search, str) else search,
        gamma=float(gamma),
        stochastic=stochastic,
        process_group=process_group,
    )


def _check_choice(
    option: str, value: object, names: Collection[str], object_type: Any, object_description: str
) -> None:
    """Raise unless the value of an option is one of `names` or an instance of `object_type`."""
    if isinstance(value, str):
        is_valid = value in names
    else:
        # A class that was not instantiated has a protocol's methods, and so passes `isinstance`.
        is_valid = isinstance(value, object_type) and not isinstance(value, type)
    if not is_valid:
        error_type = ValueError if isinstance(value, str) else TypeError
        listed = ", ".join(map(repr, names))
        raise error_type(
            f"{option} must be one of {listed}, or {object_description}; got {value!r}."
        )


def with_lbfgs_arguments(
    options: Options,
    *,
    max_iter: int,
    max_eval: int | None,
    tolerance_grad: float | None,
    tolerance_change: float | None,
    history_size: int | None,
    line_search_fn: str | None,
) -> Options:
    """Validate the arguments shared with `torch.optim.LBFGS`, and return `options` with them."""
    if line_search_fn not in (None, "strong_wolfe"):
        raise ValueError(f"line_search_fn must be None or 'strong_wolfe', got {line_search_fn!r}.")
    check_count("max_iter", max_iter)
    if max_eval is not None:
        check_count("max_eval", max_eval)
    if history_size is not None:
        check_count("history_size", history_size)
    # A tolerance may be negative, because scripts switch it off with −1.
    if tolerance_grad is not None:
        check_range("tolerance_grad", tolerance_grad, -math.inf)
    if tolerance_change is not None:
        check_range("tolerance_change", tolerance_change, -math.inf)
    return replace(
        options,
        max_iter=max_iter,
        max_eval=max_eval,
        tolerance_grad=tolerance_grad,
        tolerance_change=tolerance_change,
        history_size=history_size,
        line_search_fn=line_search_fn,
    )
