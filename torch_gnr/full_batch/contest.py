"""Secant steps against Newton steps: the one that gains more for its cost keeps the run.

Costs are in gradients. The leader runs until it has spent its turn on poor steps. The other then
gets one unit, and takes the lead if it does better. Each time it loses, the turns grow longer.
"""

import math
from dataclasses import dataclass

from . import tuning


@dataclass
class Contest:
    """Who takes the next step, and how both have done."""

    secant: bool
    challenging: bool = False  # Whether that step is not the leader's.
    turn: float = tuning.FIRST_TURN  # The length of the leader's turn, in units.
    spent: float = 0.0  # The cost of the leader's poor steps, or of all the challenger's.
    rate: float = 0.0  # The leader's recent decrease of the objective for each gradient.
    gained: float = 0.0  # The challenger's decrease so far,
    shrunk: float = 1.0  # and its factor on ‖g‖*.
    unit: float | None = None  # The cost of a few Newton steps, once it has been worked out.

    def after(self, cost: float, decrease: float, shrunk: float, poor: bool) -> "Contest":
        """The standing after one step."""
        unit = self.unit or math.inf
        if not self.challenging:
            weight = min(1.0, 2 * cost / unit) if self.rate and self.unit else 1.0
            rate = self.rate + (decrease / cost - self.rate) * weight
            spent = self.spent + cost if poor else max(0.0, self.spent - cost)
            # Growing gains show a leader that is leaving a plateau.
            over = spent >= self.turn * unit and not decrease / cost > self.rate > 0
            return Contest(
                self.secant != over, over, self.turn, spent * (not over), rate, unit=self.unit
            )
        spent, gained, shrunk = self.spent + cost, self.gained + decrease, self.shrunk * shrunk
        if shrunk > tuning.DECISIVE_SHRINKING and spent < unit:
            return Contest(self.secant, True, self.turn, spent, self.rate, gained, shrunk, unit)
        if shrunk <= tuning.DECISIVE_SHRINKING or gained > self.rate * spent:
            return Contest(self.secant, rate=gained / spent, unit=unit)
        return Contest(not self.secant, turn=self.turn * tuning.TURN_GROWTH, unit=unit)
