"""A closure on mini-batches: one ordinary call for most steps, and a trial for a few."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .. import tuning
from ..evaluation.capture import Closure
from ..evaluation.deferred import checked_loss
from ..evaluation.point import Point
from ..evaluation.replay import Replay
from ..graph import switches
from ..penalties import CompositeTerm, objective_at
from ..report import Status


class PlainCalls:
    """Calls a closure as `torch.optim.Adam` would, at full speed, and can take the call back.

    `wrapper_group` is that of a `DistributedDataParallel` model which the closure runs.
    """

    def __init__(self) -> None:
        self.wrapper_group: dist.ProcessGroup | None = None
        self._buffers: Replay | None = None
        self._gradients: list[tuple[Tensor, Tensor | None]] = []

    def call(self, closure: Closure, parameters: Sequence[Tensor], clear: bool, alone: bool) -> Any:
        """Leaves the gradient in `.grad`. With `alone`, our backward pass spares other leaves."""
        self._gradients = [(p, p.grad) for p in parameters]
        for parameter in parameters if clear else ():
            parameter.grad = None
        torch.clear_autocast_cache()
        with torch.enable_grad():
            returned = self._watched(closure)
            if clear and all([p.grad is None for p in parameters]):
                alone = alone and self.wrapper_group is None  # Its reducer waits for every leaf.
                checked_loss(returned).backward(inputs=list(parameters) if alone else None)
        return returned

    def _watched(self, closure: Closure) -> Any:
        """The first call finds the modules' buffers, and later ones only copy them."""
        if self._buffers is not None:
            self._buffers.renew()
            return closure()
        buffers = self._buffers = Replay(None)

        def notice(module: nn.Module, _: object) -> None:
            buffers.track_module(module)
            if isinstance(module, nn.parallel.DistributedDataParallel):
                self.wrapper_group = module.process_group

        with nn.modules.module.register_module_forward_pre_hook(notice), switches.EAGER:
            return closure()

    def take_back(self) -> None:
        if self._buffers is not None:
            self._buffers.rewind()
        for parameter, gradient in self._gradients:
            parameter.grad = gradient

    def forget_call(self) -> None:
        self._gradients = []


def average_gradients(parameters: Sequence[Tensor], group: "dist.ProcessGroup") -> None:
    """For a named group without `DistributedDataParallel`. Some ranks may lack a gradient."""
    like, size = parameters[0], dist.get_world_size(group)
    used = torch.tensor([p.grad is not None for p in parameters], device=like.device).float()
    dist.all_reduce(used, group=group)
    for parameter, count in zip(parameters, used.tolist(), strict=True):
        if count:
            grad = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
            parameter.grad = grad.to_dense().contiguous() / size
            dist.all_reduce(parameter.grad, group=group)


class Tested(NamedTuple):
    end: Point
    trials: int
    status: Status


def tested_move(start: Point, term: CompositeTerm | None, move: Callable[[], object]) -> Tested:
    """Make the move, and halve it while it leaves the domain or climbs where it should descend."""
    objective, value = start.objective, objective_at(start, term)
    objective.place(start.x)
    move()
    x = objective.adopt()
    rounding = tuning.NOISE_IN_ROUNDING_UNITS * objective.epsilon * abs(value)
    for trials in range(1, tuning.MAX_BATCH_TRIALS + 1):
        if torch.equal(x, start.x):
            return Tested(start, trials - 1, Status.CONVERGED)
        slope = float(start.gradient @ (x - start.x)) + (term.change(start.x, x) if term else 0.0)
        end = objective.at(x)
        change = objective_at(end, term) - value
        # The means may point uphill on this batch, and that is no fault of the step's length.
        if math.isfinite(change) and (slope >= 0 or change <= max(-slope / 2, rounding)):
            return Tested(end, trials, Status.ACCEPTED)
        x = objective.layout.rounded(x.lerp(start.x, 0.5))
    objective.raise_if_every_trial_did()
    return Tested(start, trials, Status.STALLED)
