"""Where a tensor starts: how large it is, and whether it is new or trained.

*New* weights are those that look freshly initialised. They have nothing to lose, so their γ starts
large. Trained weights, coordinates and scalars are near their final values, so theirs starts small,
and grows only as far as the gradient test of `step_size.py` allows.

γ is a tensor's step size, and its *envelope* is the interval that it is clamped to. The *caution*
multiplies the envelope's lower edge, and is 1 for new weights.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..graph.internals import gather_full_tensor
from ..layout import as_real, working_dtype
from . import tuning
from .shapes import ModelShapes, matrix_shape

_CORNER = 256  # A weight's *corner*, its first so many rows and columns, tells if it is trained.
_POINT_COLUMNS = 3  # A matrix this narrow may be a set of points.
# With PyTorch's default initialisation, the largest squared weight is over this share of 1/inputs.
_LEAST_FILLED_RANGE = 0.5
# For noise, ‖Gram matrix‖² exceeds its expected value by a share under base + chance/√entries.
_GRAM_BASE_ALLOWANCE = 0.1
_GRAM_CHANCE_ALLOWANCE = 3
# The variance of noise's row means is under (base + chance/√rows) times its expected value.
_ROW_BASE_ALLOWANCE = 1.5
_ROW_CHANCE_ALLOWANCE = 12
_WIDTH_POWER = 0.25  # γ falls as this power of a wide layer's entries, and so as 1/√width.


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
    caution_if_new: float = 1.0  # Below 1 only for a bias that was drawn at random.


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
            return Start(own.rms, own.rms, is_new=False)
        # PyTorch draws a layer's weights uniformly from ±1/√inputs.
        default_rms = 1 / math.sqrt(3 * matrix_shape(parameter)[1])
        return Start(own.rms, max(own.rms, tuning.LEAST_MATRIX_SIZE * default_rms), is_new)

    def caution_if_trained(self, parameter: Tensor) -> float:
        """Return the envelope's lower edge for a trained tensor, over that for a new one.

        For a vector, it falls as 1 over the width of a wide model. For a matrix, it has the
        `width_factor`, on top of the one in the envelope itself. It also follows the spread of the
        matrix's entries, since an offset says nothing of how far they may move.
        """
        if parameter.ndim < 2:
            relative_width = self._model.largest_width / math.sqrt(tuning.WIDE_ENTRIES)
            return tuning.TRAINED_SHARE / max(1.0, relative_width)
        own = self._appearance(parameter)
        relative_spread = min(1.0, own.spread / own.rms) if own.spread else 1.0
        return tuning.TRAINED_SHARE * width_factor(parameter) * relative_spread

    def warm_up_if_trained(self) -> float:
        """Return over how many steps the envelope's lower edge rises for a trained tensor.

        They are more in a wide model, whose preconditioners settle later.
        """
        return max(1.0, self._model.largest_width / tuning.WARM_UP_WIDTH)

    def _start_of_vector(self, vector: Tensor, own: Appearance) -> Start:
        """Decide how a vector or a scalar starts.

        It is new if it may be a new layer's bias. A vector of equal entries is new whatever their
        value, so 1e-6 starts as 0 does.
        """
        if own.is_constant:
            return Start(own.rms, tuning.CONSTANT_VECTOR_SIZE, is_new=True)
        weight_sizes = [
            self._appearance(weight).rms
            for weight in self._model.weights_beside(vector)
            if self._is_drawn_with(own, weight)
        ]
        if not own.rms:
            return Start(0.0, tuning.CONSTANT_VECTOR_SIZE, is_new=bool(weight_sizes))
        if not weight_sizes:
            return Start(own.rms, own.rms, is_new=False)
        size = min(tuning.CONSTANT_VECTOR_SIZE, max(own.rms, *weight_sizes))
        return Start(own.rms, size, is_new=True, caution_if_new=tuning.BIAS_CAUTION)

    def _is_drawn_with(self, bias: Appearance, weight: Tensor) -> bool:
        """Tell whether the weight is new, and the bias in the range that PyTorch draws it from."""
        if bias.largest**2 * weight.shape[1:].numel() > 1:
            return False
        appearance = self._appearance(weight)
        return appearance.is_constant or appearance.looks_random

    def _appearance(self, parameter: Tensor) -> Appearance:
        """Measure a tensor once. All but its rms comes from its first rows and columns."""
        if parameter not in self._appearances:
            dtype = working_dtype([parameter])
            matrix = as_real(gather_full_tensor(parameter.detach()))
            matrix = matrix.reshape(matrix_shape(parameter))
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

    Training correlates the rows, or makes their lengths uneven. The coordinates of a set of points
    need show neither, so a matrix of few columns must also fill the range that PyTorch draws a
    layer's weights from.
    """
    rows, columns = matrix.shape
    fills_default_range = _LEAST_FILLED_RANGE < float(matrix.abs().max()) ** 2 * columns <= 1
    if columns <= _POINT_COLUMNS and not fills_default_range:
        return False
    standardised = matrix / matrix.square().mean().sqrt()
    squares = standardised.square()
    if _has_uneven_rows(squares) or _has_uneven_rows(squares.T):
        return False
    gram_square = float((standardised.T @ standardised).square().sum())
    expected_of_noise = rows * columns * (rows + columns + 1)
    allowance = _GRAM_BASE_ALLOWANCE + _GRAM_CHANCE_ALLOWANCE / math.sqrt(rows * columns)
    return gram_square / expected_of_noise < 1 + allowance


def _has_uneven_rows(squares: Tensor) -> bool:
    """Tell whether the rows' means differ more than by chance. Rows of padding do not count."""
    squares = squares[squares.any(1)][:, squares.any(0)]
    rows, columns = squares.shape
    variance_by_chance = squares.var(correction=0) / columns
    allowance = _ROW_BASE_ALLOWANCE + _ROW_CHANCE_ALLOWANCE / math.sqrt(rows)
    return bool(squares.mean(1).var(correction=0) > allowance * variance_by_chance)


def width_factor(parameter: Tensor) -> float:
    """Return γ's multiplier for a layer's width. A step of low rank changes a wide layer more."""
    return min(1.0, tuning.WIDE_ENTRIES / math.prod(matrix_shape(parameter))) ** _WIDTH_POWER
