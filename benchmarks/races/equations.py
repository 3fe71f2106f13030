"""Races on small least-squares problems: NIST's certified fits, and hard systems of equations.

The problems are deterministic, so the races ignore `seeds`.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks.peers.least_squares_solvers import (
    Residual,
    Solution,
    solve_with_lbfgs,
    solve_with_ours,
    solve_with_scipy,
)
from benchmarks.problems import nist_problems
from benchmarks.problems.systems import SYSTEMS
from benchmarks.support.measuring import Result

_SOLVERS = {"ours": solve_with_ours, "SciPy trf": solve_with_scipy, "L-BFGS": solve_with_lbfgs}
_REQUIRED_DIGITS = 6  # A NIST fit is solved if each parameter has so many certified digits.
_ROOT_TOLERANCE = 1e-10  # A system is solved if its residual's norm is under this.
_START_FACTORS = (1, 10, 100)  # Each system starts from these multiples of its usual point.
_MOST_LISTED_MISSES = 7


class _Case(NamedTuple):
    """A problem with one starting point, and the test of a solver's answer."""

    residual: Residual
    start: Tensor
    is_solved_by: Callable[[Tensor], bool]


def _solver_row(
    name: str, cases: dict[str, _Case], solutions: dict[str, Solution], seconds: float
) -> dict[str, object]:
    """Return one solver's row of the table, from its solution of each case.

    Our optimizer computes one Jacobian in each step, so its Jacobians are counted as its steps.
    """
    missed = [title for title, case in cases.items() if not case.is_solved_by(solutions[title].x)]
    jacobian_count = sum(solution.jacobian_count for solution in solutions.values())
    return {
        "optimizer": name,
        f"solved, of {len(cases)}": len(cases) - len(missed),
        "Jacobians": jacobian_count if jacobian_count else "–",
        "seconds": seconds,
        "missed": ", ".join(missed) if len(missed) <= _MOST_LISTED_MISSES else "many",
    }


def _compare_solvers(cases: dict[str, _Case]) -> Result:
    """Run each solver once on each case, and give its total CPU time and the cases that it missed.

    The solvers take turns on each case, so that a slow spell of the machine hits all alike.
    """
    first_case = next(iter(cases.values()))
    for solve in _SOLVERS.values():  # One-time imports are not timed.
        solve(first_case.residual, first_case.start)

    seconds = dict.fromkeys(_SOLVERS, 0.0)
    solutions: dict[str, dict[str, Solution]] = {name: {} for name in _SOLVERS}
    for title, case in cases.items():
        for name, solve in _SOLVERS.items():
            start_time = time.process_time()
            solutions[name][title] = solve(case.residual, case.start)
            seconds[name] += time.process_time() - start_time
    return Result([_solver_row(name, cases, solutions[name], seconds[name]) for name in _SOLVERS])


def _has_certified_digits(problem: nist_problems.Problem, parameters: Tensor) -> bool:
    """Tell whether every parameter agrees closely enough with NIST's certified value."""
    return problem.correct_digits(parameters) >= _REQUIRED_DIGITS


def nist(seeds: int) -> Result:
    """Compare the solvers on NIST's 27 nonlinear regressions, each from its two starts."""
    cases = {}
    for name in nist_problems.MODELS:
        problem = nist_problems.load(name)
        for number, start in enumerate(problem.starts, 1):
            cases[f"{name} start {number}"] = _Case(
                residual=problem.residual,
                start=start,
                is_solved_by=partial(_has_certified_digits, problem),
            )
    return _compare_solvers(cases)


def _is_root(residual: Residual, x: Tensor) -> bool:
    """Tell whether the residual all but vanishes at x."""
    return bool(residual(x).norm() < _ROOT_TOLERANCE)


def systems(seeds: int) -> Result:
    """Compare the solvers on singular and badly scaled systems, from near and far starts."""
    cases = {}
    for name, (residual, usual_start) in SYSTEMS.items():
        for factor in _START_FACTORS:
            cases[f"{name} ×{factor}"] = _Case(
                residual=residual,
                start=factor * torch.tensor(usual_start, dtype=torch.float64),
                is_solved_by=partial(_is_root, residual),
            )
    return _compare_solvers(cases)
