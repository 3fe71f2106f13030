"""The `torch.optim` contract."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT
from tqdm import tqdm

from . import frameworks, tuning
from .batches.rates import Rates
from .checkpoint import format as checkpoint
from .engine import Engine
from .evaluation.capture import Closure
from .evaluation.deferred import NoLoss
from .evaluation.objective import as_closures
from .options import (
    NEWER_GROUP_OPTIONS,
    ConfiguredSearch,
    Solver,
    check_group,
    check_group_numbers,
    parse_options,
    with_lbfgs_arguments,
)
from .protocols import Curvature, Metric, Penalty
from .report import Status, StepReport
from .validation import check_count, check_range

Bound = float | Tensor | None


class GradRegNewton(torch.optim.Optimizer):
    """The gradient-regularised Newton method: x⁺ = x − (H + ‖g‖*/γ·B)⁻¹g, with γ adapted.

    It needs no learning rate. Call `loss.backward()` and `step()` as with Adam, or pass `step` the
    closure of `torch.optim.LBFGS`. All parameters must be on one device.

    On mini-batches it keeps two copies of the parameters and small factors. On one batch a step
    holds up to three graphs of the closure, and secant pairs, a Krylov basis or dense matrices of
    at most 1 GiB.

    Args:
        params: Parameters, or groups, which may set `lr`, `weight_decay`,
            `decoupled_weight_decay`, `maximize`, `l1`, `bounds` and `penalty`.
        lr: Scales the step, so that schedulers work. Leave it at 1.
        curvature: H: "auto", "gauss_newton", "fisher", "hessian", "weighted_gauss_newton",
            "jacobian_gram", "rank_one_fisher", "secant", "zero", or a `Curvature`.
        metric: B: "auto", "identity", "diagonal", "kronecker", a tensor (a matrix or a diagonal
            over the flattened parameters), or a `Metric`.
        solver: "auto", "cg", "direct", a `ConjugateGradients` or a `DirectSolver`.
        search: "auto", "function", "gradient", "fixed", "smoothness", or a configured search.
        gamma: γ₀, the radius of the first trial. On mini-batches it multiplies the usual one.
        stochastic: Whether the objective changes between steps. None finds out.
        process_group: The processes to average over. None takes the group of a
            `DistributedDataParallel` model that the closure runs, if there is one.
        weight_decay: Adds weight_decay/2·‖x‖² to the objective.
        decoupled_weight_decay: Shrink the parameters in its place, as AdamW does.
        maximize: Maximise the loss.
        l1: Adds l1·‖x‖₁, and gives exact zeros.
        bounds: (low, high), each a float, a tensor that broadcasts to the parameters, or None.
        penalty: Any convex term with a prox; see `Penalty`.
        max_iter: The most steps that one call of `step` takes. L-BFGS's default is 20.
        max_eval: No step or secant move starts after this many closure calls in one `step`.
        tolerance_grad: `step` stops once no entry of the gradient is larger.
        tolerance_change: `step` stops once the loss, or every parameter, changes by no more.
        history_size: How many pairs the secant curvature keeps. None chooses from 4 to 100.
        line_search_fn: Accepted from L-BFGS scripts, and unused: `search` does that job.

    Attributes:
        last_step: The report of the latest step, or None before the first.
        stop_reason: Why `minimize` last stopped: "converged", "stalled", "callback" or "max_steps".
    """

    stop_reason: str | None
    _report: StepReport | Callable[[], StepReport] | None
    _shown: tuple[int, int] | None

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        curvature: str | Curvature = "auto",
        metric: str | Tensor | Metric = "auto",
        solver: str | Solver = "auto",
        search: str | ConfiguredSearch = "auto",
        gamma: float = 1.0,
        stochastic: bool | None = None,
        process_group: "dist.ProcessGroup | None" = None,
        weight_decay: float = 0.0,
        decoupled_weight_decay: bool = False,
        maximize: bool = False,
        l1: float = 0.0,
        bounds: tuple[Bound, Bound] | None = None,
        penalty: Penalty | None = None,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int | None = None,
        line_search_fn: str | None = None,
    ) -> None:
        self._options = with_lbfgs_arguments(
            parse_options(curvature, metric, solver, search, gamma, stochastic, process_group),
            line_search_fn,
            max_iter=max_iter,
            max_eval=max_eval,
            tolerance_grad=tolerance_grad,
            tolerance_change=tolerance_change,
            history_size=history_size,
        )
        defaults = frameworks.Defaults(lr=lr, weight_decay=weight_decay, l1=l1, bounds=bounds)
        defaults.update(
            penalty=penalty, maximize=maximize, decoupled_weight_decay=decoupled_weight_decay
        )
        check_group_numbers(defaults)
        defaults["lr"], foreign = frameworks.starting_rate(lr)
        super().__init__(params, defaults)
        # A small rate that the user chose has had its warning.
        self._first_rates = Rates(
            trusted=lr < tuning.SMALLEST_RATE and not foreign, foreign=foreign
        )
        self._start_afresh()
        self.last_step = self.stop_reason = None

    def _start_afresh(self) -> None:
        self._engine, self._shown = Engine(self._options), None
        self._engine.state.rates = self._first_rates

    @property
    def last_step(self) -> StepReport | None:
        if callable(self._report):
            self._report = self._report()
        return self._report

    @last_step.setter
    def last_step(self, report: StepReport | None) -> None:
        self._report = report

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        self.param_groups[-1].update(frameworks.extra_group_options())
        try:
            check_group(self.param_groups[-1])
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def step(self, closure: Closure | Sequence[Closure] | None = None) -> Any:
        """Take one step. With a closure, return its loss before the step, detached.

        Without one, the step uses `.grad` as it stands. A closure computes the loss, and may call
        `backward()` on it. It runs once at the start and once for each trial. A list of closures
        stands for their sum. If it raises, the parameters, buffers and state are as they were.
        """
        closures, options = as_closures(closure), self._options
        if closures:
            frameworks.check_accumulation()
        for group in self.param_groups:
            check_group_numbers(group)
        if self._shown is not None and not self.state:
            self._start_afresh()  # Emptying `state` does that in any `torch.optim` optimizer.
        returned, calls = None, options.max_eval or math.inf
        for count in range(options.max_iter):
            try:
                step = self._engine.step(self.param_groups, closures, calls)
            except NoLoss:
                if frameworks.lightning_trainer(closure) is None:
                    raise
                step = None  # Lightning's way to skip a batch.
            if step is None:
                break
            self._report, calls = step.report, calls - step.calls
            returned = returned if count else step.returned
            self._show_state()
            if options.max_iter > 1 and (calls <= 0 or self._has_settled(step.longest)):
                break
        return returned

    def _has_settled(self, longest: float) -> bool:
        report, tolerance = self.last_step, self._options.tolerance_change
        assert report is not None and report.loss is not None and report.loss_after is not None
        if report.stochastic:
            return False
        small = (
            tolerance is not None
            and min(longest, abs(report.loss - report.loss_after)) <= tolerance
        )
        return small or report.status != Status.ACCEPTED

    def _show_state(self) -> None:
        """Tools look for each parameter's tensors in `state`."""
        stepper = self._engine.batches.stepper
        if self._shown != (shown := (id(stepper), stepper.builds)):
            self.state.clear()
            self.state.update(checkpoint.live_entries(self._engine, self.param_groups))
            self._shown = shown

    def minimize(
        self,
        closure: Closure | Sequence[Closure],
        max_steps: int = 1000,
        *,
        tolerance: float = 0.0,
        callback: Callable[[StepReport], bool | None] | None = None,
        progress: bool = True,
    ) -> list[StepReport]:
        """Step until nothing is left to gain at the precision of the dtype.

        It also stops once `grad_norm` is at most `tolerance`, when a step stalls, when `callback`
        returns True for a report, or after `max_steps`. `stop_reason` says which.
        """
        check_count("max_steps", max_steps, least=0)
        check_range("tolerance", tolerance, 0)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of a StepReport, got {callback!r}.")
        if not as_closures(closure):
            raise ValueError("minimize needs a closure, which computes the loss.")
        reports: list[StepReport] = []
        reason = None
        with tqdm(total=max_steps, disable=not progress, unit="step") as bar:
            while reason is None and len(reports) < max_steps:
                self.step(closure)
                report = self.last_step
                assert report is not None
                if 0 < (report.grad_norm or 0) <= tolerance and not report.stochastic:
                    report = self.last_step = dataclasses.replace(report, status=Status.CONVERGED)
                reports.append(report)
                if progress and report.loss_after is not None:
                    bar.set_postfix(loss=f"{report.loss_after:.6g}", refresh=False)
                    bar.update()
                if callback is not None and callback(report):
                    reason = "callback"
                if report.status != Status.ACCEPTED and not report.stochastic:
                    reason = report.status.value
            self.stop_reason = reason or "max_steps"
            bar.set_description(self.stop_reason)
        return reports

    def state_dict(self) -> dict[str, Any]:
        """Groups, state and a format version. The options of the constructor are not included."""
        live = self.state
        self.state = defaultdict(dict, checkpoint.entries(self._engine, self.param_groups))
        hook = self.register_state_dict_post_hook(lambda _, d: checkpoint.finished(d), prepend=True)
        try:
            return super().state_dict()
        finally:
            hook.remove()
            self.state = live

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Reads every released format. One that does not fit is refused, and changes nothing."""
        engines: list[Engine] = []
        penalties: list[Penalty | None] = []
        self.last_step = self.last_step  # Its figures are in the engine that is about to go.

        def check(_: object, saved: dict[str, Any]) -> dict[str, Any]:
            engine, groups = checkpoint.loaded(saved, self.param_groups, self._options)
            engines.append(engine)
            penalties.extend(group["penalty"] for group in self.param_groups)
            return {"state": {}, "param_groups": groups}

        def adopt(_: object) -> None:
            for group, penalty in zip(self.param_groups, penalties, strict=True):
                group["penalty"] = group["penalty"] and penalty
            (self._engine,), self._shown = engines, None
            if self._engine.state.steps:
                self._show_state()

        # As hooks, these run after the user's pre-hooks and before the user's post-hooks.
        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        own = {
            "_options": self._options,
            "_report": self.last_step,
            "stop_reason": self.stop_reason,
        }
        saved = {"_first_rates": self._first_rates, "_saved": self.state_dict()}
        return {**super().__getstate__(), **own, **saved, "state": defaultdict(dict)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        saved = state.pop("_saved", None)
        if "last_step" in state:  # A pickle of the first release.
            state["_report"], state["_first_rates"] = state.pop("last_step"), Rates(trusted=True)
            saved = {**state, "state": dict(state["state"]), "format_version": 1}
        super().__setstate__(state)
        if saved is not None:  # `load_state_dict` calls this too, without.
            for group in (self.defaults, *self.param_groups):
                group.update({name: group.get(name, False) for name in NEWER_GROUP_OPTIONS})
            self._engine, _ = checkpoint.loaded(saved, self.param_groups, self._options)
            self._shown = None
            self.state.clear()
            if self._engine.state.steps:
                self._show_state()
