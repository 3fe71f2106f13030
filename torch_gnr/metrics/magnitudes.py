"""A diagonal metric that measures each parameter's change against its own size."""

import torch
from torch import Tensor

from ..curvatures.base import CurvatureAtPoint
from .base import DiagonalMetric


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
