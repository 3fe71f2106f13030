"""The constructor's options, which both steppers read. `arguments.py` makes them."""

import copy
import warnings
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch.distributed as dist
from torch import Tensor

from .protocols import Curvature, Metric
from .solver_settings import ConjugateGradients, DirectSolver

Solver = ConjugateGradients | DirectSolver


class Search:
    """A rule for which γ to try and accept. Its subclasses are in `full_batch/searches/`."""

    follows_paper: ClassVar[bool] = False  # Whether it is one of the paper's, to the letter.
    adapts_gamma: ClassVar[bool] = True

    def run(self, model: Any, gamma: float) -> tuple[Any, float]:
        """Search on a `LocalModel`. Return the accepted `Trial` or None, and the next step's γ."""
        raise NotImplementedError


@dataclass(frozen=True)
class Options:
    """A `solver` of None is chosen at each step."""

    curvature: str | Curvature
    metric: str | Tensor | Metric
    solver: Solver | None
    search: Search
    gamma: float
    stochastic: bool | None
    process_group: "dist.ProcessGroup | None"
    history_size: int | None = None
    max_iter: int = 1
    max_eval: int | None = None
    tolerance_grad: float | None = None
    tolerance_change: float | None = None
    line_search_fn: str | None = None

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

    @property
    def follows_paper(self) -> bool:
        """True of any named search."""
        return self.search.follows_paper

    @property
    def declared_stochastic(self) -> bool | None:
        """Whether the options say that the closure gives mini-batches. None leaves it open."""
        return False if self.follows_paper else self.stochastic

    @property
    def adapts_gamma(self) -> bool:
        return self.search.adapts_gamma

    @property
    def solves_each_batch(self) -> bool:
        """Whether a part was named that the step from gradients alone does not have."""
        named = self.curvature != "auto" or self.solver is not None
        return named or not isinstance(self.metric, str)

    @property
    def solves_batches_by_cg(self) -> bool:
        """Whether those parts fit the mini-batch step, which has running factors for its B."""
        is_direct = isinstance(self.solver, DirectSolver) or self.curvature == "secant"
        return self.solves_each_batch and isinstance(self.metric, str) and not is_direct

    @property
    def fixes_curvature(self) -> bool:
        """Whether secant and Newton steps may not stand in for each other."""
        return self.follows_paper or self.curvature != "auto" or self.solver is not None
