"""The losses of `curve_fit`. Each is the sum of the squares of transformed residuals.

The residuals r are (curve − data)/sigma, and `y` is the data. Both have the shape (fits, points).
Points that are left out have a residual of zero. J is the Jacobian of r.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# The grid for expectations over a standard normal error, whose density is negligible beyond it.
_NORMAL_RANGE = 8
_NORMAL_NODES = 4001
_SERIES_BELOW = 1e-4  # For a smaller x, x − log(1 + x) cancels, and its series is used.


class Loss:
    """The least-squares loss, which is also the base class of the others."""

    def transform(self, residuals: Tensor, y: Tensor) -> Tensor:
        """Return the numbers whose squares add up to the loss."""
        return residuals

    def slopes(self, residuals: Tensor, y: Tensor, transformed: Tensor) -> Tensor | None:
        """Return the derivative of `transform` for each residual, or None if all are 1."""
        return None

    def covariance_weights(self, residuals: Tensor, y: Tensor) -> Tensor | None:
        """Return each point's factor for J in the covariance (JᵀJ)⁻¹, or None if all are 1."""
        return None

    def covariance_factors(
        self, residuals: Tensor, points: Tensor, parameters: Tensor, absolute_sigma: bool
    ) -> Tensor:
        """Return the factor of each fit's (JᵀJ)⁻¹ in its covariance, of shape (fits,).

        `points` and `parameters` count each fit's used points and free parameters. The factor is
        infinite if it must be estimated from the residuals, and no degree of freedom is left.
        """
        if absolute_sigma:
            return residuals.new_ones(len(residuals))
        degrees_of_freedom = points - parameters
        variances = residuals.square().sum(1) / degrees_of_freedom
        return variances.where(degrees_of_freedom > 0, math.inf)


class _Rho(NamedTuple):
    """A robust loss ρ of the squared, scaled residual z, and its first two derivatives."""

    value: Callable[[Tensor], Tensor]
    first: Callable[[Tensor], Tensor]
    second: Callable[[Tensor], Tensor]


ROBUST = {
    "soft_l1": _Rho(
        lambda z: 2 * z / ((1 + z).sqrt() + 1),
        lambda z: (1 + z).rsqrt(),
        lambda z: -0.5 * (1 + z) ** -1.5,
    ),
    "huber": _Rho(
        lambda z: z.where(z <= 1, 2 * z.sqrt() - 1),
        lambda z: z.clamp(min=1).rsqrt(),
        lambda z: (-0.5 * z**-1.5).where(z > 1, 0),
    ),
    "cauchy": _Rho(torch.log1p, lambda z: 1 / (1 + z), lambda z: -((1 + z) ** -2)),
    "arctan": _Rho(torch.atan, lambda z: 1 / (1 + z**2), lambda z: -2 * z / (1 + z**2) ** 2),
}
NAMES = ("linear", *ROBUST, "poisson")


class Robust(Loss):
    """The loss s²·ρ((r/s)²) of SciPy's `least_squares`, with Huber's covariance.

    s is `f_scale`. The influence function ψ(r) = r·ρ′((r/s)²) is the derivative of half the loss.
    """

    def __init__(self, name: str, scale: float) -> None:
        self._rho = ROBUST[name]
        self._scale = scale

    def _squares(self, residuals: Tensor) -> Tensor:
        """Return z = (r/s)², the argument of ρ."""
        return (residuals / self._scale).square()

    def transform(self, residuals: Tensor, y: Tensor) -> Tensor:
        sizes = self._scale * self._rho.value(self._squares(residuals)).sqrt()
        return sizes.copysign(residuals).where(residuals.isfinite(), math.nan)

    def slopes(self, residuals: Tensor, y: Tensor, transformed: Tensor) -> Tensor:
        psi = self._rho.first(self._squares(residuals)) * residuals
        return (psi / transformed).where(transformed != 0, 1)

    def _influence(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """Return the influence function ψ and its derivative ψ′ at each residual."""
        z = self._squares(residuals)
        first = self._rho.first(z)
        return first * residuals, first + 2 * z * self._rho.second(z)

    def covariance_factors(
        self, residuals: Tensor, points: Tensor, parameters: Tensor, absolute_sigma: bool
    ) -> Tensor:
        """Return E[ψ²]/E[ψ′]²: over the residuals, or over the normal errors that `sigma` gives."""
        if absolute_sigma:
            errors = torch.linspace(
                -_NORMAL_RANGE,
                _NORMAL_RANGE,
                _NORMAL_NODES,
                dtype=residuals.dtype,
                device=residuals.device,
            )
            probabilities = (-errors.square() / 2).softmax(0)
            psi, _ = self._influence(errors)
            # For normal errors, E[ψ′] = E[rψ], which has no jump to integrate over.
            ratio = probabilities @ psi.square() / (probabilities @ (errors * psi)).square()
            return ratio.expand(len(residuals))
        psi, psi_slopes = self._influence(residuals)
        left_out = residuals.shape[1] - points  # Each has ψ′ = 1.
        # The mean and the variance of ψ′ over the points that are used.
        mean = (psi_slopes.sum(1) - left_out) / points
        spread = (psi_slopes.square().sum(1) - left_out) / points - mean.square()
        correction = 1 + parameters / points * spread / mean.square()  # Huber's, for few points.
        degrees_of_freedom = points - parameters
        variances = (correction / mean).square() * psi.square().sum(1) / degrees_of_freedom
        return variances.where((degrees_of_freedom > 0) & (mean > 0), math.inf)


class Poisson(Loss):
    """The deviance of counts y from the means y + r, with the Fisher information's covariance."""

    def transform(self, residuals: Tensor, y: Tensor) -> Tensor:
        """Return the deviance residuals ±√(2·(r − y·log(1 + r/y))), with the sign of r."""
        excess = residuals / y
        series = excess.square() * (1 - 2 / 3 * excess + excess.square() / 2)
        per_count = series.where(excess.abs() < _SERIES_BELOW, 2 * (excess - excess.log1p()))
        return (y * per_count).where(y > 0, 2 * residuals).sqrt().copysign(residuals)

    def slopes(self, residuals: Tensor, y: Tensor, transformed: Tensor) -> Tensor:
        # The limit of the slope as the residual goes to zero.
        at_the_count = y.rsqrt().where(y > 0, 0)
        return (residuals / (y + residuals) / transformed).where(transformed != 0, at_the_count)

    def covariance_weights(self, residuals: Tensor, y: Tensor) -> Tensor:
        means = y + residuals
        return means.rsqrt().where(means > 0, 0)

    def covariance_factors(
        self, residuals: Tensor, points: Tensor, parameters: Tensor, absolute_sigma: bool
    ) -> Tensor:
        return residuals.new_ones(len(residuals))


def loss_named(name: str, scale: float) -> Loss:
    """Make the loss of this name. `scale` is the residual at which a robust one sets in."""
    if not isinstance(name, str) or name not in NAMES:
        raise ValueError(f"loss must be one of {', '.join(map(repr, NAMES))}, got {name!r}.")
    if not 0 < scale < math.inf:
        raise ValueError(f"f_scale must be above zero, got {scale!r}.")
    if name in ROBUST:
        return Robust(name, scale)
    if name == "poisson":
        return Poisson()
    return Loss()
