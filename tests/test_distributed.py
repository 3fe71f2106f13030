"""Several gloo processes on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import torch
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from tests import sharded_worker
from tests.distributed_worker import (
    CHECKPOINTS,
    PARTS,
    PENALTIES,
    SCENARIOS,
    loss_of,
    problem,
    shardable,
)
from tests.support import assert_identical, flat, run, train_on_batches
from torch_gnr import GradRegNewton


def test_two_processes(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    command = ["torch.distributed.run", *launch, "-m", "tests.distributed_worker", tmp_path]
    subprocess.run(
        [sys.executable, "-m", *command], check=True, timeout=200, cwd=Path(__file__).parents[1]
    )
    results, other = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert_identical(results, other)

    for name, (width, _, steps, options) in SCENARIOS.items():
        parameters, losses, stochastic = results[name]
        assert stochastic == name.startswith("mini batch")
        assert losses[-1] < 0.4 * losses[0], name
        if name.startswith("paper"):
            model, x, y = problem(width)
            optimizer = GradRegNewton(model.parameters(), **options)
            run(optimizer, lambda model=model, x=x, y=y: F.cross_entropy(model(x), y), steps)
            torch.testing.assert_close(parameters, flat(model))
        if name.endswith("B = I"):  # Other metrics draw random signs for each rank's rows.
            model, x, y = problem(width)
            optimizer = GradRegNewton(model.parameters(), **options)
            train_on_batches(optimizer, loss_of(model), (x, y), 32, steps)
            torch.testing.assert_close(parameters, flat(model))

    assert results["nan at the start"] == (True, True)
    assert results["nan in a trial"][1] > 1
    assert any("process_group cannot be pickled" in message for message in results["pickle"])

    for name, options in PENALTIES.items():
        model, (_, x, y) = shardable(), problem(8)
        optimizer = GradRegNewton(model.parameters(), weight_decay=1e-3, **options)
        train_on_batches(optimizer, loss_of(model), (x, y), 32, 10, closure=False)
        for engine in ("ddp", "fsdp"):
            torch.testing.assert_close(results[engine + name], flat(model))
    for name in CHECKPOINTS:
        assert torch.equal(results[f"fsdp, {name}"], results["fsdp"]), name
    assert torch.equal(results["fsdp, closure"], results["fsdp"])
    assert 2 * results["local means"] == len(results["fsdp"])
    model, x, y = problem(8)
    train_on_batches(GradRegNewton(model.parameters()), loss_of(model), (x, y), 32, 40, 0, False)
    torch.testing.assert_close(results["zero"], flat(model))
    assert torch.equal(results["zero, resumed"], results["zero"])
    assert all(loss < 0.7 for _, loss in results["one rank differs"].values())
    assert all(loss < 0.3 for _, loss in results["lightning"])

    # What two ranks saved in shards goes on in one process.
    optimizer = GradRegNewton((model := shardable()).parameters())
    saved = dict(zip(PARTS, get_state_dict(model, optimizer), strict=True))
    dcp.load(saved, checkpoint_id=tmp_path / "sharded/sharded")
    set_state_dict(model, optimizer, **saved)
    train_on_batches(optimizer, loss_of(model), problem(8)[1:], 32, 5, 5, closure=False)
    torch.testing.assert_close(flat(model), results["fsdp"])


def test_four_processes_take_the_steps_of_one_however_they_share_the_model(tmp_path):
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    command = [sys.executable, "-m", "tests.sharded_worker", tmp_path]
    settings = dict(
        cwd=Path(__file__).parents[1], env=os.environ | {"GLOO_SOCKET_IFNAME": loopback}
    )
    subprocess.run(command, check=True, timeout=200, **settings)
    model, x, y = sharded_worker.problem()
    wanted = sharded_worker.trained(
        model, GradRegNewton(model.parameters(), weight_decay=1e-3), x, y
    )
    for rank in range(4):
        results = torch.load(tmp_path / f"{rank}.pt")
        for engine in sharded_worker.ENGINES:
            torch.testing.assert_close(results[engine][0], wanted, msg=engine)
        assert results["pending"][1] == 2 * results["pending"][0] < 0
        sizes, stayed = results["sharded"][1]
        assert len(sizes) == 4 and sum(sizes) < len(wanted) / 3
        assert stayed  # After a NaN on the last rank.
