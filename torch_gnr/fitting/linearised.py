"""Some fits at one point each: their residuals, their Jacobians, and what follows from those."""

import functools
import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..numerics import identity
from .derivatives import Derivatives
from .loss_functions import Loss
from .problem import Problem

_WELL_CONDITIONED = 1e-3  # The least pivot of a unit Gram matrix whose Cholesky factor is used.
_NOISE_MULTIPLE = 1e4  # A curve's rounding errors add up over its operations.
_NEGLIGIBLE_SHIFT = 1e-2  # Of a standard error. A fit that cannot go on is converged within it.


class Tolerances(NamedTuple):
    """A fit is finished once any of these is met, as in SciPy."""

    gain: float  # What a Gauss-Newton step would gain, over the loss.
    step: float  # Its length, over that of the parameters.
    gradient: float  # The cosine between the residuals and each column of the Jacobian.


class Task(NamedTuple):
    """What all fits of one call share."""

    problem: Problem
    derivatives: Derivatives
    loss: Loss
    tolerances: Tolerances


class Linearised:
    """The fits in `rows` at the parameters `p`. Each figure is worked out when it is first used."""

    def __init__(self, task: Task, p: Tensor, rows: Tensor) -> None:
        self._task = task
        self.p = p
        self._rows = rows
        self._y = task.problem.y[rows]
        if task.problem.kept is not None:
            self._y = self._y.where(task.problem.kept[rows], 0)
        self.residuals = task.derivatives.residuals(p, rows)
        self.transformed = task.loss.transform(self.residuals, self._y)

    @functools.cached_property
    def losses(self) -> Tensor:
        """The sum of squares of each fit."""
        return torch.linalg.vecdot(self.transformed, self.transformed)

    @functools.cached_property
    def _plain_jacobian(self) -> Tensor:
        return self._task.derivatives.jacobian(self.p, self._rows, self.residuals)

    def check_derivatives(self) -> bool:
        """Tell whether the Jacobian was right. If not, it is made anew until it is."""
        was_right = True
        arguments = self.p, self._rows, self.residuals
        while not self._task.derivatives.check(*arguments, self._plain_jacobian):
            was_right = False
            del self._plain_jacobian
        return was_right

    @functools.cached_property
    def jacobian(self) -> Tensor:
        """That of the transformed residuals: (fits, parameters, points)."""
        slopes = self._task.loss.slopes(self.residuals, self._y, self.transformed)
        return self._plain_jacobian if slopes is None else self._plain_jacobian * slopes[:, None]

    @functools.cached_property
    def gram(self) -> Tensor:
        """JᵀJ, which is half of the Gauss-Newton matrix."""
        return self.jacobian @ self.jacobian.mT

    @functools.cached_property
    def half_gradient(self) -> Tensor:
        """Jᵀr."""
        return torch.linalg.vecdot(self.jacobian, self.transformed[:, None])

    @functools.cached_property
    def _newton(self) -> tuple[Tensor, Tensor, Tensor]:
        """The gain of a Gauss-Newton step, whether a tolerance is met, and its least pivot."""
        problem, tolerances = self._task.problem, self._task.tolerances
        lengths = self.gram.diagonal(0, 1, 2).sqrt()
        scales = lengths.reciprocal().nan_to_num_(math.nan, 0)
        g = self.half_gradient
        if problem.has_bounds:
            at_low = (self.p <= problem.low[self._rows]) & (g > 0)
            at_high = (self.p >= problem.high[self._rows]) & (g < 0)
            scales.masked_fill_(at_low | at_high, 0)
        g = g * scales
        unit = self.gram * scales[:, None] * scales[..., None]
        unit.diagonal(0, 1, 2).fill_(1 + 1e3 * torch.finfo(g.dtype).eps)
        root, failed = torch.linalg.cholesky_ex(unit)
        half = torch.linalg.solve_triangular(root, g[..., None], upper=False)
        gains = half.square().sum((1, 2)).masked_fill_(failed != 0, math.nan)

        is_met = gains <= tolerances.gain * self.losses + self._noise
        if tolerances.gradient:
            is_met |= g.abs().amax(1) <= tolerances.gradient * self.losses.sqrt()
        if tolerances.step:
            steps = torch.linalg.solve_triangular(root.mT, half, upper=True).norm(dim=(1, 2))
            is_met |= steps <= tolerances.step * (lengths * self.p).norm(dim=1)
        is_felt = (lengths > 0) | problem.is_fixed[self._rows]
        return gains, is_met, (root.diagonal(0, 1, 2) * is_felt).amin(1)

    @functools.cached_property
    def _noise(self) -> Tensor:
        """The square of the rounding error of each fit's residuals."""
        derivatives = self._task.derivatives
        return (derivatives.epsilon * derivatives.data_norms(self._rows)).square()

    @property
    def is_finished(self) -> Tensor:
        """Whether each fit meets a tolerance."""
        return self._newton[1]

    @property
    def is_determined(self) -> Tensor:
        """Whether the data clearly determine every free parameter of each fit."""
        return self._newton[2] > _WELL_CONDITIONED

    def is_borne_out(self) -> Tensor:
        """Tell whether each fit's Jacobian is finite, and shows it to be at a minimum."""
        variances = self.losses / self._task.problem.point_counts(self._rows).clamp(min=1)
        return self._newton[0] <= _NEGLIGIBLE_SHIFT**2 * variances + _NOISE_MULTIPLE * self._noise

    def covariance(self, is_absolute: bool) -> Tensor:
        """Return each fit's covariance. It is infinite for what the data leave open."""
        task = self._task
        weights = task.loss.information(self.residuals, self._y)
        jacobian = self._plain_jacobian
        lengths = jacobian.norm(dim=2)
        is_felt = lengths * self.p.abs().clamp(min=1) > self._noise.sqrt()[:, None]
        jacobian = jacobian if weights is None else jacobian * weights[:, None]
        is_fixed = task.problem.is_fixed[self._rows]
        inverse = _inverse_gram(jacobian, is_felt, is_fixed, task.derivatives.accuracy)
        counts = task.problem.point_counts(self._rows), (~is_fixed).sum(1)
        variances = task.loss.variances(self.residuals, *counts, is_absolute)[:, None, None]
        covariance = (inverse * variances).where(
            inverse.isfinite() & variances.isfinite(), math.inf
        )
        return covariance.masked_fill_(is_fixed[:, None] | is_fixed[..., None], 0)


