"""Describes a recorded mini-batch by its gradient and its curvature products.

The mini-batch stepper runs conjugate gradients on that description, and so need not import the
full-batch code.
"""

from ..closure.batch import BatchModel
from ..graph.recording import Recording
from ..options import Options
from ..solver_settings import ConjugateGradients
from .curvatures.base import RankOne
from .curvatures.choice import curvature_at
from .objective import Point


def build_batch_model(start: Point, options: Options) -> BatchModel | None:
    """Describe the batch at a step's start. Return None if "auto" finds no second derivative."""
    objective = start.objective
    # Closures in a list run again for each product, and may zero `.grad` in place.
    objective.calls.set_gradients()
    curvature = curvature_at(start, options.curvature)
    if curvature is None:
        return None
    if isinstance(curvature, RankOne):
        samples = 0  # This stands for an unknown number.
    else:
        (samples,) = start.count_over_graphs(_count_samples)
    settings = options.solver or ConjugateGradients()
    assert isinstance(settings, ConjugateGradients)
    return BatchModel(
        layout=objective.layout,
        probe=objective.facts.probe,
        gradient=start.gradient,
        masked_entries=objective.facts.masked_entries,
        curvature=curvature.name,
        product=curvature.product,
        sample_count=samples,
        each_graph=start.map_graphs,
        tolerance=settings.tolerance,
        max_iterations=settings.max_iterations,
    )


def _count_samples(recording: Recording) -> list[int]:
    """Count a batch's images or tokens, as the fewest rows of inputs that any layer gets."""
    rows = [use.row_count for use in recording.layers.uses if not use.is_embedding]
    return [min(rows, default=0)]
