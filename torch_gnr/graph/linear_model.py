"""A loss that is one head on one linear layer. Its Hessian is a sum over the rows of the data."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..numerics import Noise
from .heads import Diagonal, Softmax
from .layers import Use
from .products import backward
from .recording import Recording
from .tape import operand, operation


@dataclass
class LinearModel:
    """Row i has the Hessian diag(h) − hpᵀ in the layer's outputs, with h and p their rows i.

    Without `probabilities` the second part is absent.
    """

    use: Use
    inputs: Tensor
    second_derivatives: Tensor
    probabilities: Tensor | None

    def diagonals(self) -> Tensor:
        if self.probabilities is None:
            return self.second_derivatives
        return self.second_derivatives * (1 - self.probabilities)


def read_linear_model(recording: Recording) -> LinearModel | None:
    """For a graph whose outputs are affine in the parameters."""
    heads, uses, dtype = recording.terms.heads, recording.layers.uses, recording.layout.dtype
    if len(heads) != 1 or len(uses) != 1 or operation(uses[0].node) not in ("Addmm", "Mm", "Mv"):
        return None
    (head,), (use,) = heads, uses
    outputs, inputs = use.widths
    if recording.layout.size != outputs * (inputs + (use.bias is not None)):
        return None
    if isinstance(head, Softmax) and head.dim == -1 and head.shape == (use.row_count, outputs):
        node = head.outputs.edge.node
        while operation(node) in ("ToCopy", "Add") and recording.tape.live_operands(node)[0] == 0:
            node = operand(node).node
        if node is use.node:
            return LinearModel(use, use.inputs().to(dtype), head.weighted, head.probabilities)
    if not isinstance(head, Diagonal):
        return None
    # Signs drop out of the squares exactly if each output depends on one entry of the layer's.
    s = Noise(0, head.outputs.values).signs(*head.shape)
    pulled = [backward([(head.outputs.edge, head.root(u))], [use.edge])[0] for u in (s, s**2)]
    first, second = (use.outputs(gradient).to(dtype).square() for gradient in pulled)  # type: ignore[arg-type]
    if not torch.allclose(first, second, rtol=recording.tolerance, atol=0):
        return None
    return LinearModel(use, use.inputs().to(dtype), first, None)
