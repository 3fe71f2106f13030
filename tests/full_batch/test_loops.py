"""Under `minimize` and `max_iter`, a step starts from the last one's trial where that is safe."""

import numpy as np
import pytest
import scipy.optimize
import torch
from scipy.optimize import rosen, rosen_der
from torch import nn

from tests.support import flat, mlp, run
from torch_gnr import GradRegNewton

pytestmark = pytest.mark.usefixtures("float64")


class Valley:
    """Rosenbrock's function, as squares or not, with a count of the calls."""

    def __init__(self, as_squares):
        self.x = torch.tensor([-1.2, 1.0, 0.5], requires_grad=True)
        self.centre = 1.0
        self.calls = 0
        self._as_squares = as_squares

    def __call__(self):
        self.calls += 1
        x = self.x
        residuals = torch.cat([10 * (x[1:] - x[:-1] ** 2), self.centre - x[:-1]])
        loss = residuals.square().sum() if self._as_squares else (1 + residuals**2).sqrt().sum()
        loss.backward()
        return loss


@pytest.mark.parametrize("as_squares", [True, False])
def test_a_loop_takes_the_same_steps_in_fewer_calls(as_squares):
    looped, stepped = Valley(as_squares), Valley(as_squares)
    curvature = "auto" if as_squares else "secant"
    reports = GradRegNewton([looped.x], curvature=curvature).minimize(looped, 4, progress=False)
    wanted = run(GradRegNewton([stepped.x], curvature=curvature), stepped, 4)
    assert [r.loss_after for r in reports] == [r.loss_after for r in wanted]
    assert torch.equal(looped.x.grad, stepped.x.grad)
    assert looped.calls < stepped.calls


@pytest.mark.parametrize("way", ["callback", "hook"])
def test_an_objective_that_is_changed_between_steps_is_evaluated_anew(way):
    valley = Valley(as_squares=True)
    optimizer = GradRegNewton([valley.x], stochastic=False)
    starts = []

    def change(*_):
        valley.centre += 0.1
        with torch.enable_grad():
            starts.append(valley().item())

    if way == "hook":
        optimizer.register_step_post_hook(change)
    reports = optimizer.minimize(valley, 4, callback=change if way == "callback" else None)
    assert [report.loss for report in reports[1:]] == starts[:3]


def test_a_closure_that_draws_gets_new_numbers_in_each_step():
    x = torch.ones(3, requires_grad=True)
    drawn = set()

    def closure():
        noise = torch.randn(3)
        drawn.add(noise[0].item())
        return (x - noise).square().sum()

    GradRegNewton([x], stochastic=False).minimize(closure, 4, progress=False)
    assert len(drawn) == 4


def test_a_graph_from_inside_the_loop_is_stale_after_it():
    x = torch.tensor([2.0, 3.0], requires_grad=True)
    losses = []

    def closure():
        losses.append((x.pow(3) - 1).square().sum())
        return losses[-1]

    GradRegNewton([x], max_iter=2).step(closure)
    with pytest.raises(RuntimeError, match="inplace"):
        losses[0].backward()


@pytest.mark.parametrize("style", ["assigned", "in place", "by autograd.grad"])
def test_a_closure_may_write_the_gradient_itself(style):
    x = torch.zeros(5, requires_grad=True)
    x.grad = torch.zeros(5)

    def closure():
        if style == "by autograd.grad":
            loss = (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()
            (x.grad,) = torch.autograd.grad(loss, x)
            return loss
        values = x.detach().cpu().numpy()
        if style == "assigned":
            x.grad = torch.tensor(rosen_der(values))
        else:
            x.grad.copy_(torch.tensor(rosen_der(values)))
        return rosen(values)

    optimizer = GradRegNewton([x])
    optimizer.minimize(closure, progress=False)
    assert optimizer.stop_reason == "converged"
    torch.testing.assert_close(x.detach(), torch.ones(5), atol=1e-6, rtol=0)
    x.data.zero_()
    with pytest.raises(ValueError, match="second derivative"):
        GradRegNewton([x], curvature="hessian").step(closure)


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_a_coefficient_beside_a_network_moves_in_its_own_units(unit):
    network = mlp(1, 8, 1)
    rate = torch.tensor(1e-3 * unit, requires_grad=True)
    t = torch.linspace(0, 1, 40)[:, None].requires_grad_()

    def closure():
        u = network(t)
        (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        return (slope + rate / unit * u).square().sum() + (u - (-2 * t).exp()).square().sum()

    GradRegNewton([*network.parameters(), rate]).minimize(closure, 60, progress=False)
    assert rate.item() / unit == pytest.approx(2, rel=1e-3)


def test_a_long_recurrence_gets_secant_steps():
    cell, head = nn.RNNCell(1, 12), nn.Linear(12, 1)
    wave = (torch.arange(41) / 5 + torch.rand(10, 1)).sin()

    def closure():
        hidden, outputs = None, []
        for value in wave[:, :-1].split(1, 1):
            hidden = cell(value, hidden)
            outputs.append(head(hidden))
        return (torch.cat(outputs, 1) - wave[:, 1:]).square().mean()

    parameters = [*cell.parameters(), *head.parameters()]
    reports = run(GradRegNewton(parameters, stochastic=False), closure, 2)
    assert {(report.curvature, report.metric) for report in reports} == {("secant", "identity")}
    assert reports[-1].loss_after < 0.01 and flat(parameters).isfinite().all()


@pytest.mark.parametrize("error", [1e-6, 1e-5, 1e-4, 1e-3, 1e-2])
def test_an_inexact_gradient_ends_a_small_fit_soon_and_near_its_answer(error):
    t, y = torch.linspace(0, 2, 8), torch.linspace(2, 0.3, 8)
    p = torch.tensor([1.0, 1.0], requires_grad=True)
    calls = 0

    def closure():
        nonlocal calls
        calls += 1
        error_in_slope = error * (p - p.detach()).sum() * t.sin()
        return (p[0] * (-p[1] * t).exp() + error_in_slope - y).square().sum()

    optimizer = GradRegNewton([p])
    optimizer.minimize(closure, progress=False)
    answer, _ = scipy.optimize.curve_fit(
        lambda t, a, b: a * np.exp(-b * t), t.tolist(), y.tolist(), ftol=1e-15, xtol=1e-15
    )
    assert optimizer.stop_reason in ("converged", "stalled")
    assert calls < 300
    assert p.tolist() == pytest.approx(answer, abs=error)
