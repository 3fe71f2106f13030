"""Measures the Kronecker factors of each layer, as K-FAC does, and a diagonal for other parameters.

Random vectors u, whose outer products add up in expectation to the Hessian of the loss in the
model's outputs, are backpropagated. With a layer's n rows of inputs a, the gradients δ at its
outputs, and the gradient g of a parameter outside the layers:

    scale = Σ‖u‖²        A = Σaaᵀ / n        G = Σδδᵀ / scale        D = Σg² / scale

The Gauss-Newton matrix is then about scale·(G ⊗ A) on a layer, and scale·diag(D) elsewhere. The
division by the scale makes ‖d‖ in this metric about the root-mean-square change that a step d
causes in the model's outputs. If the loss has no *heads* (convex functions of the outputs) to take
u from, its own gradient is backpropagated.

A `Block` is a layer's weight and bias among the flat parameters x, and a `LayerUse` one call of a
layer. `kronecker.py` makes the metric B from the factors.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ...closure.ranks import mean_by_name
from ...graph.heads import Head
from ...graph.layers import LayerUse
from ...graph.products import Gradients, backward
from ...graph.recording import Recording
from ...graph.terms import Term
from ...layout import Layout, Slot, as_real
from ...numerics import Noise, gram
from .. import tuning
from ..objective import Point
from .layer_blocks import NO_BIAS, Block, find_blocks

_SEED_STRIDE = 1009  # Keeps the random numbers of a list's closures apart from the next step's.
_FLOAT64_BYTES = 8  # A factor may have to be inverted in float64.
_ROWS_PER_FEATURE = 4  # A sample needs several rows for each feature to give a factor of full rank.
_CHEAP_FACTOR_FLOPS = 2**24  # An output factor that costs no more is computed from all rows.
_ROWS_PER_CHUNK = 256  # Bounds the temporary memory of a sum over all rows of the inputs.

# A sum is named by its block and its kind. Only the scale has no block.
_Kind = Literal["rows", "inputs", "density", "outputs", "diagonal", "scale"]
_Sums = dict[tuple[Block | None, _Kind], Tensor]


@dataclass
class BlockFactors:
    """The undamped factors of one block. A factor that is too wide is kept as its diagonal.

    Attributes:
        block: Where the block lies in the flat parameters.
        inputs: A, with a last row and column for any bias. For an embedding it is a diagonal. For
            a parameter outside the layers it is D.
        outputs: G, or None for a parameter outside the layers.
        density: The share of rows in which each input is not zero. None for an embedding, and
            outside the layers.
    """

    block: Block
    inputs: Tensor
    outputs: Tensor | None = None
    density: Tensor | None = None


@dataclass(eq=False)
class Factors:
    """One measurement of all factors. It is part of the optimizer's saved state.

    Attributes:
        scale: The scalar that the factors were divided by. Only this part grows with the loss.
        blocks: The factors of the layers, followed by those of the other parameters.
        ridge: The diagonal term that weight decay and L2 penalties added to the curvature at the
            time of the measurement, as one number or (parameters,). It is kept so that a resumed
            run builds the same B.
    """

    scale: Tensor
    blocks: list[BlockFactors]
    ridge: Tensor | float = 0.0


def measure_factors(point: Point, widest: float, exact: bool, seed: int) -> Factors:
    """Measure the factors at a point, over all closures and processes.

    A factor that is wider than `widest` is kept as its diagonal. Large layers are measured on a
    sample of rows. If `exact`, the diagonal of an input factor is at least what all rows give.
    """
    sums_by_closure = point.map_graphs(
        lambda recording: _GraphSums(recording, widest, exact, seed).sums
    )
    sums = mean_by_name(sums_by_closure, point.objective.calls.process_group, point.x)
    scale = sums.get((None, "scale"), point.x.new_zeros(()))
    divisor = scale.clamp(min=torch.finfo(scale.dtype).tiny)

    layers = []
    outside_layers = []
    for (block, kind), total in sums.items():
        if block is None:
            continue
        if kind == "diagonal":
            outside_layers.append(BlockFactors(block, inputs=total / divisor))
        elif kind == "outputs":
            row_count = sums[block, "rows"].clamp(min=1)
            layer = BlockFactors(
                block, inputs=sums[block, "inputs"] / row_count, outputs=total / divisor
            )
            if (block, "density") in sums:
                layer.density = sums[block, "density"] / row_count
            layers.append(layer)
    _add_floor_to_diagonals(outside_layers, layers, point.x)
    return Factors(scale=scale, blocks=layers + outside_layers)


def _add_floor_to_diagonals(
    outside_layers: list[BlockFactors], layers: list[BlockFactors], x: Tensor
) -> None:
    """Keep the diagonals of the parameters outside the layers away from zero.

    A normalisation can cancel a parameter's effect. Its diagonal is then rounding error, which must
    not steer it. The floor is lower for a parameter whose entries in x are large.
    """
    floor: Tensor | int = 0
    if layers and outside_layers:
        floor = tuning.LEAST_EFFECT_OVER_BIAS * _least_effect_of_a_bias(layers)
    for factors in outside_layers:
        parameter = x.narrow(0, factors.block.start, factors.block.inputs)
        mean_square = parameter.square().mean().clamp(min=1)
        factors.inputs = factors.inputs + floor / mean_square


def _least_effect_of_a_bias(layers: list[BlockFactors]) -> Tensor:
    """Return the least mean diagonal of the layers' output factors, which is B's entry for a bias.

    Unlike the entry for a weight, it does not depend on the units of the data.
    """
    output_factors = [layer.outputs for layer in layers if layer.outputs is not None]
    return torch.stack([_view_diagonal(factor).mean() for factor in output_factors]).min()


def _view_diagonal(factor: Tensor) -> Tensor:
    """View the diagonal of a factor, which is either a matrix or already its diagonal."""
    return factor.diagonal() if factor.ndim == 2 else factor


def _backward_passes(recording: Recording, noise: Noise) -> Iterator[list[Term]]:
    """Yield, for each backward pass, the vectors u to start from and their places in the graph.

    Each u is S times random signs, where SSᵀ is the Hessian of a head. A few columns of outputs get
    a pass each, and many share one. If there is no head, or one has no known S (its `root`), the
    only pass starts at the loss itself.
    """
    heads = recording.terms.heads
    if not heads or not all(head.has_root for head in heads):
        yield recording.unsplit_terms.remainder
        return
    column_count = max(head.shape[1:].numel() for head in heads)
    if column_count > tuning.MOST_OUTPUTS_WITH_OWN_PASS:
        yield [Term(head.outputs.edge, head.root(noise.signs(*head.shape))) for head in heads]
        return
    for column in range(column_count):
        yield [
            _term_for_column(head, column, recording.layout, noise)
            for head in heads
            if column < head.shape[1:].numel()
        ]


def _term_for_column(head: Head, column: int, layout: Layout, noise: Noise) -> Term:
    """Return S times random signs in one column of a head's (samples, columns) outputs."""
    signs = layout.zeros(head.shape[:1].numel(), head.shape[1:].numel())
    signs[:, column] = noise.signs(len(signs))
    return Term(head.outputs.edge, head.root(signs.view(head.shape)))


