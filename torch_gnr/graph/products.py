"""Jacobian and Hessian products on the activations that one forward pass saved."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..layout import Layout
from ..numerics import reraise_out_of_memory
from .convolutions import lean_convolutions
from .tape import metadata

Gradients = Sequence[Tensor | None]
_TINY = 2048  # With fewer parameters and outputs, torch.func's wrappers cost more than the product.


def backward(
    terms: Iterable[tuple[Any, Tensor]], inputs: Sequence[Any], create_graph: bool = False
) -> Gradients:
    """The gradient of Σ⟨weight, edge⟩, None where it vanishes. The graph is kept."""
    edges, weights = zip(*terms, strict=True)
    return torch.autograd.grad(edges, inputs, weights, True, create_graph, allow_unused=True)


def _vector_jacobian(
    outputs: Gradients, inputs: Sequence[Tensor], vectors: Sequence[Tensor]
) -> Gradients:
    pairs = zip(outputs, vectors, strict=True)
    live = [(y, v) for y, v in pairs if y is not None and y.requires_grad]
    return backward(live, inputs) if live else [None] * len(inputs)


class Jacobian:
    """J for the outputs at some edges.

    The pullback u ↦ Jᵀu is linear, so its own vector-Jacobian product is v ↦ Jv. That needs no
    second forward pass, and works with BatchNorm and dropout, unlike forward-mode differentiation.
    """

    def __init__(self, edges: Sequence[GradientEdge], layout: Layout) -> None:
        self._edges, self._layout = edges, layout

    def pull(self, u: Sequence[Tensor]) -> Tensor:
        return self._layout.flatten(self._pulled(u))

    def _pulled(self, u: Sequence[Tensor], create_graph: bool = False) -> Gradients:
        return backward(zip(self._edges, u, strict=True), self._layout.parameters, create_graph)

    def push(self, v: Tensor) -> list[Tensor]:
        return [z.to(v.dtype) for z in self._transposed(self._layout.split(v))]

    def prepare(self) -> None:
        """Record the transposed graph now, which cannot be done inside `vmap`."""
        _ = self._transposed

    @functools.cached_property
    def _transposed(self) -> Callable[[list[Tensor]], Sequence[Tensor]]:
        wanted, parameters = map(metadata, self._edges), self._layout.parameters
        zeros = [self._layout.zeros().new_zeros(item.shape, dtype=item.dtype) for item in wanted]
        large = self._layout.size + sum(u.numel() for u in zeros) > _TINY
        if large and not any(p.is_complex() for p in parameters):
            try:
                return self._with_torch_func(zeros)
            except RuntimeError as error:
                # torch.func refuses saved-tensor hooks, which checkpointing uses, and backward
                # formulas that apply an old-style autograd.Function.
                reraise_out_of_memory(error)
        with torch.enable_grad():
            pulled = self._pulled([u.requires_grad_() for u in zeros], create_graph=True)

        def push(v: list[Tensor]) -> list[Tensor]:
            pushed = _vector_jacobian(pulled, zeros, v)
            return [u.detach() if z is None else z for u, z in zip(zeros, pushed, strict=True)]

        return push

    def _with_torch_func(self, zeros: list[Tensor]) -> Callable[[list[Tensor]], Sequence[Tensor]]:
        reached: list[int] = []

        def pullback(*u: Tensor) -> list[Tensor]:
            pulled = self._pulled(u, create_graph=True)
            reached.extend(i for i, gradient in enumerate(pulled) if gradient is not None)
            return [gradient for gradient in pulled if gradient is not None]

        with torch.enable_grad(), lean_convolutions(self._edges):
            transposed = torch.func.vjp(pullback, *zeros)[1]
        return lambda v: transposed([v[i] for i in reached], create_graph=False)


class Hessian:
    """The exact Hessian of Σ⟨weight, edge⟩."""

    def __init__(self, terms: Sequence[tuple[GradientEdge, Tensor]], layout: Layout) -> None:
        self._layout = layout
        with torch.enable_grad():
            self._gradient = backward(terms, layout.parameters, create_graph=True)

    def product(self, v: Tensor) -> Tensor:
        layout = self._layout
        return layout.flatten(_vector_jacobian(self._gradient, layout.parameters, layout.split(v)))
