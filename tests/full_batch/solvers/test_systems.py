"""Each solver against a dense solve."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.autograd.functional import jacobian

from tests.support import classification, dense_gauss_newton, flat, functional, mlp, run
from torch_gnr import ConjugateGradients, DirectSolver, GradRegNewton, losses
from torch_gnr.full_batch.metrics import base
from torch_gnr.full_batch.solvers import sampled

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("decay", [0.0, 0.1])
@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize(("rows", "width"), [(5, 3), (30, 3), (40, 40), (200, 40)])
@pytest.mark.parametrize("solver", ["cg", "direct", ConjugateGradients(max_basis_bytes=1)], ids=str)
def test_a_step_solves_the_damped_system(solver, rows, width, diagonal, decay):
    model, x, y = mlp(2, width, 1), torch.randn(rows, 2), torch.randn(rows, 1)
    outputs, at = functional(model, x)
    entries = torch.rand(len(at)) + 0.5 if diagonal else torch.ones(len(at))
    g = jacobian(lambda v: F.mse_loss(outputs(v), y), at) + decay * at
    matrix = dense_gauss_newton(outputs, lambda z: F.mse_loss(z, y), at)
    matrix += (decay + (g @ (g / entries)).sqrt() / 3 * entries).diag()
    metric = entries if diagonal else "identity"
    options = dict(metric=metric, solver=solver, search="fixed", gamma=3.0, weight_decay=decay)
    GradRegNewton(model.parameters(), **options).step(lambda: F.mse_loss(model(x), y))
    torch.testing.assert_close(flat(model), at - torch.linalg.solve(matrix, g))


def test_halving_gamma_costs_no_product():
    def first_step(search):
        torch.manual_seed(0)
        model, closure = classification(8)
        options = dict(metric="identity", solver="cg", search=search, gamma=1e4)
        return run(GradRegNewton(model.parameters(), **options), closure, 1)[0]

    searched, single = first_step("function"), first_step("fixed")
    assert searched.trials > 3
    assert searched.products == single.products


def test_rank_one_steps_factorise_the_metric_once(monkeypatch):
    built, build = [], base.DenseMetric.__init__
    monkeypatch.setattr(base.DenseMetric, "__init__", lambda *a: (built.append(1), build(*a))[1])
    a, b, x = torch.randn(20, 5), torch.randn(20), torch.ones(5, requires_grad=True)
    optimizer = GradRegNewton([x], curvature="rank_one_fisher", metric=a.T @ a, search="function")
    reports = optimizer.minimize(lambda: losses.power_norm(a @ x - b, 4), progress=False)
    assert (len(built), sum(report.products for report in reports)) == (1, 0)
    torch.testing.assert_close(x.detach(), a.pinverse() @ b, atol=1e-6, rtol=0)


def test_a_jacobian_too_ill_conditioned_to_square():
    a = torch.vander(torch.linspace(0, 1, 40), 13)
    assert torch.linalg.cond(a) > 1e8
    x, b = torch.zeros(13, requires_grad=True), a.sum(1)
    GradRegNewton([x]).minimize(lambda: (a @ x - b).square().sum(), progress=False)
    assert x.tolist() == pytest.approx([1] * 13, abs=1e-5)


def test_a_direct_solve_that_cannot_fit_is_refused_and_auto_avoids_it():
    x = torch.ones(300_000, requires_grad=True)
    with pytest.raises(ValueError, match="GiB.*solver='cg'"):
        GradRegNewton([x], solver=DirectSolver()).step(lambda: x.cosh().sum())
    assert run(GradRegNewton([x]), lambda: x.cosh().sum(), 1)[0].status == "accepted"


@pytest.mark.parametrize("classes", [1, 8])
def test_sampled_products_reach_the_optimum_of_all_rows(monkeypatch, classes):
    used, inverse = [], sampled.SampledSystem.inverse
    monkeypatch.setattr(
        sampled.SampledSystem, "inverse", lambda *a: (used.append(1), inverse(*a))[1]
    )
    rows, width = (3000, 90) if classes > 1 else (24_000, 720)
    x = torch.randn(rows, width, dtype=torch.float32) * torch.logspace(0, -1, width).float()
    y = (x[:, :8] + torch.randn(rows, 8)).argmax(1)
    model = nn.Linear(width, classes).float()

    def closure():
        if classes > 1:
            return F.cross_entropy(model(x), y)
        return F.binary_cross_entropy_with_logits(model(x)[:, 0], (y < 4).float())

    optimizer = GradRegNewton(model.parameters(), weight_decay=1e-4)
    optimizer.minimize(closure, 60, progress=False)
    assert used and optimizer.stop_reason == "converged"
    # A float32 loss alone could not show a gradient below about 1e-4.
    gradient = flat(torch.autograd.grad(closure(), list(model.parameters()))) + 1e-4 * flat(model)
    assert gradient.norm() < 3e-6
