"""A race against SciPy on two least-squares problems with sparse Jacobians, in float64.

SciPy is given the sparsity pattern, and ours finds it by itself.
"""

from collections.abc import Callable

import torch

from benchmarks.peers.sparse_scipy import solve_sparse_with_scipy
from benchmarks.problems.sparse_least_squares import SparseProblem, bundle_adjustment, pose_graph
from benchmarks.support.measuring import (
    Curve,
    Result,
    in_parallel,
    median_time_to_target,
    timed_curve,
)
from torch_gnr import GradRegNewton

_PROBLEMS = {"bundle adjustment": bundle_adjustment, "pose graph": pose_graph}
_TOLERANCE = 1e-6  # The target is this share above the sum of squares at which SciPy stops.
_TIME_LIMIT = 100  # Seconds for our run.


def _our_curve(problem: SparseProblem, target: float) -> Curve:
    """Run ours to the target, and return the sum of squares after each step."""
    parameters = [parameter.clone().requires_grad_() for parameter in problem.parameters]
    optimizer = GradRegNewton(parameters)

    def run(record_point: Callable[[], None]) -> None:
        optimizer.minimize(
            lambda: problem.compute_residuals(*parameters).square().sum(),
            callback=lambda _: record_point(),
            progress=False,
        )

    return timed_curve(run, lambda: optimizer.last_step.loss_after, target, _TIME_LIMIT)


def _race_on_problem(name: str) -> dict[str, object]:
    """Run SciPy, which sets the target, and then ours. Return the problem's row of the table."""
    torch.set_default_dtype(torch.float64)
    problem = _PROBLEMS[name]()
    scipy_curve, scipy_final_loss = solve_sparse_with_scipy(problem)
    target = scipy_final_loss * (1 + _TOLERANCE)
    our_seconds = median_time_to_target([_our_curve(problem, target)], target)
    scipy_seconds = median_time_to_target([scipy_curve], target)
    return {
        "problem": name,
        "variables": sum(parameter.numel() for parameter in problem.parameters),
        "ours, s": our_seconds,
        "SciPy, s": scipy_seconds,
        "ours ÷ SciPy": our_seconds / scipy_seconds,
    }


def sparse_fits(seeds: int) -> Result:
    """Time both to within a relative 10⁻⁶ of the value at which SciPy stops.

    The problems have no randomness, so each runs once.
    """
    return Result(in_parallel(_race_on_problem, _PROBLEMS))
