"""Convex functions of the model's outputs z. A head knows its own Hessian and a root S of it.

Methods act on the trailing dimensions, which have the shape of z.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

_WHOLE_ENTRIES = 2**18  # Larger outputs are worked on in so many slices:
_SLICES = 16


class Outputs(NamedTuple):
    """Where z sits in the graph, and a detached tensor of its shape: z itself if that is needed."""

    edge: GradientEdge
    values: Tensor


@dataclass(eq=False)
class Head:
    outputs: Outputs

    has_root = True
    separable = True  # The Hessian does not couple different indices of the first dimension.

    @property
    def shape(self) -> torch.Size:
        return self.outputs.values.shape

    def multiply(self, v: Tensor) -> Tensor:
        """∇²ℓ·v."""
        return self.root(self.root_transposed(v))

    def root(self, u: Tensor) -> Tensor:
        """S·u, where SSᵀ = ∇²ℓ."""
        raise NotImplementedError

    def root_consuming(self, u: Tensor) -> Tensor:
        """Return S·u for a `u` of just z's shape, whose memory the result may reuse."""
        return self.root(u)

    def root_transposed(self, v: Tensor) -> Tensor:
        """Sᵀ·v. Roots are symmetric unless this is overridden."""
        return self.root(v)


@dataclass(eq=False)
class Diagonal(Head):
    """A sum of functions of one entry each."""

    second_derivatives: Tensor

    @functools.cached_property
    def _root(self) -> Tensor:
        return self.second_derivatives.sqrt()

    def multiply(self, v: Tensor) -> Tensor:
        return self.second_derivatives * v

    def root(self, u: Tensor) -> Tensor:
        return self._root * u


@dataclass(eq=False)
class Squares(Diagonal):
    """A weighted sum of squares of `outputs.values`, which differ from z by a constant.

    If it is not `exact`, it lies above the loss and touches it here, as it does for a norm.
    """

    exact: bool = True

    def residual(self) -> Tensor:
        """ρ with ℓ = ‖ρ‖²/2, column after column, as the rows of a dense Jacobian come."""
        return by_columns(self.root(self.outputs.values))


def by_columns(tensor: Tensor) -> Tensor:
    return tensor.reshape(-1) if tensor.ndim < 2 else tensor.flatten(1).T.reshape(-1)


def from_columns(flat: Tensor, shape: torch.Size) -> Tensor:
    """Undo `by_columns` on the last dimension."""
    batch = flat.shape[:-1]
    if len(shape) > 1:
        flat = flat.unflatten(-1, (-1, shape[0])).mT
    return flat.reshape((*batch, *shape))


@dataclass(eq=False)
class Softmax(Head):
    """Weighted log-sum-exp along `dim`, plus anything linear: every kind of cross entropy."""

    log_probabilities: Tensor
    weights: Tensor
    dim: int

    def __post_init__(self) -> None:
        self.dim %= len(self.shape)
        self.separable = self.dim != 0
        self.dim -= len(self.shape)

    @functools.cached_property
    def probabilities(self) -> Tensor:
        return self.log_probabilities.exp()

    @functools.cached_property
    def weighted(self) -> Tensor:
        return self.weights * self.probabilities

    @functools.cached_property
    def _root(self) -> Tensor:
        return self.weighted.sqrt()

    def _centred(self, v: Tensor) -> Tensor:
        return v - (self.probabilities * v).sum(self.dim, keepdim=True)

    def multiply(self, v: Tensor) -> Tensor:
        return self._centred(v).mul_(self.weighted)

    def root(self, u: Tensor) -> Tensor:
        scaled = self._root * u
        return scaled - self.probabilities * scaled.sum(self.dim, keepdim=True)

    def root_consuming(self, u: Tensor) -> Tensor:
        """Work in slices, since the logits of a large vocabulary fill much of the memory."""
        others = [dim for dim in range(-u.ndim, 0) if dim != self.dim]
        if not others or u.numel() <= _WHOLE_ENTRIES:
            return self.root(u)
        along = max(others, key=u.size)
        tensors = u, self.log_probabilities, self.weights.expand(u.shape)
        slices = (tensor.chunk(_SLICES, along) for tensor in tensors)
        for part, log_probabilities, weights in zip(*slices, strict=True):
            probabilities = log_probabilities.exp()
            part.mul_((weights * probabilities).sqrt_())
            part.addcmul_(probabilities, part.sum(self.dim, keepdim=True), value=-1)
        return u

    def root_transposed(self, v: Tensor) -> Tensor:
        return self._centred(v).mul_(self._root)


