"""The `torch.optim` contract."""

import contextlib
import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT
from tqdm import tqdm

from . import frameworks, rates
from .arguments import ConfiguredSearch, parse_options, with_lbfgs_arguments
from .checkpoint import format as checkpoint
from .checkpoint import pickles
from .closure.calls import as_closures
from .closure.capture import Closure
from .closure.deferred import NoLoss
from .closure.interrupts import ThreadSettings
from .dispatch.dispatcher import Dispatcher
from .full_batch.short_path import SeparateFits, step_separate_fits
from .graph.internals import compiler_skips_frame, has_step_hooks, is_under_compile
from .groups import check_group, check_group_numbers
from .layout import Group, trainable
from .mini_batch.stages import Outcome, Plan, ordinary_step
from .options import Solver
from .protocols import Curvature, Metric, Penalty
from .report import LazyReport, NotFiniteAtStart, Status, StepReport
from .validation import check_count, check_range

Bound = float | Tensor | None


class GradRegNewton(torch.optim.Optimizer):
    """The gradient-regularised Newton method: x⁺ = x − (H + ‖g‖*/γ·B)⁻¹g, with γ adapted.

    It needs no learning rate. Call `loss.backward()` and `step()` as with Adam, or pass `step` the
    closure of `torch.optim.LBFGS`.

    On mini-batches it keeps one copy of the parameters and small factors, and a step needs one
    more. On one batch a step holds up to three graphs of the closure, and secant pairs, a Krylov
    basis or dense matrices of at most 1 GiB.

    Args:
        params: Parameters, or groups, which may set `lr`, `weight_decay`,
            `decoupled_weight_decay`, `maximize`, `l1`, `bounds` and `penalty`.
        lr: Scales the step, so that schedulers work. Leave it at 1. On mini-batches, a rate for
            Adam keeps the shape of its schedule, and its size is ignored.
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
        line_search_fn: Accepted from L-BFGS scripts. It changes no step: `search` does that job.

    Attributes:
        stop_reason: Why `minimize` last stopped: "converged", "stalled", "callback" or "max_steps".
    """

    stop_reason: str | None
    _is_minimizing = False
    _is_alone_in_loop = False  # Whether no code but ours runs before the next call of `step`.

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
        options = parse_options(curvature, metric, solver, search, gamma, stochastic, process_group)
        limits = dict(max_iter=max_iter, max_eval=max_eval, history_size=history_size)
        tolerances = dict(tolerance_grad=tolerance_grad, tolerance_change=tolerance_change)
        self._options = with_lbfgs_arguments(options, line_search_fn, **limits, **tolerances)
        defaults: Group = dict(lr=lr, maximize=maximize, l1=l1, bounds=bounds, penalty=penalty)
        defaults.update(weight_decay=weight_decay, decoupled_weight_decay=decoupled_weight_decay)
        check_group_numbers(defaults)
        defaults["lr"], chosen = frameworks.starting_rate(lr)
        super().__init__(params, checkpoint.GROUP_KEYS | defaults)
        rates.start(self.param_groups, float(defaults["lr"]), chosen)
        self.defaults["rates"] = min(group["rates"] for group in self.param_groups)
        self._dispatcher = Dispatcher(self._options)
        self._last_step = LazyReport(None)
        self.stop_reason = None

    @property
    def last_step(self) -> StepReport | None:
        """The report of the latest step, or None before the first."""
        return self._last_step.get()

    @last_step.setter
    def last_step(self, report: StepReport | None) -> None:
        self._last_step = LazyReport(report)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            check_group(self.param_groups[-1])
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    @compiler_skips_frame
    def step(self, closure: Closure | Sequence[Closure] | None = None) -> Any:
        """Take one step. With a closure, return its loss before the step, detached.

        Without one, the step uses `.grad` as it stands. A closure computes the loss, and may call
        `backward()` on it. It runs once at the start and once for each trial. A list of closures
        stands for their sum. If it raises, the parameters, buffers and state are as they were.

        `torch.compile(optimizer.step)` compiles the step without a closure.
        """
        # Of this frame's callees, the compiler is kept from all but `ordinary_step`.
        was_grad_enabled = torch.is_grad_enabled()
        try:
            if closure is not None:
                return self._step_with_closure(closure)
            if not is_under_compile():
                self._step_without_closure(is_compiled=False)
                return None
            plan = self._plan_compiled_step()
            if plan is not None:
                self._finish_compiled_step(plan, ordinary_step(plan))
            return None
        except KeyboardInterrupt:  # It may have come between any two statements.
            torch.set_grad_enabled(was_grad_enabled)
            raise

    def _check_groups_and_state(self) -> None:
        """Take in what the script or a wrapper has done to them since the last step."""
        for group in self.param_groups:
            check_group_numbers(group)
        if self._dispatcher.detector.steps and not self.state:  # As in any `torch.optim` optimizer.
            self._dispatcher = Dispatcher(self._options)
            rates.restart(self.param_groups)
        checkpoint.upgrade_in_place(self.state, self._options.gamma)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _plan_compiled_step(self) -> Plan | None:
        return self._step_without_closure(is_compiled=True)

    def _step_without_closure(self, is_compiled: bool) -> Plan | None:
        """Take the step, or return the plan of one that is left to the compiled graph."""
        self._check_groups_and_state()
        step = self._dispatcher.step_without_closure(self.param_groups, self.state, is_compiled)
        if isinstance(step, Plan):
            return step
        if step is not None:
            self._last_step = LazyReport(step.report, step.complete)
        return None

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _finish_compiled_step(self, plan: Plan, outcome: Outcome) -> None:
        step = self._dispatcher.finish_compiled_step(plan, outcome)
        self._last_step = LazyReport(step.report, step.complete)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _step_with_closure(self, closure: Closure | Sequence[Closure]) -> Any:
        """Take up to `max_iter` steps. Ctrl-C leaves none of PyTorch's settings changed."""
        if isinstance(closure, SeparateFits):
            step = step_separate_fits(closure, self.param_groups[0], self._options.gamma)
            self.last_step = step.report
            return None
        before = ThreadSettings.read(self.param_groups)
        try:
            return self._iterate(closure)
        except KeyboardInterrupt as interrupt:
            before.restore(interrupt)
            raise
        finally:
            if not self._is_alone_in_loop:
                self._dispatcher.full_batch.drop_carry()

    def _iterate(self, closure: Closure | Sequence[Closure]) -> Any:
        closures, options = as_closures(closure), self._options
        frameworks.check_accumulation()
        self._check_groups_and_state()
        returned, calls = None, options.max_eval or math.inf
        repeats_closure = self._is_minimizing or options.max_iter > 1
        for count in range(options.max_iter):
            self._dispatcher.full_batch.may_carry = self._is_alone_in_loop or options.max_iter > 1
            try:
                step, spent = self._dispatcher.step(
                    self.param_groups, self.state, closures, calls, repeats_closure
                )
            except NoLoss:
                if frameworks.lightning_trainer(closure) is None:
                    raise
                step = None  # Lightning's way to skip a batch.
            if step is None:
                break
            self._last_step = LazyReport(step.report, step.complete)
            calls -= spent
            returned = returned if count else step.returned
            if options.max_iter > 1 and (calls <= 0 or self._has_settled(step.longest)):
                break
        return returned

    def _has_settled(self, longest: float) -> bool:
        report, tolerance = self.last_step, self._options.tolerance_change
        assert report is not None
        if report.stochastic or report.loss is None or report.loss_after is None:
            return report.status == Status.SKIPPED
        change = min(longest, abs(report.loss - report.loss_after))
        return report.status != Status.ACCEPTED or (tolerance is not None and change <= tolerance)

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
        shown = tqdm(total=max_steps, unit="step") if progress else contextlib.nullcontext()
        with shown as bar, self._minimizing(has_callback=callback is not None):
            while reason is None and len(reports) < max_steps:
                loss = self.step(closure)
                report = self.last_step
                assert report is not None
                if report.status == Status.SKIPPED and not self._dispatcher.detector.steps:
                    raise NotFiniteAtStart(float(loss))
                if 0 < (report.grad_norm or 0) <= tolerance and not report.stochastic:
                    report = self.last_step = dataclasses.replace(report, status=Status.CONVERGED)
                reports.append(report)
                if bar is not None and report.loss_after is not None:
                    bar.set_postfix(loss=f"{report.loss_after:.6g}", refresh=False)
                    bar.update()
                if callback is not None and callback(report):
                    reason = "callback"
                if report.status != Status.ACCEPTED and not report.stochastic:
                    reason = report.status.value
            self.stop_reason = reason or "max_steps"
            if bar is not None:
                bar.set_description(self.stop_reason)
        return reports

    @contextlib.contextmanager
    def _minimizing(self, has_callback: bool) -> Iterator[None]:
        """A callback, a hook or a subclass may change the objective between two steps."""
        has_own_step = type(self).step is not GradRegNewton.step
        self._is_minimizing = True
        self._is_alone_in_loop = not (has_callback or has_own_step or has_step_hooks(self))
        try:
            yield
        finally:
            self._is_minimizing = self._is_alone_in_loop = False
            self._dispatcher.full_batch.drop_carry()

    def state_dict(self) -> dict[str, Any]:
        """Groups, state and a format version. The options of the constructor are not included.

        As in `torch.optim`, it refers to the live state. Copy or save it before the next step.
        """
        self._dispatcher.mini_batch.store.bind(self.param_groups, self.state)
        self._dispatcher.mini_batch.store.drop_removed(spare_hidden_groups=False)
        finish = functools.partial(checkpoint.finished, self._dispatcher)
        with self.register_state_dict_post_hook(finish, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Reads every released format. One that does not fit is refused, and changes nothing."""
        found: list[checkpoint.Loaded] = []

        def check(_: object, saved: dict[str, Any]) -> dict[str, Any]:
            found.append(checkpoint.loaded(saved, self.param_groups, self._options))
            return found[0].for_torch

        # As hooks, these run after the user's pre-hooks and before the user's post-hooks.
        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(lambda _: self._adopt(found[0]), prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _adopt(self, loaded: checkpoint.Loaded) -> None:
        for group, penalty in zip(self.param_groups, loaded.penalties, strict=True):
            group["penalty"] = penalty
        for parameter, entry in loaded.entries.items():
            self.state[parameter].update(entry)
        self._dispatcher = loaded.dispatcher
        if loaded.dispatcher.detector.steps and trainable(self.param_groups):
            loaded.dispatcher.mini_batch.store.bind(self.param_groups, self.state)
            loaded.dispatcher.mini_batch.store.reserve()

    def __getstate__(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("_options", "last_step", "stop_reason")}
        saved = {"_saved": self.state_dict(), "state": defaultdict(dict)}
        return super().__getstate__() | own | saved

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = pickles.upgraded(state)
        saved = state.pop("_saved", None)
        if "last_step" in state:
            self.last_step = state.pop("last_step")
        super().__setstate__(state)
        if saved is not None:  # `load_state_dict` calls this too, without.
            GradRegNewton.load_state_dict(self, saved)
