"""Run by torchrun. Saves what each scenario ended with, for `test_distributed.py` to compare."""

import copy
import math
import pickle
import sys
import warnings
from datetime import timedelta

import lightning
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, TensorDataset

from tests.support import blobs, flat, mlp, train_on_batches
from torch_gnr import GradRegNewton

PARTS = ("model_state_dict", "optim_state_dict")
PAPER = {"search": "function", "metric": "identity"}
PENALTIES = {"": {}, ", l1": {"l1": 1e-3, "bounds": (-0.4, 0.4)}}
# name: (hidden width, rows of a batch on one process, steps, options)
SCENARIOS = {
    "paper cg": (8, 64, 6, {**PAPER, "solver": "cg"}),
    "paper direct": (8, 64, 6, {**PAPER, "solver": "direct"}),
    "full batch": (30, 64, 4, {}),
    "mini batch": (100, 16, 60, {}),
    "l1": (8, 64, 10, {"l1": 1e-3}),
}


def problem(width):
    torch.manual_seed(0)
    x, y = blobs(128)
    return mlp(6, width, width, 3).double(), x.double(), y


def mlp_without_biases():
    """A sharded bias is a layer of its own, so only this model takes the same steps either way."""
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 100, False), nn.Tanh(), nn.Linear(100, 4, False)).double()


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

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pickle.dumps(named)
    results["pickle"] = [str(warning.message) for warning in caught]
    for flag in ("static_graph", "find_unused_parameters"):
        model = problem(8)[0]
        wrapped = DistributedDataParallel(model, **{flag: True})
        optimizer = GradRegNewton(model.parameters(), curvature="gauss_newton")
        train_on_batches(optimizer, loss_of(wrapped), (x, y), 64, 3)
        train_on_batches(GradRegNewton(model.parameters()), loss_of(wrapped), (x, y), 16, 12)
        results[flag] = flat(model)
    return results


def loss_of(model):
    return lambda x, y: F.cross_entropy(model(x), y)


def without_a_closure(rank, folder):
    """Each engine's parameters after the same batches, and FSDP2's after a saved half-way stop."""
    results, mesh, (_, x, y) = {}, init_device_mesh("cpu", (2,)), problem(8)
    data = x[rank::2], y[rank::2]

    def sharded(**options):
        model = fully_shard(mlp_without_biases(), mesh=mesh)
        return model, GradRegNewton(model.parameters(), weight_decay=1e-3, **options)

    def train(model, optimizer, start, stop, closure=False):
        train_on_batches(optimizer, loss_of(model), data, 16, stop - start, start, closure)
        return flat(getattr(p, "full_tensor", p.detach)() for p in model.parameters())

    for name, options in PENALTIES.items():
        model = DistributedDataParallel(mlp_without_biases())
        optimizer = GradRegNewton(model.parameters(), weight_decay=1e-3, **options)
        results[f"ddp{name}"] = train(model, optimizer, 0, 10)
        results[f"fsdp{name}"] = train(*sharded(**options), 0, 10)
    results["fsdp, closure"] = train(*sharded(), 0, 10, closure=True)

    train(*(first := sharded()), 0, 5)
    dcp.save(dict(zip(PARTS, get_state_dict(*first), strict=True)), checkpoint_id=folder)
    saved = dict(zip(PARTS, get_state_dict(*(second := sharded())), strict=True))
    dcp.load(saved, checkpoint_id=folder)
    set_state_dict(*second, **saved)
    results["fsdp, resumed"] = train(*second, 5, 10)
    results["local means"] = sum(e["long"].to_local().numel() for e in second[1].state.values())

    model = DistributedDataParallel(problem(8)[0])
    train(model, ZeroRedundancyOptimizer(model.parameters(), GradRegNewton), 0, 40, closure=True)
    results["zero"] = flat(model), loss_of(model.module)(x, y).item()
    return results


def lightning_by_hand():
    class Manual(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.network, self.automatic_optimization = problem(8)[0], False

        def training_step(self, batch):
            self.optimizers().step(lambda: self.manual_backward(loss_of(self.network)(*batch)))

        def configure_optimizers(self):
            return GradRegNewton(self.parameters())

    quiet = dict(enable_progress_bar=False, enable_checkpointing=False, logger=False)
    trainer = lightning.Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=2, **quiet)
    trainer.fit(module := Manual(), DataLoader(TensorDataset(*problem(8)[1:]), 16))
    return {"lightning": flat(module)}


if __name__ == "__main__":
    dist.init_process_group("gloo", timeout=timedelta(seconds=60))
    rank = dist.get_rank()
    results = {name: scenario(name, rank) for name in SCENARIOS} | awkward(rank)
    results |= without_a_closure(rank, f"{sys.argv[1]}/sharded") | lightning_by_hand()
    torch.save(results, f"{sys.argv[1]}/{rank}.pt")
    dist.destroy_process_group()