def _inverse_gram(jacobian: Tensor, is_felt: Tensor, is_fixed: Tensor, accuracy: float) -> Tensor:
    """Return (JᵀJ)⁻¹. The columns are scaled to unit length, so that units do not matter."""
    lengths = jacobian.norm(dim=2, keepdim=True)
    unit = (jacobian / lengths).where(is_felt[..., None], 0).nan_to_num_(0, 0, 0)
    root, failed = torch.linalg.cholesky_ex(unit @ unit.mT + is_fixed.diag_embed())
    half = torch.linalg.solve_triangular(root, identity(root.shape[1], root), upper=False)
    inverse = half.mT @ half
    is_hard = (failed != 0) | ~(inverse.diagonal(0, 1, 2).amax(1) < _WELL_CONDITIONED**-2)
    if is_hard.any():
        inverse[is_hard] = _inverse_by_svd(unit[is_hard], accuracy)
    return inverse / (lengths * lengths.mT)


def _inverse_by_svd(unit: Tensor, accuracy: float) -> Tensor:
    """Invert Gram matrices that may be singular. A parameter in the null space gets infinity."""
    _, width, points = unit.shape
    parts = torch.linalg.svd(unit.mT.cpu(), points < width)  # Not every device has one.
    values = F.pad(parts.S.to(unit.device), (0, width - parts.S.shape[1]))[..., None]
    vectors = parts.Vh.to(unit.device)
    is_known = values > max(accuracy, torch.finfo(unit.dtype).eps * max(width, points))
    root = (vectors / values).where(is_known, 0)
    is_loose = (vectors * ~is_known).abs().amax(1) > accuracy**0.5
    return (root.mT @ root).masked_fill(is_loose[:, None] | is_loose[..., None], math.inf)
