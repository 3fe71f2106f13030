"""Mini-batch steps that solve for their direction on the batch's own curvature."""

import copy
import functools

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import (
    assert_identical,
    blobs,
    dense_gauss_newton,
    flat,
    functional,
    mlp,
    nothing_changes,
    run,
    train_on_batches,
)
from torch_gnr import ConjugateGradients, GradRegNewton

CG = {"curvature": "gauss_newton", "solver": "cg"}


def entropy_of(model):
    return lambda x, y: F.cross_entropy(model(x), y)


def first_step(model, closure, **options):
    """The change of a copy's parameters in its first step, and the report."""
    model = copy.deepcopy(model)
    before = flat(model)
    optimizer = GradRegNewton(model.parameters(), stochastic=True, **options)
    optimizer.step(functools.partial(closure, model))
    return before - flat(model), optimizer.last_step


def test_a_close_solve_gives_the_step_of_the_dense_system(float64):
    """With B = I, the step without H is c·g, which gives each entry's c."""
    model = mlp(6, 5, 3)
    x, y = blobs(16)

    def closure(model):
        return F.cross_entropy(model(x), y)

    outputs, point = functional(model, x)
    curvature = dense_gauss_newton(outputs, lambda z: F.cross_entropy(z, y), point)
    gradient = flat(torch.autograd.grad(closure(model), [*model.parameters()]))
    usual, _ = first_step(model, closure, metric="identity", curvature="zero")
    expected = torch.linalg.solve(curvature + torch.diag(gradient / usual), gradient)

    exact = ConjugateGradients(tolerance=1e-10)
    options = {"metric": "identity", "curvature": "gauss_newton"}
    solved, report = first_step(model, closure, solver=exact, **options)
    assert report.trials == 1
    assert (solved - usual).norm() > 0.01 * usual.norm()
    torch.testing.assert_close(solved, expected, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "cg"},
        {"curvature": "gauss_newton"},
        {"curvature": "fisher"},
        {"curvature": "hessian"},
        {"solver": ConjugateGradients(max_iterations=3)},
    ],
    ids=repr,
)
def test_each_way_of_naming_it_tests_every_step_and_learns(options, device):
    model = mlp(6, 16, 3)
    x, y = blobs(640)
    optimizer = GradRegNewton(model.parameters(), **options)
    reports = train_on_batches(optimizer, entropy_of(model), (x, y), 64, 40)
    name = options.get("curvature", "gauss_newton")
    assert {(r.solver, r.curvature, r.metric) for r in reports} == {("cg", name, "kronecker")}
    assert all(r.stochastic and r.tested and r.products >= 2 for r in reports)
    assert entropy_of(model)(x, y) < 0.15


def test_a_larger_batch_gets_more_iterations_and_a_larger_gamma():
    model = mlp(6, 16, 3)
    x, y = blobs(4096)

    def report(rows, **options):
        return first_step(model, lambda m: F.cross_entropy(m(x[:rows]), y[:rows]), **options)[1]

    small, large = report(64, **CG), report(4096, **CG)
    assert small.products < large.products
    assert 2 * small.gamma / 2 ** (1 - small.trials) < large.gamma / 2 ** (1 - large.trials)
    assert report(4096, solver=ConjugateGradients(max_iterations=1)).products == 1


def test_a_failed_trial_halves_gamma_and_later_ones_double_it():
    weights = nn.Parameter(torch.ones(100))
    wall = torch.tensor(0.99)

    def closure():
        return weights.square().sum() + torch.where(weights.min() < wall, torch.inf, 0)

    optimizer = GradRegNewton([weights], stochastic=True, curvature="hessian")
    (blocked,) = run(optimizer, closure, 1)
    wall.fill_(-1)
    free = run(optimizer, closure, 3)
    assert blocked.trials > 2
    assert blocked.loss_after < blocked.loss
    assert free[2].gamma > 3 * free[0].gamma


def test_an_indefinite_hessian_halves_gamma_and_still_descends():
    """The curvature is −2, and the gradient so small that the first damping is far less."""
    weights = nn.Parameter(torch.ones(100))
    optimizer = GradRegNewton([weights], stochastic=True, curvature="hessian")
    (report,) = run(optimizer, lambda: -(weights - 0.999).square().sum(), 1)
    assert report.trials > 2
    assert report.loss_after < report.loss
    assert (weights > 1).all()


def test_a_curvature_that_is_not_finite_leaves_the_usual_step():
    class Broken:
        def product(self, x, v):
            return v * torch.nan

    model = mlp(6, 16, 3)
    x, y = blobs(64)
    step, report = first_step(model, lambda m: F.cross_entropy(m(x), y), curvature=Broken())
    assert step.isfinite().all()
    assert report.loss_after < report.loss


class Mixed(nn.Module):
    """An embedding, attention, a convolution, BatchNorm and dropout."""

    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(12, 8)
        self.attention = nn.MultiheadAttention(8, 2, batch_first=True)
        self.rest = nn.Sequential(
            nn.Conv1d(8, 8, 3),
            nn.BatchNorm1d(8),
            nn.ReLU(),
            nn.Dropout(0.1),
            nn.Flatten(),
            nn.Linear(24, 3),
        )

    def forward(self, tokens):
        hidden = self.embedding(tokens)
        hidden = hidden + self.attention(hidden, hidden, hidden, need_weights=False)[0]
        return self.rest(hidden.mT)


