"""One rule for each kind of loss: from its autograd node to its head, a function ℓ(z) of outputs z.

A rule gets a `Candidate`, which is a node together with the weight w of its result in the loss. It
returns the head that ⟨w, result⟩ has the form of, or None. It does not check the sign of w, so the
head need not be convex. `recognition.py` picks the rule for a node, and checks the sign.

A node keeps what its backward formula needs in attributes named `_saved_<argument>`. PyTorch calls
an operation's first argument `self`, so `_saved_self` is the input, and `_saved_result` the result.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from . import heads
from .heads import Diagonal, Head, Outputs, Softmax, Squares
from .tape import VIEWS, Node, metadata, operand, operation

REDUCTION_MEAN = 1  # A node's `_saved_reduction` for reduction="mean".
_MIN_SQUARED_PROBABILITY = 1e-12  # It keeps a binary cross entropy's curvature finite at 0 and 1.


@dataclass
class Candidate:
    """A node that may be a head, and the means to read what it has saved.

    Attributes:
        node: The autograd node.
        weight: The weight of the node's result in the loss, of that result's shape.
        dtype: The dtype that the optimizer computes in, to which saved tensors are cast.
        live_operands: The positions of the node's operands that depend on a parameter.
    """

    node: Node
    weight: Tensor
    dtype: torch.dtype
    live_operands: list[int]

    def saved(self, name: str, node: Node = None) -> Tensor:
        """Return a saved tensor, detached and cast. `node` defaults to the candidate's own."""
        if node is None:
            node = self.node
        return getattr(node, f"_saved_{name}").detach().to(self.dtype)

    def operand_as_outputs(self, saved_name: str = "self", node: Node = None) -> Outputs:
        """Return a node's first operand as a head's outputs z. `node` defaults as in `saved`.

        Their `values` are the tensor that the node has saved under `saved_name`.
        """
        if node is None:
            node = self.node
        return Outputs(operand(node), self.saved(saved_name, node))

    def tensor_as_outputs(self, z: Tensor) -> Outputs:
        """Return a tensor of the graph as a head's outputs. A complex one gets shape (..., 2)."""
        if z.is_complex():
            with torch.enable_grad():
                z = torch.view_as_real(z.resolve_conj())
        return Outputs(get_gradient_edge(z), z.detach().to(self.dtype))

    def entry_weights(self) -> Tensor:
        """Return the weight of each entry of a loss with its own reduction, such as `mse_loss`."""
        weight = self.weight
        if self.node._saved_reduction == REDUCTION_MEAN:
            weight = weight / max(1, self.node._saved_self.numel())
        if getattr(self.node, "_saved_weight", None) is not None:
            weight = weight * self.saved("weight")
        return weight

    def sum_of_squares(self, z: Tensor, weight: Tensor) -> Head:
        """Return the head Σ weight·|z|², for a `weight` that broadcasts to z's shape."""
        outputs = self.tensor_as_outputs(z)
        if z.is_complex():
            weight = weight[..., None]  # The real and the imaginary part share it.
        return Squares(outputs, 2 * weight)


def _signed_dim(dim: int) -> int:
    """Return a dimension as it was passed. A node saves it as an unsigned 64-bit integer."""
    return dim - 2**64 if dim >= 2**63 else dim


# Powers, norms and squares


def read_power(candidate: Candidate) -> Head | None:
    """Read xᵖ for a real x and a constant p ≥ 2.

    p must be even, unless x is a Euclidean norm or an absolute value.
    """
    node = candidate.node
    power = node._saved_exponent
    base: Node = operand(node).node
    if not isinstance(power, int | float) or power < 2 or node._saved_self.is_complex():
        return None
    is_scalar = node._saved_self.numel() == 1
    if operation(base) == "LinalgVectorNorm" and base._saved_ord == 2:
        return _read_power_of_norm(candidate, base, power, is_scalar)
    if is_scalar and _is_sum_of_squares(base):
        # With the sum itself as the output, Gauss-Newton has rank one and misses most curvature.
        return None
    is_of_absolute_value = operation(base) == "Abs"
    if power == 2:
        squared = base._saved_self if is_of_absolute_value else node._saved_self
        return candidate.sum_of_squares(squared, candidate.weight)
    if power % 2 == 0 or is_of_absolute_value:
        outputs = candidate.operand_as_outputs()
        curvature = power * (power - 1) * outputs.values ** (power - 2)
        return Diagonal(outputs, candidate.weight * curvature)
    return None


