"""A small MLP on MNIST, in mini-batches, with no learning rate."""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from pydantic import Field, NonNegativeFloat, PositiveInt
from support.config import CONFIGS, Settings, read_config
from support.mnist import add_data_arguments, load_mnist
from torch import nn

from torch_gnr import GradRegNewton


class Config(Settings):
    """The keys of `configs/mlp.toml`. `hidden` is the hidden width, and `batch` the batch size."""

    hidden: PositiveInt
    batch: PositiveInt
    epochs: PositiveInt
    weight_decay: NonNegativeFloat
    seed: int = Field(ge=0, lt=2**63)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--config", type=Path, default=CONFIGS / "mlp.toml")
add_data_arguments(parser)
arguments = parser.parse_args()
config = read_config(arguments.config, Config)
images, labels, test_images, test_labels = load_mnist(arguments.data, arguments.download)

torch.manual_seed(config.seed)
model = nn.Sequential(nn.Linear(784, config.hidden), nn.ReLU(), nn.Linear(config.hidden, 10))
optimizer = GradRegNewton(model.parameters(), weight_decay=config.weight_decay)


def closure() -> torch.Tensor:
    """Return the current batch's loss. GradRegNewton needs no `zero_grad` or `backward` here."""
    return F.cross_entropy(model(batch_images), batch_labels)


for epoch in range(1, config.epochs + 1):
    for rows in torch.randperm(len(images)).split(config.batch):
        batch_images = images[rows]
        batch_labels = labels[rows]
        loss = optimizer.step(closure)
    predictions = model(test_images).argmax(1)
    accuracy = (predictions == test_labels).float().mean()
    print(f"epoch {epoch}: batch loss {loss:.4f}, test accuracy {accuracy:.2%}")
