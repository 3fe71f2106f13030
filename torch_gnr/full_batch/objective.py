"""The closures as a function of the flat parameters, and its points with their graphs."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..closure import ranks
from ..closure.calls import Calls, Recorded
from ..closure.forward_probe import check_repeatable
from ..graph.internals import edit_count
from ..graph.recording import Recording
from ..graph.structure import Structure, remembered_survey, survey
from ..layout import Layout
from ..numerics import is_zero, widest
from ..penalties import CompositeTerm
from . import tuning
from .first_call import Facts, first_call

T = TypeVar("T")


class EditedParameters(RuntimeError):
    def __init__(self) -> None:
        super().__init__(
            "The closure changed the parameters, so its loss is not that of the point under trial. "
            "Pass bounds=(low, high) in place of a clamp, or a penalty whose prox projects."
        )


class Carry(NamedTuple):
    """The point at which a step ended. The next step of a loop starts from it, without a call."""

    layout: Layout
    facts: Facts
    x: Tensor
    loss: float
    recording: Recording | None
    loss_gradient: Tensor | None  # If it has been worked out.
    structure: Structure | None  # The last that was read, if this point has no graph.
    age: int  # How many steps in a row have started without a call.


class Objective:
    """Lives for one step, from `start` on. It moves the parameters to where it is asked."""

    def __init__(self, calls: Calls, layout: Layout, term: CompositeTerm | None = None) -> None:
        self.calls, self.layout, self.term, self.facts = calls, layout, term, Facts()
        self.edits = edit_count(layout.parameters)  # It grows when a call writes to them in place.
        self._placed = self._origin = origin = layout.read()
        self.refusal: Exception | None = None  # The closure's, at a trial point.
        self.carried_steps = 0
        self._any_trial_ran = self.saw_nan_gradient = False
        calls.on_failure(lambda: layout.write(origin))

    def resume(self, carry: Carry) -> "Point":
        """Start from the end of the last step. The closure draws no random numbers, as it did."""
        self.facts = carry.facts._replace(probe=carry.facts.probe._replace(loss=carry.loss))
        self.carried_steps = carry.age + 1
        self.calls.replay.leave_generators()
        self._placed = self._origin = carry.x
        start = Point(self, carry.x, carry.loss, carry.recording, carry.loss_gradient)
        if carry.structure is not None:
            start.structure = carry.structure
        gradient = start.loss_gradient if self.calls.sign > 0 else -start.loss_gradient
        self.calls.set_gradients(self.layout.split(gradient.clone()))
        self.calls.keep()
        return start

    def carry(self, start: "Point", end: "Point") -> Carry | None:
        """Return the end of this step for `resume`, if another call there would give the same."""
        if not self.facts.is_pure or self.carried_steps >= tuning.MOST_CARRIED_STEPS:
            return None
        structure = vars(start).get("structure") if end.recording is None else None
        gradient = vars(end).get("loss_gradient")
        recording = end.recording if end.edits == self.edits else None
        return Carry(
            self.layout,
            self.facts,
            end.x,
            end.loss,
            recording,
            gradient,
            structure,
            self.carried_steps,
        )

    @functools.cached_property
    def rates(self) -> tuple[float | Tensor, float]:
        """The learning rate of each entry, and the least of those."""
        least = min(float(slot.group["lr"]) for slot in self.layout.slots if slot.used)
        return self.layout.per_entry("lr"), least

    def start(self) -> "Point":
        """Call the closure at the parameters' values."""
        self.facts, gradient, recording = first_call(self.calls, self.layout, self._recorded())
        self.calls.spare_other_threads(self.layout)
        if self.facts.masked is not None:
            self.term = self.term or CompositeTerm(self.layout)
            self.term.pin(self.facts.masked, self._origin)
        return Point(self, self._origin, self.facts.probe.loss, recording, gradient)

    @property
    def epsilon(self) -> float:
        return self.facts.probe.epsilon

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
            capture, edits = call.capture, self.edits
            self.edits = edit_count(self.layout.parameters)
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
        loss = float(self.calls.plainly())
        self.edits = edit_count(self.layout.parameters)
        self._any_trial_ran = True
        gradient = self.layout.flatten([p.grad for p in self.layout.parameters], may_share=True)
        self.calls.set_gradients()  # No later call may zero that memory in place.
        return Point(self, x, loss, None, gradient)

    def at(self, x: Tensor, gradient_alone: bool = False) -> "Point":
        """The loss is infinite outside its domain. The `gradient_alone` needs no graph."""
        try:
            if gradient_alone and self.facts.is_ordinary:
                return self._plainly(x)
            loss, kept = self._local_loss(x)
            self._any_trial_ran |= x is not self._origin
        except Exception as error:
            if x is self._origin or isinstance(error, EditedParameters):
                raise
            if not self.calls.may_be_the_domain(error, lambda: self._local_loss(x)):
                raise
            self._local_loss(self._origin)  # An error that does not depend on the point comes up.
            self.refusal, loss, kept = error, self.layout.zeros() + math.inf, None
        value = float(
            loss if self.calls.ranks is None else ranks.mean(widest(loss), self.calls.ranks)
        )
        gradient = None if math.isfinite(value) else torch.full_like(x, math.nan)
        return Point(self, x, value, kept, gradient)

    def raise_if_every_trial_did(self) -> None:
        self.calls.raise_together(None if self._any_trial_ran else self.refusal)


