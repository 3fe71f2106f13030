"""B for a stack of weights: the root of the batch gradients' running Fisher, as R ⊗ C.

R, over the rows, is diagonal. C, over the columns, is a diagonal and the correlations between the
columns: all of them where that is cheap, and otherwise a few strong directions. Each factor is
measured from gradients that the other has already whitened, and scaled to a mean eigenvalue of one.
Tensors have the stack as their first dimension.
"""

import torch
from torch import Tensor

from ..numerics import Noise, identity
from . import tuning


def _normalised(squares: Tensor) -> Tensor:
    """What each matrix must be multiplied by for these sums of squares to have a mean of one."""
    mean = squares.mean((1, 2), keepdim=True)
    return torch.where(mean > torch.finfo(mean.dtype).tiny, 1 / mean, 0)


def _eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """On the host, where small problems are quicker and every device can have them solved."""
    host = matrices.cpu()
    try:
        values, vectors = torch.linalg.eigh(host)
    except torch.linalg.LinAlgError:  # It can fail to converge in float32.
        values, vectors = (part.to(host) for part in torch.linalg.eigh(host.double()))
    return values.to(matrices.device)[:, None], vectors.to(matrices.device)


class IdentityFactors:
    """Its attributes are the stacked `tensors`, under the entries' keys. They change in place."""

    reads_data = False

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        vars(self).update(tensors)

    @classmethod
    def shapes(cls, rows: int, columns: int) -> dict[str, tuple[int, int]]:
        """For one layer."""
        return {}

    @classmethod
    def fresh(cls, rows: int, columns: int, like: Tensor) -> dict[str, Tensor]:
        return {key: like.new_ones(shape) for key, shape in cls.shapes(rows, columns).items()}

    def solve(self, g: Tensor, out: Tensor) -> None:
        """B⁻¹g."""
        out.copy_(g)

    def inverse_diagonal(self) -> Tensor | float:
        """Of a diagonal B."""
        return 1.0

    def measure(self, g: Tensor, scratch: Tensor, weight: float) -> None:
        """Give g this weight in the running means."""

    def refresh(self, steps: int) -> None:
        """Work out B⁻¹ from the running means."""


