"""The arguments of `curve_fit`, checked, with one row for each fit."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..numerics import has_float64, identity

Residuals = Callable[[Tensor | None], Tensor]


def _tensor(value: Any, device: torch.device | None) -> Tensor:
    if isinstance(value, list | tuple) and value and hasattr(value[0], "shape"):
        return torch.stack([_tensor(part, device) for part in value])
    if hasattr(value, "__array__") and not isinstance(value, Tensor):
        value = value.__array__().copy()  # PyTorch takes no reversed array, and no pandas column.
    if torch.as_tensor(value).is_complex():
        raise TypeError(
            "curve_fit takes real numbers. Join the real and imaginary parts as points."
        )
    dtype = torch.float64 if device is None or has_float64(device) else torch.float32
    return torch.as_tensor(value, dtype=dtype, device=device).detach()


class Problem:
    """A tensor that the fits share has a single row."""

    def __init__(self, f: Callable[..., Any], given: dict[str, Any], omits: bool) -> None:
        device = next((v.device for v in given.values() if isinstance(v, Tensor)), None)
        y, x, p0, low, high, sigma = (_tensor(value, device) for value in given.values())
        if y.ndim == 0 or 0 in y.shape:
            raise ValueError(f"ydata has shape {tuple(y.shape)}. Its last dimension is the points.")
        self.f, self.batch, points = f, y.shape[:-1], y.shape[-1]
        self._y, count = y.reshape(-1, points), p0.shape[-1] if p0.ndim else 1
        self.start, self.low, self.high = (
            self._rows(name, v, count).expand(len(self._y), count)
            for name, v in (("p0", p0), ("bounds", low), ("bounds", high))
        )
        is_own = x.ndim > len(self.batch) and x.shape[: len(self.batch)] == self.batch
        self._x = x = x.reshape(-1, *x.shape[len(self.batch) :]) if is_own else x[None]
        self.kept = torch.ones_like(self._y, dtype=torch.bool)
        if omits:
            gaps = x.isnan().reshape(len(x), -1, points).any(1) if x.shape[-1] == points else False
            self.kept = ~(self._y.isnan() | gaps)
            self._y = self._y.where(self.kept, 0)
            self._x = x.where(~x.isnan(), x.nanmedian(-1, True).values.nan_to_num(1.0))
        remedy = "Remove such points, or pass nan_policy='omit' to leave out those that are NaN."
        self._check(self._y.isfinite(), "ydata has NaN or infinity", remedy)
        self._check(self._x.isfinite(), "xdata has NaN or infinity", remedy)
        inside = (self.low <= self.start) & (self.start <= self.high) & self.start.isfinite()
        self._check(inside, "p0 is NaN or outside the bounds", "Start between (low, high).")
        self._weights = self._weights_from(sigma)
        with torch.enable_grad():  # A curve in NumPy fails only then.
            values = self._values(self.start.clone().requires_grad_(), self._x)
        if not values.requires_grad:
            raise ValueError("f has no gradient in its parameters. Write it in torch operations.")
        self._check(values.isfinite() | ~self.kept, "f is NaN or infinite at p0", "Change p0.")
        # Autograd gives NaN for the slope of a power of zero, as at a dose of zero.
        nudged = self._x.where(self._x != 0, torch.finfo(y.dtype).tiny ** 0.5)
        if not self._x.all() and torch.allclose(self._values(self.start, nudged), values, 0, 1e-15):
            self._x = nudged

    def _rows(self, name: str, value: Tensor, width: int) -> Tensor:
        try:
            batch = self.batch if value.ndim > 1 else ()
            return value.expand(*batch, width).reshape(-1, width)
        except RuntimeError:
            shapes = dict.fromkeys(map(str, [(width,), (*self.batch, width)]))
            wanted = f"Give it the shape {' or, for each fit, '.join(shapes)}."
            raise ValueError(f"{name} has shape {tuple(value.shape)}. {wanted}") from None

    def which(self, chosen: Tensor) -> str:
        """Names the first of the chosen fits by its index in ydata."""
        if not self.batch or len(chosen) < self.batch.numel():
            return ""
        first, more = chosen.view(self.batch).nonzero()[0].tolist(), int(chosen.sum()) - 1
        return f" in fit {first}" + (f" and {more} more" if more else "")

    def _check(self, good: Tensor, fault: str, remedy: str) -> None:
        if not good.all():
            raise ValueError(f"{fault}{self.which(~good.reshape(len(good), -1).all(1))}. {remedy}")

    def _weights_from(self, sigma: Tensor) -> Tensor:
        """Factors for the residuals, or matrices where `sigma` is their covariance."""
        kept, points = self.kept[:1] if self.kept.all() else self.kept, self._y.shape[1]
        if sigma.shape != (points, points) or self.batch[-1:] == (points,):
            sigma = self._rows("sigma", sigma, points).where(kept, math.inf)
            self._check(sigma > 0, "sigma is not positive", "Give each point's standard deviation.")
            return 1 / sigma
        unit = identity(points, sigma)
        roots, failed = torch.linalg.cholesky_ex(sigma.where(kept[:, None] & kept[..., None], unit))
        self._check(failed == 0, "sigma is not positive definite", "Give the points' covariance.")
        return torch.linalg.solve_triangular(roots, unit, upper=False) * kept[:, None]

    def _values(self, p: Tensor, x: Tensor) -> Tensor:
        try:
            if self.batch:
                each = torch.func.vmap(self.f, (0 if len(x) > 1 else None, *[0] * p.shape[1]))
                values = each(x if len(x) > 1 else x[0], *p.unbind(1))
            else:
                values = self.f(x[0], *p[0])[None]
        except (RuntimeError, TypeError) as error:
            error.add_note(
                f"curve_fit calls f with xdata of shape {tuple(x.shape[1:])} and {p.shape[1]} "
                "scalar tensors. Use torch operations, and for many fits torch.where for `if`."
            )
            raise
        if values.shape[1:] not in ((), self._y.shape[1:]):
            raise ValueError(
                f"f returned shape {tuple(values.shape[1:])} for xdata of {tuple(x.shape[1:])}. "
                f"It must return one value for each of the {self._y.shape[1]} points of one fit."
            )
        return values.reshape(len(p), -1)

    def residuals(self, fits: Tensor) -> Residuals:
        """Of these fits, as a function of their parameters. None stands for a curve of zeros."""
        x, y, weights = (v[fits] if len(v) > 1 else v for v in (self._x, self._y, self._weights))
        kept, plain = None if self.kept.all() else self.kept[fits], bool((weights == 1).all())

        def weighted(p: Tensor | None) -> Tensor:
            misses = -y if p is None else self._values(p, x) - y
            misses = misses if kept is None else misses.where(kept, 0)
            if weights.ndim == 3:
                return (misses[:, None] @ weights.mT)[:, 0]
            return misses if plain else misses * weights

        return weighted
