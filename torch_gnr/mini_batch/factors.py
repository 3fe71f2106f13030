"""One Kronecker factor of a weight's Fisher matrix, over its rows or over its columns.

A factor is a diagonal and the correlations: all of them where that is cheap, and otherwise a few
strong directions. The diagonal gets about the inverse root, as under Adam. The correlations get the
paper's damped inverse, which takes out stiff directions and does not amplify weak ones.
Tensors may have a stack as their first dimension.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics import Noise, identity
from . import tuning

DENSE = 4 * tuning.RANK  # Up to this width, a dense factor costs as much as a low-rank one.


def _eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """On the host, where small problems are quicker and every device can have them solved."""
    values, vectors = torch.linalg.eigh(matrices.cpu().double())
    return values.to(matrices)[..., None, :].clamp_(min=0), vectors.to(matrices)


class Inversion(NamedTuple):
    """How the running means become an inverse.

    Attributes:
        unseen: More damping, since the first few samples miss most directions.
        damping: Of the diagonal, as a share of its mean.
        reads_data: Whether the factor is over the data's own columns, which have any units.
    """

    unseen: float
    damping: float
    reads_data: bool = False

    def power(self, values: Tensor, trace: Tensor) -> Tensor:
        """What the correlations' eigenvalues become."""
        return (values + (tuning.WEAK_LEVEL + self.unseen + tuning.STIFF_SHARE * trace)) ** -1


class Factor:
    """The identity. A subclass's attributes are tensors of the state, and change in place."""

    def __init__(self, side: str, tensors: dict[str, Any]) -> None:
        self._left = side == "row"
        vars(self).update(
            {k.removeprefix(f"{side}_"): v for k, v in tensors.items() if k.startswith(side)}
        )

    @classmethod
    def shapes(cls, width: int) -> dict[str, tuple[int, int]]:
        return {}

    def solve(self, g: Tensor) -> Tensor:
        return g

    def moments(self, samples: Tensor) -> list[Tensor]:
        """Of width × count samples. Those of several parts add up."""
        return []

    def blend(self, moments: list[Tensor], weight: float) -> None:
        """Into the running means, scaled so that the mean diagonal is 1."""

    def invert(self, how: Inversion) -> None:
        """Work out what `solve` needs from the running means."""

    def reached(self, width: int) -> Tensor | int:
        """How many of the rows or columns have had a gradient."""
        return width


class DiagonalFactor(Factor):
    squares: Tensor
    density: Tensor
    scales: Tensor

    @classmethod
    def shapes(cls, width: int) -> dict[str, tuple[int, int]]:
        return dict.fromkeys(("squares", "density", "scales"), (width, 1))

    def solve(self, g: Tensor) -> Tensor:
        return g * (self.scales if self._left else self.scales.mT)

    def reached(self, width: int) -> Tensor:
        return self.squares.count_nonzero((1, 2))

    def moments(self, samples: Tensor) -> list[Tensor]:
        return [samples.square().sum(-1, keepdim=True)]

    def blend(self, moments: list[Tensor], weight: float) -> None:
        unit = moments[0].mean(-2, keepdim=True).reciprocal_().nan_to_num_(0, 0, 0)
        self.density.lerp_(moments[0].sign(), weight)
        for name, new in zip(("squares", "sketch"), moments, strict=False):
            getattr(self, name).lerp_(new * unit, weight)

    def invert(self, how: Inversion) -> None:
        units = torch.ones_like(self.squares)
        if not self._left:
            # A root would only halve the effect of an input's unit, so outliers are scaled down.
            units = (tuning.LARGEST_INPUT / self.squares).clamp_(max=1)
        if how.reads_data:
            # An input that is small because it is rare, or only rounding error, stays so.
            floor = torch.finfo(units.dtype).eps ** 1.5
            larger = (tuning.LARGEST_INPUT * (self.squares + floor)).reciprocal_().clamp_(min=1)
            units *= larger.where(self.density > 1 - tuning.WEIGHT, 1)
        units = (units / (units * self.squares).mean(-2, keepdim=True)).nan_to_num_(1, 1, 1)
        root = (units * self.squares + (how.damping + how.unseen)).rsqrt_()
        self._invert(units.sqrt_() * root, units * root.sqrt(), how)

    def _invert(self, whitening: Tensor, outer: Tensor, how: Inversion) -> None:
        """`whitening` turns moments into correlations. The inverse is outer·power(those)·outer."""
        torch.square(outer, out=self.scales)


