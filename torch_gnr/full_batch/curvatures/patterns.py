"""Finds out whether a problem has a sparse Jacobian, or consists of many separate fits.

Fits are *separate* if no term of the loss uses the parameters of two of them. A `Pattern` says
which blocks (small sets) of parameters each residual depends on. In a loss that is no sum of
squares, the *summands* take the residuals' place: they are the values that its last sums add up.
There are three ways to find a pattern, which are tried from the cheapest:

1. Guess separate fits from the shapes of the residuals and the parameters.
2. Read the indices that the closure looks up, as in `poses[first]`.
3. Trace the dependencies with Jacobian products, which takes many of them.

A pattern is checked again in every step, by the curvature's `measure`.
"""

import torch

from ...graph import lookups, sparsity
from ...graph.recording import READING_ERRORS, Recording
from ...graph.summands import read_summand_values, summand_shapes
from ...graph.tape import operation
from .. import tuning
from ..objective import Point
from .separate_sums import SeparateSums
from .sparse import SparseCurvature


class SparsityFinder:
    """Finds a problem's sparsity pattern, and keeps it between steps.

    It is not saved in a checkpoint, since a resumed run finds the same pattern again.
    """

    def __init__(self) -> None:
        self._problem_key: object = None  # The layout and shapes that the next two belong to.
        self._pattern: sparsity.Pattern | None = None
        self._may_trace = False  # Whether ways 2 and 3 are worth trying.

    def curvature(self, point: Point, is_opening: bool) -> SparseCurvature | None:
        """Return the sparse curvature at a point, or None if no sparsity is found.

        `is_opening` says that the run has yet to choose between secant and Newton steps. Tracing
        takes many products, so it then waits for a Newton step, unless the closure looks up rows.
        """
        recording = point.graph()
        if recording is None or not point.objective.has_single_graph:
            return None
        if point.structure.non_least_squares_losses:
            return self._separate_sums_curvature(point, recording)
        return self._least_squares_curvature(point, recording, is_opening)

    def _least_squares_curvature(
        self, point: Point, recording: Recording, is_opening: bool
    ) -> SparseCurvature | None:
        """Return the Gauss-Newton matrix of a sum of squares, if its Jacobian is sparse."""
        layout = point.objective.layout
        shapes = [head.shape for head in recording.unchecked_terms.heads]
        problem_key = (layout, shapes)
        if self._problem_key != problem_key:
            has_dense_layers = _has_dense_layers(recording)
            self._problem_key = problem_key
            self._may_trace = layout.size > tuning.SMALL_PROBLEM_SIZE and not has_dense_layers
            if has_dense_layers:
                self._pattern = None
            else:
                self._pattern = sparsity.guess_separate_fits(layout, shapes)

        must_wait = is_opening and not _has_lookups(recording)
        may_trace_now = self._may_trace and not must_wait
        if self._pattern is None and not may_trace_now:
            return None
        curvature = SparseCurvature(point)
        if not (curvature.is_least_squares and curvature.has_products):
            return None
        if self._pattern is not None and curvature.measure(self._pattern):
            return curvature

        self._pattern = None
        if not may_trace_now:
            return None
        self._pattern = _find_pattern(curvature, recording, shapes)
        if self._pattern is None:
            self._may_trace = False  # It would fail again, at the same cost.
            return None
        return curvature

    def _separate_sums_curvature(self, point: Point, recording: Recording) -> SeparateSums | None:
        """Return the curvature of a loss that is no sum of squares, if it has separate fits."""
        objective = point.objective
        try:
            shapes = summand_shapes(recording.tape)
        except READING_ERRORS:
            return None
        problem_key = (objective.layout, "summands", shapes)
        is_new_problem = self._problem_key != problem_key
        if is_new_problem:
            self._problem_key = problem_key
            self._pattern = None  # The old one must not stay if the closure raises below.
            if shapes and not _has_dense_layers(recording):
                self._pattern = _guess_pattern_of_summands(point, shapes)

        if self._pattern is not None:
            curvature = SeparateSums(point)
            is_measured = curvature.measure(self._pattern)
            # The test of separateness costs a call of the closure, so it is made only once.
            if is_measured and (not is_new_problem or curvature.fits_are_separate()):
                return curvature
        self._pattern = None
        objective.calls.set_keeps_summands(False)
        return None


def _guess_pattern_of_summands(point: Point, shapes: list[torch.Size]) -> sparsity.Pattern | None:
    """Guess separate fits from the shapes of the loss's summands.

    The graph only suggests those `shapes`. If they fit, the closure is called again, this time
    keeping the summands, and the guess is made from their true shapes.
    """
    layout = point.objective.layout
    if sparsity.guess_separate_fits(layout, shapes, are_losses=True) is None:
        return None
    summands = read_summand_values(point.record_with_summands().tape)
    if not summands:
        return None
    true_shapes = [part.values.shape for part in summands]
    return sparsity.guess_separate_fits(layout, true_shapes, are_losses=True)


def _find_pattern(
    curvature: SparseCurvature, recording: Recording, shapes: list[torch.Size]
) -> sparsity.Pattern | None:
    """Try the pattern that the graph's lookups suggest, and trace one if that proves wrong.

    If a pattern is returned, the curvature has been measured with it.
    """
    try:
        found_lookups = lookups.read_lookups(recording.tape)
    except READING_ERRORS:
        found_lookups = []
    pattern = sparsity.guess_from_lookups(
        recording.layout, shapes, found_lookups, curvature.jacobian_product
    )
    if pattern is not None and curvature.measure(pattern):
        return pattern
    pattern = sparsity.trace_pattern(recording.layout, shapes, curvature.jacobian_product)
    if pattern is not None and curvature.measure(pattern):
        return pattern
    return None


def _has_lookups(recording: Recording) -> bool:
    """Tell whether the graph has an operation that picks rows by index."""
    return any(operation(node) in lookups.OPERATIONS for node in recording.tape)


def _has_dense_layers(recording: Recording) -> bool:
    """Tell whether the graph has a layer whose weight all samples share, which rules sparsity out.

    A weight that is its operation's first operand does not count. It is an embedding, or the left
    factor of a product, and its rows may have nothing in common.
    """
    return any(use.weight_position != 0 for use in recording.layers.uses)
