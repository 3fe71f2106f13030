"""One Kronecker factor of a weight's Fisher matrix, over its rows or over its columns.

A factor applies the preconditioner

    P = D (I + C/δ)⁻¹ D.

D is diagonal. D² is about the inverse root of the mean squares, as under Adam. C is the moving
average of the covariance of the samples after D, scaled to a mean diagonal of 1. The heavily damped
inverse, with the damping δ, shrinks the few *stiff* directions, in which C is large. It does not
amplify the others.

A factor's *width* is the length of its side. The *samples* are vectors of that length: the columns
or rows of a gradient, or a layer's inputs or its outputs' gradients (see `fisher.py`).

Up to `tuning.DENSE_WIDTH`, a factor keeps all of C. A wider one keeps a Nyström approximation
C ≈ SSᵀ, and each update is one power iteration. Neither needs an eigendecomposition, so an update
never waits for the device.

The first dimension of every tensor counts the parameters of a *bucket*, a stack of parameters of
one shape. The *probes* are the vectors that an update multiplies the new covariance by. A method
that returns `Reducing` is a generator, which yields what must be summed over the shards.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import Noise, identity
from . import tuning
from .collectives import MeshDims, Reducing, Shard

TENSOR_NAMES = ("squares", "density", "scales", "covariance", "inverse", "root", "correction")
_SHIFT = 0.03  # Added to C along the probes, so that directions without a sample stay defined.
_JITTER = 32  # Rounding units that are added to a diagonal, so that Cholesky succeeds.
_ROUNDING_POWER = 1.5  # A relative mean square under eps to this power may be rounding error.


def tensor_shapes(width: int, rank: int) -> dict[str, tuple[int, int]]:
    """Give the shapes of a factor's tensors. `rank` is 0 for a diagonal and `width` for dense."""
    columns = {"squares": 1, "scales": 1}
    if width <= tuning.DENSE_WIDTH:
        columns["density"] = 1
    if rank == width:
        columns |= {"covariance": width, "inverse": width}
    elif rank:
        columns |= {"root": rank, "correction": rank}
    return {name: (width, count) for name, count in columns.items()}


