"""Every curvature against a dense float64 matrix that is built without the package."""

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.autograd.functional import hessian, jacobian

from tests.support import columns, dense_gauss_newton, functional, mlp, point_of
from torch_gnr import GradRegNewton, losses
from torch_gnr.full_batch.curvatures.choice import curvature_at
from torch_gnr.graph import convolutions

pytestmark = pytest.mark.usefixtures("float64")


class Targets:
    """For outputs of shape 6 × 3."""

    def __init__(self):
        self.y = torch.tensor([0, 2, 1, 1, 0, 2])
        self.real, self.unit, self.w = torch.randn(6, 3), torch.rand(6, 3), torch.rand(3) + 0.5
        self.soft, self.rows = self.real.softmax(1), torch.rand(6)
        self.matrix = torch.eye(18) + torch.ones(18, 18) / 9


HEADS = {
    "cross entropy": lambda z, t: F.cross_entropy(z, t.y),
    "summed": lambda z, t: F.cross_entropy(z, t.y, reduction="sum"),
    "per row": lambda z, t: F.cross_entropy(z, t.y, reduction="none") @ t.rows,
    "class weights": lambda z, t: F.cross_entropy(z, t.y, t.w),
    "ignore_index": lambda z, t: F.cross_entropy(z, t.y, ignore_index=1),
    "smoothing": lambda z, t: F.cross_entropy(z, t.y, t.w, ignore_index=0, label_smoothing=0.2),
    "soft targets": lambda z, t: F.cross_entropy(z, t.soft, t.w, label_smoothing=0.1),
    "sequences": lambda z, t: F.cross_entropy(z.view(2, 3, 3), t.y.view(2, 3)),
    "nll": lambda z, t: F.nll_loss(z.log_softmax(-1), t.y),
    "kl": lambda z, t: F.kl_div(z.log_softmax(1), t.soft, reduction="batchmean"),
    "logits": lambda z, t: F.binary_cross_entropy_with_logits(z, t.unit, t.w, pos_weight=t.w),
    "sigmoid": lambda z, t: F.binary_cross_entropy(z.sigmoid(), t.unit, t.w),
    "mse": lambda z, t: F.mse_loss(z, t.real),
    "mse swapped": lambda z, t: F.mse_loss(t.real, z, reduction="sum"),
    "huber": lambda z, t: F.huber_loss(z, t.real, delta=0.7),
    "smooth l1": lambda z, t: F.smooth_l1_loss(z, t.real, beta=0.6, reduction="sum"),
    "logsumexp": lambda z, t: torch.logsumexp(z / 0.3, 1).mean(),
    "power": lambda z, t: ((z - t.real) ** 2 * t.w).sum() / 2,
    "square": lambda z, t: (z - t.real).square().mean(0).sum(),
    "product": lambda z, t: ((r := z - t.real) * r).mean(),
    "norm": lambda z, t: (z - t.real).norm() ** 2,
    "scaled terms": lambda z, t: 3 * F.cross_entropy(z, t.y) + F.mse_loss(z, t.real) / 7 - 2,
    "power_norm": lambda z, t: losses.power_norm(z - t.real, 3.5),
    "diagonal weight": lambda z, t: losses.power_norm(z - t.real, 4, t.w),
    "matrix weight": lambda z, t: 2 * losses.power_norm(z - t.real, 3, t.matrix),
    "soft_maximum": lambda z, t: losses.soft_maximum(z, 0.4),
    "logistic": lambda z, t: losses.logistic(z * t.real),
    "convex": lambda z, t: losses.convex(lambda u: u.cosh().sum() ** 1.5, z),
}


def check(model, closure, name, wanted, weight_decay=0.0):
    with point_of(model.parameters(), closure, weight_decay) as point:
        curvature, v = curvature_at(point, name), torch.randn_like(point.x)
        assert curvature.name == name
        torch.testing.assert_close(columns(curvature.product, v), wanted, rtol=1e-8, atol=1e-10)
        ridge = (torch.zeros_like(v) + curvature.ridge).diag()
        torch.testing.assert_close(curvature.matrix() + ridge, wanted, rtol=1e-8, atol=1e-10)


@pytest.fixture
def network():
    model, inputs = mlp(2, 3, 3), torch.randn(6, 2)
    return model, inputs, *functional(model, inputs)


@pytest.mark.parametrize("name", HEADS)
def test_gauss_newton_and_hessian(network, name):
    model, inputs, outputs, x = network
    targets = Targets()

    def head(z):
        return HEADS[name](z, targets)

    check(model, lambda: head(model(inputs)), "gauss_newton", dense_gauss_newton(outputs, head, x))
    check(model, lambda: head(model(inputs)), "hessian", hessian(lambda x: head(outputs(x)), x))


def test_unrecognised_terms_and_decay_keep_their_exact_curvature(network):
    model, inputs, outputs, x = network

    def odd(z):
        return z.sin().mean() - z.square().mean() / 5

    def closure():
        z = model(inputs)
        return (
            F.softplus(z).sum() + odd(z) + 0.1 * sum(p.square().sum() for p in model.parameters())
        )

    wanted = dense_gauss_newton(outputs, lambda z: F.softplus(z).sum(), x)
    wanted += hessian(lambda x: odd(outputs(x)), x) + 0.5 * torch.eye(len(x))
    check(model, closure, "gauss_newton", wanted, weight_decay=0.3)


