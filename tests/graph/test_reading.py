"""What is read from the graph is right, and so is the fallback when reading fails."""

import pytest
import torch
import torch.nn.functional as F
from torch.autograd.functional import hessian

from tests.support import blobs, columns, dense_gauss_newton, functional, mlp, point_of
from torch_gnr import GradRegNewton
from torch_gnr.full_batch.curvatures.choice import curvature_at
from torch_gnr.graph import heads, layers, recognition, rows

pytestmark = pytest.mark.usefixtures("float64")


def physics_problem():
    model, inner, edge = mlp(1, 4, 4, 1), torch.rand(40, 1).requires_grad_(), torch.rand(12, 1)

    def residuals(network):
        u = network(inner)
        (slope,) = torch.autograd.grad(u.sum(), inner, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), inner, create_graph=True)
        return bend + u * slope, network(edge) - 1

    def closure():
        equation, boundary = residuals(model)
        return equation.square().mean() + 5 * boundary.square().mean()

    equation, boundary = residuals(model)
    scaled = torch.cat([equation * (2 / 40) ** 0.5, boundary * (10 / 12) ** 0.5])[:, 0]
    gradients = [
        torch.autograd.grad(r, list(model.parameters()), retain_graph=True, materialize_grads=True)
        for r in scaled
    ]
    jacobian = torch.stack([torch.cat([g.flatten() for g in row]) for row in gradients])
    return model, closure, jacobian.T @ jacobian


def dense(model, closure):
    with point_of(model.parameters(), closure) as point:
        curvature = curvature_at(point, "gauss_newton")
        return curvature.matrix(), curvature.dense_cost()


def broken(*arguments):
    raise AttributeError("_saved_self")


@pytest.mark.parametrize("fault", ["missing attribute", "wrong rows"])
def test_rows_of_a_physics_loss_and_their_fallback(monkeypatch, fault):
    model, closure, wanted = physics_problem()
    matrix, cost = dense(model, closure)
    torch.testing.assert_close(matrix, wanted)
    inputs = layers.LayerUse.inputs
    fake = broken if fault == "missing attribute" else lambda use: inputs(use).flip(0)
    monkeypatch.setattr(layers.LayerUse, "inputs", fake)
    matrix, fallback_cost = dense(model, closure)
    torch.testing.assert_close(matrix, wanted)
    assert fallback_cost > 5 * cost


def test_rows_come_in_bounded_chunks(monkeypatch):
    monkeypatch.setattr(rows, "CHUNK_ENTRIES", 1)
    model, x = mlp(2, 5, 1), torch.randn(1000, 2)
    with point_of(model.parameters(), lambda: model(x).square().sum()) as point:
        blocks = list(curvature_at(point, "auto")._root_chunks(point.recording))
    assert max(map(len, blocks)) == 256
    outputs, at = functional(model, x)
    wanted = 2**0.5 * torch.func.jacfwd(outputs)(at)[:, 0]
    torch.testing.assert_close(torch.cat(blocks), wanted)


@pytest.mark.parametrize("order", ["shuffled", "coupled"])
def test_outputs_that_are_not_row_by_row(order):
    model, x, shuffle = mlp(2, 6, 2), torch.randn(30, 2), torch.randperm(30)[:20]

    def mixed(z):
        return z[shuffle] if order == "shuffled" else z - z.mean(0)

    outputs, at = functional(model, x)
    wanted = dense_gauss_newton(lambda v: mixed(outputs(v)), lambda z: z.square().sum(), at)
    torch.testing.assert_close(dense(model, lambda: mixed(model(x)).square().sum())[0], wanted)


@pytest.mark.parametrize("fault", ["missing attribute", "wrong head"])
def test_a_failing_reader_falls_back_to_the_exact_hessian(monkeypatch, fault):
    if fault == "missing attribute":
        monkeypatch.setitem(recognition._RULES, "LogSoftmax", broken)
    else:
        monkeypatch.setattr(
            heads.Softmax, "multiply", lambda head, v: head.weighted_probabilities * v
        )
    model, (x, y) = mlp(6, 4, 3), blobs(20)
    outputs, at = functional(model, x)

    def closure():
        return F.cross_entropy(model(x), y)

    with pytest.warns(UserWarning, match="could not be read"):
        with point_of(model.parameters(), closure) as point:
            found = columns(curvature_at(point, "auto").product, at)
        optimizer = GradRegNewton(model.parameters(), solver="cg")
        reports = optimizer.minimize(closure, 40, progress=False)
    torch.testing.assert_close(found, hessian(lambda v: F.cross_entropy(outputs(v), y), at))
    assert reports[-1].curvature == "hessian"
    assert reports[-1].loss_after < 0.01


@pytest.mark.filterwarnings("error")
def test_the_logarithm_of_a_sum_of_exponentials_to_any_base_is_read():
    x = torch.tensor([0.5, -1.0], requires_grad=True)

    def loss(x):
        return (2**x).sum().log() + x.square().sum()

    with point_of([x], lambda: loss(x)) as point:
        found = columns(curvature_at(point, "auto").product, point.x)
    torch.testing.assert_close(found, hessian(loss, x.detach()))
