"""Fit a decay in every pixel of a simulated image, and plot the maps with their errors."""

import argparse
from pathlib import Path

import torch
from support.plots import panels, save
from torch import Tensor

from torch_gnr import curve_fit

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=128, help="pixels on a side")
parser.add_argument("--plot", type=Path, default=Path("output/pixels.png"))
arguments = parser.parse_args()
if arguments.size < 2:
    parser.error("--size must be at least 2")


def decay(t: Tensor, brightness: Tensor, lifetime: Tensor) -> Tensor:
    return brightness * torch.exp(-t / lifetime)


torch.manual_seed(0)
x, y = torch.meshgrid(*[torch.linspace(-1, 1, arguments.size)] * 2, indexing="xy")
brightness = 200 + 800 * torch.exp(-2 * (x**2 + y**2))
lifetime = 60 + 20 * x + 50 * ((x - 0.3) ** 2 + (y + 0.2) ** 2 < 0.1)
t = torch.linspace(10, 200, 16)
frames = decay(t, brightness[..., None], lifetime[..., None])
frames += 10 * torch.randn_like(frames)

fit = curve_fit(decay, t, frames, p0=[500, 50], bounds=(1, 1e4))
print(fit)
covered = (fit.values[..., 1] - lifetime).abs() < 2 * fit.errors[..., 1]
print(f"The true lifetime is within two standard errors in {covered.float().mean():.1%} of pixels.")

figure, axes = panels(2, 2)
for k, name in enumerate(fit.names):
    for panel, title, maps in ((axes[k], name, fit.values), (axes[k + 2], "error", fit.errors)):
        figure.colorbar(panel.imshow(maps[..., k]), ax=panel)
        panel.set(title=title, xticks=[], yticks=[])
save(figure, arguments.plot)
