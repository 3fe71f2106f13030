"""A physics-informed network for −Δu = 2π² sin πx sin πy, with u = 0 on the unit square's edge."""

import argparse
import math
from pathlib import Path

import torch
from support.plots import make_panels, save_figure
from torch import Tensor, nn

from torch_gnr import GradRegNewton, StepReport

TRAINING_GRID_SIZE = 32  # Points on each axis, where the equation or the boundary is imposed.
TEST_GRID_SIZE = 101  # Points on each axis, where the error is measured.

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=100)
parser.add_argument("--plot", type=Path, default=Path("output/pinn.png"))
arguments = parser.parse_args()
if arguments.steps < 1:
    parser.error("--steps must be at least 1")


def unit_square_grid(size: int) -> Tensor:
    """Return a regular grid on the unit square, as points of shape (size², 2)."""
    axis = torch.linspace(0, 1, size)
    return torch.cartesian_prod(axis, axis)


def exact_solution(points: Tensor) -> Tensor:
    """Return sin πx · sin πy, of shape (n,), at points of shape (n, 2)."""
    return torch.sin(math.pi * points).prod(1).detach()


def derivative(u: Tensor, points: Tensor) -> Tensor:
    """Return the gradient of `u` at each point, of shape (n, 2), ready to differentiate again."""
    return torch.autograd.grad(u.sum(), points, create_graph=True)[0]


torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
model = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))

training_points = unit_square_grid(TRAINING_GRID_SIZE)
is_on_boundary = ((training_points == 0) | (training_points == 1)).any(1)
interior = training_points[~is_on_boundary].requires_grad_()
boundary = training_points[is_on_boundary]
test_points = unit_square_grid(TEST_GRID_SIZE)
relative_errors: list[float] = []


def closure() -> Tensor:
    """Return the mean squared residual of the equation, plus that of the boundary condition."""
    gradient = derivative(model(interior), interior)
    u_xx = derivative(gradient[:, 0], interior)[:, 0]
    u_yy = derivative(gradient[:, 1], interior)[:, 1]
    residual = u_xx + u_yy + 2 * math.pi**2 * exact_solution(interior)
    return residual.square().mean() + model(boundary).square().mean()


def pointwise_error() -> Tensor:
    """Return the network's error at each test point."""
    return model(test_points).detach()[:, 0] - exact_solution(test_points)


def record_error(_: StepReport) -> None:
    """Record the relative L2 error. `minimize` calls this after each step."""
    relative_errors.append(float(pointwise_error().norm() / exact_solution(test_points).norm()))


optimizer = GradRegNewton(model.parameters())
optimizer.minimize(closure, arguments.steps, callback=record_error)
print(f"relative L2 error {relative_errors[-1]:.1e}")

figure, (history_panel, map_panel) = make_panels(1, 2)
history_panel.semilogy(relative_errors)
history_panel.set(xlabel="step", ylabel="relative L2 error")
error_map = pointwise_error().view(TEST_GRID_SIZE, TEST_GRID_SIZE).T.abs()
image = map_panel.imshow(error_map, origin="lower", extent=(0, 1, 0, 1))
figure.colorbar(image, label="absolute error")
save_figure(figure, arguments.plot)