@pytest.mark.parametrize(("reduction", "factor"), [("sum", 1), ("mean", 1 / 6)])
@pytest.mark.parametrize("kind", ["cross entropy", "logistic", "mse", "own"])
def test_fisher_is_the_sum_of_outer_products(network, kind, reduction, factor):
    model, inputs, outputs, x = network
    t = Targets()

    def loss(z, reduction):
        if kind == "cross entropy":
            return F.cross_entropy(z, t.y, reduction=reduction)
        if kind == "mse":
            return F.mse_loss(z[:, 0], t.rows, reduction=reduction)
        if kind == "logistic" and reduction != "none":
            return losses.logistic(z[:, 0], reduction)
        terms = z[:, 0].exp().log1p() if kind == "logistic" else z.sin().prod(1)
        return terms if reduction == "none" else getattr(terms, reduction)()

    gradients = jacobian(lambda x: loss(outputs(x), "none"), x)
    wanted = 3 * factor * gradients.T @ gradients
    check(model, lambda: 3 * loss(model(inputs), reduction), "fisher", wanted)


def test_the_papers_approximations(network):
    model, inputs, outputs, x = network
    u, weight = outputs(x).flatten(), Targets().matrix
    rows = jacobian(outputs, x).flatten(0, 1)

    def soft():
        return losses.soft_maximum(model(inputs), 0.5)

    def power():
        return losses.power_norm(model(inputs), 3.5, weight)

    norm = (u @ weight @ u).sqrt()
    g = norm**1.5 * rows.T @ weight @ u
    check(model, soft, "weighted_gauss_newton", rows.T @ (u / 0.5).softmax(0).diag() @ rows / 0.5)
    check(model, power, "weighted_gauss_newton", norm**1.5 * rows.T @ weight @ rows)
    check(model, soft, "jacobian_gram", rows.T @ rows)
    check(model, power, "rank_one_fisher", 1.5 * torch.outer(g, g) / norm**3.5)
    check(model, power, "zero", torch.zeros(len(x), len(x)))


class Residual(nn.Linear):
    def forward(self, x):
        return x + super().forward(super().forward(x).tanh())


BLOCKS = {
    "linear": lambda: nn.Linear(4, 4),
    "no bias": lambda: nn.Linear(4, 4, bias=False),
    "called twice": lambda: Residual(4, 4),
    "convolution": lambda: nn.Sequential(
        nn.Unflatten(1, (1, 4)), nn.Conv1d(1, 2, 3, stride=2, padding=1), nn.Flatten()
    ),
    "batch norm": lambda: nn.BatchNorm1d(4),
    "layer norm": lambda: nn.LayerNorm(4),
    "gelu": nn.GELU,
    "prelu": nn.PReLU,
}


@given(
    st.lists(st.sampled_from(sorted(BLOCKS)), max_size=3),
    st.lists(st.sampled_from(sorted(HEADS)), min_size=1, max_size=2),
    st.integers(0, 1000),
)
def test_random_models_and_losses(blocks, heads, seed):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(2, 4), *(BLOCKS[name]() for name in blocks), nn.Linear(4, 3))
    inputs, targets = torch.randn(6, 2), Targets()

    def head(z):
        return sum(HEADS[name](z, targets) / (i + 1) for i, name in enumerate(heads))

    outputs, x = functional(model, inputs)
    check(model, lambda: head(model(inputs)), "gauss_newton", dense_gauss_newton(outputs, head, x))


@pytest.mark.parametrize("frozen", ["nothing", "1.weight", "1.bias", "0.weight"])
def test_products_through_large_convolutions(monkeypatch, frozen):
    """Past a size, products go through torch.func and the package's own transposed convolution."""
    used, change = [], convolutions._Convolution.change
    monkeypatch.setattr(
        convolutions._Convolution, "change", lambda *a: (used.append(1), change(*a))[1]
    )
    layers = nn.Conv2d(2, 4, 3, 2, 1, groups=2), nn.ConvTranspose2d(4, 2, 2, 2, output_padding=1)
    model, inputs = (
        nn.Sequential(*layers, nn.Tanh(), nn.Conv2d(2, 2, 2, bias=False)),
        torch.randn(9, 2, 12, 12),
    )
    outputs, x = functional(model, inputs)
    kept = torch.cat(
        [torch.full((p.numel(),), name != frozen) for name, p in model.named_parameters()]
    )
    rows = torch.func.jacfwd(outputs)(x).flatten(0, -2)[:, kept]
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(name != frozen)
    check(model, lambda: model(inputs).square().sum(), "gauss_newton", 2 * rows.T @ rows)
    assert len(used) > len(x)


@pytest.mark.parametrize(
    "name", ["gauss_newton", "fisher", "weighted_gauss_newton", "jacobian_gram", "rank_one_fisher"]
)
def test_a_curvature_that_the_loss_lacks_is_refused(name):
    x = torch.ones(3, requires_grad=True)
    with pytest.raises(ValueError, match=f"{name}.*curvature='auto'"):
        GradRegNewton([x], curvature=name).step(lambda: x.prod().sin())
    assert x.tolist() == [1, 1, 1]


def test_auto_falls_back_to_the_hessian():
    x = torch.ones(3, requires_grad=True)
    optimizer = GradRegNewton([x], solver="direct")
    optimizer.step(lambda: x.prod().sin())
    assert optimizer.last_step.curvature == "hessian"
