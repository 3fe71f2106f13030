"""Separate fits whose closure brings its own quadratic models."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch

from torch_gnr import GradRegNewton
from torch_gnr.full_batch.separate_fits import QuadraticModels, SeparateFits

pytestmark = pytest.mark.usefixtures("float64")


class Valleys(SeparateFits):
    """Rosenbrock's function, whose minimum lies at (a, a²) with another a in each fit."""

    max_trials = 200

    def __init__(self, minima):
        self.minima = minima
        self.evaluated = []

    def quadratic_models(self, x, rows, ceilings):
        self.evaluated.append(rows.tolist())
        u, v = x.unbind(1)
        residuals = torch.stack([10 * (v - u**2), self.minima[rows] - u], 1)
        jacobians = torch.tensor([[0.0, 10.0], [-1.0, 0.0]]).repeat(len(x), 1, 1)
        jacobians[:, 0, 0] = -20 * u
        losses = residuals.square().sum(1) / 2
        gradients = (jacobians.mT @ residuals[..., None])[..., 0]
        return QuadraticModels(losses, gradients, jacobians.mT @ jacobians, 1e-24 + 1e-15 * losses)


def solve(problem, start, **options):
    x = torch.tensor(start, requires_grad=True)
    optimizer = GradRegNewton([x], **options)
    optimizer.step(problem)
    return x.detach(), optimizer.last_step


def test_each_fit_reaches_its_minimum_and_is_then_left_alone():
    minima = torch.tensor([1.0, -2.0, 0.5])
    problem = Valleys(minima)
    x, report = solve(problem, [[-1.2, 1.0], [0.0, 0.0], [0.5, 0.25]])
    torch.testing.assert_close(x, torch.stack([minima, minima**2], 1))
    assert report.status == "converged"
    assert sum(2 in rows for rows in problem.evaluated) == 1


def test_bounds_give_scipys_answer():
    low, high = [-2.0, 0.3], [0.4, 2.0]
    bounds = torch.tensor(low), torch.tensor(high)
    x, _ = solve(Valleys(torch.tensor([1.0, -3.0])), [[0.3, 1.0], [-1.0, 1.0]], bounds=bounds)
    for found, start, a in zip(x.cpu(), (0.3, -1.0), (1.0, -3.0), strict=True):
        right = scipy.optimize.least_squares(
            lambda p, a=a: [10 * (p[1] - p[0] ** 2), a - p[0]], [start, 1.0], bounds=(low, high)
        )
        np.testing.assert_allclose(found, right.x, atol=1e-6)


def test_fits_that_run_out_of_trials_are_named_and_no_worse():
    problem = Valleys(torch.tensor([1.0, 1.0]))
    problem.max_trials = 3
    _, report = solve(problem, [[1.0, 1.0], [-1.2, 1.0]])
    assert report.status == "accepted" and problem.unfinished.tolist() == [1]
    assert problem.last_losses[1] < problem.first_losses[1]


def test_a_fit_without_a_finite_model_stays_and_spoils_no_other():
    class Broken(Valleys):
        def quadratic_models(self, x, rows, ceilings):
            found = super().quadratic_models(x, rows, ceilings)
            found.matrices[rows == 0] = math.nan
            return found

    x, _ = solve(Broken(torch.ones(2)), [[-1.2, 1.0]] * 2)
    torch.testing.assert_close(x, torch.tensor([[-1.2, 1.0], [1.0, 1.0]]))
