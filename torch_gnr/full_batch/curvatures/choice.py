"""Turns the `curvature` option into the matrix H at a point.

`graph/terms.py` takes the loss apart into `Terms`: *heads*, which are convex functions ℓ of some
outputs z of the model, *ridges*, which are sums of squares of the parameters themselves, and a
*remainder* of no known form. With the Jacobian J of z, a head adds Jᵀ·∇²ℓ·J to H, and the remainder
adds its exact Hessian. Most named curvatures are a *selection*: a function that returns these
terms, with the heads replaced by others.
"""

from dataclasses import replace
from typing import NamedTuple

import torch

from ...graph.heads import Diagonal, Head, OuterProducts, PowerNorm, Softmax, Squares
from ...graph.products import backward
from ...graph.recording import Recording
from ...graph.tape import operation
from ...graph.terms import Terms, read_empirical_fisher_terms
from ...protocols import Curvature
from ..objective import Point
from .base import CurvatureAtPoint, RankOne, UserCurvature
from .recorded import RecordedCurvature, Selection


def _unsuitable_loss_error(name: str, requirement: str) -> ValueError:
    """Return the error for a named curvature that needs a term which the loss lacks."""
    return ValueError(
        f"curvature={name!r} needs {requirement}, and this loss has none. Write the loss with "
        "torch_gnr.losses, or use curvature='auto' or 'hessian'."
    )


def gauss_newton_terms(recording: Recording) -> Terms:
    """Select the Gauss-Newton matrix, in which each head keeps its own Hessian ∇²ℓ."""
    return recording.terms


def hessian_terms(recording: Recording) -> Terms:
    """Select the exact Hessian, by leaving the whole loss in the remainder."""
    return recording.unsplit_terms


def fisher_terms(recording: Recording) -> Terms:
    """Select the empirical Fisher matrix, which is c·Σ∇fᵢ∇fᵢᵀ for a loss c·Σfᵢ."""
    terms = recording.terms
    cross_entropies = [
        head
        for head in terms.heads
        if isinstance(head, Softmax) and operation(terms.sources[head].edge.node) == "LogSoftmax"
    ]
    if not cross_entropies or len(cross_entropies) < len(terms.heads) or terms.remainder:
        return read_empirical_fisher_terms(recording.tape)

    # PyTorch sums a cross entropy over classes and samples at once, but each fᵢ is one sample.
    outer_products: list[Head] = []
    for head in cross_entropies:
        (logit_gradients,) = backward([terms.sources[head]], [head.outputs.edge])
        assert logit_gradients is not None
        # A gradient has its sample's weight c in it, which the outer product would square.
        vectors = torch.where(head.weights > 0, logit_gradients * head.weights.rsqrt(), 0)
        outer_products.append(OuterProducts(head.outputs, vectors.to(head.weights.dtype), head.dim))
    return replace(terms, heads=outer_products)


def weighted_gauss_newton_terms(recording: Recording) -> Terms:
    """Select the paper's weighted Gauss-Newton matrix, in which ∇²ℓ lacks its rank-one part."""
    heads = [_without_rank_one_part(head) for head in recording.terms.heads]
    return replace(recording.terms, heads=heads)


def _without_rank_one_part(head: Head) -> Head:
    """Return a head without the rank-one part of its Hessian. Raise for an unsuitable kind."""
    if isinstance(head, Softmax):
        return Diagonal(head.outputs, head.weighted_probabilities)
    if isinstance(head, PowerNorm):
        return replace(head, stretch=0.0)
    if isinstance(head, Squares):
        return head
    raise _unsuitable_loss_error(
        "weighted_gauss_newton", "a soft maximum or a power norm in each term"
    )


def jacobian_gram_terms(recording: Recording) -> Terms:
    """Select JᵀJ, in which ∇²ℓ is the identity. If there are no heads, the ridges act as heads."""
    terms = recording.terms
    one = recording.layout.zeros() + 1
    heads = terms.heads if terms.heads else terms.ridges
    ridges = terms.ridges if terms.heads else []
    identities: list[Head] = [Diagonal(head.outputs, one) for head in heads]
    return Terms(heads=identities, ridges=ridges, remainder=terms.remainder)


