"""Counts the calls that would make the host wait for a GPU."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_WAITING = {
    *(Tensor.item, Tensor.tolist, Tensor.__bool__, Tensor.__float__, Tensor.__int__),
    *(Tensor.nonzero, Tensor.cpu, Tensor.new_tensor, torch.allclose, torch.equal),
    *(torch.linalg.svd, torch.cholesky_inverse),
}


class Synchronisations(TorchFunctionMode):
    count = 0

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        self.count += func in _WAITING
        return func(*args, **(kwargs or {}))
