"""Whether a closure gives the full batch or one of many mini-batches, as one table of cases.

The first case that applies decides. One step cannot tell for certain. Fitting a mini-batch closely
does lasting harm and caution costs only a step, so the last case is a mini-batch.
"""

import enum
import functools
from collections.abc import Callable
from dataclasses import dataclass

from ..graph.structure import Structure
from ..options import Options
from .detector import StochasticityDetector

FEW_PARAMETERS = 64  # A model with at most so many numbers takes no harm from fitting one batch.
_ROWS_PER_PARAMETER = 10  # Nor does a linear model whose batch has so many rows for each number.


class Regime(enum.Enum):
    """What kind of step a closure gets."""

    FULL_BATCH = enum.auto()
    MINI_BATCH = enum.auto()


@dataclass
class Situation:
    """What is known at the start of a step. The functions are costly, and called only if needed.

    Attributes:
        options: The optimizer's options.
        detector: What the losses have shown, up to this step's.
        is_first_step: Whether the optimizer has taken no step yet.
        may_repeat_batches: Whether the script might take several steps on each batch. Under
            `minimize`, `max_iter` or `line_search_fn`, it is known to repeat one objective.
        last_step_was_full_batch: Whether the full-batch stepper has a state.
        cg_serves_mini_batches: Whether the mini-batch stepper's conjugate gradients can serve the
            solver or curvature that the user chose.
        count_parameters: Returns how many real numbers the step moves.
        read_structure: Returns what the closure's graph looks like.
        is_differential_equation: Returns whether the loss is a differential equation's residual.
    """

    options: Options
    detector: StochasticityDetector
    is_first_step: bool
    may_repeat_batches: bool
    last_step_was_full_batch: bool
    cg_serves_mini_batches: bool
    count_parameters: Callable[[], int]
    read_structure: Callable[[], Structure]
    is_differential_equation: Callable[[], bool]

    @functools.cached_property
    def structure(self) -> Structure:
        """What the closure's graph looks like."""
        return self.read_structure()


def _is_declared_full_batch(now: Situation) -> bool:
    """The user passed `stochastic=False`, or named one of the paper's searches."""
    return now.options.declared_stochastic is False


def _is_declared_stochastic(now: Situation) -> bool:
    """The user passed `stochastic=True`."""
    return now.options.declared_stochastic is True


def _objective_has_stayed_the_same(now: Situation) -> bool:
    """The losses show no changing batches.

    Soon after a change, a few equal losses prove nothing: the script may repeat each batch.
    """
    if now.is_first_step or now.detector.has_detected_mini_batches:
        return False
    has_changed_lately = now.detector.steps > 1 and now.detector.change_bits > 0
    was_on_mini_batches = not now.last_step_was_full_batch
    return not (now.may_repeat_batches and was_on_mini_batches and has_changed_lately)


def _starts_with_a_named_solver(now: Situation) -> bool:
    """The user named a solver, and not as a way to train on mini-batches."""
    may_train_by_cg = now.may_repeat_batches and now.cg_serves_mini_batches
    return now.is_first_step and now.options.solver is not None and not may_train_by_cg


def _starts_with_few_parameters(now: Situation) -> bool:
    """The model is too small to overfit its first batch."""
    return now.is_first_step and now.count_parameters() <= FEW_PARAMETERS


def _starts_without_samples(now: Situation) -> bool:
    """The graph has no layer that is applied to a batch of data."""
    return now.is_first_step and not now.structure.has_samples


def _starts_with_a_tall_linear_model(now: Situation) -> bool:
    """The model is linear, and the batch has many rows for each parameter."""
    if not now.is_first_step or now.structure.nonlinear_terms:
        return False
    return now.structure.output_count >= _ROWS_PER_PARAMETER * now.count_parameters()


def _is_a_differential_equation(now: Situation) -> bool:
    """The loss is the residual of a differential equation.

    That has no noise, so even collocation points that are drawn anew may be fitted closely.
    """
    return now.is_differential_equation()


CASES: tuple[tuple[Callable[[Situation], bool], Regime], ...] = (
    (_is_declared_full_batch, Regime.FULL_BATCH),
    (_is_declared_stochastic, Regime.MINI_BATCH),
    (_objective_has_stayed_the_same, Regime.FULL_BATCH),
    (_starts_with_a_named_solver, Regime.FULL_BATCH),
    (_starts_with_few_parameters, Regime.FULL_BATCH),
    (_starts_without_samples, Regime.FULL_BATCH),
    (_starts_with_a_tall_linear_model, Regime.FULL_BATCH),
    (_is_a_differential_equation, Regime.FULL_BATCH),
)


def choose_regime(now: Situation) -> Regime:
    """Return the regime of the first case that applies, and otherwise that of mini-batches."""
    for applies, regime in CASES:
        if applies(now):
            return regime
    return Regime.MINI_BATCH
