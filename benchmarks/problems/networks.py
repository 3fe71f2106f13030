"""The mini-batch workloads: a network, its data, its loss, and its error on held-out data."""

import functools
import itertools
import sysconfig
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from examples.support.mnist import load_mnist

Loss = Callable[[Tensor, Tensor], Tensor]  # Takes the outputs and the targets.
Split = tuple[Tensor, Tensor]  # Inputs and targets, with one row for each sample.

MNIST_PIXELS = 784
MNIST_CLASSES = 10
VOCABULARY_SIZE = 128  # The text is ASCII. Any higher byte counts as the last character.
_CONTEXT_LENGTH = 64
_EVALUATION_BATCH_SIZE = 500
_HELD_OUT_FILE_STRIDE = 10  # Every tenth file of the text is held out,
_HELD_OUT_WINDOW_STRIDE = 24  # and every 24th window of those is evaluated, to keep that quick.
_FIRST_TEST_WINDOW = 6  # The validation windows start at 0, so the two splits share none.

cached_mnist = functools.cache(load_mnist)  # Reads MNIST once in each process.


@dataclass(frozen=True)
class Workload:
    """A mini-batch training problem.

    Attributes:
        build_model: Returns a newly initialised network.
        train: The split that batches are drawn from.
        validation: The split that tuning and the race's target use.
        test: The split that is scored once, at the end of a run.
        loss: The training loss.
        error: The score on held-out data. Lower is better.
    """

    build_model: Callable[[], nn.Module]
    train: Split
    validation: Split
    test: Split
    loss: Loss
    error: Loss

    def batches(self, size: int, seed: int) -> Iterator[Split]:
        """Yield training batches without end, in a new random order for each epoch."""
        generator = torch.Generator().manual_seed(seed)
        inputs, targets = self.train
        while True:
            for rows in torch.randperm(len(inputs), generator=generator).split(size):
                batch_inputs = inputs.index_select(0, rows)
                if targets is inputs:  # An autoencoder's rows need to be gathered only once.
                    yield batch_inputs, batch_inputs
                else:
                    yield batch_inputs, targets[rows]

    @torch.no_grad()
    def evaluate(self, model: nn.Module, split: Split) -> float:
        """Return the model's error on `split`, and leave the model in training mode."""
        inputs, targets = split
        model.eval()
        outputs = torch.cat([model(batch) for batch in inputs.split(_EVALUATION_BATCH_SIZE)])
        model.train()
        return float(self.error(outputs, targets))


def build_mlp(widths: list[int], activation: Callable[[], nn.Module]) -> nn.Sequential:
    """Return an MLP with these layer widths, input first, and no activation after the last."""
    layers: list[nn.Module] = []
    for fan_in, fan_out in itertools.pairwise(widths):
        layers += [nn.Linear(fan_in, fan_out), activation()]
    return nn.Sequential(*layers[:-1])


def percent_wrong(logits: Tensor, labels: Tensor) -> Tensor:
    """Return the percentage of rows whose largest logit is not that of the label."""
    mistakes = (logits.argmax(-1) != labels).sum()
    return mistakes.double() * 100 / len(labels)


def mnist_splits() -> list[Split]:
    """Return MNIST's training, validation and test splits: 50,000, 10,000 and 10,000 images."""
    images, labels, test_images, test_labels = cached_mnist()
    train_size = len(images) * 5 // 6
    return [
        (images[:train_size], labels[:train_size]),
        (images[train_size:], labels[train_size:]),
        (test_images, test_labels),
    ]


def classifier(model: Callable[[], nn.Module]) -> Workload:
    """Return MNIST classification by the network that `model()` builds."""
    train, validation, test = mnist_splits()
    return Workload(model, train, validation, test, loss=F.cross_entropy, error=percent_wrong)


def mlp() -> Workload:
    """Return MNIST classification by an MLP with two hidden layers."""
    return classifier(lambda: build_mlp([MNIST_PIXELS, 256, 256, MNIST_CLASSES], nn.ReLU))


