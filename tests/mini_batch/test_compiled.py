"""`torch.compile(optimizer.step)`. The backend runs the captured graphs, and generates no code."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch._dynamo.testing import CompileCounterWithBackend

from tests.support import assert_identical, blobs, flat, mlp
from torch_gnr import GradRegNewton
from torch_gnr.mini_batch import tuning


@pytest.fixture(autouse=True)
def _fresh_compiler():
    yield
    torch.compiler.reset()


def train(model, batches, backend=None, **options):
    optimizer = GradRegNewton(model.parameters(), **options)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(batches))
    step = torch.compile(optimizer.step, backend=backend) if backend else optimizer.step
    for x, y in batches:
        optimizer.zero_grad()
        F.cross_entropy(model(x), y).backward()
        step()
        schedule.step()
    return optimizer, step


def test_a_scheduled_run_takes_the_eager_steps_in_a_few_graphs(monkeypatch):
    monkeypatch.setattr(tuning, "UPDATE_INTERVALS", {4: 8})  # The first layer counts as wide.
    x, y = blobs(44 * 32)
    batches = list(zip(x.double().split(32), y.split(32), strict=True))
    eager = mlp(6, 8, 3).double()
    compiled = copy.deepcopy(eager)
    counter = CompileCounterWithBackend("eager")
    options = dict(weight_decay=0.1, decoupled_weight_decay=True)
    reference, _ = train(eager, batches, **options)
    optimizer, _ = train(compiled, batches, counter, **options)

    # With an adaptation of γ, with a wide layer's update too, and with neither.
    if torch.__version__ >= "2.14":  # An older compiler breaks the step into many graphs.
        assert counter.frame_count == 3
    torch.testing.assert_close(flat(compiled), flat(eager), rtol=1e-7, atol=1e-9)
    wanted = reference.last_step.relative_steps
    assert optimizer.last_step.relative_steps == pytest.approx(wanted)


def test_a_gradient_that_is_not_finite_is_masked_and_reported_at_once():
    x, y = blobs(9 * 32)
    model = mlp(6, 3)
    optimizer, step = train(model, list(zip(x.split(32), y.split(32), strict=True)), "aot_eager")
    optimizer.param_groups[0]["lr"] = 1.0

    def tensors():
        state = [v for entry in optimizer.state.values() for v in entry.values()]
        return [flat(model), *(v.clone() for v in state if torch.is_tensor(v))]

    before = tensors()
    model[0].bias.grad[0] = torch.nan
    with pytest.warns(RuntimeWarning, match="NaN or infinity"):
        step()
    assert optimizer.last_step.status == "skipped"
    assert_identical(tensors(), before)


def test_a_compiled_step_takes_a_closure_eagerly():
    x, y = blobs(64)
    model = mlp(6, 8, 3)
    counter = CompileCounterWithBackend("eager")
    step = torch.compile(GradRegNewton(model.parameters()).step, backend=counter)
    losses = [step(lambda: F.cross_entropy(model(x), y)) for _ in range(5)]
    assert losses[-1] < losses[0] / 2
    assert counter.frame_count == 0
