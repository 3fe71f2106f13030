"""A physics-informed network for −Δu = 2π² sin πx sin πy, with u = 0 on the unit square's edge."""

import argparse
import math
from pathlib import Path

import torch
from support.plots import panels, save
from torch import Tensor, nn

from torch_gnr import GradRegNewton

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=100)
parser.add_argument("--plot", type=Path, default=Path("output/pinn.png"))
arguments = parser.parse_args()
if arguments.steps < 1:
    parser.error("--steps must be at least 1")

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
model = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))
points, grid = (torch.cartesian_prod(*[torch.linspace(0, 1, n)] * 2) for n in (32, 101))
on_edge = ((points == 0) | (points == 1)).any(1)
inner, edge = points[~on_edge].requires_grad_(), points[on_edge]


def solution(x: Tensor) -> Tensor:
    return torch.sin(math.pi * x).prod(1).detach()


def derivative(u: Tensor) -> Tensor:
    return torch.autograd.grad(u.sum(), inner, create_graph=True)[0]


def closure() -> Tensor:
    slope = derivative(model(inner))
    laplacian = derivative(slope[:, 0])[:, 0] + derivative(slope[:, 1])[:, 1]
    residual = laplacian + 2 * math.pi**2 * solution(inner)
    return residual.square().mean() + model(edge).square().mean()


def error() -> Tensor:
    return model(grid).detach()[:, 0] - solution(grid)


errors: list[float] = []
GradRegNewton(model.parameters()).minimize(
    closure,
    arguments.steps,
    callback=lambda _: errors.append(float(error().norm() / solution(grid).norm())),
)
print(f"relative L2 error {errors[-1]:.1e}")

figure, (history, field) = panels(1, 2)
history.semilogy(errors)
history.set(xlabel="step", ylabel="relative L2 error")
image = field.imshow(error().view(101, 101).T.abs(), origin="lower", extent=(0, 1, 0, 1))
figure.colorbar(image, label="absolute error")
save(figure, arguments.plot)
