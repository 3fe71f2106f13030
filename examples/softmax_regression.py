"""Softmax regression on MNIST as one full batch, solved until nothing is left to gain."""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from pydantic import NonNegativeFloat, PositiveInt
from support.config import CONFIGS, Settings, read_config
from support.mnist import add_data_arguments, load_mnist

from torch_gnr import GradRegNewton, plot_reports


class Config(Settings):
    """The keys of `configs/softmax.toml`."""

    weight_decay: NonNegativeFloat
    max_steps: PositiveInt


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--config", type=Path, default=CONFIGS / "softmax.toml")
parser.add_argument("--plot", type=Path, default=Path("output/softmax.png"))
add_data_arguments(parser)
arguments = parser.parse_args()
config = read_config(arguments.config, Config)
images, labels, test_images, test_labels = load_mnist(arguments.data, arguments.download)

torch.manual_seed(0)
model = torch.nn.Linear(784, 10)
optimizer = GradRegNewton(model.parameters(), weight_decay=config.weight_decay)


def closure() -> torch.Tensor:
    """Return the full batch's loss. GradRegNewton needs no `zero_grad` or `backward` here."""
    return F.cross_entropy(model(images), labels)


# `minimize` takes steps until it converges or reaches the limit, and returns a report of each.
reports = optimizer.minimize(closure, config.max_steps)

predictions = model(test_images).argmax(1)
accuracy = (predictions == test_labels).float().mean()
print(f"{optimizer.stop_reason}: loss {reports[-1].loss_after:.6f}, test accuracy {accuracy:.2%}")
arguments.plot.parent.mkdir(parents=True, exist_ok=True)
plot_reports(reports, arguments.plot)
print(f"Saved {arguments.plot}")