class _NamedSelection(NamedTuple):
    """A selection, and what it needs in the loss, as the error for an unsuitable loss says it."""

    select: Selection
    requirement: str | None


_RECOGNISED_LOSS = "a recognised convex loss (cross entropy, squares, Huber, logsumexp)"
SELECTIONS: dict[str, _NamedSelection] = {
    "gauss_newton": _NamedSelection(gauss_newton_terms, _RECOGNISED_LOSS),
    "fisher": _NamedSelection(fisher_terms, "a sum or a mean over samples"),
    "hessian": _NamedSelection(hessian_terms, None),
    "weighted_gauss_newton": _NamedSelection(
        weighted_gauss_newton_terms, "a soft maximum or a power norm"
    ),
    "jacobian_gram": _NamedSelection(jacobian_gram_terms, _RECOGNISED_LOSS),
}
"""The named curvatures that are made of the loss's terms."""

CURVATURES = ("auto", *SELECTIONS, "rank_one_fisher", "secant", "zero")
"""Every name that the `curvature` option accepts."""


def curvature_at(point: Point, option: str | Curvature) -> CurvatureAtPoint | None:
    """Build the curvature that an option asks for, at a point.

    Return None if the caller must use the secant curvature, which is built from a run's steps:
    because it was named, or because "auto" found that the closure has no second derivative.
    Raise a `ValueError` if a named curvature does not suit the loss.
    """
    if not isinstance(option, str):
        return UserCurvature(option, point)
    if option == "secant":
        return None
    if option == "zero":
        return RankOne("zero", point, 0.0)
    if option == "rank_one_fisher":
        return _rank_one_fisher(point)
    if option == "auto":
        return _automatic_curvature(point)
    return _selected_curvature(point, option)


def _automatic_curvature(point: Point) -> RecordedCurvature | None:
    """Return the Gauss-Newton matrix, or None if products with it cannot be taken."""
    curvature = RecordedCurvature("gauss_newton", gauss_newton_terms, point)
    if not curvature.is_recognised:  # The whole loss is in the remainder.
        curvature.name = "hessian"
    return curvature if curvature.has_products else None


def _selected_curvature(point: Point, name: str) -> RecordedCurvature:
    """Return one of the `SELECTIONS`, or raise if the loss does not allow it."""
    select, requirement = SELECTIONS[name]
    curvature = RecordedCurvature(name, select, point)
    if requirement is not None and not curvature.is_recognised:
        raise _unsuitable_loss_error(name, requirement)
    if not curvature.has_products:
        raise ValueError(
            "An operation in the closure has a missing or wrong second derivative (a custom "
            f"autograd.Function, a gradient hook, EmbeddingBag, CTC), which curvature={name!r} "
            "needs. Write its backward with differentiable operations, or use curvature='auto'."
        )
    return curvature


def _rank_one_fisher(point: Point) -> RankOne:
    """Return (p − 2)·ggᵀ/(c‖u‖ᵖ), the rank-one part of the Hessian of the loss c‖u‖ᵖ/p.

    u holds the model's outputs, c is a constant, and g is the loss's gradient.
    """
    p = max(point.map_graphs(_exponent_of_power_norm))
    coefficient = (p - 2) / (p * point.loss) if point.loss > 0 else 0.0
    return RankOne("rank_one_fisher", point, coefficient)


def _exponent_of_power_norm(recording: Recording) -> float:
    """Return p for a loss that is a multiple of ‖u‖ᵖ, and raise for any other."""
    terms = recording.terms
    heads = [*terms.heads, *terms.ridges]
    if heads and not (terms.remainder or terms.linear):
        if all(isinstance(head, Squares) for head in heads):
            return 2.0
        if len(heads) == 1 and isinstance(heads[0], PowerNorm):
            return heads[0].power
    raise _unsuitable_loss_error("rank_one_fisher", "a power norm ‖u‖ᵖ/p as its only term")
