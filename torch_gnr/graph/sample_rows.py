"""Rows of a network's Jacobian for all samples at once, from per-sample gradients.

A *head* is a convex function that the loss applies to the model's outputs z (see `heads.py`), and J
is the Jacobian of z. A *row of a layer* is one of the vectors that its weight is applied to, such
as a token or an image's patch (see `layers.py`).

View z as a matrix of (samples, columns). If each row of every layer serves one sample alone, then a
backward pass from Σᵢ z[i, c] leaves each sample's own gradient δ at the layers' outputs. With the
layer's inputs a, that sample's row of J is, for the layer's weight W and bias b,

    ∂z[i, c]/∂W = Σᵣ δᵣ ⊗ aᵣ        ∂z[i, c]/∂b = Σᵣ δᵣ

where r runs over the rows of the layer that serve sample i. This takes one backward pass for each
column c, and not one for each output. A layer such as BatchNorm breaks the assumption, so
`SampleRows.probe` tests it against autograd first.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..layout import Layout
from ..numerics import Noise
from .heads import Head
from .layers import Layers, LayerUse
from .products import Jacobian, backward

_OutputGradients = dict[LayerUse, Tensor]  # The gradient δ of each layer, as (rows, outputs).


class Rows(NamedTuple):
    """Some rows of R = SᵀJ, where SSᵀ is a head's Hessian and J the Jacobian of its outputs.

    Attributes:
        block: The rows, as (rows, parameters). They are already multiplied by `scales`.
        indices: The index of each row in R, whose rows come in the order of `flatten_by_columns`.
        scales: The factor of each row that makes RᵀR unbiased if rows were drawn, and else 1.
    """

    block: Tensor
    indices: Tensor
    scales: Tensor


class _OuterProducts(NamedTuple):
    """The two sides of one layer's products δ ⊗ a, grouped by sample."""

    use: LayerUse
    output_gradients: Tensor  # (samples, rows for each sample, outputs)
    inputs: Tensor  # (samples, rows for each sample, inputs)


