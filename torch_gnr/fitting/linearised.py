"""The residuals, Jacobians, convergence tests and covariances of curve fits at given parameters.

The parameters `p` are (fits, parameters), and the residuals (fits, points). `rows`, of shape
(fits,), says which of the problem's curves these are. A *gain* is a decrease of the loss. A *unit*
Gram matrix is JᵀJ with the columns of the Jacobian J scaled to length 1.
"""

import functools
import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..full_batch.separate_fits import QuadraticModels
from ..numerics import identity
from .derivatives import Derivatives
from .loss_functions import Loss
from .problem import Problem

# A unit Gram matrix is well conditioned if its Cholesky factor's diagonal is above this.
_LEAST_CHOLESKY_DIAGONAL = 1e-3
_NOISE_MULTIPLE = 1e4  # A curve's rounding errors add up over its operations.
# A step's gain counts as invisible up to this multiple of the least one that rounding lets show.
_INVISIBLE_GAINS = 2
_NEGLIGIBLE_SHIFT = 1e-2  # Of a standard error. A fit that cannot go on is converged within it.
_RIDGE_UNITS = 1e3  # Rounding units added to a unit Gram matrix, so that a singular one factors.
# The ridge alone puts about its root on the Cholesky factor's diagonal, which is much in float32.
# A well-conditioned matrix has at least this multiple of that root there.
_RIDGE_MARGIN = 3


class Tolerances(NamedTuple):
    """A fit is finished once any of these is met, as in SciPy. The user sets all but the first."""

    resolution: float  # The built-in limit on a Gauss-Newton step's gain, over the loss.
    gain: float  # `ftol`, the user's limit on the same ratio.
    step: float  # `xtol`, the limit on the step's length over that of the parameters.
    gradient: float  # `gtol`, the limit on the cosine between the residuals and each column of J.


class Task(NamedTuple):
    """What all fits of one call share."""

    problem: Problem
    derivatives: Derivatives
    loss: Loss
    tolerances: Tolerances

    def data(self, rows: Tensor) -> Tensor:
        """Return these fits' data, with zeros for the points that are left out."""
        problem = self.problem
        y = problem.rows_of(problem.y, rows)
        return y if problem.kept is None else y.where(problem.rows_of(problem.kept, rows), 0)

    def losses(self, p: Tensor, rows: Tensor) -> Tensor:
        """Return these fits' losses, where no derivative is needed."""
        transformed = self.loss.transform(self.derivatives.residuals(p, rows), self.data(rows))
        return torch.linalg.vecdot(transformed, transformed)


class _NewtonStep(NamedTuple):
    """The undamped Gauss-Newton step of each fit."""

    steps: Tensor  # (JᵀJ)⁻¹Jᵀr, which is to be subtracted from p: (fits, parameters).
    gains: Tensor  # What the step would take off the loss: (fits,).
    meets_tolerance: Tensor
    least_cholesky_diagonals: Tensor  # Of the unit Gram matrix: (fits,).


