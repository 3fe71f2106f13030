"""Heads: the convex functions ℓ(z) that a loss applies to the model's outputs z.

With J the Jacobian of z, a head adds Jᵀ∇²ℓJ to the Gauss-Newton matrix. Each head multiplies by
its Hessian ∇²ℓ and by a *root* S of it, with SSᵀ = ∇²ℓ, without forming either matrix.

The methods take and return tensors of shape (*batch, *z.shape): they act on the trailing
dimensions, and any leading ones are a batch of vectors.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

# The logits of a large vocabulary fill much of the memory. Above this many entries, a softmax
# applies its root in place, a slice at a time, so that its temporaries are as small as one slice.
_MOST_UNSLICED_ENTRIES = 2**18
_SLICE_COUNT = 16


class Outputs(NamedTuple):
    """The tensor z that a head is a function of.

    Attributes:
        edge: Where z sits in the autograd graph.
        values: A detached tensor of z's shape. It holds z itself if the head needs that, and
            otherwise whatever the graph has saved, such as residuals or log-probabilities.
    """

    edge: GradientEdge
    values: Tensor


@dataclass(eq=False)
class Head:
    """A convex function ℓ of `outputs`. A subclass defines `root`, or `multiply` if it has none."""

    outputs: Outputs

    # Whether `root` and `root_transposed` are implemented.
    has_root = True
    # Whether the Hessian leaves different indices of z's first dimension (the samples) uncoupled.
    is_separable = True

    @property
    def shape(self) -> torch.Size:
        """The shape of the outputs z."""
        return self.outputs.values.shape

    def multiply(self, v: Tensor) -> Tensor:
        """Return the Hessian-vector product ∇²ℓ·v."""
        return self.root(self.root_transposed(v))

    def root(self, u: Tensor) -> Tensor:
        """Return S·u, where SSᵀ = ∇²ℓ."""
        raise NotImplementedError

    def root_overwriting_input(self, u: Tensor) -> Tensor:
        """Return S·u for a `u` without batch dimensions, which the result may overwrite."""
        return self.root(u)

    def root_transposed(self, v: Tensor) -> Tensor:
        """Return Sᵀ·v. A subclass whose root is not symmetric overrides this."""
        return self.root(v)


@dataclass(eq=False)
class Diagonal(Head):
    """A sum of functions of one entry of z each, so that its Hessian is diagonal.

    Attributes:
        second_derivatives: The Hessian's diagonal. It broadcasts to z's shape.
    """

    second_derivatives: Tensor

    @functools.cached_property
    def _root_diagonal(self) -> Tensor:
        return self.second_derivatives.sqrt()

    def multiply(self, v: Tensor) -> Tensor:
        return self.second_derivatives * v

    def root(self, u: Tensor) -> Tensor:
        return self._root_diagonal * u


@dataclass(eq=False)
class Squares(Diagonal):
    """The weighted sum of squares ℓ = Σ hᵢrᵢ²/2, with h the `second_derivatives`.

    r is `outputs.values`, which differs from z by a constant such as a regression target.

    Attributes:
        is_exact: Whether this is the loss itself. If not, it is an upper bound (up to a constant)
            that touches the loss at the current point, as is used for a norm.
    """

    is_exact: bool = True

    def residual(self) -> Tensor:
        """Return the vector ρ = √h·r, for which ℓ = ‖ρ‖²/2, in `flatten_by_columns` order."""
        return flatten_by_columns(self.root(self.outputs.values))


def flatten_by_columns(tensor: Tensor) -> Tensor:
    """Flatten outputs of shape (samples, ...) column after column, with the samples fastest.

    The rows of a dense Jacobian come in this order.
    """
    if tensor.ndim < 2:
        return tensor.reshape(-1)
    return tensor.flatten(1).T.reshape(-1)


def unflatten_by_columns(flat: Tensor, shape: torch.Size) -> Tensor:
    """Undo `flatten_by_columns` so that (*batch, entries) becomes (*batch, *shape)."""
    batch_shape = flat.shape[:-1]
    if len(shape) > 1:
        flat = flat.unflatten(-1, (-1, shape[0])).mT
    return flat.reshape((*batch_shape, *shape))


@dataclass(eq=False)
class Softmax(Head):
    """A weighted log-sum-exp along `dim`, plus anything linear: every kind of cross entropy.

    For one sample, with probabilities p = softmax(z) and weight w,

        ∇²ℓ = w(diag(p) − ppᵀ),    S = (I − p1ᵀ)·diag(√(wp)).

    Attributes:
        log_probabilities: log p, of z's shape.
        weights: w, which broadcasts to z's shape and is constant along `dim`.
        dim: The dimension of the classes. It is stored as a negative index.
    """

    log_probabilities: Tensor
    weights: Tensor
    dim: int

    def __post_init__(self) -> None:
        ndim = len(self.shape)
        dim_from_start = self.dim % ndim
        self.is_separable = dim_from_start != 0
        self.dim = dim_from_start - ndim  # It stays right under leading batch dimensions.

    @functools.cached_property
    def probabilities(self) -> Tensor:
        """The probabilities p, of z's shape."""
        return self.log_probabilities.exp()

    @functools.cached_property
    def weighted_probabilities(self) -> Tensor:
        """The probabilities times their sample's weight, wp, of z's shape."""
        return self.weights * self.probabilities

    @functools.cached_property
    def _sqrt_weighted_probabilities(self) -> Tensor:
        return self.weighted_probabilities.sqrt()

    def _subtract_mean(self, v: Tensor) -> Tensor:
        """Return v − ⟨p, v⟩ as a new tensor: v less its mean under each sample's probabilities."""
        return v - (self.probabilities * v).sum(self.dim, keepdim=True)

    def multiply(self, v: Tensor) -> Tensor:
        return self._subtract_mean(v).mul_(self.weighted_probabilities)

    def root(self, u: Tensor) -> Tensor:
        scaled = self._sqrt_weighted_probabilities * u
        return scaled - self.probabilities * scaled.sum(self.dim, keepdim=True)

    def root_overwriting_input(self, u: Tensor) -> Tensor:
        """Return S·u. A large `u` is overwritten slice by slice, and nothing is cached for it."""
        sample_dims = [dim for dim in range(-u.ndim, 0) if dim != self.dim]
        if not sample_dims or u.numel() <= _MOST_UNSLICED_ENTRIES:
            return self.root(u)
        longest_dim = max(sample_dims, key=u.size)
        slices = zip(
            u.chunk(_SLICE_COUNT, longest_dim),
            self.log_probabilities.chunk(_SLICE_COUNT, longest_dim),
            self.weights.expand(u.shape).chunk(_SLICE_COUNT, longest_dim),
            strict=True,
        )
        for u_slice, log_probabilities, weights in slices:
            probabilities = log_probabilities.exp()
            u_slice.mul_((weights * probabilities).sqrt_())
            u_slice.addcmul_(probabilities, u_slice.sum(self.dim, keepdim=True), value=-1)
        return u

    def root_transposed(self, v: Tensor) -> Tensor:
        return self._subtract_mean(v).mul_(self._sqrt_weighted_probabilities)


