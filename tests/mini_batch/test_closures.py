import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import blobs, flat, mlp, nothing_changes, run, train_on_batches
from torch_gnr import GradRegNewton

pytestmark = pytest.mark.usefixtures("device")


def classifier(*hidden, rows=1000, scale=1.0, **options):
    data, model = blobs(rows), mlp(6, *hidden, 3, activation=nn.ReLU)

    def loss(x, y):
        return scale * F.cross_entropy(model(x), y)

    return model, GradRegNewton(model.parameters(), **options), loss, data


@pytest.mark.parametrize("closure", [False, True])
@pytest.mark.parametrize("batch", [32, 333, 4096])
def test_batch_sizes_with_a_short_last_batch(batch, closure):
    _, optimizer, loss, data = classifier(32, rows=max(1000, 2 * batch + 1))
    reports = train_on_batches(optimizer, loss, data, batch, 150, closure=closure)
    assert all(report.stochastic for report in reports)
    assert sum(report.trials for report in reports) < 1.6 * len(reports)
    assert loss(*data) < 0.15  # From 1.1. With 333 rows, every fourth batch is a single one.


@pytest.mark.parametrize(
    "options",
    [
        *({"curvature": name} for name in ("hessian", "fisher", "zero")),
        *({"metric": name} for name in ("identity", "diagonal", "kronecker")),
        *({"solver": name} for name in ("cg", "direct")),
    ],
    ids=str,
)
def test_named_options_are_honoured(options):
    _, optimizer, loss, data = classifier(16, **options)
    report = train_on_batches(optimizer, loss, data, 100, 100)[-1]
    assert report.stochastic
    assert {name: getattr(report, name) for name in options} == options
    assert loss(*data) < 0.2


@pytest.mark.parametrize("forced", [True, False])
def test_the_regime_can_be_forced(forced):
    _, optimizer, loss, data = classifier(16, stochastic=forced)
    reports = train_on_batches(optimizer, loss, data, 1000 if forced else 100, 12)
    assert {report.stochastic for report in reports} == {forced}


def test_the_regime_follows_the_objective():
    _, optimizer, loss, data = classifier(100, 100, weight_decay=1e-3)
    assert train_on_batches(optimizer, loss, data, 100, 30)[-1].stochastic
    assert not train_on_batches(optimizer, loss, data, 1000, 22)[-1].stochastic
    assert not optimizer.state_dict()["state"][0]["exp_avg"].any()
    assert train_on_batches(optimizer, loss, data, 100, 3)[-1].stochastic


@pytest.mark.parametrize("kind", ["dropout", "resampled"])
def test_randomness_inside_a_full_batch_closure(kind):
    model, grid = mlp(1, 32, 32, 1), torch.linspace(-2, 2, 200)[:, None]
    model.insert(4, nn.Dropout(0.05 if kind == "dropout" else 0))

    def closure():
        x = grid if kind == "dropout" else 4 * torch.rand(200, 1) - 2
        return F.mse_loss(model(x), torch.sin(3 * x))

    assert run(GradRegNewton(model.parameters()), closure, 400)[-1].stochastic
    assert F.mse_loss(model.eval()(grid), torch.sin(3 * grid)) < 5e-3


def test_an_equation_on_resampled_points_keeps_full_steps():
    model, grid = mlp(1, 12, 12, 1), torch.linspace(0, 1, 50)[:, None]

    def closure():
        t = torch.rand(300, 1, requires_grad=True)
        (slope,) = torch.autograd.grad(model(t).sum(), t, create_graph=True)
        return (slope - 3 * torch.cos(3 * t)).square().mean() + model(grid[0]).square().sum()

    assert not any(
        report.stochastic for report in run(GradRegNewton(model.parameters()), closure, 30)
    )
    assert (model(grid) - torch.sin(3 * grid)).abs().max() < 1e-4


@pytest.mark.parametrize("kind", ["absolute", "negative"])
def test_losses_without_a_convex_head(kind):
    x, model = torch.randn(2000, 4), mlp(4, 24, 2)
    y = torch.tanh(x[:, 0] - x[:, 1]) + 0.05 * torch.randn(2000)

    def loss(x, y):
        mean, spread = model(x).unbind(1)
        if kind == "absolute":
            return F.l1_loss(mean, y)
        return -torch.distributions.Normal(mean, spread.exp()).log_prob(y).mean()

    train_on_batches(GradRegNewton(model.parameters()), loss, (x, y), 100, 300)
    assert loss(x, y) < (0.06 if kind == "absolute" else -1.2)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_scale_of_the_loss_does_not_matter(float64, scale):
    ends = []
    for factor in (1.0, scale):
        torch.manual_seed(0)
        model, optimizer, loss, data = classifier(16, scale=factor)
        train_on_batches(optimizer, loss, data, 100, 30)
        ends.append(flat(model))
    torch.testing.assert_close(*ends)


