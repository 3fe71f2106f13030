"""Jacobian and Hessian products on the activations that one forward pass saved."""

import functools
from collections.abc import Callable, Sequence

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
    edges: Sequence[GradientEdge],
    weights: Sequence[Tensor],
    inputs: Sequence[Tensor | GradientEdge],
    create_graph: bool = False,
) -> Gradients:
    """The gradient of Σ⟨weight, edge⟩, None where it vanishes. The graph is kept."""
    return torch.autograd.grad(
        edges,
        inputs,  # type: ignore[arg-type]
        weights,
        retain_graph=True,
        create_graph=create_graph,
        allow_unused=True,
    )


def _vector_jacobian(
    outputs: Gradients, inputs: Sequence[Tensor], vectors: Sequence[Tensor]
) -> Gradients:
    pairs = [(y, v) for y, v in zip(outputs, vectors, strict=True) if y is not None]
    pairs = [(y, v) for y, v in pairs if y.requires_grad]
    if not pairs:
        return [None] * len(inputs)
    live, weights = zip(*pairs, strict=True)
    return torch.autograd.grad(live, inputs, weights, retain_graph=True, allow_unused=True)


class Jacobian:
    """J for the outputs at some edges.

    The pullback u ↦ Jᵀu is linear, so its own vector-Jacobian product is v ↦ Jv. That needs no
    second forward pass, and works with BatchNorm and dropout, unlike forward-mode differentiation.
    """

    def __init__(self, edges: Sequence[GradientEdge], layout: Layout) -> None:
        self._edges, self._layout = edges, layout

    def pull(self, u: Sequence[Tensor]) -> Tensor:
        return self._layout.flatten(backward(self._edges, u, self._layout.parameters))

    def push(self, v: Tensor) -> list[Tensor]:
        return [z.to(v.dtype) for z in self._transposed(self._layout.split(v))]

    def prepare(self) -> None:
        """Record the transposed graph now, which cannot be done inside `vmap`."""
        _ = self._transposed

    def _zeros(self) -> list[Tensor]:
        wanted, device = map(metadata, self._edges), self._layout.device
        return [torch.zeros(item.shape, dtype=item.dtype, device=device) for item in wanted]

    @functools.cached_property
    def _transposed(self) -> Callable[[list[Tensor]], Sequence[Tensor]]:
        parameters, zeros = self._layout.parameters, self._zeros()
        large = self._layout.size + sum(u.numel() for u in zeros) > _TINY
        if large and not any(p.is_complex() for p in parameters):
            try:
                return self._with_torch_func(zeros)
            except RuntimeError as error:
                # torch.func refuses saved-tensor hooks, which checkpointing uses, and backward
                # formulas that apply an old-style autograd.Function.
                reraise_out_of_memory(error)
        with torch.enable_grad():
            pulled = backward(self._edges, [u.requires_grad_() for u in zeros], parameters, True)

        def push(v: list[Tensor]) -> list[Tensor]:
            pushed = _vector_jacobian(pulled, zeros, v)
            return [u.detach() if z is None else z for u, z in zip(zeros, pushed, strict=True)]

        return push

    def _with_torch_func(self, zeros: list[Tensor]) -> Callable[[list[Tensor]], Sequence[Tensor]]:
        reached: list[int] = []

        def pullback(*u: Tensor) -> list[Tensor]:
            pulled = backward(self._edges, u, self._layout.parameters, create_graph=True)
            reached.extend(i for i, gradient in enumerate(pulled) if gradient is not None)
            return [gradient for gradient in pulled if gradient is not None]

        with torch.enable_grad(), lean_convolutions(self._edges):
            transposed = torch.func.vjp(pullback, *zeros)[1]
        return lambda v: transposed([v[i] for i in reached], create_graph=False)


class Hessian:
    """The exact Hessian of Σ⟨weight, edge⟩."""

    def __init__(
        self, edges: Sequence[GradientEdge], weights: Sequence[Tensor], layout: Layout
    ) -> None:
        self._layout = layout
        with torch.enable_grad():
            self._gradient = backward(edges, weights, layout.parameters, create_graph=True)

    def product(self, v: Tensor) -> Tensor:
        layout = self._layout
        return layout.flatten(_vector_jacobian(self._gradient, layout.parameters, layout.split(v)))
