"""The contest between secant and Newton steps: the kind that gains more for its cost keeps the run.

A Newton step reads the curvature from the closure's graph, and a secant step is that of L-BFGS. One
kind is the *leader*, and takes the steps until its poor ones have used up a budget, its *turn*. The
other kind then challenges it for one *unit* of cost, which is that of a few Newton steps. It takes
the lead if it lowers the objective faster, or shrinks the gradient's norm ‖g‖* decisively. Each
time that a challenger loses, the leader's turns grow longer.

A Newton step is *poor* if the new gradient is far from the predicted one, and a secant step if the
gradient shrank slowly. Costs are counted in evaluations of the gradient and never by a clock, so
runs repeat.
"""

import math
from dataclasses import dataclass

from . import tuning


@dataclass
class Contest:
    """Which kind of step comes next, and how both kinds have done.

    `checkpoint/records.py` relies on the order of the fields.

    Attributes:
        is_secant: Whether the next step is a secant step, and not a Newton step.
        is_challenging: Whether the next step is the challenger's, and not the leader's.
        turn_length: How many units of cost the leader may spend on poor steps.
        cost_spent: The cost of the leader's poor steps, less that of its good ones. During a
            challenge, it is the cost of all the challenger's steps.
        leader_rate: A moving average of the leader's decrease of the objective over its cost.
        challenger_decrease: By how much the challenger has lowered the objective so far.
        challenger_norm_ratio: The factor by which the challenger has changed ‖g‖* so far.
        unit_cost: The cost of a few Newton steps. It is None until it has been worked out, and
            infinite if the leader is never to be challenged.
    """

    is_secant: bool
    is_challenging: bool = False
    turn_length: float = tuning.FIRST_TURN
    cost_spent: float = 0.0
    leader_rate: float = 0.0
    challenger_decrease: float = 0.0
    challenger_norm_ratio: float = 1.0
    unit_cost: float | None = None

    @classmethod
    def settled_for_newton(cls) -> "Contest":
        """Return a contest in which Newton steps lead, and their turn never ends."""
        return cls(is_secant=False, unit_cost=math.inf)

    def after_step(
        self, cost: float, decrease: float, grad_norm_ratio: float, is_poor: bool
    ) -> "Contest":
        """Return the contest after a step that lowered the objective by `decrease`.

        `grad_norm_ratio` is ‖g‖* at the step's end, over ‖g‖* at its start.
        """
        if self.is_challenging:
            return self._after_challenger_step(cost, decrease, grad_norm_ratio)
        return self._after_leader_step(cost, decrease, is_poor)

    def _after_leader_step(self, cost: float, decrease: float, is_poor: bool) -> "Contest":
        """Update the leader's rate, and start a challenge if its turn is over."""
        unit_cost = self.unit_cost or math.inf
        step_rate = decrease / cost
        weight = 1.0
        if self.leader_rate and self.unit_cost:
            weight = min(1.0, tuning.RATE_WEIGHT_PER_UNIT * cost / unit_cost)
        average_rate = self.leader_rate + (step_rate - self.leader_rate) * weight

        cost_spent = self.cost_spent + cost if is_poor else max(0.0, self.cost_spent - cost)
        is_leaving_plateau = step_rate > self.leader_rate > 0  # Its gains are growing.
        is_turn_over = cost_spent >= self.turn_length * unit_cost and not is_leaving_plateau
        return Contest(
            is_secant=not self.is_secant if is_turn_over else self.is_secant,
            is_challenging=is_turn_over,
            turn_length=self.turn_length,
            cost_spent=0.0 if is_turn_over else cost_spent,
            leader_rate=average_rate,
            unit_cost=self.unit_cost,
        )

    def _after_challenger_step(
        self, cost: float, decrease: float, grad_norm_ratio: float
    ) -> "Contest":
        """Let the challenge go on, or end it and name the leader."""
        unit_cost = self.unit_cost or math.inf
        cost_spent = self.cost_spent + cost
        total_decrease = self.challenger_decrease + decrease
        total_norm_ratio = self.challenger_norm_ratio * grad_norm_ratio

        is_undecided = total_norm_ratio > tuning.DECISIVE_NORM_RATIO and cost_spent < unit_cost
        if is_undecided:
            return Contest(
                is_secant=self.is_secant,
                is_challenging=True,
                turn_length=self.turn_length,
                cost_spent=cost_spent,
                leader_rate=self.leader_rate,
                challenger_decrease=total_decrease,
                challenger_norm_ratio=total_norm_ratio,
                unit_cost=unit_cost,
            )
        has_shrunk_gradient = total_norm_ratio <= tuning.DECISIVE_NORM_RATIO
        has_gained_faster = total_decrease > self.leader_rate * cost_spent
        if has_shrunk_gradient or has_gained_faster:
            rate = total_decrease / cost_spent
            return Contest(is_secant=self.is_secant, leader_rate=rate, unit_cost=unit_cost)
        longer_turn = self.turn_length * tuning.TURN_GROWTH
        return Contest(is_secant=not self.is_secant, turn_length=longer_turn, unit_cost=unit_cost)
