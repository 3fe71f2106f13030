"""Other threads, Ctrl-C, inexact kernels, little memory, and other releases of PyTorch."""

import importlib
import itertools
import random
import shutil
import sys
import threading
import types
import warnings
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_gnr
from benchmarks.support.measuring import peak_megabytes
from tests.support import blobs, classification, mlp, run, train_on_batches
from torch_gnr import GradRegNewton
from torch_gnr.graph import switches
from torch_gnr.graph.heads import Outputs, Softmax
from torch_gnr.numerics import Noise

PACKAGE = Path(torch_gnr.__file__).parent


def process_settings():
    return (
        torch.is_grad_enabled(),
        torch.is_inference_mode_enabled(),
        torch.autograd.is_multithreading_enabled(),
        torch._C._len_torch_function_stack(),
        len(nn.modules.module._global_forward_pre_hooks),
        torch._dynamo.eval_frame._stance.stance,
        torch.backends.cuda.flash_sdp_enabled(),
        torch.backends.cudnn.allow_tf32,
        len(warnings.filters),
        [switch.depth() for switch in switches.ALL],
    )


@pytest.mark.parametrize("has_closure", [False, True])
def test_ctrl_c_at_the_start_or_end_of_any_context_leaves_no_setting_behind(has_closure):
    model, closure = classification(rows=20)
    closure()
    run(GradRegNewton(model.parameters()), closure, 1)
    before = process_settings()
    for place in itertools.chain(range(60), (int(60 * 1.2**k) for k in itertools.count())):
        events = itertools.count()

        def interrupt(frame, event, argument, events=events, place=place):
            is_context = frame.f_code.co_name in ("__enter__", "__exit__")
            if is_context and event in ("call", "return") and next(events) == place:
                raise KeyboardInterrupt

        optimizer = GradRegNewton(model.parameters())
        closure()
        try:
            sys.setprofile(interrupt)
            optimizer.step(closure if has_closure else None)
            break
        except KeyboardInterrupt:
            assert process_settings() == before, place
        finally:
            sys.setprofile(None)
    assert place > 1


@pytest.mark.parametrize("has_dropout", [False, True])
def test_the_global_generator_is_rewound_only_if_the_closure_itself_draws(has_dropout):
    x, y = blobs(60)
    model = nn.Sequential(mlp(6, 16), nn.Dropout(0.3 * has_dropout), mlp(16, 3))
    drawn = []

    def closure():
        prefetcher = threading.Thread(target=lambda: drawn.append(torch.rand(1).item()))
        prefetcher.start()
        prefetcher.join()
        return F.cross_entropy(model(x), y)

    finished = threading.Event()
    threading.Thread(target=finished.wait).start()
    try:
        reports = run(GradRegNewton(model.parameters()), closure, 4)
    finally:
        finished.set()
    assert reports[-1].loss_after < reports[0].loss
    assert (len(set(drawn)) < len(drawn)) == has_dropout


def jittery(loss, absolute=0.0, relative=0.0, source=random.Random(0)):  # noqa: B008
    return loss * (1 + relative * source.gauss(0, 1)) + absolute * source.random()


def test_coarse_jitter_does_not_hide_that_the_batches_change():
    model = mlp(6, 32, 3)

    def loss(x, y):
        return jittery(F.cross_entropy(model(x.bfloat16()).float(), y), relative=2e-3)

    optimizer = GradRegNewton(model.bfloat16().parameters())
    noise = torch.randn(30 * 64, 6), torch.randint(3, (30 * 64,))
    reports = train_on_batches(optimizer, loss, noise, 64, 30)
    assert all(report.stochastic for report in reports[3:])


def test_jitter_near_a_loss_of_zero_is_no_new_batch():
    a = torch.randn(40, 5)
    x = torch.ones(5, requires_grad=True)
    reports = run(GradRegNewton([x]), lambda: jittery((a @ x).pow(4).mean(), absolute=1e-9), 40)
    assert not any(report.stochastic for report in reports)
    assert (a @ x).pow(4).mean() < 1e-7


@pytest.mark.parametrize("style", ["old", "new"])
def test_recorded_calls_run_without_tf32_and_put_the_flags_back(style):
    matmul, convolution = torch.backends.cuda.matmul, torch.backends.cudnn.conv
    model, plain = classification()
    seen = set()

    def closure():
        seen.add((matmul.fp32_precision, convolution.fp32_precision))
        if style == "old":  # These raise if the two sets of flags disagree.
            assert not matmul.allow_tf32 and not torch.backends.cudnn.allow_tf32
        return plain()

    try:
        if style == "old":
            torch.set_float32_matmul_precision("high")
        else:
            matmul.fp32_precision = "tf32"
        run(GradRegNewton(model.parameters()), closure, 3)
        assert seen == {("ieee", "ieee")}
        assert (matmul.fp32_precision, convolution.fp32_precision) == ("tf32", "tf32")
        assert style == "new" or torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_a_compiled_model_with_a_closure_gives_no_warning():
    x, y = blobs(60)
    model = torch.compile(mlp(6, 3), backend="eager")
    with warnings.catch_warnings(action="error"):
        reports = run(GradRegNewton(model.parameters()), lambda: F.cross_entropy(model(x), y), 2)
    assert reports[-1].loss_after < reports[0].loss


