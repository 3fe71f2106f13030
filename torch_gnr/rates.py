"""What the groups' `lr` says: a schedule, or another optimizer's learning rate."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

from .layout import Group

SMALLEST_RATE = 0.05  # A smaller one is probably meant for Adam,
_PATIENCE, _WARM_UP_RISE = 15, 1.5  # unless it rises this much while the steps double.


class Rates(NamedTuple):
    """Of the largest `lr` among the groups. Each holds it as a tuple, so that wrappers save it.

    Attributes:
        last, peak: Its value at the last step, and its largest so far.
        earlier_peak: `peak` at half of the steps.
        trusted: Whether it is known to be meant for this optimizer.
        foreign: Whether it is known not to be, so that `peak` stands for 1.
        steps: Those that were taken while neither was known.
    """

    last: float | None = None
    peak: float = 0.0
    earlier_peak: float = 0.0
    trusted: bool = False
    foreign: bool = False
    steps: int = 0

    @staticmethod
    def of(groups: Sequence[Group]) -> "Rates":
        return Rates(*groups[0].get("rates", ()))

    def store(self, groups: Sequence[Group]) -> None:
        for group in groups:
            group["rates"] = tuple(self)

    @property
    def unit(self) -> float:
        return min(1.0, self.peak) if self.foreign and self.peak else 1.0

    def after(self, groups: Sequence[Group], may_rescale: bool) -> "Rates":
        """A small rate that has stopped rising is no warm-up. Frameworks write theirs over ours."""
        rate, steps = max([float(group["lr"]) for group in groups]), self.steps
        rates = self if rate == self.last else self._replace(last=rate, peak=max(self.peak, rate))
        if self.trusted or self.foreign:
            return rates
        planned = [float(g.get(key, 0)) for g in groups for key in ("initial_lr", "max_lr")]
        if max(rate, *planned) >= SMALLEST_RATE or rates.peak == 0:
            return rates._replace(trusted=True)
        rates = rates._replace(steps=steps + 1)
        if steps & (steps + 1):
            return rates
        if steps < _PATIENCE or rates.peak > _WARM_UP_RISE * self.earlier_peak:
            return rates._replace(earlier_peak=rates.peak)
        remedy = "treats its largest value as 1" if may_rescale else "is learning very slowly"
        warnings.warn(
            f"Something has set lr={rate:g}, which is a rate for Adam. GradRegNewton {remedy}. "
            "Give the framework or the scheduler a learning rate of 1.0.",
            stacklevel=1,
        )
        return rates._replace(trusted=not may_rescale, foreign=may_rescale)
