"""One call of one closure: its graph, and what has been read from it so far."""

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
from .terms import Terms, read_terms, whole

T = TypeVar("T")
ProbeResults = dict[tuple[int, str], Any]
READING_ERRORS = (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError)
_MOST_PROBE_RESULTS = 256


class Recording:
    """`part` is the closure's place in its list. The `known` results of probes outlive the step."""

    def __init__(self, loss: Tensor, layout: Layout, part: int, known: ProbeResults) -> None:
        self.loss, self.layout, self.part, self._probe_results = loss, layout, part, known
        self.derived: dict[object, Any] = {}  # What others have built from it.

    def gradients(self, leaves: list[Tensor], weight: Tensor | None = None) -> Gradients:
        return torch.autograd.grad(self.loss, leaves, weight, retain_graph=True, allow_unused=True)

    def probed(self, question: str, probe: Callable[[], T]) -> T:
        """A probe runs once for all graphs of the same operations."""
        key = (self.tape.signature, question)
        if key not in self._probe_results:
            if len(self._probe_results) >= _MOST_PROBE_RESULTS:
                self._probe_results.clear()
            self._probe_results[key] = probe()
        return self._probe_results[key]

    @functools.cached_property
    def tape(self) -> Tape:
        return Tape(self.loss, self.layout)

    @property
    def epsilon(self) -> float:
        """The rounding unit of the coarsest dtype in the graph."""
        return max(self.layout.epsilon, self.probed("epsilon", self.tape.coarsest_epsilon))

    @property
    def tolerance(self) -> float:
        """How far a probe's two sides may differ."""
        return float(self.epsilon**0.4)

    @functools.cached_property
    def unread(self) -> Terms:
        """The loss as one term with its exact Hessian."""
        return Terms(remainder=[whole(self.tape)] if self.tape.leaves else [])

    @functools.cached_property
    def _read(self) -> Terms | str:
        try:
            return read_terms(self.tape) if self.tape.leaves else self.unread
        except READING_ERRORS as error:
            reraise_out_of_memory(error)
            return repr(error)

    @property
    def unchecked_terms(self) -> Terms:
        """Good enough for a choice that affects only speed, and much cheaper the first time."""
        return self._read if isinstance(self._read, Terms) else self.unread

    @functools.cached_property
    def terms(self) -> Terms:
        terms, cause = self.unchecked_terms, self._read
        if not self.tape.leaves:
            return terms
        try:
            if terms is self._read:
                checked = terms, self.unread.remainder[0], self.layout, self.tolerance
                if self.probed("terms", lambda: probes.terms_add_up(*checked)):
                    return terms
                cause = "its terms did not add up to the loss"
        except READING_ERRORS as error:
            reraise_out_of_memory(error)
            cause = repr(error)
        warnings.warn(
            f"The structure of the loss could not be read ({cause}), so its exact Hessian is "
            "used, which is slower. Pass curvature='hessian' to choose that, or report the loss.",
            stacklevel=1,
        )
        return self.unread

    @functools.cached_property
    def layers(self) -> Layers:
        try:
            return find_layers(self.tape)
        except READING_ERRORS:
            return Layers([], set())
