"""Solves with H + λB by the diagonal blocks of a sparse curvature H.

B is the metric, and λ the damping. A block is a few parameters that belong together, such as one
row of a tensor. If the loss is a sum of independent (*separate*) fits, H has nothing outside its
diagonal blocks, so solving with them is exact. Otherwise they precondition conjugate gradients
(CG). Batches of blocks have the shape (blocks, width, width), and their parameters x and gradients
g (blocks, width).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...graph.sparse_products import compress_for_products
from ...numerics import identity, solve_with_cholesky, upcast
from ..curvatures.sparse import SparseCurvature
from ..metrics.base import MetricAtPoint
from .base import System
from .krylov import Accuracy, conjugate_gradients


class BlockSystem(System):
    """The solver for a sparse H. B must be diagonal, and `metric_diagonals` has it by blocks."""

    curvature: SparseCurvature

    def __init__(
        self, curvature: SparseCurvature, metric: MetricAtPoint, accuracy: Accuracy
    ) -> None:
        super().__init__(curvature, metric)
        self.name = "direct" if curvature.pattern.is_separate else "cg"
        self._tolerance, self._max_iterations = accuracy
        # Narrow blocks are padded. Ones there keep the damped blocks positive definite.
        self.metric_diagonals = curvature.pattern.gather(metric.diagonal(), padding=1.0)

    def inverse(self, damping: float, vector: Tensor) -> Tensor | None:
        """Return (H + λB)⁻¹·vector by CG, with the inverses of the blocks as preconditioner."""
        preconditioner = self._block_inverse(damping, like=vector)
        if preconditioner is None:
            return None
        damping_diagonal = damping * self.metric.diagonal()

        def damped_product(v: Tensor) -> Tensor:
            return self.curvature.product(v).addcmul_(damping_diagonal, v)

        return conjugate_gradients(
            damped_product, preconditioner.matmul, vector, self._tolerance, self._max_iterations
        )

    def step_each_block(self, dampings: Tensor, g: Tensor) -> Tensor:
        """Return where each block's own step leads, within any bounds.

        Each block has its own λ in `dampings`, of the shape (blocks,), and its own row of `g`.
        """
        gather = self.curvature.pattern.gather
        start = self.curvature.point
        penalty = start.objective.composite_term
        box = None
        if penalty is not None:
            box = Box(low=gather(penalty.low), high=gather(penalty.high))
        learning_rates = start.objective.layout.option_per_entry("lr")
        if isinstance(learning_rates, Tensor):
            learning_rates = gather(learning_rates, padding=1.0)
        matrices = self._damped_blocks(dampings[:, None])
        return solve_blocks(matrices, g, gather(start.x), box, learning_rates)

    def _damped_blocks(self, damping: float | Tensor) -> Tensor:
        """Return the diagonal blocks of H + λB, for one λ or a column with one for each block."""
        return upcast(self.curvature.blocks) + (damping * self.metric_diagonals).diag_embed()

    def _block_inverse(self, damping: float, like: Tensor) -> Tensor | None:
        """Return the inverses of the damped blocks as one sparse (parameters, parameters) matrix.

        Return None if a block is not positive definite.
        """
        pattern = self.curvature.pattern
        factors, failures = torch.linalg.cholesky_ex(self._damped_blocks(damping))
        if failures.any():
            return None
        width = factors.shape[1]
        inverses = solve_with_cholesky(factors[:, None], identity(width, factors)).to(like)
        row_of_each_parameter = inverses.flatten(0, 1)[pattern.entry_positions]
        block_of_each_parameter = pattern.entry_positions // width
        return compress_for_products(
            pattern.sparse_matrix(row_of_each_parameter[:, None], block_of_each_parameter[:, None])
        )


class Box(NamedTuple):
    """The lower and upper bounds of each block's entries, with the shape (blocks, width)."""

    low: Tensor
    high: Tensor

    def is_held_at_bound(self, x: Tensor, g: Tensor) -> Tensor:
        """Tell which entries lie at a bound that descent along −g pushes them against."""
        return ((x <= self.low) & (g > 0)) | ((x >= self.high) & (g < 0))


def solve_blocks(
    matrices: Tensor,
    g: Tensor,
    x: Tensor,
    box: Box | None,
    rates: float | Tensor = 1.0,
    is_definite: bool = False,
) -> Tensor:
    """Return x − rates·matrix⁻¹g for each block, where `rates` are the learning rates.

    An entry that would leave the `box` is held at its bound, and the others are solved for again.
    A block whose matrix is not positive definite gets NaN. A caller that knows that each matrix
    `is_definite` spares that test.
    """
    solve = _solve_by_lu if is_definite else _solve_by_cholesky
    if box is None:
        steps = solve(matrices, g)
        if isinstance(rates, Tensor):
            return x - rates * steps
        return x.sub(steps, alpha=rates)

    y = x
    is_free = ~box.is_held_at_bound(x, g)
    width = x.shape[1]
    for _ in range(width):  # Each round but the last holds at least one more entry.
        # A held entry gets a row and column of the identity and a gradient of zero, so it stays.
        is_free_pair = is_free[:, None] & is_free[..., None]
        free_matrices = matrices * is_free_pair + (~is_free).diag_embed()
        gradient_at_y = g + (matrices * ((y - x) / rates)[:, None]).sum(2).to(g)
        unbounded = y - rates * solve(free_matrices, gradient_at_y * is_free)
        y = unbounded.clamp(box.low, box.high)
        is_outside = (unbounded < box.low) | (unbounded > box.high)
        if not is_outside.any():
            break
        is_free = is_free & ~is_outside
    return y


def _solve_by_lu(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Solve a batch of systems in one operation, without a test of definiteness."""
    solutions: Tensor = torch.linalg.solve_ex(matrices, vectors)[0]
    return solutions


def _solve_by_cholesky(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Solve a batch of systems. One that is not positive definite gets NaN."""
    factors, failures = torch.linalg.cholesky_ex(matrices)
    solutions = solve_with_cholesky(factors, vectors)
    return solutions.masked_fill_(failures.bool()[:, None], math.nan)
