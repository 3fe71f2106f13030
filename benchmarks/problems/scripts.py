"""Ordinary training scripts of ten kinds.

No default was tuned on `vision_transformer` or `low_rank_adapter`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.problems.networks import language_model, splits, stack

Split = tuple[Tensor, ...]


@dataclass(frozen=True)
class Script:
    """`loss(*rows)` takes rows of a split. `splits` are for training, validation and testing."""

    model: nn.Module
    loss: Callable[..., Tensor]
    splits: list[Split]
    batch: int
    steps: int
    scheduled: bool = False
    clip: float | None = None


def _three(*tensors: Tensor, held: int = 2000) -> list[Split]:
    sizes = [len(tensors[0]) - 2 * held, held, held]
    return list(zip(*(tensor.split(sizes) for tensor in tensors), strict=True))


def _digits(rows: int = 50_000) -> list[Split]:
    return [(x[:n], y[:n]) for (x, y), n in zip(splits(), (rows, 1500, 1500), strict=True)]


def character_lstm() -> Script:
    text = language_model(nn.Identity)
    model = nn.ModuleList(
        [nn.Embedding(128, 24), nn.LSTM(24, 96, batch_first=True), nn.Linear(96, 128)]
    )

    def loss(inputs: Tensor, following: Tensor) -> Tensor:
        return text.loss(model[2](model[1](model[0](inputs[:, :32]))[0]), following[:, :32])

    return Script(model, loss, [text.train, text.validation, text.test], 16, 300, clip=1.0)


def diffusion() -> Script:
    """Denoising points on a spiral."""
    turn, model = 9 * torch.rand(24_000, 1), stack([10, 96, 96, 96, 2], nn.SiLU)
    points = turn / 5 * torch.cat([turn.cos(), turn.sin()], 1)

    def loss(x: Tensor, time: Tensor, noise: Tensor) -> Tensor:
        waves = time * 2.0 ** torch.arange(1, 5)
        return F.mse_loss(model(torch.cat([x + time * noise, waves.sin(), waves.cos()], 1)), noise)

    data = _three(points, 0.02 + torch.rand(24_000, 1) ** 2, torch.randn(24_000, 2))
    return Script(model, loss, data, 256, 600, scheduled=True)


def contrastive() -> Script:
    """Matching the top half of a digit with its bottom half."""
    model = nn.ModuleList(stack([392, 128, 32], nn.GELU) for _ in range(2))

    def loss(images: Tensor, _: Tensor) -> Tensor:
        top, bottom = (F.normalize(m(h)) for m, h in zip(model, images.chunk(2, 1), strict=True))
        return F.cross_entropy(10 * top @ bottom.T, torch.arange(len(images)))

    return Script(model, loss, _digits(), 128, 600, scheduled=True)


def denoiser() -> Script:
    """A small U-Net."""
    model = nn.ModuleList(
        [nn.Conv2d(1, 8, 3, padding=1), nn.Conv2d(8, 16, 4, 2, 1), nn.GroupNorm(4, 16)]
    )
    model.extend([nn.ConvTranspose2d(16, 8, 4, 2, 1), nn.Conv2d(16, 1, 3, padding=1)])

    def loss(clean: Tensor, noisy: Tensor) -> Tensor:
        fine = model[0](noisy.view(-1, 1, 28, 28)).relu()
        coarse = model[3](model[2](model[1](fine)).relu()).relu()
        return F.l1_loss(model[4](torch.cat([fine, coarse], 1)).flatten(1), clean)

    return Script(
        model, loss, [(x, x + 0.4 * torch.randn_like(x)) for x, _ in _digits(5000)], 16, 200
    )


def wrong_labels() -> Script:
    """Three training labels in ten are random."""
    (images, labels), *held_out = _digits(6000)
    labels = labels.where(torch.rand(len(labels)) > 0.3, torch.randint_like(labels, 10))
    model = stack([784, 128, 10], nn.ReLU)
    return Script(
        model, lambda x, y: F.cross_entropy(model(x), y), [(images, labels), *held_out], 64, 900
    )


def skip_gram() -> Script:
    """Word vectors with negative sampling, for 3,000 words on 30 topics."""
    topics = (2 * torch.randn(30, 3000)).exp() / torch.arange(5, 3005)
    pairs = torch.multinomial(topics, 8000, True).view(-1, 2)[torch.randperm(120_000)]
    model = nn.ModuleList(nn.Embedding(3000, 16) for _ in range(2))
    for table in model:
        nn.init.normal_(table.weight, std=0.1)

    def loss(pairs: Tensor) -> Tensor:
        word, context = model[0](pairs[:, 0]), model[1](pairs[:, 1])
        return (
            F.softplus(-(word * context).sum(1)) + F.softplus((word * context.roll(1, 0)).sum(1))
        ).mean()

    return Script(model, loss, _three(pairs, held=5000), 512, 1000)


def vision_transformer() -> Script:
    layer = nn.TransformerEncoderLayer(48, 3, 96, 0.1, "gelu", batch_first=True, norm_first=True)
    model = nn.ModuleList([nn.Conv2d(1, 48, 7, 7), nn.Embedding(16, 48), layer, nn.Linear(48, 10)])

    def loss(images: Tensor, labels: Tensor) -> Tensor:
        patches = model[0](images.view(-1, 1, 28, 28)).flatten(2).mT + 0.1 * model[1].weight
        return F.cross_entropy(model[3](model[2](patches).mean(1)), labels, label_smoothing=0.1)

    return Script(model, loss, _digits(), 32, 300, scheduled=True, clip=1.0)


def mixture_density() -> Script:
    """An inverse problem with several answers. Its log-likelihood is negative."""
    y, model = torch.rand(14_000, 1), stack([1, 48, 48, 9], nn.Tanh)
    x = y + 0.3 * (2 * math.pi * y).sin() + 0.03 * torch.randn_like(y)

    def loss(x: Tensor, y: Tensor) -> Tensor:
        weights, means, logs = model(x).chunk(3, 1)
        densities = -((y - means) / logs.exp()).square() / 2 - logs + weights.log_softmax(1)
        return -densities.logsumexp(1).mean()

    return Script(model, loss, _three(x, y), 128, 1200)


def forecaster() -> Script:
    """Dilated convolutions on two noisy waves of unknown frequency."""
    phases = torch.rand(9000, 2, 1) * 0.6 * torch.arange(32) + 7 * torch.rand(9000, 2, 1)
    series, model = phases.sin().sum(1, True) + 0.1 * torch.randn(9000, 1, 32), nn.Sequential()
    for fan_in, dilation in ((1, 1), (24, 2), (24, 4)):
        model.extend([nn.Conv1d(fan_in, 24, 3, dilation=dilation), nn.LeakyReLU()])
    model.append(nn.Conv1d(24, 1, 1))
    return Script(
        model, lambda s: F.huber_loss(model(s[..., :-3]), s[..., 17:]), _three(series), 32, 500
    )


def low_rank_adapter() -> Script:
    """A frozen random network, adapted by two low-rank updates that start from zero."""
    frozen = stack([784, 192, 192], nn.ReLU).requires_grad_(False)
    model = nn.ModuleList(
        [*(stack([n, 8, 192], nn.Identity) for n in (784, 192)), nn.Linear(192, 10)]
    )
    for adapter in model[:2]:
        nn.init.zeros_(adapter[-1].weight)

    def loss(x: Tensor, labels: Tensor) -> Tensor:
        for layer, adapter in zip(frozen[::2], model, strict=False):
            x = (layer(x) + adapter(x)).relu()
        return F.cross_entropy(model[2](x), labels)

    return Script(model, loss, _digits(), 64, 700, scheduled=True)


SCRIPTS: dict[str, Callable[[], Script]] = {
    script.__name__: script
    for script in (
        *(character_lstm, diffusion, contrastive, denoiser, wrong_labels, skip_gram),
        *(vision_transformer, mixture_density, forecaster, low_rank_adapter),
    )
}
