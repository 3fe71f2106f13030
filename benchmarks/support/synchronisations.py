"""A counter of the calls that would make the host wait for a GPU."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_SYNCHRONISING_FUNCTIONS = {
    # These bring a value, or a size that depends on values, to the host.
    Tensor.item,
    Tensor.tolist,
    Tensor.__bool__,
    Tensor.__float__,
    Tensor.__int__,
    Tensor.nonzero,
    Tensor.cpu,
    torch.allclose,
    torch.equal,
    # This copies from the host.
    Tensor.new_tensor,
    # These check their solver's status on the host.
    torch.linalg.svd,
    torch.cholesky_inverse,
}


class SynchronisationCounter(TorchFunctionMode):
    """A context that counts the calls that would make the host wait for a GPU.

    It goes by the function and not by the tensors' device, so it also counts on a CPU.
    """

    count = 0

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if func in _SYNCHRONISING_FUNCTIONS:
            self.count += 1
        return func(*args, **(kwargs or {}))