class DiagonalFactors(IdentityFactors):
    rows: Tensor
    row_scales: Tensor
    columns: Tensor
    column_scales: Tensor
    density: Tensor

    @classmethod
    def shapes(cls, rows: int, columns: int) -> dict[str, tuple[int, int]]:
        across = dict.fromkeys(("columns", "column_scales", "density"), (1, columns))
        return {"rows": (rows, 1), "row_scales": (rows, 1), **across}

    def _solve_columns(self, g: Tensor, out: Tensor) -> Tensor:
        return torch.mul(g, self.column_scales, out=out)

    def solve(self, g: Tensor, out: Tensor) -> None:
        self._solve_columns(g, out).mul_(self.row_scales)

    def inverse_diagonal(self) -> Tensor:
        return self.row_scales * self.column_scales

    def measure(self, g: Tensor, scratch: Tensor, weight: float) -> None:
        rows = torch.linalg.vector_norm(self._solve_columns(g, scratch), dim=2, keepdim=True)
        self.rows.lerp_(rows.square_().mul_(_normalised(rows)), weight)
        if g.shape[2] > 1:
            moments = self._moments_of(torch.mul(g, self.row_scales, out=scratch))
            squares = scratch.square_().sum(1, keepdim=True)
            unit = _normalised(squares)
            self.columns.lerp_(squares.mul_(unit), weight)
            self.density.lerp_(squares.ne_(0), weight)
            for mean, new in moments:
                mean.lerp_(new.mul_(unit), weight)

    def _moments_of(self, g: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Running means that are linear in gᵀg, each with its value for this g."""
        return []

    def refresh(self, steps: int) -> None:
        # The first few gradients say little about the directions that they missed.
        unseen = (steps + 1) ** -2
        torch.rsqrt(self.rows + max(tuning.RARE_DAMPING, unseen), out=self.row_scales)
        # A root would only halve the effect of an input's unit, so outliers are brought to size.
        units = (tuning.LARGEST_INPUT / self.columns).clamp_(max=1)
        if self.reads_data:
            larger = (tuning.SMALLEST_INPUT / (self.columns + 1e-20)).clamp_(min=1)
            units *= larger.where(self.density > tuning.USUAL_DENSITY, 1)
        units.mul_(_normalised(units * self.columns)).sqrt_()
        units.masked_fill_(units == 0, 1)  # No signal has reached this layer yet.
        scales = (self.columns * units.square() + max(tuning.RARE_DAMPING, unseen)).rsqrt_()
        self._refresh_columns(units * scales, units * scales.sqrt(), tuning.FACTOR_DAMPING + unseen)

    def _refresh_columns(self, scales: Tensor, outer: Tensor, damping: float) -> None:
        """`scales` turns moments into correlations. C⁻¹ is outer·correlations^-½·outer."""
        torch.square(outer, out=self.column_scales)


class DenseFactors(DiagonalFactors):
    moments: Tensor
    inverse: Tensor

    @classmethod
    def shapes(cls, rows: int, columns: int) -> dict[str, tuple[int, int]]:
        return super().shapes(rows, columns) | dict.fromkeys(
            ("moments", "inverse"), (columns, columns)
        )

    @classmethod
    def fresh(cls, rows: int, columns: int, like: Tensor) -> dict[str, Tensor]:
        return super().fresh(rows, columns, like) | {
            k: identity(columns, like) for k in ("moments", "inverse")
        }

    def _solve_columns(self, g: Tensor, out: Tensor) -> Tensor:
        return torch.bmm(g, self.inverse, out=out)

    def _moments_of(self, g: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [(self.moments, g.mT @ g)]

    def _refresh_columns(self, scales: Tensor, outer: Tensor, damping: float) -> None:
        correlations = self.moments * scales * scales.mT
        correlations.diagonal(0, 1, 2).add_(damping)
        values, vectors = _eigh(correlations)
        vectors = vectors * outer.mT
        torch.bmm(vectors * values.clamp(min=damping).rsqrt(), vectors.mT, out=self.inverse)


class LowRankFactors(DiagonalFactors):
    """A running Nyström sketch follows the strong directions, by one power iteration a refresh."""

    probes: Tensor
    sketch: Tensor
    strong: Tensor
    relief: Tensor

    @classmethod
    def shapes(cls, rows: int, columns: int) -> dict[str, tuple[int, int]]:
        tall = dict.fromkeys(("probes", "sketch", "strong"), (columns, tuning.RANK))
        return super().shapes(rows, columns) | tall | {"relief": (1, tuning.RANK)}

    @classmethod
    def fresh(cls, rows: int, columns: int, like: Tensor) -> dict[str, Tensor]:
        tensors, host = (
            super().fresh(rows, columns, like),
            torch.empty(0, dtype=like.dtype, device="cpu"),
        )
        for key in ("sketch", "strong", "relief"):
            tensors[key].zero_()
        tensors["probes"].copy_(torch.linalg.qr(Noise(0, host).signs(columns, tuning.RANK)).Q)
        return tensors

    def _solve_columns(self, g: Tensor, out: Tensor) -> Tensor:
        along = torch.bmm(g, self.strong).mul_(self.relief)
        return super()._solve_columns(g, out).baddbmm_(along, self.strong.mT)

    def _moments_of(self, g: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [(self.sketch, ((g @ self.probes).mT @ g).mT)]

    def _refresh_columns(self, scales: Tensor, outer: Tensor, damping: float) -> None:
        scales = scales.mT
        core = self.probes.mT @ self.sketch
        # The floor keeps a sketch of low rank from amplifying its own rounding errors.
        floor = 1e-4 * core.diagonal(0, 1, 2).amax(1)[:, None, None] + torch.finfo(core.dtype).eps
        values, vectors = _eigh(core)
        root = scales * self.sketch @ (vectors * values.maximum(floor).rsqrt())
        values, vectors = (part.flip(2) for part in _eigh(root.mT @ root))
        basis = torch.linalg.qr((root @ vectors).cpu()).Q.to(root.device)
        torch.mul(basis, scales, out=self.probes)
        torch.div(basis * values.clamp_(min=0), scales, out=self.sketch)
        total = (self.columns * scales.mT.square()).sum(2, keepdim=True)
        rest = ((total - values.sum(2, keepdim=True)) / (len(basis[0]) - tuning.RANK)).clamp(min=0)
        level = (rest + damping).rsqrt()
        torch.sub((values.maximum(rest) + damping).rsqrt(), level, out=self.relief)
        torch.mul(basis, outer.mT, out=self.strong)
        torch.mul(outer.square(), level, out=self.column_scales)


FACTORS = tuple(DenseFactors.shapes(1, 1) | LowRankFactors.shapes(1, 1))
