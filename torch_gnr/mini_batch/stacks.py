"""Layers of one shape, seen as one stack of matrices, so that each operation serves them all."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..graph.internals import add_each, copy_each, is_dtensor
from ..layout import Group, real
from . import tuning


class Layer(NamedTuple):
    """A parameter as rows × columns. Its bias, if one follows it, is one more column."""

    weight: Tensor
    bias: Tensor | None

    @property
    def parameters(self) -> list[Tensor]:
        return [self.weight] if self.bias is None else [self.weight, self.bias]

    @property
    def shape(self) -> tuple[int, int]:
        shape = real(self.weight).shape
        return math.prod(shape[:1]), math.prod(shape[1:]) + (self.bias is not None)


def _is_bias(weight: Tensor, other: Tensor) -> bool:
    """A wrong guess does no harm: B is a metric either way."""
    plain = not (weight.is_complex() or is_dtensor(weight) or is_dtensor(other))
    return (
        plain
        and weight.ndim > 1
        and other.shape == weight.shape[:1]
        and other.dtype == weight.dtype
    )


def layers_of(parameters: Sequence[Tensor], with_biases: bool) -> list[Layer]:
    layers: list[Layer] = []
    for parameter in parameters:
        last = layers[-1] if layers and with_biases else None
        if last is not None and last.bias is None and _is_bias(last.weight, parameter):
            layers[-1] = Layer(last.weight, parameter)
        else:
            layers.append(Layer(parameter, None))
    return layers


def _dot(first: Tensor, second: Tensor, out: Tensor) -> Tensor:
    return torch.dot(first, second, out=out)


def _dots(first: Tensor, second: Tensor, out: Tensor) -> Tensor:
    return torch.linalg.vecdot(first, second, out=out)


class Stack:
    """`gradient` and `direction` are scratch space, which all stacks share.

    `short` and `long` are running means of the directions.
    """

    def __init__(self, layers: list[Layer], group: Group, scratch: Tensor) -> None:
        self.layers, self.group = layers, group
        self.parameters = [p for layer in layers for p in layer.parameters]
        shape = (len(layers), *layers[0].shape)
        self.gradient, self.direction = scratch[:, : math.prod(shape)].unflatten(1, shape)
        self._gradients, self._directions = self.views(self.gradient), self.views(self.direction)
        self._is_complex = any(p.is_complex() for p in self.parameters)
        self.short, self.long = self._zeros(), self._zeros()
        # A single dot product is much quicker than a batch of one.
        self.dot: Callable[..., Tensor] = _dot if len(layers) == 1 else _dots
        self.flat_gradient, self.flat_direction = (
            self.flat(self.gradient),
            self.flat(self.direction),
        )
        self._flat_long = self.flat(self.long)

    def flat(self, matrices: Tensor) -> Tensor:
        """The view that `dot` takes."""
        return matrices.view(-1) if len(self.layers) == 1 else matrices.flatten(1)

    def _zeros(self) -> Tensor:
        return torch.zeros_like(self.gradient)

    def views(self, matrices: Tensor) -> list[Tensor]:
        """One for each parameter, in its shape."""
        views = []
        for layer, matrix in zip(self.layers, matrices, strict=True):
            if layer.bias is None:
                views.append(matrix.view(real(layer.weight).shape))
            else:
                views += [matrix[:, :-1].view(layer.weight.shape), matrix[:, -1]]
        return views

    def means(self) -> list[tuple[Tensor, Tensor]]:
        """The views of `short` and `long` for each parameter."""
        return list(zip(self.views(self.short), self.views(self.long), strict=True))

    def values(self) -> list[Tensor]:
        """The parameters, as real tensors that can be written to."""
        return [*map(real, self.parameters)] if self._is_complex else self.parameters

    def read_gradients(self, gradients: Sequence[Tensor | None], sign: float) -> None:
        """A missing gradient counts as zeros."""
        if any([g is None for g in gradients]):
            self.gradient.zero_()
        copy_each(used(self._gradients, gradients), used(gradients, gradients))
        if sign < 0:
            self.gradient.neg_()

    def add_decay(self, decay: float, gradients: Sequence[Tensor | None]) -> None:
        add_each(used(self._gradients, gradients), used(self.values(), gradients), decay)

    def read_parameters(self) -> Tensor:
        x = torch.empty_like(self.gradient)
        copy_each(self.views(x), self.values())
        return x

    def write_parameters(self, x: Tensor, gradients: Sequence[Tensor | None]) -> None:
        copy_each(used(self.values(), gradients), used(self.views(x), gradients))

    def local(self, matrices: Tensor) -> Tensor:
        """The part that this process keeps means of."""
        return matrices

    def whole(self, means: Tensor) -> Tensor:
        return means

    def slopes(self, out: Tensor) -> None:
        """⟨gradient, long⟩ for each layer, as `dot` writes it."""
        self.dot(self.flat_gradient, self._flat_long, out)

    def move(self, step: Tensor, rate: float, gradients: Sequence[Tensor | None]) -> None:
        """`step` is the local part of `direction`."""
        add_each(used(self.values(), gradients), used(self._directions, gradients), rate)


def used(tensors: Sequence[Any], gradients: Sequence[Tensor | None]) -> list[Tensor]:
    return [t for t, gradient in zip(tensors, gradients, strict=True) if gradient is not None]


def packed(layers: Sequence[Layer], keys: Sequence[object]) -> list[list[Layer]]:
    """Layers with equal shapes and keys, in stacks small enough to stay in a cache."""
    open_stacks: dict[object, list[Layer]] = {}
    stacks: list[list[Layer]] = []
    for layer, key in zip(layers, keys, strict=True):
        stack = open_stacks.get(key := (layer.shape, layer.weight.ndim, key))
        full = stack is None or (len(stack) + 1) * math.prod(layer.shape) > tuning.STACK_ENTRIES
        if stack is None or full or is_dtensor(layer.weight) or is_dtensor(stack[0].weight):
            stacks.append(stack := [])
            open_stacks[key] = stack
        stack.append(layer)
    return stacks
