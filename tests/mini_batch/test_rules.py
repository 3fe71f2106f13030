"""The step from gradients alone against dense answers, and what each of its rules is for."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import blobs, flat, mlp, train_on_batches
from torch_gnr import GradRegNewton
from torch_gnr.mini_batch import factors, tuning
from torch_gnr.mini_batch.learning import is_untrained
from torch_gnr.mini_batch.shards import Part, together


def power(matrix, exponent):
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def fed(optimizer, parameter, gradients):
    """The move that each gradient causes."""
    moves = []
    for gradient in gradients:
        before, parameter.grad = parameter.detach().clone(), gradient.clone()
        optimizer.step()
        moves.append(parameter.detach() - before)
    return moves


def inverse_of(moments, exact=False):
    """The manual's formula for one side at the first step, where the unseen part is 1."""
    moments = moments / moments.diagonal().mean()
    assert tuning.WEIGHT < moments.diagonal().min() < moments.diagonal().max() < 5
    roots, one = (moments.diagonal() + tuning.DAMPING + 1).sqrt(), torch.eye(len(moments))
    correlations = moments / roots.outer(roots)
    exponent, stiffness = (1, 0.67) if exact else (tuning.GRADIENT_POWER, 1)
    level = 1 + tuning.WEAK_LEVEL + stiffness * tuning.STIFF_SHARE * correlations.trace()
    return power(correlations + level * one, -exponent) / roots.outer(roots).sqrt()


def test_without_a_closure_both_factors_come_from_the_gradient(float64):
    w, g = torch.randn(9, 6, requires_grad=True), torch.randn(9, 6)
    natural = torch.kron(inverse_of(g @ g.T), inverse_of(g.T @ g)) @ g.flatten()
    wanted = -tuning.FIRST_GAMMA * w.detach().norm() * natural / natural.norm()
    (move,) = fed(GradRegNewton([w]), w, [g])
    torch.testing.assert_close(move.flatten(), wanted)


def test_with_a_closure_they_are_those_of_the_gauss_newton_matrix(float64):
    """With one output, the sampled signs drop out, and autograd gives the factors exactly."""
    first, rest = nn.Linear(6, 9, bias=False), nn.Sequential(nn.Tanh(), nn.Linear(9, 1))
    nn.init.uniform_(rest[1].weight, 0.2, 0.3)
    x, y, before = torch.randn(200, 6), torch.randn(200, 1), first.weight.detach().clone()
    (rows,) = torch.autograd.grad(rest(hidden := first(x)).sum(), hidden)
    (g,) = torch.autograd.grad(F.mse_loss(rest(first(x)), y), first.weight)
    natural = inverse_of(rows.T @ rows, exact=True) @ g @ inverse_of(x.T @ x, exact=True)
    optimizer = GradRegNewton([first.weight, *rest.parameters()], stochastic=True)
    optimizer.step(lambda: F.mse_loss(rest(first(x)), y))
    bold = tuning.BOLDNESS * tuning.FIRST_GAMMA / (1 + 1 / tuning.BOLD_STEPS) ** 2
    length = bold * before.norm() / 2 ** (optimizer.last_step.trials - 1)
    torch.testing.assert_close(first.weight - before, -length * natural / natural.norm())


def test_an_unknown_loss_gives_the_empirical_fisher_matrix_and_no_bold_start(float64):
    first, rest = nn.Linear(6, 9, bias=False), nn.Sequential(nn.Tanh(), nn.Linear(9, 1))
    nn.init.uniform_(rest[1].weight, 0.2, 0.3)
    x, before = torch.randn(200, 6), first.weight.detach().clone()
    rows, g = torch.autograd.grad(rest(hidden := first(x)).sin().mean(), [hidden, first.weight])
    natural = inverse_of(rows.T @ rows) @ g @ inverse_of(x.T @ x)
    optimizer = GradRegNewton([first.weight, *rest.parameters()], stochastic=True)
    optimizer.step(lambda: rest(first(x)).sin().mean())
    length = tuning.FIRST_GAMMA * before.norm() / 2 ** (optimizer.last_step.trials - 1)
    torch.testing.assert_close(first.weight - before, -length * natural / natural.norm())


@pytest.mark.parametrize("rank", [8, 100])
def test_a_factor_inverts_a_covariance_with_a_few_strong_directions(float64, rank):
    strong = torch.linalg.qr(torch.randn(100, 3).sign()).Q
    root = power(0.25 * torch.eye(100) + 25 * strong @ strong.T, 0.5)
    shapes = factors.shapes(100, rank).items()
    factor = factors.from_tensors({k: factors.fresh(k, s, root)[None] for k, s in shapes}, Part())
    for step in range(60):
        (moments,) = together([factor.moments(root @ torch.randn(1, 100, 100))])
        factor.blend(moments, 1 / (step + 1) ** 0.7)
        factor.invert(factors.Inversion(0, tuning.DAMPING), over_inputs=True)
    inverse = together([factor.solve(torch.eye(100)[None])])[0][0]
    along = (strong.T @ inverse @ strong).diagonal().mean() / inverse.diagonal().median()
    damping = tuning.WEAK_LEVEL * (1 + tuning.DAMPING) + 100 * tuning.STIFF_SHARE
    assert along == pytest.approx((0.25 + damping) / (25.25 + damping), rel=0.15)


