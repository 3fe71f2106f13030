"""Recognises a generalised linear model: a loss that is one convex head on one linear layer.

Its Hessian in the layer's weight is a sum over the rows xᵢ of the data,

    H = Σᵢ (diag(hᵢ) − hᵢpᵢᵀ) ⊗ xᵢxᵢᵀ

so a solver can estimate it from a sample of rows, without the graph. hᵢ and pᵢ have an entry for
each of the layer's outputs. For a softmax, pᵢ holds the probabilities, and hᵢ is pᵢ times the row's
weight in the loss. For a loss that acts on each output alone, hᵢ holds its second derivatives, and
the term hᵢpᵢᵀ is absent.

A *head* is a convex function that the loss applies to the model's outputs (see `heads.py`).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..numerics import Noise
from .heads import Diagonal, Softmax
from .layers import LayerUse
from .products import backward
from .recording import Recording
from .tape import Tape, operand, operation

_MATRIX_PRODUCTS = ("Addmm", "Mm", "Mv")


@dataclass
class LinearModel:
    """The tensors from which the Hessian of a generalised linear model is built.

    Attributes:
        layer: The linear layer.
        inputs: The data x, as (rows, inputs).
        second_derivatives: h, as (rows, outputs).
        probabilities: p, as (rows, outputs), or None if the loss is no softmax.
    """

    layer: LayerUse
    inputs: Tensor
    second_derivatives: Tensor
    probabilities: Tensor | None

    def diagonals(self) -> Tensor:
        """Return the diagonal of each row's Hessian in the layer's outputs, as (rows, outputs)."""
        if self.probabilities is None:
            return self.second_derivatives
        return self.second_derivatives * (1 - self.probabilities)


def read_linear_model(recording: Recording) -> LinearModel | None:
    """Return the loss as a `LinearModel`, or None if it has another form.

    The caller must know that the head's argument is an affine function of the parameters.
    """
    heads = recording.terms.heads
    uses = recording.layers.uses
    if len(heads) != 1 or len(uses) != 1 or operation(uses[0].node) not in _MATRIX_PRODUCTS:
        return None
    head = heads[0]
    use = uses[0]
    output_width, input_width = use.widths
    layer_size = output_width * input_width
    if use.bias is not None:
        layer_size += output_width
    if recording.layout.size != layer_size:
        return None

    if isinstance(head, Softmax) and _takes_layer_as_logits(head, use, recording.tape):
        second_derivatives = head.weighted_probabilities
        probabilities = head.probabilities
    elif isinstance(head, Diagonal):
        diagonals = _diagonal_hessian_at_layer(head, use, recording)
        if diagonals is None:
            return None
        second_derivatives = diagonals
        probabilities = None
    else:
        return None
    return LinearModel(
        layer=use,
        inputs=use.inputs().to(recording.layout.dtype),
        second_derivatives=second_derivatives,
        probabilities=probabilities,
    )


def _takes_layer_as_logits(head: Softmax, use: LayerUse, tape: Tape) -> bool:
    """Tell whether the softmax runs over the layer's outputs, after only casts and additions."""
    output_width, _ = use.widths
    if head.dim != -1 or head.shape != (use.row_count, output_width):
        return False
    node = head.outputs.edge.node
    while operation(node) in ("ToCopy", "Add") and tape.live_operands(node)[0] == 0:
        node = operand(node).node
    return node is use.node


def _diagonal_hessian_at_layer(
    head: Diagonal, use: LayerUse, recording: Recording
) -> Tensor | None:
    """Return the loss's Hessian in the layer's outputs as (rows, outputs), if it is diagonal.

    The square roots of the head's second derivatives are backpropagated to the layer and squared,
    once with random signs and once without. The two results agree if the entries of the head's
    argument and of the layer's outputs correspond one to one. If they differ, this returns None.
    """

    def squared_gradient(u: Tensor) -> Tensor:
        (gradient,) = backward([(head.outputs.edge, head.root(u))], [use.edge])
        rows = use.output_gradient_rows(gradient)  # type: ignore[arg-type]
        return rows.to(recording.layout.dtype).square()

    signs = Noise(0, head.outputs.values).signs(*head.shape)
    with_signs = squared_gradient(signs)
    without_signs = squared_gradient(signs**2)
    is_diagonal = torch.allclose(with_signs, without_signs, rtol=recording.tolerance, atol=0)
    return with_signs if is_diagonal else None
