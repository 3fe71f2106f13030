"""B for a step: as the user gave it, measured from the layers, or from the parameters' units."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..graph.recording import Recording
from ..numerics import Noise
from ..options import Options
from . import tuning
from .curvatures.base import CurvatureAtPoint
from .metrics.base import DiagonalMetric, Identity, MetricAtPoint, UserMetric, from_tensor
from .metrics.factors import measure
from .metrics.kronecker import KroneckerMetric
from .objective import Point
from .state import FullBatchState


class Metrics:
    """Keeps the latest one while its source is the same. It follows from the options and state."""

    def __init__(self, options: Options) -> None:
        self._options, self._kept = options, dict[object, MetricAtPoint]()

    def _built(self, source: object, build: Callable[[], MetricAtPoint]) -> MetricAtPoint:
        if source not in self._kept:
            self._kept.clear()
            self._kept[source] = build()
        return self._kept[source]

    def given(self, point: Point) -> MetricAtPoint | None:
        """The metric, if it needs no measuring."""
        option, layout = self._options.metric, point.objective.layout
        if isinstance(option, Tensor):
            return self._built(layout, lambda: from_tensor(option, layout))
        if not isinstance(option, str):
            return UserMetric(option, point.x)
        return Identity(point.x) if option == "identity" else None

    def measured(
        self, name: str, at: CurvatureAtPoint | Point, state: FullBatchState, steps: int, anew: bool
    ) -> MetricAtPoint:
        """`at` is the curvature of a Newton step, or the start of a secant one."""
        point = at if isinstance(at, Point) else at.point
        if name == "identity":
            return Identity(point.x)
        if name == "coefficients" and not isinstance(at, Point):
            state.magnitudes = _coefficient_units(at, state.magnitudes)
            if state.magnitudes is None or bool((state.magnitudes == 1).all()):
                return Identity(point.x)
            return DiagonalMetric("diagonal", state.magnitudes**-2)
        if name == "curvature" and not isinstance(at, Point):
            # A column that suddenly fades would be left undamped, and throw its parameter far away.
            sizes, earlier = equilibrating_metric(at, True).diagonal().rsqrt(), state.magnitudes
            growth = tuning.LEAST_SCALE_KEPT**-0.5
            state.magnitudes = sizes if earlier is None else sizes.minimum(growth * earlier)
            return DiagonalMetric("diagonal", state.magnitudes**-2)
        if name == "magnitudes" and not isinstance(at, Point):
            state.magnitudes = _magnitudes(at, state.magnitudes)
            limit = torch.finfo(point.x.dtype).max ** 0.25
            return DiagonalMetric("diagonal", state.magnitudes.clamp(1 / limit, limit) ** -2)
        shape, options, state.factors_age = point.structure, self._options, state.factors_age + 1
        linear = not shape.nonlinear or (shape.layers > 0 and not shape.hidden_layers)
        # A linear model's curvature moves only with the loss, which matters once CG is slow.
        # The paper's searches keep its B all the same, since their rates need a fixed one.
        slow = not options.follows_paper and state.products > tuning.SLOW_PRODUCTS
        old = state.factors_age >= min(steps, tuning.STEPS_PER_MEASUREMENT)
        if state.factors is None or anew or (old and (slow or shape.nonlinear)):
            widest = math.inf if options.metric == "kronecker" else tuning.WIDEST_FACTOR
            state.factors = measure(point, 0 if name == "diagonal" else widest, linear, steps)
            ridge = point.objective.facts.decay if isinstance(at, Point) else at.ridge
            state.factors.ridge = ridge + point.x.new_zeros(())
            state.factors_age, state.pairs_metric = 0, ""
        damping = tuning.LINEAR_DAMPING if linear else tuning.NETWORK_DAMPING
        source = name, state.factors, tuning.SECANT_DAMPING if at is point else damping

        def build() -> MetricAtPoint:
            metric = KroneckerMetric(*source, point.x)
            return DiagonalMetric(name, metric.diagonal()) if name == "diagonal" else metric

        return self._built(source, build)


def _coefficient_units(curvature: CurvatureAtPoint, earlier: Tensor | None) -> Tensor | None:
    """Return a unit for each entry: 1 in the layers, and its own for a coefficient beside them.

    A change by that unit has about the effect of a weight's change by 1. The unit only doubles in a
    step, since a coefficient whose effect suddenly fades would be thrown far.
    """
    point = curvature.point
    slots = point.objective.layout.slots

    def uses(recording: Recording) -> list[int]:
        return [slot in recording.layers.covered for slot in slots]

    if not any(slot.parameter.numel() <= tuning.MOST_COEFFICIENTS for slot in slots):
        return None
    outside = [s for s, count in zip(slots, point.count(uses), strict=True) if s.used and not count]
    entries = [entry for slot in outside for entry in range(slot.span.start, slot.span.stop)]
    if not 0 < len(entries) <= tuning.MOST_COEFFICIENTS:
        return None

    def curvature_along(v: Tensor) -> Tensor:
        return (v @ curvature.product(v)).abs()

    products = curvature.products
    weights = Noise(0, point.x).signs(len(point.x))
    weights[entries] = 0
    usual = curvature_along(weights) / (len(point.x) - len(entries))
    units = torch.ones_like(point.x)
    for entry in entries:
        alone = torch.zeros_like(point.x)
        alone[entry] = 1
        ratio = (usual / curvature_along(alone)).nan_to_num(1.0, 1.0)
        band = tuning.COEFFICIENT_BAND
        units[entry] = (ratio / ratio.clamp(1 / band, band)).sqrt().where(ratio > 0, 1)
    curvature.products = products  # They are no part of the solve.
    return units if earlier is None else units.minimum(2 * earlier)


def _magnitudes(curvature: CurvatureAtPoint, earlier: Tensor | None) -> Tensor:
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
