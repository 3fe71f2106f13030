"""The summands of a loss: the values that its last sums add up, such as each sample's loss.

An autograd graph does not keep these values, since the backward pass of a sum has no need of them.
So while the closure runs, `call_and_note_summands` leaves them as a *note* in the metadata of each
sum's node, where `read_summand_values` finds them later.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .tape import Node, Tape, metadata, operand, operation
from .terms import FUSED_LOSSES, Term, is_linear, loss_as_term, operand_terms

_NOTE_KEY = "torch_gnr.summands"  # Where `call_and_note_summands` writes in a node's metadata.
_MEAN_FUNCTIONS = {Tensor.mean, torch.mean}
_REDUCING_FUNCTIONS = {Tensor.sum, torch.sum, *_MEAN_FUNCTIONS}
# Under reduction="mean", these divide by something other than the number of summands.
_WEIGHTED_MEAN_LOSSES = (F.cross_entropy, F.nll_loss, F.ctc_loss)
_REDUCING_OPERATIONS = {"Sum", "Mean", "L1Loss", "NllLoss", "NllLoss2D", *FUSED_LOSSES}


class Summands(NamedTuple):
    """The part `weight * values.sum()` of a loss. `values` is detached, and `weight` a scalar."""

    values: Tensor
    weight: Tensor


def call_and_note_summands(function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    """Call a torch function. If it reduces to a scalar, leave its summands on the result's node.

    A loss function with a `reduction` is called a second time for them, without the reduction.
    """
    result = function(*args, **kwargs)
    if not isinstance(result, Tensor) or result.ndim > 0 or result.grad_fn is None:
        return result
    reduction = kwargs.get("reduction")
    if function in _REDUCING_FUNCTIONS and args:
        values = args[0].detach()
        is_mean = function in _MEAN_FUNCTIONS
    elif reduction == "sum" or (reduction == "mean" and function not in _WEIGHTED_MEAN_LOSSES):
        unreduced_kwargs = kwargs | {"reduction": "none"}
        with torch.no_grad():
            values = function(*args, **unreduced_kwargs)
        is_mean = reduction == "mean"
    else:
        return result
    factor = 1 / max(1, values.numel()) if is_mean else 1.0
    result.grad_fn.metadata[_NOTE_KEY] = (values, factor)  # type: ignore[index]
    return result


def _last_sums(tape: Tape) -> list[Term] | None:
    """Return the sums that the loss is a linear function of, or None if it has other parts."""
    sums = []
    pending = [loss_as_term(tape)]
    while pending:
        term = pending.pop()
        node: Node = term.edge.node
        if term.weight.numel() > 1 or node in tape.leaves:
            return None
        if operation(node) in _REDUCING_OPERATIONS:
            sums.append(term)
        elif is_linear(node, tape):
            pending += operand_terms(term, tape)
        else:
            return None
    return sums


def summand_shapes(tape: Tape) -> list[torch.Size] | None:
    """Guess the shape of each sum's summands, or return None if the loss is not made of sums.

    This needs no notes: the guess is the shape of the sum's first operand that depends on a
    parameter.
    """
    sums = _last_sums(tape)
    if not sums:
        return None
    shapes = []
    for term in sums:
        node: Node = term.edge.node
        summed_edge = operand(node, tape.live_operands(node)[0])
        shapes.append(torch.Size(metadata(summed_edge).shape))
    return shapes


def read_summand_values(tape: Tape) -> list[Summands] | None:
    """Return the summands of all the loss's sums that depend on a parameter.

    The result is None if the loss is not made of sums, or if one of them lacks its note.
    """
    sums = _last_sums(tape)
    if not sums:
        return None
    parts = []
    for term in sums:
        node: Node = term.edge.node
        if _NOTE_KEY not in node.metadata:
            return None
        values, factor = node.metadata[_NOTE_KEY]
        weight = factor * term.weight.reshape(()).to(tape.dtype)
        parts.append(Summands(values=values.to(tape.dtype), weight=weight))
    return parts
