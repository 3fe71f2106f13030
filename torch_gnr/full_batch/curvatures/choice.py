"""From a curvature's name to H at a point. Most are a choice of terms from a recorded graph."""

from dataclasses import replace

import torch

from ...graph.heads import Diagonal, Head, OuterProducts, PowerNorm, Softmax, Squares
from ...graph.products import backward
from ...graph.recording import Recording
from ...graph.tape import operation
from ...graph.terms import Terms, read_summands
from ...protocols import Curvature
from ..objective import Point
from .base import CurvatureAtPoint, RankOne, UserCurvature
from .recorded import RecordedCurvature, Selection


def refusal(name: str, needs: str) -> ValueError:
    return ValueError(
        f"curvature={name!r} needs {needs}, and this loss has none. Write the loss with "
        "torch_gnr.losses, or use curvature='auto' or 'hessian'."
    )


def fisher(recording: Recording) -> Terms:
    terms = recording.terms
    entropies = [
        head
        for head in terms.heads
        if isinstance(head, Softmax) and operation(terms.sources[head].edge.node) == "LogSoftmax"
    ]
    if not entropies or len(entropies) < len(terms.heads) or terms.remainder:
        return read_summands(recording.tape)
    # PyTorch sums a cross entropy over classes and samples at once, but a term is one sample.
    blocks: list[Head] = []
    for head in entropies:
        (slope,) = backward([terms.sources[head]], [head.outputs.edge])
        assert slope is not None
        vectors = torch.where(head.weights > 0, slope * head.weights.rsqrt(), 0)
        blocks.append(OuterProducts(head.outputs, vectors.to(head.weights.dtype), head.dim))
    return replace(terms, heads=blocks)


def weighted_gauss_newton(recording: Recording) -> Terms:
    def without_rank_one_part(head: Head) -> Head:
        if isinstance(head, Softmax):
            return Diagonal(head.outputs, head.weighted)
        if isinstance(head, PowerNorm):
            return replace(head, stretch=0.0)
        if isinstance(head, Squares):
            return head
        raise refusal("weighted_gauss_newton", "a soft maximum or a power norm in each term")

    return replace(recording.terms, heads=[*map(without_rank_one_part, recording.terms.heads)])


def jacobian_gram(recording: Recording) -> Terms:
    terms, one = recording.terms, recording.layout.zeros() + 1
    heads = terms.heads or terms.ridges
    gram: list[Head] = [Diagonal(head.outputs, one) for head in heads]
    return Terms(gram, terms.ridges if terms.heads else [], terms.remainder)


def power(recording: Recording) -> float:
    """p, if the loss is a multiple of ‖u‖ᵖ."""
    terms = recording.terms
    heads = [*terms.heads, *terms.ridges]
    if heads and not (terms.remainder or terms.linear):
        if all(isinstance(head, Squares) for head in heads):
            return 2.0
        if len(heads) == 1 and isinstance(heads[0], PowerNorm):
            return heads[0].power
    raise refusal("rank_one_fisher", "a power norm ‖u‖ᵖ/p as its only term")


_RECOGNISED = "a recognised convex loss (cross entropy, squares, Huber, logsumexp)"
SELECTIONS: dict[str, tuple[Selection, str | None]] = {
    "gauss_newton": (lambda recording: recording.terms, _RECOGNISED),
    "fisher": (fisher, "a sum or a mean over samples"),
    "hessian": (lambda recording: recording.unread, None),
    "weighted_gauss_newton": (weighted_gauss_newton, "a soft maximum or a power norm"),
    "jacobian_gram": (jacobian_gram, _RECOGNISED),
}
"""Each name's selection, and what the loss must have for it to make sense."""
CURVATURES = ("auto", *SELECTIONS, "rank_one_fisher", "secant", "zero")


def curvature_at(point: Point, option: str | Curvature) -> CurvatureAtPoint | None:
    """None where only the secant one is wanted, or to be had. A named one may be refused."""
    if not isinstance(option, str):
        return UserCurvature(option, point)
    if option in ("zero", "secant"):
        return RankOne(option, point, 0.0) if option == "zero" else None
    if option == "rank_one_fisher":
        # The loss is c‖u‖ᵖ/p, and its curvature along g is (p − 2)·ggᵀ/(c‖u‖ᵖ).
        p = max(point.each(power))
        return RankOne(option, point, (p - 2) / (p * point.loss) if point.loss > 0 else 0.0)
    select, needs = SELECTIONS[name := "gauss_newton" if option == "auto" else option]
    curvature = RecordedCurvature(name, select, point)
    if option == "auto":
        curvature.name = name if curvature.recognised else "hessian"
    elif needs is not None and not curvature.recognised:
        raise refusal(option, needs)
    elif not curvature.has_products:
        raise ValueError(
            "An operation in the closure has a missing or wrong second derivative (a custom "
            f"autograd.Function, a gradient hook, EmbeddingBag, CTC), which curvature={option!r} "
            "needs. Write its backward with differentiable operations, or use curvature='auto'."
        )
    return curvature if curvature.has_products else None
