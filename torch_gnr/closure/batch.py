"""One mini-batch's loss to second order, as the one-batch code hands it to the mini-batch step."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from torch import Tensor

from ..graph.recording import Recording
from ..layout import Layout
from .forward_probe import ForwardProbe


class BatchModel(NamedTuple):
    """The vectors are flat, in the order of `layout`. All processes have the same numbers."""

    layout: Layout
    probe: ForwardProbe
    gradient: Tensor  # With weight decay.
    masked: Tensor | None  # The entries whose gradient the closure holds at zero.
    curvature: str  # The name of H.
    product: Callable[[Tensor], Tensor]  # v ↦ Hv.
    samples: int  # How many samples H is averaged over, or 0 if that is not known.
    each_graph: Callable[[Callable[[Recording], Any]], Iterable[Any]]
    """Applies a function to the graph of each of this process's closures."""
    tolerance: float | None  # The relative residual that the user asked CG for,
    max_iterations: int | None  # and the user's limit on its iterations.
