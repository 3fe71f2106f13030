"""Some fits at one point each: their residuals, their Jacobians, and what follows from those."""

import functools
import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..full_batch.short_path import QuadraticModels
from ..numerics import identity
from .derivatives import Derivatives
from .loss_functions import Loss
from .problem import Problem

_WELL_CONDITIONED = 1e-3  # The least pivot of a unit Gram matrix whose Cholesky factor is used.
_NOISE_MULTIPLE = 1e4  # A curve's rounding errors add up over its operations.
_INVISIBLE_GAINS = 4  # An undamped step may promise so many times the gain that ends a fit.
_NEGLIGIBLE_SHIFT = 1e-2  # Of a standard error. A fit that cannot go on is converged within it.
_RIDGE_UNITS = 1e3  # Rounding units added to a unit Gram matrix, so that a singular one factors.


class Tolerances(NamedTuple):
    """A fit is finished once any of these is met, as in SciPy. The user sets all but the first."""

    resolution: float  # What a Gauss-Newton step would gain, over the loss.
    gain: float  # The same ratio, as the user's `ftol` limits it.
    step: float  # The step's length, over that of the parameters.
    gradient: float  # The cosine between the residuals and each column of the Jacobian.


class Task(NamedTuple):
    """What all fits of one call share."""

    problem: Problem
    derivatives: Derivatives
    loss: Loss
    tolerances: Tolerances

    def data(self, rows: Tensor) -> Tensor:
        """Return these fits' data, with zeros for the points that are left out."""
        problem = self.problem
        y = problem.take(problem.y, rows)
        return y if problem.kept is None else y.where(problem.take(problem.kept, rows), 0)

    def losses(self, p: Tensor, rows: Tensor) -> Tensor:
        """Return these fits' losses, where no derivative is needed."""
        transformed = self.loss.transform(self.derivatives.residuals(p, rows), self.data(rows))
        return torch.linalg.vecdot(transformed, transformed)


class _NewtonStep(NamedTuple):
    """The undamped Gauss-Newton step of each fit."""

    steps: Tensor
    gains: Tensor  # What it would take off the loss.
    meets_tolerance: Tensor
    least_pivots: Tensor  # Of the Gram matrix with a unit diagonal.


