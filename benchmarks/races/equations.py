"""Small least-squares problems: NIST's certified fits, and hard systems of equations."""

import contextlib
import time
from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from benchmarks.problems import nist_problems
from benchmarks.problems.systems import SYSTEMS
from benchmarks.support.measuring import Result
from torch_gnr import GradRegNewton

Residual = Callable[[Tensor], Tensor]


def _ours(residual: Residual, start: Tensor) -> tuple[Tensor, int]:
    x = start.clone().requires_grad_()
    reports = GradRegNewton([x]).minimize(lambda: residual(x).square().sum(), progress=False)
    return x.detach(), len(reports)


def _scipy(residual: Residual, start: Tensor) -> tuple[Tensor, int]:
    with np.errstate(all="ignore"):
        fit = least_squares(
            lambda x: residual(torch.from_numpy(x)).numpy(),
            start.numpy(),
            lambda x: torch.func.jacrev(residual)(torch.from_numpy(x)).numpy(),
            **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15),
            max_nfev=5000,
        )
    return torch.from_numpy(fit.x), fit.njev


def _lbfgs(residual: Residual, start: Tensor) -> tuple[Tensor, int]:
    x = start.clone().requires_grad_()
    scale = 1e6 / float(residual(start).square().sum())

    def closure() -> Tensor:
        x.grad = None
        (loss := scale * residual(x).square().sum()).backward()
        return loss

    settings = dict(tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe")
    with contextlib.suppress(IndexError):  # Its line search can run off the end after a NaN.
        torch.optim.LBFGS([x], max_iter=300, **settings).step(closure)
    return x.detach(), 0


def _compare(cases: dict[str, tuple[Residual, Tensor, Callable[[Tensor], bool]]]) -> Result:
    """The solvers take turns on each case, so that a slow spell of the machine hits all alike."""
    solvers = {"ours": _ours, "SciPy trf": _scipy, "L-BFGS": _lbfgs}
    seconds = dict.fromkeys(solvers, 0.0)
    ends: dict[str, dict[str, tuple[Tensor, int]]] = {name: {} for name in solvers}
    for solve in solvers.values():  # One-time imports are not timed.
        solve(*next(iter(cases.values()))[:2])
    for case, (residual, x, _) in cases.items():
        for name, solve in solvers.items():
            start = time.process_time()
            ends[name][case] = solve(residual, x)
            seconds[name] += time.process_time() - start

    result = Result()
    for name in solvers:
        missed = [case for case, (x, _) in ends[name].items() if not cases[case][2](x)]
        row = {"optimizer": name, f"solved, of {len(cases)}": len(cases) - len(missed)}
        row["Jacobians"] = sum(count for _, count in ends[name].values()) or "–"
        row["seconds"] = seconds[name]
        result.rows.append({**row, "missed": ", ".join(missed) if len(missed) < 8 else "many"})
    return result


def nist(seeds: int) -> Result:
    problems = {name: nist_problems.load(name) for name in nist_problems.MODELS}
    return _compare(
        {
            f"{name} start {number}": (p.residual, start, lambda b, p=p: p.digits(b) >= 6)
            for name, p in problems.items()
            for number, start in enumerate(p.starts, 1)
        }
    )


def systems(seeds: int) -> Result:
    return _compare(
        {
            f"{name} ×{factor}": (
                residual,
                factor * torch.tensor(start, dtype=torch.float64),
                lambda x, residual=residual: bool(residual(x).norm() < 1e-10),
            )
            for name, (residual, start) in SYSTEMS.items()
            for factor in (1, 10, 100)
        }
    )