@dataclass(eq=False)
class OuterProducts(Head):
    """The block qqᵀ for each fibre q of `vectors` along `dim`, which counts from the end."""

    vectors: Tensor
    dim: int

    def __post_init__(self) -> None:
        self.separable = self.dim != -len(self.shape)

    def root(self, u: Tensor) -> Tensor:
        norms = self.vectors.norm(dim=self.dim, keepdim=True)
        along = (self.vectors * u).sum(self.dim, keepdim=True)
        return self.vectors * torch.where(norms > 0, along / norms, 0)


def whiten(u: Tensor, root: Tensor | None, batch: int = 0) -> Tensor:
    """Lᵀu, flattened after `batch` dimensions, for a weight G = LLᵀ."""
    u = u.reshape(*u.shape[:batch], -1)
    if root is None:
        return u
    return u * root if root.ndim == 1 else u @ root


@dataclass(eq=False)
class PowerNorm(Head):
    """The Hessian scale·L(I + stretch·eeᵀ)Lᵀ, where e is the unit vector along Lᵀz."""

    power: float
    weight_root: Tensor | None
    scale: Tensor
    direction: Tensor
    stretch: float

    separable = False

    def _stretched(self, flat: Tensor) -> Tensor:
        along = (flat @ self.direction)[..., None] * ((1 + self.stretch) ** 0.5 - 1)
        return torch.addcmul(flat, along, self.direction).mul_(self.scale.sqrt())

    def root(self, u: Tensor) -> Tensor:
        flat = self._stretched(whiten(u, None, u.ndim - len(self.shape)))
        root = None if self.weight_root is None else self.weight_root.t()
        return whiten(flat, root, flat.ndim - 1).reshape(u.shape)

    def root_transposed(self, v: Tensor) -> Tensor:
        flat = whiten(v, self.weight_root, v.ndim - len(self.shape))
        return self._stretched(flat).reshape(v.shape)


def power_norm(outputs: Outputs, weight: Tensor, power: float, root: Tensor | None) -> Head:
    """The head of weight·‖Lᵀz‖ᵖ/p."""
    values = outputs.values
    root = None if root is None else root.detach().to(values)
    if power == 2 and root is None:
        return Squares(outputs, weight)
    if power == 2 and root is not None and root.ndim == 1:
        return Squares(outputs, weight * root.square().view(values.shape))
    whitened = whiten(values, root)
    norm = whitened.norm()
    direction = torch.where(norm > 0, whitened / norm, 0)
    return PowerNorm(outputs, power, root, weight * norm ** (power - 2), direction, power - 2)


@dataclass(eq=False)
class Convex(Head):
    """The user's own function, differentiated twice by autograd."""

    weight: Tensor
    function: Callable[[Tensor], Tensor]

    has_root = False
    separable = False

    @functools.cached_property
    def _slope(self) -> tuple[Tensor, Tensor]:
        dtype = self.outputs.edge.node._input_metadata[self.outputs.edge.output_nr].dtype
        z = self.outputs.values.to(dtype).detach().requires_grad_()
        with torch.enable_grad():
            return z, torch.autograd.grad(self.function(z), z, create_graph=True)[0]

    def multiply(self, v: Tensor) -> Tensor:
        z, slope = self._slope
        if not slope.requires_grad:
            return torch.zeros_like(v)
        (product,) = torch.autograd.grad(
            slope, z, v.to(z.dtype), retain_graph=True, materialize_grads=True
        )
        return self.weight * product.to(v.dtype)
