"""Losses that work with any optimizer, and show `GradRegNewton` their structure."""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .graph import heads
from .graph.recognition import declare
from .validation import broadcasts

__all__ = ["convex", "logistic", "power_norm", "soft_maximum"]


def power_norm(u: Tensor, p: float = 2, weight: Tensor | None = None) -> Tensor:
    """‖u‖ᵖ/p in the norm ⟨Gu, u⟩^½, for p ≥ 2.

    `weight` is G: positive entries that broadcast to `u` (a diagonal), or a symmetric positive
    definite matrix over the flattened `u`.
    """
    if not 2 <= p < math.inf:
        raise ValueError(f"power_norm needs a finite p of at least 2, got {p}.")
    if u.is_complex():
        raise ValueError("power_norm needs a real u. Pass torch.view_as_real(u).")
    root = None if weight is None else _weight_root(weight, u)
    square = heads.whiten(u, root).square().sum()
    loss = square / 2 if p == 2 else square ** (p / 2) / p
    return declare(loss, u, lambda z, c: heads.power_norm(z, c, p, root))


def _weight_root(weight: Tensor, u: Tensor) -> Tensor:
    weight = weight.to(u)
    if weight.shape == (u.numel(), u.numel()) and weight.shape != u.shape:
        factor, failed = torch.linalg.cholesky_ex((weight + weight.T) / 2)
        if failed:
            raise ValueError("The weight of power_norm is not positive definite. Add a ridge.")
        return factor
    if not broadcasts(weight, u):
        raise ValueError(
            f"The weight of power_norm has shape {tuple(weight.shape)}. It must broadcast to "
            f"{tuple(u.shape)}, or be a {u.numel()} × {u.numel()} matrix."
        )
    if not (weight >= 0).all():
        raise ValueError("The weight of power_norm has negative or NaN entries. Clamp them.")
    return weight.sqrt().expand(u.shape).reshape(-1)


def soft_maximum(u: Tensor, mu: float = 1.0) -> Tensor:
    """μ·log Σ exp(uᵢ/μ) over all entries of `u`."""
    if not 0 < mu < math.inf:
        raise ValueError(f"soft_maximum needs a positive, finite mu, got {mu}.")
    u = u.reshape(-1)
    loss = mu * torch.logsumexp(u / mu, 0)

    def head(z: heads.Outputs, weight: Tensor) -> heads.Head:
        return heads.Softmax(z, (z.values / mu).log_softmax(0), weight / mu, 0)

    return declare(loss, u, head)


def logistic(t: Tensor, reduction: str = "mean") -> Tensor:
    """The mean or the sum of log(1 + eᵗ). For labels y = ±1, pass t = −y·output."""
    if reduction not in ("mean", "sum"):
        raise ValueError(f"logistic needs reduction 'mean' or 'sum', got {reduction!r}.")
    # Past 40 the function is linear to the last bit of a float64.
    terms = F.softplus(t, threshold=40)
    return terms.mean() if reduction == "mean" else terms.sum()


def convex(fn: Callable[[Tensor], Tensor], outputs: Tensor) -> Tensor:
    """`fn(outputs)`, declared convex in `outputs`, so that Gauss-Newton applies to it.

    `fn` returns a scalar, and depends on the parameters only through its argument.
    """
    loss = fn(outputs)
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        raise ValueError("convex needs a function that returns a scalar tensor. Sum its terms.")
    return declare(loss.sum(), outputs, lambda z, c: heads.Convex(z, c, fn))
