"""The Python calls, ATen calls and host reads of one training step, beside fused Adam's.

A step is counted whole, with its forward and backward passes, on a three-layer MLP.
"""

import itertools
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.problems.networks import build_mlp
from benchmarks.support.measuring import Result
from benchmarks.support.synchronisations import SynchronisationCounter
from torch_gnr import GradRegNewton

_MINI_BATCHES = 50
_BATCH_SIZE = 64
_INPUTS = 20
_CLASSES = 10
# Early mini-batch steps all update the preconditioner or the step size γ, and later ones do so at
# intervals. These two numbers place the counted steps between such updates.
_MINI_BATCH_WARM_UP_STEPS = 33
_MINI_BATCH_STEPS_BETWEEN_COUNTS = 3
_FULL_BATCH_WARM_UP_STEPS = 2


class _Case(NamedTuple):
    """An optimizer, and how the training loop uses it."""

    make_optimizer: Callable[..., torch.optim.Optimizer]
    has_closure: bool
    is_full_batch: bool


_CASES = {
    "fused Adam": _Case(
        partial(torch.optim.Adam, fused=True), has_closure=False, is_full_batch=False
    ),
    "no closure": _Case(GradRegNewton, has_closure=False, is_full_batch=False),
    "mini-batch closure": _Case(GradRegNewton, has_closure=True, is_full_batch=False),
    "full batch, secant": _Case(
        partial(GradRegNewton, curvature="secant"), has_closure=True, is_full_batch=True
    ),
    "full batch, CG": _Case(
        partial(GradRegNewton, solver="cg"), has_closure=True, is_full_batch=True
    ),
}


class _OperatorCounter(TorchDispatchMode):
    """A context that counts the calls of ATen operators, other than views."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not func.is_view:
            self.count += 1
        return func(*args, **(kwargs or {}))


def _count_python_calls(call: Callable[[], object]) -> int:
    """Count the calls of functions written in Python and in C, as `cProfile` does."""
    events: list[str] = []
    sys.setprofile(lambda frame, event, argument: events.append(event))
    try:
        call()
    finally:
        sys.setprofile(None)
    return events.count("call") + events.count("c_call")


def _make_training_step(case: _Case) -> Callable[[], None]:
    """Return a function that trains a new MLP for one step on the next random batch.

    Every call that this function makes is counted too, so it uses no helpers.
    """
    torch.manual_seed(0)
    model = build_mlp([_INPUTS, 128, 128, _CLASSES], nn.Tanh)
    batch_count = 1 if case.is_full_batch else _MINI_BATCHES
    data = torch.randn(batch_count, _BATCH_SIZE, _INPUTS)
    optimizer = case.make_optimizer(model.parameters())
    batches = itertools.cycle(data)

    def step() -> None:
        inputs = next(batches)
        labels = inputs[:, :_CLASSES].argmax(1)

        def closure() -> Tensor:
            optimizer.zero_grad()
            loss = F.cross_entropy(model(inputs), labels)
            loss.backward()
            return loss

        if case.has_closure:
            optimizer.step(closure)
        else:
            closure()
            optimizer.step()

    return step


def _count_calls(case: _Case) -> dict[str, int]:
    """Return each kind of count, from steps after a warm-up.

    Each counter gets its own step, since it would count the calls that another counter makes.
    The Python calls are those of the cheaper of two steps.
    """
    step = _make_training_step(case)
    warm_up_steps = _FULL_BATCH_WARM_UP_STEPS if case.is_full_batch else _MINI_BATCH_WARM_UP_STEPS
    for _ in range(warm_up_steps):
        step()

    counts = {"Python calls": min(_count_python_calls(step) for _ in range(2))}
    for column, make_counter in (
        ("ATen calls", _OperatorCounter),
        ("host reads", SynchronisationCounter),
    ):
        with make_counter() as counter:
            step()
        counts[column] = counter.count
        if not case.is_full_batch:
            for _ in range(_MINI_BATCH_STEPS_BETWEEN_COUNTS):
                step()
    return counts


def calls(seeds: int) -> Result:
    """Count the calls of one whole step of each kind."""
    return Result([{"step": name, **_count_calls(case)} for name, case in _CASES.items()])
