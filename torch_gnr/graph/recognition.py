"""Which nodes of a graph are convex heads. Each rule gets a node and the weight of its result."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from . import heads
from .heads import Diagonal, Head, Outputs, Softmax, Squares
from .tape import VIEWS, Node, Tape, metadata, operand, operation

_DECLARED = "torch_gnr.head"
MEAN = 1  # PyTorch's code for reduction="mean"


def declare(loss: Tensor, z: Tensor, head: Callable[[Outputs, Tensor], Head]) -> Tensor:
    """Note on a loss's node that it is `head` of z, given z and the loss's weight."""
    if loss.grad_fn is not None and z.requires_grad and not torch.compiler.is_compiling():
        loss.grad_fn.metadata[_DECLARED] = (z, head)  # type: ignore[index]
    return loss


@dataclass
class _Site:
    node: Node
    weight: Tensor
    dtype: torch.dtype
    live_operands: list[int]  # The positions of those that depend on a parameter.

    def saved(self, name: str, node: Node = None) -> Tensor:
        return getattr(node or self.node, f"_saved_{name}").detach().to(self.dtype)

    def outputs(self, name: str = "self", node: Node = None) -> Outputs:
        return Outputs(operand(node or self.node), self.saved(name, node))

    def term_weights(self) -> Tensor:
        """The weight of each entry of a fused loss, such as `mse_loss`."""
        weight = self.weight
        if self.node._saved_reduction == MEAN:
            weight = weight / max(1, self.node._saved_self.numel())
        if getattr(self.node, "_saved_weight", None) is not None:
            weight = weight * self.saved("weight")
        return weight

    def of_tensor(self, z: Tensor) -> Outputs:
        if z.is_complex():
            with torch.enable_grad():
                z = torch.view_as_real(z.resolve_conj())
        return Outputs(get_gradient_edge(z), z.detach().to(self.dtype))

    def squares(self, z: Tensor, weight: Tensor) -> Head:
        return Squares(self.of_tensor(z), 2 * (weight[..., None] if z.is_complex() else weight))


def _power(site: _Site) -> Head | None:
    power = site.node._saved_exponent
    below: Node = operand(site.node).node
    if not isinstance(power, int | float) or power < 2 or site.node._saved_self.is_complex():
        return None
    scalar = site.node._saved_self.numel() == 1
    if operation(below) == "LinalgVectorNorm" and below._saved_ord == 2:
        z, weight = below._saved_self, site.weight
        if scalar:
            return heads.power_norm(site.of_tensor(z), power * weight.reshape(()), power, None)
        if power != 2:
            return None
        if not below._saved_keepdim:
            for dim in sorted(_signed(dim) % z.ndim for dim in below._saved_dim):
                weight = weight.unsqueeze(dim)
        return site.squares(z, weight)
    if scalar and _is_sum_of_squares(below):
        # Gauss-Newton in the sum itself has rank one, and misses most of the curvature.
        return None
    if power == 2:
        inner = below if operation(below) == "Abs" else site.node
        return site.squares(inner._saved_self, site.weight)
    if power % 2 == 0 or operation(below) == "Abs":
        outputs = site.outputs()
        curvature = power * (power - 1) * outputs.values ** (power - 2)
        return Diagonal(outputs, site.weight * curvature)
    return None


def _is_sum_of_squares(node: Node) -> bool:
    if operation(node) in ("Sum", "Mean"):
        node = operand(node).node
    square = operation(node) == "Pow" and node._saved_self.numel() > 1
    return square or operation(node) == "MseLoss" or _is_self_product(node)


def is_root_of_squares(node: Node) -> bool:
    """A concave function of a sum of squares lies below its tangent, which stands in for it."""
    name = operation(node)
    exponent = getattr(node, "_saved_exponent", None) if name == "Pow" else None
    if not (name in ("Sqrt", "Log") or (isinstance(exponent, float) and 0 < exponent < 1)):
        return False
    below: Node = operand(node).node
    while operation(below) in ("Add", "Div") and not any(n for n, _ in below.next_functions[1:]):
        node, below = below, operand(below).node
    return metadata(operand(node)).shape in ([], [1]) and _is_sum_of_squares(below)


def _norm(site: _Site) -> Head | None:
    node = site.node
    if node._saved_ord != 2 or node._saved_result.numel() != 1 or node._saved_self.numel() < 2:
        return None
    norm = site.saved("result").reshape(())
    weight = torch.where(norm > 0, site.weight.reshape(()) / norm, 0)
    return Squares(site.of_tensor(node._saved_self), weight, exact=False)


def _is_self_product(node: Node) -> bool:
    operands = node.next_functions
    return operation(node) in ("Mul", "Dot") and len(operands) == 2 and operands[0] == operands[1]


def _self_product(site: _Site) -> Head | None:
    if not _is_self_product(site.node) or site.node._saved_self.is_complex():
        return None
    return site.squares(site.node._saved_self, site.weight)


def _mean_square(site: _Site) -> Head:
    node, weight = site.node, 2 * site.term_weights()
    if site.live_operands == [0]:
        return Squares(Outputs(operand(node), site.saved("self") - site.saved("target")), weight)
    with torch.enable_grad():
        return Squares(site.of_tensor(node._saved_self - node._saved_target), weight)


def _huber(site: _Site) -> Head:
    huber = operation(site.node) == "HuberLoss"
    width = site.node._saved_delta if huber else site.node._saved_beta
    inside = (site.saved("self") - site.saved("target")).abs() < width
    curvature = 1.0 if huber or width == 0 else 1 / width
    return Diagonal(site.outputs(), site.term_weights() * inside * curvature)


def _sigmoid_slope(logits: Tensor) -> Tensor:
    small = logits.abs().neg_().sigmoid_()
    return small * (1 - small)


def _binary_with_logits(site: _Site) -> Head:
    outputs, weight = site.outputs(), site.term_weights()
    if site.node._saved_pos_weight is not None:
        weight = weight * (1 + (site.saved("pos_weight") - 1) * site.saved("target"))
    return Diagonal(outputs, weight * _sigmoid_slope(outputs.values))


def _binary(site: _Site) -> Head:
    p, target, below = site.saved("self"), site.saved("target"), operand(site.node).node
    views: list[Node] = []
    while operation(below) in VIEWS and len(below._input_metadata) == 1:
        views.append(below)
        below = operand(below).node
    if operation(below) == "Sigmoid":
        outputs, curvature = site.outputs("result", below), site.term_weights() * p * (1 - p)
        for view in views:
            curvature = view(curvature)
        return Diagonal(outputs, curvature)
    near, far = p.square().clamp(min=1e-12), (1 - p).square().clamp(min=1e-12)
    return Diagonal(site.outputs(), site.term_weights() * (target / near + (1 - target) / far))


def _softplus(site: _Site) -> Head:
    outputs, beta = site.outputs(), site.node._saved_beta
    return Diagonal(outputs, site.weight * beta * _sigmoid_slope(beta * outputs.values))


def _log_sigmoid(site: _Site) -> Head:
    outputs = site.outputs()
    return Diagonal(outputs, -site.weight * _sigmoid_slope(outputs.values))


def _signed(dim: int) -> int:
    """Negative dimensions are saved as unsigned 64-bit integers."""
    return dim - 2**64 if dim >= 2**63 else dim


def _log_softmax(site: _Site) -> Head | None:
    outputs, dim = site.outputs("result"), _signed(site.node._saved_dim)
    if outputs.values.ndim == 0:
        return None
    return Softmax(outputs, outputs.values, -site.weight.sum(dim, keepdim=True), dim)


def _log_sum_exp(site: _Site) -> Head | None:
    outputs, dims = site.outputs(), [_signed(dim) for dim in site.node._saved_dim]
    if len(dims) != 1 or outputs.values.ndim == 0:
        return None
    weights = site.weight if site.node._saved_keepdim else site.weight.unsqueeze(dims[0])
    return Softmax(outputs, outputs.values.log_softmax(dims[0]), weights, dims[0])


_RULES: dict[str, Callable[[_Site], Head | None]] = {
    "BinaryCrossEntropy": _binary,
    "BinaryCrossEntropyWithLogits": _binary_with_logits,
    "Dot": _self_product,
    "HuberLoss": _huber,
    "LinalgVectorNorm": _norm,
    "LogSigmoid": _log_sigmoid,
    "LogSoftmax": _log_softmax,
    "Logsumexp": _log_sum_exp,
    "MseLoss": _mean_square,
    "Mul": _self_product,
    "Pow": _power,
    "SmoothL1Loss": _huber,
    "Softplus": _softplus,
}


def read_head(node: Node, weight: Tensor, dtype: torch.dtype, live: list[int]) -> Head | None:
    """Return the head that ⟨weight, node⟩ has the form of. It need not be convex."""
    site = _Site(node, weight if weight.dtype == dtype else weight.to(dtype), dtype, live)
    if weight.ndim == 0 and _DECLARED in node.metadata:
        z, declared = node.metadata[_DECLARED]
        return declared(site.of_tensor(z), site.weight) if weight >= 0 else None
    rule = _RULES.get(operation(node))
    if rule is None or not (live == [0] or rule in (_mean_square, _self_product)):
        return None
    return rule(site)


def recognise(edge: GradientEdge, weight: Tensor, tape: Tape) -> Head | None:
    """Return the head ⟨weight, edge⟩, if that is a convex function of some outputs."""
    node: Node = edge.node
    is_declared = weight.ndim == 0 and _DECLARED in node.metadata
    if weight.is_complex() or not (is_declared or operation(node) in _RULES):
        return None
    head = read_head(node, weight, tape.dtype, tape.live_operands(node))
    if head is None or is_declared:
        return head
    if isinstance(head, Diagonal):
        signs = head.second_derivatives
    else:
        signs = head.weights if isinstance(head, Softmax) else weight
    return head if (signs >= 0).all() else None
