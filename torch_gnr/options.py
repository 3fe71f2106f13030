"""The constructor's options: checked early, and turned from names into objects."""

import copy
import math
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import torch
import torch.distributed as dist
from torch import Tensor

from .curvatures.choice import CURVATURES
from .layout import Group
from .metrics.base import check_tensor
from .penalties import is_penalised
from .protocols import Curvature, Metric, Penalty
from .searches.auto import AutoSearch
from .searches.paper import FixedSearch, FunctionSearch, GradientSearch
from .searches.smoothness import SmoothnessSearch
from .searches.trials import Search
from .solvers.settings import ConjugateGradients, DirectSolver
from .validation import check_count, check_range

Solver = ConjugateGradients | DirectSolver
ConfiguredSearch = FunctionSearch | GradientSearch | SmoothnessSearch

NEWER_GROUP_OPTIONS = ("maximize", "decoupled_weight_decay")
"""Groups that were saved in format 1 lack these."""

_METRICS = ("auto", "identity", "diagonal", "kronecker")
_SOLVERS: dict[str, Solver | None] = {
    "auto": None,
    "cg": ConjugateGradients(),
    "direct": DirectSolver(),
}
_SEARCHES: dict[str, Callable[[], Search]] = {
    "auto": AutoSearch,
    "function": FunctionSearch,
    "gradient": GradientSearch,
    "fixed": FixedSearch,
    "smoothness": SmoothnessSearch,
}


@dataclass(frozen=True)
class Options:
    """A `solver` of None is chosen at each step. `follows_paper` is true of any named search."""

    curvature: str | Curvature
    metric: str | Tensor | Metric
    solver: Solver | None
    search: Search
    follows_paper: bool
    adapts_gamma: bool
    gamma: float
    stochastic: bool | None
    process_group: "dist.ProcessGroup | None"
    history_size: int | None = None
    max_iter: int = 1
    max_eval: int | None = None
    tolerance_grad: float | None = None
    tolerance_change: float | None = None

    def __deepcopy__(self, memo: dict[int, object]) -> "Options":
        parts = {"curvature": self.curvature, "metric": self.metric}
        return replace(self, **copy.deepcopy(parts, memo))  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, object]:
        if self.process_group is not None:
            warnings.warn(
                "A process_group cannot be pickled, so the unpickled optimizer will not average "
                "over it. Save state_dict(), and load that into an optimizer that has the group.",
                stacklevel=1,
            )
        return {**vars(self), "process_group": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        """The first release did not store the two flags."""
        search = type(state["search"])
        flags = {
            "follows_paper": search is not AutoSearch,
            "adapts_gamma": search is not FixedSearch,
        }
        vars(self).update(flags | state)

    @property
    def solves_each_batch(self) -> bool:
        """Whether a part was named that the step from gradients alone does not have."""
        named = self.curvature != "auto" or self.solver is not None
        return named or not isinstance(self.metric, str)

    @property
    def fixes_curvature(self) -> bool:
        """Whether secant and Newton steps may not stand in for each other."""
        return self.follows_paper or self.curvature != "auto" or self.solver is not None


def _check_choice(
    option: str, value: object, names: Collection[str], is_object: bool, objects: str
) -> None:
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
    check_range("gamma", gamma, 0, open_low=True)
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
    return Options(
        curvature,
        metric,
        _SOLVERS[solver] if isinstance(solver, str) else solver,
        _SEARCHES[search]() if isinstance(search, str) else search,
        search != "auto",
        search != "fixed",
        float(gamma),
        stochastic,
        process_group,
    )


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
    return replace(options, **arguments)  # type: ignore[arg-type]


def check_group_numbers(group: Group) -> None:
    for name in ("lr", "weight_decay", "l1"):
        value = group[name]
        if type(value) is not float or not 0 <= value < math.inf:
            check_range(name, value, 0)


def check_group(group: Group) -> None:
    check_group_numbers(group)
    for name in NEWER_GROUP_OPTIONS:
        if group[name] not in (False, True):
            raise TypeError(f"{name} must be True or False, got {group[name]!r}.")
    if group["bounds"] is not None:
        _check_bounds(group["bounds"], group["params"])
    if (penalty := group["penalty"]) is not None:
        if not isinstance(penalty, Penalty) or isinstance(penalty, type):
            raise TypeError(
                f"penalty must be an object with value(x) and prox(x, step), got {penalty!r}."
            )
        if group["l1"] > 0 or group["bounds"] is not None:
            raise ValueError(
                "A group cannot have a penalty together with l1 or bounds, because the prox of a "
                "sum is not known. Put them into the penalty's own value and prox."
            )
    if is_penalised(group) and any(p.is_complex() for p in group["params"]):
        raise ValueError("l1, bounds and penalty need real parameters. Split the complex ones.")


def _check_bounds(bounds: object, parameters: list[Tensor]) -> None:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), got {bounds!r}.")
    sides = []
    for bound, absent in zip(bounds, (-math.inf, math.inf), strict=True):
        if not isinstance(bound, int | float | Tensor | None):
            raise TypeError(f"Each of the bounds must be a float, a tensor or None, got {bound!r}.")
        side = torch.as_tensor(
            absent if bound is None else bound, dtype=torch.float64, device="cpu"
        )
        for parameter in parameters:
            try:
                side.expand(parameter.shape)
            except RuntimeError:
                raise ValueError(
                    f"bounds of shape {tuple(side.shape)} do not broadcast to a parameter of "
                    f"shape {tuple(parameter.shape)}. Give that parameter a group of its own."
                ) from None
        sides.append(side)
    low, high = sides
    if not ((low <= high) & (low < math.inf) & (high > -math.inf)).all():
        raise ValueError(f"bounds are crossed or NaN: low must not exceed high, got {bounds!r}.")
