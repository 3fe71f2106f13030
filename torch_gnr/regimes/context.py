"""What both regimes work with."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from ..evaluation.objective import Point
from ..graph.recording import Verdicts
from ..memory import Memory
from ..metrics.base import Identity, MetricAtPoint, UserMetric, from_tensor
from ..options import Options
from ..penalties import CompositeTerm
from ..report import StepReport

T = TypeVar("T")


@dataclass
class Cache:
    """Work that outlives a step but follows from options and memory, and so is never saved."""

    verdicts: Verdicts = field(default_factory=dict)
    _metric: tuple[object, object, Any] | None = None

    def metric(self, source: object, key: object, build: Callable[[], T]) -> T:
        """`build()`, kept while `source` is the same object and `key` is equal."""
        if self._metric is None or self._metric[0] is not source or self._metric[1] != key:
            self._metric = None
            self._metric = (source, key, build())
        return self._metric[2]


@dataclass
class Context:
    """`changed` says that this is not the objective that the last step ended on."""

    start: Point
    term: CompositeTerm | None
    options: Options
    memory: Memory
    cache: Cache
    changed: bool = False

    def objective_at(self, point: Point) -> float:
        """With weight decay and penalties."""
        return point.value + (self.term.value(point.x) if self.term else 0.0)

    def given_metric(self) -> MetricAtPoint | None:
        """The metric, if it needs no measuring."""
        option, x, layout = self.options.metric, self.start.x, self.start.objective.layout
        if isinstance(option, Tensor):
            key = (self.memory.moving, x.dtype, x.device)
            return self.cache.metric(option, key, lambda: from_tensor(option, layout))
        if not isinstance(option, str):
            return UserMetric(option, x)
        return Identity(x) if option == "identity" else None


class Result(NamedTuple):
    """Where the step ended, and the closure's loss there if it was computed."""

    x: Tensor
    loss: float | None
    report: StepReport
