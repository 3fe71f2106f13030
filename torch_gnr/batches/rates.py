"""What the groups' `lr` says: a schedule, or another optimizer's learning rate."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

from .. import tuning
from ..layout import Group


@dataclass(frozen=True)
class Rates:
    """Of the largest `lr` among the groups.

    Attributes:
        last, peak: Its value at the last step, and its largest so far.
        earlier_peak: `peak` at half of the steps.
        trusted: Whether it is known to be meant for this optimizer.
        foreign: Whether it is known not to be, so that `peak` stands for 1.
    """

    last: float | None = None
    peak: float = 0.0
    earlier_peak: float = 0.0
    trusted: bool = False
    foreign: bool = False

    @property
    def unit(self) -> float:
        return min(1.0, self.peak) if self.foreign and self.peak else 1.0

    def after(self, groups: Sequence[Group], steps: int, may_rescale: bool) -> "Rates":
        """A small rate that has stopped rising is no warm-up. Frameworks write theirs over ours."""
        rate = max([float(group["lr"]) for group in groups])
        if rate == self.last and (self.trusted or self.foreign):
            return self
        rates = replace(self, last=rate, peak=max(self.peak, rate))
        if self.trusted or self.foreign:
            return rates
        planned = [float(g.get(key, 0)) for g in groups for key in ("initial_lr", "max_lr")]
        if max(rate, *planned) >= tuning.SMALLEST_RATE or rates.peak == 0:
            return replace(rates, trusted=True)
        if steps & (steps + 1):
            return rates
        if steps < tuning.RATE_PATIENCE or rates.peak > tuning.WARM_UP_RISE * self.earlier_peak:
            return replace(rates, earlier_peak=rates.peak)
        remedy = "treats its largest value as 1" if may_rescale else "is learning very slowly"
        warnings.warn(
            f"Something has set lr={rate:g}, which is a rate for Adam. GradRegNewton {remedy}. "
            "Give the framework or the scheduler a learning rate of 1.0.",
            stacklevel=1,
        )
        return replace(rates, trusted=not may_rescale, foreign=may_rescale)
