"""How a parameter is seen as a matrix, and what the shapes of a model show about its tensors."""

import functools
import math
from collections.abc import Sequence
from itertools import chain

from torch import Tensor

from ..layout import as_real
from . import tuning

_WIDEST_KERNEL = 32  # With a longer last dimension, a tensor is a stack of matrices and no kernel.
_EMBEDDING_ASPECT = 16  # A matrix with over this many rows for each column gets diagonal factors.
_VOCABULARY_ASPECT = 4  # Fused gates and projections have at most this many rows for each column.


def first_column_dimension(parameter: Tensor) -> int:
    """Return the dimension at which the rows end and the columns begin.

    A convolution's columns are its inputs and its kernel. A stack of matrices is one tall matrix.
    Leading dimensions of length 1 join the rows.
    """
    shape = as_real(parameter).shape
    if len(shape) > 2 and shape[-1] > _WIDEST_KERNEL:
        return len(shape) - 1
    after_leading_ones = (k for k, size in enumerate(shape[:-2]) if size > 1)
    return next(after_leading_ones, max(0, len(shape) - 2)) + 1


def matrix_shape(parameter: Tensor) -> tuple[int, int]:
    """Return the rows and the columns. A vector is one column."""
    shape = as_real(parameter).shape
    cut = first_column_dimension(parameter)
    return math.prod(shape[:cut]), math.prod(shape[cut:])


def is_tall_embedding(parameter: Tensor) -> bool:
    """Tell whether a matrix has so many rows for each column that it is taken for an embedding."""
    if parameter.ndim != 2:
        return False
    return len(parameter) > max(tuning.DENSE_WIDTH, _EMBEDDING_ASPECT * parameter.shape[1])


class ModelShapes:
    """The shapes of all of a model's matrices. Their order and their groups play no part."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self._matrices_by_outputs: dict[int, list[Tensor]] = {}
        self._input_widths: set[int] = set()
        for parameter in parameters:
            if parameter.ndim > 1 and parameter.numel():
                self._matrices_by_outputs.setdefault(len(parameter), []).append(parameter)
                self._input_widths.add(matrix_shape(parameter)[1])

    @functools.cached_property
    def largest_width(self) -> float:
        """The square root of the number of entries in the largest matrix that is no vocabulary."""
        matrices = chain.from_iterable(self._matrices_by_outputs.values())
        return math.sqrt(max((m.numel() for m in matrices if not self.is_vocabulary(m)), default=0))

    def weights_beside(self, bias: Tensor) -> list[Tensor]:
        """Return the matrices that a vector could be the bias of."""
        return self._matrices_by_outputs.get(len(bias), []) if bias.ndim == 1 else []

    def is_lone_number(self, parameter: Tensor) -> bool:
        """Tell whether a parameter is a single number that can be no layer's bias."""
        is_single = parameter.numel() == 1 and parameter.ndim < 2
        return is_single and not self.weights_beside(parameter)

    def reads_data(self, parameter: Tensor) -> bool:
        """Tell whether a weight's inputs are a few raw features of the data, which have any units.

        They are if no matrix of the model has as many outputs as this one has inputs. More than
        `tuning.DENSE_WIDTH` inputs are taken for words or pixels, which share one unit.
        """
        if parameter.ndim != 2:
            return False
        inputs = matrix_shape(parameter)[1]
        return 1 < inputs <= tuning.DENSE_WIDTH and inputs not in self._matrices_by_outputs

    def is_vocabulary(self, parameter: Tensor) -> bool:
        """Tell whether a matrix is a token embedding or the output layer over a vocabulary.

        Such a matrix is tall, and no layer has as many inputs as it has rows, or half as many, as
        behind a gate.
        """
        if parameter.ndim != 2:
            return False
        rows, columns = parameter.shape
        is_read = rows in self._input_widths or rows / 2 in self._input_widths
        return rows > _VOCABULARY_ASPECT * columns and not is_read
