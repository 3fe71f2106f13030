"""The mini-batch workloads: a model, its data, its loss and the quality it must reach."""

import functools
import sysconfig
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from examples.support.mnist import load_mnist

Loss = Callable[[Tensor, Tensor], Tensor]
digits = functools.cache(load_mnist)


@dataclass(frozen=True)
class Workload:
    """`error` scores the held-out data; lower is better."""

    model: Callable[[], nn.Module]
    train: tuple[Tensor, Tensor]
    validation: tuple[Tensor, Tensor]
    test: tuple[Tensor, Tensor]
    loss: Loss
    error: Loss

    def batches(self, size: int, seed: int) -> Iterator[tuple[Tensor, Tensor]]:
        generator = torch.Generator().manual_seed(seed)
        inputs, targets = self.train
        while True:
            for rows in torch.randperm(len(inputs), generator=generator).split(size):
                batch = inputs.index_select(0, rows)
                yield batch, batch if targets is inputs else targets[rows]

    @torch.no_grad()
    def evaluate(self, model: nn.Module, split: tuple[Tensor, Tensor]) -> float:
        model.eval()
        outputs = torch.cat([model(part) for part in split[0].split(500)])
        model.train()
        return float(self.error(outputs, split[1]))


def stack(widths: list[int], activation: Callable[[], nn.Module]) -> nn.Sequential:
    layers: list[nn.Module] = []
    for fan_in, fan_out in zip(widths, widths[1:], strict=False):
        layers += [nn.Linear(fan_in, fan_out), activation()]
    return nn.Sequential(*layers[:-1])


def percent_wrong(logits: Tensor, labels: Tensor) -> Tensor:
    return (logits.argmax(-1) != labels).sum().double() * 100 / len(labels)


def splits() -> list[tuple[Tensor, Tensor]]:
    """MNIST for training, validation and testing: 50,000, 10,000 and 10,000 images."""
    images, labels, *test = digits()
    cut = len(images) * 5 // 6
    return [(images[:cut], labels[:cut]), (images[cut:], labels[cut:]), tuple(test)]


def classifier(model: Callable[[], nn.Module]) -> Workload:
    return Workload(model, *splits(), F.cross_entropy, percent_wrong)


def mlp() -> Workload:
    return classifier(lambda: stack([784, 256, 256, 10], nn.ReLU))


def convolutional_network() -> nn.Module:
    return nn.Sequential(
        nn.Unflatten(1, (1, 28, 28)),
        *(nn.Conv2d(1, 16, 5), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Conv2d(16, 32, 5), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(512, 10)),
    )


def cnn() -> Workload:
    return classifier(convolutional_network)


def autoencoder() -> Workload:
    def model() -> nn.Module:
        return stack([784, 256, 64, 16], nn.Tanh) + stack([16, 64, 256, 784], nn.Tanh)

    loss = F.binary_cross_entropy_with_logits
    parts = [(images, images) for images, _ in splits()]
    return Workload(model, *parts, loss, lambda z, x: 784 * loss(z, x))


class CharacterModel(nn.Module):
    def __init__(self, width: int = 64, context: int = 64) -> None:
        super().__init__()
        self.characters = nn.Embedding(128, width)
        self.positions = nn.Embedding(context, width)
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 4 * width, 0.0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 128))

    def forward(self, text: Tensor) -> Tensor:
        length = text.shape[1]
        mask = nn.Transformer.generate_square_subsequent_mask(length)
        hidden = self.characters(text) + self.positions(torch.arange(length))
        for block in self.blocks:
            hidden = block(hidden, mask, is_causal=True)
        return self.head(hidden)


def language_model(model: Callable[[], nn.Module]) -> Workload:
    """Next-character prediction on the top-level modules of the standard library."""
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))

    def windows(paths: list[Path]) -> tuple[Tensor, Tensor]:
        source = bytearray(b"".join(path.read_bytes() for path in paths))
        rows = torch.frombuffer(source, dtype=torch.uint8).long().clamp(max=127).unfold(0, 65, 64)
        return rows[:, :-1], rows[:, 1:]

    def loss(logits: Tensor, following: Tensor) -> Tensor:
        return F.cross_entropy(logits.flatten(0, 1), following.flatten())

    inputs, targets = windows(files[::10])
    train = windows([path for index, path in enumerate(files) if index % 10])
    return Workload(
        model, train, (inputs[::24], targets[::24]), (inputs[6::24], targets[6::24]), loss, loss
    )


def transformer() -> Workload:
    return language_model(CharacterModel)


WORKLOADS = {make.__name__: functools.cache(make) for make in (mlp, cnn, autoencoder, transformer)}