class DenseFactor(DiagonalFactor):
    sketch: Tensor
    inverse: Tensor

    @classmethod
    def shapes(cls, width: int) -> dict[str, tuple[int, int]]:
        return super().shapes(width) | dict.fromkeys(("sketch", "inverse"), (width, width))

    def solve(self, g: Tensor) -> Tensor:
        return torch.bmm(self.inverse, g) if self._left else torch.bmm(g, self.inverse)

    def moments(self, samples: Tensor) -> list[Tensor]:
        products = samples @ samples.mT
        return [products.diagonal(0, -2, -1)[..., None], products]

    def _invert(self, whitening: Tensor, outer: Tensor, how: Inversion) -> None:
        values, vectors = _eigh(self.sketch * whitening * whitening.mT)
        vectors, powers = vectors * outer, how.power(values, values.sum(2, keepdim=True))
        torch.bmm(vectors * powers, vectors.mT, out=self.inverse)


class LowRankFactor(DiagonalFactor):
    """A Nyström sketch follows the strong directions, by a power iteration at each inversion."""

    probes: Tensor
    sketch: Tensor
    strong: Tensor

    @classmethod
    def shapes(cls, width: int) -> dict[str, tuple[int, int]]:
        tall = dict.fromkeys(("probes", "sketch", "strong"), (width, tuning.RANK))
        return super().shapes(width) | tall

    def solve(self, g: Tensor) -> Tensor:
        strong = self.strong
        pair = (
            (strong, torch.bmm(strong.mT, g)) if self._left else (torch.bmm(g, strong), strong.mT)
        )
        return super().solve(g).baddbmm_(*pair, alpha=-1)

    def moments(self, samples: Tensor) -> list[Tensor]:
        return [*super().moments(samples), samples @ (samples.mT @ self.probes)]

    def _invert(self, whitening: Tensor, outer: Tensor, how: Inversion) -> None:
        values, vectors = _eigh(self.probes.mT @ self.sketch)
        # The floor keeps a sketch of low rank from amplifying its own rounding errors.
        epsilon = torch.finfo(values.dtype).eps
        floor = torch.finfo(torch.float32).eps ** 0.5 * values[..., -1:] + epsilon
        root = whitening * self.sketch @ (vectors * values.maximum(floor).rsqrt())
        values, vectors = (part.flip(2) for part in _eigh(root.mT @ root))
        basis = torch.linalg.qr((root @ vectors).cpu()).Q.to(root.device)
        torch.mul(basis, whitening, out=self.probes)
        torch.div(basis * values, whitening, out=self.sketch)
        trace = (self.squares * whitening.square()).sum(1, keepdim=True)
        rest = ((trace - values.sum(2, keepdim=True)) / (len(basis[0]) - tuning.RANK)).clamp(min=0)
        level = how.power(rest, trace)
        relief = (level - how.power(values, trace)).clamp_(min=0).sqrt_()
        torch.mul(basis * outer, relief, out=self.strong)
        torch.mul(outer.square(), level, out=self.scales)


def is_table(rows: int, columns: int) -> bool:
    """Far taller than any layer. Its rows are looked up apart, and few of its columns matter."""
    return rows > max(DENSE, tuning.RANK * columns // 2)


def kinds(rows: int, columns: int, metric: str) -> dict[str, type[Factor]]:
    """For each side of a matrix."""

    def kind(width: int) -> type[Factor]:
        if metric == "identity" or width == 1:
            return Factor
        if metric == "diagonal" or min(rows, columns) == 1 or is_table(rows, columns):
            return DiagonalFactor
        return DenseFactor if width <= DENSE else LowRankFactor

    return {"row": kind(rows), "column": kind(columns)}


def fresh(key: str, shape: tuple[int, int], like: Tensor) -> Tensor:
    """A tensor of the state before any measurement. Together they make the identity."""
    if key.endswith("probes"):
        return Noise(0, like).signs(*shape) / shape[0] ** 0.5
    if key.endswith("inverse"):
        return identity(shape[0], like)
    return like.new_ones(shape) if key.endswith("scales") else like.new_zeros(shape)


KEYS = [
    f"{side}_{name}"
    for side in ("row", "column")
    for name in DenseFactor.shapes(1) | LowRankFactor.shapes(1)
]
