"""The `torch.optim` contract and `minimize`."""

import copy
import dataclasses
import math

import pytest
import torch
import torch.nn.functional as F

from tests.support import blobs, classification, flat, mlp, run
from torch_gnr import ConjugateGradients, GradientSearch, GradRegNewton, Status, losses

BAD_OPTIONS = [
    ({"lr": -1}, "lr must be in"),
    ({"lr": "1"}, "lr must be a number"),
    ({"gamma": 0}, "gamma must be in"),
    ({"gamma": math.nan}, "gamma must be in"),
    ({"weight_decay": -0.1}, "weight_decay must be in"),
    ({"l1": -1.0}, "l1 must be in"),
    ({"curvature": "newton"}, "curvature must be one of.*gauss_newton"),
    ({"metric": "euclid"}, "metric must be one of"),
    ({"solver": ConjugateGradients}, "solver must be one of"),
    ({"search": None}, "search must be one of"),
    ({"stochastic": "yes"}, "stochastic must be"),
    ({"process_group": 0}, "process_group must be"),
    ({"metric": torch.ones(3, 3)}, "singular.*ridge"),
    ({"metric": torch.ones(3, 3).tril()}, "not symmetric"),
    ({"metric": torch.ones(2, 3)}, "square"),
    ({"metric": torch.tensor([1.0, 0, 1])}, "singular"),
    ({"bounds": (1, 0)}, "crossed"),
    ({"bounds": (torch.zeros(2), None)}, "do not broadcast"),
    ({"bounds": 1.0}, "pair"),
    ({"penalty": abs}, "value.*prox"),
    ({"maximize": "yes"}, "maximize must be True or False"),
    ({"max_iter": 0}, "max_iter must be an integer"),
    ({"tolerance_grad": "small"}, "tolerance_grad must be a number"),
    ({"line_search_fn": "armijo"}, "strong_wolfe"),
    ({"curvature": "secant", "solver": "cg"}, "closed form"),
]


@pytest.mark.parametrize(("options", "message"), BAD_OPTIONS, ids=lambda value: str(value)[:30])
def test_bad_options_are_refused_at_construction(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        GradRegNewton([torch.ones(3, requires_grad=True)], **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ConjugateGradients(tolerance=1.0), "tolerance"),
        (lambda: GradientSearch(exponent=2), "exponent"),
        (lambda: losses.power_norm(torch.ones(2), 1.5), "at least 2"),
        (lambda: losses.power_norm(torch.ones(2), 2, torch.ones(3)), "broadcast"),
        (lambda: losses.soft_maximum(torch.ones(2), 0), "positive"),
        (lambda: losses.logistic(torch.ones(2), "none"), "'mean' or 'sum'"),
        (lambda: losses.convex(torch.exp, torch.ones(2)), "scalar"),
    ],
)
def test_bad_settings_and_loss_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_values_of_the_losses():
    u, weight = torch.tensor([3.0, -4.0]), torch.tensor([[2.0, 1], [1, 2]])
    assert losses.power_norm(u, 3) == pytest.approx(125 / 3)
    assert losses.power_norm(u, 4, weight) == pytest.approx(26**2 / 4)
    assert losses.soft_maximum(u, 2) == pytest.approx(2 * math.log(math.exp(1.5) + math.exp(-2)))
    assert losses.logistic(u, "sum") == pytest.approx(
        math.log((1 + math.exp(3)) * (1 + math.exp(-4)))
    )


def test_a_bad_group_is_not_added():
    optimizer = GradRegNewton([torch.ones(3, requires_grad=True)])
    with pytest.raises(ValueError, match="crossed"):
        optimizer.add_param_group({"params": torch.ones(1, requires_grad=True), "bounds": (2, 1)})
    assert len(optimizer.param_groups) == 1


