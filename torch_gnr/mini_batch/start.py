"""Where a tensor starts: how large it is, and whether it is new or trained.

New weights have nothing to lose, so their γ starts large. Trained weights, positions and scalars
are near their places, so theirs starts small, and grows only as far as the test allows.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..graph.internals import whole
from ..layout import real, working_dtype
from . import tuning
from .shapes import ModelShapes, matrix_shape

_CORNER = 256  # So many rows and columns of a weight tell whether it has been trained.
_POINT_COLUMNS = 3  # A matrix this narrow may be a set of points.


class Appearance(NamedTuple):
    """What a tensor's own values show."""

    rms: float
    spread: float  # The standard deviation in its corner.
    largest: float  # The largest absolute value in its corner.
    is_constant: bool
    looks_random: bool


class Start(NamedTuple):
    """What a tensor's first γ follows from."""

    rms: float
    size: float  # What γ is relative to. It is above zero.
    is_new: bool
    caution_if_new: float = 1.0


class Inspector:
    """Looks at each tensor of a model at most once. A sharded tensor is gathered for that."""

    def __init__(self, model: ModelShapes) -> None:
        self._model = model
        self._appearances: dict[Tensor, Appearance] = {}

    def start_of(self, parameter: Tensor) -> Start:
        """Decide how a tensor starts."""
        own = self._appearance(parameter)
        if parameter.ndim < 2:
            return self._start_of_vector(parameter, own)
        is_new = own.is_constant or own.looks_random
        if own.rms and not is_new:
            return Start(own.rms, own.rms, False)
        default_rms = 1 / math.sqrt(3 * matrix_shape(parameter)[1])
        return Start(own.rms, max(own.rms, tuning.LEAST_MATRIX_SIZE * default_rms), is_new)

    def caution_if_trained(self, parameter: Tensor) -> float:
        """Return the envelope's lower edge for a trained tensor, over that for a new one.

        A vector's falls as the model's width. A matrix's falls as its own width in all, and
        follows the spread of its entries, since an offset says nothing of how far they may move.
        """
        if parameter.ndim < 2:
            relative_width = self._model.largest_width / math.sqrt(tuning.WIDE_ENTRIES)
            return tuning.TRAINED_SHARE / max(1.0, relative_width)
        own = self._appearance(parameter)
        relative_spread = min(1.0, own.spread / own.rms) if own.spread else 1.0
        return tuning.TRAINED_SHARE * width_factor(parameter) * relative_spread

    def warm_up_if_trained(self) -> float:
        """Return over how many steps that edge rises. Wider layers' factors settle later."""
        return max(1.0, self._model.largest_width / tuning.WARM_UP_WIDTH)

    def _start_of_vector(self, vector: Tensor, own: Appearance) -> Start:
        """A vector of equal entries is new whatever their value, so 1e-6 starts as 0 does."""
        if own.is_constant:
            return Start(own.rms, tuning.CONSTANT_VECTOR_SIZE, True)
        weight_sizes = [
            self._appearance(weight).rms
            for weight in self._model.weights_beside(vector)
            if self._is_drawn_with(own, weight)
        ]
        if not own.rms:
            return Start(0.0, tuning.CONSTANT_VECTOR_SIZE, bool(weight_sizes))
        if not weight_sizes:
            return Start(own.rms, own.rms, False)
        size = min(tuning.CONSTANT_VECTOR_SIZE, max(own.rms, *weight_sizes))
        return Start(own.rms, size, True, tuning.BIAS_CAUTION)

    def _is_drawn_with(self, bias: Appearance, weight: Tensor) -> bool:
        """Tell whether the weight is new, and the bias in the range that PyTorch draws it from."""
        if bias.largest**2 * weight.shape[1:].numel() > 1:
            return False
        seen = self._appearance(weight)
        return seen.is_constant or seen.looks_random

    def _appearance(self, parameter: Tensor) -> Appearance:
        if parameter not in self._appearances:
            dtype = working_dtype([parameter])
            matrix = real(whole(parameter.detach())).reshape(matrix_shape(parameter))
            norm = torch.linalg.vector_norm(matrix, dtype=dtype)
            corner = matrix[:_CORNER, :_CORNER].to(dtype).cpu()
            is_constant = corner.numel() > 1 and bool((corner == corner[0, 0]).all())
            self._appearances[parameter] = Appearance(
                rms=float(norm) / math.sqrt(matrix.numel()),
                spread=float(corner.std(correction=0)),
                largest=float(corner.abs().max()),
                is_constant=is_constant,
                looks_random=parameter.ndim > 1 and not is_constant and looks_random(corner),
            )
        return self._appearances[parameter]


def looks_random(matrix: Tensor) -> bool:
    """Tell whether the entries look like independent noise around zero.

    Training correlates the rows, or makes their lengths uneven. Points do neither, so a narrow
    matrix must also fill the range that PyTorch draws a layer's weights from.
    """
    rows, columns = matrix.shape
    fills_default_range = 0.5 < float(matrix.abs().max()) ** 2 * columns <= 1
    if columns <= _POINT_COLUMNS and not fills_default_range:
        return False
    standardised = matrix / matrix.square().mean().sqrt()
    squares = standardised.square()
    if _has_uneven_rows(squares) or _has_uneven_rows(squares.T):
        return False
    gram_square = float((standardised.T @ standardised).square().sum())
    expected_of_noise = rows * columns * (rows + columns + 1)
    allowance = 0.1 + 3 / math.sqrt(rows * columns)
    return gram_square / expected_of_noise < 1 + allowance


def _has_uneven_rows(squares: Tensor) -> bool:
    """Tell whether the rows' means differ more than by chance. Rows of padding do not count."""
    squares = squares[squares.any(1)][:, squares.any(0)]
    rows, columns = squares.shape
    variance_by_chance = squares.var(correction=0) / columns
    allowance = 1.5 + 12 / math.sqrt(rows)
    return bool(squares.mean(1).var(correction=0) > allowance * variance_by_chance)


def width_factor(parameter: Tensor) -> float:
    """Return what a layer's width leaves of γ. A step of low rank changes a wide layer more."""
    return min(1.0, tuning.WIDE_ENTRIES / math.prod(matrix_shape(parameter))) ** 0.25
