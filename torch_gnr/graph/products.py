"""Products with the Jacobian and the Hessian, on the activations that one forward pass saved.

None of them calls the closure again. Vectors in parameter space are flat, as `Layout` orders them.
An output is named by its `GradientEdge`, its place in the autograd graph, so that the tensor itself
need not be kept.
"""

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
# The map v ↦ Jv, from one tensor for each parameter to one tensor for each output.
_Pushforward = Callable[[list[Tensor]], Sequence[Tensor]]

# Up to this many entries in the parameters and outputs together, the wrappers of torch.func cost
# more than the product.
_MOST_ENTRIES_WITHOUT_TORCH_FUNC = 2048


def backward(
    terms: Iterable[tuple[Any, Tensor]], inputs: Sequence[Any], create_graph: bool = False
) -> Gradients:
    """Return the gradients of Σ⟨weight, output⟩ over the pairs (output, weight) in `terms`.

    The outputs and the `inputs` are tensors or `GradientEdge`s. An input that no output depends on
    gets None. The graph is retained, and no `.grad` is changed.
    """
    outputs, weights = zip(*terms, strict=True)
    return torch.autograd.grad(
        outputs, inputs, weights, retain_graph=True, create_graph=create_graph, allow_unused=True
    )


def _vector_jacobian_product(
    outputs: Gradients, inputs: Sequence[Tensor], vectors: Sequence[Tensor]
) -> Gradients:
    """Return the gradients of Σ⟨vector, output⟩, where outputs may be None or constant."""
    terms = [
        (output, vector)
        for output, vector in zip(outputs, vectors, strict=True)
        if output is not None and output.requires_grad
    ]
    if not terms:
        return [None] * len(inputs)
    return backward(terms, inputs)


class Jacobian:
    """The Jacobian J, in the flat parameters, of the outputs at some edges of a graph.

    The pullback u ↦ Jᵀu is linear, so its own vector-Jacobian product is v ↦ Jv. That needs no
    second forward pass, and works with BatchNorm and dropout, unlike forward-mode differentiation.
    """

    def __init__(self, edges: Sequence[GradientEdge], layout: Layout) -> None:
        self._edges = edges
        self._layout = layout

    def vjp(self, u: Sequence[Tensor]) -> Tensor:
        """Return Jᵀu as a flat vector. `u` has a tensor in the shape of each output."""
        return self._layout.flatten(self._pullback(u))

    def jvp(self, v: Tensor) -> list[Tensor]:
        """Return Jv for a flat vector v, as a tensor in the shape of each output."""
        return [z.to(v.dtype) for z in self._pushforward(self._layout.split(v))]

    def prepare(self) -> None:
        """Record the graph that Jv needs now, since that cannot be done inside `vmap`."""
        _ = self._pushforward

    def _pullback(self, u: Sequence[Tensor], create_graph: bool = False) -> Gradients:
        """Return Jᵀu as one gradient for each parameter."""
        return backward(zip(self._edges, u, strict=True), self._layout.parameters, create_graph)

    @functools.cached_property
    def _pushforward(self) -> _Pushforward:
        """The map v ↦ Jv. It is built on first use, by recording the pullback at u = 0."""
        layout = self._layout
        zeros = [
            layout.zeros().new_zeros(output.shape, dtype=output.dtype)
            for output in map(metadata, self._edges)
        ]
        entries = layout.size + sum(u.numel() for u in zeros)
        is_large = entries > _MOST_ENTRIES_WITHOUT_TORCH_FUNC
        if is_large and not any(parameter.is_complex() for parameter in layout.parameters):
            try:
                return self._record_with_torch_func(zeros)
            except RuntimeError as error:
                # torch.func refuses saved-tensor hooks, which checkpointing uses, and backward
                # formulas that apply an old-style autograd.Function.
                reraise_out_of_memory(error)
        return self._record_with_autograd(zeros)

    def _record_with_autograd(self, zeros: list[Tensor]) -> _Pushforward:
        """Record the pullback at `zeros` with `create_graph`, and return its transpose."""
        with torch.enable_grad():
            gradients = self._pullback([u.requires_grad_() for u in zeros], create_graph=True)

        def pushforward(v: list[Tensor]) -> list[Tensor]:
            changes = _vector_jacobian_product(gradients, zeros, v)
            return [
                zero.detach() if change is None else change
                for zero, change in zip(zeros, changes, strict=True)
            ]

        return pushforward

    def _record_with_torch_func(self, zeros: list[Tensor]) -> _Pushforward:
        """Record the pullback at `zeros` with `torch.func.vjp`, and return its transpose."""
        # torch.func takes no None, so the parameters that get no gradient are left out. This list
        # has the positions of the others.
        used_positions: list[int] = []

        def pullback(*u: Tensor) -> list[Tensor]:
            gradients = self._pullback(u, create_graph=True)
            used_positions.extend(i for i, g in enumerate(gradients) if g is not None)
            return [g for g in gradients if g is not None]

        with torch.enable_grad(), lean_convolutions(self._edges):
            transposed_pullback = torch.func.vjp(pullback, *zeros)[1]

        def pushforward(v: list[Tensor]) -> Sequence[Tensor]:
            return transposed_pullback([v[i] for i in used_positions], create_graph=False)

        return pushforward


class Hessian:
    """The exact Hessian of Σ⟨weight, output⟩ over the pairs (output, weight) in `terms`.

    It records the graph of the gradient once, and differentiates that for each product.
    """

    def __init__(self, terms: Sequence[tuple[GradientEdge, Tensor]], layout: Layout) -> None:
        self._layout = layout
        with torch.enable_grad():
            self._gradients = backward(terms, layout.parameters, create_graph=True)

    def product(self, v: Tensor) -> Tensor:
        """Return Hv. Both are flat vectors."""
        layout = self._layout
        products = _vector_jacobian_product(self._gradients, layout.parameters, layout.split(v))
        return layout.flatten(products)
