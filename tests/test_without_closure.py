"""`loss.backward(); optimizer.step()`, and the arguments that people already pass."""

import gc
import math
import weakref

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import lr_scheduler

from tests.support import Absolute, blobs, classification, flat, leaf, mlp, nothing_changes
from torch_gnr import GradRegNewton, Status


def train(model, optimizer, steps=150, after=lambda: None):
    """The loss on all the data afterwards."""
    torch.manual_seed(1)
    x, y = blobs(512)
    for rows in torch.randint(512, (steps, 32)):
        optimizer.zero_grad()
        F.cross_entropy(model(x[rows]), y[rows]).backward()
        optimizer.step()
        after()
    return F.cross_entropy(model(x), y).item()


def test_the_report_has_none_for_what_was_not_computed():
    optimizer = GradRegNewton((model := mlp(6, 16, 3)).parameters())
    assert train(model, optimizer) < 0.15
    report = optimizer.last_step
    assert (report.loss, report.loss_after, report.tested, report.stochastic) == (
        None,
        None,
        False,
        True,
    )
    assert report.grad_norm > 0 and report.gamma > 0 and report.status == "accepted"


def test_accumulation_under_a_scaler_with_clipping_in_float16():
    model, (x, y), scaler = mlp(6, 16, 3), blobs(512), torch.amp.GradScaler("cpu", 2.0**24)
    optimizer = GradRegNewton(model.parameters())
    for halves in torch.randint(512, (120, 2, 16)):
        for rows in halves:
            with torch.autocast("cpu", torch.float16):
                loss = F.cross_entropy(model(x[rows]), y[rows]) / 2
            scaler.scale(loss).backward()
        scaler.unscale_(optimizer)
        nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        scaler.step(optimizer)
        scaler.update()
        optimizer.zero_grad()
    assert F.cross_entropy(model(x), y) < 0.2


def test_a_compiled_model_stays_compiled():
    graphs, model = [], mlp(6, 16, 3)

    def backend(graph, _):
        return lambda *inputs: (graphs.append(1), graph(*inputs))[1]

    assert train(torch.compile(model, backend=backend), GradRegNewton(model.parameters())) < 0.15
    assert len(graphs) == 151


def test_a_sparse_gradient_moves_only_the_rows_that_were_seen():
    table = nn.Embedding(10, 4, sparse=True)
    optimizer, before = GradRegNewton(table.parameters()), table.weight.detach().clone()
    for _ in range(80):
        optimizer.zero_grad()
        (table(torch.arange(3)) - 1).square().sum().backward()
        optimizer.step()
    assert torch.equal(table.weight[3:], before[3:]) and (table.weight[:3] - 1).abs().max() < 0.1


def test_masked_entries_stay_still():
    model, mask = mlp(6, 16, 3), torch.rand(16, 6) < 0.5
    before = model[0].weight.detach().clone()
    model[0].weight.register_hook(lambda gradient: gradient * mask)
    train(model, GradRegNewton(model.parameters()), 20)
    assert torch.equal(model[0].weight != before, mask)


def test_two_optimizers_on_one_graph():
    maker, judge = mlp(1, 8, 1), mlp(1, 16, 1)
    makers, judges = (GradRegNewton(part.parameters()) for part in (maker, judge))
    means = []
    for _ in range(300):
        fake = maker(torch.randn(64, 1))
        judges.zero_grad()
        (
            F.softplus(judge(fake.detach())) + F.softplus(-judge(3 + torch.randn(64, 1)))
        ).mean().backward()
        judges.step()
        makers.zero_grad()
        F.softplus(-judge(fake)).mean().backward()
        makers.step()
        means.append(fake.mean().item())
    # The data have a mean of 3. Adam at 0.01 swings by about 3 at first, and by 1 later.
    misses = (torch.tensor(means) - 3).abs()
    assert misses[60:].max() < 6
    assert misses[200:].mean() < 2


@pytest.mark.parametrize("bad", [None, math.nan, math.inf])
def test_a_missing_or_bad_gradient_changes_nothing(bad):
    optimizer = GradRegNewton((model := mlp(6, 16, 3)).parameters(), weight_decay=0.1)
    train(model, optimizer, 5)
    if bad is None:
        optimizer.zero_grad()
        with nothing_changes(model, optimizer):
            assert optimizer.step() is None
        return
    model[2].bias.grad[1] = bad
    with nothing_changes(model, optimizer), pytest.warns(RuntimeWarning, match="changed nothing"):
        optimizer.step()
    assert optimizer.last_step.status is Status.SKIPPED


@pytest.mark.parametrize(
    "options",
    [
        {"search": "function"},
        {"solver": "cg"},
        {"curvature": "hessian"},
        {"stochastic": False},
        {"max_iter": 5},
    ],
    ids=str,
)
def test_options_that_need_a_closure_are_refused(options):
    model, closure = classification()
    optimizer = GradRegNewton(model.parameters(), **options)
    closure()
    with nothing_changes(model, optimizer), pytest.raises(ValueError, match="needs a closure"):
        optimizer.step()