def test_a_first_order_learning_rate_gets_a_warning():
    with pytest.warns(UserWarning, match="leave lr at 1.0"):
        GradRegNewton([torch.ones(3, requires_grad=True)], lr=1e-3)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({}, "converged"),
        ({"tolerance": 1e-2}, "converged"),
        ({"max_steps": 2}, "max_steps"),
        ({"callback": lambda report: report.loss_after < 0.5}, "callback"),
    ],
)
def test_minimize_says_why_it_stopped(capsys, arguments, reason):
    model, closure = classification()
    optimizer = GradRegNewton(model.parameters(), weight_decay=0.01)
    reports = optimizer.minimize(closure, **arguments)
    assert optimizer.stop_reason == reason and reason in capsys.readouterr().err
    assert reports[-1] is optimizer.last_step and len(reports) <= arguments.get("max_steps", 30)
    assert all(report.grad_norm > arguments.get("tolerance", 0) for report in reports[:-1])
    assert (reports[-1].status is Status.CONVERGED) == (reason == "converged")
    with pytest.raises(dataclasses.FrozenInstanceError):
        reports[0].loss = 0


@pytest.mark.parametrize("stochastic", [False, True])
def test_lr_scales_each_groups_step(float64, stochastic):
    steps = []
    for rates in ((1.0, 1.0), (0.5, 0.25)):
        torch.manual_seed(0)
        model, closure = classification()
        groups = [{"params": p, "lr": lr} for p, lr in zip(model.parameters(), rates, strict=True)]
        before = flat(model)
        options = {"stochastic": True} if stochastic else {"search": "fixed", "stochastic": False}
        GradRegNewton(groups, gamma=0.1, **options).step(closure)
        steps.append(flat(model) - before)
    torch.testing.assert_close(steps[1], steps[0] * torch.tensor([0.5] * 18 + [0.25] * 3))


@pytest.mark.filterwarnings("error")
def test_schedulers_and_hooks():
    model, (x, y), calls = mlp(6, 12, 3), blobs(200), []
    optimizer = GradRegNewton(model.parameters())
    optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
    optimizer.register_step_post_hook(lambda *_: calls.append("after"))
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: math.sin(math.pi * k / 60))
    for step in range(60):
        rows, before = slice(step % 4, None, 4), flat(model)
        optimizer.step(lambda rows=rows: F.cross_entropy(model(x[rows]), y[rows]))
        scheduler.step()
        assert torch.equal(flat(model), before) == (step == 0)
    assert calls == ["before", "after"] * 60
    assert F.cross_entropy(model(x), y) < 0.15


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"search": "function", "metric": "identity", "solver": "cg"},
        {"solver": "direct"},
        {"l1": 1e-3},
    ],
    ids=str,
)
def test_a_list_of_closures_takes_the_steps_of_the_whole_batch(float64, options):
    whole, x = mlp(3, 5, 2), torch.randn(60, 3)
    parts, y = copy.deepcopy(whole), x[:, :2].sin()
    closures = [
        lambda a=a, b=b: F.mse_loss(parts(a), b, reduction="sum") / 120
        for a, b in zip(x.split(25), y.split(25), strict=True)
    ]
    run(GradRegNewton(whole.parameters(), **options), lambda: F.mse_loss(whole(x), y), 5)
    run(GradRegNewton(parts.parameters(), **options), closures, 5)
    torch.testing.assert_close(flat(parts), flat(whole))


@pytest.mark.parametrize("options", [{}, {"solver": "cg"}, {"stochastic": True}], ids=str)
def test_a_list_holds_one_graph_at_a_time(options):
    class Saved:
        alive = 0

        def __init__(self, tensor):
            self.tensor = tensor.detach()
            Saved.alive += 1

        def __del__(self):
            Saved.alive -= 1

    model, (x, y), seen = mlp(6, 12, 3), blobs(60), []

    def part(k):
        seen.append(Saved.alive)
        with torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.tensor):
            return F.cross_entropy(model(x[k::3]), y[k::3])

    run(GradRegNewton(model.parameters(), **options), [lambda k=k: part(k) for k in range(3)], 3)
    assert len(seen) > 9 and max(seen) == 0
