"""Whether two calls of the closure saw the same objective."""

import math

from .. import tuning
from .point import Point


def _relative_difference(first: float, second: float) -> float:
    return abs(first - second) / max(abs(first), abs(second)) if first != second else 0.0


def has_changed(start: Point, last_loss: float, jitter: float) -> tuple[bool, float]:
    """The last step ended by evaluating this very point, so a different loss is a new objective.

    `jitter` is the largest relative difference seen between two calls at one point. The second
    result is its new value.
    """
    tolerance = min(tuning.SAME_LOSS, start.objective.epsilon**0.5)
    difference = _relative_difference(last_loss, start.loss)
    if (
        tolerance < difference < tuning.LARGEST_JITTER
        and difference > tuning.JITTER_MULTIPLE * jitter
    ):
        # Inexact kernels may be the cause, and their error grows relative to a falling loss.
        jitter = max(jitter, _relative_difference(start.objective.at(start.x).loss, start.loss))
    return difference > max(tolerance, tuning.JITTER_MULTIPLE * jitter), jitter


def check_repeatable(start: Point, gradient_too: bool) -> float:
    """Returns the relative difference between two calls, which must be small."""
    again, tolerance = start.objective.at(start.x), start.objective.epsilon**0.5
    same = math.isclose(again.loss, start.loss, rel_tol=tolerance, abs_tol=tolerance**4)
    if same and gradient_too:
        difference = (again.loss_gradient - start.loss_gradient).abs().max()
        same = not difference > 0.01 * start.loss_gradient.abs().max() + tolerance * abs(start.loss)
    if not same:
        raise RuntimeError(
            "The objective changed within a step: two calls of the closure at the same parameters "
            f"disagree (losses {start.loss:.6g} and {again.loss:.6g}). Fetch the batch outside "
            "the closure, and draw random numbers inside it from torch."
        )
    return _relative_difference(again.loss, start.loss)
