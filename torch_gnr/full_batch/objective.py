"""The closures as a function of the flat parameters x, and the points at which it was evaluated.

x and every gradient have the shape (n,) that the `Layout` gives. A point has three values:

- `loss` is what the closures give: their sum, averaged over the ranks, negated under `maximize`.
- `Point.smooth_value` adds ⟨x, weight_decay·x⟩/2. It is the smooth part of the objective.
- `Point.full_value` also adds ψ(x), the composite term of `l1`, `bounds` and `penalty`.

A *recorded* call holds back the closure's `backward()`, so that its autograd graph survives as a
`Recording`. A *plain* call runs the closure as Adam would, and leaves no graph. A *trial* is a
candidate for the step's end. A `Structure` counts a graph's layers and kinds of terms.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..closure import ranks
from ..closure.calls import ClosureCalls
from ..closure.comparison import check_repeatable
from ..closure.recorded_call import RecordedCall
from ..graph.internals import edit_count
from ..graph.recording import Recording
from ..graph.structure import Structure, cached_graph_structure, read_graph_structure
from ..layout import Layout
from ..numerics import is_zero, upcast
from ..penalties import CompositeTerm
from . import tuning
from .first_call import ClosureFacts, run_first_call

T = TypeVar("T")


class EditedParameters(RuntimeError):
    """The closure wrote new values to the parameters, so no trial can be trusted."""

    def __init__(self) -> None:
        super().__init__(
            "The closure changed the parameters, so its loss is not that of the point under trial. "
            "Pass bounds=(low, high) in place of a clamp, or a penalty whose prox projects."
        )


class CarriedPoint(NamedTuple):
    """The point at which a step ended, from which the next can start without calling the closure.

    That is possible only if no user code runs between the two steps, as under `max_iter`.

    Attributes:
        layout: The layout of `x`.
        facts: What the closure showed the last time that a step began by calling it.
        x: The parameters.
        loss: The closure's loss there.
        recording: The graph there, if there is one and it is still valid.
        loss_gradient: The gradient of the loss there, if it has been computed.
        structure: The last structure that was read, if this point was evaluated without a graph.
        steps_without_call: How many steps in a row have started without calling the closure.
    """

    layout: Layout
    facts: ClosureFacts
    x: Tensor
    loss: float
    recording: Recording | None
    loss_gradient: Tensor | None
    structure: Structure | None
    steps_without_call: int


class Objective:
    """Evaluates the closures at any x, by writing x to the parameters and calling them.

    It lives for one step, whose first use of it must be `start` or `resume`. If the step fails,
    the parameters get their first values back.

    Attributes:
        calls: Makes the calls of the closures.
        layout: Maps the parameters to x and back.
        composite_term: The composite term ψ, or None if there is none.
        facts: What the step's first call showed about the closure.
        edit_count: A number that grows whenever a call writes to the parameters in place.
        trial_error: The last error that the closure raised outside its domain.
        has_seen_nan_gradient: Whether a search met a lower loss whose gradient was not finite.
    """

    def __init__(
        self, calls: ClosureCalls, layout: Layout, term: CompositeTerm | None = None
    ) -> None:
        self.calls = calls
        self.layout = layout
        self.composite_term = term
        self.facts = ClosureFacts()
        self.edit_count = edit_count(layout.parameters)
        self.trial_error: Exception | None = None
        self.has_seen_nan_gradient = False
        start_x = layout.read()
        self._start_x = start_x
        self._current_x = start_x  # The vector that the parameters hold now.
        self._steps_without_call = 0
        self._has_any_trial_run = False
        calls.on_failure(lambda: layout.write(start_x))

    @property
    def epsilon(self) -> float:
        """The machine epsilon of the coarsest dtype in the closure's graph."""
        return self.facts.probe.epsilon

    @property
    def has_single_graph(self) -> bool:
        """Whether the objective is one closure in one process, and so has a single graph."""
        return len(self.calls.closures) == 1 and self.calls.process_group is None

    @functools.cached_property
    def learning_rates(self) -> tuple[float | Tensor, float]:
        """The learning rate, as one number or one for each entry, and the least that is in use."""
        least = min(float(slot.group["lr"]) for slot in self.layout.slots if slot.is_used)
        return self.layout.option_per_entry("lr"), least

    # The start and the end of a step

    def start(self) -> "Point":
        """Call the closure at the parameters' values, and return that point."""
        self.facts, gradient, recording = run_first_call(
            self.calls, self.layout, self._recorded_calls()
        )
        self.calls.leave_generator_to_other_threads(self.layout)
        if self.facts.masked_entries is not None:
            # Entries whose gradient the user masks must not move, so bounds hold them in place.
            if self.composite_term is None:
                self.composite_term = CompositeTerm(self.layout)
            self.composite_term.pin(self.facts.masked_entries, self._start_x)
        return Point(self, self._start_x, self.facts.probe.loss, recording, gradient)

    def resume(self, carried: CarriedPoint) -> "Point":
        """Return the last step's end as this step's start, and fill `.grad` as a call would."""
        probe = carried.facts.probe._replace(loss=carried.loss)
        self.facts = carried.facts._replace(probe=probe)
        self._steps_without_call = carried.steps_without_call + 1
        self.calls.replay.skip_global_generators()  # A pure closure draws no random numbers.
        self._start_x = carried.x
        self._current_x = carried.x
        start = Point(self, carried.x, carried.loss, carried.recording, carried.loss_gradient)
        if carried.structure is not None:
            start.structure = carried.structure
        gradient = start.loss_gradient if self.calls.loss_sign > 0 else -start.loss_gradient
        self.calls.set_gradients(self.layout.split(gradient.clone()))
        self.calls.save_call_effects()
        return start

    def carry(self, start: "Point", end: "Point") -> CarriedPoint | None:
        """Return the end of this step for `resume`, or None if the next step must make a call.

        It must if a call could give something else, and now and then to notice a changed objective.
        """
        if not self.facts.is_pure or self._steps_without_call >= tuning.MOST_CARRIED_STEPS:
            return None
        # `vars` gives a cached property only if it has been computed, and does not compute it.
        return CarriedPoint(
            layout=self.layout,
            facts=self.facts,
            x=end.x,
            loss=end.loss,
            recording=end.recording if end.edit_count == self.edit_count else None,
            loss_gradient=vars(end).get("loss_gradient"),
            structure=vars(start).get("structure") if end.recording is None else None,
            steps_without_call=self._steps_without_call,
        )

    # Evaluations

    def write_parameters(self, x: Tensor) -> None:
        """Write x to the parameters, unless they hold this very tensor's values already."""
        if x is not self._current_x:
            self._current_x = x
            self.layout.write(x)

    def evaluate_at(self, x: Tensor, gradient_alone: bool = False) -> "Point":
        """Evaluate the objective at x, and leave the parameters there.

        If the closure raises at x and not at the start, x is outside its domain and the loss is
        infinite. `gradient_alone` says that the caller needs no graph, which may save recording.
        """
        try:
            if gradient_alone and self.facts.can_call_plainly:
                return self._evaluate_plainly(x)
            local_loss, recording = self._local_loss(x)
            self._has_any_trial_run |= x is not self._start_x
        except Exception as error:
            if not self._is_outside_domain(x, error):
                raise
            self.trial_error = error
            local_loss = self.layout.zeros() + math.inf
            recording = None
        if self.calls.process_group is None:
            loss = float(local_loss)
        else:
            loss = float(ranks.mean(upcast(local_loss), self.calls.process_group))
        gradient = None if math.isfinite(loss) else torch.full_like(x, math.nan)
        return Point(self, x, loss, recording, gradient)

    def _is_outside_domain(self, x: Tensor, error: Exception) -> bool:
        """Tell whether the closure's error at x is about the values of x, by calling it again."""
        if x is self._start_x or isinstance(error, EditedParameters):
            return False
        if not self.calls.may_be_domain_error(error, lambda: self._local_loss(x)):
            return False
        self._local_loss(self._start_x)  # An error that does not depend on x is raised here.
        return True

    def raise_if_every_trial_raised(self) -> None:
        """Raise the closure's error, on all ranks, if it has run at no point but the start."""
        self.calls.raise_on_all_ranks(None if self._has_any_trial_run else self.trial_error)

    def map_graphs_at(self, x: Tensor, function: Callable[[Recording], T]) -> Iterator[T]:
        """Lazily apply `function` to each closure's graph at x. One graph is alive at a time."""
        self.write_parameters(x)
        # A generator expression would hold on to each call while the next one is recorded.
        return map(lambda call: function(call.recording), self._recorded_calls())

    def _local_loss(self, x: Tensor) -> tuple[Tensor, Recording | None]:
        """Return this rank's loss at x as a scalar tensor, and its graph if there is only one."""
        if len(self.calls.closures) == 1:
            (recording,) = self.map_graphs_at(x, lambda recording: recording)
            return recording.loss.detach(), recording
        losses = self.map_graphs_at(x, lambda recording: upcast(recording.loss.detach()))
        return torch.stack(list(losses)).sum(), None

    def _evaluate_plainly(self, x: Tensor) -> "Point":
        """Return the point at x, with a gradient and no graph, from a call as Adam would make."""
        self.write_parameters(x)
        loss = float(self.calls.call_plainly())
        self.edit_count = edit_count(self.layout.parameters)
        self._has_any_trial_run = True
        gradient = self.layout.flatten([p.grad for p in self.layout.parameters], may_share=True)
        self.calls.set_gradients()  # No later call may zero that memory in place.
        return Point(self, x, loss, None, gradient)

    def _recorded_calls(self) -> Iterator[RecordedCall]:
        """Yield each closure's recorded call. Raise if one has changed the parameters' values."""
        for call in self.calls.call_recorded(self.layout, self.facts.needs_capture):
            capture = call.capture
            earlier_edit_count = self.edit_count
            self.edit_count = edit_count(self.layout.parameters)
            has_written = self.edit_count != earlier_edit_count
            capture.is_needed |= has_written
            # A write through `.data` is not counted. An embedding with `max_norm` may write.
            may_have_written = has_written or capture.has_accessed_data
            may_be_edited = may_have_written and not capture.has_renormalized_embedding
            if may_be_edited and not torch.equal(self.layout.read(), self._current_x):
                raise EditedParameters
            yield call
            del call, capture  # This frees the graph before the next is built.


