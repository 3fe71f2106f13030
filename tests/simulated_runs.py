"""Short runs on the simulated device and on the CPU. Prints what `test_devices.py` compares."""

import json

import torch
import torch.nn.functional as F
from torch import nn

from tests.simulated_device import COUNTS, DEVICE
from tests.support import blobs, mlp, train_on_batches
from torch_gnr import GradRegNewton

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
    found["rejects mixed devices"] = raises(lambda: data[0] + torch.ones(6))
    found["rejects float64"] = raises(data[0].double)
    print(json.dumps(found))
