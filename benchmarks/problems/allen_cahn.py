"""The Allen-Cahn equation as its literature poses it: periodic, and with a weighted loss.

uₜ = 10⁻⁴·uₓₓ + 5u − 5u³ for x in [−1, 1] and t in [0, 1], from u = x² cos πx.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.problems.fits import Fit, derivative
from benchmarks.problems.networks import stack

_DIFFUSION = 1e-4
_REACTION = 5.0
_EQUATION_WEIGHT = 0.01  # With more, the network solves the equation from other initial values.
_INNER_POINTS = 2000
_INITIAL_POINTS = 128
_MODES = 4096
_TIME_STEPS = 2000
_KEPT_TIMES = 50
_KEPT_PLACES = 256


def reference_solution() -> tuple[Tensor, Tensor]:
    """Return points (x, t) and u there, by Strang splitting. Both parts are solved exactly."""
    x = np.linspace(-1, 1, _MODES, endpoint=False)
    step = 1 / _TIME_STEPS
    wave_numbers = np.pi * np.fft.rfftfreq(_MODES, 1 / _MODES)
    half_diffusion = np.exp(-_DIFFUSION * wave_numbers**2 * step / 2)
    states = [x**2 * np.cos(np.pi * x)]
    for _ in range(_TIME_STEPS):
        u = np.fft.irfft(half_diffusion * np.fft.rfft(states[-1]))
        u = u / np.sqrt(u**2 + (1 - u**2) * np.exp(-2 * _REACTION * step))
        states.append(np.fft.irfft(half_diffusion * np.fft.rfft(u)))
    stride = _MODES // _KEPT_PLACES
    values = torch.tensor(np.array(states[:: _TIME_STEPS // _KEPT_TIMES])[:, ::stride])
    times = torch.linspace(0, 1, _KEPT_TIMES + 1, dtype=torch.float64)
    return torch.cartesian_prod(torch.tensor(x[::stride]), times), values.T.flatten()


def periodic_allen_cahn(seed: int) -> Fit:
    """A tanh network of (cos πx, sin πx, t), which is periodic by construction."""
    torch.manual_seed(seed)
    model = stack([3, 24, 24, 24, 1], nn.Tanh).double()
    for layer in model[::2]:
        nn.init.xavier_normal_(layer.weight)
    inner = torch.quasirandom.SobolEngine(2, True, seed).draw(_INNER_POINTS, dtype=torch.float64)
    inner[:, 0] = 2 * inner[:, 0] - 1
    inner.requires_grad_()
    x = torch.linspace(-1, 1, _INITIAL_POINTS + 1, dtype=torch.float64)[:-1]
    initial_points = torch.stack([x, torch.zeros_like(x)], 1)
    initial_values = x**2 * torch.cos(math.pi * x)
    grid, truth = reference_solution()

    def field(points: Tensor) -> Tensor:
        angles = math.pi * points[:, :1]
        return model(torch.cat([angles.cos(), angles.sin(), points[:, 1:]], 1))[:, 0]

    def loss(precise: bool) -> Tensor:
        u = field(inner)
        u_x, u_t = derivative(u, inner).unbind(1)
        u_xx = derivative(u_x, inner)[:, 0]
        residuals = u_t - _DIFFUSION * u_xx - _REACTION * (u - u**3)
        misfits = field(initial_points) - initial_values
        return _EQUATION_WEIGHT * residuals.square().mean() + misfits.square().mean()

    @torch.no_grad()
    def error() -> float:
        return float((field(grid) - truth).norm() / truth.norm())

    return Fit(model, loss, error)
