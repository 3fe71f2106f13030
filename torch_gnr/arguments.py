"""Checks the constructor's arguments early, and turns names into objects."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch.distributed as dist
from torch import Tensor

from .full_batch.curvatures.choice import CURVATURES
from .full_batch.metrics.base import check_tensor
from .full_batch.searches.auto import AutoSearch
from .full_batch.searches.paper import FixedSearch, FunctionSearch, GradientSearch
from .full_batch.searches.smoothness import SmoothnessSearch
from .options import Options, Search, Solver
from .protocols import Curvature, Metric
from .solver_settings import ConjugateGradients, DirectSolver
from .validation import check_count, check_range

ConfiguredSearch = FunctionSearch | GradientSearch | SmoothnessSearch

_METRICS = ("auto", "identity", "diagonal", "kronecker")
_SOLVERS: dict[str, Any] = {"auto": None, "cg": ConjugateGradients(), "direct": DirectSolver()}
_SEARCHES: dict[str, Callable[[], Search]] = {
    "auto": AutoSearch,
    "function": FunctionSearch,
    "gradient": GradientSearch,
    "fixed": FixedSearch,
    "smoothness": SmoothnessSearch,
}


def _check_choice(option: str, value: object, names: Any, is_object: bool, objects: str) -> None:
    known = value in names if isinstance(value, str) else is_object and not isinstance(value, type)
    if not known:
        error = ValueError if isinstance(value, str) else TypeError
        listed = ", ".join(map(repr, names))
        raise error(f"{option} must be one of {listed}, or {objects}; got {value!r}.")


def parse_options(
    curvature: str | Curvature,
    metric: str | Tensor | Metric,
    solver: str | Solver,
    search: str | ConfiguredSearch,
    gamma: float = 1.0,
    stochastic: bool | None = None,
    process_group: "dist.ProcessGroup | None" = None,
) -> Options:
    own = isinstance(curvature, Curvature)
    _check_choice("curvature", curvature, CURVATURES, own, "an object with product(x, v)")
    own = isinstance(metric, Tensor | Metric)
    _check_choice("metric", metric, _METRICS, own, "a tensor or an object with multiply and solve")
    own = isinstance(solver, Solver)
    _check_choice("solver", solver, _SOLVERS, own, "a ConjugateGradients or a DirectSolver")
    own = isinstance(search, ConfiguredSearch)
    _check_choice("search", search, _SEARCHES, own, "a search object such as FunctionSearch()")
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
        check_tensor(metric)
    system = _SOLVERS[solver] if isinstance(solver, str) else solver
    rule = _SEARCHES[search]() if isinstance(search, str) else search
    return Options(curvature, metric, system, rule, float(gamma), stochastic, process_group)


def with_lbfgs_arguments(
    options: Options, line_search_fn: str | None, **arguments: float | None
) -> Options:
    if line_search_fn not in (None, "strong_wolfe"):
        raise ValueError(f"line_search_fn must be None or 'strong_wolfe', got {line_search_fn!r}.")
    for name, value in arguments.items():
        if value is not None and name.startswith("tolerance"):
            check_range(name, value, -math.inf)  # Scripts switch them off with −1.
        elif value is not None or name == "max_iter":
            check_count(name, value)
    return replace(options, line_search_fn=line_search_fn, **arguments)  # type: ignore[arg-type]
