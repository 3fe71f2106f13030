"""A summary of a loss's graph, from which the options set to "auto" are chosen."""

from typing import NamedTuple

from torch.autograd.graph import GradientEdge

from .recording import Recording
from .tape import Node, Tape, nodes_below, operation
from .terms import Terms, is_linear


class Structure(NamedTuple):
    """What kind of problem a loss is.

    Every field is a count, so that it can be summed over closures and processes. Each closure has
    one *loss*, whose summands are its *terms*. A *head* is a term that is a convex function of the
    model's outputs, such as a cross entropy.

    Attributes:
        layers: Uses of a parameter as the weight of a linear layer, convolution or embedding.
        hidden_layers: Those uses whose inputs are learnt features, and not the data.
        nonlinear_terms: Nonlinear terms that are no head. If there is none, it is 1 if some head's
            outputs are not affine in the parameters. It is 0 for a linear model with a convex loss.
        coupled_heads: Heads that couple all their samples, as a soft maximum does. Only those with
            a known square root of their Hessian (`Head.has_root`) count.
        non_least_squares_losses: Losses that are not least squares.
        kinked_losses: Losses with a term that is an absolute value, a maximum or the like.
        output_count: How many numbers reach the heads.
        entry_count: How many numbers the graph computes: a measure of what one pass costs.
    """

    layers: int
    hidden_layers: int
    nonlinear_terms: int
    coupled_heads: int
    non_least_squares_losses: int
    kinked_losses: int
    output_count: int
    entry_count: int

    @property
    def has_samples(self) -> bool:
        """Whether layers are applied to a batch of samples that the loss does not couple."""
        return self.layers > 0 and not self.coupled_heads

    @property
    def is_fitted_network(self) -> bool:
        """Whether a nonlinear model with layers is fitted by least squares."""
        return self.layers > 0 and self.nonlinear_terms > 0 and not self.non_least_squares_losses


def read_graph_structure(recording: Recording) -> Structure:
    """Read the structure of one recording's graph. Its terms are not checked against autograd."""
    terms = recording.unchecked_terms
    tape = recording.tape
    layer_uses = recording.layers.uses
    return Structure(
        layers=len(layer_uses),
        hidden_layers=sum(1 for use in layer_uses if not use.reads_data),
        nonlinear_terms=_count_nonlinear_terms(terms, tape),
        coupled_heads=sum(1 for head in terms.heads if not head.is_separable and head.has_root),
        non_least_squares_losses=int(not terms.is_least_squares),
        kinked_losses=int(terms.has_kinks),
        output_count=sum(head.shape.numel() for head in terms.heads),
        entry_count=tape.entry_count,
    )


def cached_graph_structure(recording: Recording) -> Structure:
    """Return `read_graph_structure`'s result, cached for graphs of the same operations and size."""
    question = f"structure at {recording.tape.entry_count}"
    return recording.cached_probe(question, lambda: read_graph_structure(recording))


def _count_nonlinear_terms(terms: Terms, tape: Tape) -> int:
    """Count the nonlinear terms that are no head. Without any, a nonlinear model counts as 1."""
    if terms.remainder:
        return len(terms.remainder)
    output_edges = [head.outputs.edge for head in terms.heads]
    return 0 if _is_affine(tape, output_edges) else 1


def _is_affine(tape: Tape, edges: list[GradientEdge]) -> bool:
    """Tell whether the tensors at these edges are affine functions of the parameters."""
    for node in nodes_below(edge.node for edge in edges):
        is_live_operation = node in tape.consumers and node not in tape.leaves
        if is_live_operation and not (is_linear(node, tape) or _is_affine_matmul(node, tape)):
            return False
    return True


def _is_affine_matmul(node: Node, tape: Tape) -> bool:
    """Tell whether a node is a matrix product with at most one factor that is not constant."""
    name = operation(node)
    if name not in ("Mm", "Mv", "Addmm"):
        return False
    live_factors = tape.live_operands(node)
    if name == "Addmm":  # Its operand 0 is the bias, which is no factor.
        live_factors = [position for position in live_factors if position != 0]
    return len(live_factors) < 2
