"""Runs a test's function in several gloo processes on loopback."""

import multiprocessing
import os
import socket
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist


def launch(module, world_size, folder):
    """Run a module that calls `fork_ranks`, and return each rank's results.

    The ranks are forked from a fresh interpreter, since the tests' own process has threads.
    """
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    subprocess.run(
        [sys.executable, "-m", module, str(world_size), folder],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"GLOO_SOCKET_IFNAME": loopback},
        check=True,
        timeout=200,
    )
    return [torch.load(folder / f"{rank}.pt") for rank in range(world_size)]


def fork_ranks(work):
    """Call `work(rank, folder)` on each rank, and save its results. The ranks share the imports."""
    world_size = int(sys.argv[1])
    folder = sys.argv[2]
    torch.set_num_threads(1)
    torch.optim.SGD([torch.zeros(1)]).step()  # The first optimizer imports a great deal.
    fork = multiprocessing.get_context("fork")
    processes = [
        fork.Process(target=_run_rank, args=(work, rank, world_size, folder))
        for rank in range(world_size)
    ]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    sys.exit(any(process.exitcode for process in processes))


def _run_rank(work, rank, world_size, folder):
    os.environ["LOCAL_RANK"] = str(rank)  # It tells Lightning that the processes already exist.
    dist.init_process_group(
        "gloo",
        init_method=f"file://{folder}/store",
        timeout=timedelta(seconds=60),
        world_size=world_size,
        rank=rank,
    )
    torch.save(work(rank, folder), f"{folder}/{rank}.pt")
    dist.destroy_process_group()