@dataclass(eq=False)
class OuterProducts(Head):
    """A block-diagonal Hessian with the block qqᵀ for each sample, whose root is qqᵀ/‖q‖.

    Attributes:
        vectors: Of z's shape. Each of its one-dimensional slices along `dim` is one q.
        dim: A negative index, so that it stays right under leading batch dimensions.
    """

    vectors: Tensor
    dim: int

    def __post_init__(self) -> None:
        first_dim = -len(self.shape)
        self.is_separable = self.dim != first_dim

    def root(self, u: Tensor) -> Tensor:
        norms = self.vectors.norm(dim=self.dim, keepdim=True)
        dot_products = (self.vectors * u).sum(self.dim, keepdim=True)
        return self.vectors * torch.where(norms > 0, dot_products / norms, 0)


def whiten(u: Tensor, weight_root: Tensor | None, batch_ndim: int = 0) -> Tensor:
    """Return Lᵀu, whose Euclidean norm is u's norm under the weight matrix G = LLᵀ.

    All but the first `batch_ndim` dimensions of `u` are flattened into one of n entries, and stay
    so in the result. `weight_root` is L: a matrix of shape (n, n), a diagonal of shape (n,), or
    None for the identity.
    """
    u = u.reshape(*u.shape[:batch_ndim], -1)
    if weight_root is None:
        return u
    if weight_root.ndim == 1:
        return u * weight_root
    return u @ weight_root


