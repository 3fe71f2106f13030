"""Tells which nodes of an autograd graph are heads: convex functions of the model's outputs.

A node is a head if a function of `torch_gnr.losses` has declared it one, or if `_RULES` names a
rule for its operation. The rules themselves are in `head_rules.py`.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from . import head_rules
from .head_rules import Candidate
from .heads import Diagonal, Head, Outputs, Softmax
from .tape import Node, Tape, operation

_DECLARATION_KEY = "torch_gnr.head"  # Where `declare` writes in a node's metadata.

_RULES: dict[str, Callable[[Candidate], Head | None]] = {
    "BinaryCrossEntropy": head_rules.read_binary_cross_entropy,
    "BinaryCrossEntropyWithLogits": head_rules.read_binary_cross_entropy_with_logits,
    "Dot": head_rules.read_self_product,
    "HuberLoss": head_rules.read_huber_loss,
    "LinalgVectorNorm": head_rules.read_norm,
    "LogSigmoid": head_rules.read_log_sigmoid,
    "LogSoftmax": head_rules.read_log_softmax,
    "Logsumexp": head_rules.read_logsumexp,
    "MseLoss": head_rules.read_mse_loss,
    "Mul": head_rules.read_self_product,
    "Pow": head_rules.read_power,
    "SmoothL1Loss": head_rules.read_huber_loss,
    "Softplus": head_rules.read_softplus,
}
# All other rules need the first operand, and no other, to depend on a parameter.
_RULES_FOR_ANY_OPERANDS = (head_rules.read_mse_loss, head_rules.read_self_product)


def declare(loss: Tensor, z: Tensor, head: Callable[[Outputs, Tensor], Head]) -> Tensor:
    """Note on a scalar loss's node that it is a convex function of z, and return the loss.

    When the graph is read, `head(outputs, weight)` builds the head, from z and from the weight that
    this loss has in the total. Nothing is noted without a graph, or under `torch.compile`.
    """
    if loss.grad_fn is not None and z.requires_grad and not torch.compiler.is_compiling():
        loss.grad_fn.metadata[_DECLARATION_KEY] = (z, head)  # type: ignore[index]
    return loss


def read_head(
    node: Node, weight: Tensor, dtype: torch.dtype, live_operands: list[int]
) -> Head | None:
    """Return the head that ⟨weight, the node's result⟩ has the form of, or None.

    The head need not be convex, since its weight may have the wrong sign. It computes in `dtype`.
    `live_operands` are the positions of the node's operands that depend on a parameter.
    """
    cast_weight = weight if weight.dtype == dtype else weight.to(dtype)
    candidate = Candidate(node, cast_weight, dtype, live_operands)
    if weight.ndim == 0 and _DECLARATION_KEY in node.metadata:
        z, build_head = node.metadata[_DECLARATION_KEY]
        if weight >= 0:
            return build_head(candidate.tensor_as_outputs(z), cast_weight)
        return None
    rule = _RULES.get(operation(node))
    if rule is None:
        return None
    if live_operands != [0] and rule not in _RULES_FOR_ANY_OPERANDS:
        return None
    return rule(candidate)


def read_convex_head(edge: GradientEdge, weight: Tensor, tape: Tape) -> Head | None:
    """Return the head for ⟨weight, the tensor at `edge`⟩ if it has a convex one, or else None."""
    node: Node = edge.node
    is_declared = weight.ndim == 0 and _DECLARATION_KEY in node.metadata
    if weight.is_complex() or not (is_declared or operation(node) in _RULES):
        return None
    head = read_head(node, weight, tape.dtype, tape.live_operands(node))
    if head is None:
        return None
    # `read_head` has already checked the sign of a declared head's weight.
    if is_declared or _is_convex(head, weight):
        return head
    return None


def _is_convex(head: Head, weight: Tensor) -> bool:
    """Tell whether none of the factors that scale a head's Hessian is negative or NaN."""
    if isinstance(head, Diagonal):
        factors = head.second_derivatives
    elif isinstance(head, Softmax):
        factors = head.weights
    else:
        factors = weight
    return bool((factors >= 0).all())
