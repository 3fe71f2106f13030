"""Conjugate gradients (CG) for a linear model on many rows of data, with H from a sample of them.

Row i of the data has the inputs aᵢ, and its loss has the Hessian Cᵢ in the layer's outputs. That is
diag(hᵢ), or diag(hᵢ) − hᵢpᵢᵀ for a softmax with the probabilities pᵢ. For a change V of the weight,

    H·V = Σᵢ Cᵢ·V·aᵢ·aᵢᵀ + ridge·V.

The *ridge* is the diagonal term from weight decay. The sum runs over rows that are drawn in
proportion to how much they add to the curvature H, and weighted so that it is unbiased.

CG solves with H + λB, where λ is the damping and the metric B measures a step's length. It is first
preconditioned by B. If that is slow, the preconditioner becomes block diagonal, with one block of H
for each output. These are the *blocks* below. The class `Block` only locates the layer's weight.

Matrices such as V have the shape (outputs, inputs), with the bias as one more column. g is the
gradient, and ‖g‖* = ⟨g, B⁻¹g⟩^½.
"""

import functools

import torch
from torch import Tensor

from ...graph.linear_model import LinearModel
from ...numerics import Noise, gram, solve_with_cholesky
from .. import tuning
from ..curvatures.base import CurvatureAtPoint
from ..metrics.kronecker import KroneckerMetric
from ..metrics.layer_blocks import NO_BIAS, Block, read_block, write_block
from .base import SampledSolverState, System
from .krylov import Accuracy, Operator, conjugate_gradients

_LEAST_ROWS_PER_SAMPLED_ROW = 2  # A sample of more than half of the rows saves too little.
_LEVERAGE_CHUNK_ROWS = 256  # The data is squared in chunks, so that it is never copied whole.
_LEVERAGE_FLOOR = 0.1  # This share of the mean is added, so that every row can be drawn.
_BLOCK_DIAGONAL_BOOST = 1.01  # A block comes from few rows, and could otherwise be singular.
_BLOCK_DAMPING_DIVISOR = 4  # λ will fall while the blocks are in use, so they get less of it.


def is_worth_sampling(model: LinearModel, x: Tensor) -> bool:
    """Tell whether sampling pays: the blocks fit in memory, and the sample is few of the rows."""
    outputs, inputs = model.layer.widths
    block_bytes = outputs * inputs**2 * x.element_size()
    fits_in_memory = inputs <= tuning.WIDEST_FACTOR and block_bytes <= tuning.MOST_BLOCK_BYTES
    sampled_rows = max(tuning.SAMPLED_ROWS_PER_INPUT * inputs, len(x))
    return fits_in_memory and len(model.inputs) >= _LEAST_ROWS_PER_SAMPLED_ROW * sampled_rows


