"""What can be checked about GPUs without one."""

import contextlib

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from benchmarks.synchronisations import Synchronisations
from tests.support import blobs, mlp, run
from torch_gnr import ConjugateGradients, GradRegNewton, losses

OPTIONS = [
    *({"curvature": name} for name in ("auto", "fisher", "hessian", "jacobian_gram", "zero")),
    *({"metric": name} for name in ("identity", "diagonal", "kronecker")),
    *({"solver": name, "l1": l1} for name in ("cg", "direct") for l1 in (0.0, 0.01)),
    *({"search": name} for name in ("function", "gradient", "smoothness")),
    {"stochastic": True, "bounds": (-1, 1)},
    {"weight_decay": 0.1, "lr": 0.5},
]


@pytest.fixture
def hostile_defaults():
    """A tensor made on the default device or dtype cannot be combined with the parameters."""

    def enter():
        torch.set_default_dtype(torch.float16)
        stack.enter_context(torch.device("meta"))

    with contextlib.ExitStack() as stack:
        yield enter
    torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("kind", ["network", "curve"])
def test_defaults_of_device_and_dtype_change_nothing(hostile_defaults, options, kind):
    def problem():
        torch.manual_seed(0)
        x, y = blobs(40)
        if kind == "curve":
            b = torch.tensor([1.0, 0.0], requires_grad=True)
            return [b], lambda: (b[0] * (b[1] * x[:, 0]).exp() - y).square().sum()
        model = nn.Sequential(mlp(6, 8), nn.LayerNorm(8), mlp(8, 3))
        return list(model.parameters()), lambda: F.cross_entropy(model(x), y)

    (first, plain), (second, closure) = problem(), problem()
    wanted = run(GradRegNewton(first, **options), plain, 3)
    hostile_defaults()
    assert run(GradRegNewton(second, **options), closure, 3) == wanted


def count(optimizer, closure):
    run(optimizer, closure, 2)
    with Synchronisations() as counter:
        optimizer.step(closure)
    return counter.count


def test_a_cg_iteration_reads_from_the_device_once():
    a, counts = torch.randn(80, 60) * torch.logspace(0, -2, 60), []
    for iterations in (5, 15):
        x = torch.ones(60, requires_grad=True)
        solver = ConjugateGradients(tolerance=0.0, max_iterations=iterations)
        optimizer = GradRegNewton([x], solver=solver, metric="identity", search="fixed")
        counts.append(count(optimizer, lambda x=x: losses.soft_maximum(a @ x)))
    assert counts[1] - counts[0] == 10
    assert counts[0] - 5 <= 10


def test_a_mini_batch_step_reads_from_the_device_a_few_times():
    model, (x, y) = mlp(6, 12, 12, 3), blobs(500)
    optimizer = GradRegNewton(model.parameters(), stochastic=True)
    run(optimizer, lambda: F.cross_entropy(model(x), y), 10)
    assert min(count(optimizer, lambda: F.cross_entropy(model(x), y)) for _ in range(2)) <= 5
