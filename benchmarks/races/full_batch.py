"""Races on a full batch, where every step sees all the data.

A race measures the time to a target error. If its target is 0, it measures the error at its time
limit instead, as those in `physics.py` do.
"""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from benchmarks.peers import full_batch_peers as peers
from benchmarks.problems import fits
from benchmarks.support.measuring import (
    Curve,
    Result,
    format_spread,
    in_parallel,
    median_time_to_target,
    timed_curve,
)

Runner = Callable[[fits.FullBatchProblem, peers.Observer], None]
"""Runs one optimizer on a problem, and calls its second argument at each new point."""
ProblemFactory = Callable[[int], fits.FullBatchProblem]
"""Returns a problem for a seed. It goes to worker processes, so it must be picklable."""

# A tiny loss is multiplied by this, since L-BFGS's curvature test has an absolute threshold.
LBFGS_LOSS_SCALE = 1e6
_WARM_UP_SECONDS = 0.05
_POINTS_WITHOUT_TARGET = 60  # At most about so many errors are measured, only for the plot.
_LBFGS_RUNNERS: dict[str, Runner] = {
    "L-BFGS, history 100": peers.lbfgs,
    "L-BFGS, history 10": partial(peers.lbfgs, history=10),
}


@dataclass(frozen=True)
class Race:
    """A problem, and when a run on it ends."""

    make_problem: ProblemFactory
    time_limit: float  # In seconds.
    target_error: float = 0  # 0 stands for none.

    def measure_curve(self, job: tuple[Runner, int]) -> Curve:
        """Run one optimizer with one seed, and return its error over time."""
        runner, seed = job
        fit = self.make_problem(seed)
        # A short run on a copy keeps one-time imports out of the timed one.
        copy = self.make_problem(seed)
        timed_curve(partial(runner, copy), copy.error, target=0, limit=_WARM_UP_SECONDS)
        spacing = 0.0 if self.target_error else self.time_limit / _POINTS_WITHOUT_TARGET
        return timed_curve(
            partial(runner, fit), fit.error, self.target_error, self.time_limit, spacing
        )

    def scores(self, curves: list[Curve]) -> list[float]:
        """Return each curve's time to the target, or without one its last error. Low is good."""
        if self.target_error:
            return [median_time_to_target([curve], self.target_error) for curve in curves]
        return [curve[-1][1] for curve in curves]


def _measure_curves(race: Race, rivals: dict[str, Runner], seeds: int) -> dict[str, list[Curve]]:
    """Run all optimizers with the first seed, and ours and the best rival with the others too."""
    runners: dict[str, Runner] = {"ours": peers.run_grad_reg_newton, **rivals}
    first_curves = in_parallel(race.measure_curve, [(runner, 0) for runner in runners.values()])
    curves = {name: [curve] for name, curve in zip(runners, first_curves, strict=True)}

    best_rival = min(rivals, key=lambda name: race.scores(curves[name]))
    later_runs = [(name, seed) for seed in range(1, seeds) for name in ("ours", best_rival)]
    jobs = [(runners[name], seed) for name, seed in later_runs]
    for (name, _), curve in zip(later_runs, in_parallel(race.measure_curve, jobs), strict=True):
        curves[name].append(curve)
    return curves


def run_race(result: Result, title: str, race: Race, rivals: dict[str, Runner], seeds: int) -> None:
    """Race ours against the rivals, and add the rows, curves and target to `result`."""
    curves = _measure_curves(race, rivals, seeds)
    result.curves[title] = curves
    result.targets[title] = race.target_error

    score_column = "seconds" if race.target_error else "error"
    our_score = statistics.median(race.scores(curves["ours"]))
    for name, seed_curves in curves.items():
        scores = race.scores(seed_curves)
        ratio = our_score / statistics.median(scores)
        result.rows.append(
            {
                "problem": title,
                "optimizer": name,
                score_column: format_spread(scores),
                # It means nothing if either missed the target.
                "ours ÷ this": ratio if 0 < ratio < math.inf else math.nan,
            }
        )


def softmax(seeds: int) -> Result:
    """Race on softmax regression for all of MNIST, to within 10⁻⁶ of the least loss."""
    rivals: dict[str, Runner] = {
        **_LBFGS_RUNNERS,
        "scikit-learn newton-cg": partial(peers.scikit_learn, solver="newton-cg"),
        "pytorch-minimize newton-cg": peers.pytorch_minimize,
    }
    result = Result()
    race = Race(fits.softmax, time_limit=35, target_error=1e-6)
    run_race(result, "softmax", race, rivals, seeds)
    return result


def logsumexp(seeds: int) -> Result:
    """Race on the paper's soft maximum, with two smoothings μ, to within 10⁻⁸ of the least loss."""
    rivals: dict[str, Runner] = {"the paper's configuration": peers.run_paper_configuration}
    for name, runner in _LBFGS_RUNNERS.items():
        rivals[name] = partial(runner, scale=LBFGS_LOSS_SCALE)
    result = Result()
    for mu in (1.0, 0.1):
        race = Race(partial(fits.logsumexp, mu=mu), time_limit=15, target_error=1e-8)
        run_race(result, f"μ = {mu:g}", race, rivals, seeds)
    return result


def regression(seeds: int) -> Result:
    """Race on fitting a small tanh network to sinc(10x), to a mean squared error of 10⁻⁶."""
    rivals: dict[str, Runner] = {}
    for batch_size in (1000, 20_000):
        name = f"Levenberg-Marquardt, batches of {batch_size:,}"
        rivals[name] = partial(peers.levenberg_marquardt, batch=batch_size)
    rivals["L-BFGS"] = partial(peers.lbfgs, scale=LBFGS_LOSS_SCALE)
    result = Result()
    race = Race(fits.regression, time_limit=20, target_error=1e-6)
    run_race(result, "regression", race, rivals, seeds)
    return result
