"""`GradRegNewton`, the public optimizer class.

This file implements the interface of `torch.optim.Optimizer`: the constructor, `step`, and saving
and loading. It does no arithmetic. Each step goes to a `Dispatcher`, which hands it to the
full-batch stepper or to the mini-batch stepper.
"""

import contextlib
import dataclasses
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
from .checkpoint import loading, pickles
from .checkpoint.format import GROUP_DEFAULTS, complete_state_dict
from .closure.calls import as_closures
from .closure.capture import Closure
from .closure.deferred import NoLoss
from .closure.interrupts import ThreadSettings
from .dispatch.dispatcher import Dispatcher
from .full_batch.separate_fits import SeparateFits, step_separate_fits
from .graph.internals import compiler_skips_frame, has_step_hooks, is_under_compile
from .groups import check_group, check_group_numbers
from .layout import Group, trainable_parameters
from .mini_batch.stages import Outcome, Plan, ordinary_step
from .options import Solver
from .protocols import Curvature, Metric, Penalty
from .report import LazyReport, NotFiniteAtStart, Status, StepReport
from .validation import check_count, check_range

Bound = float | Tensor | None


class GradRegNewton(torch.optim.Optimizer):
    """Implements the gradient-regularised Newton method, which needs no learning rate.

    Each step is x⁺ = x − (H + ‖g‖*/γ·B)⁻¹g. Here g is the gradient, H is the curvature (the Hessian
    or an approximation of it), B is the metric (a preconditioner), and ‖g‖* = ⟨g, B⁻¹g⟩^½. The
    optimizer adapts γ, the radius of the step, by itself.

    Call `loss.backward()` and then `step()` as with `torch.optim.Adam`, or pass a closure to `step`
    as with `torch.optim.LBFGS`.

    Note:
        On mini-batches, the optimizer state is one copy of the parameters plus small preconditioner
        factors, and a step needs one more copy. On the full batch, a step holds up to three
        autograd graphs of the closure, and at most 1 GiB for an L-BFGS history, a Krylov basis or
        dense matrices.

    Args:
        params: Iterable of parameters to optimize, or of dicts defining parameter groups. A group
            can set `lr`, `weight_decay`, `decoupled_weight_decay`, `maximize`, `l1`, `bounds` and
            `penalty`.
        lr: Multiplier of the step, so that learning rate schedulers work. Leave it at 1. You can
            also leave Adam's learning rate in the script: on mini-batches, an `lr` under 0.005 is
            treated as a schedule whose peak counts as 1.
        curvature: The matrix H. One of `"auto"`, `"gauss_newton"`, `"fisher"`, `"hessian"`,
            `"weighted_gauss_newton"`, `"jacobian_gram"`, `"rank_one_fisher"`, `"secant"` (the
            L-BFGS matrix) or `"zero"`, or a custom `Curvature`.
        metric: The matrix B. One of `"auto"`, `"identity"`, `"diagonal"` or `"kronecker"`, a tensor
            (a matrix or its diagonal, over the flattened parameters), or a custom `Metric`.
        solver: The linear solver. One of `"auto"`, `"cg"` or `"direct"`, or an instance of
            `ConjugateGradients` or `DirectSolver`.
        search: The rule that chooses γ, in place of a line search. One of `"auto"`, `"function"`,
            `"gradient"`, `"fixed"` or `"smoothness"`, or an instance of `FunctionSearch`,
            `GradientSearch` or `SmoothnessSearch`.
        gamma: Initial value of γ, the radius of the first trial step. On mini-batches, it is a
            multiplier of the default γ instead.
        stochastic: Whether the objective changes between steps, as it does on mini-batches. If
            `None`, this is detected automatically.
        process_group: The process group to average over. If `None`, the process group of the
            `DistributedDataParallel` module that the closure runs is used, if there is one.
        weight_decay: Weight decay (L2 penalty). Adds weight_decay/2·‖x‖² to the objective.
        decoupled_weight_decay: If `True`, weight decay shrinks the parameters directly, as in
            `torch.optim.AdamW`, and is not added to the objective.
        maximize: Maximize the objective with respect to the params, instead of minimizing.
        l1: L1 penalty. Adds l1·‖x‖₁ to the objective, and produces exact zeros.
        bounds: Lower and upper bounds `(low, high)` on the parameters. Each is a float, a tensor
            that is broadcastable to the parameters, or `None` for no bound.
        penalty: A custom convex regularizer or constraint with a proximal operator. See `Penalty`.
        max_iter: Maximal number of iterations per call of `step`. The default of
            `torch.optim.LBFGS` is 20.
        max_eval: Limit on the closure evaluations per call of `step`. Once it is reached, no
            further iteration or secant update starts.
        tolerance_grad: Termination tolerance on first order optimality. `step` stops once no
            element of the gradient is larger in magnitude.
        tolerance_change: Termination tolerance on function value and parameter changes. `step`
            stops once the loss, or every parameter, changes by no more than this.
        history_size: Update history size of the secant curvature. If `None`, a size from 4 to 100
            is chosen.
        line_search_fn: Either `"strong_wolfe"` or `None`, for compatibility with
            `torch.optim.LBFGS`. It selects no line search, because `search` does that job.

    Attributes:
        stop_reason: Why the last call of `minimize` stopped: `"converged"`, `"stalled"`,
            `"callback"` or `"max_steps"`. It is `None` before the first call.
    """

    stop_reason: str | None
    _is_minimizing = False  # Whether `minimize` is running.
    _is_alone_in_loop = False  # Whether it is, and no user code can run between its steps.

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
        options = parse_options(
            curvature=curvature,
            metric=metric,
            solver=solver,
            search=search,
            gamma=gamma,
            stochastic=stochastic,
            process_group=process_group,
        )
        self._options = with_lbfgs_arguments(
            options,
            max_iter=max_iter,
            max_eval=max_eval,
            tolerance_grad=tolerance_grad,
            tolerance_change=tolerance_change,
            history_size=history_size,
            line_search_fn=line_search_fn,
        )

        defaults: Group = {
            "lr": lr,
            "maximize": maximize,
            "l1": l1,
            "bounds": bounds,
            "penalty": penalty,
            "weight_decay": weight_decay,
            "decoupled_weight_decay": decoupled_weight_decay,
        }
        check_group_numbers(defaults)
        initial_lr, is_lr_from_user = frameworks.resolve_initial_lr(lr)
        defaults["lr"] = initial_lr
        super().__init__(params, GROUP_DEFAULTS | defaults)
        rates.initialize_histories(self.param_groups, float(initial_lr), is_lr_from_user)
        # A group that is added later starts with the history of `lr` that has the lowest peak.
        self.defaults["rates"] = min(group["rates"] for group in self.param_groups)

        self._dispatcher = Dispatcher(self._options)
        self._last_step = LazyReport(None)
        self.stop_reason = None

    @property
    def last_step(self) -> StepReport | None:
        """The `StepReport` of the most recent step, or `None` before the first step."""
        return self._last_step.get()

    @last_step.setter
    def last_step(self, report: StepReport | None) -> None:
        self._last_step = LazyReport(report)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a param group to the optimizer's `param_groups`.

        If one of its options is invalid, an error is raised and the group is not added.

        Args:
            param_group: Specifies what tensors should be optimized, along with group-specific
                options.
        """
        super().add_param_group(param_group)
        try:
            check_group(self.param_groups[-1])
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    # Taking a step

    @compiler_skips_frame
    def step(self, closure: Closure | Sequence[Closure] | None = None) -> Any:
        """Perform a single optimization step, or up to `max_iter` of them.

        Without a closure, the step uses the current `.grad` of the parameters. That kind of step
        can be compiled with `torch.compile(optimizer.step)`.

        Args:
            closure: A closure that reevaluates the model and returns the loss. It may call
                `backward()` on the loss. It may be called several times, at the start and at each
                trial step. A list of closures stands for the sum of their losses. If a closure
                raises an exception, the parameters, buffers and optimizer state are restored.

        Returns:
            The closure's loss before the step, detached, or `None` if there is no closure.
        """
        # `torch.compile` skips this frame but would compile its callees. Under it, every callee
        # except `ordinary_step` is marked with `torch.compiler.disable`.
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
        except KeyboardInterrupt:
            # Ctrl-C can come between any two statements, even where grad mode is being restored.
            torch.set_grad_enabled(was_grad_enabled)
            raise

    def _absorb_external_changes(self) -> None:
        """Take in what the script or a wrapper did to the groups and state since the last step."""
        for group in self.param_groups:
            check_group_numbers(group)
        # Clearing `state` restarts the run, as it does for any `torch.optim` optimizer.
        if self._dispatcher.detector.steps and not self.state:
            self._dispatcher = Dispatcher(self._options)
            rates.forget_last_lrs(self.param_groups)
        loading.upgrade_state_in_place(self.state, self._options.gamma)

    def _step_without_closure(self, is_compiled: bool) -> Plan | None:
        """Step from `.grad`, or return the `Plan` of a step that is left to the compiled graph."""
        self._absorb_external_changes()
        step = self._dispatcher.step_without_closure(self.param_groups, self.state, is_compiled)
        if isinstance(step, Plan):
            return step
        if step is not None:
            self._last_step = LazyReport(step.report, step.complete)
        return None

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _plan_compiled_step(self) -> Plan | None:
        """Run the eager part before a compiled step. Return None if that leaves nothing to do."""
        return self._step_without_closure(is_compiled=True)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _finish_compiled_step(self, plan: Plan, outcome: Outcome) -> None:
        """Run the eager part after a compiled step, which records what it did."""
        step = self._dispatcher.finish_compiled_step(plan, outcome)
        self._last_step = LazyReport(step.report, step.complete)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _step_with_closure(self, closure: Closure | Sequence[Closure]) -> Any:
        """Run the iterations of one `step(closure)`, and restore PyTorch's settings on Ctrl-C."""
        if isinstance(closure, SeparateFits):  # From `curve_fit`, which brings its own derivatives.
            step = step_separate_fits(closure, self.param_groups[0], self._options.gamma)
            self.last_step = step.report
            return None
        settings_before = ThreadSettings.read(self.param_groups)
        try:
            return self._run_iterations(closure)
        except KeyboardInterrupt as interrupt:
            settings_before.restore(interrupt)
            raise
        finally:
            # User code may now change the objective, so the last evaluation cannot be reused.
            if not self._is_alone_in_loop:
                self._dispatcher.full_batch.drop_carried_point()

    def _run_iterations(self, closure: Closure | Sequence[Closure]) -> Any:
        """Take up to `max_iter` steps, and return the closure's loss before the first."""
        closures = as_closures(closure)
        options = self._options
        frameworks.refuse_accelerate_accumulation()
        self._absorb_external_changes()

        has_inner_loop = options.max_iter > 1
        repeats_closure = self._is_minimizing or has_inner_loop
        calls_left = options.max_eval or math.inf
        first_loss = None
        for iteration in range(options.max_iter):
            # With no user code in between, a step may reuse the evaluation that ended the last one.
            self._dispatcher.full_batch.may_carry_end_point = (
                self._is_alone_in_loop or has_inner_loop
            )
            try:
                step, calls_made = self._dispatcher.step(
                    self.param_groups, self.state, closures, calls_left, repeats_closure
                )
            except NoLoss:
                if frameworks.lightning_trainer(closure) is None:
                    raise
                step = None  # In Lightning, returning no loss is the way to skip a batch.
            if step is None:
                break
            self._last_step = LazyReport(step.report, step.complete)
            calls_left -= calls_made
            if iteration == 0:
                first_loss = step.returned
            if has_inner_loop and (
                calls_left <= 0 or self._should_stop_iterating(step.largest_entry_change)
            ):
                break
        return first_loss

    def _should_stop_iterating(self, largest_entry_change: float) -> bool:
        """Tell whether the last step ends the loop over `max_iter` early.

        A mini-batch step does so only if it was skipped. A full-batch step does so if it was not
        accepted, or if it changed the loss or the parameters by no more than `tolerance_change`.
        """
        report = self.last_step
        assert report is not None
        if report.stochastic or report.loss is None or report.loss_after is None:
            return report.status == Status.SKIPPED
        if report.status != Status.ACCEPTED:
            return True
        tolerance = self._options.tolerance_change
        loss_change = abs(report.loss - report.loss_after)
        return tolerance is not None and min(largest_entry_change, loss_change) <= tolerance

    # Running to convergence

    def minimize(
        self,
        closure: Closure | Sequence[Closure],
        max_steps: int = 1000,
        *,
        tolerance: float = 0.0,
        callback: Callable[[StepReport], bool | None] | None = None,
        progress: bool = True,
    ) -> list[StepReport]:
        """Call `step(closure)` until the loss cannot be lowered at the precision of the dtype.

        The loop also stops if a step stalls, or as the arguments below say. Afterwards,
        `stop_reason` tells why. On mini-batches, only `max_steps` and `callback` stop it.

        Args:
            closure: A closure that reevaluates the model and returns the loss, as in `step`.
            max_steps: Maximal number of calls of `step`.
            tolerance: Termination tolerance on the `grad_norm` of a step's report.
            callback: Called with the `StepReport` of each step. If it returns `True`, the loop
                stops.
            progress: Whether to display a progress bar.

        Returns:
            The report of each step, in order.
        """
        check_count("max_steps", max_steps, least=0)
        check_range("tolerance", tolerance, 0)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of a StepReport, got {callback!r}.")
        if not as_closures(closure):
            raise ValueError("minimize needs a closure, which computes the loss.")

        reports: list[StepReport] = []
        stop_reason = None
        bar_context = tqdm(total=max_steps, unit="step") if progress else contextlib.nullcontext()
        with bar_context as bar, self._minimizing(has_callback=callback is not None):
            while stop_reason is None and len(reports) < max_steps:
                loss = self.step(closure)
                report = self._check_convergence(loss, tolerance)
                reports.append(report)
                if bar is not None and report.loss_after is not None:
                    bar.set_postfix(loss=f"{report.loss_after:.6g}", refresh=False)
                    bar.update()
                if callback is not None and callback(report):
                    stop_reason = "callback"
                if report.status != Status.ACCEPTED and not report.stochastic:
                    stop_reason = report.status.value  # This takes precedence over the callback.
            self.stop_reason = stop_reason or "max_steps"
            if bar is not None:
                bar.set_description(self.stop_reason)
        return reports

    def _check_convergence(self, loss: Any, tolerance: float) -> StepReport:
        """Return the last step's report, marked as converged if its gradient meets `tolerance`.

        Raise if the run could not even start. `loss` is what that step returned.
        """
        report = self.last_step
        assert report is not None
        if report.status == Status.SKIPPED and not self._dispatcher.detector.steps:
            raise NotFiniteAtStart(float(loss))
        meets_tolerance = report.grad_norm is not None and 0 < report.grad_norm <= tolerance
        if meets_tolerance and not report.stochastic:
            report = dataclasses.replace(report, status=Status.CONVERGED)
            self.last_step = report
        return report

    @contextlib.contextmanager
    def _minimizing(self, has_callback: bool) -> Iterator[None]:
        """Let the steps inside know that `minimize` is running, and whether it runs alone.

        It does not if there is a callback, a step hook or a subclass's `step`, since any of them
        may change the objective between two steps.
        """
        overrides_step = type(self).step is not GradRegNewton.step
        self._is_minimizing = True
        self._is_alone_in_loop = not (has_callback or overrides_step or has_step_hooks(self))
        try:
            yield
        finally:
            self._is_minimizing = self._is_alone_in_loop = False
            self._dispatcher.full_batch.drop_carried_point()

    # Saving and loading

    def state_dict(self) -> dict[str, Any]:
        """Return the state of the optimizer as a dict.

        It has the usual entries `"state"` and `"param_groups"`, and a `"format_version"`. Options
        that apply to the whole optimizer, such as `curvature`, are not included.

        As in `torch.optim`, the dict holds references to the live state. Save or copy it before
        the next step.
        """
        store = self._dispatcher.mini_batch.store
        store.bind(self.param_groups, self.state)
        store.drop_removed(spare_hidden_groups=False)

        def complete(_optimizer: object, state_dict: dict[str, Any]) -> dict[str, Any]:
            return complete_state_dict(state_dict, self._dispatcher)

        # As the first post-hook, this lets the user's post-hooks see the complete dict.
        with self.register_state_dict_post_hook(complete, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load the optimizer state.

        State dicts of all earlier releases can be loaded. One that is damaged or does not match the
        parameters raises an error, and leaves the optimizer unchanged.

        Args:
            state_dict: Optimizer state. Should be an object returned from a call to `state_dict`.
        """
        prepared: list[loading.PreparedState] = []  # Passes the first hook's result to the second.

        def prepare(_optimizer: object, saved: dict[str, Any]) -> dict[str, Any]:
            prepared.append(loading.prepare_state(saved, self.param_groups, self._options))
            return prepared[0].base_state_dict

        def install(_optimizer: object) -> None:
            self._install_state(prepared[0])

        # As hooks, these run after the user's pre-hooks and before the user's post-hooks.
        with (
            self.register_load_state_dict_pre_hook(prepare),
            self.register_load_state_dict_post_hook(install, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _install_state(self, prepared: loading.PreparedState) -> None:
        """Put in place the parts of a checkpoint that the base class does not load."""
        for group, penalty in zip(self.param_groups, prepared.penalties, strict=True):
            group["penalty"] = penalty
        for parameter, entry in prepared.entries.items():
            self.state[parameter].update(entry)
        self._dispatcher = prepared.dispatcher
        # Without entries in `state`, the next step would take the loaded run for a cleared one.
        if self._dispatcher.detector.steps and trainable_parameters(self.param_groups):
            store = self._dispatcher.mini_batch.store
            store.bind(self.param_groups, self.state)
            store.reserve()

    def __getstate__(self) -> dict[str, Any]:
        """Return the attributes to pickle or copy. The state travels as a `state_dict`."""
        attributes: dict[str, Any] = {
            "_options": self._options,
            "last_step": self.last_step,
            "stop_reason": self.stop_reason,
            "_saved": self.state_dict(),
            "state": defaultdict(dict),
        }
        return super().__getstate__() | attributes

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled or copied optimizer, of this release or an earlier one.

        `Optimizer.load_state_dict` calls this too, with only "state" and "param_groups".
        """
        state = pickles.upgraded(state)
        saved_state_dict = state.pop("_saved", None)
        if "last_step" in state:
            self.last_step = state.pop("last_step")
        super().__setstate__(state)
        if saved_state_dict is not None:
            GradRegNewton.load_state_dict(self, saved_state_dict)