class Linearised:
    """The fits in `rows` at the parameters `p`. Each figure is worked out when it is first used."""

    def __init__(self, task: Task, p: Tensor, rows: Tensor) -> None:
        self._task = task
        self.p = p
        self.rows = rows
        self._y = task.data(rows)
        self._matters: Tensor | None = None  # Which fits' derivatives count, if not all.
        self._evaluation = task.derivatives.evaluate(p, rows)
        self.residuals = self._evaluation.values
        self.transformed = task.loss.transform(self.residuals, self._y)
        self.losses = torch.linalg.vecdot(self.transformed, self.transformed)

    @functools.cached_property
    def _plain_jacobian(self) -> Tensor:
        """The Jacobian of the residuals before the loss transforms them."""
        return self._task.derivatives.jacobian(self.p, self.rows, self._evaluation, self._matters)

    def checked(self) -> "Linearised":
        """Return this object if its Jacobian is right, and otherwise a new one whose is."""
        derivatives = self._task.derivatives
        if derivatives.check(self.p, self.rows, self.residuals, self._plain_jacobian):
            return self
        return Linearised(self._task, self.p, self.rows).checked()

    def models(self, ceilings: Tensor | None) -> QuadraticModels:
        """Return quadratic models of half of each loss, as `SeparateFits.models` does.

        If no half loss is below its ceiling, the Jacobian is not computed.
        """
        halves = self.losses * 0.5
        if ceilings is not None:
            self._matters = halves < ceilings
            if not self._matters.any():
                zeros = self.p.new_zeros(*self.p.shape, self.p.shape[1])
                return QuadraticModels(halves, zeros[:, 0], zeros, halves)
        least_gains = self._least_gains
        tolerances = self._task.tolerances
        if tolerances.gain or tolerances.step or tolerances.gradient:
            least_gains = least_gains.masked_fill(self.is_finished, math.inf)
        return QuadraticModels(halves, self.half_gradient, self.gram, least_gains)

    @functools.cached_property
    def _least_gains(self) -> Tensor:
        """The least change of half of each loss that stands out from its rounding error."""
        error = self._rounding_error
        least = self.losses.sqrt().add_(error).mul_(error)
        return least.add_(self.losses, alpha=self._task.tolerances.resolution / 2)

    @functools.cached_property
    def jacobian(self) -> Tensor:
        """The Jacobian J of the transformed residuals r: (fits, parameters, points)."""
        slopes = self._task.loss.slopes(self.residuals, self._y, self.transformed)
        return self._plain_jacobian if slopes is None else self._plain_jacobian * slopes[:, None]

    @functools.cached_property
    def gram(self) -> Tensor:
        """JᵀJ, which is half of the Gauss-Newton matrix."""
        return self.jacobian.bmm(self.jacobian.mT)

    @functools.cached_property
    def half_gradient(self) -> Tensor:
        """Jᵀr, which is half of the loss's gradient: (fits, parameters)."""
        return self.jacobian.bmm(self.transformed.unsqueeze(2)).squeeze(2)

    @functools.cached_property
    def _newton(self) -> _NewtonStep:
        """The solution of JᵀJ·step = Jᵀr, found with J's columns scaled to unit length.

        A parameter that the gradient presses against a bound does not move.
        """
        problem = self._task.problem
        tolerances = self._task.tolerances
        lengths = self.gram.diagonal(0, 1, 2).sqrt()
        scales = lengths.reciprocal().nan_to_num_(math.nan, 0)
        g = self.half_gradient
        if problem.has_bounds:
            at_low = (self.p <= problem.low[self.rows]) & (g > 0)
            at_high = (self.p >= problem.high[self.rows]) & (g < 0)
            scales.masked_fill_(at_low | at_high, 0)
        g = g * scales
        unit = self.gram * scales[:, None] * scales[..., None]
        unit.diagonal(0, 1, 2).fill_(1 + _RIDGE_UNITS * torch.finfo(g.dtype).eps)
        root, failed = torch.linalg.cholesky_ex(unit)
        half = torch.linalg.solve_triangular(root, g[..., None], upper=False)
        unit_steps = torch.linalg.solve_triangular(root.mT, half, upper=True).squeeze(2)
        gains = half.square().sum((1, 2)).masked_fill_(failed != 0, math.nan)

        relative_gain = max(tolerances.resolution, tolerances.gain)
        is_met = gains <= relative_gain * self.losses + self._squared_rounding_error
        if tolerances.gradient:
            is_met |= g.abs().amax(1) <= tolerances.gradient * self.losses.sqrt()
        if tolerances.step:
            is_met |= unit_steps.norm(dim=1) <= tolerances.step * (lengths * self.p).norm(dim=1)
        has_effect = (lengths > 0) | problem.take(problem.is_fixed, self.rows)
        least_pivots = (root.diagonal(0, 1, 2) * has_effect).amin(1)
        return _NewtonStep(
            steps=unit_steps * scales,
            gains=gains,
            meets_tolerance=is_met,
            least_pivots=least_pivots,
        )

    @functools.cached_property
    def _rounding_error(self) -> Tensor:
        """The norm of the rounding error of each fit's residuals."""
        derivatives = self._task.derivatives
        return derivatives.epsilon * derivatives.data_norms(self.rows)

    @functools.cached_property
    def _squared_rounding_error(self) -> Tensor:
        return self._rounding_error.square()

    @functools.cached_property
    def _has_invisible_gain(self) -> Tensor:
        """Whether each fit's Gauss-Newton step would gain too little for its loss to show."""
        invisible = self._least_gains.add(self._squared_rounding_error, alpha=_NOISE_MULTIPLE)
        return self._newton.gains <= invisible.mul_(_INVISIBLE_GAINS)

    @property
    def is_resolved(self) -> Tensor:
        """Whether each fit meets a tolerance, or its loss could not show what is left to gain."""
        return self.is_finished | self._has_invisible_gain

    def polished(self) -> Tensor:
        """Return p after a last step that is too short for the loss, but still gains digits."""
        problem = self._task.problem
        moved = self.p - self._newton.steps
        if problem.has_bounds:
            moved.clamp_(problem.low[self.rows], problem.high[self.rows])
        return moved.where((self._has_invisible_gain & self.is_determined)[:, None], self.p)

    @property
    def is_finished(self) -> Tensor:
        """Whether each fit meets a tolerance."""
        return self._newton.meets_tolerance

    @functools.cached_property
    def is_determined(self) -> Tensor:
        """Whether the data clearly determine every free parameter of each fit."""
        return self._newton.least_pivots > _WELL_CONDITIONED

    def is_at_minimum(self) -> Tensor:
        """Tell whether each fit's Jacobian is finite, and shows it to be at a minimum."""
        variances = self.losses / self._task.problem.point_counts(self.rows).clamp(min=1)
        return (
            self._newton.gains
            <= _NEGLIGIBLE_SHIFT**2 * variances + _NOISE_MULTIPLE * self._squared_rounding_error
        )

    def covariance(self, is_absolute: bool) -> Tensor:
        """Return each fit's covariance. It is infinite for what the data leave open."""
        task = self._task
        weights = task.loss.information(self.residuals, self._y)
        jacobian = self._plain_jacobian
        lengths = jacobian.norm(dim=2)
        has_effect = lengths * self.p.abs().clamp(min=1) > self._rounding_error[:, None]
        jacobian = jacobian if weights is None else jacobian * weights[:, None]
        is_fixed = task.problem.take(task.problem.is_fixed, self.rows)
        inverse = _inverse_gram(jacobian, has_effect, is_fixed, task.derivatives.accuracy)
        points = task.problem.point_counts(self.rows)
        free_parameters = (~is_fixed).sum(1)
        variances = task.loss.variances(self.residuals, points, free_parameters, is_absolute)
        variances = variances[:, None, None]
        covariance = (inverse * variances).where(
            inverse.isfinite() & variances.isfinite(), math.inf
        )
        return covariance.masked_fill_(is_fixed[:, None] | is_fixed[..., None], 0)


def _inverse_gram(
    jacobian: Tensor, has_effect: Tensor, is_fixed: Tensor, accuracy: float
) -> Tensor:
    """Return (JᵀJ)⁻¹. The columns are scaled to unit length, so that units do not matter."""
    lengths = jacobian.norm(dim=2, keepdim=True)
    unit = (jacobian / lengths).where(has_effect[..., None], 0).nan_to_num_(0, 0, 0)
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
    # Not every device has an SVD.
    parts = torch.linalg.svd(unit.mT.cpu(), full_matrices=points < width)
    values = F.pad(parts.S.to(unit.device), (0, width - parts.S.shape[1]))[..., None]
    vectors = parts.Vh.to(unit.device)
    is_known = values > max(accuracy, torch.finfo(unit.dtype).eps * max(width, points))
    root = (vectors / values).where(is_known, 0)
    is_loose = (vectors * ~is_known).abs().amax(1) > accuracy**0.5
    return (root.mT @ root).masked_fill(is_loose[:, None] | is_loose[..., None], math.inf)
