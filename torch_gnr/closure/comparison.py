"""Deciding whether two losses are the same, up to rounding.

Throughout, `epsilon` is the machine epsilon of the coarsest dtype in the closure's graph.
"""

import math

# The order of the terms of a float32 sum can cause a relative difference of this size.
_SAME_LOSS_TOLERANCE = 2**-18
# A step's *gain* is the relative change of the loss that it makes. The losses of two batches can
# differ by less than that. So a new batch shows reliably in the loss only if the gain is at least
# this many times `same_loss_tolerance`.
_MIN_VISIBLE_GAIN_IN_TOLERANCES = 30


def relative_difference(first: float, second: float) -> float:
    """Return |first − second| / max(|first|, |second|). It is infinite if either is not finite."""
    if not math.isfinite(first - second):
        return math.inf
    if first == second:
        return 0.0
    return abs(first - second) / max(abs(first), abs(second))


def same_loss_tolerance(epsilon: float) -> float:
    """Return the relative difference up to which two losses count as the same."""
    return min(_SAME_LOSS_TOLERANCE, math.sqrt(epsilon))


def loss_may_hide_new_batch(before: float, after: float, epsilon: float) -> bool:
    """Tell whether a step changed the loss so little that another batch might not show in it.

    `before` and `after` are the losses at the step's start and end. Their relative difference is
    small, for example, when the loss has a large constant term.
    """
    smallest_visible_gain = _MIN_VISIBLE_GAIN_IN_TOLERANCES * same_loss_tolerance(epsilon)
    return relative_difference(before, after) < smallest_visible_gain


def check_repeatable(first: float, second: float, epsilon: float, same: bool = True) -> float:
    """Raise unless the losses of two calls at one point agree. Return their relative difference.

    They may differ by √epsilon relatively, or by epsilon² absolutely. Pass `same=False` if the
    calls are already known to disagree in something else, such as their gradients.
    """
    tolerance = epsilon**0.5
    if not (same and math.isclose(first, second, rel_tol=tolerance, abs_tol=tolerance**4)):
        raise RuntimeError(
            "The objective changed within a step: two calls of the closure at the same parameters "
            f"disagree (losses {first:.6g} and {second:.6g}). Fetch the batch outside "
            "the closure, and draw random numbers inside it from torch."
        )
    return relative_difference(first, second)
