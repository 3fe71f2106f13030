"""Everything that "auto" decides: from sizes, structure and counts, never from a clock."""

from .batches import first_batch_gamma, first_layer, running_factors, running_metric
from .plan import Plan, curvature_at, damping, explained_promise, factors_are_stale, measurement
from .regime import (
    Route,
    check_gradient_suffices,
    expects_mini_batches,
    is_mini_batch,
    is_sure_of_gradient_steps,
    route,
)
from .secant import opens_with_secant, secant_capacity, secant_metric, secant_moves
from .structure import Structure

__all__ = [
    "Plan",
    "Route",
    "Structure",
    "check_gradient_suffices",
    "curvature_at",
    "damping",
    "expects_mini_batches",
    "explained_promise",
    "factors_are_stale",
    "first_batch_gamma",
    "first_layer",
    "is_mini_batch",
    "is_sure_of_gradient_steps",
    "measurement",
    "opens_with_secant",
    "route",
    "running_factors",
    "running_metric",
    "secant_capacity",
    "secant_metric",
    "secant_moves",
]
