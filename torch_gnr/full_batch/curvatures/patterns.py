"""Finds out whether a problem is sparse, or many separate fits."""

import torch

from ...graph import lookups, sparsity
from ...graph.recording import READING_ERRORS, Recording
from ...graph.summands import read_summand_values, summand_shapes
from ...graph.tape import operation
from .. import tuning
from ..objective import Point
from .separate_sums import SeparateSums
from .sparse import SparseCurvature


class Patterns:
    """Keeps the pattern between steps. It is not saved, since it would be found again."""

    _key: object = None

    def curvature(self, point: Point, opening: bool) -> SparseCurvature | None:
        """Tracing takes many products, so at the `opening` it waits unless rows are looked up."""
        layout, recording = point.objective.layout, point.graph()
        if recording is None or not point.objective.is_whole:
            return None
        if point.structure.not_squares:
            return self._separate_sums(point, recording)
        shapes = [head.shape for head in recording.unchecked_terms.heads]
        if self._key != (layout, shapes):
            layers = _has_layers(recording)
            self._key, self._may_trace = (layout, shapes), layout.size > tuning.SMALL and not layers
            self._pattern = None if layers else sparsity.guessed(layout, shapes)
        waits = opening and lookups.OPERATIONS.isdisjoint(map(operation, recording.tape))
        if self._pattern is None and (waits or not self._may_trace):
            return None
        if not ((found := SparseCurvature(point)).least_squares and found.has_products):
            return None
        if self._pattern is not None and found.measure(self._pattern):
            return found
        self._pattern = None
        if self._may_trace and not waits:
            self._pattern = _measured_pattern(found, recording, shapes)
            self._may_trace = self._pattern is not None
        return found if self._pattern else None

    def _separate_sums(self, point: Point, recording: Recording) -> SeparateSums | None:
        """Return the curvature of separate fits whose loss is no sum of squares, if it is one."""
        objective = point.objective
        try:
            shapes = summand_shapes(recording.tape)
        except READING_ERRORS:
            return None
        is_new = self._key != (objective.layout, "summands", shapes)
        if is_new:
            self._key = objective.layout, "summands", shapes
            self._pattern = None
            if (
                shapes
                and not _has_layers(recording)
                and sparsity.guessed(objective.layout, shapes, True)
            ):
                parts = read_summand_values(point.record_with_summands().tape)
                noted_shapes = [part.values.shape for part in parts or ()]
                self._pattern = (
                    sparsity.guessed(objective.layout, noted_shapes, True) if parts else None
                )
        if self._pattern is not None:
            found = SeparateSums(point)
            if found.measure(self._pattern) and (not is_new or found.is_separate()):
                return found
        self._pattern = None
        objective.calls.note_summands(False)
        return None


def _measured_pattern(
    curvature: SparseCurvature, recording: Recording, shapes: list[torch.Size]
) -> sparsity.Pattern | None:
    """Try what the graph's lookups suggest, and trace the pattern if that proves wrong."""
    try:
        found = lookups.read_lookups(recording.tape)
    except READING_ERRORS:
        found = []
    pattern = sparsity.looked_up(recording.layout, shapes, found, curvature.push)
    if pattern is not None and curvature.measure(pattern):
        return pattern
    pattern = sparsity.traced(recording.layout, shapes, curvature.push)
    return pattern if pattern is not None and curvature.measure(pattern) else None


def _has_layers(recording: Recording) -> bool:
    """A table, or the left factor of a product, may have rows that have nothing in common."""
    return any(use.position for use in recording.layers.uses)
