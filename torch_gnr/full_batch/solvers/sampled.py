"""CG for a large linear model: products on rows drawn by curvature, one block per output."""

import functools

import torch
from torch import Tensor

from ...graph.linear_model import LinearModel
from ...numerics import Noise, gram, solve_with_root
from .. import tuning
from ..curvatures.base import CurvatureAtPoint
from ..metrics.factors import Block
from ..metrics.kronecker import KroneckerMetric, read_block, write_block
from .base import Sample, System
from .krylov import Accuracy, conjugate_gradients


def pays(model: LinearModel, x: Tensor) -> bool:
    """Whether the blocks fit in memory, and the sample is at most half of the rows."""
    outputs, inputs = model.use.widths
    space = outputs * inputs**2 * x.element_size()
    fits = inputs <= tuning.WIDEST_FACTOR and space <= tuning.MOST_BLOCK_BYTES
    return fits and len(model.inputs) >= 2 * max(tuning.SAMPLED_ROWS_PER_INPUT * inputs, len(x))


class SampledSystem(System):
    """The sample only stands in for H: the gradient and the acceptance test use every row."""

    name = "cg"

    def __init__(
        self,
        curvature: CurvatureAtPoint,
        metric: KroneckerMetric,
        model: LinearModel,
        sample: Sample | None,
        seed: int,
        slow: bool,
        accuracy: Accuracy,
    ) -> None:
        super().__init__(curvature, metric)
        self._kronecker, self._model, self._slow, self._accuracy = metric, model, slow, accuracy
        use, x = model.use, curvature.point.x
        self._grad_norm, self._noise = metric.dual_norm(curvature.point.gradient), Noise(seed, x)
        bias = use.bias.start if use.bias else -1
        self._block = Block(use.weight.start, *use.widths, use.flipped, bias)
        self._ridge = read_block(self._block, torch.zeros_like(x) + curvature.ridge)
        if sample is None or len(sample.leverage) != len(model.inputs):
            weights = 1 / read_block(self._block, metric.diagonal()).mean(0)[: self._block.inputs]
            rows = torch.cat([part.square() @ weights for part in model.inputs.split(256)])
            sample = Sample(rows + 0.1 * rows.mean())
        self.sample: Sample = sample
        self._importance = model.diagonals() * sample.leverage[:, None]
        count = int(tuning.SAMPLED_ROWS_PER_INPUT * self._block.inputs)
        rows, weights = self._noise.by_importance(self._importance.sum(1), max(count, len(x)))
        self._inputs = model.inputs.index_select(0, rows)
        self._second = model.second_derivatives[rows] * weights[:, None]
        self._probabilities = None if model.probabilities is None else model.probabilities[rows]

    def _product(self, damping: float, v: Tensor) -> Tensor:
        self.curvature.products += 1
        matrix, width = read_block(self._block, v), self._block.inputs
        outputs = self._inputs @ matrix[:, :width].T
        if self._block.bias >= 0:
            outputs += matrix[:, width]
        if self._probabilities is not None:
            outputs -= (self._probabilities * outputs).sum(1, keepdim=True)
        outputs *= self._second
        image = outputs.T @ self._inputs
        if self._block.bias >= 0:
            image = torch.cat([image, outputs.sum(0)[:, None]], 1)
        return self._flat(image + self._ridge * matrix) + damping * self.metric.multiply(v)

    def _flat(self, matrix: Tensor) -> Tensor:
        vector = matrix.new_empty(matrix.numel())
        write_block(self._block, matrix, vector)
        return vector

    def _factorise(self, damping: float) -> Tensor | None:
        diagonals, blocks = self._model.diagonals(), []
        outputs, inputs = self._kronecker.dense_factors()
        for output in range(self._block.outputs):
            count = int(tuning.BLOCK_ROWS_PER_INPUT * self._block.inputs)
            rows, weights = self._noise.by_importance(self._importance[:, output], count)
            chosen = self._model.inputs.index_select(0, rows)
            if self._block.bias >= 0:
                chosen = torch.cat([chosen, chosen.new_ones(len(rows), 1)], 1)
            block = gram(chosen * (diagonals[rows, output] * weights).sqrt()[:, None])
            block.diagonal().mul_(1.01).add_(self._ridge[output])
            factor, failed = torch.linalg.cholesky_ex(block + damping * outputs[output] * inputs)
            if failed:
                return None
            blocks.append(factor.mT)
        return torch.stack(blocks).mT

    def _precondition(self, factors: Tensor, shared: Tensor, residual: Tensor) -> Tensor:
        matrix, mean = read_block(self._block, residual), None
        if self._probabilities is not None:
            # A softmax is flat along a shift of all outputs, which separate blocks cannot know.
            mean = matrix.mean(0)
            matrix = matrix - mean
        solved = solve_with_root(factors, matrix)
        return self._flat(solved if mean is None else solved - solved.mean(0) + mean / shared)

    def inverse(self, damping: float, vector: Tensor) -> Tensor | None:
        precondition, due = self.metric.solve, self._slow
        if self.sample.blocks is not None:
            due = self._grad_norm < tuning.REBUILD_BLOCKS_AT * self.sample.grad_norm
        if due:  # λ will fall while these blocks are in use.
            blocks = self._factorise(damping / 4)
            self.sample = Sample(self.sample.leverage, blocks, self._grad_norm)
        if (blocks := self.sample.blocks) is not None:
            shared = self._ridge + damping * read_block(self._block, self.metric.diagonal())
            precondition = functools.partial(self._precondition, blocks, shared.mean(0))
        product = functools.partial(self._product, damping)
        return conjugate_gradients(product, precondition, vector, *self._accuracy)