@pytest.mark.parametrize("closure", [False, True])
def test_adding_a_constant_to_the_loss_changes_nothing(float64, closure):
    ends = []
    for constant in (0.0, -0.5, 40.0):
        torch.manual_seed(0)
        model, data = mlp(6, 16, 3), blobs(300)
        optimizer = GradRegNewton(model.parameters())
        train_on_batches(
            optimizer,
            lambda x, y, m=model, c=constant: F.cross_entropy(m(x), y) + c,
            data,
            30,
            50,
            closure=closure,
        )
        ends.append(flat(model))
    torch.testing.assert_close(ends[1:], [ends[0]] * 2)


def test_gamma_grows_on_a_slope_falls_in_noise_and_recovers_when_the_objective_drifts():
    w = torch.zeros(200, requires_grad=True)
    optimizer, gammas = GradRegNewton([w]), []
    for centre, steps in ((30.0, 20), (30.0, 1500), (31.0, 250)):
        for _ in range(steps):
            fed(optimizer, w, [w.detach() - centre + torch.randn(200)])
            gammas.append(optimizer.last_step.gamma)
    assert gammas[19] > 2 * tuning.FIRST_GAMMA > 10 * gammas[1519]
    assert max(gammas[1520:]) > 1.5 * gammas[1519] and (w - 31).abs().mean() < 0.7


def test_gamma_stays_up_in_a_valley_and_not_in_mere_noise():
    """Both gradients keep their length. Only one of them answers to where the steps lead."""

    def last_gamma(stiffness):
        torch.manual_seed(0)
        w = torch.ones(2000, requires_grad=True)
        optimizer = GradRegNewton([w])
        for _ in range(400):
            fed(optimizer, w, [stiffness * (w.detach() - 1) + torch.randn(2000)])
        return optimizer.state[w]["gamma"]

    assert last_gamma(10.0) > 2.5 * last_gamma(0.0)


def test_weight_decay_reaches_a_row_that_gets_no_gradient():
    """As of a dead unit, which can come back to life once it is near zero."""
    w = torch.randn(16, 30, requires_grad=True)
    optimizer, before = GradRegNewton([w], weight_decay=1e-3), w[0].norm().item()
    fed(optimizer, w, torch.randn(200, 16, 30) * (torch.arange(16) > 0)[:, None])
    assert w[0].norm() < 0.8 * before


def test_a_drawn_bias_starts_halfway_between_a_trained_one_and_one_of_zero():
    def first_change(start, inputs):
        w, b = torch.randn(50, inputs, requires_grad=True), start.clone().requires_grad_()
        return fed(GradRegNewton([w, b]), b, [torch.ones(50)])[0].norm().item()

    small = 0.02 * torch.randn(50).sign()  # In PyTorch's range for 1,000 inputs, and not for 9,000.
    trained, zero = first_change(small, 9000), first_change(0 * small, 1000)
    assert first_change(small, 1000) == pytest.approx((trained * zero) ** 0.5, rel=1e-4)
    assert zero > 100 * trained


def test_an_outlier_moves_no_further_than_a_few_usual_steps():
    w = torch.ones(50, requires_grad=True)
    moves = fed(GradRegNewton([w]), w, [*[torch.ones(50)] * 30, torch.full((50,), 1e6)])
    assert moves[-1].norm() < (1 + tuning.FISHER_SHARE) * moves[-2].norm()


def test_steps_shrink_as_the_gradient_vanishes():
    """Without κ they would keep over half of their length."""
    w = torch.ones(50, requires_grad=True)
    moves = fed(GradRegNewton([w]), w, [*[torch.ones(50)] * 30, *[torch.full((50,), 1e-3)] * 15])
    assert moves[-1].norm() < 0.05 * moves[29].norm()


def test_one_input_in_large_units_does_not_stop_the_others_from_learning():
    """Unless it is scaled down, the loss stays at 0.97 of its first value."""
    x, model = torch.randn(2000, 200), nn.Linear(200, 4)
    y = x[:, 1:] @ torch.randn(199, 4) / 14
    x[:, 0] *= 1e3
    nn.init.zeros_(model.weight)
    optimizer = GradRegNewton(model.parameters())
    train_on_batches(optimizer, lambda x, y: F.mse_loss(model(x), y), (x, y), 100, 150, 0, False)
    assert F.mse_loss(model(x), y) < 0.85


