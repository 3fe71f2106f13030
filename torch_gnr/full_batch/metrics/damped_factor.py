"""One damped Kronecker factor, in a form that is cheap to multiply and divide by.

A factor holds the second moments of a layer's inputs, or of the gradients at its outputs (see
`factors.py`). A measured factor F, with the diagonal f, becomes

    F + diag(own_damping·f + mean_damping·level + ridge)

where the level is the mean of f. For an input that is small although it is seldom zero, the level
is lowered to a multiple of its own entry of f. The ridge stands for weight decay.
"""

import torch
from torch import Tensor

from ...numerics import inverse_from_cholesky, upcast

# An input that is small because it is rare needs damping, and one in small units does not.
_COMMON_INPUT_DENSITY = 0.5  # An input that is not zero in a larger share of rows is not rare,
_COMMON_INPUT_LEVEL = 10  # and its level is at most this many times its own diagonal entry.
# A feature that was zero in every row gets at least this share of the mean, so that F is definite.
_LEAST_DAMPING_OF_UNSEEN = 1e-2
# With no more damping than this, a factor may be too ill-conditioned to factorise in float32.
_LIGHT_DAMPING = 1e-3


class DampedFactor:
    """A damped factor with its inverse.

    `factor` is a (width, width) matrix, or a (width,) diagonal. `density` is the share of rows in
    which each input is not zero. Rounding can leave a matrix indefinite, and only its diagonal is
    used then.

    Attributes:
        diagonal: The diagonal with the damping added, as (width,).
    """

    def __init__(
        self,
        factor: Tensor,
        mean_damping: float,
        own_damping: float = 0.0,
        ridge: Tensor | float = 0.0,
        density: Tensor | None = None,
    ) -> None:
        diagonal = factor if factor.ndim == 1 else factor.diagonal()
        added = _damping_to_add(diagonal, mean_damping, own_damping, ridge, density)
        self.diagonal = diagonal + added
        self._matrix: Tensor | None = None
        self._inverse: Tensor | None = None
        if factor.ndim == 2:
            damped = factor + added.diag()
            is_well_damped = mean_damping > _LIGHT_DAMPING
            cholesky, has_failed = torch.linalg.cholesky_ex(
                damped if is_well_damped else upcast(damped)
            )
            if not has_failed:
                self._matrix = damped
                self._inverse = inverse_from_cholesky(cholesky).to(damped.dtype).contiguous()

    def apply(self, operand: Tensor, inverse: bool, from_left: bool = False) -> Tensor:
        """Multiply an operand by the factor, or by its `inverse`.

        The factor acts on the last dimension, or `from_left` on the one before it.
        """
        dense = self._inverse if inverse else self._matrix
        if dense is None:
            entries = self.diagonal[:, None] if from_left else self.diagonal
            return operand / entries if inverse else operand * entries
        if from_left or operand.ndim == 1:  # It is symmetric, so either side will do for a vector.
            return dense @ operand
        return operand @ dense


def _damping_to_add(
    diagonal: Tensor,
    mean_damping: float,
    own_damping: float,
    ridge: Tensor | float,
    density: Tensor | None,
) -> Tensor:
    """Return what the damping adds to each entry of a factor's diagonal."""
    mean = diagonal.mean()
    # A layer that no gradient reaches yet is treated as the last one, whose factor has trace 1.
    has_signal = mean > torch.finfo(mean.dtype).tiny ** 0.5
    mean = mean.where(has_signal, 1 / len(diagonal))
    level = mean
    if density is not None:
        is_common = density > _COMMON_INPUT_DENSITY
        level = torch.where(is_common, (_COMMON_INPUT_LEVEL * diagonal).clamp(max=mean), mean)
    added = own_damping * diagonal + mean_damping * level + ridge
    return torch.where(diagonal > 0, added, added.clamp(min=_LEAST_DAMPING_OF_UNSEEN * mean))
