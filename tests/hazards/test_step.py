import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import blobs, classification, flat, mlp, nothing_changes, run
from torch_gnr import GradRegNewton

pytestmark = pytest.mark.usefixtures("device")
MODES = [{}, {"search": "function"}, {"stochastic": True}, {"solver": "cg"}]
each_mode = pytest.mark.parametrize("options", MODES, ids=str)


@each_mode
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_a_trial_that_is_not_finite_is_rejected(options, bad):
    x = torch.tensor([1.0], requires_grad=True)
    optimizer = GradRegNewton([x], gamma=100.0, **options)
    (report,) = run(optimizer, lambda: x.square().sum() + (0 if x > 0.9 else bad), 1)
    assert report.status == "accepted" and report.trials > 1
    assert 0.9 < x < 1


@each_mode
@pytest.mark.parametrize("what", ["loss", "gradient"])
def test_a_start_that_is_not_finite_is_refused(options, what):
    model, (x, _) = mlp(6, 3), blobs(8)
    optimizer = GradRegNewton(model.parameters(), **options)
    before = flat(model)

    def closure():
        return (model(x) * math.inf if what == "loss" else (0 * model(x)).sqrt()).sum()

    with pytest.raises(ValueError, match=f"The {what}"):
        optimizer.minimize(closure, progress=False)
    if options.get("stochastic"):
        with pytest.warns(RuntimeWarning, match="changed nothing"):
            optimizer.step(closure)
    else:
        with nothing_changes(model, optimizer), pytest.raises(ValueError, match=f"The {what}"):
            optimizer.step(closure)
    assert torch.equal(flat(model), before)


@each_mode
def test_a_stall_changes_nothing_and_can_be_left(options):
    x = torch.tensor([0.3, -1.7], requires_grad=True)
    optimizer, before = GradRegNewton([x], **options), flat([x])
    # The gradient of this loss points the wrong way.
    (report,) = run(optimizer, lambda: (2 * x.detach() - x).square().sum(), 1)
    assert report.status == "stalled"
    assert torch.equal(x, before)
    assert run(optimizer, lambda: x.square().sum(), 1)[0].status == "accepted"


@each_mode
@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("failing_call", [1, 2])
def test_an_exception_loses_nothing(options, error, failing_call):
    model, (x, y) = nn.Sequential(mlp(6, 12), nn.BatchNorm1d(12), mlp(12, 3)), blobs(30)
    optimizer, calls = GradRegNewton(model.parameters(), **options), []
    run(optimizer, lambda: F.cross_entropy(model(x), y), 2)
    gradients = flat(p.grad for p in model.parameters())

    def closure():
        model.zero_grad()
        loss = F.cross_entropy(model(x), y)
        calls.append(1)
        if len(calls) == failing_call:
            raise error
        return loss

    with nothing_changes(model, optimizer), pytest.raises(error):
        optimizer.step(closure)
    assert torch.equal(flat(p.grad for p in model.parameters()), gradients)


@each_mode
def test_a_zero_gradient_is_converged(options):
    x = torch.zeros(3, requires_grad=True)
    assert run(GradRegNewton([x], **options), lambda: x.square().sum(), 1)[0].status == "converged"


@each_mode
@pytest.mark.parametrize("rows", [4, 20])
def test_many_steps_after_convergence(options, rows):
    a, b, x = torch.randn(rows, 5), torch.randn(rows), torch.zeros(5, requires_grad=True)
    reports = run(GradRegNewton([x], **options), lambda: F.mse_loss(a @ x, b), 300)
    assert reports[-1].status == "converged" or not reports[-1].tested
    assert all(0 < report.gamma < math.inf for report in reports)
    assert F.mse_loss(a @ x, b) < F.mse_loss(a @ a.pinverse() @ b, b) + 1e-5


@pytest.mark.parametrize("options", [*MODES, {"solver": "direct"}, {"metric": "diagonal"}], ids=str)
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_scaling_the_loss_changes_no_step(float64, options, scale):
    ends = []
    for factor in (1.0, scale):
        torch.manual_seed(0)
        model, (x, y) = mlp(6, 8, 3), blobs(60)
        optimizer = GradRegNewton(model.parameters(), **options)
        run(
            optimizer,
            lambda m=model, x=x, y=y, f=factor: f * F.cross_entropy(m(x), y),
            6 if options.keys() - {"metric"} else 2,
        )
        ends.append(flat(model))
    torch.testing.assert_close(*ends, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("solver", ["cg", "direct"])
def test_negative_curvature_gets_more_regularisation(float64, solver):
    x = torch.tensor([0.01, -0.02, 0.03], requires_grad=True)
    optimizer = GradRegNewton([x], curvature="hessian", solver=solver, gamma=1e3)
    reports = optimizer.minimize(lambda: (x**4 / 4 - x**2 / 2).sum(), progress=False)
    assert x.tolist() == pytest.approx([1, -1, 1])
    assert all(report.loss_after <= report.loss + 1e-15 for report in reports)


class Tanh(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, fault):
        ctx.slope, ctx.fault = 1 - x.tanh() ** 2, fault
        return x.tanh()

    @staticmethod
    def backward(ctx, gradient):
        return ctx.slope * (gradient.detach() if ctx.fault == "missing" else gradient), None


@pytest.mark.filterwarnings("ignore:.*second derivative")
@pytest.mark.parametrize("curvature", ["auto", "hessian"])
@pytest.mark.parametrize("fault", ["missing", "wrong"])
def test_a_custom_function_with_a_bad_second_derivative(curvature, fault):
    first, second, (x, y) = mlp(6, 8), mlp(8, 3), blobs(60)
    optimizer = GradRegNewton([*first.parameters(), *second.parameters()], curvature=curvature)
    reports = run(optimizer, lambda: F.cross_entropy(second(Tanh.apply(first(x), fault)), y), 20)
    assert all(report.loss_after <= report.loss for report in reports)
    assert reports[-1].loss_after < 0.2


@each_mode
def test_no_graph_is_left_behind(options):
    model, closure = classification(8)
    optimizer = GradRegNewton(model.parameters(), **options)
    returned = [optimizer.step(closure) for _ in range(3)]
    pending = [*returned, *(p.grad for p in model.parameters()), optimizer.state_dict()]
    while pending:
        item = pending.pop()
        pending += item.values() if isinstance(item, dict) else []
        pending += item if isinstance(item, list | tuple) else []
        assert not getattr(item, "requires_grad", False)
