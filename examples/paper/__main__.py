"""Run experiments of the paper from files like those in configs/experiments/."""

import argparse
import sys
from pathlib import Path

from examples.support.config import read_config
from examples.support.plots import save_figure

from .figures import plot_convergence, plot_rosenbrock_plane
from .settings import Experiment

parser = argparse.ArgumentParser("python -m examples.paper", description=__doc__)
parser.add_argument("configs", type=Path, nargs="+")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the figures")
arguments = parser.parse_args()
sys.stdout.reconfigure(errors="replace")  # Not every console can print γ or μ.

# Every file is checked first, so that a mistake in the last does not wait for the others to run.
experiments = [read_config(path, Experiment) for path in arguments.configs]
for path, experiment in zip(arguments.configs, experiments, strict=True):
    try:
        save_figure(plot_convergence(experiment), arguments.output / f"{path.stem}.png")
        if experiment.starts:
            save_figure(
                plot_rosenbrock_plane(experiment), arguments.output / f"{path.stem}_plane.png"
            )
    except ValueError as error:
        raise SystemExit(f"{path}: a method does not suit a problem: {error}") from None
