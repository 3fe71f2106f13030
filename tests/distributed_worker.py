"""Run by torchrun. Saves what each scenario ended with, for `test_distributed.py` to compare."""

import copy
import math
import sys
from datetime import timedelta

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from tests.support import blobs, flat, mlp, train_on_batches
from torch_gnr import GradRegNewton

PAPER = {"search": "function", "metric": "identity"}
# name: (hidden width, rows of a batch on one process, steps, options)
SCENARIOS = {
    "paper cg": (8, 64, 6, {**PAPER, "solver": "cg"}),
    "paper direct": (8, 64, 6, {**PAPER, "solver": "direct"}),
    "full batch": (100, 64, 10, {}),
    "mini batch": (100, 16, 60, {}),
    "l1": (8, 64, 10, {"l1": 1e-3}),
}


def problem(width):
    torch.manual_seed(0)
    x, y = blobs(128)
    return mlp(6, width, width, 3).double(), x.double(), y


def scenario(name, rank):
    width, batch, steps, options = SCENARIOS[name]
    model, x, y = problem(width)
    wrapped, optimizer = (
        DistributedDataParallel(model),
        GradRegNewton(model.parameters(), **options),
    )

    def loss(x, y):
        (value := F.cross_entropy(wrapped(x), y)).backward()
        return value

    reports = train_on_batches(optimizer, loss, (x[rank::2], y[rank::2]), batch, steps)
    return flat(model), [report.loss for report in reports], reports[-1].stochastic


def awkward(rank):
    model, x, y = problem(8)
    model.insert(1, nn.BatchNorm1d(8).double())
    x, y, results = x[rank::2], y[rank::2], {}
    wrapped, optimizer, start = (
        DistributedDataParallel(model),
        GradRegNewton(model.parameters()),
        flat(model),
    )
    try:
        optimizer.step(lambda: F.cross_entropy(wrapped(x), y) * (math.nan if rank else 1))
    except ValueError as error:
        results["nan at the start"] = str(error), torch.equal(flat(model), start)

    def fenced():
        outside = rank and (flat(model) - start).norm() > 0.01
        return F.cross_entropy(wrapped(x), y) * (math.nan if outside else 1)

    optimizer.step(fenced)
    results["nan in a trial"] = flat(model), optimizer.last_step.trials

    plain = copy.deepcopy(problem(8)[0])
    named = GradRegNewton(plain.parameters(), process_group=dist.group.WORLD)
    train_on_batches(named, lambda x, y: F.cross_entropy(plain(x), y), (x, y), 16, 5)
    results["named group"] = flat(plain)

    sharded = fully_shard(problem(8)[0], mesh=init_device_mesh("cpu", (2,)))
    try:
        GradRegNewton(sharded.parameters()).step(lambda: F.cross_entropy(sharded(x), y))
    except ValueError as error:
        results["sharded"] = str(error)
    return results


if __name__ == "__main__":
    dist.init_process_group("gloo", timeout=timedelta(seconds=60))
    rank = dist.get_rank()
    results = {name: scenario(name, rank) for name in SCENARIOS} | awkward(rank)
    torch.save(results, f"{sys.argv[1]}/{rank}.pt")
    dist.destroy_process_group()