class SampledSystem(System):
    """The CG solver on a sample of the rows.

    The sample only stands in for H: the gradient and the acceptance test use every row.
    """

    name = "cg"

    def __init__(
        self,
        curvature: CurvatureAtPoint,
        metric: KroneckerMetric,
        model: LinearModel,
        sample: SampledSolverState | None,
        seed: int,
        was_cg_slow: bool,
        accuracy: Accuracy,
    ) -> None:
        """Draw this step's rows.

        `sample` holds the leverages and the preconditioner's blocks from the last step, and not its
        rows. `was_cg_slow` says that the last step's CG took many products with H.
        """
        super().__init__(curvature, metric)
        self._kronecker_metric = metric
        self._model = model
        self._was_slow = was_cg_slow
        self._tolerance, self._max_iterations = accuracy
        self._grad_norm = metric.dual_norm(curvature.point.gradient)
        x = curvature.point.x
        self._random = Noise(seed, x)

        self._layer = _locate_layer(model)
        self._has_bias = self._layer.bias_start >= 0
        self._ridge = read_block(self._layer, torch.zeros_like(x) + curvature.ridge)

        if sample is None or len(sample.leverage) != len(model.inputs):
            sample = SampledSolverState(leverage=self._measure_leverage())
        self.sample: SampledSolverState = sample
        # How much each row adds to each output's block of H, with the shape (rows, outputs).
        self._importance = model.diagonals() * sample.leverage[:, None]

        count = max(int(tuning.SAMPLED_ROWS_PER_INPUT * self._layer.inputs), len(x))
        rows, weights = self._random.sample_by_importance(self._importance.sum(1), count)
        self._drawn_inputs = model.inputs.index_select(0, rows)
        self._drawn_second_derivatives = model.second_derivatives[rows] * weights[:, None]
        self._drawn_probabilities = None
        if model.probabilities is not None:
            self._drawn_probabilities = model.probabilities[rows]

    def _measure_leverage(self) -> Tensor:
        """Return how unusual each row is: its squared length, with inputs in the units of B."""
        metric_diagonal = read_block(self._layer, self.metric.diagonal())
        input_weights = 1 / metric_diagonal.mean(0)[: self._layer.inputs]
        chunks = self._model.inputs.split(_LEVERAGE_CHUNK_ROWS)
        squared_lengths = torch.cat([chunk.square() @ input_weights for chunk in chunks])
        return squared_lengths + _LEVERAGE_FLOOR * squared_lengths.mean()

    def inverse(self, damping: float, vector: Tensor) -> Tensor | None:
        """Return (H + λB)⁻¹·vector for the sampled H. This may renew the blocks in `sample`."""
        if self._needs_new_blocks():
            blocks = self._factorise_blocks(damping / _BLOCK_DAMPING_DIVISOR)
            self.sample = self.sample._replace(blocks=blocks, grad_norm=self._grad_norm)
        return conjugate_gradients(
            operator=functools.partial(self._damped_product, damping),
            precondition=self._preconditioner(damping),
            target=vector,
            tolerance=self._tolerance,
            max_iterations=self._max_iterations,
        )

    def _damped_product(self, damping: float, v: Tensor) -> Tensor:
        """Return (H + λB)v, with H from the drawn rows."""
        self.curvature.products += 1
        weight_change = read_block(self._layer, v)
        input_count = self._layer.inputs

        # Forward through the layer, to the shape (drawn rows, outputs).
        outputs = self._drawn_inputs @ weight_change[:, :input_count].T
        if self._has_bias:
            outputs += weight_change[:, input_count]

        # Times each row's Hessian Cᵢ.
        if self._drawn_probabilities is not None:
            outputs -= (self._drawn_probabilities * outputs).sum(1, keepdim=True)
        outputs *= self._drawn_second_derivatives

        # Backward through the layer.
        product = outputs.T @ self._drawn_inputs
        if self._has_bias:
            product = torch.cat([product, outputs.sum(0)[:, None]], 1)
        with_ridge = self._flatten(product + self._ridge * weight_change)
        return with_ridge + damping * self.metric.multiply(v)

    def _flatten(self, matrix: Tensor) -> Tensor:
        """Return a matrix of the layer's shape as a vector in the order of the parameters."""
        vector = matrix.new_empty(matrix.numel())
        write_block(self._layer, matrix, vector)
        return vector

    def _needs_new_blocks(self) -> bool:
        """Tell whether to build blocks: first when CG is slow, and again once ‖g‖* has fallen."""
        if self.sample.blocks is None:
            return self._was_slow
        return self._grad_norm < tuning.REBUILD_BLOCKS_AT * self.sample.grad_norm

    def _factorise_blocks(self, damping: float) -> Tensor | None:
        """Return the Cholesky factors of each output's block of H + λB, or None if one fails.

        Each block comes from a sample of its own. The shape is (outputs, inputs, inputs).
        """
        hessian_diagonals = self._model.diagonals()  # Of each Cᵢ, as (rows, outputs).
        output_scales, input_factor = self._kronecker_metric.dense_factors()
        count = int(tuning.BLOCK_ROWS_PER_INPUT * self._layer.inputs)
        transposed_factors = []
        for output in range(self._layer.outputs):
            rows, weights = self._random.sample_by_importance(self._importance[:, output], count)
            inputs = self._model.inputs.index_select(0, rows)
            if self._has_bias:
                inputs = torch.cat([inputs, inputs.new_ones(len(rows), 1)], 1)
            row_scales = (hessian_diagonals[rows, output] * weights).sqrt()
            block = gram(inputs * row_scales[:, None])
            block.diagonal().mul_(_BLOCK_DIAGONAL_BOOST).add_(self._ridge[output])
            block = block + damping * output_scales[output] * input_factor
            factor, failure = torch.linalg.cholesky_ex(block)
            if failure:
                return None
            transposed_factors.append(factor.mT)
        # Stacking the transposes keeps each factor column-major, as triangular solves want it.
        return torch.stack(transposed_factors).mT

    def _preconditioner(self, damping: float) -> Operator:
        """Return the solve with the blocks, or with B while there are none."""
        if self.sample.blocks is None:
            return self.metric.solve
        added_diagonal = self._ridge + damping * read_block(self._layer, self.metric.diagonal())
        return functools.partial(
            self._solve_with_blocks, self.sample.blocks, added_diagonal.mean(0)
        )

    def _solve_with_blocks(
        self, factors: Tensor, shift_curvature: Tensor, residual: Tensor
    ) -> Tensor:
        """Precondition a residual by each output's block.

        A softmax is flat along a shift of all outputs, which separate blocks cannot know. Only the
        ridge and the damping act there, so that part is divided by their `shift_curvature`, of the
        shape (inputs,). `factors` is the result of `_factorise_blocks`.
        """
        matrix = read_block(self._layer, residual)
        if self._drawn_probabilities is None:
            return self._flatten(solve_with_cholesky(factors, matrix))
        shift = matrix.mean(0)
        solved = solve_with_cholesky(factors, matrix - shift)
        return self._flatten(solved - solved.mean(0) + shift / shift_curvature)


def _locate_layer(model: LinearModel) -> Block:
    """Return where the model's weight and bias are among the flat parameters."""
    use = model.layer
    outputs, inputs = use.widths
    bias_start = use.bias.start if use.bias else NO_BIAS
    return Block(use.weight.start, outputs, inputs, use.is_transposed, bias_start)
