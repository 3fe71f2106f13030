"""The benchmarks' instruments. No test depends on a speed."""

import math

import pytest
import torch

from benchmarks import fits, full_batch_peers, mini_batch
from benchmarks.measuring import peak_megabytes, time_to, timed_curve
from benchmarks.tuning import PLANS


def test_peak_memory_counts_what_is_alive_at_once():
    def allocate():
        kept = torch.ones(10**6)
        for _ in range(3):
            kept + 1

    assert peak_megabytes(allocate) == pytest.approx(8, abs=0.01)


def test_the_median_time_to_a_target():
    curves = [[(1, 5.0), (2, 0.5)], [(3, 0.1)], [(1, 9.0)]]
    assert (time_to(curves, 1.0), time_to(curves, 0.2)) == (3, math.inf)


@pytest.mark.parametrize(
    "runner", [full_batch_peers.ours, full_batch_peers.paper, full_batch_peers.lbfgs]
)
def test_a_race_stops_at_its_target(runner):
    fit = fits.logsumexp(0, 1.0)
    *before, (_, last) = timed_curve(lambda look: runner(fit, look), fit.error, 1e-8, math.inf)
    assert -1e-12 < last <= 1e-8 < min(error for _, error in before)


@pytest.mark.parametrize("name", PLANS)
def test_the_peers_settings_are_for_the_stated_target(name):
    target, peers = mini_batch.read_peers(name)
    assert PLANS[name].target in (None, target)
    assert all(peer.batch in PLANS[name].batches for peer in peers.values())
