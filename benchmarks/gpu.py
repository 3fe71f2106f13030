"""Whole steps on a GPU beside fused AdamW and Muon, and a full-batch solve beside L-BFGS.

Run it as `python -m benchmarks.gpu`. The models have random weights and the data are random, so it
needs no network. With `--tiny` it runs anywhere, and only shows that it still works.
"""

import argparse
import itertools
import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.peers.muon import Muon
from benchmarks.support.measuring import Result
from torch_gnr import GradRegNewton

_BATCHES = 4
_SOLVE_TOLERANCE = 1e-6  # Of the whole decrease.


class _Sizes(NamedTuple):
    warm_up_steps: int  # The first steps update the factors far more often than later ones.
    timed_steps: int
    solve_rows: int
    solve_inputs: int


_FULL = _Sizes(warm_up_steps=64, timed_steps=64, solve_rows=200_000, solve_inputs=1000)
_TINY = _Sizes(warm_up_steps=1, timed_steps=1, solve_rows=300, solve_inputs=8)

_Task = tuple[nn.Module, Iterator[Callable[[], Tensor]]]
"""A model, and the function that computes the loss of each next batch."""


def _gpt2(device: torch.device, is_tiny: bool) -> _Task:
    """GPT-2 with 124 million parameters, on 8 × 1,024 tokens."""
    import transformers

    small = dict(n_layer=1, n_embd=16, n_head=2, vocab_size=64, bos_token_id=0, eos_token_id=0)
    config = transformers.GPT2Config(use_cache=False, **(small if is_tiny else {}))
    with device:
        model = transformers.GPT2LMHeadModel(config)
        tokens = torch.randint(config.vocab_size, (_BATCHES, 8, 8 if is_tiny else 1024))

    def loss(batch: Tensor) -> Tensor:
        return model(batch, labels=batch).loss

    return model, itertools.cycle([partial(loss, batch) for batch in tokens])


def _resnet(device: torch.device, is_tiny: bool) -> _Task:
    """ResNet-50, on 128 images of 224 × 224 pixels."""
    from torchvision.models import resnet, resnet50

    count, side = (4, 8) if is_tiny else (128, 224)
    with device:
        stem = nn.Conv2d(3, 8, 3), resnet.Bottleneck(8, 2), nn.Flatten(), nn.Linear(288, 10)
        model = nn.Sequential(*stem) if is_tiny else resnet50()
        images = torch.randn(_BATCHES, count, 3, side, side)
        labels = torch.randint(10 if is_tiny else 1000, (_BATCHES, count))

    def loss(batch: int) -> Tensor:
        return F.cross_entropy(model(images[batch]), labels[batch])

    return model, itertools.cycle([partial(loss, batch) for batch in range(_BATCHES)])


_OPTIMIZERS: dict[str, Callable[[nn.Module], torch.optim.Optimizer]] = {
    "fused AdamW": lambda model: torch.optim.AdamW(model.parameters(), 3e-4, fused=True),
    "Muon": lambda model: Muon(model, 3e-3),
    "ours": lambda model: GradRegNewton(model.parameters()),
    "ours, closure": lambda model: GradRegNewton(model.parameters()),
}


