"""The validated inputs of `curve_fit`, as tensors with one row for each independent fit."""

import inspect
import math
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor

from ..numerics import identity
from .arrays import as_tensor, as_tensor_if_numeric, mask_of

_NAN_REMEDY = "Remove such points, or pass nan_policy='omit' to leave out those that are NaN."
_MOST_ASYMMETRY = 1e-5  # Of a covariance, over its largest entry. It allows for float32 rounding.


class Problem:
    """The data, weights, start and bounds of all fits.

    It is complete after `set_parameters`, `leave_out_gaps` and `set_sigma`, which needs `kept` and
    so comes last. `rows` arguments are indices of fits.

    Attributes:
        per_fit: The argument of `curve_fit`: which of "xdata" and "sigma" have a part for each fit.
        batch: The shape of ydata without its last dimension. It is flattened into the fits.
        is_ydata_scalar: Whether ydata is one number. The curve then sets the number of points.
        is_single: Whether there is only one fit.
        y: The data, of shape (fits, points).
        kept: The mask of the points that are used, of shape (fits, points), or None for all.
        start: The starting values, of shape (fits, parameters), as are the next three.
        low: The lower bounds.
        high: The upper bounds.
        is_fixed: Where the two bounds are equal.
        has_fixed: Whether any parameter is fixed.
        has_bounds: Whether any parameter that is not fixed has a finite bound.
    """

    def __init__(
        self, ydata: Any, device: torch.device | None, per_fit: Collection[str] | None
    ) -> None:
        y = as_tensor(ydata, device)
        if 0 in y.shape:
            raise ValueError(f"ydata has shape {tuple(y.shape)}. Its last dimension is the points.")
        if y.ndim > 1 and y.shape[-1] == 1 and len(y) > 1 and per_fit is None:
            raise ValueError(
                f"ydata has shape {tuple(y.shape)}, which is either a column of points, or as many "
                "fits of one point each. For the first, flatten xdata and ydata. For the second, "
                "pass per_fit=(), or per_fit=['xdata'] if each fit has its own."
            )
        self.per_fit = per_fit
        self.device = device
        self.batch = y.shape[:-1]
        self.is_ydata_scalar = y.ndim == 0
        self.y = y.reshape(self.batch.numel(), -1)
        hidden = mask_of(ydata, y)
        self.kept = None if hidden is None else ~hidden.reshape(self.y.shape)
        self.is_single = len(self.y) == 1
        # 1/sigma, of shape (fits or 1, points), or the inverse Cholesky factor of a covariance, of
        # shape (fits or 1, points, points). None without `sigma`.
        self._weights: Tensor | None = None

    def rows_of(self, tensor: Tensor, rows: Tensor) -> Tensor:
        """Return `tensor[rows]`. For a single fit it is the tensor itself, so do not modify it."""
        return tensor if self.is_single else tensor.index_select(0, rows)

    @property
    def points(self) -> int:
        """How many points each fit has, including those that are left out."""
        return self.y.shape[1]

    def set_parameters(self, f: Callable[..., Any], p0: Any, bounds: Any) -> None:
        """Read the start and the bounds. Without `p0`, a parameter starts at 1, as in SciPy."""
        start = None if p0 is None else as_tensor(p0, self.device)
        if start is None:
            count = _parameter_count(f)
        elif start.ndim == 0:
            count = 1
        else:
            count = start.shape[-1]
        low, high = (self._as_rows("bounds", side, count) for side in _sides(bounds, self.device))
        self.check(low <= high, "bounds are crossed or NaN", "Give them as (low, high).")
        start = _start_within(low, high) if start is None else self._as_rows("p0", start, count)
        inside = (low <= start) & (start <= high) & start.isfinite()
        self.check(inside, "p0 is NaN or outside the bounds", "Start between (low, high).")
        self.start = start.expand(len(self.y), count)
        self.low = low.expand(len(self.y), count)
        self.high = high.expand(len(self.y), count)
        is_fixed = low == high
        self.is_fixed = is_fixed.expand(len(self.y), count)
        self.has_fixed = bool(is_fixed.any())
        self.has_bounds = bool((((low > -math.inf) | (high < math.inf)) & ~is_fixed).any())

    def leave_out_gaps(self, xdata: Any, x: Tensor | None, is_x_per_fit: bool, omits: bool) -> None:
        """Drop masked points from `kept`, and NaN ones if `omits`. Refuse other NaN or infinity.

        This covers xdata and ydata. `x` is `xdata` as a tensor, or None if it is not numeric.
        """
        if omits:
            self._leave_out(self.y.isnan())
        gaps = None if x is None else mask_of(xdata, x)
        if x is not None and (gaps is not None or not math.isfinite(x.sum())):
            if omits:
                gaps = x.isnan() if gaps is None else gaps | x.isnan()
            is_usable = x.isfinite() if gaps is None else x.isfinite() | gaps
            fits = len(self.y) if is_x_per_fit else 1
            self.check(is_usable.reshape(fits, -1), "xdata has NaN or infinity", _NAN_REMEDY)
            if gaps is not None and gaps.any():
                if x.shape[-1] != self.points:
                    raise ValueError("xdata has gaps, so its last dimension must be the points.")
                self._leave_out(gaps.reshape(fits, -1, self.points).any(1))
        if not math.isfinite(self.y.sum()):
            is_usable = self.y.isfinite() if self.kept is None else self.y.isfinite() | ~self.kept
            self.check(is_usable, "ydata has NaN or infinity", _NAN_REMEDY)

    def _leave_out(self, gaps: Tensor) -> None:
        """Drop from `kept` the points at which `gaps` is True."""
        if gaps.any():
            self.kept = (~gaps if self.kept is None else self.kept & ~gaps).expand(self.y.shape)

    def set_sigma(self, given: Any) -> None:
        """Turn `sigma` into factors for the residuals, or matrices if it is their covariance."""
        if given is None:
            return
        sigma = as_tensor(given, self.device)
        kept = self.kept
        if not self._is_covariance(sigma):
            sigma = self._as_rows("sigma", sigma, self.points)
            sigma = sigma if kept is None else sigma.where(kept, math.inf)
            self.check(sigma > 0, "sigma is not positive", "Give each point's standard deviation.")
            self._weights = 1 / sigma
            return
        if (sigma - sigma.T).abs().max() > _MOST_ASYMMETRY * sigma.abs().max():
            raise ValueError("sigma is a matrix, but not symmetric. Give the points' covariance.")
        unit = identity(self.points, sigma)
        sigmas = sigma[None] if kept is None else sigma.where(kept[:, None] & kept[..., None], unit)
        roots, failed = torch.linalg.cholesky_ex(sigmas)
        self.check(failed == 0, "sigma is not positive definite", "Give the points' covariance.")
        self._weights = torch.linalg.solve_triangular(roots, unit, upper=False)

    def _is_covariance(self, sigma: Tensor) -> bool:
        """Tell whether `sigma` is the points' covariance matrix. Raise if that is ambiguous."""
        if sigma.shape != (self.points, self.points):
            return False
        if self.batch[-1:] != (self.points,):
            return True
        if self.per_fit is not None:
            return "sigma" not in self.per_fit
        if not torch.allclose(sigma, sigma.T, atol=0) or torch.linalg.cholesky_ex(sigma).info:
            return False
        if (sigma > 0).all():
            raise ValueError(
                f"sigma has shape {tuple(sigma.shape)}, and there are as many fits as points. It "
                "is either the points' covariance, or each fit's standard deviations. Pass "
                "per_fit=() for the first, and per_fit=['sigma'] for the second."
            )
        return True

    def weigh(self, changes: Tensor, rows: Tensor) -> Tensor:
        """Return a tensor of (fits, any, points) divided by `sigma`, and 0 at left-out points.

        If `sigma` is a covariance LLᵀ, the tensor is multiplied by L⁻¹ along its points.
        """
        if self.kept is not None:
            changes = changes.where(self.rows_of(self.kept, rows)[:, None], 0)
        if self._weights is None:
            return changes
        weights = self._weights[rows] if len(self._weights) > 1 else self._weights
        return changes @ weights.mT if weights.ndim == 3 else changes * weights[:, None]

    def weigh_values(self, values: Tensor, rows: Tensor) -> Tensor:
        """Do what `weigh` does to a tensor of (fits, points)."""
        if self.kept is None and self._weights is None:
            return values
        return self.weigh(values[:, None], rows)[:, 0]

    def point_counts(self, rows: Tensor) -> Tensor:
        """Count the points that each of these fits uses."""
        return torch.full_like(rows, self.points) if self.kept is None else self.kept[rows].sum(1)

    def _as_rows(self, name: str, value: Tensor, width: int) -> Tensor:
        """Reshape the argument `name` to (1, width) if it is shared, or else to (fits, width)."""
        try:
            batch = self.batch if value.ndim > 1 else ()
            return value.expand(*batch, width).reshape(-1, width)
        except RuntimeError:
            shapes = dict.fromkeys(map(str, [(width,), (*self.batch, width)]))
            wanted = f"Give it the shape {' or, for each fit, '.join(shapes)}."
            raise ValueError(f"{name} has shape {tuple(value.shape)}. {wanted}") from None

    def which(self, chosen: Tensor) -> str:
        """Return a phrase for messages, such as " in fit [3] and 2 more", for a mask of the fits.

        It is empty if ydata has no dimension of fits, or if the mask has one entry for several.
        """
        if not self.batch or len(chosen) < self.batch.numel():
            return ""
        first = chosen.view(self.batch).nonzero()[0].tolist()
        more = int(chosen.sum()) - 1
        return f" in fit {first}" + (f" and {more} more" if more else "")

    def check(self, good: Tensor, fault: str, remedy: str) -> None:
        """Raise a ValueError that names the first bad fit, unless the mask `good` is all True.

        `good` has a row for each fit or one for all. `fault` and `remedy` make up the message.
        """
        if not good.all():
            raise ValueError(f"{fault}{self.which(~good.reshape(len(good), -1).all(1))}. {remedy}")


