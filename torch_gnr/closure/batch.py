"""The quadratic model of one mini-batch's loss.

The full-batch code builds it, and the mini-batch stepper solves it by conjugate gradients (CG). It
is defined here because those two packages do not import each other.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from torch import Tensor

from ..graph.recording import Recording
from ..layout import Layout
from .forward_probe import ForwardProbe


class BatchModel(NamedTuple):
    """One mini-batch's loss to second order: its value, its gradient and products with H.

    Vectors have the shape (layout.size,). All processes have the same numbers.

    Attributes:
        layout: The order of the parameters' entries in the flat vectors.
        probe: The loss, and what else the forward pass showed.
        gradient: The gradient, with weight decay.
        masked_entries: A boolean vector of the entries whose gradient the closure holds at zero, if
            any.
        curvature: The name of the curvature matrix H.
        product: Returns Hv for a vector v.
        sample_count: How many samples H is averaged over, or 0 if that is not known.
        each_graph: Applies a function to the graph of each of this process's closures.
        tolerance: The relative residual that the user asked CG for, if any.
        max_iterations: The user's limit on the iterations of CG, if any.
    """

    layout: Layout
    probe: ForwardProbe
    gradient: Tensor
    masked_entries: Tensor | None
    curvature: str
    product: Callable[[Tensor], Tensor]
    sample_count: int
    each_graph: Callable[[Callable[[Recording], Any]], Iterable[Any]]
    tolerance: float | None
    max_iterations: int | None
