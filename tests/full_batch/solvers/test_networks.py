"""Least squares on networks: momentum, and samples of an equation's rows."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch.autograd.functional import jacobian

from tests.support import flat, functional, mlp, point_of, run
from torch_gnr import GradRegNewton
from torch_gnr.full_batch import tuning
from torch_gnr.full_batch.curvatures.choice import curvature_at
from torch_gnr.full_batch.metrics.base import Identity
from torch_gnr.full_batch.searches.trials import LocalModel
from torch_gnr.full_batch.solvers import direct

pytestmark = pytest.mark.usefixtures("float64")


def fit(rows):
    """A closure, and its dense gradient and Gauss-Newton matrix."""
    model, x, y = mlp(2, 30, 1), torch.randn(rows, 2), torch.randn(rows, 1)
    outputs, at = functional(model, x)
    root = jacobian(outputs, at)[:, 0] * (2 / rows) ** 0.5
    gradient = jacobian(lambda v: F.mse_loss(outputs(v), y), at)
    return model, lambda: F.mse_loss(model(x), y), gradient, root.T @ root


def local_model(point):
    system = direct.direct_system(curvature_at(point, "gauss_newton"), Identity(point.x))
    return LocalModel(system, point.gradient, float(point.gradient.norm()))


@pytest.mark.parametrize("rows", [60, 400])
@pytest.mark.parametrize(("gamma", "share"), [(4.0, 1.0), (0.5, 0.25)])
def test_momentum_moves_the_centre_of_the_damping(rows, gamma, share):
    network, closure, g, matrix = fit(rows)
    last, damping = 0.01 * torch.randn(len(g)) - g, g.norm() / gamma
    with point_of(network.parameters(), closure) as point:
        (model := local_model(point)).set_momentum(last, 2.0)
        step = model.trial(gamma).step
    expected = torch.linalg.solve(matrix + damping * torch.eye(len(g)), damping * share * last - g)
    torch.testing.assert_close(step, expected)


def test_momentum_never_turns_a_trial_uphill():
    network, closure, g, _ = fit(60)
    with point_of(network.parameters(), closure) as point:
        (model := local_model(point)).set_momentum(100 * g / g.norm(), 1.0)
        assert all(model.trial(gamma).step @ g < 0 for gamma in (1e-6, 1e-2, 1.0, 100.0))


def test_the_count_of_fitted_directions_is_near_the_dense_trace():
    a, x = torch.randn(300, 400) * torch.logspace(0, -6, 400), torch.ones(400, requires_grad=True)
    values = torch.linalg.eigvalsh(2 * a @ a.T)
    with point_of([x], lambda: (a @ x).square().sum()) as point:
        system = direct.DualSystem(curvature_at(point, "gauss_newton"), Identity(point.x))
        for damping in (1e-4, 1e-1):
            expected = (values / (values + damping)).sum().item()
            assert system.count_fitted_directions(damping) == pytest.approx(expected, rel=0.25)


@pytest.fixture
def equation(monkeypatch):
    """u′ = u(1 − u) on many points, and the number of rows in each of its direct solves."""
    monkeypatch.setattr(tuning, "FEWEST_SKETCH_ROWS", 30)
    monkeypatch.setattr(tuning, "SKETCH_WORK", 1)
    sizes, build = [], direct.DualSystem.__init__
    monkeypatch.setattr(
        direct.DualSystem, "__init__", lambda *a: (sizes.append(a[1].rows), build(*a))[1]
    )
    model, t = mlp(1, 20, 20, 1), torch.linspace(0, 3, 900)[:, None].requires_grad_()

    def closure():
        u = model(t)
        (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        return (slope - u * (1 - u)).square().mean() + (model(torch.zeros(1)) - 0.5).square().sum()

    return model, closure, t, sizes


def test_samples_of_the_rows_solve_the_equation_on_all_of_them(equation):
    model, closure, t, sizes = equation
    run(GradRegNewton(model.parameters()), closure, 40)
    assert (model(t) - t.sigmoid()).abs().max() < 1e-6
    assert len(sizes) > 20 and sizes[0] < max(sizes) < len(t) / 4


def test_samples_also_find_an_unknown_coefficient(equation):
    model, _, t, sizes = equation
    rate = torch.tensor(1.0, requires_grad=True)

    def closure():
        u, seen = model(t), t.detach()[::100]
        (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        misfit = F.mse_loss(model(seen), (2 * seen).sigmoid())
        return (slope - rate * u * (1 - u)).square().mean() + misfit

    run(GradRegNewton([*model.parameters(), rate]), closure, 40)
    assert len(sizes) > 20 and rate.item() == pytest.approx(2, abs=1e-5)


def test_a_run_on_samples_resumes_exactly(equation):
    model, closure, _, sizes = equation
    run(first := GradRegNewton(model.parameters()), closure, 10)
    weights, saved = flat(model), copy.deepcopy(first.state_dict())
    expected = [report.loss_after for report in run(first, closure, 4)]
    torch.nn.utils.vector_to_parameters(weights, model.parameters())
    (second := GradRegNewton(model.parameters())).load_state_dict(saved)
    assert [report.loss_after for report in run(second, closure, 4)] == expected
    assert len(sizes) > 10


def test_a_named_solver_gets_every_row(equation):
    model, closure, _, sizes = equation
    reports = run(GradRegNewton(model.parameters(), solver="direct"), closure, 3)
    assert reports[-1].solver == "direct" and not sizes
