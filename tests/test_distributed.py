"""Two gloo processes on loopback."""

import socket
import subprocess
import sys
from pathlib import Path

import torch
import torch.nn.functional as F

from tests.distributed_worker import PENALTIES, SCENARIOS, loss_of, mlp_without_biases, problem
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
        assert stochastic == (name == "mini batch")
        assert losses[-1] < 0.4 * losses[0], name
        if name.startswith("paper"):
            model, x, y = problem(width)
            optimizer = GradRegNewton(model.parameters(), **options)
            run(optimizer, lambda model=model, x=x, y=y: F.cross_entropy(model(x), y), steps)
            torch.testing.assert_close(parameters, flat(model))

    message, unchanged = results["nan at the start"]
    assert "must be finite" in message and unchanged
    assert results["nan in a trial"][1] > 1
    assert any("process_group cannot be pickled" in message for message in results["pickle"])

    for name, options in PENALTIES.items():
        model, (_, x, y) = mlp_without_biases(), problem(8)
        optimizer = GradRegNewton(model.parameters(), weight_decay=1e-3, **options)
        train_on_batches(optimizer, loss_of(model), (x, y), 32, 10, closure=False)
        for engine in ("ddp", "fsdp"):
            torch.testing.assert_close(results[engine + name], flat(model))
    assert torch.equal(results["fsdp, resumed"], results["fsdp"])
    assert torch.equal(results["fsdp, closure"], results["fsdp"])
    assert 2 * results["local means"] == len(results["fsdp"])
    assert results["zero"][1] < 0.3
