"""Which steps update the preconditioner's Kronecker factors, and which adapt the step size γ.

That follows from the count of steps and a layer's width alone. So all processes decide alike, a
resumed run repeats, and the host need not look at any tensor. A layer's *width* is its shorter
side, or the rank of its gradient if that is lower (see `gradient_rank.py`).
A layer is *narrow* up to the largest width in `tuning.UPDATE_INTERVALS`, and *wide* beyond it.
A tensor's *age* is the number of gradients that it has had since its factors were new.
"""

import math

from . import tuning


def is_due(step: int, longest: float, eager_steps: int) -> bool:
    """Tell whether a recurring task is due in this step.

    It is due in each of the first `eager_steps`. Then its interval doubles whenever the step count
    doubles, up to `longest`.
    """
    doublings = (step // eager_steps).bit_length()
    return bool(step % min(longest, 1 << doublings) == 0)


def is_adaptation_due(age: int) -> bool:
    """Tell whether a tensor adapts its γ in this step."""
    return is_due(age, tuning.ADAPTATION_INTERVAL, tuning.EAGER_ADAPTATIONS)


def is_read_due(age: int) -> bool:
    """Tell whether the host checks this step's gradient, where that needs a synchronisation."""
    return is_due(age, tuning.READ_INTERVAL, tuning.EAGER_UPDATES)


def is_rank_due(age: int) -> bool:
    """Tell whether this step measures the rank of a tensor's gradient, if that still matters."""
    power = tuning.RANK_MEASUREMENT_GROWTH
    while power < age:
        power *= tuning.RANK_MEASUREMENT_GROWTH
    return age in (0, power)


def effective_width(short_side: int, gradient_rank: int) -> int:
    """Return the width that a layer is treated by. A `gradient_rank` of 0 is one not measured."""
    return min(short_side, gradient_rank) if gradient_rank else short_side


def is_wide(width: int) -> bool:
    """Tell whether a layer of this width is wide, so that its updates do not slow down with age."""
    return width > max(tuning.UPDATE_INTERVALS)


def update_interval(width: int) -> int:
    """Return the steps between two updates of the factors, for a layer of this width."""
    intervals = (steps for most, steps in tuning.UPDATE_INTERVALS.items() if width <= most)
    return next(intervals, tuning.WIDE_UPDATE_INTERVAL)


def slowdown(age: int) -> int:
    """Return by how much a narrow layer's updates have become rarer, and its averages longer.

    Late steps are short, so its curvature changes slowly. A wide layer has many directions of high
    curvature, which change within a few steps even so.
    """
    return min(tuning.LARGEST_SLOWDOWN, 1 << (age // tuning.SLOWDOWN_STEPS).bit_length())


def is_update_due(age: int, interval: int, is_wide: bool, is_sparse: bool) -> bool:
    """Tell whether this step updates a layer's factors.

    An update of a sparse embedding's factors touches all its rows, so such updates grow ever rarer.
    """
    if is_sparse:
        longest = math.inf
    elif is_wide:
        longest = interval
    else:
        longest = interval * slowdown(age)
    return is_due(age, longest, tuning.EAGER_UPDATES)


def is_update_due_beside_graph(age: int, interval: int) -> bool:
    """Tell whether a gradient updates a narrow layer's factors, which a closure's graph feeds too.

    The graph is measured often at the start, so the gradient needs no early phase of its own.
    """
    return age % (interval * max(slowdown(age), tuning.SLOWDOWN_BESIDE_GRAPH)) == 0
