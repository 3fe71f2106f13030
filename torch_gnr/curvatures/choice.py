"""From the `curvature` option to H at a point."""

import warnings

from ..evaluation.objective import Point
from ..protocols import Curvature
from .base import CurvatureAtPoint, RankOne, UserCurvature
from .recorded import RecordedCurvature
from .selections import SELECTIONS, power, refusal

CURVATURES = ("auto", *SELECTIONS, "rank_one_fisher", "zero")

_NO_SECOND_DERIVATIVE = (
    "An operation in the closure has a missing or wrong second derivative (a custom "
    "autograd.Function, a gradient hook, EmbeddingBag, CTC)"
)


def curvature_at(point: Point, option: str | Curvature) -> CurvatureAtPoint:
    if not isinstance(option, str):
        return UserCurvature(option, point)
    if option == "zero":
        return RankOne(option, point, 0.0)
    if option == "rank_one_fisher":
        # The loss is c‖u‖ᵖ/p, and its curvature along g is (p − 2)·ggᵀ/(c‖u‖ᵖ).
        p = max(point.each(power))
        return RankOne(option, point, (p - 2) / (p * point.loss) if point.loss > 0 else 0.0)
    name = "gauss_newton" if option == "auto" else option
    select, needs = SELECTIONS[name]
    curvature = RecordedCurvature(name, select, point)
    if needs is not None and not curvature.recognised:
        if option != "auto":
            raise refusal(name, needs)
        curvature.name = "hessian"
    if curvature.has_products:
        return curvature
    if option != "auto":
        raise ValueError(
            f"{_NO_SECOND_DERIVATIVE}, which curvature={name!r} needs. Write its backward with "
            "differentiable operations, or use curvature='zero'."
        )
    warnings.warn(
        f"{_NO_SECOND_DERIVATIVE}, so the slower curvature='zero' is used. Write its backward "
        "with differentiable operations to get Newton steps.",
        stacklevel=1,
    )
    return RankOne("zero", point, 0.0)