def _now(device: torch.device) -> float:
    """Read the clock once the device has finished."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def _time_steps(task: _Task, name: str, device: torch.device, sizes: _Sizes) -> tuple[float, float]:
    """Return the mean seconds of a whole step in mixed precision, and the peak in megabytes."""
    model, losses = task
    optimizer = _OPTIMIZERS[name](model)
    is_cuda = device.type == "cuda"

    def backward(compute: Callable[[], Tensor]) -> Tensor:
        optimizer.zero_grad()
        with torch.autocast(device.type, torch.bfloat16, enabled=is_cuda):
            loss = compute()
        loss.backward()
        return loss

    def train(steps: int) -> None:
        for compute in itertools.islice(losses, steps):
            if name.endswith("closure"):
                optimizer.step(partial(backward, compute))
            else:
                backward(compute)
                optimizer.step()

    if is_cuda:
        torch.cuda.reset_peak_memory_stats(device)
    train(sizes.warm_up_steps)
    start = _now(device)
    train(sizes.timed_steps)
    seconds = (_now(device) - start) / sizes.timed_steps
    return seconds, torch.cuda.max_memory_allocated(device) / 1e6 if is_cuda else math.nan


def whole_steps(device: torch.device, is_tiny: bool) -> Result:
    """Time each optimizer's whole steps, with the forward and backward passes."""
    result = Result()
    for model_name, make in {"GPT-2": _gpt2, "ResNet-50": _resnet}.items():
        reference = None
        for name in _OPTIMIZERS:
            torch.manual_seed(0)
            sizes = _TINY if is_tiny else _FULL
            seconds, peak = _time_steps(make(device, is_tiny), name, device, sizes)
            reference = reference or seconds
            row = {"model": model_name, "optimizer": name, "step, ms": 1e3 * seconds}
            result.rows.append({**row, "÷ AdamW's": seconds / reference, "peak, MB": peak})
    return result


_SOLVERS: dict[str, Callable[[list[Tensor]], torch.optim.Optimizer]] = {
    "ours, CG": partial(GradRegNewton, curvature="gauss_newton", solver="cg", stochastic=False),
    **{
        f"L-BFGS, history {size}": partial(
            torch.optim.LBFGS,
            max_iter=10,
            history_size=size,
            tolerance_grad=0,
            tolerance_change=0,
            line_search_fn="strong_wolfe",
        )
        for size in (10, 100)
    },
}


def _solve(name: str, x: Tensor, y: Tensor, steps: int) -> list[tuple[float, float]]:
    """Fit a ridge-regularised softmax regression. Return the time and the loss before each step."""
    weight = x.new_zeros(x.shape[1], 10, requires_grad=True)
    optimizer = _SOLVERS[name]([weight])

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = F.cross_entropy(x @ weight, y) + 1e-5 * weight.square().sum()
        loss.backward()
        return loss

    curve = []
    start = _now(x.device)
    for _ in range(steps):
        before = _now(x.device) - start
        curve.append((before, optimizer.step(closure).item()))
    return curve


def full_batch_solve(device: torch.device, is_tiny: bool) -> Result:
    """Time each solver to the least loss of all, in float64, on inputs of uneven scales."""
    sizes = _TINY if is_tiny else _FULL
    torch.manual_seed(0)
    with device:
        x = torch.randn(sizes.solve_rows, sizes.solve_inputs, dtype=torch.float64)
        x *= torch.logspace(0, -2, sizes.solve_inputs)
        y = (x @ torch.randn(sizes.solve_inputs, 10).to(x)).softmax(1).multinomial(1)[:, 0]
    for name in _SOLVERS:  # The libraries' start-up is not timed.
        _solve(name, x, y, 1)
    curves = {name: _solve(name, x, y, 12 if is_tiny else 80) for name in _SOLVERS}
    least = min(loss for curve in curves.values() for _, loss in curve)
    target = least + _SOLVE_TOLERANCE * (math.log(10) - least)
    result = Result()
    for name, curve in curves.items():
        seconds = next((seconds for seconds, loss in curve if loss <= target), math.inf)
        result.rows.append({"solver": name, "seconds": seconds})
    return result


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="tiny models, on a CPU if need be")
    is_tiny = parser.parse_args().tiny
    has_gpu = torch.cuda.is_available()
    if not (has_gpu or is_tiny):
        parser.error("there is no CUDA GPU. Pass --tiny to try the benchmark on the CPU")
    device = torch.device("cuda" if has_gpu else "cpu")
    print(f"{torch.cuda.get_device_name() if has_gpu else 'CPU'}, torch {torch.__version__}")
    for benchmark in (whole_steps, full_batch_solve):
        print(f"\n{benchmark(device, is_tiny).table()}", flush=True)


if __name__ == "__main__":
    main()
