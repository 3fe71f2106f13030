"""The composite step against scikit-learn and SciPy."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.optimize import lsq_linear, nnls
from sklearn.linear_model import Lasso, LogisticRegression

from tests.support import Absolute, blobs, flat, mlp, train_on_batches
from torch_gnr import ConjugateGradients, GradRegNewton, losses

pytestmark = pytest.mark.usefixtures("float64")
each_solver = pytest.mark.parametrize(
    "options", [{}, {"solver": "cg"}, {"solver": "direct", "search": "function"}], ids=str
)


def regression(columns=20):
    a = torch.randn(120, columns) + 0.5 * torch.randn(120, 1)
    return a, a[:, :5] @ torch.tensor([2.0, -1, 0.5, 1, -2]) + 0.3 * torch.randn(120)


def solve(loss, size, start=0.0, **options):
    x = torch.full((size,), start, requires_grad=True)
    optimizer = GradRegNewton([x], **options)
    optimizer.minimize(lambda: loss(x), progress=False)
    assert optimizer.stop_reason == "converged"
    return x.detach().cpu().numpy()


def assert_same(ours, theirs, *kinks):
    np.testing.assert_allclose(ours, theirs, atol=1e-6)
    for kink in kinks:
        assert 0 < (theirs == kink).sum() < len(theirs)
        np.testing.assert_array_equal(ours == kink, theirs == kink)


@each_solver
@pytest.mark.parametrize("term", [{"l1": 0.05}, {"penalty": Absolute(0.05)}], ids=["l1", "own"])
@pytest.mark.parametrize("columns", [20, 200])
def test_lasso(options, term, columns):
    a, b = regression(columns)
    theirs = Lasso(0.05, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(a.cpu(), b.cpu()).coef_
    ours = solve(lambda x: F.mse_loss(a @ x, b) / 2, columns, 1.0, **term, **options)
    assert_same(ours, theirs, 0)


@each_solver
def test_l1_logistic_regression(options):
    a, b = regression()
    peer = LogisticRegression(l1_ratio=1, C=0.5, solver="liblinear", fit_intercept=False, tol=1e-10)
    theirs = peer.fit(a.cpu(), b.sign().cpu()).coef_[0]
    ours = solve(lambda x: losses.logistic(-b.sign() * (a @ x), "sum"), 20, l1=2.0, **options)
    assert_same(ours, theirs, 0)


@each_solver
def test_non_negative_least_squares_from_outside(options):
    a, b = regression()
    ours = solve(lambda x: (a @ x - b).square().sum(), 20, -3.0, bounds=(0, None), **options)
    assert_same(ours, nnls(a.cpu().numpy(), b.cpu().numpy())[0], 0)


@each_solver
def test_box_bounded_least_squares(options):
    a, b = regression()
    theirs = lsq_linear(a.cpu().numpy(), b.cpu().numpy(), (-0.25, 0.75), "bvls", 1e-14).x
    bounds = (-0.25, torch.full((20,), 0.75))
    ours = solve(lambda x: (a @ x - b).square().sum(), 20, bounds=bounds, **options)
    assert_same(ours, theirs.round(14), -0.25, 0.75)


def test_an_inexact_solve_still_gives_a_true_subgradient():
    a, b = regression()
    x = torch.ones(20, requires_grad=True)
    solver = ConjugateGradients(max_iterations=1)
    optimizer = GradRegNewton([x], l1=0.3, solver=solver, search="function")
    for _ in range(12):
        optimizer.step(lambda: F.mse_loss(a @ x, b))
        subgradient = optimizer._dispatcher.full_batch.state.subgradient
        assert subgradient.abs().max() <= 0.3
        assert torch.equal(subgradient[x != 0], 0.3 * x.sign()[x != 0])
    assert (x == 0).any()


@pytest.mark.parametrize("term", [{"l1": 5e-3}, {"penalty": Absolute(5e-3)}], ids=["l1", "own"])
@pytest.mark.parametrize("batch", [1024, 128])
def test_a_network_trains_with_l1_on_its_weights(batch, term):
    x, y = blobs(1024, 4)
    x, model = torch.cat([x, torch.randn(1024, 12)], 1), mlp(16, 12, 3)
    weights, biases = [model[0].weight, model[2].weight], [model[0].bias, model[2].bias]
    optimizer = GradRegNewton([{"params": weights, **term}, {"params": biases}])
    steps = 15 if batch == 1024 else 200
    train_on_batches(optimizer, lambda x, y: F.cross_entropy(model(x), y), (x, y), batch, steps)
    assert (model(x).argmax(1) == y).double().mean() > 0.95
    assert (model[0].weight[:, 4:] == 0).double().mean() > 0.4
    assert (flat(biases) != 0).all()


def test_bounds_hold_on_mini_batches_and_under_a_learning_rate():
    (x, y), model = blobs(256), mlp(6, 12, 3)
    optimizer = GradRegNewton(model.parameters(), lr=0.5, bounds=(-0.5, 0.5))
    train_on_batches(optimizer, lambda x, y: F.cross_entropy(model(x), y), (x, y), 64, 60)
    assert flat(model).abs().max() == 0.5
    assert F.cross_entropy(model(x), y) < 0.4


def test_reports_include_the_penalty_and_step_returns_the_closures_loss():
    x = torch.tensor([3.0, -2.0], requires_grad=True)
    optimizer = GradRegNewton([x], l1=0.5, weight_decay=0.2)
    assert optimizer.step(lambda: x.square().sum()) == 13
    assert optimizer.last_step.loss == pytest.approx(13 + 2.5 + 1.3)
    after = 1.1 * x.square().sum() + 0.5 * x.abs().sum()
    assert optimizer.last_step.loss_after == pytest.approx(after.item())