def test_the_means_cancel_an_oscillation():
    w = torch.ones(50, requires_grad=True)
    moves = fed(GradRegNewton([w]), w, [(-1) ** k * torch.ones(50) for k in range(300)])
    assert moves[-1].norm() < 1e-2 * moves[0].norm()


def test_the_first_gamma_follows_a_layers_width_and_not_its_company():
    def first_change(width, company=()):
        w = torch.randn(width, width, requires_grad=True)
        return fed(GradRegNewton([w, *company]), w, [torch.randn_like(w)])[0].norm().item() / width

    company = [torch.randn(1000, 1000, requires_grad=True)]
    assert first_change(60, company) == pytest.approx(first_change(60), rel=0.05)
    assert first_change(1024) == pytest.approx(first_change(512) / 2**0.5, rel=0.05)


def test_new_weights_are_told_from_trained_ones_and_from_points():
    new = [nn.Linear(64, 64), nn.Linear(2, 64), nn.Linear(500, 2), nn.Embedding(900, 8)]
    assert all(is_untrained(layer.weight.detach(), False) for layer in new)
    assert is_untrained(torch.zeros(8, 8), False) and is_untrained(torch.ones(8, 1), True)
    trained = torch.randn(64, 64) + 0.4 * torch.randn(64, 2) @ torch.randn(2, 64)
    uneven = torch.randn(256, 256) * (1 + 0.1 * torch.randn(256, 1))
    assert is_untrained(nn.Embedding(50, 256, padding_idx=0).weight.detach(), False)
    others = [
        trained,
        uneven,
        uneven.T,
        torch.rand(300, 2),
        2 * torch.rand(300, 3) - 1,
        torch.randn(300, 3),
    ]
    assert not any(is_untrained(matrix, False) for matrix in others)


def test_gamma_does_not_undo_a_schedule():
    w = torch.ones(50, requires_grad=True)
    optimizer = GradRegNewton([w], lr=0.1)
    fed(optimizer, w, [torch.ones(50)] * 40)
    assert optimizer.last_step.gamma < 1.2 * tuning.FIRST_GAMMA


def test_gamma_stays_small_where_the_script_clamps_the_weights():
    """As for a Wasserstein critic. Its gradient never turns, so γ would grow without end."""
    w = nn.Parameter(0.01 * torch.randn(8, 8))
    optimizer = GradRegNewton([w])
    for _ in range(400):
        w.grad = torch.ones_like(w)
        optimizer.step()
        w.data.clamp_(-0.01, 0.01)
    assert optimizer.last_step.gamma < 0.2


def test_noise_does_not_keep_growing_the_weights():
    w = torch.randn(20, 20, requires_grad=True)
    fed(optimizer := GradRegNewton([w]), w, torch.randn(200, 20, 20))
    early = w.std().item()
    fed(optimizer, w, torch.randn(1800, 20, 20))
    assert w.std() < 1.25 * early < 2.5


def test_on_noisy_labels_the_best_point_of_a_run_is_as_good_as_adams():
    x = torch.randn(12_000, 10)
    y, errors = torch.bernoulli(x[:, :1].sigmoid()), {}
    for make in (GradRegNewton, lambda parameters: torch.optim.Adam(parameters, 1e-3)):
        torch.manual_seed(1)
        model = mlp(10, 64, 64, 1, activation=nn.ReLU)
        optimizer = make(model.parameters())
        for step, rows in enumerate(torch.randint(6000, (400, 64))):
            optimizer.zero_grad()
            F.binary_cross_entropy_with_logits(model(x[rows]), y[rows]).backward()
            optimizer.step()
            if step % 10 == 0:
                error = F.binary_cross_entropy_with_logits(model(x[6000:]), y[6000:]).item()
                errors[make] = min(error, errors.get(make, error))
    ours, adams = errors.values()
    assert ours < 1.02 * adams


def test_a_penalty_pulls_from_the_first_step_where_the_gradient_is_zero():
    w = torch.ones(20, requires_grad=True)
    (move,) = fed(GradRegNewton([w], l1=0.1), w, [torch.zeros(20)])
    assert (move < 0).all() and (w > 0.9).all()


def test_under_weight_decay_an_input_that_is_always_zero_does_not_take_the_step():
    """It has a gradient from the decay, but it is not an input in small units."""
    x = torch.randn(2000, 8) * (torch.arange(8) > 0)
    y, model = x @ torch.randn(8, 4), nn.Linear(8, 4)
    optimizer = GradRegNewton(model.parameters(), weight_decay=1e-5)
    train_on_batches(optimizer, lambda x, y: F.mse_loss(model(x), y), (x, y), 50, 150, 0, False)
    assert F.mse_loss(model(x), y) < 1e-2
