"""How ours, SciPy and L-BFGS solve a small nonlinear least-squares problem, min ‖r(x)‖²."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torch_gnr import GradRegNewton

Residual = Callable[[Tensor], Tensor]
"""Maps x, (variables,), to r(x), (residuals,)."""

_SCIPY_TOLERANCE = 1e-15  # About the tightest that float64 allows.
_SCIPY_MOST_EVALUATIONS = 5000
_LBFGS_MOST_ITERATIONS = 300
# The loss is scaled to start here, since L-BFGS's curvature test has an absolute threshold.
_LBFGS_FIRST_LOSS = 1e6


class Solution(NamedTuple):
    """Where a solver stopped, and how many Jacobians it computed on the way."""

    x: Tensor
    jacobian_count: int


def solve_with_ours(residual: Residual, start: Tensor) -> Solution:
    """Solve with GradRegNewton on its defaults. Each step counts as one Jacobian."""
    x = start.clone().requires_grad_()
    reports = GradRegNewton([x]).minimize(lambda: residual(x).square().sum(), progress=False)
    return Solution(x.detach(), jacobian_count=len(reports))


def solve_with_scipy(residual: Residual, start: Tensor) -> Solution:
    """Solve with SciPy's trust-region reflective method, which gets its Jacobians from PyTorch."""
    with np.errstate(all="ignore"):
        fit = scipy.optimize.least_squares(
            lambda x: residual(torch.from_numpy(x)).numpy(),
            start.numpy(),
            jac=lambda x: torch.func.jacrev(residual)(torch.from_numpy(x)).numpy(),
            ftol=_SCIPY_TOLERANCE,
            xtol=_SCIPY_TOLERANCE,
            gtol=_SCIPY_TOLERANCE,
            max_nfev=_SCIPY_MOST_EVALUATIONS,
        )
    return Solution(torch.from_numpy(fit.x), jacobian_count=fit.njev)


def solve_with_lbfgs(residual: Residual, start: Tensor) -> Solution:
    """Solve with PyTorch's L-BFGS, which needs no Jacobians."""
    x = start.clone().requires_grad_()
    loss_scale = _LBFGS_FIRST_LOSS / float(residual(start).square().sum())

    def closure() -> Tensor:
        x.grad = None
        loss = loss_scale * residual(x).square().sum()
        loss.backward()
        return loss

    optimizer = torch.optim.LBFGS(
        [x],
        max_iter=_LBFGS_MOST_ITERATIONS,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )
    with contextlib.suppress(IndexError):  # Its line search can run off the end after a NaN.
        optimizer.step(closure)
    return Solution(x.detach(), jacobian_count=0)


def fit_rows_with_scipy(
    model: Callable[..., Any], x: np.ndarray, y: np.ndarray, guess: list[float]
) -> None:
    """Call SciPy's `curve_fit` on each row of `y`, (fits, points), and discard the answers."""
    for row in y:
        with contextlib.suppress(RuntimeError):  # It raises this if a fit does not converge.
            scipy.optimize.curve_fit(model, x, row, guess)
