"""Fit a decay in every pixel of a simulated image, and plot the maps with their errors."""

import argparse
from pathlib import Path

import torch
from matplotlib.axes import Axes
from support.plots import make_panels, save_figure
from torch import Tensor

from torch_gnr import curve_fit

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=128, help="pixels on a side")
parser.add_argument("--plot", type=Path, default=Path("output/pixels.png"))
arguments = parser.parse_args()
if arguments.size < 2:
    parser.error("--size must be at least 2")


def decay(t: Tensor, brightness: Tensor, lifetime: Tensor) -> Tensor:
    """Return a pixel's intensity at the times `t`."""
    return brightness * torch.exp(-t / lifetime)


def show_map(panel: Axes, title: str, values: Tensor) -> None:
    """Draw `values`, of shape (size, size), as an image with a colour bar."""
    panel.figure.colorbar(panel.imshow(values), ax=panel)
    panel.set(title=title, xticks=[], yticks=[])


# Simulate a bright centre, and a lifetime that rises to the right and is longer inside a disc.
torch.manual_seed(0)
axis = torch.linspace(-1, 1, arguments.size)
x, y = torch.meshgrid(axis, axis, indexing="xy")
true_brightness = 200 + 800 * torch.exp(-2 * (x**2 + y**2))
is_in_disc = (x - 0.3) ** 2 + (y + 0.2) ** 2 < 0.1
true_lifetime = 60 + 20 * x + torch.where(is_in_disc, 50, 0)
t = torch.linspace(10, 200, 16)
frames = decay(t, true_brightness[..., None], true_lifetime[..., None])  # (size, size, times)
frames += 10 * torch.randn_like(frames)

# One call fits every pixel. The values and their standard errors have shape (size, size, 2).
fit = curve_fit(decay, t, frames, p0=[500, 50], bounds=(1, 1e4))
print(fit)
is_covered = (fit.values[..., 1] - true_lifetime).abs() < 2 * fit.errors[..., 1]
coverage = is_covered.float().mean()
print(f"The true lifetime is within two standard errors in {coverage:.1%} of pixels.")

figure, axes = make_panels(2, 2)
top_row = axes[:2]
bottom_row = axes[2:]
for index, name in enumerate(fit.names):
    show_map(top_row[index], name, fit.values[..., index])
    show_map(bottom_row[index], "error", fit.errors[..., index])
save_figure(figure, arguments.plot)
