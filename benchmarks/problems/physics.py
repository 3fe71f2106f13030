"""Hard problems for physics-informed networks (PINNs), in float64.

Each equation has a reference solution that uses no network. Throughout, `points` has shape (n, 2),
and holds (x, y) or (x, t). A solution or a network's output has shape (n, outputs).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.special import roots_hermite, softmax
from torch import Tensor, nn

from benchmarks.problems.fits import FullBatchProblem, derivative, laplacian, relative_error
from benchmarks.problems.networks import build_mlp

_POINTS_PER_SIDE = 60  # Where the boundary and initial values are imposed.
_GRID_POINTS_PER_AXIS = 101  # Where the error is measured.

_BURGERS_VISCOSITY = 0.01 / math.pi
_BURGERS_QUADRATURE_NODES = 200
_ALLEN_CAHN_DIFFUSION = 1e-3
_ALLEN_CAHN_REACTION = 5
_ALLEN_CAHN_MESH_POINTS = 2001  # On [−1, 1], these are h = 0.001 apart,
_ALLEN_CAHN_INVERSE_SQUARED_SPACING = 1e6  # which makes this 1/h².
_KOVASZNAY_REYNOLDS = 40


@dataclass(frozen=True)
class Equation:
    """A partial differential equation on a rectangle, and what a network needs to solve it.

    Attributes:
        residuals: Takes a network's outputs and their points, and returns a residual of shape (n,)
            for each equation of the system.
        solution: Returns the reference solution at given points.
        low: The rectangle's lower corner.
        high: Its upper corner.
        is_time_dependent: Whether the second coordinate is time. No values are then imposed at the
            final time.
        outputs: The number of unknown fields.
        shock_concentration: From 0 to 1, how far the collocation points move from x to x³. This
            draws them towards x = 0, where a shock would otherwise fall between them.
        boundary_weight: Multiplies the boundary's residuals. It keeps a network from solving the
            equation with the wrong initial values.
        first_layer_gain: Scales the first layer's initial weights, without which no optimizer finds
            a fast wave.
    """

    residuals: Callable[[Tensor, Tensor], list[Tensor]]
    solution: Callable[[Tensor], Tensor]
    low: tuple[float, float]
    high: tuple[float, float]
    is_time_dependent: bool = False
    outputs: int = 1
    shock_concentration: float = 0.0
    boundary_weight: float = 1.0
    first_layer_gain: float = 1.0


def _burgers_residuals(u: Tensor, points: Tensor) -> list[Tensor]:
    """Return the residual of Burgers' equation, uₜ + u·uₓ = ν·uₓₓ."""
    u_x, u_t = derivative(u, points).unbind(1)
    material_derivative = u_t + u[:, 0] * u_x
    u_xx = derivative(u_x, points)[:, 0]
    return [material_derivative - _BURGERS_VISCOSITY * u_xx]


def burgers_solution(points: Tensor) -> Tensor:
    """Return the solution from u = −sin πx: the Cole-Hopf formula, by Gauss-Hermite quadrature."""
    nodes, weights = roots_hermite(_BURGERS_QUADRATURE_NODES)
    x, t = points.numpy().T[..., None]  # Each (n, 1), to broadcast against the nodes.
    angles = np.pi * (x - 2 * np.sqrt(_BURGERS_VISCOSITY * t) * nodes)
    log_weights = np.log(weights) - np.cos(angles) / (2 * np.pi * _BURGERS_VISCOSITY)
    normalised_weights = softmax(log_weights, axis=1)
    return torch.tensor(-(normalised_weights * np.sin(angles)).sum(1, keepdims=True))


def _allen_cahn_residuals(u: Tensor, points: Tensor) -> list[Tensor]:
    """Return the residual of the Allen-Cahn equation, uₜ = 10⁻³·uₓₓ + 5(u − u³)."""
    u_x, u_t = derivative(u, points).unbind(1)
    u_xx = derivative(u_x, points)[:, 0]
    return [u_t - _ALLEN_CAHN_DIFFUSION * u_xx - _ALLEN_CAHN_REACTION * (u - u**3)[:, 0]]


