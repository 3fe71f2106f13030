"""Conjugate gradients (CG) on the batch's own curvature H, in place of p = B⁻¹g.

The usual step is what the momentum already holds, plus c·B⁻¹g, with one number c for each tensor.
Here that second part is the solution u of the paper's system

    (H + B/c)·u = g,

where 1/c plays the part of the damping ‖g‖*/γ, the gradient's dual norm over the step size. CG is
preconditioned by c·B⁻¹, so its first direction is the usual step, which is already known. B itself
is never applied: CG's recurrence gives its products.

H keeps the step short in the directions that the batch shows to be stiff, so γ can be larger. How
much larger depends on the batch's noise, and so on its size. So does the number of iterations.

B⁻¹ is the Kronecker preconditioner, and γ the step size. Tensors come by *bucket*: a stack of
parameters of one shape.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..closure.batch import BatchModel
from ..numerics import batched_dot
from . import preconditioner, tuning
from .buckets import Bucket
from .collectives import run_alone
from .step_size import Coefficients


class Solution(NamedTuple):
    """What replaces the preconditioned gradients of one step."""

    p: list[Tensor]  # u/c for each bucket: (parameters, rows, columns).
    g_dot_p: list[Tensor]  # For each bucket: (parameters,).
    gamma_factor: float  # It multiplies every γ in this step.
    halvings: int  # How often γ was halved to make the system positive definite.
    products: int  # How many products with H the solves took.


def gamma_factor(samples: int) -> float:
    """Return the factor by which γ is larger than without H, for a batch of so many samples."""
    factor = (samples / tuning.SOLVED_GAMMA_SAMPLES) ** tuning.SOLVED_GAMMA_POWER
    return float(min(max(1.0, factor), tuning.LARGEST_SOLVED_GAMMA))


def iteration_limit(batch: BatchModel) -> int:
    """Return the most iterations of a solve. Without a tolerance, it takes just so many."""
    if batch.tolerance is not None:
        return batch.max_iterations or tuning.ITERATIONS_FOR_A_TOLERANCE
    doublings = int(math.log2(max(1.0, batch.sample_count / tuning.SMALL_BATCH)))
    usual = min(tuning.LEAST_ITERATIONS + doublings, tuning.MOST_ITERATIONS)
    return min(usual, batch.max_iterations or usual)


def solve(
    batch: BatchModel, coefficients: dict[Bucket, Coefficients], usual_p: Sequence[Tensor]
) -> Solution:
    """Solve the system, and halve γ while it is not positive definite.

    If no γ helps, as when H is not finite, the result is the usual step.
    """
    system = _System(batch, coefficients, usual_p)
    for halvings in range(tuning.MOST_SOLVES):
        factor = gamma_factor(batch.sample_count) / 2**halvings
        u, is_definite = system.conjugate_gradients(factor)
        if bool(is_definite):
            return system.solution(system.as_directions(u, factor), factor, halvings)
        if not bool(u.isfinite().all()):
            break
    return system.solution(list(usual_p), 1.0, 0)


class _System:
    """The system of one step, on flat vectors. An entry without a gradient stays out of it."""

    def __init__(
        self, batch: BatchModel, coefficients: dict[Bucket, Coefficients], usual_p: Sequence[Tensor]
    ) -> None:
        """Flatten the system. `usual_p` is B⁻¹g for each bucket, in the order of `coefficients`."""
        self._batch = batch
        self._buckets = list(coefficients)
        self._spans = {slot.parameter: slot.span for slot in batch.layout.slots}
        self._lengths = [own.gradient_length for own in coefficients.values()]  # The c's.
        self._is_free = batch.gradient != 0  # The entries that take part in the system.
        if batch.masked_entries is not None:
            self._is_free &= ~batch.masked_entries
        self._gradient = batch.gradient * self._is_free
        self._usual_step = self._scaled_and_flat(usual_p)
        self._products = 0

    def conjugate_gradients(self, factor: float) -> tuple[Tensor, Tensor]:
        """Solve with every c multiplied by `factor`.

        Return u, and whether the system was finite and clearly positive along every direction.
        """
        residual = self._gradient
        direction = factor * self._usual_step
        damped = residual  # B/c times the direction.
        square = residual @ direction  # The residual's squared norm under the preconditioner.
        first_square = square
        u = torch.zeros_like(residual)
        is_definite = torch.ones_like(square, dtype=torch.bool)
        for remaining in reversed(range(iteration_limit(self._batch))):
            image = self._product(direction).add_(damped)
            curvature = direction @ image
            # Once the residual is down to rounding error, further iterations change nothing.
            is_solved = square <= torch.finfo(u.dtype).eps ** 2 * first_square
            least = tuning.LEAST_CURVATURE * (direction @ damped)
            is_definite &= is_solved | ((curvature > least) & curvature.isfinite())
            length = (square / curvature).where(~is_solved, 0)
            u.addcmul_(direction, length)
            if not remaining:
                break
            residual = torch.addcmul(residual, image, length, value=-1)
            preconditioned = self._precondition(residual).mul_(factor)
            previous_square = square
            square = residual @ preconditioned
            if self._has_finished(square, first_square, is_definite):
                break
            ratio = (square / previous_square).where(~is_solved, 0)
            direction = preconditioned.addcmul_(direction, ratio)
            damped = torch.addcmul(residual, damped, ratio)
        return u, is_definite

    def _has_finished(self, square: Tensor, first_square: Tensor, is_definite: Tensor) -> bool:
        """Tell whether CG has met the user's tolerance, or found the system indefinite.

        The host waits for the device to tell that. Without a tolerance, the answer is always no.
        """
        tolerance = self._batch.tolerance
        if tolerance is None:
            return False
        least = max(tolerance, torch.finfo(square.dtype).eps) ** 2
        return not bool(is_definite & (square > least * first_square))

    def as_directions(self, u: Tensor, factor: float) -> list[Tensor]:
        """Divide the solution by each tensor's c, which gives what stands in for B⁻¹g."""
        pairs = zip(self._stacks(u), self._lengths, strict=True)
        return [stack.div_(factor * length).nan_to_num_(0, 0, 0) for stack, length in pairs]

    def solution(self, p: list[Tensor], factor: float, halvings: int) -> Solution:
        """Make the `Solution` for these directions, with each tensor's ⟨g, p⟩."""
        pairs = zip(self._stacks(self._gradient), p, strict=True)
        g_dot_p = [batched_dot(g, own.to(g.dtype)) for g, own in pairs]
        return Solution(p, g_dot_p, factor, halvings, self._products)

    def _product(self, v: Tensor) -> Tensor:
        """Return Hv on the entries that have a gradient, and count the product."""
        self._products += 1
        return self._batch.product(v) * self._is_free

    def _precondition(self, v: Tensor) -> Tensor:
        """Return c·B⁻¹v."""
        pairs = zip(self._buckets, self._stacks(v), strict=True)
        solved = (run_alone(preconditioner.precondition(bucket, stack)) for bucket, stack in pairs)
        return self._scaled_and_flat(solved)

    def _scaled_and_flat(self, stacks: Iterable[Tensor]) -> Tensor:
        """Multiply each bucket's matrices by their c's, and join them to one vector."""
        pieces: dict[Tensor, Tensor] = {}
        for bucket, stack, length in zip(self._buckets, stacks, self._lengths, strict=True):
            pieces.update(zip(bucket.parameters, stack * length, strict=True))
        layout = self._batch.layout
        return layout.flatten(map(pieces.get, layout.parameters)).mul_(self._is_free)

    def _stacks(self, v: Tensor) -> list[Tensor]:
        """Copy a flat vector into each bucket's matrices."""
        stacks = []
        for bucket in self._buckets:
            pieces = [v[self._spans[parameter]] for parameter in bucket.parameters]
            stacks.append(torch.stack(pieces).view(bucket.shape).to(bucket.dtype))
        return stacks
