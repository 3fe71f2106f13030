"""Splits a loss into a sum of terms: convex heads, and whatever remains.

A term is ⟨weight, y⟩, for a tensor y in the graph and a constant weight of y's shape. The split
starts from ⟨1, loss⟩ and walks down the graph. At a linear node y = A(x), it uses

    ⟨weight, A(x)⟩ = ⟨Aᵀ·weight, x⟩,

where Aᵀ is the node's own backward formula. It stops at a head (a convex function of the model's
outputs, see `heads.py`), at a parameter, and at any other node that is not linear. One exception
is the square root or logarithm of a sum of squares, which `read_terms` replaces by its tangent.

A *live* operand is one that depends on a parameter.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from .head_rules import REDUCTION_MEAN, is_concave_function_of_squares
from .heads import Diagonal, Head, Outputs, Squares
from .recognition import read_convex_head
from .tape import VIEWS, Node, Tape, metadata, operand, operation

# Operations that are linear or affine, whichever of their operands depend on a parameter.
_LINEAR_OPERATIONS = VIEWS | {
    "Add",
    "Cat",
    "Clone",
    "Gather",
    "Index",
    "IndexSelect",
    "MaskedFill",
    "MaskedSelect",
    "Mean",
    "Neg",
    "NllLoss",
    "NllLoss2D",
    "Rsub",
    "Stack",
    "Sub",
    "Sum",
    "ToCopy",
    "Where",
}
# Losses that apply a function to each entry and reduce the results, all in one node.
FUSED_LOSSES = {
    "BinaryCrossEntropy",
    "BinaryCrossEntropyWithLogits",
    "HuberLoss",
    "MseLoss",
    "SmoothL1Loss",
    "SoftMarginLoss",
}
# Operations with a kink: a point at which the derivative jumps.
_KINKED_OPERATIONS = {
    "Abs",
    "Amax",
    "Amin",
    "Clamp",
    "ClampMax",
    "ClampMin",
    "L1Loss",
    "LinalgVectorNorm",
    "Max",
    "Maximum",
    "Median",
    "Min",
    "Minimum",
    "MultiMarginLoss",
    "Relu",
}


class Term(NamedTuple):
    """The summand ⟨weight, y⟩, where y is the tensor at `edge` and `weight` has y's shape."""

    edge: GradientEdge
    weight: Tensor


@dataclass(eq=False)
class Terms:
    """A loss, as the sum of its heads, ridges, remainder and linear terms.

    Attributes:
        heads: Convex functions of the model's outputs.
        ridges: Sums of squares of a parameter itself, such as an L2 penalty.
        remainder: Terms of no known form. They keep their exact Hessian.
        linear: Terms that are linear in a parameter, or in a head's outputs.
        sources: For each head and ridge, the term of the loss that it was read from.
    """

    heads: list[Head] = field(default_factory=list)
    ridges: list[Squares] = field(default_factory=list)
    remainder: list[Term] = field(default_factory=list)
    linear: list[Term] = field(default_factory=list)
    sources: dict[Head, Term] = field(default_factory=dict)

    @property
    def has_kinks(self) -> bool:
        """Whether some term of the remainder is an absolute value, a maximum or the like."""
        return any(operation(term.edge.node) in _KINKED_OPERATIONS for term in self.remainder)

    @property
    def is_least_squares(self) -> bool:
        """Whether the loss is a sum of squares of outputs, with nothing else but ridges."""
        if not self.heads or self.remainder or self.linear:
            return False
        return all(isinstance(head, Squares) for head in self.heads)


def read_terms(tape: Tape) -> Terms:
    """Split the loss into the terms of its Gauss-Newton matrix."""

    def find_head(term: Term) -> Head | None:
        return read_convex_head(term.edge, term.weight, tape)

    def can_descend(term: Term) -> bool:
        node = term.edge.node
        return is_linear(node, tape) or is_concave_function_of_squares(node)

    return _split_loss(tape, find_head, can_descend)


def read_empirical_fisher_terms(tape: Tape) -> Terms:
    """Split the loss into the terms of its empirical Fisher matrix.

    Each sum c·Σfᵢ in the loss, with c > 0, gets a head with the curvature c·Σ∇fᵢ∇fᵢᵀ.
    """

    def find_head(term: Term) -> Head | None:
        return _empirical_fisher_head(term, tape)

    def can_descend(term: Term) -> bool:
        return term.weight.numel() == 1 and is_linear(term.edge.node, tape)

    return _split_loss(tape, find_head, can_descend)


