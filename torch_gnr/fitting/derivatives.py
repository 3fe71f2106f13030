"""Computes the weighted residuals of the fits, and a Jacobian of them that can be trusted.

The *curve* is the user's model function. Its *own* derivatives come from autograd or from the
user's `jac`, and are used as long as finite differences confirm them. A parameter whose derivative
is NaN, missing or wrong in any fit gets central differences in all fits from then on.

ε is the machine epsilon of the curve's values. A *column* of the Jacobian is the derivative with
respect to one parameter, although the tensors hold it as `jacobian[:, k]`. A parameter's *reach* is

    (‖data‖ + ‖residuals‖) / ‖its column‖,

which is about the change in it that would double the curve.
"""

import itertools
import math

import torch
from torch import Tensor

from ..numerics import Noise, identity, reraise_out_of_memory
from .curves import Curve, Evaluation
from .problem import Problem

# A column is wrong if it differs from finite differences by more than this share of their norm.
_AGREEMENT = 1e-4
_ROUNDING_UNITS = 100  # The check allows a curve's values a relative error of this many ε.
_STEP_SHRINKAGE = 4  # The check takes a second difference, with a step this many times shorter.
_STEP_MISMATCH = 10  # A difference is taken again if its step was off by more than this factor.
_DIFFERENCE_ERROR = 10  # The relative error of a central difference, in units of ε^⅔.
_LEAST_STEP = 10  # In units of ε^⅔ times the reach. Rounding would swamp a shorter step.


def _norms(tensor: Tensor) -> Tensor:
    """Return the Euclidean norms over the last dimension, which is the points."""
    return torch.linalg.vector_norm(tensor, dim=-1)  # type: ignore[no-any-return]


