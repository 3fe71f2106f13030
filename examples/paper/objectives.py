"""Build a problem's loss, starting point and optimal value from its settings."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from examples.support import problems
from examples.support.mnist import load_mnist
from torch_gnr import GradRegNewton, losses

from . import settings

_DEFAULT_RANDOM_ROWS = 1000
_LOGISTIC_REFERENCE_STEPS = 60  # For the run that finds the optimum, which has no closed form.


class Objective(NamedTuple):
    """A function of one float64 vector to minimise.

    Attributes:
        title: Names the problem in plots and printed output.
        loss: The function f.
        start: The starting point.
        optimum: The least value f*.
        gram: AᵀA with a small ridge, for use as a metric, if the problem has a data matrix A.
    """

    title: str
    loss: Callable[[Tensor], Tensor]
    start: Tensor
    optimum: float = 0.0
    gram: Tensor | None = None


def build_objective(problem: settings.Problem) -> Objective:
    """Return the objective that one entry of an experiment's `problems` describes."""
    if isinstance(problem, settings.DataProblem):
        return _data_objective(problem)
    if problem.kind == "chebyshev":
        return _chebyshev_objective(problem)
    return _rosenbrock_objective(problem)


def _fixed_uniform_vector(size: int) -> Tensor:
    """Return a vector that is uniform in [−1, 1], and the same in every run."""
    _, vector = problems.uniform_data(size, 0, seed=1)
    return vector


def _load_data(problem: settings.DataProblem) -> tuple[Tensor, Tensor]:
    """Return the matrix A of shape (rows, columns) and the targets b of shape (rows,)."""
    if problem.data == "random":
        rows = _DEFAULT_RANDOM_ROWS if problem.rows is None else problem.rows
        return problems.uniform_data(rows, problem.columns, seed=0)
    if problem.data == "mnist":
        matrix, targets, _, _ = load_mnist()
    else:
        matrix, targets = problems.read_libsvm(problems.data_folder() / "libsvm" / problem.data)
    return matrix[: problem.rows].double(), targets[: problem.rows].double()


def _data_objective(
    problem: settings.SoftMaximum | settings.PowerNorm | settings.Logistic,
) -> Objective:
    """Return a loss of the linear model Ax against the targets b, with its optimal value."""
    matrix, targets = _load_data(problem)
    rows, columns = matrix.shape
    title = f"{problem.data} {rows}×{columns}"

    def loss(x: Tensor) -> Tensor:
        if problem.kind == "soft_maximum":
            return losses.soft_maximum(matrix @ x - targets, problem.mu)
        if problem.kind == "power_norm":
            return losses.power_norm(matrix @ x - targets, problem.p)
        return losses.logistic(-targets.sign() * (matrix @ x), "sum")

    if problem.kind == "soft_maximum":
        title = f"{title}, μ = {problem.mu:g}"
        matrix = problems.centred_at_zero(matrix, targets, problem.mu)
        minimiser = torch.zeros_like(matrix[0])
    elif problem.kind == "power_norm":
        title = f"{title}, p = {problem.p:g}"
        # Every power of the residual's norm is least at the least-squares solution.
        minimiser = torch.linalg.lstsq(matrix, targets[:, None], driver="gelsd").solution[:, 0]
    else:
        minimiser = torch.zeros_like(matrix[0], requires_grad=True)
        optimizer = GradRegNewton([minimiser])
        optimizer.minimize(lambda: loss(minimiser), _LOGISTIC_REFERENCE_STEPS, progress=False)

    start = torch.ones_like(minimiser)
    if problem.data != "random":
        # Every row of mushrooms has the same sum, which would make a start of ones optimal.
        start += _fixed_uniform_vector(len(start))
    return Objective(
        title, loss, start, optimum=loss(minimiser).item(), gram=problems.ridged_gram(matrix)
    )


def _chebyshev_objective(problem: settings.Chebyshev) -> Objective:
    """Return a power of the norm of the Chebyshev residuals, from a random start in [0, 1]ᵈ."""

    def loss(x: Tensor) -> Tensor:
        return losses.power_norm(problems.chebyshev(x), problem.p)

    start = (_fixed_uniform_vector(problem.dimension) + 1) / 2
    return Objective(f"Chebyshev, d = {problem.dimension}, p = {problem.p:g}", loss, start)


def _rosenbrock_objective(problem: settings.Rosenbrock) -> Objective:
    """Return Rosenbrock's function, or a power of the norm of its residuals, from (−2, 2)."""

    def plain_loss(x: Tensor) -> Tensor:
        return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2

    def residual_loss(x: Tensor) -> Tensor:
        return losses.power_norm(problems.rosenbrock(x), problem.p)

    start = torch.tensor([-2.0, 2.0], dtype=torch.float64)
    if problem.p is None:
        return Objective("Rosenbrock", plain_loss, start)
    return Objective(f"Rosenbrock, p = {problem.p:g}", residual_loss, start)
