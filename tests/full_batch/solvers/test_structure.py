"""Separate fits and sparse Jacobians, against dense matrices and SciPy."""

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from torch import nn

from tests.support import columns, flat, minimized, point_of, run
from torch_gnr import GradRegNewton
from torch_gnr.full_batch.curvatures.patterns import SparsityFinder

pytestmark = pytest.mark.usefixtures("float64")


def leaves(*tensors):
    return [tensor.clone().requires_grad_() for tensor in tensors]


def decays(count=36):
    t = torch.linspace(0, 2000, 12)
    truth = torch.tensor([300, 5e-4]) + torch.tensor([1200, 2e-3]) * torch.rand(count, 2)
    y = truth[:, :1] * (-t * truth[:, 1:]).exp() + 5 * torch.randn(count, 12)
    return t, y, torch.tensor([800, 1e-3]).repeat(count, 1)


def by_scipy(t, y, start, bounds=(-np.inf, np.inf)):
    def one(row, first):
        residual = lambda v: v[0] * np.exp(-t.cpu().numpy() * v[1]) - row  # noqa: E731
        return least_squares(
            residual, first, bounds=bounds, x_scale=first, ftol=1e-14, xtol=1e-14
        ).x

    return torch.tensor(np.array([*map(one, y.cpu().numpy(), start.cpu().numpy())]))


def written_as(kind, t, y, start):
    """The parameters, their residuals, and a function that gives them as rows."""
    if kind == "several tensors":
        a, k = p = leaves(*start.T)
        return p, lambda: a[:, None] * (-t * k[:, None]).exp() - y, lambda: torch.stack(p, 1)
    if kind == "maps, time first":
        a, k = p = leaves(*start.T.reshape(2, 6, 6))
        residuals = lambda: a * (-t[:, None, None] * k).exp() - y.T.view(-1, 6, 6)  # noqa: E731
        return p, residuals, lambda: torch.stack(p, 2).view(-1, 2)
    if kind == "columns":
        (p,) = leaves(start.T.contiguous())
        return [p], lambda: p[0, :, None] * (-t * p[1, :, None]).exp() - y, lambda: p.T
    (p,), order = leaves(start), torch.randperm(y.numel())
    if kind == "looked up":
        fit, times, values = order // len(t), t[order % len(t)], y.flatten()[order]
        return [p], lambda: p[fit, 0] * (-times * p[fit, 1]).exp() - values, lambda: p
    if kind == "a product":
        basis = torch.stack([0 * t, -t])
        return [p], lambda: p[:, :1] * (p @ basis).exp() - y, lambda: p
    return [p], lambda: p[:, :1] * (-t * p[:, 1:]).exp() - y, lambda: p


@pytest.mark.parametrize(
    "kind", ["rows", "columns", "several tensors", "maps, time first", "looked up", "a product"]
)
def test_separate_fits_end_where_scipy_does(kind):
    parameters, residuals, rows = written_as(kind, *(problem := decays()))
    _, optimizer = minimized(parameters, lambda: residuals().square().mean(), 15)
    assert (optimizer.stop_reason, optimizer.last_step.solver) == ("converged", "direct")
    torch.testing.assert_close(rows().detach(), by_scipy(*problem), rtol=1e-6, atol=0)


def test_with_bounds():
    (p,), residuals, _ = written_as("rows", *(problem := decays()))
    box = torch.tensor([500, 8e-4]), torch.tensor([1200, 2e-3])
    minimized([p], lambda: residuals().square().sum(), 15, bounds=box)
    right = by_scipy(*problem, [side.cpu().numpy() for side in box])
    torch.testing.assert_close(p.detach(), right, rtol=1e-6, atol=0)
    assert all((p == side).any(0).all() for side in box)


def test_a_hopeless_fit_changes_no_step_of_the_others():
    (t, y, start), ends = decays(), []
    for first in (y[0].clone(), 1e9 * (t == t[-1]) - 1e3):
        y[0] = first
        (p,), residuals, _ = written_as("rows", t, y, start)
        run(GradRegNewton([p]), lambda r=residuals: r().square().sum(), 8)
        ends.append(p.detach()[1:])
    torch.testing.assert_close(*ends, rtol=1e-7, atol=0)


def test_a_fit_whose_trial_is_nan_does_not_reject_the_others():
    (p,), y = leaves(torch.ones(30, 1)), torch.ones(30, 4) + 0.1
    y[0] = -30
    run(GradRegNewton([p]), lambda: (p.log() + 1 - y).square().sum(), 4)
    assert 0 < p[0] < 1
    torch.testing.assert_close(p.detach()[1:], torch.tensor(0.1).exp().expand(29, 1))


def test_a_run_of_separate_fits_resumes_exactly():
    (p,), residuals, _ = written_as("looked up", *decays())
    first, second = GradRegNewton([p]), GradRegNewton([p])
    run(first, loss := lambda: residuals().square().sum(), 2)
    second.load_state_dict(first.state_dict())
    middle = p.detach().clone()
    wanted = run(first, loss, 2)
    p.data.copy_(middle)
    assert run(second, loss, 2) == wanted


