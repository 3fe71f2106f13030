"""The metric B as a Kronecker product for each layer, and a diagonal for the other parameters.

Let V be a layer's part of a vector, as a matrix of outputs × inputs. With the layer's damped output
factor G and input factor A (see `factors.py` and `damped_factor.py`),

    B·V = G V A        B⁻¹·V = G⁻¹ V A⁻¹
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import identity
from .. import tuning
from .base import MetricAtPoint
from .damped_factor import DampedFactor
from .factors import BlockFactors, Factors
from .layer_blocks import Block, read_block, write_block

# The multiples that are added of the input factor's mean diagonal, of the output factor's mean
# diagonal, and of the input factor's own diagonal. `tuning.LINEAR_DAMPING` is an example. This
# damping of the factors is not the damping λ of a step.
Damping = tuple[float, float, float]


class _Layer(NamedTuple):
    """One layer's damped factors. With a single output, G is a number, and is folded into A."""

    block: Block
    output_factor: DampedFactor | None
    input_factor: DampedFactor


class KroneckerMetric(MetricAtPoint):
    """The metric of measured `Factors`. It is the identity on parameters that have none.

    The *ridge*, which is the diagonal term that weight decay adds to the curvature, is folded into
    the factors. B thus stays a good preconditioner in the directions that have no other curvature.
    `like` is a flat vector of the parameters' size, dtype and device.
    """

    def __init__(self, name: str, factors: Factors, damping: Damping, like: Tensor) -> None:
        super().__init__(name, like)
        self._layers: list[_Layer] = []
        diagonal = like.new_ones(len(like))
        # The factors were divided by `factors.scale`, so the ridge must be too.
        scale = factors.scale
        ridges = torch.where(scale > 0, factors.ridge / scale, 0).expand(like.shape)
        for measured in _without_overlaps(factors.blocks):
            weight_indices = measured.block.index_ranges()[0]
            span = slice(weight_indices.start, weight_indices.stop)
            if measured.outputs is not None:
                layer = _damp_layer(measured, measured.outputs, damping, ridges[span].mean())
                self._layers.append(layer)
            else:
                diagonal[span] = _damp_diagonal(measured.inputs, damping, ridges[span])

        blocks = [layer.block for layer in self._layers]
        entries_in_layers = sum(len(part) for block in blocks for part in block.index_ranges())
        has_only_layers = entries_in_layers == len(like)
        # It spans all parameters, but its entries for those in layers are not used.
        self._diagonal_outside_layers = None if has_only_layers else diagonal
        # If the model is one layer with one output, and its weight comes first, B is just A.
        is_one_layer = has_only_layers and len(blocks) == 1
        self._is_one_factor = is_one_layer and blocks[0].outputs == 1 and blocks[0].start == 0

    def multiply(self, v: Tensor) -> Tensor:
        return self._apply(v, inverse=False)

    def solve(self, v: Tensor) -> Tensor:
        return self._apply(v, inverse=True)

    def _apply(self, v: Tensor, inverse: bool) -> Tensor:
        """Return Bv, or B⁻¹v if `inverse`."""
        if self._is_one_factor:
            return self._layers[0].input_factor.apply(v, inverse)
        diagonal = self._diagonal_outside_layers
        if diagonal is None:
            result = v.new_empty(v.shape)
        elif inverse:
            result = v / diagonal
        else:
            result = v * diagonal
        for block, output_factor, input_factor in self._layers:
            matrix = input_factor.apply(read_block(block, v), inverse)
            if output_factor is not None:
                matrix = output_factor.apply(matrix, inverse, from_left=True)
            write_block(block, matrix, result)
        return result

    def diagonal(self) -> Tensor:
        """Return the diagonal of B, which on a layer is the outer product of those of G and A."""
        if self._diagonal_outside_layers is None:
            result = super().diagonal()
        else:
            result = self._diagonal_outside_layers.clone()
        for block, output_factor, input_factor in self._layers:
            of_outputs = 1.0 if output_factor is None else output_factor.diagonal[:, None]
            write_block(block, of_outputs * input_factor.diagonal[None], result)
        return result

    def dense_factors(self) -> tuple[Tensor, Tensor]:
        """Return the diagonal of G, and A as a dense matrix. The model must have a single layer."""
        (layer,) = self._layers
        width = len(layer.input_factor.diagonal)
        input_matrix = layer.input_factor.apply(identity(width, self._like), inverse=False)
        if layer.output_factor is None:
            return self._like.new_ones(1), input_matrix
        return layer.output_factor.diagonal, input_matrix


def _without_overlaps(blocks: list[BlockFactors]) -> list[BlockFactors]:
    """Drop each block that shares a parameter with an earlier one that is kept.

    Different closures or processes may use the same parameter in different ways.
    """
    kept = []
    taken: list[range] = []
    for measured in blocks:
        ranges = measured.block.index_ranges()
        overlaps = any(
            new.start < old.stop and old.start < new.stop for new in ranges for old in taken
        )
        if not overlaps:
            kept.append(measured)
            taken += ranges
    return kept


def _damp_layer(measured: BlockFactors, outputs: Tensor, damping: Damping, ridge: Tensor) -> _Layer:
    """Damp a layer's input factor and its output factor `outputs`, and fold in a scalar ridge."""
    input_damping, output_damping, own_damping = damping
    output_factor = DampedFactor(outputs, mean_damping=output_damping)
    output_mean = output_factor.diagonal.mean()
    has_one_output = len(output_factor.diagonal) == 1
    inputs = measured.inputs
    if has_one_output:
        inputs = inputs * output_mean
    else:
        ridge = ridge / output_mean  # It is added to A, and G multiplies it by about that much.
    input_factor = DampedFactor(
        inputs,
        mean_damping=input_damping,
        own_damping=own_damping,
        ridge=ridge,
        density=measured.density,
    )
    return _Layer(
        block=measured.block,
        output_factor=None if has_one_output else output_factor,
        input_factor=input_factor,
    )


def _damp_diagonal(diagonal: Tensor, damping: Damping, ridge: Tensor) -> Tensor:
    """Damp the measured diagonal of a parameter outside the layers, and add its ridge."""
    input_damping, _, _ = damping
    mean_damping = max(input_damping, tuning.LEAST_DIAGONAL_DAMPING)
    return DampedFactor(diagonal, mean_damping=mean_damping, ridge=ridge).diagonal
