"""Short runs on the simulated device and on the CPU. Prints what `test_devices.py` compares."""

import json
from unittest import mock

import torch
import torch.nn.functional as F
from torch import nn

from tests.simulated_device import COUNTS, DEVICE
from tests.support import blobs, mlp, point_of, train_on_batches
from torch_gnr import GradRegNewton, curve_fit
from torch_gnr.closure import capture

# name: (hidden width, batch, whether there is a closure, options)
RUNS = {
    "gradient": (140, 32, False, {"weight_decay": 0.01}),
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


def raises(call):
    try:
        call()
    except (RuntimeError, TypeError):
        return True
    return False


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.autograd.set_multithreading_enabled(False)
    found = {name: losses(*run) for name, run in RUNS.items()}
    optimizer, loss, data = problem(140, DEVICE)
    train_on_batches(optimizer, loss, data, 32, 21, closure=False)
    COUNTS.clear()
    optimizer.step()
    found |= {f"{name} in an ordinary step": count for name, count in COUNTS.items()}
    found |= {"curve_fit": separate_fits(False), "traced fits": separate_fits(True)}
    found["two devices"] = on_two_devices()
    found["attention's linear calls"] = linear_calls_in_attention()
    found["rejects mixed devices"] = raises(lambda: data[0] + torch.ones(6))
    found["rejects float64"] = raises(data[0].double)
    print(json.dumps(found))
