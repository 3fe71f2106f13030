"""Hard physics-informed problems, in float64, with reference solutions that use no network."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.special import roots_hermite, softmax
from torch import Tensor, nn

from benchmarks.problems.fits import Fit, derivative
from benchmarks.problems.networks import stack

Field = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Equation:
    """On the box from `low` to `high`. With three `sides`, the second coordinate is time.

    `crowding` draws the points towards x = 0, where a shock would otherwise fall between them.
    `edge_weight` keeps a network from solving the equation with the wrong initial values.
    `frequency` scales the first layer, without which no optimizer finds a fast wave.
    """

    residuals: Callable[[Tensor, Tensor], list[Tensor]]
    solution: Field
    low: tuple[float, float]
    high: tuple[float, float]
    sides: int = 4
    outputs: int = 1
    crowding: float = 0.0
    edge_weight: float = 1.0
    frequency: float = 1.0


def _laplacian(slope: Tensor, points: Tensor) -> Tensor:
    return sum(derivative(slope[:, i], points)[:, i] for i in range(2))


_VISCOSITY = 0.01 / math.pi


def _burgers(u: Tensor, points: Tensor) -> list[Tensor]:
    u_x, u_t = derivative(u, points).unbind(1)
    return [u_t + u[:, 0] * u_x - _VISCOSITY * derivative(u_x, points)[:, 0]]


def burgers_solution(points: Tensor) -> Tensor:
    """From u = −sin πx: the Cole-Hopf formula, by Gauss-Hermite quadrature."""
    (nodes, weights), (x, t) = roots_hermite(200), points.numpy().T[..., None]
    y = np.pi * (x - 2 * np.sqrt(_VISCOSITY * t) * nodes)
    shares = softmax(np.log(weights) - np.cos(y) / (2 * np.pi * _VISCOSITY), axis=1)
    return torch.tensor(-(shares * np.sin(y)).sum(1, keepdims=True))


def _allen_cahn(u: Tensor, points: Tensor) -> list[Tensor]:
    u_x, u_t = derivative(u, points).unbind(1)
    return [u_t - 1e-3 * derivative(u_x, points)[:, 0] - 5 * (u - u**3)[:, 0]]


def allen_cahn_solution(points: Tensor) -> Tensor:
    """From u = x² cos πx, with u = −1 at both ends: central differences on 2,001 points."""
    grid, (x, t) = np.linspace(-1, 1, 2001), points.numpy().T

    def rate(_: float, u: np.ndarray) -> np.ndarray:
        return np.pad(1e-3 * np.diff(u, 2) * 1e6 + 5 * (u - u**3)[1:-1], 1)

    times, which = np.unique(t, return_inverse=True)
    states = solve_ivp(
        rate, (0, 1), grid**2 * np.cos(np.pi * grid), t_eval=times, rtol=1e-8, atol=1e-9
    ).y
    return torch.tensor(
        [[np.interp(place, grid, states[:, k])] for place, k in zip(x, which, strict=True)]
    )


def _standing_wave(points: Tensor) -> Tensor:
    return (math.pi * points[:, :1]).sin() * (4 * math.pi * points[:, 1:]).sin()


def _helmholtz(u: Tensor, points: Tensor) -> list[Tensor]:
    source = (1 - 17 * math.pi**2) * _standing_wave(points.detach())
    return [(_laplacian(derivative(u, points), points) + (u - source)[:, 0]) / math.pi**2]


_REYNOLDS = 40


def _kovasznay(fields: Tensor, points: Tensor) -> list[Tensor]:
    slopes = [derivative(field, points) for field in fields.unbind(1)]
    momenta = [
        (fields[:, :2] * slopes[i]).sum(1)
        + slopes[2][:, i]
        - _laplacian(slopes[i], points) / _REYNOLDS
        for i in range(2)
    ]
    return [*momenta, slopes[0][:, 0] + slopes[1][:, 1]]


def _kovasznay_solution(points: Tensor) -> Tensor:
    rate = _REYNOLDS / 2 - math.hypot(_REYNOLDS / 2, 2 * math.pi)
    decay, angle = (rate * points[:, 0]).exp(), 2 * math.pi * points[:, 1]
    fields = 1 - decay * angle.cos(), rate / (2 * math.pi) * decay * angle.sin(), (1 - decay**2) / 2
    return torch.stack(fields, 1)


EQUATIONS = {
    "Burgers": Equation(_burgers, burgers_solution, (-1, 0), (1, 1), sides=3, crowding=0.95),
    "Allen-Cahn": Equation(
        _allen_cahn, allen_cahn_solution, (-1, 0), (1, 1), sides=3, edge_weight=10
    ),
    "Helmholtz": Equation(_helmholtz, _standing_wave, (-1, -1), (1, 1), frequency=8),
    "Kovasznay": Equation(_kovasznay, _kovasznay_solution, (-0.5, -0.5), (1, 1.5), outputs=3),
}


def physics_fit(name: str, widths: tuple[int, ...], count: int, seed: int) -> Fit:
    """A tanh network on `count` quasi-random points, and 60 on each side."""
    equation, double = EQUATIONS[name], dict(dtype=torch.float64)
    torch.manual_seed(seed)
    model = stack([2, *widths, equation.outputs], nn.Tanh).double()
    for layer in model[::2]:
        nn.init.xavier_normal_(layer.weight, equation.frequency if layer is model[0] else 1.0)
    low, high = (torch.tensor(corner, **double) for corner in (equation.low, equation.high))
    along, ends = torch.linspace(0, 1, 60, **double), torch.tensor([0.0, 1], **double)
    edge = torch.cat(
        [torch.cartesian_prod(ends, along), torch.cartesian_prod(along, ends[: equation.sides - 2])]
    )
    inner = torch.quasirandom.SobolEngine(2, True, seed).draw(count, **double)
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 101, **double)] * 2)
    inner, edge, grid = (low + (high - low) * unit for unit in (inner, edge, grid))
    inner[:, 0] = inner[:, 0].lerp(inner[:, 0] ** 3, equation.crowding)
    known, truth = equation.solution(torch.cat([edge, grid])).split([len(edge), len(grid)])
    inner.requires_grad_()

    def residuals() -> list[Tensor]:
        misfit = equation.edge_weight * (model(edge) - known)
        return [*equation.residuals(model(inner), inner), misfit]

    @torch.no_grad()
    def error() -> float:
        return float((model(grid) - truth).norm() / truth.norm())

    return Fit(model, lambda _: sum(r.square().mean() for r in residuals()), error)
