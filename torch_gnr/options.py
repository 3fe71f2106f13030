"""The options that apply to the whole optimizer, rather than to one parameter group.

`arguments.py` makes them from the constructor's arguments. The full-batch stepper and the
mini-batch stepper both read them.

A step d solves (H + λB)·d = −g, for the gradient g, the *curvature* H, and the *metric* or
preconditioner B. The damping is λ = ⟨g, B⁻¹g⟩^½/γ, so the radius γ limits the step's length.
"""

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
    """The base class of the rules that choose which values of γ to try, and which to accept.

    A search has the role that a line search has in L-BFGS. The subclasses are in
    `full_batch/searches/`.
    """

    follows_paper: ClassVar[bool] = False  # Whether it is one of the paper's rules, to the letter.
    adapts_gamma: ClassVar[bool] = True  # False if γ stays at the constructor's value.

    def run(self, model: Any, gamma: float) -> tuple[Any, float]:
        """Search for a step on a `LocalModel`, starting from `gamma`.

        Return the accepted `Trial`, or None if there is none, and the γ for the next step.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class Options:
    """The validated arguments of `GradRegNewton`, whose docstring explains each field.

    `solver` and `search` are objects here, even if the user gave their names. A `solver` of None
    stands for "auto": one is chosen at each step.
    """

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
        """Copy the curvature and the metric, and share the rest, including the process group."""
        mutable_fields = {"curvature": self.curvature, "metric": self.metric}
        return replace(self, **copy.deepcopy(mutable_fields, memo))  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, object]:
        """Return the fields to pickle. A process group cannot be, so it is left out."""
        if self.process_group is not None:
            warnings.warn(
                "A process_group cannot be pickled, so the unpickled optimizer will not average "
                "over it. Save state_dict(), and load that into an optimizer that has the group.",
                stacklevel=1,
            )
        return {**vars(self), "process_group": None}

    @property
    def follows_paper(self) -> bool:
        """Whether the search is one of the paper's, as every search but "auto" is."""
        return self.search.follows_paper

    @property
    def declared_stochastic(self) -> bool | None:
        """Whether the options say that the closure gives mini-batches. None means to detect it.

        The paper's searches treat every batch as the full batch, whatever `stochastic` says.
        """
        return False if self.follows_paper else self.stochastic

    @property
    def adapts_gamma(self) -> bool:
        """Whether the search may change γ, as every search but "fixed" does."""
        return self.search.adapts_gamma

    @property
    def solves_each_batch(self) -> bool:
        """Whether even a mini-batch step must solve a linear system on its batch.

        That is so if the user chose a curvature or a solver, or passed a metric as a tensor or an
        object. The ordinary mini-batch update, which reads only gradients, cannot use those.
        """
        has_chosen_curvature_or_solver = self.curvature != "auto" or self.solver is not None
        return has_chosen_curvature_or_solver or not isinstance(self.metric, str)

    @property
    def solves_batches_by_cg(self) -> bool:
        """Whether the mini-batch stepper can do the solve of `solves_each_batch` itself.

        It has only conjugate gradients, and its running preconditioner is the only metric B.
        """
        needs_direct_solve = isinstance(self.solver, DirectSolver) or self.curvature == "secant"
        return self.solves_each_batch and isinstance(self.metric, str) and not needs_direct_solve

    @property
    def fixes_curvature(self) -> bool:
        """Whether the options forbid changing the curvature during a run.

        That includes switching between secant (quasi-Newton) steps and Newton steps.
        """
        return self.follows_paper or self.curvature != "auto" or self.solver is not None
