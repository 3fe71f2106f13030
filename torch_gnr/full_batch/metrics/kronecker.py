"""B as a Kronecker product for each layer, and a diagonal elsewhere."""

import torch
from torch import Tensor

from ...numerics import identity
from .. import tuning
from .base import MetricAtPoint
from .factors import Block, BlockFactors, Factors
from .sides import Side

Damping = tuple[float, float, float]  # See `tuning.LINEAR_DAMPING`.


def read_block(block: Block, v: Tensor) -> Tensor:
    """The block's entries of v as outputs × inputs, with the bias as a last column."""
    flat = v[..., block.start : block.start + block.outputs * block.inputs]
    weight = flat.unflatten(-1, (block.inputs, -1) if block.flipped else (-1, block.inputs))
    weight = weight.mT if block.flipped else weight
    if block.bias < 0:
        return weight
    return torch.cat([weight, v[..., block.bias : block.bias + block.outputs, None]], -1)


def write_block(block: Block, matrix: Tensor, v: Tensor) -> None:
    read_block(block._replace(bias=-1), v).copy_(matrix[..., : block.inputs])
    if block.bias >= 0:
        v[..., block.bias : block.bias + block.outputs] = matrix[..., -1]


def _spans(block: Block) -> list[range]:
    weight = range(block.start, block.start + block.outputs * block.inputs)
    return [weight] if block.bias < 0 else [weight, range(block.bias, block.bias + block.outputs)]


class KroneckerMetric(MetricAtPoint):
    """It is the identity on parameters that no factor has been measured for.

    The diagonal part of H is folded into the factors, so that B stays a good
    preconditioner in the directions that only weight decay holds.
    """

    def __init__(self, name: str, factors: Factors, damping: Damping, like: Tensor) -> None:
        super().__init__(name, like)
        self._blocks: list[tuple[Block, Side | None, Side]] = []
        loose = like.new_ones(len(like))
        scale, taken = factors.scale, list[range]()
        ridges = torch.where(scale > 0, factors.ridge / scale, 0).expand(like.shape)
        for part in factors.blocks:
            spans = _spans(part.block)
            if any(a.start < b.stop and b.start < a.stop for a in spans for b in taken):
                continue
            taken += spans
            span = slice(spans[0].start, spans[0].stop)
            if part.outputs is not None:
                sides = _sides(part, part.outputs, damping, ridges[span].mean())
                self._blocks.append((part.block, *sides))
            else:
                mean = max(damping[0], tuning.LEAST_DIAGONAL_DAMPING)
                loose[span] = Side(part.inputs, mean, ridge=ridges[span]).diagonal
        covered = sum(len(span) for block, _, _ in self._blocks for span in _spans(block))
        self._rest = None if covered == len(like) else loose
        in_order = [block.outputs == 1 and block.start == 0 for block, _, _ in self._blocks]
        self._is_one_factor = self._rest is None and in_order == [True]

    def _apply(self, v: Tensor, inverse: bool) -> Tensor:
        if self._is_one_factor:
            return self._blocks[0][2].apply(v, inverse)
        rest = self._rest
        result = v.new_empty(v.shape) if rest is None else v / rest if inverse else v * rest
        for block, outputs, inputs in self._blocks:
            matrix = inputs.apply(read_block(block, v), inverse)
            write_block(block, outputs.apply(matrix, inverse, True) if outputs else matrix, result)
        return result

    def multiply(self, v: Tensor) -> Tensor:
        return self._apply(v, inverse=False)

    def solve(self, v: Tensor) -> Tensor:
        return self._apply(v, inverse=True)

    def dense_factors(self) -> tuple[Tensor, Tensor]:
        """For a single layer, the diagonal of its output factor, and its input factor."""
        ((_, outputs, inputs),) = self._blocks
        dense = inputs.apply(identity(len(inputs.diagonal), self._like), inverse=False)
        return self._like.new_ones(1) if outputs is None else outputs.diagonal, dense

    def diagonal(self) -> Tensor:
        result = super().diagonal() if self._rest is None else self._rest.clone()
        for block, outputs, inputs in self._blocks:
            left = 1.0 if outputs is None else outputs.diagonal[:, None]
            write_block(block, left * inputs.diagonal[None], result)
        return result


def _sides(
    part: BlockFactors, outputs: Tensor, damping: Damping, ridge: Tensor
) -> tuple[Side | None, Side]:
    """A single output needs no side of its own: its factor is a number."""
    (of_inputs, of_outputs, own), inputs = damping, part.inputs
    left = Side(outputs, of_outputs)
    level, single = left.diagonal.mean(), len(left.diagonal) == 1
    inputs, ridge = (inputs * level, ridge) if single else (inputs, ridge / level)
    return None if single else left, Side(inputs, of_inputs, own, ridge, part.density)
