"""A layer that is sharded over processes, as by FSDP2.

Its gradient is gathered for the moment of the solve, so the step is that of the whole layer. The
means, which are as large as the layer, stay sharded. The factors are small, and alike everywhere.
"""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.tensor import DTensor, distribute_tensor

from .stacks import Stack


def summed(tensor: Tensor, mesh: Any) -> Tensor:
    for dimension in range(mesh.ndim):
        dist.all_reduce(tensor, group=mesh.get_group(dimension))
    return tensor


class ShardedStack(Stack):
    @property
    def _weight(self) -> Any:
        return self.parameters[0]

    def _zeros(self) -> Tensor:
        return torch.zeros_like(self._weight.to_local(), dtype=self.gradient.dtype)

    def _distributed(self, local: Tensor) -> DTensor:
        weight = self._weight
        return DTensor.from_local(
            local, weight.device_mesh, weight.placements, shape=weight.shape, stride=weight.stride()
        )

    def means(self) -> list[tuple[Tensor, Tensor]]:
        return [(self._distributed(self.short), self._distributed(self.long))]

    def values(self) -> list[Tensor]:
        return [self._weight.full_tensor()]

    def read_gradients(self, gradients: Sequence[Any], sign: float) -> None:
        self.gradient.copy_(gradients[0].full_tensor().reshape(self.gradient.shape)).mul_(sign)

    def write_parameters(self, x: Tensor, gradients: Sequence[Tensor | None]) -> None:
        self._weight.to_local().copy_(self.local(x))

    def local(self, matrices: Tensor) -> Tensor:
        weight = self._weight
        whole = matrices.view(weight.shape)
        shards = distribute_tensor(whole, weight.device_mesh, weight.placements, src_data_rank=None)
        return shards.to_local()

    def whole(self, means: Tensor) -> Tensor:
        return self._distributed(means).full_tensor().reshape(self.gradient.shape)

    def slopes(self, out: Tensor) -> None:
        weight = self._weight
        copies = weight.device_mesh.size()
        for dimension, placement in enumerate(weight.placements):
            copies //= 1 if placement.is_replicate() else weight.device_mesh.size(dimension)
        part = (self.local(self.gradient) * self.long).sum() / copies
        out.copy_(summed(part, weight.device_mesh))

    def move(self, step: Tensor, rate: float, gradients: Sequence[Tensor | None]) -> None:
        self._weight.to_local().add_(step, alpha=rate)
