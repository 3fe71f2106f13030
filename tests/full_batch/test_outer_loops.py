"""An objective that drifts between steps is solved for, and one that is noisy is not."""

import pytest
import torch

from tests.support import run
from torch_gnr import GradRegNewton


@pytest.mark.parametrize("size", [8, 50])
def test_an_augmented_lagrangian_reaches_the_constrained_minimum(float64, size):
    a, b, c, d = (torch.randn(shape) for shape in ((4 * size, size), 4 * size, (3, size), 3))
    system = torch.cat([torch.cat([2 * a.T @ a, c.T], 1), torch.cat([c, torch.zeros(3, 3)], 1)])
    right = torch.linalg.solve(system, torch.cat([2 * a.T @ b, d]))[:size]
    x, multipliers = torch.zeros(size, requires_grad=True), torch.zeros(3)
    optimizer = GradRegNewton([x])

    def loss():
        return (a @ x - b).square().sum() + multipliers @ (gap := c @ x - d) + 25 * gap @ gap

    for _ in range(25):
        optimizer.step(loss)
        multipliers += 50 * (c @ x.detach() - d)
    torch.testing.assert_close(x.detach(), right, atol=1e-7, rtol=0)


def noisy(x):
    return lambda: (x - 1 - torch.randn(len(x))).square().sum()


def test_noise_is_still_taken_for_batches(float64):
    x = torch.zeros(8, requires_grad=True)
    assert all(report.stochastic for report in run(GradRegNewton([x]), noisy(x), 20)[4:])


def test_a_script_for_lbfgs_is_told_so_once(float64):
    x = torch.zeros(8, requires_grad=True)
    with pytest.warns(UserWarning, match="stochastic=False") as caught:
        run(GradRegNewton([x], line_search_fn="strong_wolfe"), noisy(x), 20)
    assert len(caught) == 1