def test_it_settles_near_the_optimum_of_a_noisy_badly_scaled_problem():
    x, model = torch.randn(4000, 20) * torch.logspace(-1, 2, 20), nn.Linear(20, 1)
    y = (x / x.std(0)).sum(1, keepdim=True) + torch.randn(4000, 1)
    best = F.mse_loss(x @ torch.linalg.lstsq(x, y).solution, y)
    optimizer = GradRegNewton(model.parameters())
    train_on_batches(optimizer, lambda x, y: F.mse_loss(model(x), y), (x, y), 100, 600)
    assert F.mse_loss(model(x), y) < 1.02 * best


def test_a_long_run_past_zero_loss_stays_there():
    model, optimizer, loss, data = classifier(100, 100, rows=128)
    reports = train_on_batches(optimizer, loss, data, 32, 800)
    assert max(report.loss for report in reports[400:]) < 1e-3
    assert flat(model).abs().max() < 100


def test_hidden_units_that_start_tiny_get_no_huge_weights():
    data, model = blobs(512), mlp(6, 16, 3)
    with torch.no_grad():
        model[0].weight[:8] *= 1e-5
        model[0].bias[:8] = 0
    optimizer = GradRegNewton(model.parameters(), stochastic=True)
    train_on_batches(optimizer, lambda x, y: F.cross_entropy(model(x), y), data, 32, 40)
    assert model[2].weight.abs().max() < 5


def test_a_closure_is_seldom_called_twice_in_a_step():
    (model, optimizer, loss, data), calls = classifier(100, 100), []
    train_on_batches(optimizer, loss, data, 50, 260)
    model.register_forward_hook(lambda *_: calls.append(1))
    train_on_batches(optimizer, loss, data, 50, 200, 260)
    assert len(calls) < 1.05 * 200


def trusting_run():
    model, optimizer, loss, data = classifier(100, 100)
    for step in range(100):
        before = flat(model)
        if not train_on_batches(optimizer, loss, data, 100, 1, step)[0].tested:
            return model, optimizer, loss, data, before
    pytest.fail("Every step was tested.")


def test_a_step_taken_on_trust_is_undone_if_it_led_to_nan():
    model, optimizer, loss, data, before = trusting_run()
    bad = flat(model)
    optimizer.step(lambda: loss(*data) * (math.nan if torch.equal(flat(model), bad) else 1))
    assert optimizer.last_step.tested
    nn.utils.vector_to_parameters(before, model.parameters())
    assert optimizer.last_step.loss == pytest.approx(loss(*data).item(), rel=1e-4)


def test_a_step_taken_on_trust_is_undone_if_it_left_the_domain():
    model, optimizer, loss, data, before = trusting_run()
    bad = flat(model)

    def closure():
        assert not torch.equal(flat(model), bad)
        return loss(*data)

    optimizer.step(closure)
    nn.utils.vector_to_parameters(before, model.parameters())
    assert optimizer.last_step.loss == pytest.approx(loss(*data).item(), rel=1e-4)


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_an_exception_in_an_untested_step_loses_nothing(error):
    model, (x, y) = nn.Sequential(mlp(6, 120, 120), nn.BatchNorm1d(120), mlp(120, 3)), blobs(200)
    optimizer = GradRegNewton(model.parameters())
    train_on_batches(optimizer, lambda x, y: F.cross_entropy(model(x), y), (x, y), 20, 5)

    def closure():
        model(x).sum().backward()
        raise error

    with nothing_changes(model, optimizer), pytest.raises(error):
        optimizer.step(closure)


@pytest.mark.parametrize("options", [{}, {"solver": "cg"}, {"stochastic": True}], ids=str)
@pytest.mark.parametrize("steps", [3, 11])
def test_a_batch_with_a_bad_gradient_is_skipped(options, steps):
    model, (x, y) = nn.Sequential(mlp(6, 120, 120), nn.BatchNorm1d(120), mlp(120, 3)), blobs(200)
    optimizer = GradRegNewton(model.parameters(), **options)
    train_on_batches(optimizer, lambda x, y: F.cross_entropy(model(x), y), (x, y), 20, steps)
    with nothing_changes(model, optimizer), pytest.warns(RuntimeWarning, match="changed nothing"):
        assert optimizer.step(lambda: F.cross_entropy(model(x * math.nan), y)).isnan()
    assert optimizer.last_step.status == "skipped"