class SampleRows:
    """Builds one head's rows from the inputs and output gradients of the layers.

    They are rows of R = SᵀJ if the head is separable, which means that its Hessian SSᵀ does not
    couple the samples. Otherwise S would mix them, so they are rows of J, and the caller applies
    Sᵀ.

    Attributes:
        uses: The layers that are read. Embeddings are left out, and so is any layer whose weight
            also enters the graph in another way.
        is_column_built: For each entry of the flat parameters, whether its column of J is built
            here.
        missing_column_count: How many columns of J are not, and are left to the caller.
    """

    def __init__(self, head: Head, layers: Layers, layout: Layout) -> None:
        self._head = head
        self._layout = layout
        embeddings = {use.weight.slot for use in layers.uses if use.is_embedding}
        built_slots = layers.covered_slots - embeddings
        self.uses = [use for use in layers.uses if use.weight.slot in built_slots]

        weights = {use.weight for use in self.uses}
        biases = {use.bias for use in self.uses if use.bias and use.bias.slot in built_slots}
        built_pieces = weights | biases
        self.is_column_built = torch.zeros(layout.size, dtype=torch.bool, device=layout.device)
        for piece in built_pieces:
            self.is_column_built[piece.span] = True
        self.missing_column_count = layout.size - sum(piece.size for piece in built_pieces)

        self._sample_count = head.shape[0] if head.shape else 1
        self._column_count = head.shape.numel() // self._sample_count
        # For each layer, the index of each sample's row in it, or −1 if it has none. The dict is
        # empty if the rows come in the order of the samples.
        self._row_of_sample: dict[LayerUse, Tensor] = {}
        self._cached_inputs: dict[LayerUse, Tensor] = {}
        # What `probe` computed. If z has a single column, no further backward pass is needed.
        self._probed_products: list[_OuterProducts] = []

    def probe(self, tolerance: float) -> bool:
        """Tell whether these rows give the same Jᵀu as autograd does, for a random u.

        It first assumes that each layer's rows come in the order of the samples. If that fails, it
        finds out which row serves which sample, and tests again.
        """
        noise = Noise(0, self._head.outputs.values)
        sample_weights = noise.uniform(self._sample_count, 1) - 0.5
        if self._column_count > 1:
            column_weights = noise.uniform(self._column_count) + 0.5
        else:
            column_weights = sample_weights.new_ones(1)
        gradients = self._output_gradients(self._cotangent(1.0, column_weights))
        jacobian = Jacobian([self._head.outputs.edge], self._layout)
        u = self._cotangent(sample_weights, column_weights)
        expected = jacobian.vjp([u]) * self.is_column_built

        rows_divide_evenly = all(len(rows) % self._sample_count == 0 for rows in gradients.values())
        if rows_divide_evenly and self._reproduces(expected, gradients, sample_weights, tolerance):
            return True
        self._find_row_of_each_sample(gradients, column_weights)
        return self._reproduces(expected, gradients, sample_weights, tolerance)

    def blocks(
        self, count: int | None, seed: int, residual: Tensor | None, rows_per_block: int
    ) -> Iterator[Rows]:
        """Yield the rows in blocks, for one column of z after another. `probe` must have passed.

        With a `count`, about that many samples are drawn for each column. A `residual`, with one
        entry for each row, makes the rows with large residuals likelier to be drawn. Only the
        entries that `is_column_built` marks are right.
        """
        noise = Noise(seed, self._layout.zeros())
        for column in range(self._column_count):
            products = self._probed_products
            if self._column_count > 1:
                products = self._products_for_column(column)
            first_row = column * self._sample_count
            samples = torch.arange(self._sample_count, device=self._layout.device)
            scales = self._layout.zeros(self._sample_count) + 1
            if count is not None:
                column_rows = slice(first_row, first_row + self._sample_count)
                column_residual = None if residual is None else residual[column_rows]
                importance = self._importance(products, column_residual)
                samples, unbiasing_weights = noise.sample_by_importance(importance, count)
                scales = unbiasing_weights.sqrt()
                products = [_select_samples(layer, samples, scales) for layer in products]
            for start in range(0, len(samples), rows_per_block):
                span = slice(start, start + rows_per_block)
                block = self._assemble(products, span, len(samples[span]))
                yield Rows(block=block, indices=samples[span] + first_row, scales=scales[span])

    def _cotangent(self, sample_weights: Tensor | float, column_weights: Tensor) -> Tensor:
        """Return u[i, c] = sample_weights[i]·column_weights[c] in the shape of z.

        For a separable head it returns S·u, so that a backward pass gives Rᵀu.
        """
        u = (sample_weights * column_weights).expand(self._sample_count, -1)
        u = u.reshape(self._head.shape)
        return self._head.root(u) if self._head.is_separable else u

    def _output_gradients(self, cotangent: Tensor) -> _OutputGradients:
        """Backpropagate from z to the layers' outputs. Layers that z does not use are left out."""
        layer_outputs = [use.edge for use in self.uses]
        gradients = backward([(self._head.outputs.edge, cotangent)], layer_outputs)
        return {
            use: use.output_gradient_rows(gradient).to(self._layout.dtype)
            for use, gradient in zip(self.uses, gradients, strict=True)
            if gradient is not None
        }

    def _group_by_sample(self, gradients: _OutputGradients) -> list[_OuterProducts]:
        """Pair each layer's output gradients with its inputs, and group their rows by sample."""
        products = []
        by_sample = (self._sample_count, -1)
        for use, gradient in gradients.items():
            if use not in self._cached_inputs:
                self._cached_inputs[use] = use.inputs().to(gradient.dtype)
            inputs = self._cached_inputs[use]
            row_of_sample = self._row_of_sample.get(use)
            if row_of_sample is not None:
                # A sample that has no row in this layer gets a zero gradient.
                gradient = gradient[row_of_sample] * (row_of_sample >= 0)[:, None]
                inputs = inputs[row_of_sample]
            gradient = gradient.unflatten(0, by_sample)
            inputs = inputs.unflatten(0, by_sample)
            products.append(_OuterProducts(use, gradient, inputs))
        return products

    def _products_for_column(self, column: int) -> list[_OuterProducts]:
        """Run the backward pass for one column of z."""
        one_hot = self._layout.zeros(self._column_count)
        one_hot[column] = 1
        return self._group_by_sample(self._output_gradients(self._cotangent(1.0, one_hot)))

    def _reproduces(
        self,
        expected: Tensor,
        gradients: _OutputGradients,
        sample_weights: Tensor,
        tolerance: float,
    ) -> bool:
        """Tell whether the samples' rows, each times its weight, add up to the flat `expected`.

        `sample_weights` is (samples, 1). The grouped products are kept for `blocks`.
        """
        self._probed_products = self._group_by_sample(gradients)
        # The rows of all samples are treated as those of a single one, which adds them up.
        merged = [
            _OuterProducts(
                use=layer.use,
                output_gradients=_as_one_sample(layer.output_gradients * sample_weights[:, None]),
                inputs=_as_one_sample(layer.inputs),
            )
            for layer in self._probed_products
        ]
        error = self._assemble(merged, slice(1), 1)[0] * self.is_column_built - expected
        return bool(error.norm() <= tolerance * expected.norm())

    def _find_row_of_each_sample(self, gradients: _OutputGradients, column_weights: Tensor) -> None:
        """Find each sample's row in each layer, for outputs that were sliced or shuffled.

        Weighting sample i by i + 1 multiplies the gradient in its row by that much, so the ratio to
        the unweighted `gradients` names the sample. A row that serves none gets the number 0.
        """
        count = self._sample_count
        numbers = torch.arange(
            1, count + 1, dtype=column_weights.dtype, device=column_weights.device
        )
        weighted = self._output_gradients(self._cotangent(numbers[:, None], column_weights))
        for use, unweighted in gradients.items():
            ratio = (weighted[use] * unweighted).sum(1) / unweighted.square().sum(1)
            number_of_row = ratio.nan_to_num(0).round().clamp(0, count).long()
            row_of_number = torch.full((count + 1,), -1, device=number_of_row.device)
            rows = torch.arange(len(number_of_row), device=number_of_row.device)
            row_of_number = row_of_number.scatter_reduce(0, number_of_row, rows, "amax")
            self._row_of_sample[use] = row_of_number[1:]

    def _assemble(self, products: list[_OuterProducts], samples: slice, count: int) -> Tensor:
        """Return the rows of a slice of `count` samples, as (count, parameters)."""
        block = self._layout.zeros(count, self._layout.size)
        # A weight's gradient is leftᵀ·right. The key is its start, and how many rows it stores.
        sides_by_weight: dict[tuple[int, int], list[tuple[Tensor, Tensor]]] = {}
        for layer in products:
            left = layer.output_gradients[samples]
            right = layer.inputs[samples]
            if layer.use.bias is not None:
                block[:, layer.use.bias.span] += left.sum(1)
            if layer.use.is_transposed:
                left, right = right, left
            key = (layer.use.weight.start, left.shape[2])
            sides_by_weight.setdefault(key, []).append((left, right))

        # All uses of one weight share a single product.
        for (start, height), sides in sides_by_weight.items():
            left, right = sides[0]
            if len(sides) > 1:
                lefts, rights = zip(*sides, strict=True)
                left = torch.cat(lefts, 1)
                right = torch.cat(rights, 1)
            stop = start + height * right.shape[2]
            weight_gradients = block[:, start:stop].unflatten(1, (height, -1))
            if left.shape[1] == 1:  # One row for each sample: a plain outer product.
                weight_gradients.addcmul_(left.mT, right)
            else:
                weight_gradients += left.mT @ right
        return block

    def _importance(self, products: list[_OuterProducts], residual: Tensor | None) -> Tensor:
        """Return each sample's probability of being drawn, up to a common factor, as (samples,).

        It has parts of equal total weight: one that is uniform, the squared norm of the sample's
        row, and the square of its `residual` if that is given.
        """
        squared_norms = self._layout.zeros(self._sample_count)
        for _, output_gradients, inputs in products:
            # ‖δ ⊗ a‖² = ‖δ‖²·‖a‖², and the 1 is the input of the bias.
            of_each_row = output_gradients.square().sum(2) * (inputs.square().sum(2) + 1)
            squared_norms += of_each_row.sum(1)
        if residual is None:
            return squared_norms + squared_norms.mean()
        residual_weight = (squared_norms.sum() / residual.square().sum()).nan_to_num(0, 0)
        return squared_norms + squared_norms.mean() + residual.square() * residual_weight


def _as_one_sample(rows: Tensor) -> Tensor:
    """Reshape (samples, rows, width) to (1, samples × rows, width)."""
    return rows.flatten(0, 1)[None]


def _select_samples(layer: _OuterProducts, samples: Tensor, scales: Tensor) -> _OuterProducts:
    """Keep the products of these samples, each multiplied by its scale."""
    return _OuterProducts(
        use=layer.use,
        output_gradients=layer.output_gradients[samples] * scales[:, None, None],
        inputs=layer.inputs[samples],
    )
