"""A diagonal metric that measures each parameter's change against its own size."""

import torch
from torch import Tensor

from ..curvatures.base import CurvatureAtPoint
from .base import DiagonalMetric
import os
K=float(os.environ.get("MK",0.01)); MODE=os.environ.get("MM","max")

def magnitudes(curvature: CurvatureAtPoint, earlier: Tensor | None) -> Tensor:
    point = curvature.point
    size = point.x.abs()
    if earlier is None:
        reach = (2 * abs(point.value) / curvature.diagonal().abs()).sqrt().nan_to_num(1.0, 1.0)
        reach = torch.where(reach > 0, reach, 1).clamp(max=size.max().clamp(min=1))
        return torch.where(size > 0, torch.maximum(size, K * reach), reach)
    if MODE == "first": return earlier
    if MODE == "max": return torch.maximum(earlier, size)
    return torch.maximum(earlier * float(MODE), size)


def magnitude_metric(scales: Tensor) -> DiagonalMetric:
    limit = torch.finfo(scales.dtype).max ** 0.25
    return DiagonalMetric("diagonal", scales.clamp(1 / limit, limit) ** -2)
