import math

import pytest
import torch

from tests.support import run
from torch_gnr import GradRegNewton, estimate_gamma, losses

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("at", [-3.0, 0.0, 5.0])
def test_the_exponential_has_gamma_e(at):
    x = torch.tensor([at], requires_grad=True)
    assert estimate_gamma([x], lambda: x.exp().sum()) == pytest.approx(math.e, rel=1e-6)
    assert (x.item(), x.grad) == (at, None)


def test_a_quadratic():
    x, a = torch.tensor([1.0, -2.0], requires_grad=True), torch.tensor([1.0, 9.0])

    def closure():
        return (a * x * x).sum() / 2

    assert estimate_gamma([x], closure) == math.inf
    # Without curvature, γ is at least ‖g‖/L, and here the steepest axis attains that.
    bound = float((a * x.detach()).norm()) / 9
    assert bound <= estimate_gamma([x], closure, curvature="zero") <= 1.05 * bound


@pytest.mark.parametrize("mu", [1.0, 0.1])
def test_the_lower_bound_for_a_quasi_self_concordant_function(mu):
    a, x = torch.randn(20, 4), torch.randn(4, requires_grad=True)
    gamma = estimate_gamma([x], lambda: losses.soft_maximum(a @ x, mu), metric=a.T @ a)
    assert mu / 2 <= gamma < math.inf


def test_the_lower_bound_for_a_lipschitz_hessian():
    x = torch.tensor([0.5, 2.0, -1.0], requires_grad=True)
    gamma = estimate_gamma([x], lambda: x.abs().pow(3).sum() / 6, curvature="hessian")
    bound = math.sqrt(2 * float((x.detach() ** 2 / 2).norm()))
    assert bound <= gamma <= 3 * bound


def test_the_search_uses_the_estimate():
    x = torch.tensor([2.0], requires_grad=True)
    optimizer = GradRegNewton([x], metric="identity", search="smoothness")
    reports = run(optimizer, lambda: x.exp().sum(), 3)
    assert [report.gamma for report in reports] == pytest.approx([math.e] * 3, rel=1e-6)
    assert x.item() == pytest.approx(2 - 3 / (1 + 1 / math.e))


def test_params_must_be_an_iterable_of_tensors():
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(TypeError, match=r"Pass \[tensor\]"):
        estimate_gamma(x, lambda: x.exp().sum())
    with pytest.raises(TypeError, match="has a dict"):
        estimate_gamma([{"params": [x]}], lambda: x.exp().sum())


def test_a_parameter_that_is_listed_twice_counts_once():
    x = torch.ones(1, requires_grad=True)
    assert estimate_gamma([x, x], lambda: x.exp().sum()) == pytest.approx(math.e, rel=1e-6)
