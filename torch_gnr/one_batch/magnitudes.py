"""Diagonal metrics that make the units of the parameters irrelevant."""

import torch
from torch import Tensor

from ..numerics import Noise
from . import tuning
from .curvatures.base import CurvatureAtPoint
from .metrics.base import DiagonalMetric


def magnitudes(curvature: CurvatureAtPoint, earlier: Tensor | None) -> Tensor:
    """The largest size that each entry has had.

    An entry that starts at or near zero has no size yet. It gets its reach, the change that would
    account for the whole loss, though no more than the largest entry or 1.
    """
    point = curvature.point
    size = point.x.abs()
    if earlier is not None:
        return torch.maximum(earlier, size)
    reach = (2 * abs(point.value) / curvature.diagonal().abs()).sqrt().nan_to_num(1.0, 1.0)
    reach = torch.where(reach > 0, reach, 1).clamp(max=size.max().clamp(min=1))
    return torch.where(size > 0, torch.maximum(size, reach / 100), reach)


def magnitude_metric(scales: Tensor) -> DiagonalMetric:
    limit = torch.finfo(scales.dtype).max ** 0.25
    return DiagonalMetric("diagonal", scales.clamp(1 / limit, limit) ** -2)


def equilibrating_metric(curvature: CurvatureAtPoint, dense: bool) -> DiagonalMetric:
    """The diagonal of H, or Ruiz's estimate of it from random products."""
    x, noise = curvature.point.x, Noise(0, curvature.point.x)
    entries = curvature.diagonal().abs() if dense else torch.ones_like(x)
    for _ in range(0 if dense else tuning.EQUILIBRATIONS):
        scales = entries.rsqrt()
        rows = [scales * curvature.product(scales * noise.signs(len(x))) for _ in range(2)]
        sizes = torch.hypot(*rows).nan_to_num(0, 0, 0)
        entries = entries * torch.where(sizes > 0, sizes, 1)
    # Without curvature, an entry's own size is the best guess of its unit.
    guess = abs(curvature.point.value) / torch.where(x != 0, x, 1).square()
    entries = torch.where((entries > 0) & entries.isfinite(), entries, guess)
    limits = torch.finfo(x.dtype)
    return DiagonalMetric("diagonal", entries.clamp(limits.tiny**0.9, limits.max**0.9))
