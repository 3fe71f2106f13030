"""Short runs on the simulated device and on the CPU. Prints what `test_devices.py` compares."""

import functools
import json
import warnings
from unittest import mock

import torch
import torch.nn.functional as F
from torch import nn

from tests.simulated_device import COUNTS, DEVICE
from tests.support import blobs, mlp, point_of, train_on_batches
from torch_gnr import GradRegNewton, curve_fit
from torch_gnr.closure import capture
from torch_gnr.mini_batch import tuning

# name: (hidden width, batch, whether there is a closure, options)
RUNS = {
    "gradient": (140, 32, False, {"weight_decay": 0.01}),
    "wide": (260, 32, False, {}),
    "decoupled": (8, 32, False, {"weight_decay": 0.1, "decoupled_weight_decay": True}),
    "gradient with l1": (8, 32, False, {"l1": 1e-3, "bounds": (-1, 1)}),
    "mini-batches": (8, 32, True, {}),
    "auto": (8, 96, True, {"weight_decay": 0.01}),
    "secant": (8, 96, True, {"curvature": "secant"}),
    "cg": (8, 96, True, {"solver": "cg"}),
    "direct": (2, 96, True, {"solver": "direct"}),
    "paper": (8, 96, True, {"search": "function", "curvature": "hessian"}),
    "l1": (4, 96, True, {"l1": 1e-3, "solver": "cg"}),
    "pooling": (0, 96, True, {"curvature": "gauss_newton", "solver": "cg"}),
}


def problem(width, device, **options):
    torch.manual_seed(0)
    pooling = nn.Sequential(
        mlp(6, 16), nn.Unflatten(1, (1, 4, 4)), nn.MaxPool2d(2), nn.Flatten(), mlp(4, 3)
    )
    model, data = (
        mlp(6, width, width, 3) if width else pooling,
        [part.to(device) for part in blobs(96)],
    )
    for module in model.modules():
        for name, parameter in module.named_parameters(recurse=False):
            setattr(module, name, nn.Parameter(parameter.detach().to(device)))
    return (
        GradRegNewton(model.parameters(), **options),
        lambda x, y: F.cross_entropy(model(x), y),
        data,
    )


def losses(width, batch, closure, options):
    """At the start, and at the end on each device."""
    ends = []
    for device in (DEVICE, "cpu"):
        optimizer, loss, data = problem(width, device, **options)
        first = loss(*data).item()
        train_on_batches(optimizer, loss, data, batch, 3 if batch == 96 else 10, closure=closure)
        ends.append(loss(*data).item())
    return first, *ends


def on_two_devices():
    """As `losses`, for a model that is split over both, and for one that is not."""
    ends = []
    for device in (DEVICE, "cpu"):
        torch.manual_seed(0)
        first, last, (x, y) = nn.Linear(6, 8), nn.Linear(8, 3), blobs(96)
        weight, bias = (nn.Parameter(p.detach().to(device)) for p in last.parameters())

        def loss(x, y, first=first, weight=weight, bias=bias):
            hidden = first(x).tanh().to(weight.device)
            return F.cross_entropy(F.linear(hidden, weight, bias), y.to(weight.device))

        start, optimizer = loss(x, y).item(), GradRegNewton([*first.parameters(), weight, bias])
        train_on_batches(optimizer, loss, (x, y), 32, 5, closure=device == DEVICE)
        train_on_batches(optimizer, loss, (x, y), 32, 5, closure=False)
        ends.append(loss(x, y).item())
    return start, *ends


def separate_fits(looked_up):
    """As `losses`. Rows that are looked up have their pattern traced."""
    ends = []
    for device in (DEVICE, "cpu"):
        torch.manual_seed(0)
        t, y, rows = (
            v.to(device) for v in (torch.rand(8), 1 + torch.rand(40, 8), torch.randperm(40))
        )
        p = nn.Parameter(torch.ones(40, 2).to(device))

        def loss(p=p, t=t, y=y, rows=rows):
            own = p[rows] if looked_up else p
            return (own[:, :1] * (-t * own[:, 1:]).exp() - y).square().sum()

        start = loss().item()
        if looked_up:
            GradRegNewton([p], bounds=(0, 9)).minimize(loss, 3, progress=False)
        else:
            p.data.copy_(curve_fit(lambda t, a, k: a * (-t * k).exp(), t, y, [1, 1]).values)
        ends.append(loss().item())
    return start, *ends