def allen_cahn_solution(points: Tensor) -> Tensor:
    """Return the solution from u = x² cos πx with u = −1 at both ends, by central differences."""
    mesh = np.linspace(-1, 1, _ALLEN_CAHN_MESH_POINTS)
    initial_values = mesh**2 * np.cos(np.pi * mesh)

    def time_derivative(_: float, u: np.ndarray) -> np.ndarray:
        diffusion = _ALLEN_CAHN_DIFFUSION * np.diff(u, 2) * _ALLEN_CAHN_INVERSE_SQUARED_SPACING
        reaction = _ALLEN_CAHN_REACTION * (u - u**3)[1:-1]
        return np.pad(diffusion + reaction, 1)  # The two ends do not change.

    positions, times = points.numpy().T
    distinct_times, time_indices = np.unique(times, return_inverse=True)
    integration = solve_ivp(
        time_derivative, (0, 1), initial_values, t_eval=distinct_times, rtol=1e-8, atol=1e-9
    )
    states = integration.y  # (mesh points, distinct times)
    values = [
        np.interp(position, mesh, states[:, time_index])
        for position, time_index in zip(positions, time_indices, strict=True)
    ]
    return torch.tensor(values)[:, None]


def _helmholtz_solution(points: Tensor) -> Tensor:
    """Return the standing wave sin πx · sin 4πy."""
    return (math.pi * points[:, :1]).sin() * (4 * math.pi * points[:, 1:]).sin()


def _helmholtz_residuals(u: Tensor, points: Tensor) -> list[Tensor]:
    """Return the residual of Δu + u = (1 − 17π²)·sin πx · sin 4πy, divided by π²."""
    source = (1 - 17 * math.pi**2) * _helmholtz_solution(points.detach())
    residual = laplacian(derivative(u, points), points) + (u - source)[:, 0]
    return [residual / math.pi**2]


def _kovasznay_residuals(fields: Tensor, points: Tensor) -> list[Tensor]:
    """Return the residuals of the steady Navier-Stokes equations, for `fields` (v₁, v₂, p).

    These are two of momentum, v·∇vᵢ + ∂ᵢp − Δvᵢ/Re = 0, and one of continuity, ∇·v = 0.
    """
    gradients = [derivative(field, points) for field in fields.unbind(1)]
    *velocity_gradients, pressure_gradient = gradients

    residuals = []
    for axis, velocity_gradient in enumerate(velocity_gradients):
        advection = (fields[:, :2] * velocity_gradient).sum(1)
        inviscid_terms = advection + pressure_gradient[:, axis]
        viscous_term = laplacian(velocity_gradient, points) / _KOVASZNAY_REYNOLDS
        residuals.append(inviscid_terms - viscous_term)

    divergence = velocity_gradients[0][:, 0] + velocity_gradients[1][:, 1]
    return [*residuals, divergence]


def _kovasznay_solution(points: Tensor) -> Tensor:
    """Return the two velocities and the pressure of Kovasznay's flow behind a grid."""
    decay_rate = _KOVASZNAY_REYNOLDS / 2 - math.hypot(_KOVASZNAY_REYNOLDS / 2, 2 * math.pi)
    decay = (decay_rate * points[:, 0]).exp()
    angle = 2 * math.pi * points[:, 1]
    x_velocity = 1 - decay * angle.cos()
    y_velocity = decay_rate / (2 * math.pi) * decay * angle.sin()
    pressure = (1 - decay**2) / 2
    return torch.stack([x_velocity, y_velocity, pressure], 1)


