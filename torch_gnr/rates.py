"""How a group's `lr` becomes the multiplier of its step, and the warnings about `lr`.

The optimizer finds its own step size. `lr` only multiplies the step, so its natural value is 1.
But many scripts and frameworks still set Adam's learning rate, such as 1e-3, which would all but
stop training. Such an `lr` is treated as a schedule: its shape is kept and its size is ignored.

The rule
--------
On the full batch, the multiplier is always `lr`. On mini-batches it depends on the group's *peak*,
which is the largest `lr` that the group has had in any step so far:

    peak ≥ 0.05    `lr` is meant for this optimizer    multiplier = lr
    peak < 0.05    `lr` is Adam's learning rate        multiplier = lr / peak

An `lr` of the first kind is called *literal*.

A peak never falls, so a schedule that decays from 1 to 1e-4 is taken literally to its end. If
several groups have Adam's learning rate, all are divided by the largest of their peaks, so that
they keep their ratios.

Three things refine the peak:

1. A scheduler's `initial_lr` and `max_lr` count as reached, so its warm-up keeps its shape.
2. An `lr` of exactly 1 in the first step does not count. It is the constructor's default, which a
   loop that sets `lr` after each step has not yet replaced.
3. An `lr` from 0.005 up to 0.05 that the user gives to the constructor is taken literally: the
   peak starts at 1. As the `lr` argument it does this for all groups. As a group's own `lr` it
   does this for that group, and only if another group has 0.05 or more. A value that a framework
   passes on the user's behalf does neither (see `frameworks.resolve_initial_lr`).

Examples on mini-batches
------------------------
    `lr` in successive steps               multipliers
    1, 0.5, 0.001                          1, 0.5, 0.001
    0.001, 0.0005, 0.0001                  1, 0.5, 0.1
    1, 0.001, 0.0005                       1, 1, 0.5         refinement 2
    0.0001, 0.001, with `max_lr=0.001`     0.1, 1            refinement 1
    0.0001, 0.001, set by hand             1, 1              each value is the peak so far
    0.01, 0.005, from the constructor      0.01, 0.005       refinement 3

Warnings
--------
An optimizer warns once that `lr` is Adam's learning rate. It also warns once of a harmful `lr`
that is taken literally: one of 5 or more, or one that drops abruptly to the size of Adam's.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

from .layout import Group

SMALLEST_LITERAL_PEAK = 0.05  # A group whose `lr` has never reached this has Adam's learning rate.
_SMALLEST_LITERAL_INITIAL_LR = 0.005  # The user's `lr` in the constructor is literal down to this.
_STALLING_LR = 0.005  # A literal `lr` below this all but stops training.
_ABRUPT_DROP_FACTOR = 50  # No schedule divides `lr` by so much in one step.
_OVERSHOOTING_LR = 5.0  # A literal `lr` of this or more can ruin the run.

_EFFECT_OF_LITERAL_LR = "it shortens every step"
_EFFECT_OF_ADAM_LR = (
    "on mini-batches its largest value stands for 1, and on a full batch it shortens every step"
)


class LrHistory(NamedTuple):
    """What is remembered of one group's `lr`.

    The group holds it under "rates" as a plain tuple, so that wrappers save it with the group.
    The order of the fields is therefore a part of the saved format.
    """

    peak: float = 0.0  # The largest `lr` so far. It starts at 1 if `lr` is known to be literal.
    last_lr: float | None = None  # That of the last step, or None before the first.
    has_warned_of_harm: bool = False  # Of an `lr` that all but stops the steps, or blows them up.
    has_warned_of_adam_lr: bool = False


def initialize_histories(groups: Sequence[Group], lr: float, is_from_user: bool) -> None:
    """Give each of the constructor's groups its `LrHistory`, and warn if `lr` is small.

    `lr` is the constructor's argument. `is_from_user` is False if a framework passed it.
    """
    is_small = 0 < lr < SMALLEST_LITERAL_PEAK
    has_literal_group = any(group["lr"] >= SMALLEST_LITERAL_PEAK for group in groups)
    for group in groups:
        is_beside_literal_group = has_literal_group and _is_small_but_plausible(group["lr"])
        is_literal = is_from_user and (is_beside_literal_group or _is_small_but_plausible(lr))
        history = LrHistory(peak=1.0 if is_literal else 0.0, has_warned_of_adam_lr=is_small)
        group["rates"] = tuple(history)
    if is_small and is_from_user:
        effect = _EFFECT_OF_LITERAL_LR if _is_small_but_plausible(lr) else _EFFECT_OF_ADAM_LR
        warnings.warn(_adam_lr_message(lr, effect), stacklevel=3)


def _is_small_but_plausible(lr: float) -> bool:
    """Tell whether `lr` is of Adam's size, yet large enough that a user may mean it literally."""
    return _SMALLEST_LITERAL_INITIAL_LR <= lr < SMALLEST_LITERAL_PEAK


