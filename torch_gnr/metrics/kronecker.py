"""B as a Kronecker product for each layer, and a diagonal elsewhere."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..numerics import widest
from .base import MetricAtPoint
from .factors import Block, Factors


@dataclass(frozen=True)
class Damping:
    """An input factor gets `mean` times its mean diagonal, and `own` times its own diagonal.

    An output factor gets `outputs` times its mean diagonal.
    """

    mean: float
    outputs: float = 0.0
    own: float = 0.0


def _diagonal(factor: Tensor) -> Tensor:
    return factor if factor.ndim == 1 else factor.diagonal()


def _level(factor: Tensor) -> Tensor:
    """The mean diagonal. A layer that no signal reaches yet is treated as the last one."""
    mean = _diagonal(factor).mean()
    return torch.where(mean > torch.finfo(mean.dtype).tiny ** 0.5, mean, 1 / len(factor))


class _Side:
    """One damped factor, dense or diagonal."""

    def __init__(self, factor: Tensor, damping: Damping, ridge: Tensor | float = 0.0) -> None:
        level, diagonal = _level(factor), _diagonal(factor)
        added = damping.own * diagonal + damping.mean * level + ridge
        self._factor = factor
        self._added = torch.where(diagonal > 0, added, added.clamp(min=1e-2 * level))
        if factor.ndim == 1:
            self._inverse = 1 / self.diagonal()
            return
        damped = factor + self._added.diag()
        root, failed = torch.linalg.cholesky_ex(damped if damping.mean > 1e-3 else widest(damped))
        if failed:  # Rounding can leave a factor indefinite.
            self._factor = diagonal
            self._inverse = 1 / self.diagonal()
        else:
            self._inverse = torch.cholesky_inverse(root).to(factor.dtype).contiguous()

    def diagonal(self) -> Tensor:
        return _diagonal(self._factor) + self._added

    def dense(self) -> Tensor:
        if self._factor.ndim == 1:
            return self.diagonal().diag()
        return self._factor + self._added.diag()

    def apply_to_vector(self, v: Tensor, invert: bool) -> Tensor:
        if invert and self._factor.ndim == 2 and v.ndim == 1:
            return self._inverse @ v
        return self.apply(v, invert, left=False)

    def apply(self, matrix: Tensor, invert: bool, left: bool) -> Tensor:
        if self._factor.ndim == 1:
            entries = self._inverse if invert else self.diagonal()
            return matrix * (entries[:, None] if left else entries)
        operator = self._inverse if invert else self._factor
        product = operator @ matrix if left else matrix @ operator
        return product if invert else product + matrix * (self._added[:, None] if left else self._added)


def read_block(block: Block, v: Tensor) -> Tensor:
    """The block's entries of v as outputs × inputs, with the bias as a last column."""
    flat = v[..., block.start : block.start + block.outputs * block.inputs]
    weight = flat.unflatten(-1, (block.inputs, -1)).mT if block.flipped else flat.unflatten(-1, (-1, block.inputs))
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

    `ridge` is the diagonal part of H. It is folded into the factors, so that B stays a good
    preconditioner in the directions that only weight decay holds.
    """

    def __init__(
        self, name: str, factors: Factors, damping: Damping, ridge: float | Tensor, like: Tensor
    ) -> None:
        super().__init__(name, like)
        self._blocks: list[tuple[Block, _Side | None, _Side]] = []
        scale, taken = factors["scale"], list[range]()
        ridges = torch.where(scale > 0, ridge / scale, 0).expand(like.shape)
        for key in sorted(factors, key=lambda key: key.endswith("diagonal")):
            label, _, kind = key.partition("/")
            if kind not in ("inputs", "diagonal") or f"{label}/{_PARTNER[kind]}" not in factors:
                continue
            block = Block.parse(label)
            spans = _spans(block)
            if any(a.start < b.stop and b.start < a.stop for a in spans for b in taken):
                continue
            taken += spans
            if kind == "diagonal":
                own = ridges[spans[0].start : spans[0].stop]
                loose = Damping(max(damping.mean, 0.1))  # One pass gives a noisy diagonal.
                self._blocks.append((block, None, _Side(factors[key], loose, own)))
                continue
            outputs = _Side(factors[f"{label}/outputs"], Damping(damping.outputs))
            level = outputs.diagonal().mean()
            share = ridges[spans[0].start : spans[0].stop].mean()
            if block.outputs == 1:
                self._blocks.append((block, None, _Side(factors[key] * level, damping, share)))
            else:
                self._blocks.append((block, outputs, _Side(factors[key], damping, share / level)))
        self._complete = sum(map(len, taken)) == len(like)
        ((first, _, _), *others) = self._blocks or [(Block(0, 0, 0, 0, 0), None, None)]
        in_order = first.outputs == 1 and first.start == 0
        self._is_one_factor = self._complete and in_order and not others

    def _apply(self, v: Tensor, invert: bool) -> Tensor:
        if self._is_one_factor:
            return self._blocks[0][2].apply_to_vector(v, invert)
        result = v.new_empty(v.shape) if self._complete else v.clone()
        for block, outputs, inputs in self._blocks:
            matrix = inputs.apply(read_block(block, v), invert, left=False)
            if outputs is not None:
                matrix = outputs.apply(matrix, invert, left=True)
            write_block(block, matrix, result)
        return result

    def multiply(self, v: Tensor) -> Tensor:
        return self._apply(v, invert=False)

    def solve(self, v: Tensor) -> Tensor:
        return self._apply(v, invert=True)

    def dense_factors(self) -> tuple[Tensor, Tensor]:
        """For a single layer, the diagonal of its output factor, and its input factor."""
        ((_, outputs, inputs),) = self._blocks
        return self._like.new_ones(1) if outputs is None else outputs.diagonal(), inputs.dense()

    def diagonal(self) -> Tensor:
        result = super().diagonal()
        for block, outputs, inputs in self._blocks:
            left = 1.0 if outputs is None else outputs.diagonal()[:, None]
            write_block(block, left * inputs.diagonal()[None], result)
        return result


_PARTNER = {"inputs": "outputs", "diagonal": "diagonal"}
