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
_EFFECT = "on mini-batches its largest value stands for 1, and on one batch it shortens every step"


class Rates(NamedTuple):
    """Each group holds one as a plain tuple, so that wrappers save it."""

    peak: float = 0.0  # The largest `lr` so far, or 1 if it is known to be meant for us.
    last: float | None = None
    changed: bool = False  # Whether `last` differed from the one before.
    warned: bool = False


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
    """For a cleared state. What a rate means is still known, but no schedule has been seen."""
    for group in groups:
        group["rates"] = tuple(Rates(*group["rates"])._replace(last=None, changed=False))


def _warn(lr: float, effect: str) -> None:
    remedy = "GradRegNewton needs none, so leave lr at 1.0."
    warnings.warn(f"lr={lr:g} is a rate for Adam: {effect}. {remedy}", stacklevel=4)


def note(groups: Sequence[Group]) -> tuple[dict[int, float], bool]:
    """Once a step. Returns each group's factor by its `id`, and whether a schedule is at work."""
    scheduled, small = False, {}
    for group in groups:
        lr, old = float(group["lr"]), Rates(*group["rates"])
        # A loop that writes its rate after each step has not yet replaced the default.
        seen = 0.0 if old.last is None and lr == 1 else lr
        peak = max(old.peak, seen, float(group.get("initial_lr", 0)), float(group.get("max_lr", 0)))
        changed, warned = old.last not in (None, lr), old.warned
        if 0 < peak < SMALLEST_RATE:
            small[id(group)] = peak
            settled = seen and lr <= (old.last or 0)  # While it rises, it may be a warm-up to 1.
            if settled and not any(Rates(*g["rates"]).warned for g in groups):
                warned = True
                _warn(peak, _EFFECT)
        scheduled |= changed and old.changed
        group["rates"] = tuple(Rates(peak, lr, changed, warned))
    unit = max(small.values(), default=1.0)
    return {id(g): float(g["lr"]) / (unit if id(g) in small else 1) for g in groups}, scheduled
