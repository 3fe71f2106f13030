"""The step from gradients alone against dense answers, and what each of its rules is for."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import blobs, flat, mlp, train_on_batches
from torch_gnr import GradRegNewton
from torch_gnr.mini_batch import factors, tuning
from torch_gnr.mini_batch.adaptation import Adaptation
from torch_gnr.mini_batch.collectives import Shard, run_alone
from torch_gnr.mini_batch.start import looks_random


def fed(optimizer, parameter, gradients):
    """The move that each gradient causes."""
    moves = []
    for gradient in gradients:
        before, parameter.grad = parameter.detach().clone(), gradient.clone()
        optimizer.step()
        moves.append(parameter.detach() - before)
    return moves


def preconditioner_of(moments, damping=2.0, early=2.0):
    """The manual's formula for one side. At the first step, both dampings have an early part."""
    moments = moments / moments.diagonal().mean()
    diagonal = torch.diag((moments.diagonal() + damping) ** -0.25)
    covariance = diagonal @ moments @ diagonal
    covariance = covariance / covariance.diagonal().mean()
    delta = tuning.BASE_DAMPING + tuning.WIDTH_DAMPING * len(moments) + early
    return diagonal @ torch.linalg.inv(torch.eye(len(moments)) + covariance / delta) @ diagonal


def test_without_a_closure_both_factors_come_from_the_gradient(float64):
    w, g = torch.randn(9, 6, requires_grad=True), torch.randn(9, 6)
    columns = preconditioner_of(g.T @ g)
    rows = preconditioner_of(g @ columns @ columns @ g.T, early=2 + tuning.CHANCE_DAMPING / 2)
    natural = torch.kron(rows, columns) @ g.flatten()
    size = w.detach().norm()
    optimizer = GradRegNewton([w])
    (move,) = fed(optimizer, w, [g])
    wanted = -optimizer.last_step.gamma * size * natural / natural.norm()
    torch.testing.assert_close(move.flatten(), wanted)


@pytest.mark.parametrize("is_recognised", [True, False])
def test_with_a_closure_they_come_from_the_graph(float64, monkeypatch, is_recognised):
    """A known loss gives the Gauss-Newton matrix, and any other the empirical Fisher matrix.

    With one output, the sampled signs drop out, and autograd gives the factors exactly.
    """
    monkeypatch.setattr(tuning, "WEIGHT_BESIDE_GRAPH", 0.0)
    first, rest = nn.Linear(6, 9, bias=False), nn.Sequential(nn.Tanh(), nn.Linear(9, 1))
    nn.init.uniform_(rest[1].weight, 0.2, 0.3)
    x, y, before = torch.randn(200, 6), torch.randn(200, 1), first.weight.detach().clone()

    def loss(outputs):
        return F.mse_loss(outputs, y) if is_recognised else outputs.sin().mean()

    outputs = rest(hidden := first(x))
    (rows,) = torch.autograd.grad(outputs.sum() if is_recognised else loss(outputs), hidden)
    (g,) = torch.autograd.grad(loss(rest(first(x))), first.weight)
    row_factor = preconditioner_of(rows.T @ rows, early=2 + tuning.CHANCE_DAMPING / 2)
    natural = row_factor @ g @ preconditioner_of(x.T @ x)
    optimizer = GradRegNewton([first.weight, *rest.parameters()], stochastic=True)
    optimizer.step(lambda: loss(rest(first(x))))
    move = first.weight.detach() - before
    torch.testing.assert_close(move / move.norm(), -natural / natural.norm())


def updated_factor(rank, batches, weight):
    """The dense matrix that a factor applies, after it has seen these batches of samples."""
    width, like = len(batches[0]), batches[0]
    shapes = factors.tensor_shapes(width, rank).items()
    tensors = {name: factors.initial_tensor(name, shape, like)[None] for name, shape in shapes}
    factor = factors.from_tensors(tensors, Shard())
    for step, samples in enumerate(batches):
        moments = run_alone(factor.moments(samples[None]))
        factor.update(moments, factors.UpdateSettings(max(weight, 1 / (step + 1)), 1.0, 0.0))
    return run_alone(factor.precondition(torch.eye(width)[None]))[0]


def with_stiff_directions(count):
    """Three stiff directions of 100, and `count` batches of samples."""
    stiff = torch.linalg.qr(torch.randn(100, 3).sign()).Q
    batches = [0.5 * torch.randn(100, 200) + 5 * stiff @ torch.randn(3, 200) for _ in range(count)]
    return stiff, batches


@pytest.mark.parametrize("rank", [8, 100])
def test_a_factor_inverts_a_covariance_with_a_few_stiff_directions(float64, rank):
    stiff, batches = with_stiff_directions(40)
    wanted = preconditioner_of(0.25 * torch.eye(100) + 25 * stiff @ stiff.T, 1.0, 0.0)
    found = updated_factor(rank, batches, 0.1)
    along = [(stiff.T @ matrix @ stiff).diagonal() for matrix in (found, wanted)]
    torch.testing.assert_close(*along, rtol=0.15, atol=0)
    assert torch.linalg.eigvalsh(found).min() > 0