def initial_tensor(name: str, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Make one of those tensors as it is before any update. Together they give P = I."""
    if name == "correction":  # Its columns are the first probes, and too small to change P.
        return Noise(0, like).signs(*shape) * torch.finfo(like.dtype).eps
    if name == "inverse":
        return identity(shape[0], like)
    return like.new_ones(shape) if name == "scales" else like.new_zeros(shape)


class UpdateSettings(NamedTuple):
    """How one measurement enters a factor."""

    weight: float | Tensor  # In the moving averages. A tensor has one for each parameter.
    diagonal_damping: float  # Added to the mean squares before their inverse root is taken.
    sample_damping: float  # Added to δ, since few samples miss directions.
    # Whether to rescale input features whose mean square is far above, or far below, the mean.
    shrinks_large_inputs: bool = False
    enlarges_small_inputs: bool = False


class Factor:
    """A diagonal factor, P = D². Its attributes are tensors of the state, changed in place."""

    # Each is (parameters, width, 1).
    squares: Tensor  # The moving average of the samples' mean squares, scaled to a mean of 1.
    density: Tensor  # The moving average of whether they were above zero.
    scales: Tensor  # D².

    def __init__(self, tensors: dict[str, Tensor], shard: Shard) -> None:
        """Take the tensors of `tensor_shapes` as attributes, without copying them."""
        self.tensors = tensors
        self.shard = shard
        self.width = tensors["squares"].shape[1]
        vars(self).update(tensors)

    def truncated(self, rank: int) -> "Factor":
        """View this factor with at most so many directions. Only a low-rank factor has any."""
        return self

    def update_from_earlier_moments(self, moments: Tensor, settings: UpdateSettings) -> None:
        """Update from moments that were measured before the factor's rank may have changed."""
        self.update(moments, settings)

    def precondition(self, g: Tensor) -> Reducing[Tensor]:
        """Return Pg as a new tensor, for a `g` of (parameters, this side, the other side)."""
        yield from ()
        return g * self.shard.select(self.scales)

    def multiply_rows(self, g: Tensor, out: Tensor) -> None:
        """Write Pg to `out`, for an unsharded `g` of (parameters, width, columns)."""
        torch.mul(g, self.scales, out=out)

    def multiply_columns(self, g: Tensor) -> Tensor:
        """Return gP, for an unsharded `g` of (parameters, rows, width)."""
        return g * self.scales.mT

    def moments(self, samples: Tensor, sample_dims: MeshDims = ()) -> Reducing[Tensor]:
        """Measure samples of (parameters, width, count), which are sharded over `sample_dims`.

        The result is (parameters, width, 1 + probes). Column 0 is the sums of squares, and the
        rest is the second moments times the probes. The moments of several sets of samples add up.
        """
        moments = torch.linalg.vector_norm(samples, dim=-1, keepdim=True).square_()
        probed = self._probed(samples)
        if probed is not None:
            yield probed, self.shard.mesh_dims
            moments = torch.cat([moments, torch.bmm(samples, probed.mT)], -1)
        moments = self.shard.pad(moments, self.width)
        yield moments, self.shard.mesh_dims + sample_dims
        return moments

    def update(self, moments: Tensor, settings: UpdateSettings) -> None:
        """Blend the moments into the moving averages, and renew P."""
        moments = (moments / moments[..., :1].mean(-2, keepdim=True)).nan_to_num_(0, 0, 0)
        squares = moments[..., :1]
        self.squares.lerp_(squares, settings.weight)
        if settings.enlarges_small_inputs:
            self.density.lerp_(squares.sign(), settings.weight)
        scales = self._new_scales(settings)
        if moments.shape[-1] > 1:
            trace = (squares * scales).mean(-2, keepdim=True)
            weight = trace.reciprocal_().mul_(settings.weight).nan_to_num_(0, 0)
            damping = tuning.BASE_DAMPING + tuning.WIDTH_DAMPING * self.width
            damping += settings.sample_damping
            self._update_covariance(moments[..., 1:] * weight, scales, settings.weight, damping)
        self.scales.copy_(scales)

    def _new_scales(self, settings: UpdateSettings) -> Tensor:
        """Compute D², the inverse root of the damped mean squares.

        That root alone would undo only half of an input feature's scale. So, if the settings ask
        for it, the mean squares that lie far from the mean are first multiplied by `units`.
        """
        if not settings.shrinks_large_inputs:
            return (self.squares + settings.diagonal_damping).rsqrt_()
        units = (tuning.LARGEST_INPUT / self.squares).clamp_(max=1)
        if settings.enlarges_small_inputs:
            # An input that is small because it is rare, or only rounding error, stays small.
            rounding = torch.finfo(units.dtype).eps ** _ROUNDING_POWER
            enlarged = (tuning.SMALLEST_INPUT / (self.squares + rounding)).clamp_(min=1)
            units *= enlarged.where(self.density > tuning.STEADY_INPUT, 1)
        units = (units / (units * self.squares).mean(-2, keepdim=True)).nan_to_num_(1, 1, 1)
        return units * (units * self.squares + settings.diagonal_damping).rsqrt_()

    def _probed(self, samples: Tensor) -> Tensor | None:
        """Return this shard's term of probesᵀ·samples. A diagonal factor has no probes."""
        return None

    def _update_covariance(
        self, weighted: Tensor, scales: Tensor, weight: float | Tensor, damping: float
    ) -> None:
        """Blend the second moments times the probes into C, and renew P for the damping δ.

        `weighted` is that product, (parameters, width, probes), normalised and already multiplied
        by `weight`. `scales` is the new D², and `self.scales` still the old one.
        """
        raise NotImplementedError


class DenseFactor(Factor):
    """A factor that keeps all of C. Its probes are the identity."""

    covariance: Tensor  # C: (parameters, width, width).
    inverse: Tensor  # P, of the same shape.

    def precondition(self, g: Tensor) -> Reducing[Tensor]:
        """Return Pg for this shard's rows. All of g is gathered for that."""
        whole = self.shard.pad(g, self.width)
        yield whole, self.shard.mesh_dims
        return _product(self.shard.select(self.inverse), whole)

    def multiply_rows(self, g: Tensor, out: Tensor) -> None:
        torch.bmm(self.inverse, g, out=out)

    def multiply_columns(self, g: Tensor) -> Tensor:
        return torch.bmm(g, self.inverse)

    def _probed(self, samples: Tensor) -> Tensor:
        return self.shard.pad(samples, self.width)

    def _update_covariance(
        self, weighted: Tensor, scales: Tensor, weight: float | Tensor, damping: float
    ) -> None:
        """Blend the moments into C and invert anew. Where Cholesky fails, P stays as it was."""
        diagonal = scales.sqrt()
        self.covariance.mul_(1 - weight).addcmul_(weighted * diagonal, diagonal.mT)
        unit = identity(self.width, diagonal)
        lower, failures = torch.linalg.cholesky_ex(unit.add(self.covariance, alpha=1 / damping))
        half = torch.linalg.solve_triangular(lower, unit * diagonal, upper=False)
        self.inverse.copy_(self.inverse.where(failures.bool()[:, None, None], half.mT.bmm(half)))


class LowRankFactor(Factor):
    """A factor that keeps the stiff directions of C, so that P = D² − UUᵀ."""

    root: Tensor  # S, where C ≈ SSᵀ: (parameters, width, rank).
    correction: Tensor  # U, of the same shape. Its columns are the next power iteration's probes.

    def truncated(self, rank: int) -> Factor:
        """View the first directions. The others stay in the state as they are."""
        first = {"root": self.root[..., :rank], "correction": self.correction[..., :rank]}
        return LowRankFactor(self.tensors | first, self.shard)

    def update_from_earlier_moments(self, moments: Tensor, settings: UpdateSettings) -> None:
        """Update from the moments of this factor's probes. With too few probes, do nothing."""
        columns = 1 + self.correction.shape[-1]
        if moments.shape[-1] >= columns:
            self.update(moments[..., :columns], settings)

    def precondition(self, g: Tensor) -> Reducing[Tensor]:
        """Return D²g − U(Uᵀg), in the memory order of g."""
        correction = self.shard.select(self.correction)
        along = _product(correction.mT, g)
        yield along, self.shard.mesh_dims
        p = g * self.shard.select(self.scales)
        if p.is_contiguous():
            return p.baddbmm_(correction, along, alpha=-1)
        return p.mT.baddbmm_(along.mT, correction.mT, alpha=-1).mT

    def multiply_rows(self, g: Tensor, out: Tensor) -> None:
        along = torch.bmm(self.correction.mT, g)
        torch.mul(g, self.scales, out=out).baddbmm_(self.correction, along, alpha=-1)

    def multiply_columns(self, g: Tensor) -> Tensor:
        along = torch.bmm(g, self.correction)
        return (g * self.scales.mT).baddbmm_(along, self.correction.mT, alpha=-1)

    def _probed(self, samples: Tensor) -> Tensor:
        return _product(self.shard.select(self.correction).mT, samples)

    def _update_covariance(
        self, weighted: Tensor, scales: Tensor, weight: float | Tensor, damping: float
    ) -> None:
        """Renew S and U by one power iteration.

        With probes Q and Y = CQ, Nyström's approximation is C ≈ Y(QᵀY)⁻¹Yᵀ.

        Woodbury's identity then gives (I + C/δ)⁻¹ = I − Y(YᵀY + δQᵀY)⁻¹Yᵀ.
        """
        diagonal = scales.sqrt()
        probes = self.correction / diagonal
        lengths = torch.linalg.vector_norm(probes, dim=-2, keepdim=True)
        probes /= lengths
        images = weighted * diagonal / lengths  # Y, once the next two lines have added to it.
        images.baddbmm_(self.root, (self.root.mT @ probes).mul_(1 - weight))
        images.add_(probes, alpha=_SHIFT)
        core = probes.mT @ images
        damped_core = torch.baddbmm(core, images.mT, images, beta=damping)
        root, has_root = _divide_by_cholesky(images, core)
        correction, has_correction = _divide_by_cholesky(images, damped_core)
        self.root.copy_(root.where(has_root, self.root))
        # The old correction must follow the new diagonal, or P would not be positive definite.
        old_correction = self.correction * self.scales.rsqrt()
        self.correction.copy_(correction.where(has_correction, old_correction) * diagonal)


def _divide_by_cholesky(matrices: Tensor, grams: Tensor) -> tuple[Tensor, Tensor]:
    """Return matrices·L⁻ᵀ where LLᵀ = grams, and whether each factorisation succeeded."""
    jittered = grams.clone()
    jittered.diagonal(0, -2, -1).mul_(1 + _JITTER * torch.finfo(grams.dtype).eps)
    lower, failures = torch.linalg.cholesky_ex(jittered)
    quotient = torch.linalg.solve_triangular(lower.mT, matrices, upper=True, left=False)
    return quotient, (failures == 0)[:, None, None]


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Multiply in the memory order of `right`, so that no step has to transpose a gradient."""
    return torch.bmm(left, right) if right.is_contiguous() else torch.bmm(right.mT, left.mT).mT


def from_tensors(tensors: dict[str, Tensor], shard: Shard) -> Factor:
    """Make the kind of factor that these tensors belong to."""
    if "inverse" in tensors:
        return DenseFactor(tensors, shard)
    return LowRankFactor(tensors, shard) if "root" in tensors else Factor(tensors, shard)
