"""Races on one batch."""

import math
import statistics
from collections.abc import Callable
from functools import partial

import torch
from pytorch_optimizer import SOAP

from benchmarks.peers import full_batch_peers as peers
from benchmarks.problems import fits
from benchmarks.problems.allen_cahn import periodic_allen_cahn
from benchmarks.problems.physics import physics_fit
from benchmarks.support.measuring import Curve, Result, in_parallel, spread, time_to, timed_curve

Runner = Callable[[fits.Fit, peers.Look], None]
Maker = Callable[[int], fits.Fit]
_LBFGS: dict[str, Runner] = {
    "L-BFGS, history 100": peers.lbfgs,
    "L-BFGS, history 10": partial(peers.lbfgs, history=10),
}


def _curve(make: Maker, target: float, limit: float, job: tuple[Runner, int]) -> Curve:
    runner, seed = job
    fit = make(seed)
    if target:  # A short run keeps one-time imports out of the timed one.
        timed_curve(partial(runner, make(seed)), fit.error, 0, 0.05)
    return timed_curve(partial(runner, fit), fit.error, target, limit, 0 if target else limit / 60)


def _race(
    result: Result,
    title: str,
    make: Maker,
    rivals: dict[str, Runner],
    seeds: int,
    target: float,
    limit: float,
) -> None:
    """Without a target, the errors after `limit` seconds. The best rival alone runs every seed."""
    runners, run = {"ours": peers.ours, **rivals}, partial(_curve, make, target, limit)
    firsts = in_parallel(run, [(runner, 0) for runner in runners.values()])
    curves = result.curves[title] = {name: [c] for name, c in zip(runners, firsts, strict=True)}

    def scores(name: str) -> list[float]:
        return [time_to([curve], target) if target else curve[-1][1] for curve in curves[name]]

    best = min(rivals, key=scores)
    jobs = [(name, seed) for seed in range(1, seeds) for name in ("ours", best)]
    for (name, _), curve in zip(
        jobs, in_parallel(run, [(runners[n], s) for n, s in jobs]), strict=True
    ):
        curves[name].append(curve)
    for name in runners:
        ratio = statistics.median(scores("ours")) / statistics.median(scores(name))
        row = {
            "problem": title,
            "optimizer": name,
            "seconds" if target else "error": spread(scores(name)),
        }
        result.rows.append({**row, "ours ÷ this": ratio if 0 < ratio < math.inf else math.nan})
    result.targets[title] = target


def softmax(seeds: int) -> Result:
    rivals = {
        **_LBFGS,
        "scikit-learn newton-cg": partial(peers.scikit_learn, solver="newton-cg"),
        "pytorch-minimize newton-cg": peers.pytorch_minimize,
    }
    _race(result := Result(), "softmax", fits.softmax, rivals, seeds, 1e-6, 35)
    return result


def logsumexp(seeds: int) -> Result:
    scaled = {name: partial(runner, scale=1e6) for name, runner in _LBFGS.items()}
    result, rivals = Result(), {"the paper's configuration": peers.paper, **scaled}
    for mu in (1.0, 0.1):
        _race(result, f"μ = {mu:g}", partial(fits.logsumexp, mu=mu), rivals, seeds, 1e-8, 15)
    return result


def regression(seeds: int) -> Result:
    rivals: dict[str, Runner] = {
        f"Levenberg-Marquardt, batches of {batch:,}": partial(
            peers.levenberg_marquardt, batch=batch
        )
        for batch in (1000, 20_000)
    }
    rivals["L-BFGS"] = partial(peers.lbfgs, scale=1e6)
    _race(result := Result(), "regression", fits.regression, rivals, seeds, 1e-6, 20)
    return result


_TUNING_SEED = 100
_SMALL, _WIDE = ((24, 24, 24), 2000), ((64, 64, 64, 64), 8000)
_PHYSICS: dict[str, tuple[Maker, float]] = {
    "Poisson": (fits.poisson, 15),
    "Burgers": (partial(physics_fit, "Burgers", *_SMALL), 20),
    "Allen-Cahn": (partial(physics_fit, "Allen-Cahn", *_SMALL), 20),
    "Helmholtz": (partial(physics_fit, "Helmholtz", *_SMALL), 20),
    "Kovasznay": (partial(physics_fit, "Kovasznay", (24, 24), 800), 15),
    "Burgers, wide": (partial(physics_fit, "Burgers", *_WIDE), 60),
}


def _soap(lr: float, seconds: float) -> Runner:
    make = partial(SOAP, weight_decay=0, precondition_frequency=5)
    return partial(peers.first_order, make=make, lr=lr, seconds=seconds)


def _adam(lr: float, seconds: float) -> Runner:
    make = partial(torch.optim.Adam, fused=True)
    return partial(peers.first_order, make=make, lr=lr, seconds=seconds)


def _natural_gradient(damping: float, seconds: float) -> Runner:
    return partial(peers.natural_gradient, damping=damping)


def _tuned(
    make: Maker,
    limit: float,
    name: str,
    peer: Callable[[float, float], Runner],
    lowest: float,
    ratio: float = 10**0.5,
) -> tuple[str, Runner]:
    """The best of four values, and more while it is at an edge, in runs a third as long."""
    errors: dict[int, float] = {}

    def value(k: int) -> float:
        return float(f"{lowest * ratio**k:.1g}")

    tries = [0, 1, 2, 3]
    while tries and len(errors) < 8:
        jobs = [(peer(value(k), limit / 3), _TUNING_SEED) for k in tries]
        curves = in_parallel(partial(_curve, make, 0, limit / 3), jobs)
        errors |= {k: curve[-1][1] for k, curve in zip(tries, curves, strict=True)}
        best = min(errors, key=lambda k: errors[k] if errors[k] >= 0 else math.inf)
        tries = [k for k in (best - 1, best + 1) if k not in errors]
    return f"{name}, {value(best):g}", peer(value(best), limit)


def physics(seeds: int) -> Result:
    """The dense peers do not fit the wide network, which gets Adam and L-BFGS, and one seed."""
    result = Result()
    for title, (make, limit) in _PHYSICS.items():
        wide, tuned = title.endswith("wide"), partial(_tuned, make, limit)
        rivals = dict([tuned("SOAP", _soap, 1e-3)])
        if wide:
            rivals |= dict([tuned("Adam", _adam, 1e-3)])
            rivals["L-BFGS"] = partial(peers.lbfgs, scale=1e6)
        else:
            rivals["self-scaled Broyden"] = peers.self_scaled_broyden
            rivals |= dict([tuned("natural gradient", _natural_gradient, 1e-8, 100)])
        _race(result, f"{title}, {limit} s", make, rivals, 1 if wide else seeds, 0, limit)
    return result


def allen_cahn(seeds: int) -> Result:
    """Every optimizer gets the same weighted loss, and two minutes."""
    limit = 120
    tuned = partial(_tuned, periodic_allen_cahn, limit)
    rivals = dict(
        [tuned("SOAP", _soap, 1e-3), tuned("natural gradient", _natural_gradient, 1e-8, 100)]
    )
    rivals["self-scaled Broyden"] = peers.self_scaled_broyden
    rivals["L-BFGS"] = partial(peers.lbfgs, scale=1e6)
    result = Result()
    _race(result, f"Allen-Cahn, periodic, {limit} s", periodic_allen_cahn, rivals, seeds, 0, limit)
    return result
