"""A linear model with few non-zero coefficients, for fits with an L1 penalty or with bounds."""

from dataclasses import dataclass

import torch
from torch import Tensor

from examples.support.problems import uniform_data
from torch_gnr import losses

_ROWS = 4000
_VARIABLES = 400
_NON_ZERO_COEFFICIENTS = 40


@dataclass(frozen=True)
class LinearProblem:
    """A matrix A and targets b, with the smooth losses of coefficients x, (variables,)."""

    matrix: Tensor  # (rows, variables)
    targets: Tensor  # (rows,)

    def squared_loss(self, x: Tensor) -> Tensor:
        """Return half the mean square of Ax − b."""
        return (self.matrix @ x - self.targets).square().mean() / 2

    def logistic_loss(self, x: Tensor) -> Tensor:
        """Return the summed logistic loss of Ax, with the signs of b as the labels."""
        return losses.logistic(-self.targets.sign() * (self.matrix @ x), "sum")


def sparse_linear_problem() -> LinearProblem:
    """Return correlated columns in float64, and noisy targets that depend on a tenth of them."""
    matrix, noise = uniform_data(_ROWS, _VARIABLES, seed=0)
    matrix += matrix[:, :1].clone() / 2  # Every column gets a share of the first.
    coefficients = torch.linspace(-1, 1, _NON_ZERO_COEFFICIENTS, dtype=matrix.dtype)
    targets = matrix[:, 1 : 1 + _NON_ZERO_COEFFICIENTS] @ coefficients + noise
    return LinearProblem(matrix, targets)
