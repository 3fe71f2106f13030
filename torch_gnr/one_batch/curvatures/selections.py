"""Each named curvature, as a choice of terms from one recorded graph."""

import dataclasses
from collections.abc import Callable

import torch

from ...graph.heads import Diagonal, Head, OuterProducts, PowerNorm, Softmax, Squares
from ...graph.products import backward
from ...graph.recording import Recording
from ...graph.tape import operation
from ...graph.terms import Terms, read_summands

Selection = Callable[[Recording], Terms]


def refusal(name: str, needs: str) -> ValueError:
    return ValueError(
        f"curvature={name!r} needs {needs}, and this loss has none. Write the loss with "
        "torch_gnr.losses, or use curvature='auto' or 'hessian'."
    )


def _with_heads(terms: Terms, heads: list[Head]) -> Terms:
    return Terms(heads, terms.ridges, terms.remainder, terms.linear)


def gauss_newton(recording: Recording) -> Terms:
    return recording.terms


def hessian(recording: Recording) -> Terms:
    return recording.unread


def fisher(recording: Recording) -> Terms:
    terms = recording.terms
    entropies = [
        head
        for head in terms.heads
        if isinstance(head, Softmax) and operation(terms.sources[head].edge.node) == "LogSoftmax"
    ]
    if not entropies or len(entropies) < len(terms.heads) or terms.remainder:
        return read_summands(recording.tape, recording.layout)
    # PyTorch sums a cross entropy over classes and samples at once, but a term is one sample.
    blocks: list[Head] = []
    for head in entropies:
        source = terms.sources[head]
        (slope,) = backward([source.edge], [source.weight], [head.outputs.edge])
        assert slope is not None
        vectors = torch.where(head.weights > 0, slope * head.weights.rsqrt(), 0)
        blocks.append(OuterProducts(head.outputs, vectors.to(head.weights.dtype), head.dim))
    return _with_heads(terms, blocks)


def weighted_gauss_newton(recording: Recording) -> Terms:
    def without_rank_one_part(head: Head) -> Head:
        if isinstance(head, Softmax):
            return Diagonal(head.outputs, head.weighted)
        if isinstance(head, PowerNorm):
            return dataclasses.replace(head, stretch=0.0)
        if isinstance(head, Squares):
            return head
        raise refusal("weighted_gauss_newton", "a soft maximum or a power norm in each term")

    terms = recording.terms
    return _with_heads(terms, [without_rank_one_part(head) for head in terms.heads])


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
    "gauss_newton": (gauss_newton, _RECOGNISED),
    "fisher": (fisher, "a sum or a mean over samples"),
    "hessian": (hessian, None),
    "weighted_gauss_newton": (weighted_gauss_newton, "a soft maximum or a power norm"),
    "jacobian_gram": (jacobian_gram, _RECOGNISED),
}
"""Each name's selection, and what the loss must have for it to make sense."""
