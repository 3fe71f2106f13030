"""Fit a decay with a peak, whose parameters differ by five orders of magnitude."""

import torch
from torch import Tensor

from torch_gnr import curve_fit


def curve(
    t: Tensor, level: Tensor, rate: Tensor, peak: Tensor, at: Tensor, width: Tensor
) -> Tensor:
    return level * torch.exp(-rate * t) + peak * torch.exp(-(((t - at) / width) ** 2))


torch.manual_seed(0)
t = torch.linspace(0, 1000, 400)
y = curve(t, *torch.tensor([900, 0.004, 150, 420, 35])) + 5 * torch.randn(400)

print(curve_fit(curve, t, y, p0=[500, 0.01, 50, 380, 80]))
