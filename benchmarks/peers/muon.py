"""Muon. It orthogonalises in bfloat16 only on a GPU, since most CPUs emulate that slowly."""

import torch
from torch import Tensor, nn

_QUINTIC = (3.4445, -4.7750, 2.0315)  # From Jordan's description of the method.
_ADAM_SHARE = 0.2


def _orthogonalised(matrix: Tensor) -> Tensor:
    tall = matrix.shape[0] > matrix.shape[1]
    x = (matrix.T if tall else matrix) / (matrix.norm() + 1e-12)
    x = x.bfloat16() if x.is_cuda else x
    for _ in range(5):
        gram = x @ x.T
        polynomial = torch.addmm(gram, gram, gram, beta=_QUINTIC[1], alpha=_QUINTIC[2])
        x = torch.addmm(x, polynomial, x, beta=_QUINTIC[0])
    return x.T * (matrix.shape[0] / matrix.shape[1]) ** 0.5 if tall else x


class Muon(torch.optim.Adam):
    """As its authors advise: Adam for tables, vectors and the last layer, and flattened kernels."""

    def __init__(self, model: nn.Module, lr: float) -> None:
        weights = [p for p in model.parameters() if p.ndim > 1]
        others = {weights[-1], *(m.weight for m in model.modules() if isinstance(m, nn.Embedding))}
        self._momenta = {p: torch.zeros_like(p) for p in weights if p not in others}
        super().__init__(model.parameters(), lr * _ADAM_SHARE, fused=True)

    @torch.no_grad()
    def step(self, closure: None = None) -> None:
        rate = self.param_groups[0]["lr"] / _ADAM_SHARE
        for p, momentum in self._momenta.items():
            ahead, p.grad = p.grad.lerp(momentum.lerp_(p.grad, 0.05), 0.95), None
            p.sub_(_orthogonalised(ahead.flatten(1)).reshape(p.shape), alpha=rate)
        super().step()
