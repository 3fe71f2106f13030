"""One Kronecker factor of a weight's Fisher matrix, over its rows or over its columns.

A factor is a diagonal and the correlations: all of them where that is cheap, and otherwise a few
strong directions. The diagonal gets about the inverse root, as under Adam. The correlations get the
paper's damped inverse, which takes out stiff directions and does not amplify weak ones.
Tensors have a stack as their first dimension.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import Noise, identity
from . import tuning
from .shards import Axes, Part, Work

DENSE = 128  # Up to this width, a dense factor costs no more time than a low-rank one.
NAMES = ("squares", "density", "scales", "sketch", "inverse", "strong", "whitening")


def shapes(width: int, rank: int) -> dict[str, tuple[int, int]]:
    """Of a factor's tensors. `rank` counts its directions, and is `width` for a dense one."""
    found = {"squares": 1, "scales": 1} | ({"density": 1} if width <= DENSE else {})
    if rank == width:
        found |= {"sketch": width, "inverse": width}
    elif rank:
        found |= {"sketch": rank, "strong": rank, "whitening": 1}
    return {name: (width, columns) for name, columns in found.items()}


def fresh(name: str, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """One of those tensors before any measurement. Together they make the identity."""
    if name == "strong":  # Its directions start the sketch, and its size takes nothing out.
        return Noise(0, like).signs(*shape) * torch.finfo(like.dtype).eps
    if name == "inverse":
        return identity(shape[0], like)
    return like.new_ones(shape) if name in ("scales", "whitening") else like.new_zeros(shape)


def _eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """On the host, where small problems are quicker and every device can have them solved."""
    values, vectors = torch.linalg.eigh(matrices.cpu().double())
    return values.to(matrices)[..., None, :].clamp_(min=0), vectors.to(matrices)


class Inversion(NamedTuple):
    """How the running means become an inverse."""

    unseen: float  # Damps the correlations, since the first few samples miss most directions.
    damping: float  # Of the diagonal, as a share of its mean.
    least_input: float = 0.0  # Of the mean square, for the data's columns, which have any units.
    exponent: float = 1.0  # Of the inverse.
    stiffness: float = 1.0  # Scales the level above which a direction counts as stiff.

    def power(self, values: Tensor, trace: Tensor) -> Tensor:
        """What the correlations' eigenvalues become."""
        damping = tuning.WEAK_LEVEL + self.unseen + self.stiffness * tuning.STIFF_SHARE * trace
        return (values + damping) ** -self.exponent


class Factor:
    """A diagonal. Its attributes are tensors of the state, which change in place."""

    squares: Tensor
    density: Tensor
    scales: Tensor
    sketch: Tensor

    def __init__(self, tensors: dict[str, Tensor], part: Part) -> None:
        self.tensors, self.part, self.width = tensors, part, tensors["squares"].shape[1]
        vars(self).update(tensors)

    def solve(self, g: Tensor, out: Tensor | None = None) -> Work[Tensor]:
        """For a `g` with this side first. `out` is memory that may be used, and may be `g`."""
        yield from ()
        return torch.mul(g, self.part.of(self.scales), out=out)

    def moments(self, samples: Tensor, across: Axes = ()) -> Work[Tensor]:
        """Squares, and then the sketch, of width × count samples. Those of parts add up."""
        found = torch.linalg.vector_norm(samples, dim=-1, keepdim=True).square_()
        if "sketch" in self.tensors:
            yield (probed := self._probed(samples)), self.part.axes
            found = torch.cat([found, samples @ probed.mT], -1)
        yield (found := self.part.spread(found, self.width)), self.part.axes + across
        return found

    def _probed(self, samples: Tensor) -> Tensor:
        return self.part.spread(samples, self.width)

    def blend(self, moments: Tensor, weight: float) -> None:
        """Into the running means, scaled so that the mean diagonal is 1."""
        moments = moments * moments[..., :1].mean(-2, True).reciprocal_().nan_to_num_(0, 0, 0)
        self.squares.lerp_(moments[..., :1], weight)
        if "density" in self.tensors:
            self.density.lerp_(moments[..., :1].sign(), weight)
        if "sketch" in self.tensors:
            self.sketch.lerp_(moments[..., 1:], weight)

    def invert(self, how: Inversion, over_inputs: bool) -> None:
        """Work out what `solve` needs from the running means."""
        units = torch.ones_like(self.squares)
        if over_inputs:
            # A root would only halve the effect of an input's unit, so outliers are scaled down.
            units = (tuning.LARGEST_INPUT / self.squares).clamp_(max=1)
        if over_inputs and how.least_input:
            # An input that is small because it is rare, or only rounding error, stays so.
            floor = torch.finfo(units.dtype).eps ** 1.5
            larger = (how.least_input / (self.squares + floor)).clamp_(min=1)
            units *= larger.where(self.density > 1 - tuning.WEIGHT, 1)
        units = (units / (units * self.squares).mean(-2, keepdim=True)).nan_to_num_(1, 1, 1)
        root = (units * self.squares + how.damping).rsqrt_()
        self._invert(units.sqrt_() * root, units * root.sqrt(), how)

    def _invert(self, whitening: Tensor, outer: Tensor, how: Inversion) -> None:
        """`whitening` turns moments into correlations. The inverse is outer·power(those)·outer."""
        torch.square(outer, out=self.scales)


def _product(left: Tensor, right: Tensor) -> Tensor:
    """In the memory order of `right`, so that no step has to transpose a gradient."""
    return torch.bmm(left, right) if right.is_contiguous() else torch.bmm(right.mT, left.mT).mT


class DenseFactor(Factor):
    inverse: Tensor

    def solve(self, g: Tensor, out: Tensor | None = None) -> Work[Tensor]:
        yield (whole := self._probed(g)), self.part.axes
        return _product(self.part.of(self.inverse), whole)

    def _invert(self, whitening: Tensor, outer: Tensor, how: Inversion) -> None:
        values, vectors = _eigh(self.sketch * whitening * whitening.mT)
        vectors, powers = vectors * outer, how.power(values, values.sum(2, keepdim=True))
        torch.bmm(vectors * powers, vectors.mT, out=self.inverse)


class LowRankFactor(Factor):
    """A Nyström sketch follows the strong directions, by a power iteration at each inversion."""

    strong: Tensor
    whitening: Tensor

    def solve(self, g: Tensor, out: Tensor | None = None) -> Work[Tensor]:
        strong = self.part.of(self.strong)
        yield (along := _product(strong.mT, g)), self.part.axes
        p = yield from super().solve(g, out)
        pair = (p, strong, along) if p.is_contiguous() else (p.mT, along.mT, strong.mT)
        Tensor.baddbmm_(*pair, alpha=-1)
        return p

    def _probes(self) -> Tensor:
        """The sketch is the moments times these."""
        basis = self.strong * self.scales.rsqrt()
        return basis.div_(torch.linalg.vector_norm(basis, dim=1, keepdim=True)).mul_(self.whitening)

    def _probed(self, samples: Tensor) -> Tensor:
        return _product(self.part.of(self._probes()).mT, samples)

    def _invert(self, whitening: Tensor, outer: Tensor, how: Inversion) -> None:
        # With a shift, a sketch of low rank keeps its other directions. Rounding errors would
        # choose them otherwise, and replicas would drift apart.
        probes, shift = self._probes() / whitening, tuning.WEAK_LEVEL
        images = whitening * self.sketch + shift * probes
        values, vectors = _eigh(probes.mT @ images)
        epsilon = torch.finfo(values.dtype).eps
        root = images @ (vectors * values.maximum(epsilon * values[..., -1:]).rsqrt())
        values, vectors = _eigh(root.mT @ root)
        basis = root @ (vectors * values.clamp_(min=shift).rsqrt())
        values -= shift
        torch.div(basis * values, self.whitening.copy_(whitening), out=self.sketch)
        trace = (self.squares * whitening.square()).sum(1, keepdim=True)
        rest = (trace - values.sum(2, keepdim=True)).clamp_(min=0) / (self.width - values.shape[2])
        level = how.power(rest, trace)
        relief = (level - how.power(values, trace)).clamp_(min=epsilon).sqrt_()
        torch.mul(basis * outer, relief, out=self.strong)
        torch.mul(outer.square(), level, out=self.scales)


def from_tensors(tensors: dict[str, Tensor], part: Part) -> Factor:
    kind = DenseFactor if "inverse" in tensors else LowRankFactor if "strong" in tensors else Factor
    return kind(tensors, part)
