"""The step from gradients alone against dense answers, and what each of its rules is for."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import blobs, flat, mlp, train_on_batches
from torch_gnr import GradRegNewton
from torch_gnr.mini_batch import tuning
from torch_gnr.mini_batch.factors import DenseFactors, LowRankFactors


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


def test_the_first_step_is_the_papers_with_the_root_of_the_fisher_as_its_metric(float64):
    w, g = torch.randn(9, 4, requires_grad=True), torch.randn(9, 4)
    size, rows = w.detach().norm(), g.square().sum(1) / g.square().sum(1).mean()
    moments = g.T @ g / (g.T @ g).diagonal().mean()
    assert moments.diagonal().min() > tuning.SMALLEST_INPUT
    roots = (moments.diagonal() + 1).sqrt()
    correlations = moments / roots.outer(roots) + (1 + tuning.FACTOR_DAMPING) * torch.eye(4)
    columns = power(correlations, 0.5) * roots.outer(roots).sqrt()
    metric = torch.kron((rows + 1).sqrt().diag(), columns)
    natural = torch.linalg.solve(metric, g.flatten())
    gamma = tuning.LARGEST_FIRST_GAMMA / tuning.WARM_UP_STEPS
    (move,) = fed(GradRegNewton([w]), w, [g])
    torch.testing.assert_close(move.flatten(), -gamma * size * natural / natural.norm())


@pytest.mark.parametrize("kind", [DenseFactors, LowRankFactors])
def test_the_factors_find_the_root_of_a_covariance_with_a_few_strong_directions(float64, kind):
    strong = torch.linalg.qr(torch.randn(100, 3)).Q
    covariance = 0.25 * torch.eye(100) + 25 * strong @ strong.T
    root, out = power(covariance, 0.5), torch.empty(1, 100, 100)
    factors = kind({k: v[None] for k, v in kind.fresh(100, 100, out).items()})
    for step in range(60):
        factors.measure(torch.randn(1, 100, 100) @ root, out, 1 / (step + 1) ** 0.7)
        factors.refresh(1000)
    factors.solve(torch.eye(100)[None], out)
    along = (strong.T @ out[0] @ strong).diagonal().mean() / out[0].diagonal().median()
    damping = tuning.FACTOR_DAMPING
    assert along == pytest.approx(((0.25 + damping) / (25.25 + damping)) ** 0.5, rel=0.3)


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
    for centre, steps in ((30.0, 20), (30.0, 1500), (31.0, 150)):
        for _ in range(steps):
            fed(optimizer, w, [w.detach() - centre + torch.randn(200)])
        gammas.append(optimizer.last_step.gamma)
        distance = (w - centre).abs().mean()
    assert gammas[0] > 2 * tuning.LARGEST_FIRST_GAMMA > 10 * gammas[1]
    assert gammas[2] > 1.5 * gammas[1] and distance < 0.7


def test_an_outlier_moves_no_further_than_a_few_usual_steps():
    w = torch.ones(50, requires_grad=True)
    moves = fed(GradRegNewton([w]), w, [*[torch.ones(50)] * 30, torch.full((50,), 1e6)])
    assert moves[-1].norm() < (1 + tuning.FISHER_SHARE) * moves[-2].norm()


def test_the_means_cancel_an_oscillation():
    w = torch.ones(50, requires_grad=True)
    moves = fed(
        optimizer := GradRegNewton([w]), w, [(-1) ** k * torch.ones(50) for k in range(200)]
    )
    whole = optimizer.last_step.gamma * tuning.VECTOR_SHARE * math.sqrt(50)
    assert moves[-1].norm() < 0.2 * whole


def test_a_larger_model_starts_with_smaller_changes():
    shares = []
    for width in (30, 1500):
        w = torch.randn(width, width, requires_grad=True)
        shares.append(fed(GradRegNewton([w]), w, [torch.randn(width, width)])[0].norm() / width)
    assert shares[1] < 0.02 and shares[1] < shares[0] / 5


def test_gamma_does_not_undo_a_schedule():
    w = torch.ones(50, requires_grad=True)
    optimizer = GradRegNewton([w], lr=0.1)
    fed(optimizer, w, [torch.ones(50)] * 40)
    assert optimizer.last_step.gamma < 1.2 * tuning.LARGEST_FIRST_GAMMA


def test_noise_does_not_grow_the_weights_exponentially():
    w = torch.randn(20, 20, requires_grad=True)
    fed(GradRegNewton([w]), w, torch.randn(2000, 20, 20))
    assert w.std() < 30


def test_noisy_labels_are_fitted_no_worse_than_by_adam_in_a_long_run():
    x = torch.randn(12_000, 10)
    y, errors = torch.bernoulli(x[:, :1].sigmoid()), []
    for make in (GradRegNewton, lambda parameters: torch.optim.Adam(parameters, 1e-3)):
        torch.manual_seed(1)
        model = mlp(10, 64, 64, 1, activation=nn.ReLU)
        optimizer = make(model.parameters())
        for rows in torch.randint(6000, (1500, 64)):
            optimizer.zero_grad()
            F.binary_cross_entropy_with_logits(model(x[rows]), y[rows]).backward()
            optimizer.step()
        errors.append(F.binary_cross_entropy_with_logits(model(x[6000:]), y[6000:]))
    assert errors[0] < 1.01 * errors[1]