class Linearised:
    """The fits in `rows` at the parameters `p`. Each figure is worked out when it is first used."""

    def __init__(self, task: Task, p: Tensor, rows: Tensor) -> None:
        self._task = task
        self.p = p
        self.rows = rows
        self._y = task.data(rows)
        self._needs_jacobian: Tensor | None = None  # A mask of the fits. None stands for all.
        self._evaluation = task.derivatives.evaluate(p, rows)
        self.residuals = self._evaluation.values
        self.transformed = task.loss.transform(self.residuals, self._y)
        self.losses = torch.linalg.vecdot(self.transformed, self.transformed)

    @functools.cached_property
    def _plain_jacobian(self) -> Tensor:
        """The Jacobian of the residuals before the loss transforms them."""
        return self._task.derivatives.jacobian(
            self.p, self.rows, self._evaluation, self._needs_jacobian
        )

    def checked(self) -> "Linearised":
        """Return this object if its Jacobian is right, and otherwise a new one whose is.

        A failed check switches `derivatives` to a simpler method or to finite differences.
        """
        derivatives = self._task.derivatives
        if derivatives.check(self.p, self.rows, self.residuals, self._plain_jacobian):
            return self
        return Linearised(self._task, self.p, self.rows).checked()

    def quadratic_models(self, ceilings: Tensor | None) -> QuadraticModels:
        """Return the quadratic model of half of each loss, for the optimizer.

        `ceilings`, of shape (fits,), is what each half loss must fall below for its trial step to
        pass. If none does, the Jacobian is not computed.
        """
        halves = self.losses * 0.5
        if ceilings is not None:
            self._needs_jacobian = halves < ceilings
            if not self._needs_jacobian.any():  # Only the losses of failed trials are read.
                zeros = self.p.new_zeros(*self.p.shape, self.p.shape[1])
                return QuadraticModels(
                    losses=halves, gradients=zeros[:, 0], matrices=zeros, stopping_gains=halves
                )
        stopping_gains = self._least_visible_gains
        tolerances = self._task.tolerances
        if tolerances.gain or tolerances.step or tolerances.gradient:
            stopping_gains = stopping_gains.masked_fill(self.meets_tolerance, math.inf)
        return QuadraticModels(halves, self.half_gradient, self.gram, stopping_gains)

    @functools.cached_property
    def _least_visible_gains(self) -> Tensor:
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
        scales = lengths.reciprocal().nan_to_num_(nan=math.nan, posinf=0)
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
        has_effect = (lengths > 0) | problem.rows_of(problem.is_fixed, self.rows)
        least_cholesky_diagonals = (root.diagonal(0, 1, 2) * has_effect).amin(1)
        return _NewtonStep(
            steps=unit_steps * scales,
            gains=gains,
            meets_tolerance=is_met,
            least_cholesky_diagonals=least_cholesky_diagonals,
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
        invisible = self._least_visible_gains.add(
            self._squared_rounding_error, alpha=_NOISE_MULTIPLE
        )
        half_gains = self._newton.gains / 2
        return half_gains <= invisible.mul_(_INVISIBLE_GAINS)

    @property
    def meets_tolerance_or_rounding_limit(self) -> Tensor:
        """Whether each fit meets a tolerance, or its loss could not show what is left to gain."""
        return self.meets_tolerance | self._has_invisible_gain

    def polished(self) -> Tensor:
        """Return p after a last step that is too short for the loss, but still gains digits."""
        problem = self._task.problem
        moved = self.p - self._newton.steps
        if problem.has_bounds:
            moved.clamp_(problem.low[self.rows], problem.high[self.rows])
        return moved.where((self._has_invisible_gain & self.is_well_conditioned)[:, None], self.p)

    @property
    def meets_tolerance(self) -> Tensor:
        """Whether each fit meets a tolerance."""
        return self._newton.meets_tolerance

    @functools.cached_property
    def is_well_conditioned(self) -> Tensor:
        """Whether the data clearly determine every free parameter of each fit."""
        ridge = _RIDGE_UNITS * torch.finfo(self.p.dtype).eps
        threshold = max(_LEAST_CHOLESKY_DIAGONAL, _RIDGE_MARGIN * math.sqrt(ridge))
        return self._newton.least_cholesky_diagonals > threshold

    @property
    def is_step_negligible(self) -> Tensor:
        """Whether each fit's Gauss-Newton step is finite, and tiny beside the standard errors."""
        variances = self.losses / self._task.problem.point_counts(self.rows).clamp(min=1)
        return (
            self._newton.gains
            <= _NEGLIGIBLE_SHIFT**2 * variances + _NOISE_MULTIPLE * self._squared_rounding_error
        )

    def covariance(self, absolute_sigma: bool) -> Tensor:
        """Return the covariances, of shape (fits, parameters, parameters).

        An entry is infinite if the data do not determine one of its two parameters.
        """
        task = self._task
        weights = task.loss.covariance_weights(self.residuals, self._y)
        jacobian = self._plain_jacobian
        lengths = jacobian.norm(dim=2)
        has_effect = lengths * self.p.abs().clamp(min=1) > self._rounding_error[:, None]
        jacobian = jacobian if weights is None else jacobian * weights[:, None]
        is_fixed = task.problem.rows_of(task.problem.is_fixed, self.rows)
        inverse = _inverse_gram(jacobian, has_effect, is_fixed, task.derivatives.accuracy)
        points = task.problem.point_counts(self.rows)
        free_parameters = (~is_fixed).sum(1)
        variances = task.loss.covariance_factors(
            self.residuals, points, free_parameters, absolute_sigma
        )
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
    is_hard = (failed != 0) | ~(inverse.diagonal(0, 1, 2).amax(1) < _LEAST_CHOLESKY_DIAGONAL**-2)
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
    is_undetermined = (vectors * ~is_known).abs().amax(1) > accuracy**0.5
    return (root.mT @ root).masked_fill(
        is_undetermined[:, None] | is_undetermined[..., None], math.inf
    )
