"""The units of features, targets and parameters do not change the answer."""

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from tests.support import minimized

LOSSES = {
    "squares": lambda z, y, unit: F.mse_loss(z, y),
    "root": lambda z, y, unit: F.mse_loss(z, y).sqrt(),
    "huber": lambda z, y, unit: F.huber_loss(z, y, delta=unit),
    "pseudo-Huber": lambda z, y, unit: ((z - y).square() + unit**2).sqrt().mean(),
    "logistic": lambda z, y, unit: F.binary_cross_entropy_with_logits(z, y),
}


def least_value(loss, features, y, unit):
    """By SciPy, in float64, on standardised features and targets."""
    x, y = features.double(), y.double()
    x = (x - x.mean(0)) / x.std(0)
    centre = 0.0 if loss == "logistic" else y.mean()
    scale = float(LOSSES[loss](centre + 0 * y, y, unit))

    def value_and_gradient(v):
        w = torch.tensor(v, requires_grad=True)
        value = LOSSES[loss](centre + unit * (x @ w[1:] + w[0]), y, unit) / scale
        return value.item(), torch.autograd.grad(value, w)[0].numpy()

    start = np.zeros(x.shape[1] + 1)
    return scale * scipy.optimize.minimize(value_and_gradient, start, jac=True, tol=1e-12).fun


@pytest.mark.parametrize("loss", LOSSES)
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), double=st.booleans(), layer=st.booleans())
def test_a_rescaled_convex_problem_is_solved_or_not_called_converged(loss, seed, double, layer):
    torch.manual_seed(seed)
    dtype, width = torch.float64 if double else torch.float32, 1 + seed % 6
    z = torch.randn(200, width, dtype=torch.float64)
    x = ((z + 30 * torch.randn(width)) * 10 ** (12 * torch.rand(width) - 6)).to(dtype)
    y, unit = (
        z @ torch.randn(width).double() + torch.randn(200),
        10 ** (12 * torch.rand(()).item() - 5),
    )
    y, unit = ((y > 0), 1.0) if loss == "logistic" else (unit * (y + 20 * torch.randn(())), unit)
    y, model = y.to(dtype), nn.Linear(width, 1, dtype=dtype)
    stretch = 10 ** (8 * torch.rand(width, dtype=dtype) - 4)

    def closure():
        outputs = model(x)[:, 0] if layer else (x * stretch * model.weight).sum(1) + model.bias
        return LOSSES[loss](outputs, y, unit)

    value, optimizer = minimized(model.parameters(), closure, 150)
    solved = value <= least_value(loss, x, y, unit) * (1 + (1e-7 if double else 1e-3))
    assert solved or optimizer.stop_reason != "converged"
    assert solved or loss not in ("squares", "root")


def test_a_trend_on_unix_time():
    hours = torch.arange(2000.0)[:, None]
    x, y, model = 1.6e9 + 3600 * hours, 5 - hours / 400 + torch.randn(2000, 1), nn.Linear(1, 1)
    value, optimizer = minimized(model.parameters(), lambda: F.mse_loss(model(x), y))
    assert value == pytest.approx(least_value("squares", x, y[:, 0], 1.0), rel=1e-4)
    assert optimizer.stop_reason == "converged"


@pytest.mark.parametrize("search", ["auto", "function"])
def test_a_gain_below_rounding_grows_gamma(search):
    x = torch.zeros(2, requires_grad=True)
    minimized([x], lambda: (x - 3e12).square().sum(), search=search, metric="identity")
    assert x.tolist() == pytest.approx([3e12] * 2)


def test_a_fixed_gamma_that_is_too_small_is_not_converged():
    x = torch.full((2,), 1e9, requires_grad=True)
    _, optimizer = minimized([x], lambda: x.square().sum(), 5, search="fixed", metric="identity")
    assert optimizer.stop_reason == "stalled" and "fixed γ" in optimizer.last_step.message


def test_the_median_regression_of_raw_features():
    z = torch.randn(300, 2)
    x, y = z * torch.tensor([3e4, 0.01]) + torch.tensor([1e5, 0.05]), z.sum(1) + torch.randn(300)
    a, unit, model = np.c_[z.double(), np.ones(300)], np.eye(300), nn.Linear(2, 1)
    costs, limits = np.r_[0, 0, 0, np.ones(600) / 300], [(None, None)] * 3 + [(0, None)] * 600
    best = scipy.optimize.linprog(costs, A_eq=np.c_[a, unit, -unit], b_eq=y, bounds=limits).fun
    value, optimizer = minimized(model.parameters(), lambda: F.l1_loss(model(x)[:, 0], y))
    assert value < (1.00001 if optimizer.stop_reason == "converged" else 1.002) * best
