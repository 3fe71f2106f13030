"""A curvature that leaves out what matters costs a few steps, and not the run."""

import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import blobs, columns, dense_gauss_newton, functional, leaf, minimized, point_of
from torch_gnr import GradRegNewton
from torch_gnr.full_batch.curvatures.choice import curvature_at

pytestmark = pytest.mark.usefixtures("float64")


def test_a_learned_variance_inside_a_square():
    x, p = torch.randn(200), leaf(0, 0)
    y = 30 * x + 7 * torch.randn(200)
    minimized([p], lambda: ((y - p[0] * x) * (-p[1]).exp()).square().mean() / 2 + p[1], 30)
    slope = (x @ y / (x @ x)).item()
    assert p.tolist() == pytest.approx([slope, (y - slope * x).square().mean().log().item() / 2])


def test_large_residuals_hand_the_run_to_secant_steps_and_the_report_says_so():
    """Brown and Dennis's function, whose minimum is published."""
    t, x = torch.arange(1, 21) / 5, leaf(25, 5, -5, -1)

    def closure():
        first, second = x[0] + t * x[1] - t.exp(), x[2] + x[3] * t.sin() - t.cos()
        return (first * first + second * second).square().sum()

    reports = GradRegNewton([x]).minimize(closure, 30, progress=False)
    assert reports[-1].loss_after == pytest.approx(85822.2016, abs=1e-3)
    assert reports[0].curvature == "gauss_newton"
    assert any("secant steps have taken over" in report.message for report in reports)


def test_an_operator_without_a_second_derivative():
    anchors, place = torch.randn(30, 3), torch.zeros(1, 3, requires_grad=True)
    distances = (anchors - 0.4).norm(dim=1)
    mode = "donot_use_mm_for_euclid_dist"
    minimized(
        [place],
        lambda: (torch.cdist(place, anchors, compute_mode=mode) - distances).square().sum(),
        20,
    )
    assert place[0].tolist() == pytest.approx([0.4] * 3)


def test_a_function_with_a_wrong_second_derivative():
    class Cosh(torch.autograd.Function):
        @staticmethod
        def forward(ctx, t):
            ctx.slope = t.detach().sinh()
            return t.cosh()

        @staticmethod
        def backward(ctx, gradient):
            return gradient * ctx.slope

    a, x = torch.randn(12, 12) * torch.logspace(0, -2, 12), leaf(*[0] * 12)
    minimized([x], lambda: Cosh.apply(a @ (x - 1)).sum(), 40)
    assert x.tolist() == pytest.approx([1] * 12, abs=1e-4)


@pytest.mark.parametrize(
    "root", [lambda r: r.norm(), lambda r: r.square().sum().sqrt(), lambda r: (r @ r) ** 0.5]
)
def test_a_root_of_squares_gets_the_curvature_of_its_tangent(root):
    a, b, x = torch.randn(9, 3), torch.randn(9), leaf(1, 2, 3)
    with point_of([x], lambda: root(a @ x - b)) as point:
        found = columns(curvature_at(point, "gauss_newton").product, x.detach())
    torch.testing.assert_close(found, a.T @ a / (a @ x.detach() - b).norm())


def test_cross_entropy_of_a_sliced_sigmoid_is_read_in_the_logits():
    model, (x, y) = nn.Linear(6, 2), blobs(20, classes=2)
    outputs, at = functional(model, x)
    wanted = dense_gauss_newton(
        outputs, lambda z: F.binary_cross_entropy_with_logits(z[:, 1], y.double()), at
    )
    with point_of(
        model.parameters(), lambda: F.binary_cross_entropy(model(x).sigmoid()[:, 1], y.double())
    ) as point:
        torch.testing.assert_close(columns(curvature_at(point, "auto").product, at), wanted)


def test_an_exact_gaussian_process_of_gpytorch():
    gpytorch = pytest.importorskip("gpytorch")
    t = torch.linspace(0, 5, 40)
    y = t.sin() + 0.2 * torch.randn(40)

    class Process(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(t, y, gpytorch.likelihoods.GaussianLikelihood())
            self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())

        def forward(self, t):
            return gpytorch.distributions.MultivariateNormal(0 * t[:, 0], self.kernel(t))

    def by_hand(v):
        scale, length, noise = torch.tensor(v).exp()
        kernel = scale * (-((t - t[:, None]) / length).square() / 2).exp() + noise * torch.eye(40)
        return -torch.distributions.MultivariateNormal(0 * t, kernel).log_prob(y).item() / 40

    model = Process()
    evidence = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    value, optimizer = minimized(model.parameters(), lambda: -evidence(model(t), y), 40)
    assert value == pytest.approx(scipy.optimize.minimize(by_hand, [0.0, 0, -1]).fun, abs=1e-7)
    assert optimizer.stop_reason == "converged"


@pytest.mark.parametrize("solver", ["odeint", "odeint_adjoint"])
def test_a_parameter_fit_through_torchdiffeq(solver):
    odeint = getattr(pytest.importorskip("torchdiffeq"), solver)
    t, p = torch.linspace(0, 2, 6), leaf(0.5, 1)
    y = 2 / (1 + 9 * (-1.5 * t).exp())
    settings = {"adjoint_params": (p,)} if solver == "odeint_adjoint" else {}

    def closure():
        path = odeint(lambda _, u: p[0] * u * (1 - u / p[1]), y[:1], t, rtol=1e-6, **settings)
        return (path[:, 0] - y).square().sum()

    GradRegNewton([p]).minimize(closure, 15, callback=lambda r: r.loss_after < 1e-9, progress=False)
    assert p.tolist() == pytest.approx([1.5, 2], rel=1e-3)