@dataclass(eq=False)
class PowerNorm(Head):
    """The power of a weighted norm, ℓ = w‖Lᵀz‖ᵖ/p, over all n entries of z.

    With e the unit vector along Lᵀz,

        ∇²ℓ = scale·L(I + stretch·eeᵀ)Lᵀ,    S = L·M,
        M = √scale·(I + (√(1 + stretch) − 1)·eeᵀ).

    Attributes:
        power: p.
        weight_root: L, in one of the forms that `whiten` takes.
        scale: The scalar w‖Lᵀz‖ᵖ⁻².
        direction: e, of shape (n,). It is zero if Lᵀz is.
        stretch: p − 2, or 0 to leave out the rank-one part.
    """

    power: float
    weight_root: Tensor | None
    scale: Tensor
    direction: Tensor
    stretch: float

    is_separable = False

    def _apply_inner_root(self, flat: Tensor) -> Tensor:
        """Multiply vectors of shape (*batch, n) by the symmetric matrix M."""
        rank_one_weight = (1 + self.stretch) ** 0.5 - 1
        coefficients = (flat @ self.direction)[..., None] * rank_one_weight
        return torch.addcmul(flat, coefficients, self.direction).mul_(self.scale.sqrt())

    def root(self, u: Tensor) -> Tensor:
        batch_ndim = u.ndim - len(self.shape)
        flat = whiten(u, None, batch_ndim)  # Without a matrix, this only flattens.
        flat = self._apply_inner_root(flat)
        # `whiten` multiplies by the transpose of its matrix, so passing Lᵀ multiplies by L.
        transposed_root = None if self.weight_root is None else self.weight_root.t()
        return whiten(flat, transposed_root, flat.ndim - 1).reshape(u.shape)

    def root_transposed(self, v: Tensor) -> Tensor:
        batch_ndim = v.ndim - len(self.shape)
        flat = whiten(v, self.weight_root, batch_ndim)
        return self._apply_inner_root(flat).reshape(v.shape)


def power_norm(outputs: Outputs, weight: Tensor, power: float, weight_root: Tensor | None) -> Head:
    """Return the head of weight·‖Lᵀz‖ᵖ/p, where `weight_root` is L in a form that `whiten` takes.

    For p = 2 and a diagonal L, that is a plain sum of squares.
    """
    z = outputs.values
    if weight_root is not None:
        weight_root = weight_root.detach().to(z)
    if power == 2:
        if weight_root is None:
            return Squares(outputs, weight)
        if weight_root.ndim == 1:
            return Squares(outputs, weight * weight_root.square().view(z.shape))
    whitened = whiten(z, weight_root)
    norm = whitened.norm()
    direction = torch.where(norm > 0, whitened / norm, 0)
    return PowerNorm(
        outputs,
        power=power,
        weight_root=weight_root,
        scale=weight * norm ** (power - 2),
        direction=direction,
        stretch=power - 2,
    )


@dataclass(eq=False)
class Convex(Head):
    """ℓ = weight·function(z), for a function that the user has declared convex.

    Autograd differentiates it twice. That gives no root, and no batches of vectors.
    """

    weight: Tensor
    function: Callable[[Tensor], Tensor]

    has_root = False
    is_separable = False

    @functools.cached_property
    def _leaf_and_gradient(self) -> tuple[Tensor, Tensor]:
        """z as a new leaf, in its dtype in the graph, and the function's gradient with a graph."""
        edge = self.outputs.edge
        dtype = edge.node._input_metadata[edge.output_nr].dtype
        z = self.outputs.values.to(dtype).detach().requires_grad_()
        with torch.enable_grad():
            (gradient,) = torch.autograd.grad(self.function(z), z, create_graph=True)
        return z, gradient

    def multiply(self, v: Tensor) -> Tensor:
        z, gradient = self._leaf_and_gradient
        if not gradient.requires_grad:  # The function is linear.
            return torch.zeros_like(v)
        (product,) = torch.autograd.grad(
            gradient, z, v.to(z.dtype), retain_graph=True, materialize_grads=True
        )
        return self.weight * product.to(v.dtype)