@pytest.mark.parametrize(
    "term", [{"l1": 0.5}, {"penalty": Absolute(0.5)}, {"bounds": (0, 1)}], ids=min
)
def test_penalties_and_bounds_reach_their_known_answers(term):
    centre, w = torch.tensor([2.0, -1, 0.2, -0.1]), leaf(0.5, 0.5, 0.5, 0.5)
    optimizer = GradRegNewton([w], **term)
    for _ in range(400):
        w.grad = w.detach() - centre + 0.02 * torch.randn(4)
        optimizer.step()
    wanted = centre.clamp(0, 1) if "bounds" in term else F.softshrink(centre, 0.5)
    torch.testing.assert_close(w.detach(), wanted, atol=0.05, rtol=0)
    assert w[3] == 0


def test_a_layer_that_is_frozen_and_thawed_keeps_its_state():
    optimizer = GradRegNewton((model := mlp(6, 16, 3)).parameters())
    train(model, optimizer, 10)
    before, mean = (
        flat(model[0].requires_grad_(False)),
        optimizer.state_dict()["state"][0]["exp_avg"].clone(),
    )
    train(model, optimizer, 5)
    assert torch.equal(flat(model[0].requires_grad_()), before)
    assert torch.equal(optimizer.state_dict()["state"][0]["exp_avg"], mean)
    assert train(model, optimizer) < 0.15


def test_decoupled_decay_is_multiplied_by_the_size_of_a_step():
    w = torch.full((4, 4), 2.0, requires_grad=True)
    w.grad, optimizer = (
        torch.zeros(4, 4),
        GradRegNewton([w], 0.5, weight_decay=0.1, decoupled_weight_decay=True),
    )
    optimizer.step()
    assert w[0, 0].item() == pytest.approx(2 * (1 - 0.5 * 0.1 * optimizer.last_step.gamma * 2))
    model = mlp(6, 16, 3)
    assert (
        train(
            model, GradRegNewton(model.parameters(), weight_decay=0.1, decoupled_weight_decay=True)
        )
        < 0.2
    )


@pytest.mark.parametrize("options", [{}, {"stochastic": True}, None], ids=str)
def test_maximize(options):
    w = leaf(0, 0)
    optimizer = GradRegNewton([w], maximize=True, weight_decay=2.0, **options or {})

    def closure():
        optimizer.zero_grad()
        (value := 5 - (w - 2).square().sum()).backward()
        return value

    for _ in range(200):
        value = closure() if options is None else None
        value = optimizer.step(None if options is None else closure) or value
    assert w.tolist() == pytest.approx([1, 1], abs=0.02) and value.item() == pytest.approx(
        3, abs=0.1
    )
    assert w.grad.tolist() == pytest.approx([2, 2], abs=0.1)


@pytest.mark.parametrize("make", [lr_scheduler.OneCycleLR, lr_scheduler.CyclicLR])
@pytest.mark.filterwarnings("error")
def test_cyclic_schedulers(make):
    optimizer = GradRegNewton((model := mlp(6, 16, 3)).parameters())
    arguments = (1.0, 151) if make is lr_scheduler.OneCycleLR else (0.01, 1.0, 40)
    assert train(model, optimizer, after=make(optimizer, *arguments).step) < 0.15


def rosenbrock(**options):
    """The loss after one call of `step`, and the closure's calls."""
    x, calls = torch.tensor([-1.2, 1], dtype=torch.float64, requires_grad=True), []

    def closure():
        calls.append(1)
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    assert GradRegNewton([x], **options).step(closure).item() == pytest.approx(24.2)
    return closure().item(), len(calls) - 1


def test_the_arguments_of_lbfgs():
    assert rosenbrock()[0] > 1
    value, calls = rosenbrock(max_iter=500, history_size=5, line_search_fn="strong_wolfe")
    assert value < 1e-25
    for tolerance in ({"tolerance_grad": 1.0}, {"tolerance_change": 0.1}):
        early, fewer = rosenbrock(max_iter=500, **tolerance)
        assert early > 1e-20 and fewer < calls
    assert 10 <= rosenbrock(max_iter=500, max_eval=10)[1] < 20
    assert rosenbrock(max_iter=500, tolerance_grad=1e3)[0] == pytest.approx(24.2)


def test_nothing_is_left_behind_when_the_optimizer_is_dropped():
    model, closure = classification(12)
    optimizer = GradRegNewton(model.parameters(), stochastic=True)
    for _ in range(8):
        optimizer.step(closure)
    alive = weakref.ref(optimizer._dispatcher)
    del optimizer
    gc.collect()
    assert alive() is None and not nn.modules.module._global_forward_pre_hooks
    assert not any(p._backward_hooks for p in model.parameters())
