"""Rounding to a narrow dtype without bias, so that changes below its last digit add up.

This is stochastic rounding without random numbers. An entry's remainder, in 65,536ths of the last
digit, is compared with a threshold, which decides between the two neighbouring values. Each step
adds 65,536 over the golden ratio to every threshold, modulo 65,536. That needs no generator, so
replicas and resumed runs agree, and the thresholds spread more evenly than random ones.
"""

import math

import torch
from torch import Tensor

LEVELS = 2**16  # The parts that the last digit is divided into.
PHASE_PER_STEP = 40503  # `LEVELS` over the golden ratio: what a step adds to each threshold.
_PHASE_PER_ENTRY = 27146  # (√2 − 1)·`LEVELS`: the offset between neighbouring entries.


def thresholds(rows: int, columns: int, phase: Tensor) -> Tensor:
    """Return (rows, columns) int32 thresholds in [0, `LEVELS`). `phase` is an int32 scalar."""
    entries = torch.arange(rows * columns, dtype=torch.int32, device=phase.device)
    levels = torch.add(phase, entries, alpha=_PHASE_PER_ENTRY).bitwise_and_(LEVELS - 1)
    return levels.view(rows, columns)


def rounded(x: Tensor, dtype: torch.dtype, levels: Tensor) -> Tensor:
    """Round `x` to values that `dtype` can hold. The result need not have that dtype.

    `levels` is a result of `thresholds` that broadcasts to `x`.
    """
    if dtype == torch.bfloat16 and x.dtype == torch.float32:
        # A bfloat16 is the upper half of a float32, so a carry from the lower half rounds it up.
        return (x.view(torch.int32) + levels).bitwise_and_(-LEVELS).view(torch.float32)
    nearest = x.to(dtype)
    error = x - nearest
    other = torch.nextafter(nearest, torch.full_like(nearest, math.inf).copysign_(error))
    return other.where(error.div_(other - nearest).mul_(LEVELS) > levels, nearest)
