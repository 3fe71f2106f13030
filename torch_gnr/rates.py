"""What a group's `lr` says: a schedule, or another optimizer's learning rate.

The rule: on mini-batches, a group whose `lr` has never reached 0.05 has a rate for Adam, and the
largest such rate so far stands for 1.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

from .layout import Group

SMALLEST_RATE = 0.05
SMALLEST_CHOSEN = 0.005  # A constructor's own `lr` means what it says down to this.
_SUDDEN_DROP = 50  # No schedule divides its rate by so much in one step.
_FAR_ABOVE_ONE = 5.0
_EFFECT = "on mini-batches its largest value stands for 1, and on one batch it shortens every step"


class Rates(NamedTuple):
    """Each group holds one as a plain tuple, so that wrappers save it."""

    peak: float = 0.0  # The largest `lr` so far, or 1 if it is known to be meant for us.
    last: float | None = None
    warned_of_harm: bool = False  # Of a rate that all but stops the steps, or blows them up.
    warned: bool = False  # Of a rate for Adam.


def start(groups: Sequence[Group], lr: float, chosen: bool) -> None:
    """For the constructor's groups. `chosen` is false of an `lr` that a framework passed."""
    small = 0 < lr < SMALLEST_RATE
    mixed = any(group["lr"] >= SMALLEST_RATE for group in groups)
    for group in groups:
        beside = mixed and SMALLEST_CHOSEN <= group["lr"] < SMALLEST_RATE
        meant = chosen and (beside or SMALLEST_CHOSEN <= lr < SMALLEST_RATE)
        group["rates"] = tuple(Rates(float(meant), warned=small))
    if small and chosen:
        _warn(lr, "it shortens every step" if lr >= SMALLEST_CHOSEN else _EFFECT)


def restart(groups: Sequence[Group]) -> None:
    """For a cleared state. What a rate means is still known, but not its last value."""
    for group in groups:
        group["rates"] = tuple(Rates(*group["rates"])._replace(last=None))


def _warn(lr: float, effect: str) -> None:
    remedy = "GradRegNewton needs none, so leave lr at 1.0."
    warnings.warn(f"lr={lr:g} is a rate for Adam: {effect}. {remedy}", stacklevel=4)


def note(groups: Sequence[Group]) -> dict[int, float]:
    """Take in this step's rates. Return what multiplies each group's step, by the group's `id`."""
    peaks_for_adam = {}
    for group in groups:
        lr = float(group["lr"])
        old = Rates(*group["rates"])
        if lr == old.last and old.peak >= SMALLEST_RATE:
            continue
        # A loop that writes its rate after each step has not yet replaced the default.
        seen = 0.0 if old.last is None and lr == 1 else lr
        peak = max(old.peak, seen, float(group.get("initial_lr", 0)), float(group.get("max_lr", 0)))
        new = old._replace(peak=peak, last=lr)
        if 0 < peak < SMALLEST_RATE:
            peaks_for_adam[id(group)] = peak
            settled = seen and lr <= (old.last or 0)  # While it rises, it may be a warm-up to 1.
            if settled and not any(Rates(*g["rates"]).warned for g in groups):
                new = new._replace(warned=True)
                _warn(peak, _EFFECT)
        elif lr != old.last and not any(Rates(*g["rates"]).warned_of_harm for g in groups):
            harm = _harm(group, lr, old.last)
            if harm is not None:
                new = new._replace(warned_of_harm=True)
                warnings.warn(harm, stacklevel=4)
        group["rates"] = tuple(new)
    unit = max(peaks_for_adam.values(), default=1.0)
    return {id(g): float(g["lr"]) / (unit if id(g) in peaks_for_adam else 1) for g in groups}


def _harm(group: Group, lr: float, last: float | None) -> str | None:
    """Describe what is wrong with a rate that multiplies the step, if anything is."""
    if lr >= _FAR_ABOVE_ONE:
        return (
            f"lr={lr:g} makes every step {lr:g} times as long as GradRegNewton chose it, which "
            "can ruin the run. Leave lr at 1.0, and let a schedule peak there."
        )
    if last is None or last < SMALLEST_RATE:
        return None
    averaging_rate = float(group.get("swa_lr", 1))
    if averaging_rate < SMALLEST_CHOSEN:
        return (
            f"SWALR takes lr from {last:g} to {averaging_rate:g}, which is a rate for Adam. Here "
            "lr multiplies the step, so training will all but stop. Write swa_lr as a share of "
            "Adam's usual rate, such as 0.5."
        )
    if 0 < lr < SMALLEST_CHOSEN and lr * _SUDDEN_DROP <= last:
        return (
            f"lr dropped from {last:g} to {lr:g}, which is a rate for Adam. Here lr multiplies the "
            f"step, so steps are now {last / lr:.0f} times shorter. Write the new rate as a share "
            "of the first one, such as 0.1."
        )
    return None