def test_a_low_rank_factor_finds_new_stiff_directions_in_one_update():
    (_, old), (stiff, new) = with_stiff_directions(20), with_stiff_directions(1)
    before, after = (updated_factor(16, batches, 0.25) for batches in (old, old + new))
    assert (stiff.T @ after @ stiff).trace() < 0.3 * (stiff.T @ before @ stiff).trace()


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
    assert max(gammas[:20]) > 1.5 * gammas[0]
    assert gammas[1519] < gammas[0] / 5
    assert max(gammas[1520:]) > 1.5 * gammas[1519] and (w - 31).abs().mean() < 0.7


def test_gamma_stays_up_in_a_valley_and_not_in_mere_noise():
    """Both gradients keep their length. Only one of them answers to where the steps lead."""

    def last_gamma(stiffness):
        torch.manual_seed(0)
        w = torch.ones(2000, requires_grad=True)
        optimizer = GradRegNewton([w])
        for _ in range(400):
            fed(optimizer, w, [stiffness * (w.detach() - 1) + torch.randn(2000)])
        return Adaptation.from_table(optimizer.state[w]["adaptation"]).gamma

    assert last_gamma(10.0) > 2.5 * last_gamma(0.0)


def test_weight_decay_reaches_a_row_that_gets_no_gradient():
    """As of a dead unit, which can come back to life once it is near zero."""
    w = torch.randn(16, 30, requires_grad=True)
    optimizer, before = GradRegNewton([w], weight_decay=1e-3), w[0].norm().item()
    fed(optimizer, w, torch.randn(200, 16, 30) * (torch.arange(16) > 0)[:, None])
    assert w[0].norm() < 0.8 * before


def test_a_bias_is_new_if_it_lies_in_the_range_of_a_new_layer():
    def first_change(inputs):
        w = torch.randn(50, inputs).div_(inputs**0.5 * 3).requires_grad_()
        b = (0.02 * torch.randn(50).sign()).requires_grad_()
        return fed(GradRegNewton([b, w]), b, [torch.ones(50)])[0].abs().mean().item()

    # PyTorch would draw it for 500 or 1,000 inputs. For 9,000 it must have been trained.
    assert first_change(1000) == pytest.approx(first_change(500), rel=1e-3)
    assert 0 < first_change(9000) < first_change(1000) / 10


def test_an_outlier_moves_no_further_than_a_few_usual_steps():
    def last_move(size):
        w = torch.ones(50, requires_grad=True)
        return fed(GradRegNewton([w]), w, [*[torch.ones(50)] * 30, torch.full((50,), size)])[-1]

    assert last_move(1e6).norm() < 3.1 * last_move(1.0).norm()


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
    x[:, 0] = 0  # Its own weight swings, which says nothing of the others.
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


def test_trained_tensors_warm_up_in_a_wide_model_and_not_in_a_narrow_one():
    def growth(width):
        gain = torch.linspace(1, 2, 20, requires_grad=True)
        layer = torch.rand(width, width, requires_grad=True)
        optimizer, gammas = GradRegNewton([gain, layer]), []
        for step in range(10):  # These gradients give the test no reason to raise γ.
            fed(optimizer, gain, [(-1) ** step * torch.ones(20)])
            gammas.append(optimizer.last_step.gamma)
        return gammas[-1] / gammas[0]

    assert growth(600) > 5 and growth(20) < 1


def test_new_weights_are_told_from_trained_ones_and_from_points():
    new = [nn.Linear(64, 64), nn.Linear(2, 64), nn.Linear(500, 2), nn.Embedding(900, 8)]
    assert all(looks_random(layer.weight.detach()) for layer in new)
    trained = torch.randn(64, 64) + 0.4 * torch.randn(64, 2) @ torch.randn(2, 64)
    uneven = torch.randn(256, 256) * (1 + 0.1 * torch.randn(256, 1))
    assert looks_random(nn.Embedding(50, 256, padding_idx=0).weight.detach())
    others = [
        trained,
        uneven,
        uneven.T,
        torch.rand(300, 2),
        2 * torch.rand(300, 3) - 1,
        torch.randn(300, 3),
    ]
    assert not any(looks_random(matrix) for matrix in others)


def test_gamma_does_not_undo_a_schedule():
    def last_gamma(lr):
        w = torch.ones(50, requires_grad=True)
        optimizer = GradRegNewton([w], lr=lr)
        fed(optimizer, w, [torch.ones(50)] * 15)
        return optimizer.last_step.gamma

    assert last_gamma(0.1) < 0.5 * last_gamma(1.0)


def test_gamma_stays_small_where_the_script_clamps_the_weights():
    """As for a Wasserstein critic. Its gradient never turns, so γ would grow without end."""
    w = nn.Parameter(0.01 * torch.randn(8, 8))
    optimizer = GradRegNewton([w])
    gammas = []
    for _ in range(400):
        w.grad = torch.ones_like(w)
        optimizer.step()
        w.data.clamp_(-0.01, 0.01)
        gammas.append(optimizer.last_step.gamma)
    assert gammas[-1] < gammas[200] < gammas[100] < 1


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
