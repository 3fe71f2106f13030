"""Fit a decay with a peak, whose parameters differ by five orders of magnitude."""

import torch
from torch import Tensor

from torch_gnr import curve_fit


def curve(
    t: Tensor, level: Tensor, rate: Tensor, peak: Tensor, at: Tensor, width: Tensor
) -> Tensor:
    """Return an exponential decay from `level`, plus a Gaussian of height `peak` around `at`."""
    return level * torch.exp(-rate * t) + peak * torch.exp(-(((t - at) / width) ** 2))


# Simulate noisy measurements.
torch.manual_seed(0)
true_parameters = torch.tensor([900, 0.004, 150, 420, 35])
t = torch.linspace(0, 1000, 400)
y = curve(t, *true_parameters) + 5 * torch.randn(len(t))

# The result prints each parameter under its name in `curve`, with its standard error.
fit = curve_fit(curve, t, y, p0=[500, 0.01, 50, 380, 80])
print(fit)