def forget_last_lrs(groups: Sequence[Group]) -> None:
    """Make the next step count as the first, because the optimizer's state was cleared.

    The peaks are kept, since what each group's `lr` means is still known.
    """
    for group in groups:
        history = LrHistory(*group["rates"])
        group["rates"] = tuple(history._replace(last_lr=None))


def update_lr_multipliers(groups: Sequence[Group]) -> dict[int, float]:
    """Record this step's `lr` in each group's history, and give any warning that is due.

    Return the multiplier of each group's mini-batch step, keyed by the group's `id`.
    """
    adam_peaks = {}  # The peak of each group that has Adam's learning rate.
    for group in groups:
        lr = float(group["lr"])
        history = LrHistory(*group["rates"])
        if lr == history.last_lr and history.peak >= SMALLEST_LITERAL_PEAK:
            continue  # The usual case: a literal `lr` that has not changed.
        peak = _update_history(group, history, lr, groups)
        if 0 < peak < SMALLEST_LITERAL_PEAK:
            adam_peaks[id(group)] = peak

    largest_adam_peak = max(adam_peaks.values(), default=1.0)
    multipliers = {}
    for group in groups:
        divisor = largest_adam_peak if id(group) in adam_peaks else 1
        multipliers[id(group)] = float(group["lr"]) / divisor
    return multipliers


def _update_history(group: Group, old: LrHistory, lr: float, all_groups: Sequence[Group]) -> float:
    """Store the group's new history and return its peak.

    This also gives the two warnings, each only if no group has had it yet.
    """
    is_untouched_default = old.last_lr is None and lr == 1
    counted_lr = 0.0 if is_untouched_default else lr
    initial_lr = float(group.get("initial_lr", 0))
    max_lr = float(group.get("max_lr", 0))
    peak = max(old.peak, counted_lr, initial_lr, max_lr)
    new = old._replace(peak=peak, last_lr=lr)

    if 0 < peak < SMALLEST_LITERAL_PEAK:
        # While `lr` rises, it may still be a warm-up to 1.
        has_stopped_rising = counted_lr != 0 and old.last_lr is not None and lr <= old.last_lr
        if has_stopped_rising and not _has_warned_of_adam_lr(all_groups):
            new = new._replace(has_warned_of_adam_lr=True)
            warnings.warn(_adam_lr_message(peak, _EFFECT_OF_ADAM_LR), stacklevel=4)
    elif lr != old.last_lr and not _has_warned_of_harm(all_groups):
        message = _harm_message(group, lr, old.last_lr)
        if message is not None:
            new = new._replace(has_warned_of_harm=True)
            warnings.warn(message, stacklevel=5)
    group["rates"] = tuple(new)
    return peak


def _has_warned_of_adam_lr(groups: Sequence[Group]) -> bool:
    return any(LrHistory(*group["rates"]).has_warned_of_adam_lr for group in groups)


def _has_warned_of_harm(groups: Sequence[Group]) -> bool:
    return any(LrHistory(*group["rates"]).has_warned_of_harm for group in groups)


def _adam_lr_message(lr: float, effect: str) -> str:
    """Return the warning that `lr` looks like Adam's learning rate, and has this effect here."""
    remedy = "GradRegNewton needs none, so leave lr at 1.0."
    return f"lr={lr:g} is a rate for Adam: {effect}. {remedy}"


def _harm_message(group: Group, lr: float, last_lr: float | None) -> str | None:
    """Return the warning about an `lr` that is taken literally, or None if it does no harm."""
    if lr >= _OVERSHOOTING_LR:
        return (
            f"lr={lr:g} makes every step {lr:g} times as long as GradRegNewton chose it, which "
            "can ruin the run. Leave lr at 1.0, and let a schedule peak there."
        )
    if last_lr is None or last_lr < SMALLEST_LITERAL_PEAK:
        return None
    swa_lr = float(group.get("swa_lr", 1))
    if swa_lr < _STALLING_LR:
        return (
            f"SWALR takes lr from {last_lr:g} to {swa_lr:g}, which is a rate for Adam. Here "
            "lr multiplies the step, so training will all but stop. Write swa_lr as a share of "
            "Adam's usual rate, such as 0.5."
        )
    if 0 < lr < _STALLING_LR and lr * _ABRUPT_DROP_FACTOR <= last_lr:
        return (
            f"lr dropped from {last_lr:g} to {lr:g}, which is a rate for Adam. Here lr multiplies "
            f"the step, so steps are now {last_lr / lr:.0f} times shorter. Write the new rate as a "
            "share of the first one, such as 0.1."
        )
    return None