def linear_calls_in_attention():
    """How many of its two projections a recorded call replaces."""
    x, weights = torch.randn(3, 2, 4).to(DEVICE), [torch.randn(n, 4).to(DEVICE) for n in (12, 4)]
    inner, outer = map(nn.Parameter, weights)
    spy = mock.Mock(wraps=capture._linear)

    def closure():
        arguments = 4, 2, inner, None, None, None, False, 0.0, outer, None
        return F.multi_head_attention_forward(x, x, x, *arguments)[0].square().mean()

    with (
        mock.patch.dict(capture._PLAIN_KERNELS, {F.linear: spy}),
        point_of([inner, outer], closure),
    ):
        return spy.call_count


def reads_by_step(has_closure):
    """Count the host's reads in seven ordinary steps under a schedule, and in an eighth."""
    optimizer, loss, data = problem(8, DEVICE, stochastic=True)
    train_on_batches(optimizer, loss, data, 32, 17, closure=has_closure)
    counts = []
    for step in range(8):
        optimizer.param_groups[0]["lr"] = 0.9**step
        optimizer.zero_grad()
        COUNTS.clear()
        if has_closure:
            optimizer.step(functools.partial(loss, *data))
        else:
            loss(*data).backward()
            optimizer.step()
        counts.append(COUNTS["reads"])
    return counts


def after_a_nan_batch():
    """Describe what a masked step with a closure does to a model with a running average."""
    optimizer, loss, (x, y) = problem(8, DEVICE)
    average = nn.Module()
    average.register_buffer("mean", torch.zeros(6).to(DEVICE))
    average.forward = lambda x: average.mean.lerp_(x.mean(0), 0.1)

    def tracking_loss(x, y):
        average(x)
        return loss(x, y)

    def everything():
        state = [v for entry in optimizer.state.values() for v in entry.values()]
        tensors = [*optimizer.state, average.mean, *filter(torch.is_tensor, state)]
        return torch.cat([tensor.detach().cpu().flatten() for tensor in tensors])

    train_on_batches(optimizer, tracking_loss, (x, y), 32, 5)
    before = everything()
    with warnings.catch_warnings(record=True, action="always") as caught:
        optimizer.step(lambda: tracking_loss(x * torch.nan, y))
        found = {"changed": not torch.equal(everything(), before)}
        found["status"] = optimizer.last_step.status
        train_on_batches(optimizer, tracking_loss, (x, y), 32, 3)
    return found | {"warnings": sum("NaN" in str(warning.message) for warning in caught)}


def scale_after_leaving_the_domain():
    """One long untested step makes a scale negative. The steps until the next read are masked."""
    scale = nn.Parameter(torch.tensor([3e-3]).to(DEVICE))
    optimizer = GradRegNewton([scale], stochastic=True)

    def loss(noise):
        return (scale.log() + (noise / scale).square().mean() / 2).sum()

    with warnings.catch_warnings(action="ignore"):
        for step in range(17):
            optimizer.param_groups[0]["lr"] = 3000.0 if step == 10 else 1.0
            optimizer.step(functools.partial(loss, (2e-4 * torch.randn(32)).to(DEVICE)))
            assert step != 10 or scale.item() < 0
    return scale.item()


def optimum_of_binary_cross_entropy():
    p = nn.Parameter(torch.tensor([0.5]).to(DEVICE))
    wanted = torch.tensor([0.99]).to(DEVICE)
    GradRegNewton([p], gamma=100.0).minimize(
        lambda: F.binary_cross_entropy(p, wanted), progress=False
    )
    return p.item()


def raises(call):
    try:
        call()
    except (RuntimeError, TypeError):
        return True
    return False


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.autograd.set_multithreading_enabled(False)
    # The steps are now ordinary from the ninth on, but for every eighth.
    tuning.EAGER_UPDATES = tuning.EAGER_ADAPTATIONS = tuning.EAGER_TESTED_STEPS = 2
    found = {name: losses(*run) for name, run in RUNS.items()}
    optimizer, loss, data = problem(140, DEVICE)
    train_on_batches(optimizer, loss, data, 32, 9, closure=False)
    COUNTS.clear()
    optimizer.step()
    found["launches in an ordinary step"] = COUNTS["launches"]
    found["reads by step"] = [reads_by_step(closure) for closure in (False, True)]
    found["a NaN batch"] = after_a_nan_batch()
    found["scale after leaving the domain"] = scale_after_leaving_the_domain()
    found["the optimum of binary_cross_entropy"] = optimum_of_binary_cross_entropy()
    found |= {"curve_fit": separate_fits(False), "traced fits": separate_fits(True)}
    found["two devices"] = on_two_devices()
    found["attention's linear calls"] = linear_calls_in_attention()
    found["rejects mixed devices"] = raises(lambda: data[0] + torch.ones(6))
    found["rejects float64"] = raises(data[0].double)
    print(json.dumps(found))
