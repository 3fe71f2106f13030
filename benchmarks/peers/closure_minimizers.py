"""How ours and L-BFGS minimise a closure that calls `backward`, with no limit on their steps.

Each runs until it stops by itself, or until the closure raises.
"""

import contextlib
from collections.abc import Callable

import torch
from torch import Tensor

from torch_gnr import GradRegNewton

Minimizer = Callable[[list[Tensor], Callable[[], Tensor]], None]
"""Takes the parameters and the closure."""

_UNLIMITED_STEPS = 10**6


def minimize_with_ours(parameters: list[Tensor], closure: Callable[[], Tensor]) -> None:
    """Run GradRegNewton on its defaults."""
    GradRegNewton(parameters).minimize(closure, _UNLIMITED_STEPS, progress=False)


def minimize_with_lbfgs(
    parameters: list[Tensor], closure: Callable[[], Tensor], history_size: int
) -> None:
    """Run PyTorch's L-BFGS with a strong Wolfe line search and zero tolerances."""
    optimizer = torch.optim.LBFGS(
        parameters,
        max_iter=_UNLIMITED_STEPS,
        history_size=history_size,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )
    # Its line search can run off the end after a NaN, or try a point where the loss's own linear
    # algebra fails. Either ends the run.
    with contextlib.suppress(IndexError, torch.linalg.LinAlgError):
        optimizer.step(closure)
