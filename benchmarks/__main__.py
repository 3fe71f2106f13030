"""Run benchmarks, print their tables, and save their raw figures and plots."""

import argparse
import dataclasses
import json
import os
import platform
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

from benchmarks.costs import call_counts, large_layers, memory, own_time, products
from benchmarks.peers.tuning import PLANS, tune
from benchmarks.races import (
    composite,
    curve_fits,
    equations,
    full_batch,
    long_run,
    many_fits,
    mini_batch,
    ordinary,
    physics,
    solved_steps,
    sparse_fits,
    suite,
    wide,
)
from benchmarks.support import figures
from benchmarks.support.measuring import Result, prepare_process
from examples.support.problems import data_folder

# By their names on the command line, in the order in which "all" runs them.
# Each takes the number of seeds.
BENCHMARKS: dict[str, Callable[[int], Result]] = {
    "held_out": partial(ordinary.race_in_equal_time, "held_out"),
    "ordinary": partial(ordinary.race_in_equal_time, "ordinary"),
    "ablations": ordinary.ablations,
    "wide": wide.wide,
    "long_run": long_run.long_run,
    "suite": suite.suite,
    "composite": composite.composite,
    "softmax": full_batch.softmax,
    "logsumexp": full_batch.logsumexp,
    "physics": physics.physics,
    "regression": full_batch.regression,
    "nist": equations.nist,
    "systems": equations.systems,
    "products": products.products,
    "scaling": products.scaling,
    "rank_one": products.rank_one,
    "many_fits": many_fits.many_fits,
    "sparse_fits": sparse_fits.sparse_fits,
    "own_time": own_time.own_time,
    "calls": call_counts.calls,
    "footprint": memory.footprint,
    "layers": large_layers.layers,
    "launches": large_layers.launches,
    "ranks": large_layers.ranks,
    "vocabulary": memory.vocabulary,
    "allen_cahn": physics.allen_cahn,
    "solved_steps": solved_steps.solved_steps,
    "curve_fits": curve_fits.curve_fits,
    "million_fits": curve_fits.million_fits,
    **{name: partial(mini_batch.race, name) for name in PLANS},
}

# Each searches the peers' settings for one benchmark, and writes them to configs/peers/.
TUNERS: dict[str, Callable[[], None]] = {
    "held_out": partial(ordinary.tune_adam, "held_out"),
    "ordinary": partial(ordinary.tune_adam, "ordinary"),
    "wide": wide.tune_peers,
    "long_run": long_run.tune_adamw,
    **{name: partial(tune, name) for name in PLANS},
}


class _Plot(NamedTuple):
    """A function that draws results into a file, and the benchmarks whose results it shows."""

    draw: Callable[[list[Result], Path], None]
    benchmarks: list[str]


PLOTS = {
    "full_batch": _Plot(figures.plot_error_curves, ["softmax", "logsumexp", "regression"]),
    "physics": _Plot(figures.plot_error_curves, ["physics"]),
    "suite": _Plot(figures.plot_performance_profile, ["suite"]),
    "held_out": _Plot(figures.plot_script_losses, ["held_out"]),
    "ordinary": _Plot(figures.plot_script_losses, ["ordinary"]),
}


def _parse_arguments() -> argparse.Namespace:
    """Parse and check the command line. "all" is replaced by the names that it stands for."""
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="+", choices=["all", *BENCHMARKS])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tune", action="store_true", help="search the peers' settings instead")
    parser.add_argument("--output", type=Path, default=Path("output/benchmarks"))
    arguments = parser.parse_args()

    if "all" in arguments.names:
        arguments.names = list(TUNERS if arguments.tune else BENCHMARKS)
    are_all_tunable = all(name in TUNERS for name in arguments.names)
    if arguments.seeds < 1 or (arguments.tune and not are_all_tunable):
        parser.error(f"--seeds must be at least 1, and --tune takes only {', '.join(TUNERS)}")
    return arguments


def _run_benchmark(name: str, seeds: int, output: Path) -> None:
    """Run one benchmark, print its table, and save its whole result as JSON."""
    result = BENCHMARKS[name](seeds)
    machine = f"{platform.machine()}, {os.cpu_count()} cores, torch {torch.__version__}"
    print(f"\n{name} ({machine})\n\n{result.table()}", flush=True)
    (output / f"{name}.json").write_text(json.dumps(dataclasses.asdict(result)))


def _redraw_plots(names: list[str], output: Path) -> None:
    """Draw each plot that shows one of the named benchmarks.

    The results are read from `output`, so a plot also shows those that earlier runs saved.
    """
    for plot_name, plot in PLOTS.items():
        if set(plot.benchmarks).isdisjoint(names):
            continue
        paths = [output / f"{name}.json" for name in plot.benchmarks]
        results = [Result(**json.loads(path.read_text())) for path in paths if path.exists()]
        if results:
            plot.draw(results, output / f"{plot_name}.png")


def main() -> None:
    """Run, or tune the peers of, the benchmarks that the command line names."""
    arguments = _parse_arguments()
    sys.stdout.reconfigure(errors="replace")  # Not every console can print γ or μ.
    data_folder()  # Exits unless the data are given: the targets hold only for the whole data sets.

    prepare_process()
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in arguments.names:
        if arguments.tune:
            TUNERS[name]()
        else:
            _run_benchmark(name, arguments.seeds, arguments.output)
    _redraw_plots(arguments.names, arguments.output)


if __name__ == "__main__":
    main()
