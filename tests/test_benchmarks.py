"""The benchmarks' instruments. No test depends on a speed."""

import math
import pickle

import pytest
import torch

from benchmarks import gpu
from benchmarks.peers import full_batch_peers
from benchmarks.peers.tuning import PLANS, find_best_lr, lower_lr_while_better
from benchmarks.problems import fits, physics
from benchmarks.races import mini_batch, ordinary
from benchmarks.support.measuring import median_time_to_target, peak_megabytes, timed_curve
from torch_gnr.mini_batch import tuning


def test_peak_memory_counts_what_is_alive_at_once():
    def allocate():
        kept = torch.ones(10**6)
        for _ in range(3):
            kept + 1

    assert peak_megabytes(allocate) == pytest.approx(8, abs=0.01)


def test_the_median_time_to_a_target():
    curves = [[(1, 5.0), (2, 0.5)], [(3, 0.1)], [(1, 9.0)]]
    assert (median_time_to_target(curves, 1.0), median_time_to_target(curves, 0.2)) == (3, math.inf)


@pytest.mark.parametrize(
    "runner",
    [
        full_batch_peers.run_grad_reg_newton,
        full_batch_peers.run_paper_configuration,
        full_batch_peers.lbfgs,
    ],
)
def test_a_race_stops_at_its_target(runner):
    fit = fits.logsumexp(0, 1.0)
    *before, (_, last) = timed_curve(lambda look: runner(fit, look), fit.error, 1e-8, math.inf)
    assert -1e-12 < last <= 1e-8 < min(error for _, error in before)


@pytest.mark.parametrize("name", PLANS)
def test_every_optimizer_has_settings_for_one_of_the_same_batch_sizes(name):
    assert all(
        peer.batch in PLANS[name].batch_sizes for peer in mini_batch.read_peers(name).values()
    )


def test_each_ablation_reaches_another_process_and_its_own_row(monkeypatch):
    def sent(function, jobs):
        return list(map(*pickle.loads(pickle.dumps((function, jobs)))))

    monkeypatch.setattr(ordinary, "in_parallel", sent)
    monkeypatch.setattr(ordinary, "run", lambda *_: [1.0 if tuning.MOMENTUM_SHARE else 2.0])
    changes = {row["change"]: row["median, %"] for row in ordinary.ablations(1).rows}
    assert {rule: change for rule, change in changes.items() if change} == {"no momentum": 100}


def test_a_grid_is_widened_while_its_best_rate_is_at_an_edge():
    assert find_best_lr(lambda lr: abs(math.log(lr / 3e-5)), 1e-3)[0] == 3e-5


def test_a_rate_is_lowered_while_that_helps():
    assert lower_lr_while_better(lambda lr: abs(math.log(lr / 1e-3)), 0.1)[0] == pytest.approx(
        1e-3, rel=0.2
    )


@pytest.mark.parametrize("name", ["Burgers", "Allen-Cahn", "Helmholtz", "Kovasznay"])
def test_the_reference_solutions_satisfy_their_equations(name):
    """The residuals are taken of a polynomial through the solution's values around one point."""
    equation, centre = physics.EQUATIONS[name], torch.tensor([0.3, 0.4], dtype=torch.float64)
    offsets = torch.cartesian_prod(*[torch.arange(-3.0, 4, dtype=torch.float64)] * 2)
    powers = torch.cartesian_prod(*[torch.arange(7)] * 2)

    def basis(points):
        return (((points - centre) / 0.01)[:, None] + 4).pow(powers).prod(2)

    points = centre + 0.01 * offsets
    weights, at = (
        torch.linalg.solve(basis(points), equation.solution(points)),
        centre[None].requires_grad_(),
    )
    assert max(r.abs().max() for r in equation.residuals(basis(at) @ weights, at)) < 1e-3
    assert max(r.abs().max() for r in equation.residuals(basis(at) @ weights * 1.2, at)) > 1e-2


def test_the_gpu_benchmark_at_a_tiny_size():
    steps = gpu.whole_steps(torch.device("cpu"), is_tiny=True).rows
    assert len(steps) == 8 and all(0 < row["÷ AdamW's"] < math.inf for row in steps)
    ours, *_ = gpu.full_batch_solve(torch.device("cpu"), is_tiny=True).rows
    assert 0 < ours["seconds"] < math.inf
