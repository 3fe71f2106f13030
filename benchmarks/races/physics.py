"""Races on physics-informed networks: the error against a reference solution after a fixed time.

A peer with a learning rate or a damping has it tuned first, anew for each problem.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from pytorch_optimizer import SOAP

from benchmarks.peers import full_batch_peers as peers
from benchmarks.problems import fits
from benchmarks.problems.allen_cahn import periodic_allen_cahn
from benchmarks.problems.physics import physics_fit
from benchmarks.races.full_batch import LBFGS_LOSS_SCALE, Race, Runner, run_race
from benchmarks.support.measuring import Result, in_parallel

_TUNING_SEED = 100  # Apart from the seeds of the race.
_TUNING_TIME_DIVISOR = 3  # A tuning run gets the race's time over this.
_FIRST_GRID_SIZE = 4
_LARGEST_GRID_SIZE = 8

# `physics_fit` takes the equation, the hidden layers' widths and the number of collocation points.
_RACES = {
    "Poisson": Race(fits.poisson, time_limit=15),
    "Burgers": Race(partial(physics_fit, "Burgers", (24, 24, 24), 2000), time_limit=20),
    "Allen-Cahn": Race(partial(physics_fit, "Allen-Cahn", (24, 24, 24), 2000), time_limit=20),
    "Helmholtz": Race(partial(physics_fit, "Helmholtz", (24, 24, 24), 2000), time_limit=20),
    "Kovasznay": Race(partial(physics_fit, "Kovasznay", (24, 24), 800), time_limit=15),
    "Burgers, wide": Race(partial(physics_fit, "Burgers", (64, 64, 64, 64), 8000), time_limit=60),
}


class _TunablePeer(NamedTuple):
    """A peer with one setting, which is searched on a geometric grid."""

    name: str
    make_runner: Callable[[float, float], Runner]  # Takes the setting, and the run's seconds.
    first_value: float
    grid_ratio: float

    def grid_value(self, index: int) -> float:
        """Return the setting at an index of the grid, which may be negative, to one digit."""
        return float(f"{self.first_value * self.grid_ratio**index:.1g}")


def _soap_runner(lr: float, seconds: float) -> Runner:
    """Return SOAP, with a learning rate that decays over `seconds`."""
    make_optimizer = partial(SOAP, weight_decay=0, precondition_frequency=5)
    return partial(peers.first_order, make=make_optimizer, lr=lr, seconds=seconds)


def _adam_runner(lr: float, seconds: float) -> Runner:
    """Return Adam, with a learning rate that decays over `seconds`."""
    make_optimizer = partial(torch.optim.Adam, fused=True)
    return partial(peers.first_order, make=make_optimizer, lr=lr, seconds=seconds)


def _natural_gradient_runner(damping: float, seconds: float) -> Runner:
    """Return the natural gradient method. It has no schedule, and so ignores `seconds`."""
    return partial(peers.natural_gradient, damping=damping)


_SOAP = _TunablePeer("SOAP", _soap_runner, first_value=1e-3, grid_ratio=10**0.5)
_ADAM = _TunablePeer("Adam", _adam_runner, first_value=1e-3, grid_ratio=10**0.5)
_NATURAL_GRADIENT = _TunablePeer(
    "natural gradient", _natural_gradient_runner, first_value=1e-8, grid_ratio=100
)
_LBFGS: dict[str, Runner] = {"L-BFGS": partial(peers.lbfgs, scale=LBFGS_LOSS_SCALE)}
_BROYDEN: dict[str, Runner] = {"self-scaled Broyden": peers.self_scaled_broyden}


def _tune_peer(peer: _TunablePeer, race: Race) -> dict[str, Runner]:
    """Return the peer at its best setting, under a name that shows the setting.

    Four values are tried in short runs, and more for as long as the best is at the grid's edge.
    """
    short_race = replace(race, time_limit=race.time_limit / _TUNING_TIME_DIVISOR)
    errors: dict[int, float] = {}  # By the index on the grid.
    untried = list(range(_FIRST_GRID_SIZE))
    while untried and len(errors) < _LARGEST_GRID_SIZE:
        jobs = [
            (peer.make_runner(peer.grid_value(index), short_race.time_limit), _TUNING_SEED)
            for index in untried
        ]
        curves = in_parallel(short_race.measure_curve, jobs)
        for index, curve in zip(untried, curves, strict=True):
            _, error = curve[-1]
            errors[index] = error if error >= 0 else math.inf  # A run that diverged ends in NaN.
        best = min(errors, key=errors.__getitem__)
        untried = [index for index in (best - 1, best + 1) if index not in errors]
    value = peer.grid_value(best)
    return {f"{peer.name}, {value:g}": peer.make_runner(value, race.time_limit)}


def physics(seeds: int) -> Result:
    """Race on five equations with small networks, and on one of them with a wide network.

    Broyden's method and the natural gradient keep dense matrices, for which the wide network is
    too large. It gets Adam and L-BFGS instead, and one seed.
    """
    result = Result()
    for name, race in _RACES.items():
        is_wide = name.endswith("wide")
        rivals = _tune_peer(_SOAP, race)
        if is_wide:
            rivals |= _tune_peer(_ADAM, race)
            rivals |= _LBFGS
        else:
            rivals |= _BROYDEN
            rivals |= _tune_peer(_NATURAL_GRADIENT, race)
        title = f"{name}, {race.time_limit} s"
        run_race(result, title, race, rivals, seeds=1 if is_wide else seeds)
    return result


def allen_cahn(seeds: int) -> Result:
    """Race for two minutes on the periodic Allen-Cahn equation. All get the same weighted loss."""
    race = Race(periodic_allen_cahn, time_limit=120)
    rivals = _tune_peer(_SOAP, race)
    rivals |= _tune_peer(_NATURAL_GRADIENT, race)
    rivals |= _BROYDEN
    rivals |= _LBFGS
    result = Result()
    run_race(result, f"Allen-Cahn, periodic, {race.time_limit} s", race, rivals, seeds)
    return result
