"""Deep networks, batches that depend on each other, and tasks that change."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import blobs, flat, mlp, train_on_batches
from torch_gnr import GradRegNewton


def train(optimizer, losses):
    """Take one step on each loss, as it is computed."""
    for loss in losses:
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()


def test_a_deep_post_norm_network_leaves_chance():
    x, y = blobs(3200)
    layers = nn.ModuleList(mlp(24, 24, 24, activation=nn.ReLU) for _ in range(20))
    first, last = nn.Linear(6, 24), nn.Linear(24, 3)

    def loss(x, y):
        hidden = first(x)
        for layer in layers:
            hidden = F.layer_norm(hidden + 3 * layer(hidden), (24,))
        return F.cross_entropy(last(hidden), y)

    optimizer = GradRegNewton(nn.ModuleList([first, layers, last]).parameters())
    train_on_batches(optimizer, loss, (x, y), 32, 60, closure=False)
    assert loss(x, y) < 0.35


def test_weak_residual_branches_do_not_count_as_depth():
    def gamma(strength):
        torch.manual_seed(0)
        x, y = blobs(1280)
        layers = nn.ModuleList(nn.Linear(6, 6) for _ in range(24))
        head = nn.Linear(6, 3)

        def loss(x, y):
            for layer in layers:
                x = (1 - strength) * x + strength * layer(x).tanh()
            return F.cross_entropy(head(x), y)

        optimizer = GradRegNewton([*layers.parameters(), *head.parameters()])
        return train_on_batches(optimizer, loss, (x, y), 32, 40, closure=False)[-1].gamma

    assert gamma(0.003) > 1.5 * gamma(0.3)


def test_batches_that_are_sorted_by_class_do_not_blow_the_loss_up():
    x, y = blobs(1920)
    order = y.argsort()
    model = mlp(6, 32, 32, 3, activation=nn.ReLU)
    optimizer = GradRegNewton(model.parameters())

    def loss(x, y):
        return F.cross_entropy(model(x), y)

    train_on_batches(optimizer, loss, (x[order], y[order]), 32, 240, closure=False)
    assert loss(x, y) < 0.8  # Chance gives 1.1.


@pytest.mark.parametrize("closure", [False, True])
def test_several_steps_on_each_batch_do_not_fit_that_batch(closure):
    x, y = blobs(480)
    rows = torch.arange(480).view(-1, 16).repeat_interleave(3, 0).flatten()
    model = mlp(6, 32, 32, 3, activation=nn.ReLU)
    optimizer = GradRegNewton(model.parameters())

    def loss(x, y):
        return F.cross_entropy(model(x), y)

    reports = train_on_batches(optimizer, loss, (x[rows], y[rows]), 16, 90, closure=closure)
    assert all(report.stochastic for report in reports[3:])  # The first batch's are undone.
    assert loss(x, y) < 0.3


def test_late_tasks_of_a_stream_are_learnt_as_well_as_early_ones():
    model = mlp(8, 32, 3, activation=nn.ReLU)
    optimizer = GradRegNewton(model.parameters())
    ends = []
    for _ in range(24):
        centres = 2 * torch.linalg.qr(torch.randn(8, 3)).Q.T  # All tasks are equally hard.

        def loss(rows, centres=centres):
            y = torch.randint(3, (rows,))
            return F.cross_entropy(model(centres[y] + 0.5 * torch.randn(rows, 8)), y)

        train(optimizer, (loss(32) for _ in range(40)))
        ends.append(loss(500).item())
    assert torch.tensor(ends[-8:]).median() < 1.5 * torch.tensor(ends[:8]).median()


def test_one_outlier_leaves_no_lasting_mark():
    def late_step(outlier):
        torch.manual_seed(0)
        w = torch.zeros(100, requires_grad=True)
        optimizer = GradRegNewton([w])
        scales = [outlier if step == 50 else 1 for step in range(400)]
        train(optimizer, (scale * (w - torch.randn(100)).square().sum() for scale in scales))
        return optimizer.last_step.relative_steps[0]

    assert 0.5 < late_step(1e8) / late_step(1.0) < 2


def test_weights_stop_growing_once_the_data_are_memorised():
    x, y = torch.randn(32, 10), torch.randint(2, (32,))
    model = mlp(10, 32, 2, activation=nn.ReLU)
    optimizer = GradRegNewton(model.parameters())
    norms = []
    for _ in range(2):
        batches = torch.randint(32, (1000, 16))
        train(optimizer, (F.cross_entropy(model(x[rows]), y[rows]) for rows in batches))
        norms.append(flat(model).norm())
    assert F.cross_entropy(model(x), y) < 1e-4
    assert norms[1] < 1.2 * norms[0]