def _read_power_of_norm(
    candidate: Candidate, norm_node: Node, power: float, is_scalar: bool
) -> Head | None:
    """Read ‖z‖ᵖ as a function of z. Unless the norm `is_scalar`, the power must be 2."""
    z = norm_node._saved_self
    weight = candidate.weight
    if is_scalar:
        # `heads.power_norm` divides by the power, so its weight is larger by that factor.
        outputs = candidate.tensor_as_outputs(z)
        return heads.power_norm(outputs, power * weight.reshape(()), power, weight_root=None)
    if power != 2:
        return None
    if not norm_node._saved_keepdim:
        reduced_dims = sorted(_signed_dim(dim) % z.ndim for dim in norm_node._saved_dim)
        for dim in reduced_dims:
            weight = weight.unsqueeze(dim)
    return candidate.sum_of_squares(z, weight)


def read_norm(candidate: Candidate) -> Head | None:
    """Read one Euclidean norm of several entries, as a sum of squares that bounds it from above.

    The bound ‖z‖ ≤ (‖z‖²/‖z₀‖ + ‖z₀‖)/2 is tight at the current outputs z₀.
    """
    node = candidate.node
    if node._saved_ord != 2 or node._saved_result.numel() != 1 or node._saved_self.numel() < 2:
        return None
    norm = candidate.saved("result").reshape(())
    weight = torch.where(norm > 0, candidate.weight.reshape(()) / norm, 0)
    return Squares(candidate.tensor_as_outputs(node._saved_self), weight, is_exact=False)


def read_self_product(candidate: Candidate) -> Head | None:
    """Read `z * z` or `z.dot(z)` for a real z."""
    node = candidate.node
    if not _is_self_product(node) or node._saved_self.is_complex():
        return None
    return candidate.sum_of_squares(node._saved_self, candidate.weight)


def read_mse_loss(candidate: Candidate) -> Head:
    """Read `mse_loss`, whose target may depend on the parameters too."""
    node = candidate.node
    second_derivatives = 2 * candidate.entry_weights()
    has_constant_target = candidate.live_operands == [0]
    if has_constant_target:
        residuals = candidate.saved("self") - candidate.saved("target")
        return Squares(Outputs(operand(node), residuals), second_derivatives)
    # The graph has no node for the difference, so one is added to serve as the outputs.
    with torch.enable_grad():
        outputs = candidate.tensor_as_outputs(node._saved_self - node._saved_target)
    return Squares(outputs, second_derivatives)


def read_huber_loss(candidate: Candidate) -> Head:
    """Read `huber_loss` or `smooth_l1_loss`: quadratic near the target, and linear beyond."""
    node = candidate.node
    if operation(node) == "HuberLoss":
        width = node._saved_delta
        curvature = 1.0
    else:
        width = node._saved_beta
        curvature = 1.0 if width == 0 else 1 / width
    quadratic_mask = (candidate.saved("self") - candidate.saved("target")).abs() < width
    outputs = candidate.operand_as_outputs()
    return Diagonal(outputs, candidate.entry_weights() * quadratic_mask * curvature)


def _is_self_product(node: Node) -> bool:
    """Tell whether a node multiplies a tensor by itself, entry by entry or as a dot product."""
    operands = node.next_functions
    return operation(node) in ("Mul", "Dot") and len(operands) == 2 and operands[0] == operands[1]


def _is_sum_of_squares(node: Node) -> bool:
    """Tell whether a node computes squares, or their sum or mean. Any power counts as a square."""
    if operation(node) in ("Sum", "Mean"):
        node = operand(node).node
    base = node._saved_self if operation(node) == "Pow" else None
    # In an expression such as 2**x, the base is a Python number.
    is_power_of_several_entries = isinstance(base, Tensor) and base.numel() > 1
    return is_power_of_several_entries or operation(node) == "MseLoss" or _is_self_product(node)


def is_concave_function_of_squares(node: Node) -> bool:
    """Tell whether a node takes a root or the logarithm of a scalar sum of squares, as RMSE does.

    A concave function lies below its tangent, so the tangent can stand in for it. The node is then
    treated as linear, and the squares beneath it become the head.
    """
    if not _is_root_or_logarithm(node):
        return False
    argument: Node = operand(node).node
    while _adds_or_divides_by_constant(argument):
        node = argument
        argument = operand(node).node
    is_scalar = metadata(operand(node)).shape in ([], [1])
    return is_scalar and _is_sum_of_squares(argument)


