"""The defaults on problems with known answers."""

from unittest.mock import Mock

import pytest
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression

from benchmarks.problems import nist_problems
from benchmarks.problems.systems import SYSTEMS
from tests.support import blobs, mlp, run
from torch_gnr import GradRegNewton
from torch_gnr.full_batch import metric_choice

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("name", nist_problems.MODELS)
def test_nist_certified_values(data, name):
    problem = nist_problems.load(name)
    for start in problem.starts:
        b = start.clone().requires_grad_()
        optimizer = GradRegNewton([b])
        optimizer.minimize(lambda b=b: problem.residual(b).square().sum(), progress=False)
        assert problem.correct_digits(b) >= 6
        assert optimizer.stop_reason == "converged"


@pytest.mark.parametrize("factor", [1, 10])
@pytest.mark.parametrize("name", sorted(SYSTEMS.keys() - {"trigonometric"}))
def test_a_system_of_equations_ends_at_round_off(name, factor):
    residual, start = SYSTEMS[name]
    x = (factor * torch.tensor(start).double()).requires_grad_()
    optimizer = GradRegNewton([x])
    optimizer.minimize(lambda: residual(x).square().sum(), progress=False)
    assert optimizer.stop_reason == "converged"
    assert residual(x).norm() < 1e-12


@pytest.mark.parametrize("solver", ["auto", "cg"])
@pytest.mark.parametrize("metric", ["auto", "identity", "diagonal", "kronecker"])
def test_softmax_regression_agrees_with_scikit_learn(metric, solver):
    (x, y), model = blobs(200, 30), torch.nn.Linear(30, 3)
    groups = [{"params": [model.weight], "weight_decay": 0.01}, {"params": [model.bias]}]
    optimizer = GradRegNewton(groups, metric=metric, solver=solver)
    reports = optimizer.minimize(lambda: F.cross_entropy(model(x), y), progress=False)
    peer = LogisticRegression(C=0.5, solver="newton-cg", tol=1e-12).fit(x.cpu(), y.cpu())
    torch.testing.assert_close(model.weight.detach(), torch.tensor(peer.coef_), atol=1e-6, rtol=0)
    assert metric in ("auto", reports[-1].metric)
    assert not any(report.stochastic for report in reports[1:])


def test_a_physics_informed_network():
    model, t = mlp(1, 12, 12, 1), torch.linspace(0, 1, 40)[:, None].requires_grad_()

    def closure():
        u = model(t)
        (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        return (slope - u * (1 - u)).square().mean() + (u[0] - 0.5).square().sum()

    reports = run(GradRegNewton(model.parameters()), closure, 40)
    assert reports[-1].solver == "direct"
    assert (model(t) - t.sigmoid()).abs().max() < 1e-7


def test_a_tall_fit_on_sampled_rows():
    model, x = mlp(1, 10, 10, 1), torch.linspace(-1, 1, 6000)[:, None]
    y = torch.sin(4 * x) + torch.exp(-((20 * x) ** 2))
    reports = run(GradRegNewton(model.parameters()), lambda: F.mse_loss(model(x), y), 80)
    assert reports[-1].loss_after < 1e-6


def test_the_preconditioner_follows_a_linear_model_that_separates_its_rows():
    (x, y), model = blobs(400, 200, 10), torch.nn.Linear(200, 10)
    x *= torch.logspace(-2, 1, 200)
    optimizer = GradRegNewton(model.parameters(), weight_decay=1e-4, curvature="gauss_newton")
    reports = run(optimizer, lambda: F.cross_entropy(model(x), y), 14)
    assert reports[-1].grad_norm < 1e-3 * reports[0].grad_norm
    assert sum(report.products for report in reports) < 600  # The first B would need over 700.


def test_the_papers_search_keeps_one_metric_for_a_linear_model(monkeypatch):
    (x, y), model = blobs(400, 200, 10), torch.nn.Linear(200, 10)
    monkeypatch.setattr(
        metric_choice, "measure_factors", measure := Mock(wraps=metric_choice.measure_factors)
    )
    optimizer = GradRegNewton(model.parameters(), weight_decay=1e-4, search="function", solver="cg")
    reports = run(optimizer, lambda: F.cross_entropy(model(x), y), 10)
    assert reports[-2].products > 15
    assert measure.call_count == 1
