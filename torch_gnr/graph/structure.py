"""What a problem looks like, as far as the choices of "auto" need to know."""

import functools
from collections.abc import Callable

from .layers import is_affine
from .recording import Recording


def survey(recording: Recording) -> list[int]:
    """Counts that can be summed over closures and processes."""
    terms, tape, uses = recording.unchecked_terms, recording.tape, recording.layers.uses
    edges = [head.outputs.edge for head in terms.heads]
    return [
        len(uses),
        sum(not use.reads_data for use in uses),
        bool(terms.remainder) or not all(is_affine(tape, edge) for edge in edges),
        sum(not head.separable and head.has_root for head in terms.heads),
        not terms.least_squares,
        sum(head.shape.numel() for head in terms.heads),
        tape.entries,
        terms.has_kinks,
    ]


class Structure:
    """`count` gives the sums of `survey`. It is called when something is first asked.

    Attributes:
        affine: Whether the loss is convex heads of outputs that are affine in the parameters.
        has_samples: False if a head couples all rows, as a soft maximum does.
        one_layer: Whether a single linear layer reads the data, whatever the loss.
        has_kinks: Whether a term of the loss is an absolute value, a maximum or the like.
        outputs, entries: How many numbers reach the heads, and flow through the graph.
    """

    def __init__(self, count: Callable[[], list[int]]) -> None:
        self._count = count

    @functools.cached_property
    def _counts(self) -> list[int]:
        return self._count()

    has_layers = property(lambda self: self._counts[0] > 0)
    one_layer = property(lambda self: self._counts[0] > 0 and not self._counts[1])
    affine = property(lambda self: not self._counts[2])
    has_samples = property(lambda self: not self._counts[3])
    least_squares = property(lambda self: not self._counts[4])
    outputs = property(lambda self: self._counts[5])
    entries = property(lambda self: self._counts[6])
    has_kinks = property(lambda self: self._counts[7] > 0)