def _empirical_fisher_head(term: Term, tape: Tape) -> Head | None:
    """Return a head with the curvature c·Σ∇fᵢ∇fᵢᵀ if the term is a sum c·Σfᵢ, or else None."""
    node: Node = term.edge.node
    name = operation(node)
    is_fused_loss = name in FUSED_LOSSES
    is_sum = is_fused_loss or name in ("Sum", "Mean")
    if not (is_sum and term.weight.sum() > 0 and tape.live_operands(node) == [0]):
        return None
    ((edge, gradient),) = operand_terms(term, tape)
    gradient = gradient.to(tape.dtype)
    outputs = Outputs(edge, gradient)  # Only the shape of the values is needed.
    if not is_fused_loss:
        # The outputs are the fᵢ themselves, so each entry of the gradient is c.
        return Diagonal(outputs, gradient)
    # The outputs are the zᵢ in fᵢ(zᵢ). The gradient is c·fᵢ′, and the curvature in zᵢ is c·fᵢ′².
    divisor = gradient.numel() if node._saved_reduction == REDUCTION_MEAN else 1
    c = term.weight.sum() / divisor
    return Diagonal(outputs, gradient.square() / c.to(tape.dtype))


def _split_loss(
    tape: Tape, find_head: Callable[[Term], Head | None], can_descend: Callable[[Term], bool]
) -> Terms:
    """Carry the weights from the loss down the graph, and sort the terms at which they stop.

    `find_head` returns a term's head, if it has one. `can_descend` tells whether any other term
    may be replaced by terms of its node's operands.
    """
    terms = Terms()
    # The weights that have arrived at nodes not yet visited, by node and by number of its result.
    pending: dict[Node, dict[int, Tensor]] = {tape.root.node: {0: loss_as_term(tape).weight}}
    head_outputs: set[tuple[Node, int]] = set()
    # In this order a node comes after all that consume it, so its weights are complete.
    for node in reversed(tape.consumers):
        if not pending:
            break
        for output_nr, weight in pending.pop(node, {}).items():
            term = Term(GradientEdge(node, output_nr), weight)
            if node in tape.leaves or (node, output_nr) in head_outputs:
                terms.linear.append(term)
                continue
            head = find_head(term)
            if head is not None:
                if head.outputs.values.numel() > 0:
                    _add_head(terms, head, term, tape)
                    head_outputs.add((head.outputs.edge.node, head.outputs.edge.output_nr))
            # A node with several results has a backward formula that needs all their weights.
            elif can_descend(term) and len(node._input_metadata) == 1:
                _accumulate_weights(pending, operand_terms(term, tape))
            else:
                terms.remainder.append(term)
    return terms


def _add_head(terms: Terms, head: Head, source: Term, tape: Tape) -> None:
    """File a head among the ridges if it squares a parameter itself, and else among the heads."""
    terms.sources[head] = source
    if isinstance(head, Squares) and head.outputs.edge.node in tape.leaves:
        terms.ridges.append(head)
    else:
        terms.heads.append(head)


def _accumulate_weights(pending: dict[Node, dict[int, Tensor]], arriving: list[Term]) -> None:
    """Add the weight of each arriving term to any that its tensor has in `pending` already."""
    for edge, weight in arriving:
        node_weights = pending.setdefault(edge.node, {})
        earlier = node_weights.get(edge.output_nr)
        node_weights[edge.output_nr] = weight if earlier is None else earlier + weight


def loss_as_term(tape: Tape) -> Term:
    """Return the whole loss as the one term ⟨1, loss⟩."""
    return Term(tape.root, torch.ones((), dtype=tape.root_dtype, device=tape.device))


def is_linear(node: Node, tape: Tape) -> bool:
    """Tell whether a node is linear or affine in those operands that depend on a parameter.

    A matrix product does not count, even if one of its factors is constant.
    """
    name = operation(node)
    if name in ("Mul", "Dot"):
        return len(tape.live_operands(node)) == 1
    if name == "Div":
        return tape.live_operands(node) == [0]
    return name in _LINEAR_OPERATIONS


def operand_terms(term: Term, tape: Tape) -> list[Term]:
    """Backpropagate a term's weight through its node, and return a term for each live operand.

    The node must have one result. If it is linear, these terms add up to the given one.
    """
    node: Node = term.edge.node
    gradients = node(term.weight)
    if not isinstance(gradients, tuple):
        gradients = (gradients,)
    terms = []
    for position in tape.live_operands(node):
        gradient = gradients[position]
        if gradient is None:
            continue
        # Autograd's engine undoes broadcasting and type promotion. A node called alone does not.
        edge = operand(node, position)
        operand_metadata = metadata(edge)
        weight = gradient.sum_to_size(operand_metadata.shape).to(operand_metadata.dtype)
        terms.append(Term(edge, weight))
    return terms