def convolutional_network() -> nn.Module:
    """Return a small CNN that maps flat MNIST images (batch, 784) to logits (batch, 10)."""
    return nn.Sequential(
        nn.Unflatten(1, (1, 28, 28)),
        nn.Conv2d(1, 16, 5),
        nn.MaxPool2d(2),
        nn.ReLU(),
        nn.Conv2d(16, 32, 5),
        nn.MaxPool2d(2),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(512, MNIST_CLASSES),
    )


def cnn() -> Workload:
    """Return MNIST classification by a small CNN."""
    return classifier(convolutional_network)


def autoencoder() -> Workload:
    """Return the reconstruction of MNIST images by a deep tanh autoencoder."""

    def build_model() -> nn.Module:
        encoder = build_mlp([MNIST_PIXELS, 256, 64, 16], nn.Tanh)
        decoder = build_mlp([16, 64, 256, MNIST_PIXELS], nn.Tanh)
        return encoder + decoder

    def loss_per_image(logits: Tensor, images: Tensor) -> Tensor:
        return MNIST_PIXELS * F.binary_cross_entropy_with_logits(logits, images)

    train, validation, test = [(images, images) for images, _ in mnist_splits()]
    return Workload(
        build_model,
        train,
        validation,
        test,
        loss=F.binary_cross_entropy_with_logits,
        error=loss_per_image,
    )


class CharacterModel(nn.Module):
    """A causal transformer of two pre-norm blocks that predicts the next character."""

    def __init__(self, width: int = 64, context: int = _CONTEXT_LENGTH) -> None:
        super().__init__()
        self.characters = nn.Embedding(VOCABULARY_SIZE, width)
        self.positions = nn.Embedding(context, width)
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(
                width,
                nhead=4,
                dim_feedforward=4 * width,
                dropout=0.0,
                batch_first=True,
                norm_first=True,
            )
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, VOCABULARY_SIZE))

    def forward(self, text: Tensor) -> Tensor:
        """Return logits (batch, length, vocabulary) for character codes (batch, length)."""
        length = text.shape[1]
        mask = nn.Transformer.generate_square_subsequent_mask(length)
        hidden = self.characters(text) + self.positions(torch.arange(length))
        for block in self.blocks:
            hidden = block(hidden, mask, is_causal=True)
        return self.head(hidden)


def _read_windows(paths: list[Path]) -> Split:
    """Return the files' text in windows, and the next characters, both (windows, context)."""
    source = bytearray(b"".join(path.read_bytes() for path in paths))
    characters = torch.frombuffer(source, dtype=torch.uint8).long().clamp(max=VOCABULARY_SIZE - 1)
    windows = characters.unfold(0, size=_CONTEXT_LENGTH + 1, step=_CONTEXT_LENGTH)
    return windows[:, :-1], windows[:, 1:]


def _next_character_loss(logits: Tensor, next_characters: Tensor) -> Tensor:
    """Return the mean cross-entropy of logits (batch, length, vocabulary)."""
    return F.cross_entropy(logits.flatten(0, 1), next_characters.flatten())


def language_model(model: Callable[[], nn.Module]) -> Workload:
    """Return next-character prediction on the top-level modules of Python's standard library."""
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    held_out_files = files[::_HELD_OUT_FILE_STRIDE]
    train_files = [path for path in files if path not in held_out_files]

    inputs, targets = _read_windows(held_out_files)
    validation_rows = slice(0, None, _HELD_OUT_WINDOW_STRIDE)
    test_rows = slice(_FIRST_TEST_WINDOW, None, _HELD_OUT_WINDOW_STRIDE)
    return Workload(
        model,
        train=_read_windows(train_files),
        validation=(inputs[validation_rows], targets[validation_rows]),
        test=(inputs[test_rows], targets[test_rows]),
        loss=_next_character_loss,
        error=_next_character_loss,
    )


def transformer() -> Workload:
    """Return next-character prediction by a small transformer."""
    return language_model(CharacterModel)


# Each workload is built when it is first asked for, and once in each process.
WORKLOADS = {
    "mlp": functools.cache(mlp),
    "cnn": functools.cache(cnn),
    "autoencoder": functools.cache(autoencoder),
    "transformer": functools.cache(transformer),
}
