"""One damped Kronecker factor, in a form that is cheap to apply."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..numerics import Noise, identity, widest


@dataclass(frozen=True)
class Damping:
    """How the factors are made safe to invert.

    Attributes:
        inputs: An input factor gets this multiple of its mean diagonal.
        outputs: The same for an output factor.
        own: An input factor also gets this multiple of its own diagonal.
        learned: The share of `inputs` and `own` for a layer whose inputs are not data.
        learned_floor: Each input of such a layer gets at least this share of `inputs`. A small one
            would otherwise get a huge weight, and the next step can make it large.
        rank: A factor over five times as wide keeps only this many directions, and a diagonal.
            Heavy damping has flattened the others anyway.
    """

    inputs: float
    outputs: float
    own: float = 0.0
    learned: float = 1.0
    learned_floor: float = 0.0
    rank: int | None = None


def diagonal_of(factor: Tensor) -> Tensor:
    return factor if factor.ndim == 1 else factor.diagonal()


class Side:
    """A diagonal factor. Methods multiply a matrix from the left or from the right."""

    def __init__(self, diagonal: Tensor) -> None:
        self.diagonal = diagonal

    def _scaled(self, matrix: Tensor, entries: Tensor, left: bool) -> Tensor:
        return matrix * (entries[:, None] if left else entries)

    def multiply(self, matrix: Tensor, left: bool) -> Tensor:
        return self._scaled(matrix, self.diagonal, left)

    def solve(self, matrix: Tensor, left: bool) -> Tensor:
        return matrix / (self.diagonal[:, None] if left else self.diagonal)


class _Dense(Side):
    def __init__(self, damped: Tensor, root: Tensor) -> None:
        super().__init__(damped.diagonal())
        self._damped = damped
        self._inverse = torch.cholesky_inverse(root).to(damped.dtype).contiguous()

    def multiply(self, matrix: Tensor, left: bool) -> Tensor:
        return self._damped @ matrix if left or matrix.ndim == 1 else matrix @ self._damped

    def solve(self, matrix: Tensor, left: bool) -> Tensor:
        return self._inverse @ matrix if left or matrix.ndim == 1 else matrix @ self._inverse


class _LowRank(Side):
    """WWᵀ + D, from a Nyström sketch, with the true diagonal. Woodbury's formula inverts it."""

    def __init__(self, factor: Tensor, added: Tensor, rank: int) -> None:
        super().__init__(factor.diagonal() + added)
        unit, level = identity(rank, factor), added.mean()
        basis = torch.linalg.qr(factor @ Noise(0, factor).signs(len(factor), rank)).Q
        image = factor @ basis
        self._strong = _divided(image, basis.T @ image + 1e-2 * level * unit)
        self._rest = (factor.diagonal() - self._strong.square().sum(1)).clamp(min=0) + added
        scaled = self._strong / self._rest[:, None]
        self._relief = _divided(scaled, unit + self._strong.T @ scaled)

    def _combined(
        self, matrix: Tensor, left: bool, entries: Tensor, w: Tensor, sign: int
    ) -> Tensor:
        scaled = self._scaled(matrix, entries, left)
        first, second = (w, w.T @ matrix) if left else (matrix @ w, w.T)
        if matrix.ndim == 2:
            return scaled.addmm_(first, second, alpha=sign)
        return scaled.add_(first @ second, alpha=sign)

    def multiply(self, matrix: Tensor, left: bool) -> Tensor:
        return self._combined(matrix, left, self._rest, self._strong, 1)

    def solve(self, matrix: Tensor, left: bool) -> Tensor:
        return self._combined(matrix, left, 1 / self._rest, self._relief, -1)


def _divided(columns: Tensor, core: Tensor) -> Tensor:
    """W with WWᵀ = columns·core⁻¹·columnsᵀ, or zeros if rounding left `core` indefinite."""
    root, failed = torch.linalg.cholesky_ex(core)
    divided = torch.linalg.solve_triangular(root.T, columns, upper=True, left=False)
    return torch.where(failed == 0, divided, 0)


def damped_side(
    factor: Tensor,
    mean: float,
    own: float = 0.0,
    ridge: Tensor | float = 0.0,
    rank: int | None = None,
    density: Tensor | None = None,
    share: Tensor | float = 1.0,
    least: Tensor | float = 0.0,
) -> Side:
    """A matrix or a diagonal, plus `share` of the multiples of its mean and own diagonal."""
    diagonal = diagonal_of(factor)
    level = diagonal.mean()
    # A layer that no signal reaches yet is treated as the last one.
    level = torch.where(level > torch.finfo(level.dtype).tiny ** 0.5, level, 1 / len(factor))
    floor = level
    if density is not None:
        # An input that is small because it is rare needs the damping. One in small units does not.
        floor = torch.where(density > 0.5, (10 * diagonal).clamp(least * level, level), level)
    added = share * (own * diagonal + mean * floor) + ridge
    added = torch.where(diagonal > 0, added, added.clamp(min=1e-2 * level))
    if factor.ndim == 1:
        return Side(diagonal + added)
    if rank is not None and len(factor) > 5 * rank:
        return _LowRank(factor, added, rank)
    damped = factor + added.diag()
    root, failed = torch.linalg.cholesky_ex(damped if mean > 1e-3 else widest(damped))
    # Rounding can leave a factor indefinite.
    return Side(diagonal + added) if failed else _Dense(damped, root)
