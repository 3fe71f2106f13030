"""Runs on a GPU, held against the same runs on the CPU."""

import contextlib
import copy
import io

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import assert_identical, blobs, flat, mlp, train_on_batches
from torch_gnr import GradRegNewton, curve_fit

BATCH = 64


def wide():
    """It has dense factors, low-rank ones, and a layer whose factors are updated in the step."""
    tokens = nn.Linear(6, 8 * 32), nn.Unflatten(1, (8, 32))
    hidden = mlp(32, 288, 288, 16, activation=nn.ReLU)
    return nn.Sequential(*tokens, *hidden, nn.Flatten(), nn.Linear(8 * 16, 3))


def wide_on_few_rows():
    """Its wide layer has a gradient of low rank, and so uses only a part of its factors."""
    return mlp(6, 288, 288, 16, 3)


def convolutional():
    image = nn.Linear(6, 36), nn.Unflatten(1, (1, 6, 6))
    features = nn.Conv2d(1, 16, 3, bias=False), nn.BatchNorm2d(16), nn.Tanh(), nn.Flatten()
    return nn.Sequential(*image, *features, nn.Linear(256, 3))


def attention():
    layer = nn.TransformerEncoderLayer(16, 2, 32, 0.0, "gelu", batch_first=True)
    tokens = nn.Linear(6, 64), nn.Unflatten(1, (4, 16))
    return nn.Sequential(*tokens, layer, nn.Flatten(), nn.Linear(64, 3))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = nn.LSTM(2, 12, batch_first=True)
        self.head = nn.Linear(12, 3)

    def forward(self, x):
        return self.head(self.cell(x.view(-1, 3, 2))[0][:, -1])


class Training:
    """The same model and data on any device."""

    def __init__(self, make, device, dtype=torch.float64, **options):
        torch.manual_seed(0)
        self.model = make().to(device, dtype)
        x, y = blobs(16 * BATCH)
        self.data = x.to(device, dtype), y.to(device)
        self.optimizer = GradRegNewton(self.model.parameters(), **options)
        self.steps = 0

    def loss(self, x, y):
        outputs = self.model(x)
        return F.cross_entropy(outputs.float() if outputs.itemsize < 4 else outputs, y)

    def train(self, steps, closure=False, batch=BATCH):
        """Return the loss on all the data at the end."""
        train_on_batches(self.optimizer, self.loss, self.data, batch, steps, self.steps, closure)
        self.steps += steps
        with torch.no_grad():
            return self.loss(*self.data).item()

    def backward(self):
        """Leave the next batch's gradient in `.grad`, at the same address as before."""
        self.optimizer.zero_grad(set_to_none=False)
        self.loss(*(part.split(BATCH)[self.steps % 16] for part in self.data)).backward()
        self.steps += 1


@contextlib.contextmanager
def no_waits():
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


@pytest.mark.parametrize("closure", [False, True])
@pytest.mark.parametrize("make", [wide, wide_on_few_rows, convolutional, attention, Recurrent])
def test_mini_batch_steps(gpu, make, closure):
    there, here = (Training(make, device, weight_decay=1e-4) for device in (gpu, "cpu"))
    first = here.train(0)
    wanted = here.train(40, closure)
    # The CPU's fused kernels hide some layers from a closure's measurement that CUDA's show.
    assert there.train(40, closure) == pytest.approx(wanted, rel=0.3 if closure else 1e-3)
    assert wanted < first / 2


@pytest.mark.parametrize("curvature", ["gauss_newton", "fisher"])
@pytest.mark.parametrize("make", [wide, convolutional, attention])
def test_conjugate_gradients_on_mini_batches(gpu, make, curvature):
    runs = [Training(make, device, curvature=curvature, solver="cg") for device in (gpu, "cpu")]
    there, here = (run.train(8, closure=True) for run in runs)
    assert runs[0].optimizer.last_step.products > 0
    assert there == pytest.approx(here, rel=1e-2)


