"""The Muon optimizer, which steps along each weight matrix's orthogonalised momentum.

For a weight W with gradient G, and Nesterov momentum with β = 0.95:

    M ← βM + (1 − β)G
    W ← W − lr · √max(1, rows / columns) · orthogonalise(βM + (1 − β)G)
"""

import torch
from torch import Tensor, nn

# The coefficients (a, b, c) of the iteration X ← aX + (bA + cA²)X with A = XXᵀ, from Jordan's
# description of the method.
_NEWTON_SCHULZ_COEFFICIENTS = (3.4445, -4.7750, 2.0315)
_NEWTON_SCHULZ_STEPS = 5
_NORM_EPSILON = 1e-12  # Keeps a zero matrix from being divided by zero.
_MOMENTUM = 0.95  # β
_GRADIENT_WEIGHT = 0.05  # 1 − β
_ADAM_LR_RATIO = 0.2  # Adam's learning rate over Muon's, so that only one has to be tuned.


def _orthogonalise(matrix: Tensor) -> Tensor:
    """Return `matrix` with its singular values brought near √max(1, rows / columns).

    The Newton-Schulz iteration runs in bfloat16 only on a GPU, since most CPUs emulate that slowly.
    """
    rows, columns = matrix.shape
    is_tall = rows > columns
    wide = matrix.T if is_tall else matrix  # The Gram matrix of the wide form is the smaller one.
    x = wide / (matrix.norm() + _NORM_EPSILON)
    if x.is_cuda:
        x = x.bfloat16()

    a, b, c = _NEWTON_SCHULZ_COEFFICIENTS
    for _ in range(_NEWTON_SCHULZ_STEPS):
        gram = x @ x.T
        polynomial = torch.addmm(gram, gram, gram, beta=b, alpha=c)
        x = torch.addmm(x, polynomial, x, beta=a)

    if is_tall:
        return x.T * (rows / columns) ** 0.5
    return x


class Muon(torch.optim.Adam):
    """Muon for a model's hidden weights, and Adam for its other parameters.

    As Muon's authors advise, embeddings, vectors and the last layer are left to Adam, and
    convolution kernels are flattened to matrices. The `lr` of the parameter group is Adam's.
    Muon's is a fixed multiple of it, so a schedule acts on both.
    """

    def __init__(self, model: nn.Module, lr: float) -> None:
        weights = [parameter for parameter in model.parameters() if parameter.ndim > 1]
        embeddings = [layer.weight for layer in model.modules() if isinstance(layer, nn.Embedding)]
        left_to_adam = {weights[-1], *embeddings}
        self._momentum_buffers = {
            weight: torch.zeros_like(weight) for weight in weights if weight not in left_to_adam
        }
        super().__init__(model.parameters(), lr * _ADAM_LR_RATIO, fused=True)

    @torch.no_grad()
    def step(self, closure: None = None) -> None:
        """Update the hidden weights by Muon, and then the other parameters by Adam."""
        muon_lr = self.param_groups[0]["lr"] / _ADAM_LR_RATIO
        for weight, momentum in self._momentum_buffers.items():
            momentum.lerp_(weight.grad, _GRADIENT_WEIGHT)
            nesterov = weight.grad.lerp(momentum, _MOMENTUM)
            weight.grad = None  # Adam skips a parameter that has no gradient.
            weight.sub_(_orthogonalise(nesterov.flatten(1)).reshape(weight.shape), alpha=muon_lr)
        super().step()
