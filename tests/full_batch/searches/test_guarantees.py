"""The paper's inequalities, on seeded random convex problems."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd.functional import hessian, jacobian

from tests.support import run
from torch_gnr import FunctionSearch, GradientSearch, GradRegNewton, losses

pytestmark = pytest.mark.usefixtures("float64")
CURVATURES = st.sampled_from(["hessian", "weighted_gauss_newton", "jacobian_gram", "zero"])
SOLVERS, SEEDS = st.sampled_from(["cg", "direct"]), st.integers(0, 10_000)


def problem(seed):
    torch.manual_seed(seed)
    a, b, root = torch.randn(12, 4), torch.randn(12), torch.randn(6, 4)
    a -= a.mean(0)
    x = (3 * torch.randn(4)).requires_grad_()
    return x, lambda x: losses.soft_maximum(a @ x - b, 0.5), root.T @ root + 0.1 * torch.eye(4)


def dual(g, metric):
    return float(g @ torch.linalg.solve(metric, g)) ** 0.5


@given(SEEDS, CURVATURES, SOLVERS, st.floats(1e-3, 1e3))
def test_algorithm_3(seed, curvature, solver, gamma):
    x, f, metric = problem(seed)
    optimizer = GradRegNewton(
        [x], curvature=curvature, metric=metric, solver=solver, search="function", gamma=gamma
    )
    trials = 0
    for steps in range(1, 6):
        before = x.detach().clone()
        (report,) = run(optimizer, lambda: f(x), 1)
        after, trials = x.detach(), trials + report.trials
        assert report.status == "accepted"
        assert (after - before) @ metric @ (after - before) <= report.gamma**2 * (1 + 1e-9)
        first, second = (dual(jacobian(f, point), metric) for point in (before, after))
        assert f(before) - f(after) >= report.gamma / 8 * second**2 / first * (1 - 1e-9)
        # The paper's count of oracle calls: two a step, and the logarithm of how far γ fell.
        assert trials == round(2 * steps + math.log2(gamma / (2 * report.gamma)))
        if second < 1e-5:
            break


@given(SEEDS, SOLVERS)
def test_algorithm_1_is_the_formula(seed, solver):
    x, f, metric = problem(seed)
    optimizer = GradRegNewton([x], metric=metric, solver=solver, search="fixed", gamma=0.7)
    for _ in range(2):
        before = x.detach().clone()
        g = jacobian(f, before)
        step = torch.linalg.solve(hessian(f, before) + dual(g, metric) / 0.7 * metric, g)
        optimizer.step(lambda: f(x))
        torch.testing.assert_close(x.detach(), before - step)


@pytest.mark.parametrize("exponent", [2 / 3, 1.0])
def test_the_gradient_search_meets_its_own_test(exponent):
    x, f, metric = problem(0)
    optimizer = GradRegNewton([x], metric=metric, search=GradientSearch(exponent=exponent))
    constants = []
    for _ in range(6):
        before = x.detach().clone()
        (report,) = run(optimizer, lambda: f(x), 1)
        g = jacobian(f, x.detach())
        constants.append(report.grad_norm ** (1 - exponent) / report.gamma)
        owed = dual(g, metric) ** 2 / (4 * constants[-1] * report.grad_norm**exponent)
        assert g @ (before - x.detach()) >= owed
    ratios = [math.log2(m / constants[0]) for m in constants]
    assert ratios == pytest.approx([round(ratio) for ratio in ratios], abs=1e-9)


def test_the_number_of_trials_is_bounded():
    x = torch.tensor([3.0], requires_grad=True)
    optimizer = GradRegNewton([x], curvature="zero", search=FunctionSearch(max_trials=3), gamma=1e6)
    (report,) = run(optimizer, lambda: x.square().sum(), 1)
    assert (report.status, report.trials, x.item()) == ("stalled", 3, 3.0)


def test_an_indefinite_system_is_a_rejected_trial():
    x = torch.tensor([0.1], requires_grad=True)
    optimizer = GradRegNewton([x], metric="identity", search="function", gamma=8.0)
    (report,) = run(optimizer, lambda: x.cos().sum(), 1)
    assert math.sin(0.1) / report.gamma > math.cos(0.1)
    assert x.item() > 0.1
