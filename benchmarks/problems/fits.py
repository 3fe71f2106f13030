"""Full-batch problems: a model, its loss on all the data, and the error that a race measures."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.problems.networks import MNIST_CLASSES, MNIST_PIXELS, build_mlp, cached_mnist
from examples.support.problems import centred_at_zero, uniform_data
from torch_gnr import losses

SOFTMAX_DECAY = 1e-4
SOFTMAX_OPTIMUM = 0.25992253  # The least loss on all of MNIST, with that weight decay included.


@dataclass(frozen=True)
class FullBatchProblem:
    """A full-batch problem.

    Attributes:
        model: Holds the parameters to optimise.
        loss: `loss(in_float64)` returns the loss without weight decay. The flag asks a float32
            model to compute the loss from its outputs in float64. A float64 model ignores it.
        error: Returns how far the current parameters are from a solution.
        data: The problem's tensors, for optimizers that take arrays and not a closure.
        weight_decay: The λ of a penalty λ/2·‖parameters‖², which the optimizer must add.
    """

    model: nn.Module
    loss: Callable[[bool], Tensor]
    error: Callable[[], float]
    data: tuple[Tensor, ...] = ()
    weight_decay: float = 0.0


def softmax(seed: int) -> FullBatchProblem:
    """Return softmax regression on MNIST. Its error is the gap to the optimal loss.

    The problem has no randomness, so seeds only repeat the timing.
    """
    images, labels, _, _ = cached_mnist()
    model = nn.Linear(MNIST_PIXELS, MNIST_CLASSES)
    nn.init.zeros_(model.weight)
    nn.init.zeros_(model.bias)

    def loss(in_float64: bool) -> Tensor:
        logits = model(images)
        return F.cross_entropy(logits.double() if in_float64 else logits, labels)

    @torch.no_grad()
    def error() -> float:
        squared_norm = sum(parameter.double().square().sum() for parameter in model.parameters())
        objective = loss(in_float64=True) + SOFTMAX_DECAY / 2 * squared_norm
        return float(objective) - SOFTMAX_OPTIMUM

    return FullBatchProblem(model, loss, error, data=(images, labels), weight_decay=SOFTMAX_DECAY)


def logsumexp(seed: int, mu: float) -> FullBatchProblem:
    """Return the soft maximum of Ax − b with smoothing `mu`, for a random A and b.

    A is shifted so that x = 0 is optimal. The error is the gap to the loss there.
    """
    rows = 1000
    columns = 500
    matrix, offsets = uniform_data(rows, columns, seed)
    matrix = centred_at_zero(matrix, offsets, mu)
    model = nn.ParameterList([torch.ones(columns, dtype=torch.float64)])
    optimum = float(losses.soft_maximum(-offsets, mu))

    def loss(in_float64: bool) -> Tensor:
        return losses.soft_maximum(matrix @ model[0] - offsets, mu)

    def error() -> float:
        return loss(in_float64=True).item() - optimum

    return FullBatchProblem(model, loss, error, data=(matrix,))


def derivative(u: Tensor, points: Tensor) -> Tensor:
    """Return the gradient of `u` at each of `points`, with a graph for further derivatives.

    `points` and the result have shape (n, dimensions). `u` has one value for each point, which
    must depend on that point alone.
    """
    return torch.autograd.grad(u.sum(), points, create_graph=True)[0]


def laplacian(gradient: Tensor, points: Tensor) -> Tensor:
    """Return Δu, of shape (n,), from the gradient of u at `points`, both of shape (n, 2)."""
    return sum(derivative(gradient[:, axis], points)[:, axis] for axis in range(2))


def relative_error(prediction: Tensor, reference: Tensor) -> float:
    """Return the relative L2 error of `prediction`."""
    return float((prediction - reference).norm() / reference.norm())


def _poisson_solution(points: Tensor) -> Tensor:
    """Return sin πx · sin πy, of shape (n,), at points of shape (n, 2)."""
    return torch.sin(math.pi * points).prod(1)


def _unit_square_boundary(points_per_side: int) -> Tensor:
    """Return evenly spaced points on the unit square's sides, of shape (4·points_per_side, 2)."""
    along = torch.linspace(0, 1, points_per_side, dtype=torch.float64)
    zeros = torch.zeros_like(along)
    ones = torch.ones_like(along)
    sides = [(zeros, along), (ones, along), (along, zeros), (along, ones)]
    return torch.cat([torch.stack(coordinates, 1) for coordinates in sides])


def poisson(seed: int) -> FullBatchProblem:
    """Return a physics-informed network for −Δu = 2π² sin πx sin πy on the unit square.

    The error is the relative L2 error on a grid that is finer than the collocation points.
    """
    torch.manual_seed(seed)
    model = build_mlp([2, 32, 32, 1], nn.Tanh).double()

    interior_axis = torch.linspace(0, 1, 32, dtype=torch.float64)[1:-1]
    interior = torch.cartesian_prod(interior_axis, interior_axis).requires_grad_()
    boundary = _unit_square_boundary(points_per_side=30)
    boundary_values = _poisson_solution(boundary)
    grid_axis = torch.linspace(0, 1, 101, dtype=torch.float64)
    grid = torch.cartesian_prod(grid_axis, grid_axis)
    reference = _poisson_solution(grid)

    def loss(in_float64: bool) -> Tensor:
        gradient = derivative(model(interior)[:, 0], interior)
        residuals = laplacian(gradient, interior) + 2 * math.pi**2 * _poisson_solution(interior)
        equation_loss = residuals.square().mean()
        boundary_loss = (model(boundary)[:, 0] - boundary_values).square().mean()
        return equation_loss + boundary_loss

    @torch.no_grad()
    def error() -> float:
        return relative_error(model(grid)[:, 0], reference)

    return FullBatchProblem(model, loss, error)


def regression(seed: int) -> FullBatchProblem:
    """Return the fit of a small tanh network to sinc(10x). Its error is the mean squared error."""
    torch.manual_seed(seed)
    model = build_mlp([1, 20, 20, 1], nn.Tanh).double()
    x = torch.linspace(-1, 1, 20_000, dtype=torch.float64)[:, None]
    y = torch.sinc(10 * x)

    def loss(in_float64: bool) -> Tensor:
        return F.mse_loss(model(x), y)

    def error() -> float:
        return loss(in_float64=True).item()

    return FullBatchProblem(model, loss, error, data=(x, y))
