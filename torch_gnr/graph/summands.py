"""The summands of a loss: the values that its last sums add up, which a graph does not keep."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .tape import Node, Tape, metadata, operand, operation
from .terms import FUSED_SUMS, Term, is_linear, weights_below, whole

_NOTE = "torch_gnr.summands"
_SUMS: dict[Any, bool] = {Tensor.sum: False, torch.sum: False, Tensor.mean: True, torch.mean: True}
"""Whether each divides by the count."""
_WEIGHTED_MEANS = (F.cross_entropy, F.nll_loss, F.ctc_loss)  # They divide by something else.
_REDUCING_NODES = {"Sum", "Mean", "L1Loss", "NllLoss", "NllLoss2D", *FUSED_SUMS}


class Summands(NamedTuple):
    """A part of the loss, which is weight × the sum of the values."""

    values: Tensor
    weight: Tensor


def call_and_note(function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    """Call a torch function. If it reduces to a scalar, leave its summands on the result's node."""
    result = function(*args, **kwargs)
    if not isinstance(result, Tensor) or result.ndim or result.grad_fn is None:
        return result
    reduction = kwargs.get("reduction")
    if function in _SUMS and args:
        values, is_mean = args[0].detach(), _SUMS[function]
    elif reduction == "sum" or (reduction == "mean" and function not in _WEIGHTED_MEANS):
        with torch.no_grad():
            values = function(*args, **kwargs | {"reduction": "none"})
        is_mean = reduction == "mean"
    else:
        return result
    result.grad_fn.metadata[_NOTE] = values, 1 / max(1, values.numel()) if is_mean else 1.0  # type: ignore[index]
    return result


def _last_sums(tape: Tape) -> list[Term] | None:
    """Return the sums that the loss is a linear function of, or None if it has other parts."""
    sums = []
    pending = [whole(tape)]
    while pending:
        term = pending.pop()
        node: Node = term.edge.node
        if term.weight.numel() > 1 or node in tape.leaves:
            return None
        if operation(node) in _REDUCING_NODES:
            sums.append(term)
        elif is_linear(node, tape):
            pending += weights_below(term, tape)
        else:
            return None
    return sums


def summand_shapes(tape: Tape) -> list[torch.Size] | None:
    """Guess the shapes of the summands from a graph that has no notes."""
    sums = _last_sums(tape)
    if not sums:
        return None
    live_edges = (operand(term.edge.node, tape.live_operands(term.edge.node)[0]) for term in sums)
    return [torch.Size(metadata(edge).shape) for edge in live_edges]


def read_summand_values(tape: Tape) -> list[Summands] | None:
    """Return all parts of the loss that depend on a parameter, or None if one lacks its note."""
    parts = []
    for term in _last_sums(tape) or ():
        node: Node = term.edge.node
        if _NOTE not in node.metadata:
            return None
        values, factor = node.metadata[_NOTE]
        parts.append(
            Summands(values.to(tape.dtype), factor * term.weight.reshape(()).to(tape.dtype))
        )
    return parts or None
