import copy
import itertools
import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import assert_identical, blobs, flat, mlp, nothing_changes, run
from torch_gnr import GradRegNewton

pytestmark = pytest.mark.usefixtures("device")


def with_backward(loss, returned=lambda loss: loss):
    def closure():
        (value := loss()).backward()
        return returned(value)

    return closure


def from_an_iterator(model, x, y):
    batches = itertools.cycle(zip(x.split(10), y.split(10), strict=True))
    return lambda: F.cross_entropy(model((batch := next(batches))[0]), batch[1])


REFUSED = {
    "a loss": (lambda m, x, y: m(x).sum(), "needs a closure"),
    "an empty list": (lambda m, x, y: [], "needs a closure"),
    "loss outside": (lambda m, x, y: lambda z=m(x).sum(): z, "outside the closure"),  # noqa: B008
    "forward outside": (lambda m, x, y: m(x).square().sum, "outside the closure"),
    "float": (lambda m, x, y: lambda: m(x).sum().item(), "float.*no graph"),
    "detached": (lambda m, x, y: lambda: m(x).sum().detach(), "detached.*no graph"),
    "nothing": (lambda m, x, y: lambda: None, "Return the loss"),
    "vector": (lambda m, x, y: lambda: m(x), r"scalar.*\.mean\(\)"),
    "another model": (lambda m, x, y: lambda: mlp(6, 3)(x).sum(), "does not depend"),
    "iterator": (from_an_iterator, "changed within a step"),
}


@pytest.mark.parametrize("stochastic", [None, True])
@pytest.mark.parametrize("case", REFUSED)
def test_closures_that_cannot_work(case, stochastic):
    model, (make, message) = nn.Sequential(mlp(6, 3), nn.BatchNorm1d(3)), REFUSED[case]
    optimizer = GradRegNewton(model.parameters(), stochastic=stochastic)
    closure = make(model, *blobs(30))
    with (
        nothing_changes(model, optimizer),
        pytest.raises((ValueError, RuntimeError), match=message),
    ):
        optimizer.step(closure)


def two_backwards(loss, model):
    def closure():
        (loss() / 4).backward()
        torch.autograd.backward([0.75 * loss()])

    return closure


def clipping(loss, model):
    def closure():
        model.zero_grad()
        (value := loss()).backward()
        assert nn.utils.clip_grad_norm_(model.parameters(), 1e-3) > 1e-3
        return value

    return closure


SHAPES = {
    "backward": lambda loss, model: with_backward(loss),
    "detached": lambda loss, model: with_backward(loss, torch.Tensor.detach),
    "float": lambda loss, model: with_backward(loss, torch.Tensor.item),
    "two backwards": two_backwards,
    "clipping": clipping,
    "list": lambda loss, model: [lambda: loss() / 4, with_backward(lambda: 0.75 * loss())],
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_of_closure_takes_the_same_steps(float64, shape):
    plain, (x, y) = mlp(6, 4, 3), blobs(30)
    model = copy.deepcopy(plain)
    options = dict(metric="identity", search="function")
    run(GradRegNewton(plain.parameters(), **options), lambda: F.cross_entropy(plain(x), y), 3)
    optimizer = GradRegNewton(model.parameters(), **options)
    closure = SHAPES[shape](lambda: F.cross_entropy(model(x), y), model)
    run(optimizer, closure, 2)
    loss = F.cross_entropy(model(x), y)
    gradient = flat(torch.autograd.grad(loss, list(model.parameters())))
    with torch.no_grad():
        assert float(optimizer.step(closure)) == pytest.approx(loss.item())
    torch.testing.assert_close(flat(p.grad for p in model.parameters()), gradient)
    torch.testing.assert_close(flat(model), flat(plain))


@pytest.mark.parametrize("stochastic", [False, True])
def test_every_call_sees_the_same_random_numbers(device, stochastic):
    x, own, seen = torch.ones(4, requires_grad=True), torch.Generator(device), []

    def draw():
        mask, private = F.dropout(torch.ones(20)), torch.rand(1, generator=own)
        return mask.tolist(), private.item(), random.random(), np.random.rand()

    def seed():
        torch.manual_seed(1), own.manual_seed(1), random.seed(1), np.random.seed(1)

    def closure():
        seen.append(draw())
        return (x - seen[-1][1]).square().sum()

    seed()
    first, second = draw(), draw()
    seed()
    GradRegNewton([x], stochastic=stochastic).step(closure)
    assert len(seen) > 1 and all(numbers == first for numbers in seen)
    assert draw() == second


@pytest.mark.parametrize("stochastic", [False, True])
def test_batch_norm_is_updated_once_a_step(stochastic):
    model, (x, y) = nn.Sequential(mlp(6, 8), nn.BatchNorm1d(8), mlp(8, 3)), blobs(30)
    optimizer = GradRegNewton(model.parameters(), stochastic=stochastic)
    for _ in range(3):
        once = copy.deepcopy(model)
        once(x)
        optimizer.step(lambda: F.cross_entropy(model(x), y))
        assert_identical(list(model.buffers()), list(once.buffers()))


@pytest.mark.parametrize("stochastic", [False, True])
@pytest.mark.parametrize("where", ["around", "inside", "parameters"])
def test_bfloat16(device, where, stochastic):
    model, (x, y) = mlp(6, 16, 3), blobs(100)
    if where == "parameters":
        model, x = model.bfloat16(), x.bfloat16()
    optimizer = GradRegNewton(model.parameters(), stochastic=stochastic)

    def closure():
        with torch.autocast(device.type, torch.bfloat16, where != "parameters"):
            return F.cross_entropy(model(x), y)

    with torch.autocast(device.type, torch.bfloat16, where == "around"):
        run(optimizer, closure, 60 if stochastic else 6)
    assert closure() < 0.1


def test_a_closure_that_scales_its_loss_steps_from_the_gradient(device):
    model, (x, y), scaler = mlp(6, 3), blobs(100), torch.amp.GradScaler(device.type)
    optimizer = GradRegNewton(model.parameters())
    run(optimizer, lambda: scaler.scale(F.cross_entropy(model(x), y)).backward(), 60)
    assert F.cross_entropy(model(x), y) < 0.3