@pytest.mark.parametrize(
    "options",
    [{}, {"solver": "cg"}, {"solver": "direct"}, {"curvature": "secant"}, {"l1": 1e-2}],
    ids=str,
)
def test_a_full_batch_reaches_the_same_minimum(gpu, options):
    ends = []
    for device in (gpu, "cpu"):
        run = Training(lambda: mlp(6, 3), device, weight_decay=1e-3, **options)
        run.optimizer.minimize(lambda run=run: run.loss(*run.data), 200, progress=False)
        assert run.optimizer.stop_reason == "converged"
        ends.append(flat(run.model).cpu())
    torch.testing.assert_close(*ends, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("closure", [False, True])
def test_a_checkpoint_resumes_on_either_device(gpu, closure):
    whole = Training(wide, gpu)
    whole.train(12, closure)
    file = io.BytesIO()
    torch.save([whole.model.state_dict(), whole.optimizer.state_dict()], file)
    wanted = whole.train(12, closure)
    for device in (gpu, torch.device("cpu")):
        resumed = Training(wide, device)
        weights, state = torch.load(io.BytesIO(file.getvalue()), map_location="cpu")
        resumed.model.load_state_dict(weights)
        resumed.optimizer.load_state_dict(state)
        resumed.steps = 12
        assert resumed.train(12, closure) == pytest.approx(
            wanted, rel=1e-9 if device == gpu else 1e-4
        )


def test_curve_fit(gpu):
    t = torch.linspace(0, 4, 50, dtype=torch.float64)
    y = 2.5 * torch.exp(-1.3 * t) + 0.01 * torch.randn(200, 50)
    there, here = (
        curve_fit(lambda t, a, k: a * torch.exp(-k * t), t.to(device), y.to(device), [1, 1])
        for device in (gpu, "cpu")
    )
    assert there.values.device.type == gpu.type
    torch.testing.assert_close(there.values.cpu(), here.values, rtol=1e-5, atol=0)
    torch.testing.assert_close(there.errors.cpu(), here.errors, rtol=1e-4, atol=0)


@pytest.mark.parametrize("closure", [False, True])
def test_bfloat16_weights_learn_as_float32_ones(gpu, closure):
    wanted = Training(wide, "cpu", torch.float32, gamma=0.02).train(60, closure)
    narrow = Training(wide, gpu, torch.bfloat16, gamma=0.02)
    assert narrow.train(60, closure) == pytest.approx(wanted, rel=0.2)


def test_tf32_does_not_end_a_fit_early(gpu):
    ends = []
    torch.set_float32_matmul_precision("high" if gpu.type == "cuda" else "highest")
    try:
        for device in (gpu, "cpu"):
            torch.manual_seed(0)
            images = (3 + torch.randn(64, 16, 8, 8)).to(device)
            layer, teacher = (nn.Conv2d(16, 16, 3).to(device) for _ in range(2))
            target = teacher(images).detach() + 0.01 * torch.randn(64, 16, 6, 6).to(device)
            reports = GradRegNewton(layer.parameters()).minimize(
                lambda: F.mse_loss(layer(images), target),  # noqa: B023
                progress=False,
            )
            ends.append(reports[-1].loss_after)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert ends[0] == pytest.approx(ends[1], rel=1e-3)


def test_a_trial_outside_the_domain_of_binary_cross_entropy_is_rejected(gpu):
    p = torch.tensor([0.5, 0.6], device=gpu, requires_grad=True)
    wanted = torch.tensor([0.99, 0.02], device=gpu)
    optimizer = GradRegNewton([p], gamma=100.0)
    optimizer.minimize(lambda: F.binary_cross_entropy(p, wanted), progress=False)
    torch.testing.assert_close(p.detach(), wanted, atol=1e-3, rtol=0)


@pytest.mark.parametrize("closure", [False, True])
def test_ordinary_steps_and_a_schedule_do_not_wait_for_the_device(cuda, closure):
    run = Training(wide, cuda, torch.float32)
    run.train(41, closure)
    batches = list(zip(*(part.split(BATCH) for part in run.data), strict=True))
    before = flat(run.model)
    with no_waits():
        for number, batch in enumerate(batches[:6]):
            run.optimizer.param_groups[0]["lr"] = 0.9**number
            if closure:
                run.optimizer.step(lambda batch=batch: run.loss(*batch))
            else:
                run.backward()
                run.optimizer.step()
    assert not torch.equal(flat(run.model), before)


def test_a_gradient_that_is_not_finite_is_skipped_with_a_warning(gpu):
    run = Training(wide, gpu)
    run.train(42)
    before = flat(run.model)
    run.model[0].bias.grad[0] = torch.inf
    with pytest.warns(RuntimeWarning, match="NaN or infinity"):
        run.optimizer.step()
        assert run.optimizer.last_step.status == "skipped"
        assert_identical(flat(run.model), before)
        assert run.train(8) < 0.5


@pytest.mark.parametrize("mode", ["default", "reduce-overhead"])
def test_a_compiled_step_takes_the_eager_steps(gpu, mode):
    compiled, eager = (Training(lambda: mlp(6, 32, 3), device) for device in (gpu, "cpu"))
    step = torch.compile(compiled.optimizer.step, mode=mode)
    for number in range(48):
        for run, take in ((compiled, step), (eager, eager.optimizer.step)):
            run.optimizer.param_groups[0]["lr"] = 1 - number / 50
            run.backward()
            take()
    torch.testing.assert_close(flat(compiled.model).cpu(), flat(eager.model), rtol=1e-4, atol=1e-6)
    assert not torch._dynamo.utils.counters["inductor"]["cudagraph_skips"] or gpu.type != "cuda"


def test_a_cuda_graph_replays_ordinary_steps(cuda):
    replayed = Training(lambda: mlp(6, 32, 3), cuda)
    replayed.train(73)  # The next seven steps are ordinary ones.
    eager = copy.deepcopy(replayed)
    for run in (replayed, eager):
        run.backward()
        run.optimizer.step()
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        replayed.optimizer.step()
    for _ in range(5):
        replayed.backward()
        graph.replay()
        eager.backward()
        eager.optimizer.step()
    torch.testing.assert_close(flat(replayed.model), flat(eager.model))
