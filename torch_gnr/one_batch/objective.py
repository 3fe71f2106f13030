"""The closures as a function of the flat parameters, and its points with their graphs."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from ..closure import ranks
from ..closure.calls import Calls, Recorded
from ..graph.internals import edit_count
from ..graph.recording import Recording
from ..graph.structure import Structure, survey
from ..layout import Layout
from ..numerics import is_zero, widest
from ..penalties import CompositeTerm
from .first_call import Facts, first_call

T = TypeVar("T")


class EditedParameters(RuntimeError):
    def __init__(self) -> None:
        super().__init__(
            "The closure changed the parameters, so its loss is not that of the point under trial. "
            "Pass bounds=(low, high) in place of a clamp, or a penalty whose prox projects."
        )


class Objective:
    """Lives for one step, which begins with `start`. It moves the parameters to where it is asked.

    Attributes:
        facts: What the first call showed.
        edits: It grows whenever a call has written to the parameters in place.
    """

    def __init__(self, calls: Calls, layout: Layout) -> None:
        self.calls, self.layout, self.facts = calls, layout, Facts()
        self.edits = edit_count(layout.parameters)
        self._placed = self._origin = origin = layout.read()
        self._refusal: Exception | None = None
        self._any_trial_ran = False
        calls.on_failure(lambda: layout.write(origin))

    def start(self) -> "Point":
        recorded = self._recorded()
        self.facts, gradient, recording = first_call(self.calls, self.layout, recorded)
        return Point(self, self._origin, self.facts.glance.loss, recording, gradient)

    @property
    def epsilon(self) -> float:
        return self.facts.glance.epsilon

    @property
    def is_whole(self) -> bool:
        """Whether one graph in this process is all there is."""
        return len(self.calls.closures) == 1 and self.calls.ranks is None

    def place(self, x: Tensor) -> None:
        if x is not self._placed:
            self._placed = x
            self.layout.write(x)

    def _recorded(self) -> Iterator[Recorded]:
        for call in self.calls.recorded(self.layout, self.facts.needs_capture):
            capture, edits, self.edits = (
                call.capture,
                self.edits,
                edit_count(self.layout.parameters),
            )
            capture.handled |= edits != self.edits
            may_be_edited = (edits != self.edits or capture.reads_data) and not capture.renormalises
            if may_be_edited and not torch.equal(self.layout.read(), self._placed):
                raise EditedParameters
            yield call
            del call, capture  # Frees this graph before the next is built.

    def each(self, x: Tensor, function: Callable[[Recording], T]) -> Iterator[T]:
        """`function` of each closure's graph at x. One graph is alive at a time."""
        self.place(x)
        return map(lambda call: function(call.recording), self._recorded())

    def _local_loss(self, x: Tensor) -> tuple[Tensor, Recording | None]:
        if len(self.calls.closures) == 1:
            (kept,) = self.each(x, lambda recording: recording)
            return kept.loss.detach(), kept
        return torch.stack(list(self.each(x, lambda r: widest(r.loss.detach())))).sum(), None

    def _plainly(self, x: Tensor) -> "Point":
        self.place(x)
        loss, self.edits = float(self.calls.plainly()), edit_count(self.layout.parameters)
        return Point(
            self, x, loss, None, self.layout.flatten(p.grad for p in self.layout.parameters)
        )

    def at(self, x: Tensor, gradient_alone: bool = False) -> "Point":
        """The loss is infinite outside the closure's domain.

        Where no graph is wanted, but the `gradient_alone`, a plain call is quicker.
        """
        try:
            if gradient_alone and self.facts.is_ordinary:
                point, self._any_trial_ran = self._plainly(x), True
                return point
            loss, kept = self._local_loss(x)
            self._any_trial_ran |= x is not self._origin
        except Exception as error:
            if x is self._origin or isinstance(error, EditedParameters):
                raise
            if not self.calls.may_be_the_domain(error, lambda: self._local_loss(x)):
                raise
            self._local_loss(self._origin)  # An error that does not depend on the point comes up.
            self._refusal, loss, kept = error, self.layout.zeros() + math.inf, None
        value = float(loss if self.calls.ranks is None else self.mean(widest(loss)))
        gradient = None if math.isfinite(value) else torch.full_like(x, math.nan)
        return Point(self, x, value, kept, gradient)

    def mean(self, tensor: Tensor) -> Tensor:
        """Over the processes."""
        return ranks.mean(tensor, self.calls.ranks)

    def raise_if_every_trial_did(self) -> None:
        self.calls.raise_together(None if self._any_trial_ran else self._refusal)


class Point:
    """The smooth objective at x. `loss` and `loss_gradient` leave weight decay out."""

    def __init__(
        self,
        objective: Objective,
        x: Tensor,
        loss: float,
        recording: Recording | None,
        loss_gradient: Tensor | None = None,
    ) -> None:
        self.objective, self.x, self.loss, self.recording = objective, x, loss, recording
        self._loss_gradient, self._edits = loss_gradient, objective.edits
        self._gradient: Tensor | None = None
        self.value = loss
        if not is_zero(decay := objective.facts.decay):
            self.value += float(widest(decay * x) @ widest(x)) / 2

    @property
    def loss_gradient(self) -> Tensor:
        if self._loss_gradient is None:
            layout = self.objective.layout
            self._loss_gradient = self.total(
                lambda r: layout.flatten(r.gradients(layout.parameters))
            )
        return self._loss_gradient

    @property
    def gradient(self) -> Tensor:
        if self._gradient is None:
            decay, gradient = self.objective.facts.decay, self.loss_gradient
            self._gradient = gradient if is_zero(decay) else gradient + decay * self.x
        return self._gradient

    def structure(self) -> Structure:
        return Structure(lambda: self.count(survey))

    def release(self) -> None:
        """Free the graph. It is recorded again if it is needed after all."""
        self.recording = None

    def each(self, function: Callable[[Recording], T]) -> Iterator[T]:
        """`function` of each of this process's graphs, which are recorded again if not kept."""
        if self.recording is not None and self._edits != self.objective.edits:
            # A later call has written to the parameters in place, which autograd holds against it.
            (self.recording,) = self.objective.each(self.x, lambda recording: recording)
            self._edits = self.objective.edits
        if self.recording is None:
            return self.objective.each(self.x, function)
        self.objective.place(self.x)
        return iter([function(self.recording)])

    def total(self, function: Callable[[Recording], Tensor]) -> Tensor:
        """Combined over closures and processes as the loss is."""
        parts = self.each(function)
        return self.objective.mean(sum(parts, next(parts)))

    def count(self, function: Callable[[Recording], Sequence[int]]) -> list[int]:
        """Counts summed over closures and processes, so that every process decides alike."""
        counts = [sum(column) for column in zip(*self.each(function), strict=True)]
        return ranks.summed(counts, self.objective.calls.ranks, self.x.device)


def objective_at(point: Point, term: CompositeTerm | None) -> float:
    """With weight decay and penalties."""
    return point.value + (term.value(point.x) if term else 0.0)