class Derivatives:
    """Computes the fits' weighted residuals and their Jacobians, and checks the latter.

    `p` is (fits, parameters), with a row for each index in `rows`. Residuals are (fits, points),
    and a Jacobian is (fits, parameters, points). `rows` says which of the problem's fits these are.

    Attributes:
        epsilon: The machine epsilon ε of the curve's values or of the data, whichever is larger.
        evaluations: How often the residuals have been computed, summed over the fits.
    """

    def __init__(self, curve: Curve, problem: Problem) -> None:
        self._curve = curve
        self._problem = problem
        self.epsilon = max(curve.epsilon, torch.finfo(problem.y.dtype).eps)
        # For each parameter, whether it is free in at least one fit, and not fixed by equal bounds.
        self._is_free = [True] * problem.start.shape[1]
        if problem.has_fixed:
            self._is_free = (~problem.is_fixed).any(0).tolist()
        self._by_differences = [not curve.has_derivatives] * problem.start.shape[1]
        self.evaluations = 0
        all_rows = torch.arange(len(problem.y), device=problem.y.device)
        self._data_norms = _norms(problem.weigh_values(problem.y, all_rows))
        self._step_factors: Tensor | None = None  # Random, in [1, 2), of shape (parameters,).

    @property
    def _is_trusted(self) -> list[bool]:
        """Which parameters are free, and get the curve's own derivatives."""
        pairs = zip(self._is_free, self._by_differences, strict=True)
        return [is_free and not by_differences for is_free, by_differences in pairs]

    @property
    def distrusted(self) -> list[bool]:
        """Which parameters' own derivatives have proved unusable."""
        return [self._curve.has_derivatives and flag for flag in self._by_differences]

    @property
    def accuracy(self) -> float:
        """The relative error of a column of the Jacobian."""
        if any(self._by_differences):
            return float(_DIFFERENCE_ERROR * self.epsilon ** (2 / 3))
        return float(self.epsilon)

    def with_fixed(self, p: Tensor, rows: Tensor) -> Tensor:
        """Return p with each parameter whose two bounds are equal set to that value."""
        problem = self._problem
        return problem.low[rows].where(problem.is_fixed[rows], p) if problem.has_fixed else p

    def residuals(self, p: Tensor, rows: Tensor) -> Tensor:
        """Return curve − data, weighted."""
        return self._residuals_of(self._curve.values(self.with_fixed(p, rows), rows), rows)

    def evaluate(self, p: Tensor, rows: Tensor) -> Evaluation:
        """Return the weighted residuals, as an `Evaluation` to pass to `jacobian`."""
        values, jacobian = self._curve.evaluate(self.with_fixed(p, rows), rows, self._is_trusted)
        return Evaluation(self._residuals_of(values, rows), jacobian)

    def _residuals_of(self, values: Tensor, rows: Tensor) -> Tensor:
        """Return the weighted residuals of the curve's values, and count the evaluations."""
        self.evaluations += rows.numel()
        problem = self._problem
        return problem.weigh_values(values - problem.rows_of(problem.y, rows), rows)

    def data_norms(self, rows: Tensor) -> Tensor:
        """Return the norm of each fit's weighted data."""
        return self._problem.rows_of(self._data_norms, rows)

    def jacobian(
        self, p: Tensor, rows: Tensor, evaluation: Evaluation, is_needed: Tensor | None
    ) -> Tensor:
        """Return the Jacobian of the residuals in `evaluation`, which was made at p.

        `is_needed` is a mask of shape (fits,), or None for all. The other fits may have NaN.
        """
        jacobian = self._own_jacobian(p, rows, evaluation, is_needed)
        pairs = enumerate(zip(self._is_free, self._by_differences, strict=True))
        columns = [k for k, (is_free, by_differences) in pairs if is_free and by_differences]
        if columns:
            point = self.with_fixed(p, rows)
            differences, _, _ = self._differences(point, rows, evaluation.values, columns)
            jacobian[:, columns] = differences
        if self._problem.has_fixed:
            jacobian.masked_fill_(self._problem.is_fixed[rows, :, None], 0)
        return jacobian

    def _own_jacobian(
        self, p: Tensor, rows: Tensor, evaluation: Evaluation, is_needed: Tensor | None
    ) -> Tensor:
        """Return the curve's own Jacobian, weighted, and stop trusting any column with NaN.

        Only the columns that are still trusted afterwards are valid.
        """
        if any(self._is_trusted):
            try:
                jacobian = self._problem.weigh(evaluation.jacobian(), rows).contiguous()
            except RuntimeError as error:  # An operation has no derivative.
                reraise_out_of_memory(error)
                self._by_differences = [*self._is_free]
            else:
                if not math.isfinite(jacobian.sum()):
                    self._distrust_undefined(jacobian, evaluation.values, is_needed)
                return jacobian
        return p.new_zeros(*p.shape, self._problem.points)

    def _distrust_undefined(
        self, jacobian: Tensor, residuals: Tensor, is_needed: Tensor | None
    ) -> None:
        """Switch to differences for each parameter whose derivative is NaN or infinite.

        Fits at which the curve itself overflows or is undefined are ignored.
        """
        is_relevant = _norms(residuals).isfinite()
        if is_needed is not None:
            is_relevant &= is_needed
        totals = jacobian[is_relevant].sum((0, 2)).tolist()
        for k, (is_trusted, total) in enumerate(zip(self._is_trusted, totals, strict=True)):
            self._by_differences[k] |= is_trusted and not math.isfinite(total)

    def check(self, p: Tensor, rows: Tensor, residuals: Tensor, jacobian: Tensor) -> bool:
        """Tell whether differences confirm a Jacobian. If not, the next is made another way."""
        trusted = [k for k, is_trusted in enumerate(self._is_trusted) if is_trusted]
        p = self.with_fixed(p, rows)
        if not trusted or self._holds_in_one_direction(p, rows, residuals, jacobian):
            return True
        wrong = self._wrong_columns(p, rows, residuals, jacobian, trusted)
        if wrong and not self._curve.simplify():
            for k in wrong:
                self._by_differences[k] = True
        return not wrong

    def _holds_in_one_direction(
        self, p: Tensor, rows: Tensor, residuals: Tensor, jacobian: Tensor
    ) -> bool:
        """Tell whether the Jacobian predicts the residuals' change along one random direction.

        Moving all parameters at once takes two evaluations in place of two for each.
        """
        problem = self._problem
        rounding_scales = self._rounding_scales(rows, residuals)
        lengths = _norms(jacobian)
        if self._step_factors is None:
            # Uneven steps keep the errors of two columns from cancelling.
            self._step_factors = Noise(0, p).uniform(p.shape[1]).add_(1)
        steps = self._best_steps(p, rounding_scales[:, None] / lengths).mul_(self._step_factors)
        above = p + steps
        below = p - steps
        if problem.has_bounds or problem.has_fixed:
            above = above.minimum(problem.high[rows])
            below = below.maximum(problem.low[rows])
        spans = above - below
        change = self.residuals(above, rows) - self.residuals(below, rows)
        # The error is ‖change − J·spans‖, for each fit.
        error = _norms(change[:, None].baddbmm(spans[:, None], jacobian, alpha=-1))[:, 0]
        # The tolerance is relative to the smallest effect that is not zero, of any one parameter.
        effects = spans * lengths
        weakest = effects.where(effects.bool(), math.inf).amin(1).nan_to_num_(0, 0)
        allowed = (_AGREEMENT * weakest).add_(rounding_scales, alpha=_ROUNDING_UNITS * self.epsilon)
        return bool((error <= allowed).all())

    def _wrong_columns(
        self, p: Tensor, rows: Tensor, residuals: Tensor, jacobian: Tensor, columns: list[int]
    ) -> list[int]:
        """List the columns that differences clearly contradict. Kinks and noise do not count."""
        differences, spreads, steps = self._differences(p, rows, residuals, columns)
        lengths = _norms(differences)
        rounding_scales = self._rounding_scales(rows, residuals)
        rounding = _ROUNDING_UNITS * self.epsilon * rounding_scales[:, None] / steps
        # A parameter that has almost no effect gets a long step, over which the curve may bend.
        closer, _ = self._quotients(p, rows, residuals, columns, steps / _STEP_SHRINKAGE)
        doubt = _norms(spreads) + _STEP_SHRINKAGE * rounding + 2 * _norms(closer - differences)
        allowed = _AGREEMENT * lengths + doubt
        is_far = _norms(jacobian[:, columns] - differences) > allowed
        is_wrong = is_far & (lengths > 0) & ~self._problem.is_fixed[rows][:, columns]
        return [*itertools.compress(columns, is_wrong.any(0).tolist())]

    def _rounding_scales(self, rows: Tensor, residuals: Tensor) -> Tensor:
        """Return ‖data‖ + ‖residuals‖, which each fit's rounding error is relative to: (fits,)."""
        return self.data_norms(rows) + _norms(residuals)

    def _best_steps(self, p: Tensor, reaches: Tensor) -> Tensor:
        """Return the steps for central differences that balance rounding against curvature.

        A step is ε^⅓·|p|, kept between `_LEAST_STEP`·ε^⅔ and ε^⅓ times the reach, and at least
        ε^½·|p|. Where the reach is zero or not finite, it is ε^⅓·|p|, or ε^⅓ for p = 0. `reaches`
        and the result have the shape of p.
        """
        cube_root = self.epsilon ** (1 / 3)
        sizes = p.abs()
        balanced = cube_root * sizes
        balanced.clamp_(_LEAST_STEP * cube_root**2 * reaches, cube_root * reaches)
        balanced.clamp_(min=self.epsilon**0.5 * sizes)
        least, most = reaches.aminmax()
        if least.item() > 0 and most.item() < math.inf:
            return balanced
        is_known = (reaches > 0) & reaches.isfinite()
        return balanced.where(is_known, cube_root * sizes.where(sizes > 0, 1))

    def _differences(
        self, p: Tensor, rows: Tensor, residuals: Tensor, columns: list[int]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return these columns by central differences, forward minus backward ones, and the steps.

        The first two have the shape (fits, columns, points), and the steps (fits, columns).
        """
        values = p[:, columns]
        cube_root = self.epsilon ** (1 / 3)
        steps = values.abs().where(values.bool(), 1).mul_(cube_root)
        forward, backward = self._quotients(p, rows, residuals, columns, steps)
        lengths = _norms(forward)
        best = self._best_steps(values, self._rounding_scales(rows, residuals)[:, None] / lengths)
        if not lengths.all():  # A step that changed nothing may have been lost in rounding.
            best = best.where(lengths > 0, steps.clamp(min=cube_root))
        if ((best / steps).log_().abs_() > math.log(_STEP_MISMATCH)).any():
            steps = best
            forward, backward = self._quotients(p, rows, residuals, columns, steps)
        return forward.lerp(backward, 0.5), forward - backward, steps

    def _quotients(
        self, p: Tensor, rows: Tensor, residuals: Tensor, columns: list[int], steps: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the forward and backward difference quotients, each (fits, columns, points).

        `steps` is (fits, columns). At a bound, or at the edge of the curve's domain, one side
        stands for both.
        """
        problem = self._problem
        signed = torch.stack([steps, -steps], 1).unsqueeze(3)
        centres = p[:, None, None]
        # The moved parameters have the shape (fits, 2 sides, columns, parameters).
        moved = centres.addcmul(signed, identity(p.shape[1], p)[columns])
        if problem.has_bounds or problem.has_fixed:
            moved.clamp_(problem.low[rows, None, None], problem.high[rows, None, None])
        repeated_rows = rows.repeat_interleave(2 * len(columns))
        around = self.residuals(moved.flatten(0, 2), repeated_rows).view(*moved.shape[:3], -1)
        quotients = (around - residuals[:, None, None]) / (moved - centres).sum(3, keepdim=True)
        forward, backward = quotients.unbind(1)
        if not math.isfinite(quotients.sum()):
            forward = forward.where(forward.isfinite(), backward)
            backward = backward.where(backward.isfinite(), forward)
        return forward, backward
