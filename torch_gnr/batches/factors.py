"""B for a stack of weights: the root of the batch gradients' running Fisher, as R ⊗ C.

R, over the rows, is diagonal. C, over the columns, is dense where that is cheap, and otherwise has
a few strong directions on top of its diagonal. Each is measured from gradients that the other has
already whitened, and has a mean eigenvalue of one. Tensors have the stack as their first dimension.
"""

import torch
from torch import Tensor

from .. import tuning
from ..numerics import Noise, identity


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
    """`tensors` is the whole state, and is changed in place."""

    def __init__(self, like: Tensor) -> None:
        self.tensors: list[Tensor] = []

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
    def __init__(self, like: Tensor) -> None:
        count, rows, columns = like.shape
        self._rows, self._row_scales = like.new_ones(2, count, rows, 1)
        self._columns, self._column_scales = like.new_ones(2, count, 1, columns)
        self.tensors = [self._rows, self._row_scales, self._columns, self._column_scales]

    def _solve_columns(self, g: Tensor, out: Tensor) -> Tensor:
        return torch.mul(g, self._column_scales, out=out)

    def solve(self, g: Tensor, out: Tensor) -> None:
        self._solve_columns(g, out).mul_(self._row_scales)

    def inverse_diagonal(self) -> Tensor:
        return self._row_scales * self._column_scales

    def measure(self, g: Tensor, scratch: Tensor, weight: float) -> None:
        rows = torch.linalg.vector_norm(self._solve_columns(g, scratch), dim=2, keepdim=True)
        self._rows.lerp_(rows.square_().mul_(_normalised(rows)), weight)
        if g.shape[2] > 1:
            self._measure_columns(torch.mul(g, self._row_scales, out=scratch), weight)

    def _measure_columns(self, g: Tensor, weight: float) -> None:
        """It may overwrite g."""
        squares = g.square_().sum(1, keepdim=True)
        self._columns.lerp_(squares.mul_(_normalised(squares)), weight)

    def refresh(self, steps: int) -> None:
        # The first few gradients say little about the directions that they missed.
        unseen = 1 / (steps + 1)
        torch.rsqrt(self._rows + max(tuning.DIAGONAL_DAMPING, unseen**2), out=self._row_scales)
        self._refresh_columns(unseen)

    def _refresh_columns(self, unseen: float) -> None:
        damping = max(tuning.DIAGONAL_DAMPING, unseen**2)
        torch.rsqrt(self._columns + damping, out=self._column_scales)


class DenseFactors(DiagonalFactors):
    def __init__(self, like: Tensor) -> None:
        super().__init__(like)
        self._moments, self._inverse = identity(like.shape[2], like).repeat(2, len(like), 1, 1)
        self.tensors[2:] = [self._moments, self._inverse]

    def _solve_columns(self, g: Tensor, out: Tensor) -> Tensor:
        return torch.bmm(g, self._inverse, out=out)

    def _measure_columns(self, g: Tensor, weight: float) -> None:
        moments = g.mT @ g
        self._moments.lerp_(moments.mul_(_normalised(moments.diagonal(0, 1, 2)[:, None])), weight)

    def _refresh_columns(self, unseen: float) -> None:
        damping = tuning.FACTOR_DAMPING + unseen**2
        values, vectors = _eigh(
            self._moments + damping * identity(self._moments.shape[2], self._rows)
        )
        torch.bmm(vectors * values.clamp(min=damping).rsqrt(), vectors.mT, out=self._inverse)


class LowRankFactors(DiagonalFactors):
    """The columns are first scaled by their diagonal. A running Nyström sketch follows the rest."""

    def __init__(self, like: Tensor) -> None:
        super().__init__(like)
        count, _, columns = like.shape
        start = torch.linalg.qr(Noise(0, like.new_empty(0).cpu()).signs(columns, tuning.RANK)).Q
        self._basis = start.to(like.device).repeat(count, 1, 1)
        self._sketch, self._strong = torch.zeros_like(self._basis), torch.zeros_like(self._basis)
        self._relief, self._scales = like.new_zeros(count, 1, tuning.RANK), self._columns.clone()
        self.tensors += [self._basis, self._sketch, self._strong, self._relief, self._scales]

    def _solve_columns(self, g: Tensor, out: Tensor) -> Tensor:
        along = torch.bmm(g, self._strong).mul_(self._relief)
        return super()._solve_columns(g, out).baddbmm_(along, self._strong.mT)

    def _measure_columns(self, g: Tensor, weight: float) -> None:
        sketch = ((g @ (self._basis * self._scales.mT)).mT @ g).mul_(self._scales)
        squares = g.square_().sum(1, keepdim=True)
        self._sketch.lerp_(sketch.mul_(_normalised(squares * self._scales.square())).mT, weight)
        self._columns.lerp_(squares.mul_(_normalised(squares)), weight)

    def _refresh_columns(self, unseen: float) -> None:
        columns, damping = self._columns.shape[2], tuning.FACTOR_DAMPING + unseen**2
        scales = (self._columns + (tuning.DIAGONAL_DAMPING + unseen)) ** -tuning.DIAGONAL_POWER
        self._scales.copy_(scales * _normalised(self._columns * scales.square()).sqrt())
        self._scales.masked_fill_(self._scales == 0, 1)
        floor = tuning.FACTOR_DAMPING / 10
        image = self._sketch + floor * self._basis
        values, vectors = _eigh(self._basis.mT @ image)
        root = image @ (vectors * values.clamp(min=floor).rsqrt())
        values, vectors = (part.flip(2) for part in _eigh(root.mT @ root))
        self._basis.copy_(torch.linalg.qr((root @ vectors).cpu()).Q)
        torch.mul(self._basis, values.clamp_(min=0), out=self._sketch)
        rest = ((columns - values.sum(2, keepdim=True)) / (columns - tuning.RANK)).clamp(
            min=damping
        )
        level = (rest + damping).rsqrt()
        torch.sub((values.maximum(rest) + damping).rsqrt(), level, out=self._relief)
        torch.mul(self._basis, self._scales.mT, out=self._strong)
        torch.mul(self._scales.square(), level, out=self._column_scales)
