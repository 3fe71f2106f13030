"""Runs on two ranks. Returns what each scenario ended with, for `test_distributed.py`."""

import copy
import math
import pickle
import warnings

import lightning
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_model_state_dict,
    set_optimizer_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, TensorDataset

from tests.ranks import fork_ranks
from tests.support import blobs, flat, mlp, train_on_batches
from torch_gnr import GradRegNewton

PARTS = ("model_state_dict", "optim_state_dict")
CHECKPOINTS = {
    "sharded": {},
    "flattened": {"flatten_optimizer_state_dict": True},
    "full": {"full_state_dict": True},
    "broadcast": {"full_state_dict": True, "broadcast_from_rank0": True, "cpu_offload": True},
}
PAPER = {"search": "function", "metric": "identity"}
PENALTIES = {"": {}, ", l1": {"l1": 1e-3, "bounds": (-0.4, 0.4)}}
# name: (hidden width, rows of a batch on one process, steps, options)
SCENARIOS = {
    "paper cg": (8, 64, 6, {**PAPER, "solver": "cg"}),
    "paper direct": (8, 64, 6, {**PAPER, "solver": "direct"}),
    "full batch": (30, 64, 4, {}),
    "mini batch": (100, 16, 60, {}),
    "mini batch, cg": (30, 16, 20, {"solver": "cg"}),
    "mini batch, cg, B = I": (30, 16, 20, {"solver": "cg", "metric": "identity"}),
    "l1": (8, 64, 5, {"l1": 1e-3}),
}


def problem(width):
    torch.manual_seed(0)
    x, y = blobs(128)
    return mlp(6, width, width, 3).double(), x.double(), y


def shardable():
    torch.manual_seed(0)
    return mlp(6, 140, 4).double()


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
        optimizer.minimize(lambda: F.cross_entropy(wrapped(x), y) * (math.nan if rank else 1))
    except ValueError as error:
        results["nan at the start"] = (
            "must be finite" in str(error),
            torch.equal(flat(model), start),
        )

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
        model = fully_shard(shardable(), mesh=mesh)
        return model, GradRegNewton(model.parameters(), weight_decay=1e-3, **options)

    def train(model, optimizer, start, stop, closure=False):
        train_on_batches(optimizer, loss_of(model), data, 16, stop - start, start, closure)
        return flat(getattr(p, "full_tensor", p.detach)() for p in model.parameters())

    for name, options in PENALTIES.items():
        model = DistributedDataParallel(shardable())
        optimizer = GradRegNewton(model.parameters(), weight_decay=1e-3, **options)
        results[f"ddp{name}"] = train(model, optimizer, 0, 10)
        results[f"fsdp{name}"] = train(*sharded(**options), 0, 10)
    results["fsdp, closure"] = train(*sharded(), 0, 10, closure=True)

    train(*(first := sharded()), 0, 5)
    for name, settings in CHECKPOINTS.items():
        options, second = StateDictOptions(**settings), sharded()
        saved = dict(zip(PARTS, get_state_dict(*first, options=options), strict=True))
        if not options.full_state_dict:
            dcp.save(saved, checkpoint_id=f"{folder}/{name}")
            saved = dict(zip(PARTS, get_state_dict(*second, options=options), strict=True))
            dcp.load(saved, checkpoint_id=f"{folder}/{name}")
        set_model_state_dict(second[0], saved[PARTS[0]], options=options)
        set_optimizer_state_dict(*second, saved[PARTS[1]], options=options)
        results[f"fsdp, {name}"] = train(*second, 5, 10)
    results["local means"] = sum(e["exp_avg"].to_local().numel() for e in second[1].state.values())

    def zero():
        model = DistributedDataParallel(problem(8)[0])
        optimizer = ZeroRedundancyOptimizer(model.parameters(), GradRegNewton)
        optimizer.register_step_pre_hook(lambda *_: model.zero_grad())  # The closure does not.
        return model, optimizer

    train(*(first := zero()), 0, 20, closure=True)
    first[1].consolidate_state_dict()
    saved, second = [None if rank else first[1].state_dict()], zero()
    dist.broadcast_object_list(saved)
    second[0].load_state_dict(first[0].state_dict())
    second[1].load_state_dict(copy.deepcopy(saved[0]))
    results["zero"] = train(*first, 20, 40, closure=True)
    results["zero, resumed"] = train(*second, 20, 40, closure=True)
    return results


def one_rank_differs(rank):
    """Each ends with the parameters, which the ranks must agree on."""
    results, (_, x, y) = {}, problem(8)
    x, y = x[rank::2], y[rank::2]
    ignored = y.index_fill(0, torch.arange(16), -100) if rank else y
    decoupled = {"weight_decay": 0.01, "decoupled_weight_decay": True}
    for batch, options in ((16, {}), (16, decoupled), (64, {})):
        for habit in ("ignores labels", "logs a gradient", "has a second optimizer"):
            wrapped, name = (
                DistributedDataParallel(model := problem(16)[0]),
                f"{habit} {batch} {options}",
            )
            shared = habit == "has a second optimizer"
            ours, adam = (
                GradRegNewton(model[2 * shared :].parameters(), **options),
                torch.optim.Adam(model[0].parameters()),
            )
            if shared:
                ours.register_step_post_hook(lambda *_, adam=adam: adam.step())

            def loss(x, y, wrapped=wrapped, logs=habit == "logs a gradient" and rank == 0):
                wrapped.zero_grad()
                (value := F.cross_entropy(wrapped(x), y)).backward()
                assert not logs or wrapped.module[0].weight.grad.norm() > 0
                return value

            labels = ignored if habit == "ignores labels" else y
            train_on_batches(ours, loss, (x, labels), batch, 9)
            results[name] = flat(model), loss_of(model)(*problem(8)[1:]).item()
    return {"one rank differs": results}


def with_lightning(automatic):
    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.network, self.automatic_optimization = problem(8)[0], automatic

        def training_step(self, batch, index):
            if not automatic:
                return self.optimizers().step(
                    lambda: self.manual_backward(loss_of(self.network)(*batch))
                )
            ignored = (self.global_rank, index) == (1, 2)
            return loss_of(self.network)(batch[0], batch[1] * 0 - 100 if ignored else batch[1])

        def on_before_optimizer_step(self, optimizer):
            if automatic and self.global_rank == 0:
                self.log("norm", self.network[0].weight.grad.norm(), rank_zero_only=True)

        def configure_optimizers(self):
            return GradRegNewton(self.parameters())

    quiet = dict(enable_progress_bar=False, enable_checkpointing=False, logger=False)
    trainer = lightning.Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=8, **quiet)
    data = problem(8)[1:]
    trainer.fit(module := Module(), DataLoader(TensorDataset(*data), 16))
    return flat(module), loss_of(module.network)(*data).item()


def main(rank, folder):
    results = {name: scenario(name, rank) for name in SCENARIOS}
    results |= awkward(rank)
    results |= without_a_closure(rank, folder)
    results |= one_rank_differs(rank)
    results["lightning"] = [with_lightning(automatic) for automatic in (False, True)]
    return results


if __name__ == "__main__":
    fork_ranks(main)