EQUATIONS = {
    "Burgers": Equation(
        residuals=_burgers_residuals,
        solution=burgers_solution,
        low=(-1, 0),
        high=(1, 1),
        is_time_dependent=True,
        shock_concentration=0.95,
    ),
    "Allen-Cahn": Equation(
        residuals=_allen_cahn_residuals,
        solution=allen_cahn_solution,
        low=(-1, 0),
        high=(1, 1),
        is_time_dependent=True,
        boundary_weight=10,
    ),
    "Helmholtz": Equation(
        residuals=_helmholtz_residuals,
        solution=_helmholtz_solution,
        low=(-1, -1),
        high=(1, 1),
        first_layer_gain=8,
    ),
    "Kovasznay": Equation(
        residuals=_kovasznay_residuals,
        solution=_kovasznay_solution,
        low=(-0.5, -0.5),
        high=(1, 1.5),
        outputs=3,
    ),
}


def _map_to_domain(equation: Equation, unit_points: Tensor) -> Tensor:
    """Return points of the unit square, stretched to the equation's rectangle."""
    low = torch.tensor(equation.low, dtype=torch.float64)
    high = torch.tensor(equation.high, dtype=torch.float64)
    return low + (high - low) * unit_points


def _collocation_points(equation: Equation, count: int, seed: int) -> Tensor:
    """Return `count` quasi-random points inside the rectangle, where the equation is imposed."""
    sobol = torch.quasirandom.SobolEngine(2, scramble=True, seed=seed)
    points = _map_to_domain(equation, sobol.draw(count, dtype=torch.float64))
    x = points[:, 0]
    points[:, 0] = x.lerp(x**3, equation.shock_concentration)
    return points


def _boundary_points(equation: Equation) -> Tensor:
    """Return evenly spaced points on the sides where the solution's values are imposed."""
    along = torch.linspace(0, 1, _POINTS_PER_SIDE, dtype=torch.float64)
    both_ends = torch.tensor([0.0, 1.0], dtype=torch.float64)
    second_axis_ends = both_ends[:1] if equation.is_time_dependent else both_ends
    sides = [torch.cartesian_prod(both_ends, along), torch.cartesian_prod(along, second_axis_ends)]
    return _map_to_domain(equation, torch.cat(sides))


def _evaluation_grid(equation: Equation) -> Tensor:
    """Return the regular grid of points on which the error is measured."""
    axis = torch.linspace(0, 1, _GRID_POINTS_PER_AXIS, dtype=torch.float64)
    return _map_to_domain(equation, torch.cartesian_prod(axis, axis))


def physics_fit(name: str, widths: tuple[int, ...], count: int, seed: int) -> FullBatchProblem:
    """Return a PINN for `EQUATIONS[name]`, with `count` collocation points.

    The network has tanh hidden layers of the given `widths`. The loss is the sum of the mean
    squares of each equation's residual and the boundary's. The error is the relative L2 error.
    """
    equation = EQUATIONS[name]
    torch.manual_seed(seed)
    model = build_mlp([2, *widths, equation.outputs], nn.Tanh).double()
    for linear in model[::2]:
        gain = equation.first_layer_gain if linear is model[0] else 1.0
        nn.init.xavier_normal_(linear.weight, gain)

    interior = _collocation_points(equation, count, seed).requires_grad_()
    boundary = _boundary_points(equation)
    grid = _evaluation_grid(equation)
    # One call serves both sets of points, since it may have to integrate the equation.
    solution = equation.solution(torch.cat([boundary, grid]))
    boundary_values, reference = solution.split([len(boundary), len(grid)])

    def loss(in_float64: bool) -> Tensor:
        boundary_residual = equation.boundary_weight * (model(boundary) - boundary_values)
        residuals = [*equation.residuals(model(interior), interior), boundary_residual]
        return sum(residual.square().mean() for residual in residuals)

    @torch.no_grad()
    def error() -> float:
        return relative_error(model(grid), reference)

    return FullBatchProblem(model, loss, error)
