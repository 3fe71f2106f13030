"""The `torch.optim` contract."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT
from tqdm import tqdm

from . import frameworks
from .checkpoint import format as checkpoint
from .engine import Engine
from .evaluation.capture import SCALER_MESSAGE, Closure, NoLoss
from .evaluation.objective import as_closures
from .options import ConfiguredSearch, Solver, check_group, check_group_numbers, parse_options
from .protocols import Curvature, Metric, Penalty
from .report import Status, StepReport
from .validation import check_count, check_range

Bound = float | Tensor | None


class GradRegNewton(torch.optim.Optimizer):
    """The gradient-regularised Newton method: x⁺ = x − (H + ‖g‖*/γ·B)⁻¹g, with γ adapted.

    It takes the closure of `torch.optim.LBFGS` and needs no learning rate. All parameters must be
    on one device. A step holds up to three graphs of the closure, the Kronecker factors, and a
    Krylov basis of at most 256 MiB or dense matrices of at most 1 GiB.

    Args:
        params: Parameters, or groups, which may set `lr`, `weight_decay`, `l1`, `bounds` and
            `penalty`. The step is solved over all groups jointly.
        lr: Scales the step, so that schedulers work. Leave it at 1.
        curvature: H: "auto", "gauss_newton", "fisher", "hessian", "weighted_gauss_newton",
            "jacobian_gram", "rank_one_fisher", "zero", or a `Curvature`.
        metric: B: "auto", "identity", "diagonal", "kronecker", a tensor (a matrix or a diagonal
            over the flattened parameters), or a `Metric`.
        solver: "auto", "cg", "direct", a `ConjugateGradients` or a `DirectSolver`.
        search: "auto", "function", "gradient", "fixed", "smoothness", or a configured search.
        gamma: γ₀, the radius of the first trial.
        stochastic: Whether the objective changes between steps. None finds out.
        process_group: The processes to average over. None takes the group of a
            `DistributedDataParallel` model that the closure runs, if there is one.
        weight_decay: Adds weight_decay/2·‖x‖² to the objective.
        l1: Adds l1·‖x‖₁, and gives exact zeros.
        bounds: (low, high), each a float, a tensor that broadcasts to the parameters, or None.
        penalty: Any convex term with a prox; see `Penalty`.

    Attributes:
        last_step: The report of the latest step, or None before the first.
        stop_reason: Why `minimize` last stopped: "converged", "stalled", "callback" or "max_steps".
    """

    last_step: StepReport | None
    stop_reason: str | None
    # With this set, GradScaler calls `step` with its scale attached, so that it can be refused.
    _step_supports_amp_scaling = True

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
        l1: float = 0.0,
        bounds: tuple[Bound, Bound] | None = None,
        penalty: Penalty | None = None,
    ) -> None:
        self._options = parse_options(
            curvature, metric, solver, search, gamma, stochastic, process_group
        )
        defaults = dict(lr=lr, weight_decay=weight_decay, l1=l1, bounds=bounds, penalty=penalty)
        check_group_numbers(defaults)
        super().__init__(params, {**defaults, "lr": frameworks.starting_rate(lr)})
        self._engine = Engine(self._options)
        self.last_step = self.stop_reason = None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            check_group(self.param_groups[-1])
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def step(self, closure: Closure | Sequence[Closure] | None = None) -> Any:
        """Take one step, and return the closure's loss before it, detached.

        The closure computes the loss, and may call `backward()` on it. It runs once at the start
        and once for each trial. A list of closures stands for their sum. If anything raises, the
        parameters, buffers and state are as they were.
        """
        if hasattr(self, "found_inf"):
            del self.found_inf, self.grad_scale  # type: ignore[attr-defined]
            raise RuntimeError(SCALER_MESSAGE)
        closures = as_closures(closure)
        frameworks.check_accumulation(closure)
        for group in self.param_groups:
            check_group_numbers(group)
        if not self.state and self._engine.state.steps:
            self._engine = Engine(self._options)  # Emptying `state` starts afresh, as in Adam.
        try:
            self.last_step, returned = self._engine.step(self.param_groups, closures)
        except NoLoss:
            if frameworks.lightning_trainer(closure) is None:
                raise
            return None  # Lightning's way to skip a batch.
        if not self.state:
            self.state.update(checkpoint.entries(self._engine, self.param_groups))
        return returned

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
        reports: list[StepReport] = []
        reason = None
        with tqdm(total=max_steps, disable=not progress, unit="step") as bar:
            while reason is None and len(reports) < max_steps:
                self.step(closure)
                report = self.last_step
                assert report is not None
                if report.grad_norm <= tolerance and not report.stochastic:
                    report = self.last_step = dataclasses.replace(report, status=Status.CONVERGED)
                reports.append(report)
                if progress:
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
        engines, penalties = [], []

        def check(_: object, saved: dict[str, Any]) -> dict[str, Any]:
            engine, groups = checkpoint.loaded(saved, self.param_groups, self._options)
            engines.append(engine)
            penalties.extend(group["penalty"] for group in self.param_groups)
            return {"state": {}, "param_groups": groups}

        def adopt(_: object) -> None:
            for group, penalty in zip(self.param_groups, penalties, strict=True):
                group["penalty"] = group["penalty"] and penalty
            (self._engine,) = engines
            self.state.update(checkpoint.entries(self._engine, self.param_groups))

        # As hooks, these run after the user's pre-hooks and before the user's post-hooks.
        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        # A process group cannot be pickled. That of a DDP model is found again at the next step.
        options = dataclasses.replace(self._options, process_group=None)
        own = {"_options": options, "last_step": self.last_step, "stop_reason": self.stop_reason}
        state = defaultdict(dict, checkpoint.entries(self._engine, self.param_groups))
        return {**super().__getstate__(), **own, "state": state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_options" in state:  # `load_state_dict` calls this too.
            saved = {**state, "format_version": 1} if "memory" in self.state else state
            self._engine, _ = checkpoint.loaded(saved, self.param_groups, self._options)
