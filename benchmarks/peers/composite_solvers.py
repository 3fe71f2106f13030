"""The solvers of scikit-learn and SciPy for linear fits with an L1 penalty or with bounds.

Each function takes a matrix A, (rows, variables), and targets b, (rows,). It sets a solver up,
which is not timed, and returns the call that is timed.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import lsq_linear, nnls
from sklearn.linear_model import Lasso, LogisticRegression

Solve = Callable[[], np.ndarray]
"""Solves the problem from scratch, and returns the coefficients x, (variables,)."""


def lasso_solver(matrix: np.ndarray, targets: np.ndarray, l1: float) -> Solve:
    """Return scikit-learn's solver for half the mean square of Ax − b, plus l1 ‖x‖₁."""
    estimator = Lasso(l1, fit_intercept=False, tol=1e-12, max_iter=10**5)
    return lambda: estimator.fit(matrix, targets).coef_


def l1_logistic_solver(matrix: np.ndarray, targets: np.ndarray, l1: float) -> Solve:
    """Return liblinear's solver for the summed logistic loss on the signs of b, plus l1 ‖x‖₁."""
    estimator = LogisticRegression(
        l1_ratio=1, C=1 / l1, solver="liblinear", fit_intercept=False, tol=1e-8
    )
    return lambda: estimator.fit(matrix, np.sign(targets)).coef_[0]


def non_negative_solver(matrix: np.ndarray, targets: np.ndarray) -> Solve:
    """Return SciPy's solver for least squares with x ≥ 0."""
    return lambda: nnls(matrix, targets)[0]


def box_solver(matrix: np.ndarray, targets: np.ndarray, bounds: tuple[float, float]) -> Solve:
    """Return SciPy's solver for least squares with a lower and an upper bound on x."""
    return lambda: lsq_linear(matrix, targets, bounds, method="bvls").x
