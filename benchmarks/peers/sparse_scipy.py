"""SciPy's `least_squares` on a sparse problem, given the sparsity pattern of the Jacobian.

SciPy takes one flat vector of variables: all the parameter tensors, one after another.
"""

import time

import numpy as np
import torch
from scipy.optimize import least_squares
from scipy.sparse import csr_array
from torch import Tensor

from benchmarks.problems.sparse_least_squares import SparseProblem
from benchmarks.support.measuring import Curve


def _unflatten(vector: Tensor, parameters: list[Tensor]) -> list[Tensor]:
    """Return views of a flat vector that have the shapes of the parameters."""
    parts = vector.split([parameter.numel() for parameter in parameters])
    return [part.view_as(parameter) for part, parameter in zip(parts, parameters, strict=True)]


def _jacobian_pattern(problem: SparseProblem) -> csr_array:
    """Return a matrix, (residuals, variables), with ones where the Jacobian may be non-zero."""
    variable_count = sum(parameter.numel() for parameter in problem.parameters)
    variable_indices = _unflatten(torch.arange(variable_count), problem.parameters)
    looked_up = [
        variable_indices[lookup.parameter_index][lookup.row_indices] for lookup in problem.lookups
    ]
    columns_by_measurement = torch.cat(looked_up, 1)  # (measurements, variables of each)

    # All the residuals of a measurement depend on the same variables.
    residuals_per_measurement = problem.compute_residuals(*problem.parameters).shape[1]
    columns = columns_by_measurement.repeat_interleave(residuals_per_measurement, 0).numpy()
    residual_count, entries_per_row = columns.shape
    row_starts = np.arange(residual_count + 1) * entries_per_row
    return csr_array((np.ones(columns.size), columns.ravel(), row_starts))


def solve_sparse_with_scipy(problem: SparseProblem) -> tuple[Curve, float]:
    """Run SciPy to its end. Return the sum of squares at each evaluation, and the final one.

    Building the pattern is not timed.
    """
    pattern = _jacobian_pattern(problem)
    curve: Curve = []

    def flat_residuals(variables: np.ndarray) -> np.ndarray:
        parameters = _unflatten(torch.from_numpy(variables), problem.parameters)
        residuals = problem.compute_residuals(*parameters).flatten().numpy()
        curve.append((time.process_time() - start_time, float(residuals @ residuals)))
        return residuals

    start = torch.cat([parameter.flatten() for parameter in problem.parameters]).numpy()
    start_time = time.process_time()
    fit = least_squares(
        flat_residuals, start, jac_sparsity=pattern, x_scale="jac", ftol=problem.scipy_ftol
    )
    return curve, 2 * fit.cost  # SciPy's cost is half the sum of squares.
