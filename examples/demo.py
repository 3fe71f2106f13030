"""Two races on MNIST: an MLP beside Adam and SGD, and softmax regression beside L-BFGS."""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from support.mnist import add_data_arguments, load_mnist
from support.plots import panels, save
from torch import Tensor, nn
from tqdm import tqdm

from torch_gnr import GradRegNewton

OURS, GAP = "GradRegNewton", 1e-6
Curve = list[tuple[float, float, int]]  # Seconds, the error, and the steps so far.

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seconds", type=float, default=3, help="for each run of the MLP")
parser.add_argument("--plot", type=Path, default=Path("output/demo.png"))
add_data_arguments(parser)
arguments = parser.parse_args()
if not 0 < arguments.seconds < math.inf:
    parser.error("--seconds must be positive")
images, labels, test_images, test_labels = load_mnist(arguments.data, download=not arguments.data)
torch.set_flush_denormal(True)  # Adam is slow without it.
torch.optim.SGD([torch.zeros(1)]).step()  # The first optimizer imports a great deal.


def train_mlp(make: Callable[..., torch.optim.Optimizer]) -> Curve:
    """Each has the batch size that suits it, and the peers a warm-up and a cosine schedule."""
    torch.manual_seed(0)
    hidden = nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU()
    model = nn.Sequential(*hidden, nn.Linear(256, 10))
    optimizer, is_ours = make(model.parameters()), make is GradRegNewton
    batches, curve, spent, steps = [], Curve(), 0.0, 0

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = F.cross_entropy(model(images[rows]), labels[rows])
        loss.backward()
        return loss

    for look in (arguments.seconds * k / 12 for k in range(1, 13)):
        origin = time.perf_counter() - spent  # The clock stands still while the error is measured.
        while (spent := time.perf_counter() - origin) < look:
            batches = batches or list(torch.randperm(len(images)).split(512 if is_ours else 128))
            rows, done, steps = batches.pop(0), spent / arguments.seconds, steps + 1
            if not is_ours:
                share = min(0.05 + 20 * done, (1 + math.cos(math.pi * done)) / 2)
                optimizer.param_groups[0]["lr"] = share * optimizer.defaults["lr"]
            optimizer.step(closure)
        with torch.no_grad():
            wrong = (model(test_images).argmax(1) != test_labels).float().mean()
        curve.append((spent, 100 * float(wrong), steps))
    return curve


def solve_softmax(name: str, target: float = -math.inf) -> Curve:
    """Until it converges, reaches the target, or has had ten times the MLP's seconds."""
    model, curve = nn.Linear(784, 10), Curve()
    for parameter in model.parameters():
        nn.init.zeros_(parameter)
    exact = dict(tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe")
    lbfgs = partial(torch.optim.LBFGS, max_iter=20, max_eval=99, **exact)
    optimizer = (GradRegNewton if name == OURS else lbfgs)(model.parameters())

    def closure() -> Tensor:
        optimizer.zero_grad()
        # L-BFGS stalls on a float32 loss, and has no weight_decay option.
        loss = F.cross_entropy(model(images).double(), labels)
        loss = loss + 5e-5 * sum(p.square().sum() for p in model.parameters())
        lowest = min(loss.item(), curve[-1][1] if curve else math.inf)
        curve.append((time.perf_counter() - origin, lowest, len(curve) + 1))
        loss.backward()
        return loss

    origin = time.perf_counter()
    while not curve or (curve[-1][0] < 10 * arguments.seconds and curve[-1][1] > target):
        optimizer.step(closure)
        if name == OURS and optimizer.last_step.status != "accepted":
            break
    return curve


makers = {OURS: GradRegNewton}
for lr in (0.003, 0.01, 0.03):
    makers[f"Adam {lr}"] = partial(torch.optim.Adam, lr=lr, fused=True)
for lr in (0.1, 0.2, 0.4):
    makers[f"SGD {lr}"] = partial(torch.optim.SGD, lr=lr, momentum=0.9, nesterov=True, fused=True)
with tqdm(total=len(makers) + 2, unit="run", leave=False) as bar:
    networks, solvers = {}, {}
    for name, make in makers.items():
        networks[name], _ = train_mlp(make), bar.update()
    solvers[OURS], _ = solve_softmax(OURS), bar.update()
    solvers["L-BFGS"] = solve_softmax("L-BFGS", solvers[OURS][-1][1] + GAP)
least = min(curve[-1][1] for curve in solvers.values())

figure, (left, right) = panels(1, 2)
figure.set_size_inches(10, 3.8)
print(f"\n{f'MLP, {arguments.seconds:g} s each':22}{'steps':>7}{'test error':>12}")
for k, (name, curve) in enumerate(networks.items()):
    print(f"  {name:20}{curve[-1][2]:7}{curve[-1][1]:11.2f}%")
    peer = dict(color="C0" if "Adam" in name else "C1", linestyle=(":", "--", "-")[(k - 1) % 3])
    style = dict(color="black", linewidth=2.5) if name == OURS else peer
    left.plot([t for t, *_ in curve], [error for _, error, _ in curve], label=name, **style)
print(f"{'Softmax regression':22}{'calls':>7}{'seconds':>12}  to within {GAP:g} of {least:.6f}")
for name, curve in solvers.items():
    seconds, loss, calls = next((point for point in curve if point[1] <= least + GAP), curve[-1])
    print(f"  {name:20}{calls:7}{seconds:12.1f}{'' if loss <= least + GAP else '  not reached'}")
    style = dict(color="black", linewidth=2.5) if name == OURS else dict(color="C2")
    gaps = [max(loss - least, GAP) for _, loss, _ in curve[:calls]]
    right.semilogy([t for t, *_ in curve[:calls]], gaps, label=name, **style)
best = min(error for curve in networks.values() for _, error, _ in curve)
left.set(title="MLP", xlabel="seconds", ylabel="test error, %", ylim=(0.8 * best, 3 * best))
left.set_xlim(left=-arguments.seconds / 8)  # Room for the legend.
right.set(title="Softmax regression", xlabel="seconds", ylabel="loss − least loss")
left.legend(fontsize="small", loc="lower left")
right.legend(fontsize="small", loc="upper right")
save(figure, arguments.plot)
