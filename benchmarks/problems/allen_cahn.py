"""A physics-informed network (PINN) for the Allen-Cahn equation, as the literature poses it.

    uₜ = 10⁻⁴·uₓₓ + 5u − 5u³   for x in [−1, 1] and t in [0, 1],   u(x, 0) = x² cos πx.

The boundary is periodic, and the loss weights the equation against the initial condition.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.problems.fits import FullBatchProblem, derivative, relative_error
from benchmarks.problems.networks import build_mlp

_DIFFUSION = 1e-4
_REACTION = 5.0
_EQUATION_WEIGHT = 0.01  # With more, the network solves the equation from other initial values.
_COLLOCATION_POINTS = 2000
_INITIAL_POINTS = 128

# The resolution at which the reference solution is computed,
_FOURIER_MODES = 4096
_TIME_STEPS = 2000
# and the coarser one at which a network is compared with it.
_EVALUATION_TIME_STEPS = 50
_EVALUATION_POSITIONS = 256


def reference_solution() -> tuple[Tensor, Tensor]:
    """Return a grid of points (x, t) of shape (n, 2), and the solution there, of shape (n,).

    The equation is integrated by Strang splitting: half a step of diffusion, a step of reaction,
    and half a step of diffusion. Both parts are solved exactly, the diffusion in Fourier space.
    """
    x = np.linspace(-1, 1, _FOURIER_MODES, endpoint=False)
    time_step = 1 / _TIME_STEPS
    wave_numbers = np.pi * np.fft.rfftfreq(_FOURIER_MODES, 1 / _FOURIER_MODES)
    half_step_decay = np.exp(-_DIFFUSION * wave_numbers**2 * time_step / 2)

    def diffuse_half_step(u: np.ndarray) -> np.ndarray:
        return np.fft.irfft(half_step_decay * np.fft.rfft(u))

    def react(u: np.ndarray) -> np.ndarray:
        return u / np.sqrt(u**2 + (1 - u**2) * np.exp(-2 * _REACTION * time_step))

    states = [x**2 * np.cos(np.pi * x)]
    for _ in range(_TIME_STEPS):
        u = diffuse_half_step(states[-1])
        u = react(u)
        states.append(diffuse_half_step(u))

    time_stride = _TIME_STEPS // _EVALUATION_TIME_STEPS
    space_stride = _FOURIER_MODES // _EVALUATION_POSITIONS
    values = torch.tensor(np.array(states[::time_stride])[:, ::space_stride])  # (times, positions)
    positions = torch.tensor(x[::space_stride])
    times = torch.linspace(0, 1, _EVALUATION_TIME_STEPS + 1, dtype=torch.float64)
    return torch.cartesian_prod(positions, times), values.T.flatten()


def periodic_allen_cahn(seed: int) -> FullBatchProblem:
    """Return the problem, for a tanh network of (cos πx, sin πx, t), which is always periodic."""
    torch.manual_seed(seed)
    model = build_mlp([3, 24, 24, 24, 1], nn.Tanh).double()
    for linear in model[::2]:
        nn.init.xavier_normal_(linear.weight)

    sobol = torch.quasirandom.SobolEngine(2, scramble=True, seed=seed)
    interior = sobol.draw(_COLLOCATION_POINTS, dtype=torch.float64)
    interior[:, 0] = 2 * interior[:, 0] - 1
    interior.requires_grad_()

    x = torch.linspace(-1, 1, _INITIAL_POINTS + 1, dtype=torch.float64)[:-1]
    initial_points = torch.stack([x, torch.zeros_like(x)], 1)
    initial_values = x**2 * torch.cos(math.pi * x)
    grid, reference = reference_solution()

    def predict(points: Tensor) -> Tensor:
        """Return the network's u, of shape (n,), at points (x, t) of shape (n, 2)."""
        angles = math.pi * points[:, :1]
        features = torch.cat([angles.cos(), angles.sin(), points[:, 1:]], 1)
        return model(features)[:, 0]

    def loss(in_float64: bool) -> Tensor:
        u = predict(interior)
        u_x, u_t = derivative(u, interior).unbind(1)
        u_xx = derivative(u_x, interior)[:, 0]
        residuals = u_t - _DIFFUSION * u_xx - _REACTION * (u - u**3)
        initial_residuals = predict(initial_points) - initial_values
        return _EQUATION_WEIGHT * residuals.square().mean() + initial_residuals.square().mean()

    @torch.no_grad()
    def error() -> float:
        return relative_error(predict(grid), reference)

    return FullBatchProblem(model, loss, error)
