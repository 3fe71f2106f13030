"""A step on an objective that stays the same from step to step."""

from torch import Tensor

from ..curvatures.base import RankOne
from ..curvatures.choice import curvature_at
from ..metrics.base import MetricAtPoint
from ..numerics import NotFinite
from ..report import Status, StepReport
from ..searches.trials import LARGEST_GAMMA, SMALLEST_GAMMA, LocalModel
from .context import Context, Result
from .planning import Plan


class FullBatchStep:
    """closure → H and B → solver → search."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._curvature = curvature_at(context.start, context.options.curvature)
        self._plan = Plan(context, self._curvature)
        self._metric = self._plan.metric()
        self._gradient, self.grad_norm = _full_gradient(context, self._metric)

    def model(self) -> LocalModel:
        try:
            system = self._plan.system(self._metric, self.grad_norm)
        except NotFinite:
            plan = Plan(self._context, RankOne("zero", self._context.start, 0.0))
            system = plan.system(self._metric, self.grad_norm)
        return LocalModel(system, self._gradient, self.grad_norm)

    def take(self) -> Result:
        context, memory, start = self._context, self._context.memory, self._context.start
        value = context.objective_at(start)
        if context.changed or memory.first_grad_norm is None:
            memory.first_grad_norm = self.grad_norm
        trial, trials, status, curvature = None, 0, Status.CONVERGED, self._curvature
        if self.grad_norm > 0 and memory.rest != [value, self.grad_norm]:
            model = self.model()
            trial, gamma = context.options.search.run(model, memory.gamma)
            trials, curvature = model.trials, model.system.curvature
            status = model.verdict() if trial is None else Status.ACCEPTED
            # At a singular root the gradient vanishes long before the steps do.
            vanished = self.grad_norm <= start.objective.epsilon * memory.first_grad_norm
            status = Status.CONVERGED if trial is None and vanished else status
            memory.gamma = min(max(gamma, SMALLEST_GAMMA), max(LARGEST_GAMMA, memory.gamma))
        memory.products = curvature.products
        memory.rest = [value, self.grad_norm] if status == Status.CONVERGED else None
        if trial is not None:
            memory.subgradient = trial.subgradient
        report = StepReport(
            loss=value,
            loss_after=value if trial is None else context.objective_at(trial.point),
            grad_norm=self.grad_norm,
            gamma=memory.gamma if trial is None else trial.gamma,
            trials=trials,
            products=curvature.products,
            status=status,
            curvature=curvature.name,
            metric=self._metric.name,
            solver="direct" if self._plan.direct else "cg",
        )
        end = start if trial is None else trial.point
        return Result(end.x, end.loss, report)


def _full_gradient(context: Context, metric: MetricAtPoint) -> tuple[Tensor, float]:
    """F′(x) and its dual norm, with whichever of two subgradients of ψ makes it smaller."""
    start, term, carried = context.start, context.term, context.memory.subgradient
    candidates = [start.gradient]
    if term is not None:
        guesses = [-start.gradient] if carried is None else [-start.gradient, carried]
        if not term.separable:
            guesses = guesses[-1:]
        candidates = [start.gradient + term.nearest_subgradient(start.x, g) for g in guesses]
    return min(((g, metric.dual_norm(g)) for g in candidates), key=lambda pair: pair[1])
