"""Least-squares fits with standard errors, called as in SciPy."""

import inspect
import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import tqdm

from ..optimizer import GradRegNewton
from .problem import Problem, Residuals
from .result import FitResult

_ROUNDS = (6, 4, 10, 30, 100, 400)  # Of steps. After each, only the unfinished fits go on.
_INFINITE = "The standard error is infinite. Fix a parameter, add data, or try another p0."


def curve_fit(
    f: Callable[..., Tensor],
    xdata: Any,
    ydata: Any,
    p0: Any,
    sigma: Any = None,
    absolute_sigma: bool = False,
    bounds: Any = (-math.inf, math.inf),
    *,
    nan_policy: str | None = None,
    progress: bool = True,
) -> FitResult:
    """Fit `f(xdata, *values)` to `ydata`, in float64 where the device has it.

    Args:
        f: The curve of one fit, in torch operations.
        xdata: What `f` takes. It is each fit's own if it leads with the fits' dimensions.
        ydata: The points in its last dimension. Any dimensions before it are separate fits.
        p0: Where to start, for all fits or for each.
        sigma: The points' standard deviations, for all fits or for each, or a covariance matrix.
        absolute_sigma: If False, the covariance is scaled by the residuals' own variance.
        bounds: (low, high), each a number or in the shape of `p0`.
        nan_policy: "omit" leaves out the points that are NaN. None and "raise" refuse them.
        progress: Show a bar once the run has taken two seconds.
    """
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be None, 'raise' or 'omit', got {nan_policy!r}.")
    if len(bounds := (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), got {bounds!r}.")
    given = dict(ydata=ydata, xdata=xdata, p0=p0, low=bounds[0], high=bounds[1])
    problem = Problem(f, given | {"sigma": 1.0 if sigma is None else sigma}, nan_policy == "omit")
    values, (count, width) = problem.start.clone(), problem.start.shape
    covariance, rss = values.new_empty(count, width, width), values.new_empty(count)
    left = torch.ones_like(rss, dtype=torch.bool)
    with tqdm(total=count, unit="fit", delay=2, disable=not progress, miniters=0) as bar:
        for steps in _ROUNDS if count > 1 else [1000]:
            fits = left.nonzero()[:, 0]
            p, residuals = values[fits].requires_grad_(), problem.residuals(fits)
            box = problem.low[fits], problem.high[fits]
            reason = _minimized(residuals, p, box, steps, bar)
            covariance[fits], rss[fits], done = _examined(residuals, p, *box)
            values[fits], left[fits] = p.detach(), ~done & (reason != "converged")
            bar.update(len(fits) - int(left.sum()))
            if reason != "max_steps" or not left.any():
                break
    if not absolute_sigma:
        spare = (problem.kept.sum(1) - width)[:, None, None]
        known = covariance.isfinite() & (spare > 0)
        covariance = (covariance * rss[:, None, None] / spare).where(known, math.inf)
    errors, names = covariance.diagonal(0, 1, 2).sqrt(), _names(f, width)
    if left.any():
        _warn(f"The run ended as {reason!r}{problem.which(left)}. Try another p0, or bounds.")
    if (unknown := errors.isinf()).any():
        listed = ", ".join(itertools.compress(names, unknown.any(0)))
        _warn(f"The data do not determine {listed}{problem.which(unknown.any(1))}. {_INFINITE}")
    parts = dict(values=values, covariance=covariance, errors=errors, rss=rss, converged=~left)
    parts = {name: v.reshape((*problem.batch, *v.shape[1:])) for name, v in parts.items()}
    return FitResult(**parts, status=_named(left.view(problem.batch).tolist(), reason), names=names)


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def _named(failed: Any, reason: str) -> Any:
    if isinstance(failed, list):
        return [_named(own, reason) for own in failed]
    return reason if failed else "converged"


def _names(f: Callable[..., Tensor], count: int) -> tuple[str, ...]:
    names = inspect.getfullargspec(f).args if inspect.isroutine(f) else []
    names = names[1 + inspect.ismethod(f) :][:count]
    return (*names, *(f"p{k}" for k in range(len(names), count)))


def _minimized(residuals: Residuals, p: Tensor, box: Any, steps: int, bar: Any) -> str:
    """Returns why it stopped."""
    bounded = any(side.isfinite().any() for side in box)
    optimizer = GradRegNewton([p], stochastic=False, bounds=box if bounded else None)
    loss, refresh = lambda: residuals(p).square().sum(), lambda _: bar.update(0) and None
    optimizer.minimize(loss, steps, callback=refresh, progress=False)
    return str(optimizer.stop_reason)


def _examined(residuals: Residuals, p: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, ...]:
    """For each fit: (JᵀJ)⁻¹, the sum of squares, and whether a step would gain next to nothing."""
    with torch.enable_grad():
        u = torch.zeros_like(r := residuals(p), requires_grad=True)
        pulled = [column.sum() for column in torch.autograd.grad(r, p, u, create_graph=True)[0].T]
    jacobian = torch.stack([torch.autograd.grad(v, u, retain_graph=True)[0] for v in pulled], 2)
    r, lengths, epsilon = r.detach(), jacobian.norm(dim=1, keepdim=True), torch.finfo(p.dtype).eps
    size, data = r.norm(dim=1), residuals(None).norm(dim=1)
    felt = lengths * p.detach().abs().clamp(min=1)[:, None] > epsilon * data[:, None, None]
    unit = (jacobian / lengths).where(felt, 0).nan_to_num(0, 0, 0)  # Units then do not matter.
    parts = torch.linalg.svd(unit.cpu(), r.shape[1] < p.shape[1])  # Not every device has one.
    values, vectors = parts.S.to(p.device), parts.Vh.to(p.device)
    values = F.pad(values, (0, p.shape[1] - values.shape[1]))[..., None]
    known = values > epsilon * max(unit.shape[1:])
    root, loose = (
        (vectors / values).where(known, 0),
        (vectors * ~known).abs().amax(1) > epsilon**0.5,
    )
    inverse = root.mT @ root / (lengths * lengths.mT)
    g = (r[:, None] @ unit)[:, 0]
    g = g.where(~(((p <= low) & (g > 0)) | ((p >= high) & (g < 0))), 0)
    gain = (root @ g[..., None]).square().sum((1, 2))
    done = gain <= size * (epsilon**0.75 * size + 16 * epsilon * data)
    return inverse.masked_fill(loose[:, None] | loose[..., None], math.inf), size**2, done
