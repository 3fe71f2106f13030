"""Five ways to fit many Gaussian spots at once: two of ours, and three peers.

Each takes the counts, (spots, 81), and the starting parameters, (spots, 5), which it may change.
It passes its parameters so far to `on_point` whenever it has new ones.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import leastsq
from torch import Tensor
from torchimize.functions import lsq_gna_parallel

from benchmarks.problems.spot_batch import (
    FIRST_GUESS,
    PIXELS,
    spot_brightness,
    spot_jacobians,
    spot_residuals,
)
from torch_gnr import GradRegNewton, curve_fit

PointCallback = Callable[[Tensor], None]
Fitter = Callable[[Tensor, Tensor, PointCallback], None]

_MOST_ITERATIONS = 30  # For both batched peers.
_FIRST_DAMPING = 1e-3
_DAMPING_FACTOR = 10  # The damping falls by this after a good step, and rises after a bad one.


def _fit_with_minimize(counts: Tensor, parameters: Tensor, on_point: PointCallback) -> None:
    """Run GradRegNewton on the sum of all spots' squared residuals."""
    optimizer = GradRegNewton([parameters.requires_grad_()])
    optimizer.minimize(
        lambda: spot_residuals(counts, parameters).square().sum(),
        callback=lambda _: on_point(parameters.detach()),
        progress=False,
    )


def _fit_with_curve_fit(counts: Tensor, parameters: Tensor, on_point: PointCallback) -> None:
    """Run our `curve_fit` from the common first guess to its own end, which is its only point."""
    on_point(curve_fit(spot_brightness, PIXELS, counts, FIRST_GUESS, progress=False).values)


def _fit_with_levenberg_marquardt(
    counts: Tensor, parameters: Tensor, on_point: PointCallback
) -> None:
    """Run a batched Levenberg-Marquardt method, in which each spot has its own damping λ.

    A step solves (JᵀJ + λ diag(JᵀJ)) d = Jᵀr, and moves by −d where that lowers the residual.
    """
    damping = torch.full((len(parameters),), _FIRST_DAMPING)
    residuals = spot_residuals(counts, parameters)
    for _ in range(_MOST_ITERATIONS):
        jacobians = spot_jacobians(counts, parameters)
        normal_matrices = jacobians.mT @ jacobians  # (spots, 5, 5)
        normal_matrices.diagonal(dim1=1, dim2=2).mul_(1 + damping[:, None])
        gradients = (residuals[:, None] @ jacobians)[:, 0]  # (spots, 5)
        trial = parameters - torch.linalg.solve(normal_matrices, gradients)
        trial_residuals = spot_residuals(counts, trial)

        is_better = trial_residuals.norm(dim=1) < residuals.norm(dim=1)  # (spots,)
        parameters = trial.where(is_better[:, None], parameters)
        residuals = trial_residuals.where(is_better[:, None], residuals)
        damping = (damping / _DAMPING_FACTOR).where(is_better, damping * _DAMPING_FACTOR)
        on_point(parameters)


def _fit_with_torchimize(counts: Tensor, parameters: Tensor, on_point: PointCallback) -> None:
    """Run torchimize's batched Gauss-Newton method, with full steps.

    Its Levenberg-Marquardt method stalls here, whatever the damping.
    """

    # It expects a second dimension, for several cost functions.
    def residuals(point: Tensor) -> Tensor:
        return spot_residuals(counts, point)[:, None]

    def jacobians(point: Tensor) -> Tensor:
        on_point(point)  # It has no callback, but asks for the Jacobians at each new point.
        return spot_jacobians(counts, point)[:, None]

    lsq_gna_parallel(parameters, residuals, jacobians, ftol=0, l=1, max_iter=_MOST_ITERATIONS)


def _fit_with_scipy_loop(counts: Tensor, parameters: Tensor, on_point: PointCallback) -> None:
    """Run SciPy's `leastsq` on one spot after another, from the common first guess."""

    def residuals(point: np.ndarray, spot_counts: np.ndarray) -> np.ndarray:
        return spot_brightness(PIXELS, *point, exp=np.exp) - spot_counts

    solutions = [leastsq(residuals, FIRST_GUESS, args=(row,))[0] for row in counts.numpy()]
    on_point(torch.tensor(np.array(solutions)))


SPOT_FITTERS: dict[str, Fitter] = {
    "ours": _fit_with_minimize,
    "ours, curve_fit": _fit_with_curve_fit,
    "Levenberg-Marquardt by hand": _fit_with_levenberg_marquardt,
    "torchimize": _fit_with_torchimize,
    "a loop over SciPy's leastsq": _fit_with_scipy_loop,
}
