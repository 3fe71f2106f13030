"""From a curvature's name to H at a point."""

from ...protocols import Curvature
from ..objective import Point
from .base import CurvatureAtPoint, RankOne, UserCurvature
from .recorded import RecordedCurvature
from .selections import SELECTIONS, power, refusal

CURVATURES = ("auto", *SELECTIONS, "rank_one_fisher", "secant", "zero")
NO_SECOND_DERIVATIVE = (
    "An operation in the closure has a missing or wrong second derivative (a custom "
    "autograd.Function, a gradient hook, EmbeddingBag, CTC)"
)


def recorded_curvature(point: Point, name: str) -> RecordedCurvature:
    return RecordedCurvature(name, SELECTIONS[name][0], point)


def named_curvature(point: Point, option: str | Curvature) -> CurvatureAtPoint:
    """Refuses one that this loss cannot give."""
    if not isinstance(option, str):
        return UserCurvature(option, point)
    if option == "zero":
        return RankOne(option, point, 0.0)
    if option == "rank_one_fisher":
        # The loss is c‖u‖ᵖ/p, and its curvature along g is (p − 2)·ggᵀ/(c‖u‖ᵖ).
        p = max(point.each(power))
        return RankOne(option, point, (p - 2) / (p * point.loss) if point.loss > 0 else 0.0)
    curvature, needs = recorded_curvature(point, option), SELECTIONS[option][1]
    if needs is not None and not curvature.recognised:
        raise refusal(option, needs)
    if not curvature.has_products:
        raise ValueError(
            f"{NO_SECOND_DERIVATIVE}, which curvature={option!r} needs. Write its backward with "
            "differentiable operations, or use curvature='auto'."
        )
    return curvature