def coupled(kind):
    """Parameters, and the residuals as a function of them."""
    first, second = torch.randint(40, (2, 300))
    if kind == "distances":
        second, truth = (first + 1 + second % 39) % 40, torch.randn(40, 2)
        lengths = lambda x: (x[first] - x[second]).norm(dim=1)  # noqa: E731
        wanted = lengths(truth) + 0.01 * torch.randn(300)
        return leaves(truth + 0.1 * torch.randn(40, 2)), lambda x: lengths(x) - wanted
    if kind == "shuffled after the lookup":
        order, y = torch.randperm(300), torch.randn(300, 2)
        return leaves(torch.randn(40, 2)), lambda x: (x[first] * x[second].cos())[order] - y
    if kind == "two tables":  # One starts at zero, where the other's slopes vanish.
        y, look = torch.randn(300), nn.functional.embedding

        def residuals(u, v):
            u, v = look(first, u), look(second % 7, v)
            return u[:, 0] * v[:, 0] + u[:, 1] + v[:, 1:].sin().sum(1) - y

        return leaves(torch.zeros(40, 2), torch.randn(7, 3)), residuals
    if kind == "a shared number":
        t, y, start = decays()
        return leaves(start, torch.zeros(())), lambda p, c: p[:, :1] * (-t * p[:, 1:]).exp() + c - y
    return leaves(torch.rand(90)), lambda x: x[:-2] - 2 * x[1:-1] + x[2:] + x[1:-1] ** 3 - 0.1


@pytest.mark.parametrize(
    "kind", ["distances", "shuffled after the lookup", "two tables", "a shared number", "a chain"]
)
def test_the_sparse_curvature_is_the_dense_one(kind):
    (parameters, residuals), pattern = coupled(kind), None
    for _ in range(2):  # The pattern of the first point must serve the second.
        blocks = torch.autograd.functional.jacobian(residuals, tuple(parameters))
        jacobian = torch.cat(
            [b.reshape(-1, p.numel()) for b, p in zip(blocks, parameters, strict=True)], 1
        )
        wanted = 2 * jacobian.T @ jacobian + 0.3 * torch.eye(jacobian.shape[1])
        with point_of(parameters, lambda: residuals(*parameters).square().sum(), 0.3) as point:
            curvature = SparsityFinder().curvature(point, is_opening=False)
            assert curvature.measure(pattern := pattern or curvature.pattern)
            torch.testing.assert_close(columns(curvature.product, point.x), wanted)
            torch.testing.assert_close(curvature.diagonal(), wanted.diagonal())
        assert curvature.pattern.residual_blocks.shape[1] == 2 + (kind == "a chain")
        for p in parameters:
            p.data += 1e-4 * torch.randn_like(p)


def test_lookups_give_the_pattern_without_tracing(monkeypatch):
    (x,), residuals = coupled("distances")
    monkeypatch.delattr("torch_gnr.graph.sparsity.trace_pattern")

    def anchored():
        return residuals(x).square().sum() + (x[0] - 1).square().sum()

    with point_of([x], anchored) as point:
        curvature = SparsityFinder().curvature(point, is_opening=True)
        jacobian = torch.autograd.functional.jacobian(residuals, x).flatten(1)
        wanted = 2 * jacobian.T @ jacobian
        wanted.diagonal()[:2] += 2
        torch.testing.assert_close(columns(curvature.product, point.x), wanted)


def test_a_dense_problem_has_no_pattern():
    (x,) = leaves(torch.rand(90))
    with point_of([x], lambda: (x.cumsum(0).sin() - 0.5).square().sum()) as point:
        assert SparsityFinder().curvature(point, False) is None


@pytest.mark.parametrize("bounds", [None, (-1.0, 1.0)])
def test_a_coupled_fit_ends_where_scipy_does(bounds):
    (x,), residuals = coupled("distances")
    start = x.detach().clamp(-1, 1) if bounds else x.detach().clone()
    start = start + 1e-3 * (torch.rand(40, 2) * -start.sign())  # No two points coincide.
    x.data.copy_(start)
    value, optimizer = minimized([x], lambda: residuals(x).square().sum(), 200, bounds=bounds)
    assert optimizer.last_step.solver == ("cg" if bounds else "direct")
    flat_residuals = lambda v: residuals(torch.tensor(v).view(40, 2)).cpu().numpy()  # noqa: E731
    polished = least_squares(
        flat_residuals, flat([x]).cpu().numpy(), bounds=bounds or (-np.inf, np.inf)
    )
    assert value == pytest.approx(2 * polished.cost, rel=1e-6)


def test_a_coupling_that_appears_later_is_found():
    """Until the hinge is reached, the rows look like separate fits."""
    (p,), y = leaves(torch.zeros(40, 2)), 3 + torch.rand(40, 2)

    def residuals(v):
        return torch.cat([v - y, 3 * (v + v.roll(1, 0) - 4).relu()], 1)

    value, _ = minimized([p], lambda: residuals(p).square().sum(), 30)
    right = least_squares(lambda v: residuals(torch.tensor(v).view(40, 2)).flatten(), np.zeros(80))
    assert value == pytest.approx(2 * right.cost, rel=1e-7)
