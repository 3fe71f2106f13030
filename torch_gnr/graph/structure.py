"""What a problem looks like, as far as the choices of "auto" need to know."""

from typing import NamedTuple

from torch.autograd.graph import GradientEdge

from .recording import Recording
from .tape import Tape, nodes_below, operation
from .terms import is_linear


class Structure(NamedTuple):
    """Counts, so that they can be summed over closures and processes."""

    layers: int
    hidden_layers: int  # Those that read learnt features, and not the data.
    nonlinear: int  # Terms that are no convex head of outputs that are affine in the parameters.
    coupled: int  # Heads that couple all rows, as a soft maximum does.
    not_squares: int
    kinks: int  # Terms that are an absolute value, a maximum or the like.
    outputs: int  # How many numbers reach the heads,
    entries: int  # and flow through the graph.

    @property
    def has_samples(self) -> bool:
        return self.layers > 0 and not self.coupled

    @property
    def is_fitted_network(self) -> bool:
        return bool(self.layers and self.nonlinear) and not self.not_squares


def survey(recording: Recording) -> Structure:
    terms, tape, uses = recording.unchecked_terms, recording.tape, recording.layers.uses
    return Structure(
        len(uses),
        sum(not use.reads_data for use in uses),
        len(terms.remainder) or not _is_affine(tape, [head.outputs.edge for head in terms.heads]),
        sum(not head.separable and head.has_root for head in terms.heads),
        not terms.least_squares,
        terms.has_kinks,
        sum(head.shape.numel() for head in terms.heads),
        tape.entries,
    )


def remembered_survey(recording: Recording) -> Structure:
    """Survey a graph only if none of the same operations and size has been."""
    return recording.probed(f"structure at {recording.tape.entries}", lambda: survey(recording))


def _is_affine(tape: Tape, edges: list[GradientEdge]) -> bool:
    """Whether the tensors at these edges are affine functions of the parameters."""
    for node in nodes_below(edge.node for edge in edges):
        if node in tape.consumers and node not in tape.leaves:
            name = operation(node)
            factors = [k for k in tape.live_operands(node) if (name, k) != ("Addmm", 0)]
            if not (is_linear(node, tape) or (name in ("Mm", "Mv", "Addmm") and len(factors) < 2)):
                return False
    return True
