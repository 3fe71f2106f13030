"""Builds the metric B of a step: as the user gave it, from the layers, or from the entries' scales.

B measures the length of a step, and preconditions conjugate gradients (CG) on the curvature H.
`Plan.metric_name` chooses among the measured metrics, which have these names:

    "identity"        B = I.
    "kronecker"       A Kronecker product of two factors for each layer.
    "diagonal"        The diagonal of that.
    "magnitudes"      1/s², where s is the largest size that an entry has had.
    "coefficients"    1/s², where s is 1 for the layers' weights and biases. Each of a few other
                      entries (the *coefficients*) has its own s.
    "curvature"       The diagonal of H, with a limit on how fast it falls from step to step.

The last three come from `parameter_scales.py`, and a report calls them "diagonal".
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..options import Options
from . import tuning
from .curvatures.base import CurvatureAtPoint
from .metrics.base import DiagonalMetric, Identity, MetricAtPoint, UserMetric, metric_from_tensor
from .metrics.factors import measure_factors
from .metrics.kronecker import Damping, KroneckerMetric
from .objective import Point
from .parameter_scales import coefficient_scales, curvature_scales, largest_magnitudes
from .state import FullBatchState

# Magnitudes stay within the dtype's largest number to this power, so that 1/s² cannot overflow.
_MAGNITUDE_RANGE_EXPONENT = 0.25


class MetricBuilder:
    """Builds each step's metric, and reuses the latest for as long as its inputs are the same.

    That cache follows from the options and the state, so a checkpoint need not save it.
    """

    def __init__(self, options: Options) -> None:
        self._options = options
        self._cache: dict[object, MetricAtPoint] = {}  # It has at most one entry.

    def given_metric(self, point: Point) -> MetricAtPoint | None:
        """Return the metric that the user gave, or None if one has to be measured."""
        option = self._options.metric
        layout = point.objective.layout
        if isinstance(option, Tensor):
            return self._cached(layout, lambda: metric_from_tensor(option, layout))
        if not isinstance(option, str):
            return UserMetric(option, point.x)
        return Identity(point.x) if option == "identity" else None

    def measured_metric(
        self,
        name: str,
        source: CurvatureAtPoint | Point,
        state: FullBatchState,
        steps: int,
        has_objective_changed: bool,
    ) -> MetricAtPoint:
        """Return the metric of this name, and write what was measured for it to `state`.

        `source` is the curvature of a Newton step, or the start of a secant (L-BFGS) step. `steps`
        is how many steps the run has taken.
        """
        point = source if isinstance(source, Point) else source.point
        if name == "identity":
            return Identity(point.x)
        if isinstance(source, CurvatureAtPoint):
            if name == "coefficients":
                return _metric_from_coefficients(source, state)
            if name == "curvature":
                return _metric_from_curvature(source, state)
            if name == "magnitudes":
                return _metric_from_magnitudes(source, state)

        has_fixed_inputs = _has_fixed_layer_inputs(point)
        state.factors_age += 1
        if has_objective_changed or self._are_factors_due(point, state, steps):
            self._measure_factors(name, source, state, steps)
        if isinstance(source, Point):
            damping = tuning.SECANT_DAMPING
        elif has_fixed_inputs:
            damping = tuning.LINEAR_DAMPING
        else:
            damping = tuning.NETWORK_DAMPING
        return self._metric_from_factors(name, point, state, damping)

    def _are_factors_due(self, point: Point, state: FullBatchState, steps: int) -> bool:
        """Tell whether the Kronecker factors are missing, or too old to go on using."""
        if state.factors is None:
            return True
        if state.factors_age < min(steps, tuning.STEPS_PER_MEASUREMENT):
            return False
        if point.structure.nonlinear_terms:
            return True
        # A linear model's curvature moves only with the loss, which matters once CG is slow.
        # The paper's searches keep its B all the same, since their theory needs a fixed one.
        return (
            not self._options.follows_paper
            and state.last_products > tuning.PRODUCTS_BEFORE_REMEASURING
        )

    def _measure_factors(
        self, name: str, source: CurvatureAtPoint | Point, state: FullBatchState, seed: int
    ) -> None:
        """Measure the layers' Kronecker factors from the graph, and store them in `state`."""
        point = source if isinstance(source, Point) else source.point
        widest_dense_factor: float
        if name == "diagonal":
            widest_dense_factor = 0
        elif self._options.metric == "kronecker":
            widest_dense_factor = math.inf
        else:
            widest_dense_factor = tuning.WIDEST_FACTOR
        state.factors = measure_factors(
            point, widest_dense_factor, _has_fixed_layer_inputs(point), seed
        )
        ridge = point.objective.facts.weight_decay if isinstance(source, Point) else source.ridge
        state.factors.ridge = ridge + point.x.new_zeros(())  # This makes a float a tensor.
        state.factors_age = 0
        state.pairs_metric = ""  # The secant pairs' Gram matrix was for the old B.

    def _metric_from_factors(
        self, name: str, point: Point, state: FullBatchState, damping: Damping
    ) -> MetricAtPoint:
        """Return the "kronecker" or "diagonal" metric of the state's factors.

        `damping` says what is added to the factors' diagonals. It is not the step's damping λ.
        """
        factors = state.factors
        assert factors is not None

        def build() -> MetricAtPoint:
            metric = KroneckerMetric(name, factors, damping, point.x)
            return DiagonalMetric(name, metric.diagonal()) if name == "diagonal" else metric

        return self._cached((name, factors, damping), build)

    def _cached(self, key: object, build: Callable[[], MetricAtPoint]) -> MetricAtPoint:
        """Return the metric for this key. An older one is freed before a new one is built."""
        if key not in self._cache:
            self._cache.clear()
            self._cache[key] = build()
        return self._cache[key]


def _has_fixed_layer_inputs(point: Point) -> bool:
    """Tell whether the model is linear, or at least all layers have the data as their inputs."""
    structure = point.structure
    return not structure.nonlinear_terms or (structure.layers > 0 and not structure.hidden_layers)


def _metric_from_coefficients(curvature: CurvatureAtPoint, state: FullBatchState) -> MetricAtPoint:
    """Return the "coefficients" metric, which is the identity if no entry needs its own scale."""
    state.magnitudes = coefficient_scales(curvature, state.magnitudes)
    if state.magnitudes is None or bool((state.magnitudes == 1).all()):
        return Identity(curvature.point.x)
    return DiagonalMetric("diagonal", state.magnitudes**-2)


def _metric_from_curvature(curvature: CurvatureAtPoint, state: FullBatchState) -> MetricAtPoint:
    """Return the "curvature" metric, and keep its scales for the next step."""
    state.magnitudes = curvature_scales(curvature, state.magnitudes)
    return DiagonalMetric("diagonal", state.magnitudes**-2)


def _metric_from_magnitudes(curvature: CurvatureAtPoint, state: FullBatchState) -> MetricAtPoint:
    """Return the "magnitudes" metric, and keep its scales for the next step."""
    state.magnitudes = largest_magnitudes(curvature, state.magnitudes)
    limit = torch.finfo(curvature.point.x.dtype).max ** _MAGNITUDE_RANGE_EXPONENT
    return DiagonalMetric("diagonal", state.magnitudes.clamp(1 / limit, limit) ** -2)
