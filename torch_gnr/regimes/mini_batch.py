"""A step on an objective that changes from step to step.

It is the paper's step after one CG iteration, with B and the curvature along B⁻¹g averaged over
batches, γ capped, and a multiple of the mean of earlier steps added. docs/method.md says why.
"""

import math
from typing import NamedTuple

from torch import Tensor

from ..curvatures.choice import curvature_at
from ..layout import Layout
from ..memory import Memory
from ..numerics import NotFinite
from ..options import Options
from ..penalties import is_penalised
from ..report import Status, StepReport
from ..solvers.base import System
from ..solvers.composite import CompositeSystem
from .context import Context, Result
from .planning import Plan
from .running import Running, measurement_is_due

_MOMENTUM = 4.0
_HORIZON = 12  # The mean of earlier steps reaches back over about a twelfth of the run.
_GROWTH = 1.25
_MAX_TRIALS = 12
# Once this many first trials in a row have passed, a large model tests one step in as many.
_TRUST, _LARGE = 8, 10_000


def _uses_solver(options: Options, layout: Layout) -> bool:
    """One CG iteration has a closed form, and so has its prox, if B is diagonal under ψ."""
    groups = [slot.group for slot in layout.slots if is_penalised(slot.group)]
    own = not isinstance(options.metric, str) or any(g["penalty"] is not None for g in groups)
    return options.solver is not None or (bool(groups) and own)


def needs_products(options: Options, layout: Layout, memory: Memory) -> bool:
    return measurement_is_due(memory) or _uses_solver(options, layout)


class _Move(NamedTuple):
    """A trial point, with the running means that hold if it is accepted.

    `slope` is the change of the objective to first order.
    """

    x: Tensor
    step: Tensor
    slope: float
    velocity: Tensor | None
    length: float


class MiniBatchStep:
    def __init__(self, context: Context) -> None:
        start, memory, options = context.start, context.memory, context.options
        self._context, self._start, self._layout = context, start, start.objective.layout
        self._curvature = None
        if needs_products(options, self._layout, memory):
            self._curvature = curvature_at(start, options.curvature)
            memory.curvature = self._curvature.name
        self._running = Running(context)
        self._metric = self._running.metric()
        self._natural = self._metric.solve(start.gradient)
        self._grad_norm = self._metric.dual_norm(start.gradient, self._natural)
        self._value = context.objective_at(start)
        self._system: System | CompositeSystem | None = None
        if self._curvature is not None and self._grad_norm > 0:
            if self._running.due:
                unit = self._natural / self._grad_norm
                self._running.record_bend(float(self._curvature.quadratic(unit)))
            if _uses_solver(options, self._layout):
                self._system = Plan(context, self._curvature).system(self._metric, self._grad_norm)

    def take(self) -> Result:
        start, values = self._start, self._running.values
        if self._grad_norm == 0:
            gamma = values.get("gamma", self._context.options.gamma)
            return self._result(start.x, start.loss, self._value, gamma, 0, Status.CONVERGED)
        first = self._running.first_gamma(start.loss, self._grad_norm)
        rounding = 8 * start.objective.epsilon * max(abs(self._value), values["size"])
        status = Status.STALLED
        for trials in range(1, _MAX_TRIALS + 1):
            gamma = first / 2 ** (trials - 1)
            if (move := self._move(gamma, rejected=trials > 1)) is None:
                continue
            if trials == 1 and self._is_trusted():
                self._keep(move, gamma)
                self._context.memory.untested = move.step
                estimate = self._value + values["gain"] * move.slope
                return self._result(move.x, None, estimate, gamma, 1, Status.ACCEPTED)
            end = start.objective.at(move.x)
            change = self._context.objective_at(end) - self._value
            if -math.inf < change < 0:
                self._keep(move, gamma)
                values["passed"] = values.get("passed", 0) + 1 if trials == 1 else 0
                values["gain"] = change / min(move.slope, change)
                value = self._context.objective_at(end)
                return self._result(end.x, end.loss, value, gamma, trials, Status.ACCEPTED)
            if abs(move.slope) <= rounding and abs(change) <= rounding:
                status = Status.CONVERGED
                break
        values["passed"] = 0
        return self._result(start.x, start.loss, self._value, first, trials, status)

    def _is_trusted(self) -> bool:
        """Whether to save the forward pass that would test this step."""
        context, running = self._context, self._running
        if context.memory.loss is not None and not context.changed:
            running.values["passed"] = 0  # The objective may have stopped changing.
        settled = running.values.get("passed", 0) >= _TRUST and len(self._start.x) >= _LARGE
        return settled and not running.due and running.steps % _TRUST != 0

    def _keep(self, move: _Move, gamma: float) -> None:
        self._context.memory.velocity = move.velocity
        self._running.record_step(self._value, -move.slope)
        self._running.values.update(gamma=_GROWTH * gamma, length=move.length)

    def _move(self, gamma: float, rejected: bool) -> _Move | None:
        """Momentum rests where it points uphill on this batch. A rejection also halves it."""
        damping = self._grad_norm / gamma
        length = 1 / (self._running.bend + damping)
        try:
            if isinstance(self._system, CompositeSystem):
                solution = self._system.solve(damping)
                return solution and self._to(solution.y, None, 0.0)
            direction = self._system.direction(damping) if self._system else self._natural * -length
        except NotFinite:
            self._system = None
            return None
        if direction is None:
            return None
        weight = _HORIZON / (self._running.steps + _HORIZON)
        velocity, kept = direction * weight, (1 - weight) / (2 if rejected else 1)
        if (earlier := self._context.memory.velocity) is not None:
            velocity.add_(earlier, alpha=kept)
        mean_length = weight * length + kept * self._running.values.get("length", 0.0)
        rates, term = self._layout.per_entry("lr"), self._context.term
        for momentum in (0.0,) if rejected else (_MOMENTUM * (1 - weight), 0.0):
            x = direction.add(velocity, alpha=momentum).mul_(rates).add_(self._start.x)
            if term is not None:
                # ψ pulls for as long as the gradients that the step is made of.
                x = term.prox(
                    x, rates * (length + momentum * mean_length) / self._metric.diagonal()
                )
            move = self._to(x, velocity, mean_length)
            if move is None or move.slope < 0:
                break
        return move

    def _to(self, x: Tensor, velocity: Tensor | None, length: float) -> _Move | None:
        start, term, x = self._start, self._context.term, self._layout.rounded(x)
        step = x - start.x
        slope = float(start.gradient @ step) + (term.change(start.x, x) if term else 0.0)
        return _Move(x, step, slope, velocity, length) if math.isfinite(slope) else None

    def _result(
        self, x: Tensor, loss: float | None, value: float, gamma: float, trials: int, status: Status
    ) -> Result:
        report = StepReport(
            loss=self._value,
            loss_after=value,
            grad_norm=self._grad_norm,
            gamma=gamma,
            trials=trials,
            products=self._curvature.products if self._curvature else 0,
            status=status,
            curvature=self._context.memory.curvature,
            metric=self._metric.name,
            solver=self._system.name if self._system else "cg",
            stochastic=True,
            tested=loss is not None,
        )
        return Result(x, loss, report)
