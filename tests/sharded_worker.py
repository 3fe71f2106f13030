"""Runs on four ranks. Each returns what `test_distributed.py` compares."""

import torch
import torch.nn.functional as F
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import DTensor, Partial
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.ranks import fork_ranks
from tests.support import flat, train_on_batches
from torch_gnr import GradRegNewton

STEPS, BATCH = 10, 16


def problem():
    """Dense, low-rank and diagonal factors, uneven and empty shards, and two layers alike."""
    torch.manual_seed(0)
    first = nn.Linear(5, 258), nn.LayerNorm(258)
    model = nn.Sequential(*first, nn.Linear(258, 258), nn.Tanh(), nn.Linear(258, 258), nn.Tanh())
    x = torch.randn(STEPS * BATCH, 5).double() * torch.logspace(-2, 1, 5)
    return model.append(nn.Linear(258, 1)).double(), x, x.sum(1, True).sin()


def trained(model, optimizer, x, y, ways=1, rank=0):
    def loss(x, y):
        return F.mse_loss(model(x[rank::ways]), y[rank::ways])

    train_on_batches(optimizer, loss, (x, y), BATCH, STEPS, closure=False)
    return flat(getattr(p, "full_tensor", p.detach)() for p in model.parameters())


class Collectives(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.sizes = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if "c10d" in func.namespace:
            self.sizes.append(sum(t.numel() for t in tree_leaves(args) if torch.is_tensor(t)))
        return func(*args, **(kwargs or {}))


def run(engine, rank):
    model, x, y = problem()
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("data", "model"))
    if "tensor" in engine:
        parallelize_module(model, mesh["model"], {"2": ColwiseParallel(), "4": RowwiseParallel()})
    if "sharded" in engine:
        whole = mesh if "hybrid" in engine else init_device_mesh("cpu", (4,))
        fully_shard(model, mesh=mesh["data"] if "tensor" in engine else whole)
    optimizer = GradRegNewton(model.parameters(), weight_decay=1e-3)
    if engine == "zero":
        model = DistributedDataParallel(model)
        optimizer = ZeroRedundancyOptimizer(model.parameters(), GradRegNewton, weight_decay=1e-3)
    share = {"tensor": (1, 0), "tensor, sharded": (2, rank // 2)}.get(engine, (4, rank))
    end = trained(model, optimizer, x, y, *share)
    optimizer.step()  # The eleventh step measures the factors, and the twelfth does not.
    with Collectives() as collectives:
        optimizer.step()
    if engine != "sharded":
        return end, None
    before = flat(p.to_local() for p in model.parameters())
    if rank == 3:
        model[2].weight.grad.to_local()[0, 0] = torch.nan
    optimizer.step()
    return end, (
        collectives.sizes,
        torch.equal(before, flat(p.to_local() for p in model.parameters())),
    )


def from_a_pending_sum(rank):
    """A replicated parameter whose gradient is (1, 2) on average, but on no rank."""
    mesh = init_device_mesh("cpu", (4,))
    w = nn.Parameter(DTensor.from_local(torch.zeros(2), mesh))
    w.grad = DTensor.from_local(torch.tensor([rank - 0.5, 2.0]), mesh, [Partial()])
    GradRegNewton([w], metric="identity").step()
    return w.to_local().detach()


ENGINES = ("sharded", "hybrid sharded", "tensor", "tensor, sharded", "zero")


def main(rank, folder):
    results = {engine: run(engine, rank) for engine in ENGINES}
    return results | {"pending": from_a_pending_sum(rank)}


if __name__ == "__main__":
    fork_ranks(main)
