"""Ten ordinary training scripts of different kinds, which test the optimizer's defaults.

Each function draws its model and data from the global random generator. No default of
GradRegNewton was tuned on `vision_transformer` or `low_rank_adapter`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.problems.networks import (
    MNIST_CLASSES,
    MNIST_PIXELS,
    VOCABULARY_SIZE,
    build_mlp,
    language_model,
    mnist_splits,
)

Split = tuple[Tensor, ...]  # Tensors with one row for each sample.

_HELD_OUT_DIGITS = 1500  # Few enough to evaluate a split in a single forward pass.


@dataclass(frozen=True)
class Script:
    """A training script, without its optimizer.

    Attributes:
        model: Holds the parameters to train. It may be a mere list of layers that `loss` applies.
        loss: Takes the same rows of each tensor of a split, and returns their loss.
        splits: The training, validation and test splits.
        batch_size: The batch size.
        steps: The number of training steps.
        is_scheduled: Whether the learning rate gets a warm-up and a cosine decay.
        max_grad_norm: The norm that gradients are clipped to, if any.
    """

    model: nn.Module
    loss: Callable[..., Tensor]
    splits: list[Split]
    batch_size: int
    steps: int
    is_scheduled: bool = False
    max_grad_norm: float | None = None


def _split_rows(*tensors: Tensor, held_out: int = 2000) -> list[Split]:
    """Return a training split, and validation and test splits of `held_out` rows each."""
    sizes = [len(tensors[0]) - 2 * held_out, held_out, held_out]
    parts_of_each_tensor = [tensor.split(sizes) for tensor in tensors]
    return list(zip(*parts_of_each_tensor, strict=True))


def _small_mnist_splits(train_size: int = 50_000) -> list[Split]:
    """Return the first images and labels of MNIST's training, validation and test splits."""
    sizes = (train_size, _HELD_OUT_DIGITS, _HELD_OUT_DIGITS)
    return [
        (images[:size], labels[:size])
        for (images, labels), size in zip(mnist_splits(), sizes, strict=True)
    ]


def character_lstm() -> Script:
    """Return an LSTM that predicts the next character of Python source."""
    length = 32
    text = language_model(nn.Identity)  # Only the workload's data and loss are used.
    embedding = nn.Embedding(VOCABULARY_SIZE, 24)
    lstm = nn.LSTM(24, 96, batch_first=True)
    head = nn.Linear(96, VOCABULARY_SIZE)
    model = nn.ModuleList([embedding, lstm, head])

    def loss(characters: Tensor, next_characters: Tensor) -> Tensor:
        hidden, _ = lstm(embedding(characters[:, :length]))
        return text.loss(head(hidden), next_characters[:, :length])

    data = [text.train, text.validation, text.test]
    return Script(model, loss, data, batch_size=16, steps=300, max_grad_norm=1.0)


def diffusion() -> Script:
    """Return a diffusion model, which predicts the noise that was added to points on a spiral."""
    samples = 24_000
    angles = 9 * torch.rand(samples, 1)
    model = build_mlp([10, 96, 96, 96, 2], nn.SiLU)
    spiral = angles / 5 * torch.cat([angles.cos(), angles.sin()], 1)
    noise_levels = 0.02 + torch.rand(samples, 1) ** 2
    noises = torch.randn(samples, 2)

    def loss(points: Tensor, noise_level: Tensor, noise: Tensor) -> Tensor:
        phases = noise_level * 2.0 ** torch.arange(1, 5)  # For the level's Fourier features.
        noisy_points = points + noise_level * noise
        inputs = torch.cat([noisy_points, phases.sin(), phases.cos()], 1)
        return F.mse_loss(model(inputs), noise)

    data = _split_rows(spiral, noise_levels, noises)
    return Script(model, loss, data, batch_size=256, steps=600, is_scheduled=True)


