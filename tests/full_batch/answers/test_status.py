"""`converged` is said only of a minimum, and a trial outside the domain is a rejection."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import leaf, minimized, mlp, nothing_changes
from torch_gnr import GradRegNewton

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("size", [2, 200])
def test_a_saddle_is_left_along_negative_curvature(size):
    x = leaf(*[0] * size)
    value, _ = minimized([x], lambda: x[1:].square().sum() + x[0] ** 4 / 4 - x[0] ** 2 / 2 + 1)
    assert value == pytest.approx(0.75)


def test_an_inflection_point_is_left():
    x = leaf(0, 0)
    minimized([x], lambda: x[0] ** 3 + x[0] ** 4 + x[1] ** 2)
    assert x.tolist() == pytest.approx([-0.75, 0], abs=1e-7)


def test_a_well_is_found_from_where_it_underflows():
    x = leaf(40, 40)
    assert minimized([x], lambda: -(-(x - 1).square().sum()).exp())[0] == pytest.approx(-1)


def test_a_loss_without_a_minimum_is_named():
    x = torch.ones(2, dtype=torch.float32, requires_grad=True)
    _, optimizer = minimized([x], x.sum, 50)
    assert optimizer.stop_reason == "stalled" and "no minimum" in optimizer.last_step.message


def test_a_root_of_squares_that_reaches_zero():
    x = leaf(0.5, 0.5)
    assert minimized([x], lambda: (x - 3).square().sum().sqrt(), 100)[0] < 1e-12


def test_a_network_of_zeros_learns():
    model, x = mlp(2, 3, 1), torch.randn(50, 2)
    nn.utils.vector_to_parameters(torch.zeros(13), model.parameters())
    assert minimized(model.parameters(), lambda: F.mse_loss(model(x), x[:, :1].tanh()))[0] < 1e-8


def test_a_vanished_exponential_comes_back():
    t, p = torch.linspace(1, 5, 20), leaf(1, 900)
    y = 3 * (1 - (-0.5 * t).exp())
    minimized([p], lambda: (p[0] * (1 - (-p[1] * t).exp()) - y).square().sum())
    assert p.tolist() == pytest.approx([3, 0.5])


def test_a_saturated_sigmoid_comes_back():
    x, y = torch.tensor([1.0] * 4), torch.tensor([1.0, 1, 1, 0])
    w = leaf(1e5)
    minimized([w], lambda: F.binary_cross_entropy((w * x).sigmoid(), y))
    assert w.item() == pytest.approx(math.log(3))


def test_a_plateau_is_named():
    x = leaf(0.3, 0.4)
    _, optimizer = minimized([x], lambda: 1 - F.relu(x - 50).sum())
    assert optimizer.stop_reason == "stalled" and "flat" in optimizer.last_step.message


def test_a_kink_is_not_called_converged_short_of_its_minimum():
    x = leaf(-1.2, 1)
    value, optimizer = minimized([x], lambda: 100 * (x[1] - x[0] ** 2).abs() + (1 - x[0]).abs())
    assert value < 1e-9 or optimizer.stop_reason != "converged"


def test_a_wrong_gradient_is_named():
    x = leaf(1, 2)
    _, optimizer = minimized([x], lambda: (2 * x.detach() - x - 9).square().sum(), 5)
    assert optimizer.stop_reason == "stalled" and "wrong gradient" in optimizer.last_step.message


@pytest.mark.parametrize("options", [{}, {"curvature": "hessian"}, {"search": "function"}], ids=str)
def test_a_distribution_that_validates_its_arguments(options):
    waits, rate = torch.empty(100).exponential_(0.01), leaf(0.5)
    minimized(
        [rate], lambda: -torch.distributions.Exponential(rate).log_prob(waits).mean(), **options
    )
    assert rate.item() == pytest.approx(1 / waits.mean().item())


def test_a_cholesky_factorisation_that_fails():
    covariance = torch.tensor([[40.0, 39], [39, 40]])
    p = torch.eye(2, requires_grad=True)

    def closure():
        log_determinant = 2 * torch.linalg.cholesky(p + p.T).diagonal().log().sum()
        return ((p + p.T) * covariance).sum() - log_determinant

    minimized([p], closure)
    torch.testing.assert_close(p + p.T, covariance.inverse())


@pytest.mark.parametrize(
    "error", [ValueError("anywhere"), torch.OutOfMemoryError("full"), KeyboardInterrupt()], ids=repr
)
@pytest.mark.parametrize("when", ["at every trial", "from the third call on"])
def test_errors_that_are_not_about_one_trial_reach_the_caller(error, when):
    model, calls = nn.Linear(1, 1, bias=False), []
    start, optimizer = model.weight.item(), GradRegNewton(model.parameters())

    def closure():
        calls.append(1)
        if model.weight.item() != start if when == "at every trial" else len(calls) > 2:
            raise error
        return (model.weight - 5).square().sum()

    with nothing_changes(model, optimizer), pytest.raises(type(error)):
        optimizer.step(closure)


@pytest.mark.parametrize("options", [{}, {"curvature": "hessian"}, {"search": "fixed"}], ids=str)
def test_no_step_ends_where_the_gradient_is_nan(options):
    x = leaf(1.5)
    value, _ = minimized(
        [x], lambda: (x.cosh() + 0 * (x - 1).clamp(min=0).mul(x > 1).sqrt()).sum(), 20, **options
    )
    assert value < math.cosh(1.1) and x.grad.isfinite().all()


def test_a_gradient_that_is_nan_where_the_loss_is_lower_is_named(float64):
    dose, p = torch.tensor([0, 0.1, 1, 3, 10, 30]), leaf(1, 1.5)
    y = 1 / (1 + (dose / 2) ** 0.6)
    _, optimizer = minimized([p], lambda: (1 / (1 + (dose / p[0]) ** p[1]) - y).square().sum())
    assert optimizer.stop_reason == "stalled"
    assert "gradient is NaN" in optimizer.last_step.message


@pytest.mark.parametrize("squares", [False, True])
def test_an_optimum_on_the_edge_of_a_domain_that_raises_is_a_stall(float64, squares):
    x = leaf(1, 2)

    def loss():
        if x[0] < 0:
            raise ValueError("negative rate")
        return (x + 1)[:1].square().sum() if squares else x[0] + 0 * x[1] + 1

    _, optimizer = minimized([x], loss, 1000)
    assert optimizer.stop_reason == "stalled"
    assert "edge" in optimizer.last_step.message and "negative rate" in optimizer.last_step.message
    assert 0 <= x[0] < 1e-9
