"""Fit a decay with a peak, whose parameters differ by five orders of magnitude."""

import torch

from torch_gnr import GradRegNewton

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)


def curve(b: torch.Tensor, t: torch.Tensor) -> torch.Tensor:
    return b[0] * torch.exp(-b[1] * t) + b[2] * torch.exp(-(((t - b[3]) / b[4]) ** 2))


truth, t = torch.tensor([900.0, 0.004, 150, 420, 35]), torch.linspace(0, 1000, 400)
y = curve(truth, t) + 5 * torch.randn(400)

b = torch.tensor([500.0, 0.01, 50, 380, 80], requires_grad=True)
optimizer = GradRegNewton([b])
reports = optimizer.minimize(lambda: (curve(b, t) - y).square().sum(), progress=False)

print(f"{optimizer.stop_reason} after {len(reports)} steps")
for fitted, true in zip(b.tolist(), truth.tolist(), strict=True):
    print(f"fitted {fitted:10.5g}   true {true:g}")
