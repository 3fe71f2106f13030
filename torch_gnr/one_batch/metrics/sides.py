"""One damped Kronecker factor, in a form that is cheap to apply."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...numerics import inverse_from_root, widest


@dataclass(frozen=True)
class Damping:
    """How the factors are made safe to invert.

    Attributes:
        inputs: An input factor gets this multiple of its mean diagonal.
        outputs: The same for an output factor.
        own: An input factor also gets this multiple of its own diagonal.
    """

    inputs: float
    outputs: float
    own: float = 0.0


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
        self._inverse = inverse_from_root(root).to(damped.dtype).contiguous()

    def multiply(self, matrix: Tensor, left: bool) -> Tensor:
        return self._damped @ matrix if left or matrix.ndim == 1 else matrix @ self._damped

    def solve(self, matrix: Tensor, left: bool) -> Tensor:
        return self._inverse @ matrix if left or matrix.ndim == 1 else matrix @ self._inverse


def damped_side(
    factor: Tensor,
    mean: float,
    own: float = 0.0,
    ridge: Tensor | float = 0.0,
    density: Tensor | None = None,
) -> Side:
    """A matrix or a diagonal, plus the multiples of its mean and own diagonal."""
    diagonal = diagonal_of(factor)
    level = diagonal.mean()
    # A layer that no signal reaches yet is treated as the last one.
    level = torch.where(level > torch.finfo(level.dtype).tiny ** 0.5, level, 1 / len(factor))
    floor = level
    if density is not None:
        # An input that is small because it is rare needs the damping. One in small units does not.
        floor = torch.where(density > 0.5, (10 * diagonal).clamp(max=level), level)
    added = own * diagonal + mean * floor + ridge
    added = torch.where(diagonal > 0, added, added.clamp(min=1e-2 * level))
    if factor.ndim == 1:
        return Side(diagonal + added)
    damped = factor + added.diag()
    root, failed = torch.linalg.cholesky_ex(damped if mean > 1e-3 else widest(damped))
    # Rounding can leave a factor indefinite.
    return Side(diagonal + added) if failed else _Dense(damped, root)