@pytest.mark.parametrize("curvature", ["gauss_newton", "fisher"])
def test_the_usual_layers_train_and_batch_norm_sees_each_batch_once(curvature, device):
    model = Mixed()
    tokens = torch.randint(12, (640, 5))
    data = tokens, tokens[:, 2] % 3
    optimizer = GradRegNewton(model.parameters(), curvature=curvature)
    reports = train_on_batches(optimizer, entropy_of(model), data, 64, 25)
    assert all(report.solver == "cg" for report in reports)
    assert model.rest[1].num_batches_tracked == 25
    assert entropy_of(model.eval())(*data) < 0.1


def test_a_list_of_closures_takes_the_steps_of_their_sum(float64):
    """Each closure zeroes `.grad` in place. B = I, since the graph's factors are drawn by part."""
    x, y = blobs(256)
    ends = []
    for parts in (1, 2):
        torch.manual_seed(1)
        model = mlp(6, 16, 3)
        optimizer = GradRegNewton(model.parameters(), metric="identity", stochastic=True, **CG)

        def closure(rows, model=model):
            model.zero_grad(set_to_none=False)
            loss = F.cross_entropy(model(x[rows]), y[rows], reduction="sum") / 64
            loss.backward()
            return loss

        for batch in torch.arange(256).split(64):
            optimizer.step([functools.partial(closure, rows) for rows in batch.chunk(parts)])
        ends.append(flat(model))
    torch.testing.assert_close(*ends)


@pytest.mark.parametrize("by_hook", [False, True])
def test_masked_entries_stay_where_they_are(by_hook):
    model = mlp(6, 16, 3)
    weight = model[0].weight
    mask = torch.rand_like(weight) < 0.5
    before = weight.detach().clone()
    if by_hook:
        weight.register_hook(lambda gradient: gradient * mask)

    def closure(x, y):
        model.zero_grad()
        loss = F.cross_entropy(model(x), y)
        loss.backward()
        if not by_hook:
            weight.grad.mul_(mask)
        return loss

    train_on_batches(GradRegNewton(model.parameters(), **CG), closure, blobs(256), 64, 6)
    assert torch.equal(weight[~mask], before[~mask])
    assert (weight != before)[mask].all()


def test_an_error_in_a_product_loses_nothing():
    class Failing:
        fails = False

        def product(self, x, v):
            if self.fails:
                raise KeyError("no product")
            return v

    model = mlp(6, 16, 3)
    data = blobs(256)
    optimizer = GradRegNewton(model.parameters(), curvature=(curvature := Failing()))
    train_on_batches(optimizer, entropy_of(model), data, 64, 3)
    curvature.fails = True
    with nothing_changes(model, optimizer), pytest.raises(KeyError, match="no product"):
        train_on_batches(optimizer, entropy_of(model), data, 64, 1, start=3)


def test_a_run_with_dropout_resumes_bit_for_bit():
    model = Mixed()
    tokens = torch.randint(12, (256, 5))
    data = tokens, tokens[:, 2] % 3
    optimizer = GradRegNewton(model.parameters(), **CG)
    train_on_batches(optimizer, entropy_of(model), data, 64, 5)
    twin = copy.deepcopy(model)
    resumed = GradRegNewton(twin.parameters(), **CG)
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    for own_model, own_optimizer in ((model, optimizer), (twin, resumed)):
        torch.manual_seed(1)
        train_on_batches(own_optimizer, entropy_of(own_model), data, 64, 4, start=5)
    assert_identical(model.state_dict(), twin.state_dict())


@pytest.mark.parametrize(
    "case", ["bfloat16", "autocast", "weight decay", "maximize", "held layer", "unused", "schedule"]
)
def test_it_learns_beside_the_other_features(case):
    dtype = torch.bfloat16 if case == "bfloat16" else torch.float32
    model = mlp(6, 16, 3).to(dtype)
    x, y = blobs(640)
    groups = [{"params": [*model[2].parameters()]}, {"params": [*model[0].parameters()]}]
    groups[1]["lr"] = 0.0 if case == "held layer" else 1.0
    if case == "unused":
        groups[0]["params"].append(nn.Parameter(torch.ones(3)))
    decay = 1e-3 if case == "weight decay" else 0.0
    optimizer = GradRegNewton(groups, weight_decay=decay, maximize=case == "maximize", **CG)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.97 if case == "schedule" else 1)

    def loss(x, y):
        with torch.autocast("cpu", enabled=case == "autocast"):
            value = F.cross_entropy(model(x.to(dtype)).float(), y)
        return -value if case == "maximize" else value

    for step in range(30):
        (report,) = train_on_batches(optimizer, loss, (x, y), 64, 1, step)
        schedule.step()
        assert (report.solver, report.status) == ("cg", "accepted")
    assert abs(loss(x, y)) < (0.3 if case == "held layer" else 0.2)


def test_a_batch_that_is_not_finite_is_skipped():
    model = mlp(6, 16, 3)
    x, y = blobs(256)
    optimizer = GradRegNewton(model.parameters(), **CG)
    train_on_batches(optimizer, entropy_of(model), (x, y), 64, 3)
    with nothing_changes(model, optimizer), pytest.warns(RuntimeWarning, match="NaN"):
        optimizer.step(lambda: entropy_of(model)(x * torch.nan, y))
    assert optimizer.last_step.status == "skipped"
