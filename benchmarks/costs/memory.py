"""The memory that training a transformer takes: the optimizer's state, and a step's peak."""

import itertools
import time
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from benchmarks.problems.fine_tuning import CHECKPOINTS, load_fine_tuning_task, token_loss
from benchmarks.support.measuring import Result, in_parallel, peak_megabytes
from benchmarks.support.ordinary_steps import skip_to_ordinary_step
from torch_gnr import GradRegNewton

_METHODS = ("Adam", "ours", "closure")  # The last is ours with a closure.
_PROFILED_STEPS = 2  # The first creates the state, and the second runs beside it.
_TIMED_STEPS = 3


class _Footprint(NamedTuple):
    """What fine-tuning one model with one method takes."""

    state_megabytes: float
    peak_megabytes: float  # With the weights.
    step_seconds: float  # With the forward and backward passes. Not measured with a closure.


def _state_megabytes(optimizer: torch.optim.Optimizer) -> float:
    """Return the size of all tensors in the optimizer's state."""
    leaves = tree_leaves([list(state.values()) for state in optimizer.state.values()])
    return sum(leaf.nbytes for leaf in leaves if isinstance(leaf, Tensor)) / 1e6


def _measure_footprint(job: tuple[str, str]) -> _Footprint:
    """Fine-tune for a few steps. The job has a key of `CHECKPOINTS` and one of `_METHODS`."""
    model_name, method = job
    task = load_fine_tuning_task(CHECKPOINTS[model_name])
    optimizer: torch.optim.Optimizer
    if method == "Adam":
        optimizer = torch.optim.Adam(task.model.parameters(), lr=1e-4, fused=True)
    else:
        optimizer = GradRegNewton(task.model.parameters())
    has_closure = method == "closure"

    def backward(tokens: Tensor) -> Tensor:
        optimizer.zero_grad()
        loss = token_loss(task.model, tokens)
        loss.backward()
        return loss

    def take_steps(count: int) -> None:
        for tokens in itertools.islice(task.train_batches, count):
            if has_closure:
                optimizer.step(partial(backward, tokens))
            else:
                backward(tokens)
                optimizer.step()

    step_megabytes = peak_megabytes(partial(take_steps, _PROFILED_STEPS))
    weight_megabytes = sum(parameter.nbytes for parameter in task.model.parameters()) / 1e6

    skip_to_ordinary_step(optimizer)
    start = time.process_time()
    if not has_closure:
        take_steps(_TIMED_STEPS)
    step_seconds = (time.process_time() - start) / _TIMED_STEPS
    return _Footprint(
        state_megabytes=_state_megabytes(optimizer),
        peak_megabytes=step_megabytes + weight_megabytes,
        step_seconds=step_seconds,
    )


def footprint(seeds: int) -> Result:
    """Give our state, peak memory and step time over fused Adam's, on pretrained models."""
    jobs = list(itertools.product(CHECKPOINTS, _METHODS))
    footprints = dict(zip(jobs, in_parallel(_measure_footprint, jobs), strict=True))
    result = Result()
    for model_name in CHECKPOINTS:
        adam = footprints[model_name, "Adam"]
        ours = footprints[model_name, "ours"]
        with_closure = footprints[model_name, "closure"]
        result.rows.append(
            {
                "model": model_name,
                "Adam's state, MB": adam.state_megabytes,
                "state": ours.state_megabytes / adam.state_megabytes,
                "Adam's peak, MB": adam.peak_megabytes,
                "peak": ours.peak_megabytes / adam.peak_megabytes,
                "peak, closure": with_closure.peak_megabytes / adam.peak_megabytes,
                "whole step": ours.step_seconds / adam.step_seconds,
            }
        )
    return result


def vocabulary(seeds: int) -> Result:
    """Give the peak memory of a tested step over that of a step without a closure.

    A tested step calls the closure again to check its trial point, as a run's first steps do.
    The model is a small GPT-2 with the full vocabulary, so that the logits fill the memory.
    """
    import transformers

    torch.manual_seed(0)
    config = transformers.GPT2Config(n_layer=2, n_embd=64, n_head=2, use_cache=False)
    model = transformers.GPT2LMHeadModel(config)
    tokens = torch.randint(config.vocab_size, (8, 256))
    optimizer = GradRegNewton(model.parameters())

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = token_loss(model, tokens)
        loss.backward()
        return loss

    def step_without_closure() -> None:
        closure()
        optimizer.step()

    tested_peak = peak_megabytes(lambda: optimizer.step(closure))
    ordinary_peak = peak_megabytes(step_without_closure)
    return Result([{"ordinary, MB": ordinary_peak, "tested ÷ this": tested_peak / ordinary_peak}])