class Point:
    """The objective at x: `loss` is the closure's, `value` adds weight decay, and `whole` ψ."""

    def __init__(
        self,
        objective: Objective,
        x: Tensor,
        loss: float,
        recording: Recording | None,
        loss_gradient: Tensor | None = None,
    ) -> None:
        self.objective, self.x, self.loss, self.recording = objective, x, loss, recording
        self.edits, self.value = objective.edits, loss
        if loss_gradient is not None:
            self.loss_gradient = loss_gradient
        decay = objective.facts.decay
        if not is_zero(decay):
            self.value += float(widest(decay * x) @ widest(x)) / 2
        elif loss_gradient is not None:
            self.gradient = loss_gradient

    @functools.cached_property
    def whole(self) -> float:
        return self.value + (self.objective.term.value(self.x) if self.objective.term else 0.0)

    @functools.cached_property
    def loss_gradient(self) -> Tensor:
        return self.total(lambda r: r.layout.flatten(r.gradients(r.layout.parameters)))

    @functools.cached_property
    def gradient(self) -> Tensor:
        decay = self.objective.facts.decay
        return self.loss_gradient if is_zero(decay) else self.loss_gradient + decay * self.x

    @functools.cached_property
    def structure(self) -> Structure:
        """What the graphs look like. Each shape of graph is surveyed once."""
        return Structure(*self.count(remembered_survey))

    def record_with_summands(self) -> Recording:
        """Call the closure here again. From now on, its graphs keep the summands of its sums."""
        objective = self.objective
        objective.calls.note_summands(True)
        objective.facts = objective.facts._replace(needs_capture=True)
        self.recording = None
        return next(self.each(lambda recording: recording))

    def survey_afresh(self) -> None:
        """Renew `structure`, which may miss a change in the graph's constants."""
        self.structure = Structure(*self.count(survey))

    def is_finite(self) -> bool:
        # The sum is a quick filter; it can overflow where the entries are finite.
        quick = math.isfinite(self.value + self.gradient.sum().item())
        return quick or (math.isfinite(self.value) and bool(self.gradient.isfinite().all()))

    def repeat(self, gradient_too: bool) -> float:
        """Calls the closure here again. Returns how far the two losses differ, relatively."""
        again, epsilon, same = self.objective.at(self.x), self.objective.epsilon, True
        if gradient_too:
            allowed = 0.01 * self.loss_gradient.abs().max() + epsilon**0.5 * abs(self.loss)
            same = not (again.loss_gradient - self.loss_gradient).abs().max() > allowed
        return check_repeatable(self.loss, again.loss, epsilon, same)

    def graph(self) -> Recording | None:
        """Return the one closure's graph, which is recorded again if need be. A list has none."""
        # Autograd holds it against a graph if a later call has written to the parameters in place.
        is_stale = self.recording is None or self.edits != self.objective.edits
        if is_stale and len(self.objective.calls.closures) == 1:
            (self.recording,) = self.objective.each(self.x, lambda recording: recording)
            self.edits = self.objective.edits
        return self.recording

    def each(self, function: Callable[[Recording], T]) -> Iterator[T]:
        """Apply `function` to each of this process's graphs."""
        recording = self.graph()
        if recording is None:
            return self.objective.each(self.x, function)
        self.objective.place(self.x)
        return iter([function(recording)])

    def total(self, function: Callable[[Recording], Tensor]) -> Tensor:
        """Combined over closures and processes as the loss is."""
        parts = self.each(function)
        return ranks.mean(sum(parts, next(parts)), self.objective.calls.ranks)

    def count(self, function: Callable[[Recording], Sequence[int]]) -> list[int]:
        """Counts summed over closures and processes, so that every process decides alike."""
        return self.objective.calls.summed(self.each(function))
