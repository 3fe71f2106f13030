"""GradRegNewton's `l1` and `bounds`, beside the solvers that were written for each problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks.peers import composite_solvers
from benchmarks.problems.composite import LinearProblem, sparse_linear_problem
from benchmarks.support.measuring import Result, median_seconds
from torch_gnr import GradRegNewton

_LASSO_PENALTY = 0.01
_LOGISTIC_PENALTY = 20.0
_BOX = (-0.25, 0.5)
_PEER_DECIMALS = 14  # A peer's coefficient may miss its bound by a rounding error.


class _Case(NamedTuple):
    """One problem, as ours and as its peer are given it."""

    name: str
    smooth_loss: Callable[[Tensor], Tensor]
    options: dict[str, Any]  # GradRegNewton's `l1` or `bounds`.
    peer_name: str
    solve_with_peer: composite_solvers.Solve


def _cases(problem: LinearProblem) -> list[_Case]:
    """Return the four fits to the problem's data."""
    matrix = problem.matrix.numpy()
    targets = problem.targets.numpy()
    return [
        _Case(
            name="lasso",
            smooth_loss=problem.squared_loss,
            options={"l1": _LASSO_PENALTY},
            peer_name="scikit-learn",
            solve_with_peer=composite_solvers.lasso_solver(matrix, targets, _LASSO_PENALTY),
        ),
        _Case(
            name="L1 logistic",
            smooth_loss=problem.logistic_loss,
            options={"l1": _LOGISTIC_PENALTY},
            peer_name="liblinear",
            solve_with_peer=composite_solvers.l1_logistic_solver(
                matrix, targets, _LOGISTIC_PENALTY
            ),
        ),
        _Case(
            name="non-negative",
            smooth_loss=problem.squared_loss,
            options={"bounds": (0, None)},
            peer_name="SciPy nnls",
            solve_with_peer=composite_solvers.non_negative_solver(matrix, targets),
        ),
        _Case(
            name="box",
            smooth_loss=problem.squared_loss,
            options={"bounds": _BOX},
            peer_name="SciPy bvls",
            solve_with_peer=composite_solvers.box_solver(matrix, targets, _BOX),
        ),
    ]


def _have_same_active_set(case: _Case, our_x: np.ndarray, peer_x: np.ndarray) -> bool:
    """Tell whether the same coefficients of both solutions are at a bound, or for L1 at zero."""
    bounds = case.options.get("bounds", [0])
    active_values = [bound for bound in bounds if bound is not None]
    our_active_set = np.isin(our_x, active_values)
    peer_active_set = np.isin(peer_x.round(_PEER_DECIMALS), active_values)
    return np.array_equal(our_active_set, peer_active_set)


def _compare(problem: LinearProblem, case: _Case, repeats: int) -> dict[str, object]:
    """Solve one case with ours and with its peer, and return its row of the table."""

    def solve_with_ours() -> np.ndarray:
        x = torch.zeros_like(problem.matrix[0], requires_grad=True)
        GradRegNewton([x], **case.options).minimize(lambda: case.smooth_loss(x), progress=False)
        return x.detach().numpy()

    our_x = solve_with_ours()
    peer_x = case.solve_with_peer()
    has_same_active_set = _have_same_active_set(case, our_x, peer_x)
    our_seconds, peer_seconds = median_seconds(
        solve_with_ours, case.solve_with_peer, repeats=repeats
    )
    return {
        "problem": case.name,
        "peer": case.peer_name,
        "seconds": our_seconds,
        "peer's seconds": peer_seconds,
        "largest difference": float(abs(our_x - peer_x).max()),
        "same active set": has_same_active_set,
    }


def composite(seeds: int) -> Result:
    """Compare the times and the solutions. The data are fixed, so seeds only repeat the timing."""
    problem = sparse_linear_problem()
    return Result([_compare(problem, case, repeats=seeds) for case in _cases(problem)])
