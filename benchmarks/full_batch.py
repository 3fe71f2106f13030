"""Races on one batch."""

import statistics
from collections.abc import Callable
from functools import partial

from . import fits
from . import full_batch_peers as peers
from .measuring import Curve, Result, peak_megabytes, time_to, timed_curve

Runner = Callable[[fits.Fit, peers.Look], None]
_LBFGS: dict[str, Runner] = {
    "L-BFGS, history 100": peers.lbfgs,
    "L-BFGS, history 10": partial(peers.lbfgs, history=10),
}


def _race(
    result: Result,
    title: str,
    make: Callable[[int], fits.Fit],
    rivals: dict[str, Runner],
    seeds: int,
    target: float,
    limit: float,
) -> None:
    def curve(runner: Runner, fit: fits.Fit, seconds: float) -> Curve:
        return timed_curve(partial(runner, fit), fit.error, target, seconds)

    runners, curves = {"ours": peers.ours, **rivals}, result.curves.setdefault(title, {})
    # These short runs also keep one-time imports out of the timed ones.
    peaks = {
        name: peak_megabytes(
            partial(curve, runner, make(0), 3 if name == "ours" else 1), "scikit" in name
        )
        for name, runner in runners.items()
    }
    for seed in range(seeds):
        for name, runner in runners.items():
            if not (seed and target and name != "ours" and time_to(curves[name], target) > limit):
                curves.setdefault(name, []).append(curve(runner, make(seed), limit))
    for name, runs in curves.items():
        row = {"problem": title, "optimizer": name}
        if target:
            seconds, result.targets[title] = time_to(runs, target), target
            row |= {
                "seconds": seconds,
                "ours ÷ this": time_to(curves["ours"], target) / seconds or "–",
            }
        error = statistics.median(min(error for _, error in run) for run in runs)
        result.rows.append({**row, "least error": error, "peak MB": peaks[name]})


def softmax(seeds: int) -> Result:
    rivals = {
        **_LBFGS,
        "scikit-learn newton-cg": partial(peers.scikit_learn, solver="newton-cg"),
        "scikit-learn lbfgs": partial(peers.scikit_learn, solver="lbfgs"),
        "pytorch-minimize newton-cg": peers.pytorch_minimize,
    }
    _race(result := Result(), "softmax", fits.softmax, rivals, seeds, 1e-6, 30)
    return result


def logsumexp(seeds: int) -> Result:
    scaled = {name: partial(runner, scale=1e6) for name, runner in _LBFGS.items()}
    result, rivals = Result(), {"the paper's configuration": peers.paper, **scaled}
    for mu in (1.0, 0.1):
        _race(result, f"μ = {mu:g}", partial(fits.logsumexp, mu=mu), rivals, seeds, 1e-8, 15)
    return result


def physics(seeds: int) -> Result:
    result = Result()
    rivals = {"Adam, then L-BFGS": partial(peers.lbfgs, scale=1e6, adam_steps=1000)}
    _race(result, "poisson, 25 s", fits.poisson, rivals, seeds, 0, 25)
    for make in (fits.burgers, fits.fisher_kpp):
        _race(result, f"{make.__name__}, 10 s", make, rivals, 1, 0, 10)
    return result


def regression(seeds: int) -> Result:
    rivals = {
        "torch-levenberg-marquardt": peers.levenberg_marquardt,
        "L-BFGS": partial(peers.lbfgs, scale=1e6),
    }
    _race(result := Result(), "regression", fits.regression, rivals, seeds, 1e-6, 15)
    ours = time_to(result.curves["regression"]["ours"], 1e-6)
    for row in result.rows[1:]:
        runs = result.curves["regression"][str(row["optimizer"])]
        row["error when ours is done"] = statistics.median(
            min((error for seconds, error in run if seconds <= ours), default=run[0][1])
            for run in runs
        )
    return result
