"""The full-batch workloads: parameters, a loss on all the data, and the error to bring down."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.problems.networks import digits, stack
from examples.support.problems import centred_at_zero, uniform_data
from torch_gnr import losses

SOFTMAX_DECAY, SOFTMAX_OPTIMUM = 1e-4, 0.25992253


@dataclass(frozen=True)
class Fit:
    """`loss(precise)` is computed in float64 if asked. `data` is for peers that take arrays."""

    model: nn.Module
    loss: Callable[[bool], Tensor]
    error: Callable[[], float]
    data: tuple[Tensor, ...] = ()
    weight_decay: float = 0.0


def softmax(seed: int) -> Fit:
    """The problem has no randomness, so seeds only repeat the timing."""
    images, labels = digits()[:2]
    model = nn.Linear(784, 10)
    nn.init.zeros_(model.weight), nn.init.zeros_(model.bias)

    def loss(precise: bool) -> Tensor:
        logits = model(images)
        return F.cross_entropy(logits.double() if precise else logits, labels)

    @torch.no_grad()
    def error() -> float:
        squares = sum(p.double().square().sum() for p in model.parameters())
        return float(loss(True) + SOFTMAX_DECAY / 2 * squares) - SOFTMAX_OPTIMUM

    return Fit(model, loss, error, (images, labels), SOFTMAX_DECAY)


def logsumexp(seed: int, mu: float) -> Fit:
    matrix, offsets = uniform_data(1000, 500, seed)
    matrix = centred_at_zero(matrix, offsets, mu)
    model = nn.ParameterList([torch.ones(500, dtype=torch.float64)])
    optimum = float(losses.soft_maximum(-offsets, mu))

    def loss(precise: bool) -> Tensor:
        return losses.soft_maximum(matrix @ model[0] - offsets, mu)

    return Fit(model, loss, lambda: loss(True).item() - optimum, (matrix,))


def derivative(u: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(u.sum(), points, create_graph=True)[0]


def _physics(
    seed: int,
    equation: Callable[[Tensor, Tensor], Tensor],
    solution: Callable[[Tensor], Tensor],
    sides: int = 4,
) -> Fit:
    """A PINN on the unit square. With three sides, the second coordinate is time."""
    torch.manual_seed(seed)
    model = stack([2, 32, 32, 1], nn.Tanh).double()
    axis = torch.linspace(0, 1, 32, dtype=torch.float64)[1:-1]
    inner = torch.cartesian_prod(axis, axis).requires_grad_()
    along, zeros = torch.linspace(0, 1, 30, dtype=torch.float64), torch.zeros_like(axis)
    edges = [(zeros, along), (zeros + 1, along), (along, zeros), (along, zeros + 1)]
    edge = torch.cat([torch.stack(pair, 1) for pair in edges[:sides]])
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 101, dtype=torch.float64)] * 2)
    known, truth = solution(edge), solution(grid)

    def loss(precise: bool) -> Tensor:
        residual = equation(model(inner)[:, 0], inner)
        return residual.square().mean() + (model(edge)[:, 0] - known).square().mean()

    @torch.no_grad()
    def error() -> float:
        return float((model(grid)[:, 0] - truth).norm() / truth.norm())

    return Fit(model, loss, error)


def _bump(points: Tensor) -> Tensor:
    return torch.sin(math.pi * points).prod(1)


def poisson(seed: int) -> Fit:
    def equation(u: Tensor, points: Tensor) -> Tensor:
        slope = derivative(u, points)
        laplacian = sum(derivative(slope[:, i], points)[:, i] for i in range(2))
        return laplacian + 2 * math.pi**2 * _bump(points)

    return _physics(seed, equation, _bump)


def regression(seed: int) -> Fit:
    torch.manual_seed(seed)
    model = stack([1, 20, 20, 1], nn.Tanh).double()
    x = torch.linspace(-1, 1, 20_000, dtype=torch.float64)[:, None]
    y = torch.sinc(10 * x)

    def loss(precise: bool) -> Tensor:
        return F.mse_loss(model(x), y)

    return Fit(model, loss, lambda: loss(True).item(), (x, y))
