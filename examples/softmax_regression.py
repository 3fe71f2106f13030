"""Softmax regression on MNIST: one closure, trained by GradRegNewton and by L-BFGS."""

import argparse
import time
from pathlib import Path

import torch
import torch.nn.functional as F
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from support.config import CONFIGS, Settings, read_config
from support.mnist import add_data_arguments, load_mnist
from support.plots import panels, save
from tqdm import tqdm

from torch_gnr import GradRegNewton


class Config(Settings):
    weight_decay: NonNegativeFloat
    max_steps: PositiveInt
    lbfgs_seconds: PositiveFloat
    gap: PositiveFloat


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--config", type=Path, default=CONFIGS / "softmax.toml")
parser.add_argument("--plot", type=Path, default=Path("output/softmax.png"))
add_data_arguments(parser)
arguments = parser.parse_args()
config = read_config(arguments.config, Config)
images, labels, test_images, test_labels = load_mnist(arguments.data, arguments.download)
model = torch.nn.Linear(784, 10)
curves: dict[str, list[tuple[float, float]]] = {}
accuracies = {}


def closure() -> torch.Tensor:
    optimizer.zero_grad()
    # L-BFGS stalls on a float32 loss, and has no weight_decay option.
    loss = F.cross_entropy(model(images).double(), labels)
    loss = loss + config.weight_decay / 2 * sum(p.square().sum() for p in model.parameters())
    loss.backward()
    return loss


for name in ("GradRegNewton", "L-BFGS"):
    for parameter in model.parameters():
        torch.nn.init.zeros_(parameter)
    curve = curves[name] = []
    if name == "GradRegNewton":
        optimizer, start = GradRegNewton(model.parameters()), time.perf_counter()
        optimizer.minimize(
            closure,
            config.max_steps,
            callback=lambda r, c=curve, t=start: c.append((time.perf_counter() - t, r.loss_after)),
        )
        best = curve[-1][1]
    else:
        settings = dict(max_iter=10, max_eval=50, tolerance_grad=0, tolerance_change=0)
        optimizer = torch.optim.LBFGS(model.parameters(), line_search_fn="strong_wolfe", **settings)
        start, loss = time.perf_counter(), float("inf")
        with tqdm(desc=name, unit="step") as bar:
            while (
                now := time.perf_counter() - start
            ) < config.lbfgs_seconds and loss > best + config.gap:
                loss = optimizer.step(closure).item()  # The loss before the step.
                curve.append((now, loss))
                bar.update(10)
    accuracies[name] = (model(test_images).argmax(1) == test_labels).float().mean()

figure, (axes,) = panels(1, 1)
best = min(loss for curve in curves.values() for _, loss in curve)
print(f"\n{'':15}{'loss':>10}{'test accuracy':>15}{'seconds':>9} (to the best + {config.gap:g})")
for name, curve in curves.items():
    seconds, loss = next((point for point in curve if point[1] <= best + config.gap), curve[-1])
    missed = "" if loss <= best + config.gap else "   not reached"
    print(f"{name:15}{loss:10.6f}{accuracies[name]:15.2%}{seconds:9.1f}{missed}")
    axes.semilogy(
        *zip(*((t, max(f - best, config.gap / 10)) for t, f in curve), strict=True),
        ".-",
        label=name,
    )
axes.set(xlabel="seconds", ylabel="loss − best loss", title="Softmax regression on MNIST")
axes.legend()
save(figure, arguments.plot)