def _parameter_count(f: Callable[..., Any]) -> int:
    """Count the positional arguments of `f` after xdata."""
    kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    count = sum(arg.kind in kinds for arg in inspect.signature(f).parameters.values()) - 1
    if count < 1:
        raise ValueError("The number of parameters does not show in the arguments of f. Pass p0.")
    return count


def _sides(bounds: Any, device: torch.device | None) -> list[Tensor]:
    """Return [low, high] from a pair or from SciPy's `Bounds`. Any None becomes infinite."""
    pair = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    pair = (None, None) if pair is None else pair
    if len(pair) != 2:
        raise ValueError(f"bounds must be a pair (low, high), got {bounds!r}.")

    def filled(side: Any, absent: float) -> Any:
        if isinstance(side, list | tuple):
            return [filled(part, absent) for part in side]
        return absent if side is None else side

    low = as_tensor_if_numeric(filled(pair[0], -math.inf), device)
    high = as_tensor_if_numeric(filled(pair[1], math.inf), device)
    if low is None or high is None:
        raise ValueError(f"bounds must hold numbers or None, got {bounds!r}.")
    return [low, high]


def _start_within(low: Tensor, high: Tensor) -> Tensor:
    """Return the default start: 1, or the middle of two bounds, or 1 inside a single one."""
    low, high = torch.broadcast_tensors(low, high)
    with_low = ((low + high) / 2).where(high.isfinite(), low + 1)
    return with_low.where(low.isfinite(), (high - 1).where(high.isfinite(), 1))