class Point:
    """The objective at one x. Its gradients and its structure are computed when first read.

    Attributes:
        objective: The objective that was evaluated.
        x: The parameters, of shape (n,).
        loss: The closure's loss.
        smooth_value: The loss plus weight decay.
        recording: The graph. It is None for a list of closures, after a plain call, and once it has
            been dropped to save memory. `graph` records it again.
        edit_count: The objective's `edit_count` when the graph was recorded.
    """

    def __init__(
        self,
        objective: Objective,
        x: Tensor,
        loss: float,
        recording: Recording | None,
        loss_gradient: Tensor | None = None,
    ) -> None:
        self.objective = objective
        self.x = x
        self.loss = loss
        self.smooth_value = loss
        self.recording = recording
        self.edit_count = objective.edit_count
        if loss_gradient is not None:
            self.loss_gradient = loss_gradient
        weight_decay = objective.facts.weight_decay
        if not is_zero(weight_decay):
            self.smooth_value += float(upcast(weight_decay * x) @ upcast(x)) / 2
        elif loss_gradient is not None:
            self.gradient = loss_gradient

    @functools.cached_property
    def full_value(self) -> float:
        """The full objective: the loss, plus weight decay, plus the composite term ψ."""
        composite_term = self.objective.composite_term
        penalty = 0.0 if composite_term is None else composite_term.value(self.x)
        return self.smooth_value + penalty

    @functools.cached_property
    def loss_gradient(self) -> Tensor:
        """The gradient of `loss`, of shape (n,)."""
        return self.sum_over_graphs(_flat_gradient)

    @functools.cached_property
    def gradient(self) -> Tensor:
        """The gradient of `smooth_value`, of shape (n,). It includes weight decay, and not ψ."""
        weight_decay = self.objective.facts.weight_decay
        if is_zero(weight_decay):
            return self.loss_gradient
        return self.loss_gradient + weight_decay * self.x

    @functools.cached_property
    def structure(self) -> Structure:
        """What the graphs look like. Each shape of graph is read only once in a run."""
        return Structure._make(self.count_over_graphs(cached_graph_structure))

    def refresh_structure(self) -> None:
        """Read the graphs' structure again, since the cache may miss a change in constants."""
        self.structure = Structure._make(self.count_over_graphs(read_graph_structure))

    def is_finite(self) -> bool:
        """Tell whether the value and every entry of the gradient are finite."""
        if math.isfinite(self.smooth_value + self.gradient.sum().item()):
            return True
        # That sum is only a quick filter: it can overflow where the entries are finite.
        return math.isfinite(self.smooth_value) and bool(self.gradient.isfinite().all())

    def check_repeated_call(self, gradient_too: bool) -> float:
        """Call the closure here again, and return the relative difference of the two losses.

        Raise if they disagree by more than rounding, or if with `gradient_too` the gradients do.
        """
        again = self.objective.evaluate_at(self.x)
        epsilon = self.objective.epsilon
        do_gradients_differ = False
        if gradient_too:
            tolerance = tuning.REPEATED_GRADIENT_TOLERANCE * self.loss_gradient.abs().max()
            tolerance = tolerance + epsilon**0.5 * abs(self.loss)
            largest_difference = (again.loss_gradient - self.loss_gradient).abs().max()
            do_gradients_differ = bool(largest_difference > tolerance)
        return check_repeatable(self.loss, again.loss, epsilon, not do_gradients_differ)

    # The graphs

    def graph(self) -> Recording | None:
        """Return the one closure's graph, which is recorded again if need be. A list has none."""
        # Autograd refuses a graph if a later call has written to the parameters in place.
        is_stale = self.recording is None or self.edit_count != self.objective.edit_count
        if is_stale and len(self.objective.calls.closures) == 1:
            (self.recording,) = self.objective.map_graphs_at(self.x, lambda recording: recording)
            self.edit_count = self.objective.edit_count
        return self.recording

    def record_with_summands(self) -> Recording:
        """Call the closure here again, and return the graph. From now on, graphs keep summands.

        Those are the values that the loss's last sums add up, such as each sample's loss.
        """
        objective = self.objective
        objective.calls.set_keeps_summands(True)
        objective.facts = objective.facts._replace(needs_capture=True)
        self.recording = None
        return next(self.map_graphs(lambda recording: recording))

    def map_graphs(self, function: Callable[[Recording], T]) -> Iterator[T]:
        """Apply `function` to each of this rank's graphs. The closures of a list all run again."""
        recording = self.graph()
        if recording is None:
            return self.objective.map_graphs_at(self.x, function)
        self.objective.write_parameters(self.x)
        return iter([function(recording)])

    def sum_over_graphs(self, function: Callable[[Recording], Tensor]) -> Tensor:
        """Sum `function` of each graph over the closures, and average that over the ranks."""
        parts = self.map_graphs(function)
        # Starting from the first part saves an addition, and all of them for a single closure.
        local_sum = sum(parts, start=next(parts))
        return ranks.mean(local_sum, self.objective.calls.process_group)

    def count_over_graphs(self, function: Callable[[Recording], Sequence[int]]) -> list[int]:
        """Sum the counts of each graph over closures and ranks, so that all ranks decide alike."""
        return self.objective.calls.sum_counts(self.map_graphs(function))


def _flat_gradient(recording: Recording) -> Tensor:
    """Return the gradient of one graph's loss, of shape (n,)."""
    layout = recording.layout
    return layout.flatten(recording.gradients(layout.parameters))
