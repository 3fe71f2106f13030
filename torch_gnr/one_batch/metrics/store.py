"""Metrics that outlive a step. They follow from the options and the state, and are never saved."""

from torch import Tensor

from ...protocols import Metric
from ..objective import Point
from .base import Identity, MetricAtPoint, UserMetric, from_tensor
from .factors import Factors
from .kronecker import from_factors
from .sides import Damping


class MetricStore:
    """Keeps the latest metric while its source is the same object."""

    def __init__(self, option: str | Tensor | Metric) -> None:
        self._option = option
        self._kept: tuple[object, object, MetricAtPoint] | None = None

    def _holds(self, source: object, key: object) -> bool:
        return self._kept is not None and self._kept[0] is source and self._kept[1] == key

    def given(self, point: Point) -> MetricAtPoint | None:
        """The metric, if it needs no measuring."""
        option, layout = self._option, point.objective.layout
        if isinstance(option, str):
            return Identity(point.x) if option == "identity" else None
        if not isinstance(option, Tensor):
            return UserMetric(option, point.x)
        if self._kept is None or not self._holds(layout, None):
            self._kept = layout, None, from_tensor(option, layout)
        return self._kept[2]

    def measured(self, name: str, factors: Factors, damping: Damping, x: Tensor) -> MetricAtPoint:
        if self._kept is None or not self._holds(factors, (name, damping)):
            self._kept = None  # Frees the old one first.
            self._kept = factors, (name, damping), from_factors(name, factors, damping, x)
        return self._kept[2]
