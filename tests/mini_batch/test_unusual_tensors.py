"""Parameters that are no layer's weights, and gradients that mean less than they seem to."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import mlp
from torch_gnr import GradRegNewton


def train(parameters, loss, steps):
    """Yields after each step."""
    optimizer = GradRegNewton(parameters)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        yield


@pytest.mark.parametrize("kind", ["linear", "convolution"])
def test_a_bias_that_a_norm_cancels_does_not_hold_up_its_layer(kind):
    losses = []
    for bias in (False, True):
        torch.manual_seed(0)
        first = nn.Linear(8, 24, bias) if kind == "linear" else nn.Conv1d(1, 24, 8, bias=bias)
        model = nn.Sequential(first, nn.BatchNorm1d(24), nn.Flatten(), nn.ReLU(), nn.Linear(24, 1))

        def loss(rows=64, model=model):
            x = torch.randn(rows, 8)
            return F.mse_loss(model(x if kind == "linear" else x[:, None]), x[:, :1].abs())

        list(train(model.parameters(), loss, 200))
        losses.append(loss(4000))
    assert losses[1] < min(0.03, 3 * losses[0])


@pytest.mark.parametrize("offset", [0.0, -0.5, 20.0])
def test_points_find_the_narrow_wells_that_they_start_in(offset):
    wells = torch.rand(60, 3) + offset * 1.0
    points = nn.Parameter(wells + 0.015 * torch.randn(60, 3))

    def loss():
        distances = (points - wells + 0.005 * torch.randn(60, 3)).square().sum(1)
        return -(-distances / (2 * (0.04 * max(1, offset / 4)) ** 2)).exp().sum()

    list(train([points], loss, 300))
    assert (points - wells).norm(dim=1).median() < 0.012  # It starts at 0.023.


def test_a_small_scale_stays_positive():
    scale = nn.Parameter(torch.tensor(3e-4))

    def loss():
        return scale.log() + (2e-4 * torch.randn(32) / scale).square().mean() / 2

    assert all(scale > 0 for _ in train([scale], loss, 300))
    assert scale.item() == pytest.approx(2e-4, rel=0.1)


def test_a_multiplier_settles_although_its_gradient_answers_late():
    """Minimise ‖x − 2‖²/2 where the mean of x is 1. The multiplier is then 1."""
    x, multiplier = nn.Parameter(torch.zeros(20)), nn.Parameter(torch.tensor(0.0))

    def primal():
        return (x - 2 + 0.1 * torch.randn(20)).square().mean() / 2 + multiplier.detach() * x.mean()

    def dual():
        return -multiplier * (x.detach().mean() - 1)

    both = zip(train([x], primal, 900), train([multiplier], dual, 900), strict=True)
    seen = torch.tensor([multiplier.item() for _ in both])
    assert (seen[-200:] - 1).abs().max() < 0.2


def test_targets_in_large_units_are_reached():
    model = nn.Linear(5, 1)

    def loss():
        return F.mse_loss(model(x := torch.randn(64, 5)), 2e4 - 3e3 * x[:, 1:2])

    list(train(model.parameters(), loss, 500))
    assert loss().sqrt() < 300


def test_one_row_of_a_table_moves_as_it_would_alone():
    table, wanted = nn.Embedding(3000, 32), 0.03 * torch.randn(32)
    nn.init.normal_(table.weight, std=0.03)
    before, network = table.weight.detach().clone(), mlp(32, 48, 48)

    def loss():
        return F.mse_loss(network(20 * table.weight[7]), network(20 * wanted))

    start, steps = loss().item(), train(table.parameters(), loss, 150)
    next(steps)
    assert (table.weight - before).norm() < 0.25 * before[7].norm()
    list(steps)
    assert loss() < start / 30 and (table.weight != before).any(1).sum() == 1