def contrastive() -> Script:
    """Return two encoders that learn to match the top half of a digit with its bottom half."""
    inverse_temperature = 10
    top_encoder = build_mlp([MNIST_PIXELS // 2, 128, 32], nn.GELU)
    bottom_encoder = build_mlp([MNIST_PIXELS // 2, 128, 32], nn.GELU)
    model = nn.ModuleList([top_encoder, bottom_encoder])

    def loss(images: Tensor, _labels: Tensor) -> Tensor:
        top_halves, bottom_halves = images.chunk(2, dim=1)
        top = F.normalize(top_encoder(top_halves))
        bottom = F.normalize(bottom_encoder(bottom_halves))
        similarities = inverse_temperature * top @ bottom.T  # (batch, batch)
        return F.cross_entropy(similarities, torch.arange(len(images)))

    return Script(model, loss, _small_mnist_splits(), batch_size=128, steps=600, is_scheduled=True)


def denoiser() -> Script:
    """Return a small U-Net that removes Gaussian noise from digits."""
    stem = nn.Conv2d(1, 8, 3, padding=1)
    downsample = nn.Conv2d(8, 16, 4, stride=2, padding=1)
    norm = nn.GroupNorm(4, 16)
    upsample = nn.ConvTranspose2d(16, 8, 4, stride=2, padding=1)
    head = nn.Conv2d(16, 1, 3, padding=1)
    model = nn.ModuleList([stem, downsample, norm, upsample, head])

    def loss(clean: Tensor, noisy: Tensor) -> Tensor:
        fine = stem(noisy.view(-1, 1, 28, 28)).relu()
        coarse = norm(downsample(fine)).relu()
        upsampled = upsample(coarse).relu()
        denoised = head(torch.cat([fine, upsampled], 1))
        return F.l1_loss(denoised.flatten(1), clean)

    data = [
        (images, images + 0.4 * torch.randn_like(images))
        for images, _ in _small_mnist_splits(train_size=5000)
    ]
    return Script(model, loss, data, batch_size=16, steps=200)


def wrong_labels() -> Script:
    """Return an MLP on MNIST where three training labels in ten are random."""
    train, validation, test = _small_mnist_splits(train_size=6000)
    train_images, true_labels = train
    is_kept = torch.rand(len(true_labels)) > 0.3
    random_labels = torch.randint_like(true_labels, MNIST_CLASSES)
    noisy_labels = torch.where(is_kept, true_labels, random_labels)
    model = build_mlp([MNIST_PIXELS, 128, MNIST_CLASSES], nn.ReLU)

    def loss(images: Tensor, labels: Tensor) -> Tensor:
        return F.cross_entropy(model(images), labels)

    data = [(train_images, noisy_labels), validation, test]
    return Script(model, loss, data, batch_size=64, steps=900)


def skip_gram() -> Script:
    """Return word embeddings trained with negative sampling, on pairs of words from one topic."""
    words = 3000
    topics = 30
    pairs_per_topic = 4000
    # Each topic has its own random multiple of a Zipf distribution.
    frequencies = (2 * torch.randn(topics, words)).exp() / torch.arange(5, words + 5)
    drawn_words = torch.multinomial(frequencies, 2 * pairs_per_topic, replacement=True)
    all_pairs = drawn_words.view(-1, 2)[torch.randperm(topics * pairs_per_topic)]

    word_embedding = nn.Embedding(words, 16)
    context_embedding = nn.Embedding(words, 16)
    model = nn.ModuleList([word_embedding, context_embedding])
    for embedding in model:
        nn.init.normal_(embedding.weight, std=0.1)

    def loss(pairs: Tensor) -> Tensor:
        word = word_embedding(pairs[:, 0])
        context = context_embedding(pairs[:, 1])
        positive_loss = F.softplus(-(word * context).sum(1))
        negative_context = context.roll(1, dims=0)  # That of the previous pair in the batch.
        negative_loss = F.softplus((word * negative_context).sum(1))
        return (positive_loss + negative_loss).mean()

    return Script(model, loss, _split_rows(all_pairs, held_out=5000), batch_size=512, steps=1000)


def vision_transformer() -> Script:
    """Return one transformer block on the 16 patches of a digit, with dropout and smooth labels."""
    width = 48
    block = nn.TransformerEncoderLayer(
        width,
        nhead=3,
        dim_feedforward=96,
        dropout=0.1,
        activation="gelu",
        batch_first=True,
        norm_first=True,
    )
    patch_embedding = nn.Conv2d(1, width, 7, stride=7)
    position_embedding = nn.Embedding(16, width)
    head = nn.Linear(width, MNIST_CLASSES)
    model = nn.ModuleList([patch_embedding, position_embedding, block, head])

    def loss(images: Tensor, labels: Tensor) -> Tensor:
        patches = patch_embedding(images.view(-1, 1, 28, 28)).flatten(2).mT  # (batch, 16, width)
        tokens = patches + 0.1 * position_embedding.weight
        logits = head(block(tokens).mean(1))
        return F.cross_entropy(logits, labels, label_smoothing=0.1)

    return Script(
        model,
        loss,
        _small_mnist_splits(),
        batch_size=32,
        steps=300,
        is_scheduled=True,
        max_grad_norm=1.0,
    )


def mixture_density() -> Script:
    """Return a mixture of three Gaussians for an inverse problem that has several answers.

    The loss is a negative log-likelihood of densities, and falls below zero.
    """
    causes = torch.rand(14_000, 1)
    model = build_mlp([1, 48, 48, 9], nn.Tanh)
    effects = causes + 0.3 * (2 * math.pi * causes).sin() + 0.03 * torch.randn_like(causes)

    def loss(effect: Tensor, cause: Tensor) -> Tensor:
        mixture_logits, means, log_stds = model(effect).chunk(3, dim=1)
        standardised = (cause - means) / log_stds.exp()
        log_densities = -standardised.square() / 2 - log_stds + mixture_logits.log_softmax(1)
        return -log_densities.logsumexp(1).mean()

    return Script(model, loss, _split_rows(effects, causes), batch_size=128, steps=1200)


def forecaster() -> Script:
    """Return dilated convolutions that forecast the noisy sum of two waves of unknown frequency."""
    samples = 9000
    length = 32
    horizon = 3  # Steps from the last value that an output sees to the value that it predicts.
    receptive_field = 15
    first_target = receptive_field - 1 + horizon

    frequencies = torch.rand(samples, 2, 1) * 0.6
    initial_phases = 7 * torch.rand(samples, 2, 1)
    phases = frequencies * torch.arange(length) + initial_phases
    all_series = phases.sin().sum(1, keepdim=True) + 0.1 * torch.randn(samples, 1, length)
    model = nn.Sequential(
        nn.Conv1d(1, 24, 3, dilation=1),
        nn.LeakyReLU(),
        nn.Conv1d(24, 24, 3, dilation=2),
        nn.LeakyReLU(),
        nn.Conv1d(24, 24, 3, dilation=4),
        nn.LeakyReLU(),
        nn.Conv1d(24, 1, 1),
    )

    def loss(series: Tensor) -> Tensor:
        return F.huber_loss(model(series[..., :-horizon]), series[..., first_target:])

    return Script(model, loss, _split_rows(all_series), batch_size=32, steps=500)


def low_rank_adapter() -> Script:
    """Return a frozen random MLP, adapted by a head and two low-rank updates that start at zero."""
    width = 192
    rank = 8
    frozen = build_mlp([MNIST_PIXELS, width, width], nn.ReLU).requires_grad_(False)
    frozen_layers = list(frozen[::2])
    adapters = [build_mlp([layer.in_features, rank, width], nn.Identity) for layer in frozen_layers]
    head = nn.Linear(width, MNIST_CLASSES)
    model = nn.ModuleList([*adapters, head])
    for adapter in adapters:
        nn.init.zeros_(adapter[-1].weight)

    def loss(images: Tensor, labels: Tensor) -> Tensor:
        hidden = images
        for layer, adapter in zip(frozen_layers, adapters, strict=True):
            hidden = (layer(hidden) + adapter(hidden)).relu()
        return F.cross_entropy(head(hidden), labels)

    return Script(model, loss, _small_mnist_splits(), batch_size=64, steps=700, is_scheduled=True)


SCRIPTS: dict[str, Callable[[], Script]] = {
    "character_lstm": character_lstm,
    "diffusion": diffusion,
    "contrastive": contrastive,
    "denoiser": denoiser,
    "wrong_labels": wrong_labels,
    "skip_gram": skip_gram,
    "vision_transformer": vision_transformer,
    "mixture_density": mixture_density,
    "forecaster": forecaster,
    "low_rank_adapter": low_rank_adapter,
}
