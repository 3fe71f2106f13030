"""A loss taken apart, from the top down, into convex heads and whatever remains."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from .heads import Diagonal, Head, Outputs, Squares
from .recognition import MEAN, is_root_of_squares, recognise
from .tape import VIEWS, Node, Tape, metadata, operand, operation

_LINEAR = VIEWS | {
    *("Add", "Cat", "Clone", "Gather", "Index", "IndexSelect", "MaskedFill", "MaskedSelect"),
    *("Mean", "Neg", "NllLoss", "NllLoss2D", "Rsub", "Stack", "Sub", "Sum", "ToCopy", "Where"),
}
FUSED_SUMS = {
    *("BinaryCrossEntropy", "BinaryCrossEntropyWithLogits", "HuberLoss", "MseLoss"),
    *("SmoothL1Loss", "SoftMarginLoss"),
}
_KINKED = {
    *("Abs", "Amax", "Amin", "Clamp", "ClampMax", "ClampMin", "L1Loss", "LinalgVectorNorm", "Max"),
    *("Maximum", "Median", "Min", "Minimum", "MultiMarginLoss", "Relu"),
}


class Term(NamedTuple):
    """⟨weight, y⟩ for the tensor y at `edge`."""

    edge: GradientEdge
    weight: Tensor


@dataclass(eq=False)
class Terms:
    """The loss is the sum of these."""

    heads: list[Head] = field(default_factory=list)  # Convex functions of outputs.
    ridges: list[Squares] = field(default_factory=list)  # Squares of a parameter itself.
    remainder: list[Term] = field(default_factory=list)  # These keep their exact Hessian.
    linear: list[Term] = field(default_factory=list)  # In a parameter, or in a head's outputs.
    sources: dict[Head, Term] = field(default_factory=dict)  # What each head and ridge stands for.

    @property
    def has_kinks(self) -> bool:
        return any(operation(term.edge.node) in _KINKED for term in self.remainder)

    @property
    def least_squares(self) -> bool:
        squares = all(isinstance(head, Squares) for head in self.heads)
        return bool(self.heads) and squares and not (self.remainder or self.linear)


_Finder = Callable[[Term], Head | None]


def is_linear(node: Node, tape: Tape) -> bool:
    name = operation(node)
    if name in ("Mul", "Dot"):
        return len(tape.live_operands(node)) == 1
    return tape.live_operands(node) == [0] if name == "Div" else name in _LINEAR


def whole(tape: Tape) -> Term:
    return Term(tape.root, torch.ones((), dtype=tape.root_dtype, device=tape.device))


def _descend(tape: Tape, find_head: _Finder, passes: Callable[[Term], bool]) -> Terms:
    """Carry the weights down through linear nodes. Each node's own backward formula does it."""
    terms = Terms()
    reached: dict[Node, dict[int, Tensor]] = {tape.root.node: {0: whole(tape).weight}}
    outputs = set()
    for node in reversed(tape.consumers):
        if not reached:
            break
        for number, weight in reached.pop(node, {}).items():
            term = Term(GradientEdge(node, number), weight)
            if node in tape.leaves or (node, number) in outputs:
                terms.linear.append(term)
            elif (head := find_head(term)) is not None:
                if head.outputs.values.numel() == 0:
                    continue
                terms.sources[head] = term
                outputs.add(head.outputs.edge[:2])
                if isinstance(head, Squares) and head.outputs.edge.node in tape.leaves:
                    terms.ridges.append(head)
                else:
                    terms.heads.append(head)
            elif passes(term) and len(node._input_metadata) == 1:
                for edge, below in weights_below(term, tape):
                    known = reached.setdefault(edge.node, {})
                    earlier = known.get(edge.output_nr)
                    known[edge.output_nr] = below if earlier is None else earlier + below
            else:
                terms.remainder.append(term)
    return terms


def weights_below(term: Term, tape: Tape) -> list[Term]:
    node: Node = term.edge.node
    weights = node(term.weight)
    weights = weights if isinstance(weights, tuple) else (weights,)
    below = []
    for position in tape.live_operands(node):
        if weights[position] is not None:
            edge = operand(node, position)
            wanted = metadata(edge)
            below.append(Term(edge, weights[position].sum_to_size(wanted.shape).to(wanted.dtype)))
    return below


def read_terms(tape: Tape) -> Terms:
    """The terms of the Gauss-Newton matrix."""
    return _descend(
        tape,
        lambda term: recognise(term.edge, term.weight, tape),
        lambda term: is_linear(term.edge.node, tape) or is_root_of_squares(term.edge.node),
    )


def read_summands(tape: Tape) -> Terms:
    """For each sum c·Σfᵢ in the loss, a head with the curvature c·Σ∇fᵢ∇fᵢᵀ."""

    def summands(term: Term) -> Head | None:
        node: Node = term.edge.node
        name = operation(node)
        if not (name in ("Sum", "Mean") or name in FUSED_SUMS) or not term.weight.sum() > 0:
            return None
        if tape.live_operands(node) != [0]:
            return None
        ((edge, slope),) = weights_below(term, tape)
        slope = slope.to(tape.dtype)
        if name not in FUSED_SUMS:
            return Diagonal(Outputs(edge, slope), slope)
        factor = term.weight.sum() / (slope.numel() if node._saved_reduction == MEAN else 1)
        return Diagonal(Outputs(edge, slope), slope.square() / factor.to(tape.dtype))

    def passes(term: Term) -> bool:
        return term.weight.numel() == 1 and is_linear(term.edge.node, tape)

    return _descend(tape, summands, passes)
