"""A recording: one call of one closure, with its graph and all that has been read from it.

A *term* is one summand of the loss (see `terms.py`). A *probe* is a check of what was read against
what autograd computes (see `probes.py`). Its answer is kept for all graphs of the same operations.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..layout import Layout
from ..numerics import reraise_out_of_memory
from . import probes
from .layers import Layers, find_layers
from .products import Gradients
from .tape import Tape
from .terms import Terms, loss_as_term, read_terms

T = TypeVar("T")
ProbeResults = dict[tuple[int, str], Any]
"""The answers of probes, by the graph's `Tape.signature` and the name of the question."""

# What reading a graph may raise, if PyTorch's private attributes are not as expected.
READING_ERRORS = (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError)
# The cache is emptied at this size, since a closure may build a different graph in every call.
_MOST_PROBE_RESULTS = 256
# A probe tolerates a relative error of epsilon to this power: about 2e-3 in float32, and 5e-7 in
# float64. That is far above rounding, and far below the error of a misread graph.
_PROBE_TOLERANCE_EXPONENT = 0.4


class Recording:
    """The loss of one call of a closure. Its graph is read on demand, and each reading is cached.

    `probe_results` is the cache of the probes' answers. The caller owns it, so it outlives the
    step.

    Attributes:
        loss: The scalar loss, with its graph.
        layout: Where each parameter lies in the optimizer's flat vectors.
        closure_index: The closure's index in the list of closures that `step` was given.
        derived: A cache for whatever other modules build from this recording.
    """

    def __init__(
        self, loss: Tensor, layout: Layout, closure_index: int, probe_results: ProbeResults
    ) -> None:
        self.loss = loss
        self.layout = layout
        self.closure_index = closure_index
        self._probe_results = probe_results
        self.derived: dict[object, Any] = {}

    def gradients(self, leaves: list[Tensor], weight: Tensor | None = None) -> Gradients:
        """Return the gradient of weight·loss for each leaf (None if unused), keeping the graph."""
        return torch.autograd.grad(self.loss, leaves, weight, retain_graph=True, allow_unused=True)

    def cached_probe(self, question: str, probe: Callable[[], T]) -> T:
        """Return `probe()`, cached under `question` for all graphs of the same operations."""
        key = (self.tape.signature, question)
        if key not in self._probe_results:
            if len(self._probe_results) >= _MOST_PROBE_RESULTS:
                self._probe_results.clear()
            self._probe_results[key] = probe()
        return self._probe_results[key]

    @functools.cached_property
    def tape(self) -> Tape:
        """The nodes of the graph that depend on a parameter."""
        return Tape(self.loss, self.layout)

    @property
    def epsilon(self) -> float:
        """The machine epsilon of the least precise dtype among the parameters and in the graph."""
        return max(self.layout.epsilon, self.cached_probe("epsilon", self.tape.coarsest_epsilon))

    @property
    def tolerance(self) -> float:
        """The relative difference that a probe allows between two values that should be equal."""
        return float(self.epsilon**_PROBE_TOLERANCE_EXPONENT)

    @functools.cached_property
    def unsplit_terms(self) -> Terms:
        """The whole loss as one term with its exact Hessian, or no term if it has no parameter."""
        if not self.tape.leaves:
            return Terms()
        return Terms(remainder=[loss_as_term(self.tape)])

    @functools.cached_property
    def _terms_or_error(self) -> Terms | str:
        """The loss split into terms, or the text of the error that the attempt raised."""
        try:
            return read_terms(self.tape) if self.tape.leaves else self.unsplit_terms
        except READING_ERRORS as error:
            reraise_out_of_memory(error)
            return repr(error)

    @property
    def unchecked_terms(self) -> Terms:
        """The loss split into terms that no probe has checked, or `unsplit_terms` if that failed.

        They are good enough for a choice that affects only speed, and on a new kind of graph they
        are much cheaper than `terms`.
        """
        terms = self._terms_or_error
        return terms if isinstance(terms, Terms) else self.unsplit_terms

    @functools.cached_property
    def terms(self) -> Terms:
        """The loss split into terms that a probe has checked against autograd.

        If reading or checking fails, this warns and falls back to `unsplit_terms`.
        """
        terms = self.unchecked_terms
        if not self.tape.leaves:
            return terms
        if isinstance(self._terms_or_error, str):
            failure: str | None = self._terms_or_error
        else:
            failure = self._find_fault_in(terms)
        if failure is None:
            return terms
        warnings.warn(
            f"The structure of the loss could not be read ({failure}), so its exact Hessian is "
            "used, which is slower. Pass curvature='hessian' to choose that, or report the loss.",
            stacklevel=1,
        )
        return self.unsplit_terms

    def _find_fault_in(self, terms: Terms) -> str | None:
        """Probe the terms, and return why they cannot be used, or None if they can."""
        try:
            whole_loss = self.unsplit_terms.remainder[0]
            probe = functools.partial(
                probes.terms_add_up, terms, whole_loss, self.layout, self.tolerance
            )
            if self.cached_probe("terms", probe):
                return None
        except READING_ERRORS as error:
            reraise_out_of_memory(error)
            return repr(error)
        return "its terms did not add up to the loss"

    @functools.cached_property
    def layers(self) -> Layers:
        """The uses of parameters as the weights of layers. It is empty if they cannot be read."""
        try:
            return find_layers(self.tape)
        except READING_ERRORS:
            return Layers([], set())