class _GraphSums:
    """Computes one graph's `sums` for the factors, before any division or averaging."""

    def __init__(
        self, recording: Recording, widest_dense: float, has_exact_diagonal: bool, seed: int
    ) -> None:
        self._widest_dense = widest_dense
        self._has_exact_diagonal = has_exact_diagonal
        self._zero = recording.layout.zeros()  # It also gives the dtype and device of all sums.
        self._noise = Noise(seed * _SEED_STRIDE + recording.closure_index, self._zero)
        self.sums: _Sums = {}

        uses_by_block, slots_in_blocks = find_blocks(recording.layers.uses)
        self._layers = [(block, use) for block, uses in uses_by_block.items() for use in uses]
        self._outside_layers = [
            slot for slot in recording.tape.leaves.values() if slot not in slots_in_blocks
        ]
        for block, use in self._layers:
            self._add_inputs(block, use)
        for terms in _backward_passes(recording, self._noise):
            if terms:
                starts_at_loss = terms is recording.unsplit_terms.remainder
                self._add_backward_pass(terms, starts_at_loss)

    def _add(self, block: Block | None, kind: _Kind, value: Tensor | int) -> None:
        """Add a value to one of the sums."""
        self.sums[block, kind] = self.sums.get((block, kind), self._zero) + value

    def _is_kept_dense(self, width: int) -> bool:
        """Tell whether a factor of this width is a matrix. Raise if it is too large for that."""
        is_dense = width <= self._widest_dense
        if is_dense and _FLOAT64_BYTES * width**2 > tuning.LARGEST_FACTOR_BYTES:
            raise ValueError(
                f"metric='kronecker' needs a {width} × {width} factor for one layer, which is too "
                "large for memory. Use metric='auto', which keeps the diagonal of such a factor."
            )
        return is_dense

    def _add_inputs(self, block: Block, use: LayerUse) -> None:
        """Add a layer call's number of rows, its Σaaᵀ, and how often each input is not zero."""
        row_count = use.row_count
        self._add(block, "rows", row_count)
        if use.is_embedding:
            # An embedding's inputs are one-hot, so Σaaᵀ is a diagonal of counts.
            ones = self._zero.new_ones(row_count)
            counts = self._zero.new_zeros(block.inputs).index_add_(0, use.inputs().long(), ones)
            self._add(block, "inputs", counts)
            return

        is_dense = self._is_kept_dense(block.inputs)
        rows = use.sample_inputs(_sample_size(block.inputs), self._noise).to(self._zero)
        if block.has_bias:
            rows = torch.cat([rows, rows.new_ones(len(rows), 1)], 1)
        to_all_rows = row_count / max(1, len(rows))
        moments = _second_moments(rows, is_dense) * to_all_rows
        if self._has_exact_diagonal and len(rows) < row_count:
            # The sample could miss a rare feature.
            exact_diagonal = sum(
                chunk.to(rows).square().sum(0) for chunk in use.inputs().split(_ROWS_PER_CHUNK)
            )
            sampled_diagonal = _view_diagonal(moments)[: block.inputs]
            sampled_diagonal.clamp_(min=exact_diagonal)  # type: ignore[arg-type]
        self._add(block, "inputs", moments)
        self._add(block, "density", rows.count_nonzero(0).to(rows) * to_all_rows)

    def _add_backward_pass(self, terms: list[Term], starts_at_loss: bool) -> None:
        """Backpropagate from `terms`, and add to the output factors, diagonals and scale."""
        layer_outputs = [use.edge for _, use in self._layers]
        parameters = [slot.parameter for slot in self._outside_layers]
        gradients = backward(terms, [*layer_outputs, *parameters])
        layer_gradients = gradients[: len(layer_outputs)]
        parameter_gradients = gradients[len(layer_outputs) :]

        for (block, use), gradient in zip(self._layers, layer_gradients, strict=True):
            self._add_outputs(block, use, gradient)
        for slot, gradient in zip(self._outside_layers, parameter_gradients, strict=True):
            if gradient is not None:
                self._add_diagonal(slot, gradient)

        if starts_at_loss:
            output_gradients = _stand_in_output_gradients(layer_gradients, parameter_gradients)
        else:
            output_gradients = [term.weight for term in terms]
        for u in output_gradients:
            self._add(None, "scale", u.to(self._zero).square().sum())

    def _add_outputs(self, block: Block, use: LayerUse, gradient: Tensor | None) -> None:
        """Add a layer call's Σδδᵀ, which is zero if the backward pass did not reach it."""
        is_dense = self._is_kept_dense(block.outputs)
        if gradient is None:
            rows = self._zero.new_zeros(1, block.outputs)
        else:
            rows = use.output_gradient_rows(gradient).to(self._zero)
        row_count = len(rows)
        sample_size = _sample_size(block.outputs)
        if row_count > sample_size and row_count * block.outputs**2 > _CHEAP_FACTOR_FLOPS:
            rows = rows[self._noise.stratified_indices(sample_size, row_count)]
        to_all_rows = row_count / max(1, len(rows))
        self._add(block, "outputs", _second_moments(rows, is_dense) * to_all_rows)

    def _add_diagonal(self, slot: Slot, gradient: Tensor) -> None:
        """Add the squared gradient of a parameter outside the layers."""
        squares = as_real(gradient).to(self._zero).square().reshape(-1)
        block = Block(
            start=slot.span.start,
            outputs=1,
            inputs=len(squares),
            is_transposed=0,
            bias_start=NO_BIAS,
        )
        self._add(block, "diagonal", squares)


def _sample_size(width: int) -> int:
    """Return how many rows are enough to measure a factor of this width."""
    return max(tuning.MEASURED_ROWS, _ROWS_PER_FEATURE * width)


def _second_moments(rows: Tensor, is_dense: bool) -> Tensor:
    """Return rowsᵀ·rows for (rows, width), or only its diagonal."""
    return gram(rows) if is_dense else rows.square().sum(0)


def _stand_in_output_gradients(
    layer_gradients: Gradients, parameter_gradients: Gradients
) -> list[Tensor]:
    """Return what stands in for the gradient at the model's outputs, where no head marks those.

    That is the gradient at the last layer's outputs, or without layers those of the parameters.
    """
    for gradient in reversed(layer_gradients):
        if gradient is not None:
            return [gradient]
    return [gradient.to_dense().abs() for gradient in parameter_gradients if gradient is not None]
