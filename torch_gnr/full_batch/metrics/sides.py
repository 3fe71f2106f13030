"""One damped Kronecker factor, in a form that is cheap to apply."""

import torch
from torch import Tensor

from ...numerics import inverse_from_root, widest


class Side:
    """A matrix or a diagonal, plus multiples of its `mean` and of its `own` diagonal."""

    def __init__(
        self,
        factor: Tensor,
        mean: float,
        own: float = 0.0,
        ridge: Tensor | float = 0.0,
        density: Tensor | None = None,
    ) -> None:
        diagonal = factor if factor.ndim == 1 else factor.diagonal()
        level = diagonal.mean()
        # A layer that no signal reaches yet is treated as the last one.
        floor = level = level.where(level > torch.finfo(level.dtype).tiny ** 0.5, 1 / len(factor))
        if density is not None:
            # An input that is small because it is rare needs damping. One in small units does not.
            floor = torch.where(density > 0.5, (10 * diagonal).clamp(max=level), level)
        added = own * diagonal + mean * floor + ridge
        added = torch.where(diagonal > 0, added, added.clamp(min=1e-2 * level))
        self.diagonal = diagonal + added
        self._dense: tuple[Tensor, Tensor] | None = None
        if factor.ndim == 2:
            damped = factor + added.diag()
            root, failed = torch.linalg.cholesky_ex(damped if mean > 1e-3 else widest(damped))
            if not failed:  # Rounding can leave a factor indefinite.
                self._dense = damped, inverse_from_root(root).to(damped.dtype).contiguous()

    def apply(self, matrix: Tensor, inverse: bool, left: bool = False) -> Tensor:
        if self._dense is None:
            entries = self.diagonal[:, None] if left else self.diagonal
            return matrix / entries if inverse else matrix * entries
        dense = self._dense[inverse]
        return dense @ matrix if left or matrix.ndim == 1 else matrix @ dense
