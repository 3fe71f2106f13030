"""Run benchmarks, print their tables, and save their raw figures and plots."""

import argparse
import dataclasses
import json
import os
import platform
import sys
from functools import partial
from pathlib import Path

import torch

from benchmarks.costs import large_layers, own_time, products, step_costs
from benchmarks.peers.tuning import PLANS, tune
from benchmarks.races import (
    curve_fits,
    equations,
    full_batch,
    mini_batch,
    ordinary,
    solved_steps,
    wide,
)
from benchmarks.races.composite import composite
from benchmarks.races.structured import many_fits, sparse_fits
from benchmarks.races.suite import suite
from benchmarks.support import figures
from benchmarks.support.measuring import Result, prepare_process
from examples.support.problems import data_folder

_FUNCTIONS = [
    *(ordinary.ordinary, ordinary.ablations, wide.wide, step_costs.long_run, suite, composite),
    *(full_batch.softmax, full_batch.logsumexp, full_batch.physics, full_batch.regression),
    *(equations.nist, equations.systems, products.products, products.scaling, products.rank_one),
    *(many_fits, sparse_fits, own_time.own_time, step_costs.calls, step_costs.footprint),
    *(large_layers.layers, large_layers.launches, large_layers.ranks, step_costs.vocabulary),
    full_batch.allen_cahn,
    *(solved_steps.solved_steps, curve_fits.curve_fits, curve_fits.million_fits),
]
BENCHMARKS = {function.__name__: function for function in _FUNCTIONS}
BENCHMARKS |= {name: partial(mini_batch.race, name) for name in PLANS}
TUNERS = {"ordinary": ordinary.tune, "wide": wide.tune, "long_run": step_costs.tune_long_run}
TUNERS |= {name: partial(tune, name) for name in PLANS}
PLOTS = {
    "full_batch": (figures.races, ["softmax", "logsumexp", "regression"]),
    "physics": (figures.races, ["physics"]),
    "suite": (figures.performance_profile, ["suite"]),
    "ordinary": (figures.scripts, ["ordinary"]),
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="+", choices=["all", *BENCHMARKS])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tune", action="store_true", help="search the peers' settings instead")
    parser.add_argument("--output", type=Path, default=Path("output/benchmarks"))
    arguments = parser.parse_args()
    sys.stdout.reconfigure(errors="replace")  # Not every console can print γ or μ.
    names = (
        list(TUNERS if arguments.tune else BENCHMARKS)
        if "all" in arguments.names
        else arguments.names
    )
    if arguments.seeds < 1 or (arguments.tune and not TUNERS.keys() >= set(names)):
        parser.error(f"--seeds must be at least 1, and --tune takes only {', '.join(TUNERS)}")
    data_folder()  # The targets hold for the whole data sets alone.

    prepare_process()
    machine = f"{platform.machine()}, {os.cpu_count()} cores, torch {torch.__version__}"
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in names:
        if arguments.tune:
            TUNERS[name]()
            continue
        result = BENCHMARKS[name](arguments.seeds)
        print(f"\n{name} ({machine})\n\n{result.table()}", flush=True)
        (arguments.output / f"{name}.json").write_text(json.dumps(dataclasses.asdict(result)))

    for plot, (draw, members) in PLOTS.items():
        paths = [path for name in members if (path := arguments.output / f"{name}.json").exists()]
        if paths and set(members) & set(names):
            results = [Result(**json.loads(path.read_text())) for path in paths]
            draw(results, arguments.output / f"{plot}.png")


if __name__ == "__main__":
    main()
