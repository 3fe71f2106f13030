"""The weighted residuals of the fits, and a Jacobian of them that can be trusted.

The curve's own derivatives are used where differences bear them out. A parameter whose derivative
is NaN, missing or wrong anywhere gets central differences from then on.
"""

import math

import torch
from torch import Tensor

from ..numerics import Noise, reraise_out_of_memory
from .curves import Curve, WrongShape
from .problem import Problem

_AGREEMENT = 1e-4  # Of a column's norm. A derivative that is further from differences is wrong.
_ROUNDING_UNITS = 100  # The error of a curve's value, as the check allows for it.
_STEP_MISMATCH = 10  # A difference is taken again if its step was this far from the best.


class Derivatives:
    """`p` has a row for each of the fits in `rows`. A Jacobian is (fits, parameters, points)."""

    def __init__(self, curve: Curve, problem: Problem) -> None:
        self._curve = curve
        self._problem = problem
        self.epsilon = max(curve.epsilon, torch.finfo(problem.y.dtype).eps)
        self._is_free = (~problem.is_fixed).any(0).tolist()
        self._has_fixed = bool(problem.is_fixed.any())
        self._by_differences = [not curve.has_derivatives] * problem.start.shape[1]
        self.evaluations = 0  # Of the curve, for one fit or many at once.

    @property
    def distrusted(self) -> list[bool]:
        """Which parameters' own derivatives have proved unusable."""
        return [self._curve.has_derivatives and flag for flag in self._by_differences]

    @property
    def accuracy(self) -> float:
        """The relative error of a column of the Jacobian."""
        return float(10 * self.epsilon ** (2 / 3) if any(self._by_differences) else self.epsilon)

    def with_fixed(self, p: Tensor, rows: Tensor) -> Tensor:
        """Give the fixed parameters their values."""
        problem = self._problem
        return problem.low[rows].where(problem.is_fixed[rows], p) if self._has_fixed else p

    def residuals(self, p: Tensor, rows: Tensor) -> Tensor:
        """Return curve − data, weighted."""
        self.evaluations += 1
        misses = self._curve.values(self.with_fixed(p, rows), rows) - self._problem.y[rows]
        return self._problem.weigh(misses[:, None], rows)[:, 0]

    def data_norms(self, rows: Tensor) -> Tensor:
        """Return the norm of each fit's weighted data."""
        return self._problem.weigh(self._problem.y[rows, None], rows)[:, 0].norm(dim=1)

    def jacobian(self, p: Tensor, rows: Tensor, residuals: Tensor) -> Tensor:
        """Return the Jacobian at p, where the residuals are these."""
        p = self.with_fixed(p, rows)
        jacobian = self._own_jacobian(p, rows, residuals)
        for k, (is_free, flag) in enumerate(zip(self._is_free, self._by_differences, strict=True)):
            if is_free and flag:
                jacobian[:, k] = self._differences(p, rows, residuals, k)[0]
        if self._has_fixed:
            jacobian.masked_fill_(self._problem.is_fixed[rows, :, None], 0)
        return jacobian

    def _own_jacobian(self, p: Tensor, rows: Tensor, residuals: Tensor) -> Tensor:
        """Return the columns of the parameters that are trusted, and stop trusting any with NaN.

        A trial at which the curve itself overflows or is undefined says nothing about them.
        """
        pairs = zip(self._is_free, self._by_differences, strict=True)
        wanted = [is_free and not flag for is_free, flag in pairs]
        if any(wanted):
            try:
                jacobian = self._problem.weigh(self._curve.jacobian(p, rows, wanted), rows)
            except WrongShape:
                raise
            except RuntimeError as error:  # An operation has no derivative.
                reraise_out_of_memory(error)
                self._by_differences = [*self._is_free]
            else:
                is_defined = residuals.square().sum(1, keepdim=True).isfinite()
                totals = jacobian.sum(2).where(is_defined, 0).sum(0)
                for k, total in enumerate(totals.tolist()):
                    self._by_differences[k] |= wanted[k] and not math.isfinite(total)
                return jacobian.contiguous()
        return p.new_zeros(*p.shape, self._problem.points)

    def check(self, p: Tensor, rows: Tensor, residuals: Tensor, jacobian: Tensor) -> bool:
        """Compare a Jacobian with differences. If it fails, the next one is made another way."""
        pairs = enumerate(zip(self._is_free, self._by_differences, strict=True))
        trusted = [k for k, (is_free, flag) in pairs if is_free and not flag]
        p = self.with_fixed(p, rows)
        if not trusted or self._holds_in_one_direction(p, rows, residuals, jacobian):
            return True
        wrong = [k for k in trusted if self._is_wrong(p, rows, residuals, jacobian[:, k], k)]
        if wrong and not self._curve.simplify():
            for k in wrong:
                self._by_differences[k] = True
        return not wrong

    def _holds_in_one_direction(
        self, p: Tensor, rows: Tensor, residuals: Tensor, jacobian: Tensor
    ) -> bool:
        """Move all parameters at once, which takes two evaluations in place of two for each."""
        sizes = self._sizes(rows, residuals)
        lengths = jacobian.norm(dim=2)
        steps = self._best_steps(p, sizes[:, None] / lengths)
        steps *= 1 + Noise(0, p).uniform(p.shape[1])
        low, high = self._problem.low[rows], self._problem.high[rows]
        above, below = (p + steps).minimum(high), (p - steps).maximum(low)
        change = self.residuals(above, rows) - self.residuals(below, rows)
        error = (change - ((above - below)[:, None] @ jacobian)[:, 0]).norm(dim=1)
        effects = (above - below) * lengths
        weakest = effects.where(effects > 0, math.inf).amin(1).nan_to_num(0, 0)
        return bool((error <= _AGREEMENT * weakest + _ROUNDING_UNITS * self.epsilon * sizes).all())

    def _is_wrong(self, p: Tensor, rows: Tensor, residuals: Tensor, column: Tensor, k: int) -> bool:
        """Tell whether differences clearly contradict a column. Kinks and noise do not count."""
        differences, uncertainty = self._differences(p, rows, residuals, k)
        lengths = differences.norm(dim=1)
        is_far = (column - differences).norm(dim=1) > _AGREEMENT * lengths + uncertainty
        return bool((is_far & (lengths > 0) & ~self._problem.is_fixed[rows, k]).any())

    def _sizes(self, rows: Tensor, residuals: Tensor) -> Tensor:
        """Return what the rounding error of each fit's residuals is relative to."""
        return self.data_norms(rows) + residuals.norm(dim=1)

    def _best_steps(self, p: Tensor, reaches: Tensor) -> Tensor:
        """Balance rounding against curvature. A change by its reach would double the curve."""
        root = self.epsilon ** (1 / 3)
        sizes = p.abs()
        is_known = (reaches > 0) & reaches.isfinite()
        balanced = (root * sizes).clamp(10 * root**2 * reaches, root * reaches)
        guessed = root * sizes.where(sizes > 0, 1)
        return balanced.maximum(self.epsilon**0.5 * sizes).where(is_known, guessed)

    def _differences(
        self, p: Tensor, rows: Tensor, residuals: Tensor, k: int
    ) -> tuple[Tensor, Tensor]:
        """Return one column by differences, and the norm of its possible error."""
        sizes = self._sizes(rows, residuals)
        values = p[:, k]
        steps = self._best_steps(values, torch.zeros_like(values))
        column, spread = self._quotients(p, rows, residuals, k, steps)
        lengths = column.norm(dim=1)
        # A step that changed nothing may have been lost in rounding.
        larger = self._best_steps(values.abs().clamp(min=1), torch.zeros_like(values))
        best = self._best_steps(values, sizes / lengths).where(lengths > 0, larger)
        if ((best > _STEP_MISMATCH * steps) | (steps > _STEP_MISMATCH * best)).any():
            steps = best
            column, spread = self._quotients(p, rows, residuals, k, steps)
        return column, spread.norm(dim=1) + _ROUNDING_UNITS * self.epsilon * sizes / steps

    def _quotients(
        self, p: Tensor, rows: Tensor, residuals: Tensor, k: int, steps: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the mean of the quotients on both sides, and their difference.

        At a bound, or at the edge of the curve's domain, one side stands for both.
        """
        sides = []
        for signed in (steps, -steps):
            moved = p.clone()
            moved[:, k] = (p[:, k] + signed).clamp(
                self._problem.low[rows, k], self._problem.high[rows, k]
            )
            sides.append((self.residuals(moved, rows) - residuals) / (moved - p)[:, k, None])
        forward = sides[0].where(sides[0].isfinite(), sides[1])
        backward = sides[1].where(sides[1].isfinite(), forward)
        return (forward + backward) / 2, forward - backward