PRIVATE_NAMES = (
    "_get_sequence_nr",
    "_sequence_nr",
    "_input_metadata",
    "_top_saved_tensors_default_hooks",
    "_saved_mat1",
)


@pytest.mark.filterwarnings("ignore:.*structure of the loss")
@pytest.mark.parametrize("name", PRIVATE_NAMES)
def test_a_closure_still_trains_if_pytorch_drops_a_private_name(name, tmp_path, monkeypatch):
    """A copy of the package asks for that name misspelt."""
    copy = shutil.copytree(PACKAGE, tmp_path / f"without{name}", ignore=lambda *_: ["__pycache__"])
    for path in copy.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        path.write_text(text.replace(name, f"{name}_gone"), encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    make = importlib.import_module(copy.name).GradRegNewton

    data = blobs(320)
    for batch, options in ((32, {}), (320, {}), (320, {"solver": "cg"}), (64, {"solver": "cg"})):
        model = nn.Sequential(nn.Linear(6, 12, bias=False), nn.Tanh(), nn.Linear(12, 3))
        loss = lambda x, y, model=model: F.cross_entropy(model(x), y)  # noqa: E731
        part = [tensor[: batch if batch == 320 else None] for tensor in data]
        first = loss(*data)
        train_on_batches(make(model.parameters(), **options), loss, part, batch, 8)
        assert loss(*data) < 0.8 * first


def test_deepspeeds_flat_partitions_are_refused_by_name(monkeypatch):
    module = types.ModuleType("deepspeed.runtime.zero.stage_1_and_2")
    exec("def step(optimizer): optimizer.step()", vars(module))
    monkeypatch.setitem(sys.modules, "deepspeed.runtime.zero", module)
    partition = torch.ones(50, requires_grad=True)
    partition.grad = torch.ones(50)
    with pytest.raises(ValueError, match="DeepSpeed.*fully_shard"):
        module.step(GradRegNewton([partition]))
    assert (partition == 1).all()


def test_a_tested_step_that_runs_out_of_memory_is_taken_untested():
    model = mlp(6, 32, 3)
    calls = itertools.count()

    def loss(x, y):
        if next(calls) == 2:  # The trial, after the parameters have moved.
            raise torch.OutOfMemoryError("CUDA out of memory")
        return F.cross_entropy(model(x), y)

    optimizer = GradRegNewton(model.parameters(), stochastic=True)
    optimizer._dispatcher.detector.returns_loss = True  # That spares the first look at the closure.
    with pytest.warns(UserWarning, match="Memory ran out"):
        reports = train_on_batches(optimizer, loss, blobs(96), 32, 3)
    assert [(r.status, r.tested) for r in reports] == [("accepted", k > 0) for k in range(3)]
    assert {entry["factor_age"] for entry in optimizer.state.values()} == {3}


def test_a_tested_step_on_a_large_vocabulary_needs_little_more_memory():
    model = nn.Sequential(nn.Embedding(3000, 8), nn.Linear(8, 8), nn.Linear(8, 3000))
    tokens = torch.randint(3000, (2, 2048))
    optimizer = GradRegNewton(model.parameters())

    def closure():
        loss = F.cross_entropy(model(tokens[0]), tokens[1])
        loss.backward()
        return loss

    ordinary = peak_megabytes(closure)
    assert peak_megabytes(lambda: optimizer.step(closure)) < 1.3 * ordinary
    assert optimizer.last_step.tested


@pytest.mark.parametrize("dim", [-1, 1])
def test_the_sliced_root_of_a_softmax_is_its_root(dim):
    z = torch.randn(40, 90, 80).log_softmax(dim)
    head = Softmax(Outputs(None, z), z, torch.rand_like(z).sum(dim, keepdim=True), dim)
    u = Noise(0, z).signs(*z.shape)
    wanted = head.root(u)
    torch.testing.assert_close(head.root_overwriting_input(u), wanted)


def test_the_signs_of_a_large_tensor_are_uncorrelated():
    signs = Noise(0, torch.empty(0)).signs(4000, 256)
    assert signs.abs().eq(1).all()
    correlations = signs.T @ signs / len(signs) - torch.eye(256)
    assert correlations.std() < 2 / len(signs) ** 0.5
