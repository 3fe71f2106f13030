"""What can be checked about GPUs without one."""

import contextlib
import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from benchmarks.support.synchronisations import SynchronisationCounter
from tests.support import blobs, mlp, point_of, run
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
    with SynchronisationCounter() as counter:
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


def test_a_simulated_device():
    """It needs a process of its own, because a backend cannot be unregistered."""
    command = [sys.executable, "-m", "tests.simulated_runs"]
    found = json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1], timeout=250))
    assert found.pop("rejects mixed devices") and found.pop("rejects float64")
    assert found.pop("reads by step") == [[0] * 7 + [2]] * 2
    assert found.pop("a NaN batch") == {"warnings": 1, "changed": False, "status": "skipped"}
    assert found.pop("scale after leaving the domain") > 0
    assert found.pop("the optimum of binary_cross_entropy") == pytest.approx(0.99, abs=1e-3)
    assert found.pop("launches in an ordinary step") < 75
    replaced = found.pop("attention's linear calls")
    assert replaced == 2 * hasattr(torch.overrides, "redispatch_function")
    assert len(found) > 10
    for name, (first, there, here) in found.items():
        assert there < first and there == pytest.approx(here, rel=0.05, abs=1e-3), name


def test_the_biases_of_a_fused_recurrent_cell_belong_to_its_layers():
    class ThnnFusedLstmCell(torch.autograd.Function):
        """It has the name and the operands of CUDA's node."""

        @staticmethod
        def forward(ctx, inputs, hidden, state, input_bias, hidden_bias):
            return inputs + hidden + state + input_bias + hidden_bias

        @staticmethod
        def backward(ctx, gradient):
            return gradient, gradient, gradient, gradient.sum(0), gradient.sum(0)

    cell, x = nn.LSTMCell(2, 1), torch.randn(5, 2)

    def closure():
        gates = x @ cell.weight_ih.t(), x[:, :1] @ cell.weight_hh.t()
        return ThnnFusedLstmCell.apply(*gates, x[:, :1], cell.bias_ih, cell.bias_hh).square().sum()

    with point_of(cell.parameters(), closure) as point:
        pairs = {use.weight.slot.index: use.bias.slot.index for use in point.recording.layers.uses}
    assert pairs == {0: 2, 1: 3}