def _is_root_or_logarithm(node: Node) -> bool:
    """Tell whether a node is `sqrt`, `log`, or a constant power between 0 and 1."""
    name = operation(node)
    if name == "Pow":
        exponent = getattr(node, "_saved_exponent", None)
        return isinstance(exponent, float) and 0 < exponent < 1
    return name in ("Sqrt", "Log")


def _adds_or_divides_by_constant(node: Node) -> bool:
    """Tell whether a node is x + c or x / c, where c needs no gradient."""
    if operation(node) not in ("Add", "Div"):
        return False
    return all(other is None for other, _ in node.next_functions[1:])


# Logistic losses


def _sigmoid_derivative(logits: Tensor) -> Tensor:
    """Return σ′ = σ(1 − σ). It is even, so it is taken at −|logits|, where nothing cancels."""
    small_probability = logits.abs().neg_().sigmoid_()
    return small_probability * (1 - small_probability)


def read_binary_cross_entropy_with_logits(candidate: Candidate) -> Head:
    """Read `binary_cross_entropy_with_logits`, with its `weight` and `pos_weight`."""
    outputs = candidate.operand_as_outputs()
    weight = candidate.entry_weights()
    if candidate.node._saved_pos_weight is not None:
        weight = weight * (1 + (candidate.saved("pos_weight") - 1) * candidate.saved("target"))
    return Diagonal(outputs, weight * _sigmoid_derivative(outputs.values))


def read_binary_cross_entropy(candidate: Candidate) -> Head:
    """Read `binary_cross_entropy` of probabilities p and targets t.

    If p is a sigmoid's result, or a view of one, the outputs are the logits, with the curvature
    p(1 − p). Otherwise they are p itself, with the curvature t/p² + (1 − t)/(1 − p)².
    """
    p = candidate.saved("self")
    target = candidate.saved("target")
    producer: Node = operand(candidate.node).node
    views: list[Node] = []
    while operation(producer) in VIEWS and len(producer._input_metadata) == 1:
        views.append(producer)
        producer = operand(producer).node

    if operation(producer) == "Sigmoid":
        outputs = candidate.operand_as_outputs("result", producer)
        curvature = candidate.entry_weights() * p * (1 - p)
        for view in views:
            curvature = view(curvature)  # A view's backward leads to the shape of its operand.
        return Diagonal(outputs, curvature)

    p_squared = p.square().clamp(min=_MIN_SQUARED_PROBABILITY)
    complement_squared = (1 - p).square().clamp(min=_MIN_SQUARED_PROBABILITY)
    return Diagonal(
        candidate.operand_as_outputs(),
        candidate.entry_weights() * (target / p_squared + (1 - target) / complement_squared),
    )


def read_softplus(candidate: Candidate) -> Head:
    """Read `softplus`, whose second derivative is βσ′(βz), with σ the sigmoid."""
    outputs = candidate.operand_as_outputs()
    beta = candidate.node._saved_beta
    return Diagonal(outputs, candidate.weight * beta * _sigmoid_derivative(beta * outputs.values))


def read_log_sigmoid(candidate: Candidate) -> Head:
    """Read `logsigmoid`, which is concave, and so is convex under a negative weight."""
    outputs = candidate.operand_as_outputs()
    return Diagonal(outputs, -candidate.weight * _sigmoid_derivative(outputs.values))


# Softmax losses


def read_log_softmax(candidate: Candidate) -> Head | None:
    """Read `log_softmax`, the node inside a cross entropy.

    For one sample, ⟨w, log_softmax(z)⟩ = ⟨w, z⟩ − Σw·logsumexp(z), whose first part is linear.
    """
    outputs = candidate.operand_as_outputs("result")
    dim = _signed_dim(candidate.node._saved_dim)
    if outputs.values.ndim == 0:
        return None
    weights = -candidate.weight.sum(dim, keepdim=True)
    return Softmax(outputs, log_probabilities=outputs.values, weights=weights, dim=dim)


def read_logsumexp(candidate: Candidate) -> Head | None:
    """Read `logsumexp` along a single dimension."""
    outputs = candidate.operand_as_outputs()
    dims = [_signed_dim(dim) for dim in candidate.node._saved_dim]
    if len(dims) != 1 or outputs.values.ndim == 0:
        return None
    (dim,) = dims
    weights = candidate.weight
    if not candidate.node._saved_keepdim:
        weights = weights.unsqueeze(dim)
    log_probabilities = outputs.values.log_softmax(dim)
    return Softmax(outputs, log_probabilities=log_probabilities, weights=weights, dim=dim)