@pytest.mark.parametrize(("hidden", "bad"), [((), 1), ((), 9), ((40,), 0), ((40,), 1), ((40,), 9)])
@pytest.mark.filterwarnings("error")
def test_a_batch_whose_labels_are_all_ignored_is_survived(hidden, bad):
    _, optimizer, loss, (x, y) = classifier(*hidden)
    labels = y.index_fill(0, torch.arange(50 * bad, 50 * bad + 50), -100)
    reports = train_on_batches(optimizer, loss, (x, labels), 50, 100)
    assert math.isnan(reports[bad].loss) and all(report.stochastic for report in reports[3:])
    assert loss(x, y) < 0.2


def test_no_step_on_mini_batches_leaves_fused_attention():
    layer, x, fused = nn.Linear(8, 24), torch.randn(12, 1, 2, 16, 8), []

    def loss(x):
        fused.append(torch.backends.cuda.flash_sdp_enabled())
        return F.scaled_dot_product_attention(*layer(x[0]).chunk(3, -1)).square().mean()

    train_on_batches(GradRegNewton(layer.parameters()), loss, (x,), 1, 12)
    assert len(fused) > 12 and all(fused)


def test_a_closure_that_returns_nothing_still_reports_its_loss():
    _, optimizer, loss, (x, y) = classifier(16)
    for rows in torch.arange(400).split(20):
        wanted = loss(x[rows], y[rows]).item()
        assert optimizer.step(lambda rows=rows: loss(x[rows], y[rows]).backward()) == wanted
        assert optimizer.last_step.loss == pytest.approx(wanted)


def test_a_trial_halves_gamma_on_a_cliff_and_later_ones_double_it_back():
    model, optimizer, loss, data = classifier(100, 100, stochastic=True)
    start = flat(model)

    def cliff():
        moved = nn.utils.parameters_to_vector(model.parameters()) - start
        return loss(*data) + 1e3 * F.relu(moved.norm() / start.norm() - 0.05)

    optimizer.step(cliff)
    first = optimizer.last_step
    assert first.trials > 2 and (flat(model) - start).norm() < 0.051 * start.norm()
    later = train_on_batches(optimizer, loss, data, 100, 5)
    assert max(report.gamma for report in later) > 2 * first.gamma


@pytest.mark.parametrize(("classes", "is_slow"), [(2, True), (5, True), (200, False)])
@pytest.mark.parametrize("second_rate", [1.0, 0.99])
def test_a_small_new_head_starts_slowly_unless_lr_has_a_schedule(classes, is_slow, second_rate):
    model, x, y = mlp(100, 50, classes), torch.randn(400, 100), torch.randint(classes, (400,))
    optimizer = GradRegNewton(model.parameters(), stochastic=True)
    for rate in (1.0, second_rate):
        optimizer.param_groups[0]["lr"] = rate
        optimizer.step(lambda: F.cross_entropy(model(x), y))
    hidden, _, head, _ = optimizer.last_step.relative_steps
    assert (head < 0.1 * hidden) == (is_slow and second_rate == 1)


@pytest.mark.parametrize("repeats", [2, 4, 8])
def test_several_steps_on_each_batch_are_not_taken_for_a_full_batch(repeats):
    _, optimizer, loss, (x, y) = classifier(32)
    first, *others = zip(x[:400].split(40), y[:400].split(40), strict=True)
    train_on_batches(optimizer, loss, first, 40, repeats)  # So far it may well be a full batch.
    for batch in others:
        reports = train_on_batches(optimizer, loss, batch, 40, repeats)
        assert all(report.stochastic for report in reports)


@pytest.mark.parametrize("hidden", [(), (32,)])
@pytest.mark.parametrize("batch", [50, 1000])
def test_a_large_constant_in_the_loss_does_not_decide_the_regime(hidden, batch):
    _, optimizer, loss, data = classifier(*hidden)
    reports = train_on_batches(optimizer, lambda x, y: loss(x, y) + 1e6, data, batch, 30)
    assert {report.stochastic for report in reports[10:]} == {batch == 50}


def test_full_batch_steps_on_a_first_batch_that_was_only_repeated_are_undone():
    """Twenty rows of noise are fitted at once, which raises the loss on the next ones."""
    model = mlp(10, 40, 1)
    x, y = torch.randn(2, 20, 10), torch.randn(2, 20, 1)
    optimizer = GradRegNewton(model.parameters())

    def on_batch(number):
        return lambda: F.mse_loss(model(x[number]), y[number])

    run(optimizer, on_batch(0), 1)
    before_the_fit = flat(model)
    reports = run(optimizer, on_batch(0), 8)
    assert not any(report.stochastic for report in reports)
    fitted = flat(model)
    assert run(optimizer, on_batch(1), 1)[0].stochastic
    assert (flat(model) - before_the_fit).norm() < 0.5 * (fitted - before_the_fit).norm()
