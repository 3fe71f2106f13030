"""Loss functions whose structure `GradRegNewton` can use to build its curvature.

They are ordinary differentiable functions, and work with any other optimizer too. Some call
`declare`, which notes on the loss's autograd node how to build its *head*: the Hessian of the loss
with respect to the model's outputs, from which the Gauss-Newton matrix follows.
"""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .graph import heads
from .graph.recognition import declare
from .validation import broadcasts

__all__ = ["convex", "logistic", "power_norm", "soft_maximum"]

_SOFTPLUS_THRESHOLD = 40  # Above this, log(1 + eᵗ) equals t to the last bit of a float64.


def power_norm(u: Tensor, p: float = 2, weight: Tensor | None = None) -> Tensor:
    """Compute ‖u‖ᵖ/p over all elements of `u`, in the weighted norm ‖u‖ = ⟨Gu, u⟩^½.

    Args:
        u: Real tensor of any shape, such as the residuals of a model.
        p: The exponent. Must be finite and at least 2.
        weight: The matrix G. Either its diagonal, as positive values that are broadcastable to
            `u`, or a symmetric positive definite matrix of shape `(u.numel(), u.numel())` that
            applies to the flattened `u`. If `None`, G is the identity.

    Returns:
        The loss, as a scalar tensor.
    """
    if not 2 <= p < math.inf:
        raise ValueError(f"power_norm needs a finite p of at least 2, got {p}.")
    if u.is_complex():
        raise ValueError("power_norm needs a real u. Pass torch.view_as_real(u).")
    root = None if weight is None else _weight_root(weight, u)
    squared_norm = heads.whiten(u, root).square().sum()
    loss = squared_norm / 2 if p == 2 else squared_norm ** (p / 2) / p
    return declare(loss, u, lambda outputs, scale: heads.power_norm(outputs, scale, p, root))


def _weight_root(weight: Tensor, u: Tensor) -> Tensor:
    """Validate the weight G of `power_norm`, and return L with G = LLᵀ.

    For n elements in `u`, L is a Cholesky factor of shape (n, n), or a diagonal of shape (n,).
    """
    weight = weight.to(u)
    is_matrix = weight.shape == (u.numel(), u.numel()) and weight.shape != u.shape
    if is_matrix:
        factor, error_code = torch.linalg.cholesky_ex((weight + weight.T) / 2)
        if error_code:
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
    """Compute μ·log Σ exp(uᵢ/μ), a smooth approximation of the largest element of `u`.

    Args:
        u: Tensor of any shape. The sum is over all of its elements.
        mu: The temperature μ. Must be positive. The smaller it is, the closer the result is to
            `u.max()`.

    Returns:
        The loss, as a scalar tensor.
    """
    if not 0 < mu < math.inf:
        raise ValueError(f"soft_maximum needs a positive, finite mu, got {mu}.")
    u = u.reshape(-1)
    loss = mu * torch.logsumexp(u / mu, 0)

    def make_head(outputs: heads.Outputs, scale: Tensor) -> heads.Head:
        """Describe the Hessian of scale·loss with respect to u."""
        log_probabilities = (outputs.values / mu).log_softmax(0)
        return heads.Softmax(outputs, log_probabilities, scale / mu, 0)

    return declare(loss, u, make_head)


def logistic(t: Tensor, reduction: str = "mean") -> Tensor:
    """Compute the logistic loss log(1 + eᵗ) of each element of `t`, and reduce it.

    Args:
        t: Tensor of any shape. For targets y = ±1, pass `-y * output`.
        reduction: Specifies the reduction to apply to the output: `"mean"` or `"sum"`.

    Returns:
        The loss, as a scalar tensor.
    """
    if reduction not in ("mean", "sum"):
        raise ValueError(f"logistic needs reduction 'mean' or 'sum', got {reduction!r}.")
    terms = F.softplus(t, threshold=_SOFTPLUS_THRESHOLD)
    return terms.mean() if reduction == "mean" else terms.sum()


def convex(fn: Callable[[Tensor], Tensor], outputs: Tensor) -> Tensor:
    """Compute `fn(outputs)`, and declare it convex so that the Gauss-Newton matrix applies to it.

    Args:
        fn: A convex function that returns a tensor with a single element. It must depend on the
            parameters only through its argument.
        outputs: The output of the model, of any shape.

    Returns:
        The loss, as a scalar tensor.
    """
    loss = fn(outputs)
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        raise ValueError("convex needs a function that returns a scalar tensor. Sum its terms.")
    return declare(loss.sum(), outputs, lambda recorded, scale: heads.Convex(recorded, scale, fn))
