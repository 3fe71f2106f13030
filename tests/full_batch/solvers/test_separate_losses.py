"""Many separate fits in a loss that is no sum of squares, and sparse fits that are long."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.optimize import minimize

from tests.support import minimized, point_of, run
from torch_gnr import GradRegNewton
from torch_gnr.full_batch.curvatures.patterns import SparsityFinder
from torch_gnr.full_batch.metrics.base import Identity
from torch_gnr.full_batch.solvers.banded import BandedSystem

pytestmark = pytest.mark.usefixtures("float64")

LOSSES = {
    "poisson": lambda mean, y: F.poisson_nll_loss(mean, y, log_input=False, reduction="sum"),
    "poisson by hand": lambda mean, y: (mean - y * mean.log()).mean(),
    "huber": lambda mean, y: F.huber_loss(mean, y, delta=3.0),
    "cauchy, fit by fit": lambda mean, y: ((mean - y) / 4).square().log1p().sum(-1).mean(),
}


def decays(count=40):
    t = torch.linspace(0, 3, 30)
    truth = torch.tensor([20.0, 0.5]) + torch.rand(count, 2) * torch.tensor([200.0, 1.0])

    def curve(p):
        return p[..., :1] * (-p[..., 1:] * t).exp() + 1

    y = torch.poisson(curve(truth))
    return curve, y, torch.stack([y[:, 0], torch.ones(count)], 1)


@pytest.mark.parametrize("name", LOSSES)
def test_each_fit_ends_where_scipy_does_alone(name):
    curve, y, start = decays()
    loss = LOSSES[name]
    p = start.clone().requires_grad_()
    optimizer = GradRegNewton([p])
    reports = optimizer.minimize(lambda: loss(curve(p), y), 40, progress=False)
    assert optimizer.stop_reason == "converged"
    assert (reports[0].curvature, reports[0].solver) == ("hessian", "direct")
    for k in range(0, 40, 10):
        own = lambda v, k=k: loss(curve(torch.tensor(v)), y[k]).item()  # noqa: E731
        found = p[k].detach().cpu().numpy()
        polished = minimize(own, 1.01 * found, method="Nelder-Mead", options={"xatol": 1e-8})
        np.testing.assert_allclose(found, polished.x, rtol=1e-4)


def test_fits_that_only_look_separate_are_solved_together():
    curve, y, start = decays(12)
    p = start.clone().requires_grad_()

    def loss():
        return LOSSES["poisson"](curve((p + p.roll(1, 0) / 2) / 1.5), y)

    with point_of([p], loss) as point:
        assert SparsityFinder().curvature(point, True) is None
    minimized([p], loss)
    assert torch.autograd.grad(loss(), p)[0].abs().max() < 1e-3


def chain(count):
    """Points in the plane, with measured distances to the next two, and the first held."""
    along = torch.arange(float(count))
    places = torch.stack([along, (along % 2) + 0.1 * torch.rand(count)], 1)
    first = torch.cat([torch.arange(count - 1), torch.arange(count - 2)])
    second = torch.cat([torch.arange(1, count), torch.arange(2, count)])
    lengths = (places[first] - places[second]).norm(dim=1)
    x = (places + torch.stack([0 * along, 3 * (along / 20).sin()], 1)).requires_grad_()
    return x, lambda v: (v[first] - v[second]).norm(dim=1) - lengths


def test_a_banded_solve_is_the_dense_one():
    x, residuals = chain(90)
    jacobian = torch.autograd.functional.jacobian(residuals, x).flatten(1)
    matrix = 2 * jacobian.T @ jacobian + (0.3 + 0.01) * torch.eye(180)
    vector = torch.randn(180)
    with point_of([x], lambda: residuals(x).square().sum(), weight_decay=0.3) as point:
        curvature = SparsityFinder().curvature(point, False)
        assert len(curvature.pattern.bands.layer_sizes) > 2
        solved = BandedSystem(curvature, Identity(vector)).inverse(0.01, vector)
    torch.testing.assert_close(solved, torch.linalg.solve(matrix, vector))


def test_a_long_chain_is_straightened_in_a_few_direct_steps():
    x, residuals = chain(400)
    reports = run(GradRegNewton([x]), lambda: residuals(x).square().sum(), 8)
    assert reports[0].solver == "direct" and reports[0].products > 0
    assert reports[-1].loss_after < 1e-6 * reports[0].loss
