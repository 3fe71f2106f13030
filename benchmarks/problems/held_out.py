"""Twelve training scripts on which no constant of the optimizer was chosen.

They show what to expect of an untried model. Do not tune a default on them.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.problems.networks import build_mlp, mnist_splits
from benchmarks.problems.scripts import Script, Split

_HELD_OUT_ROWS = 1500  # For validation, and as many for testing.


def _split_rows(*tensors: Tensor) -> list[Split]:
    """Cut tensors with a row for each example into training, validation and test sets."""
    sizes = [len(tensors[0]) - 2 * _HELD_OUT_ROWS, _HELD_OUT_ROWS, _HELD_OUT_ROWS]
    return list(zip(*(tensor.split(sizes) for tensor in tensors), strict=True))


def _digits(training_rows: int = 30_000) -> list[Split]:
    """Return flat MNIST images and their labels, for training, validation and testing."""
    images, labels = mnist_splits()[0]
    rows = training_rows + 2 * _HELD_OUT_ROWS
    return _split_rows(images[:rows], labels[:rows])


class _Residual(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        return x + super().forward(x)


class _Transposed(nn.Sequential):
    """Applies its layers along the second last dimension."""

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.mT).mT


def mlp_mixer() -> Script:
    """Classify digits with three MLP-Mixer blocks on 16 patches."""
    patches = nn.Conv2d(1, 48, 7, stride=7)
    blocks = nn.Sequential()
    for _ in range(3):
        blocks.append(_Residual(nn.LayerNorm(48), _Transposed(build_mlp([16, 32, 16], nn.GELU))))
        blocks.append(_Residual(nn.LayerNorm(48), build_mlp([48, 96, 48], nn.GELU)))
    head = nn.Sequential(nn.LayerNorm(48), nn.Linear(48, 10))

    def loss(images: Tensor, labels: Tensor) -> Tensor:
        tokens = patches(images.view(-1, 1, 28, 28)).flatten(2).mT
        return F.cross_entropy(head(blocks(tokens).mean(1)), labels)

    return Script(
        nn.ModuleList([patches, blocks, head]), loss, _digits(), 64, 300, is_scheduled=True
    )


def adding_problem() -> Script:
    """Add the two marked numbers of a sequence of 20, with a GRU."""
    numbers = torch.rand(20_000, 20)
    marked_places = torch.rand(20_000, 20).topk(2).indices
    marks = torch.zeros_like(numbers).scatter_(1, marked_places, 1.0)
    recurrence = nn.GRU(2, 48, batch_first=True)
    head = nn.Linear(48, 1)

    def loss(sequences: Tensor, sums: Tensor) -> Tensor:
        states, _ = recurrence(sequences)
        return F.mse_loss(head(states[:, -1])[:, 0], sums)

    data = _split_rows(torch.stack([numbers, marks], 2), (numbers * marks).sum(1))
    return Script(nn.ModuleList([recurrence, head]), loss, data, 64, 400, max_grad_norm=1.0)


def sorting_transformer() -> Script:
    """Sort ten tokens with an encoder-decoder transformer."""
    tokens = torch.randint(1, 40, (20_000, 10))
    words = nn.Embedding(40, 48)
    places = nn.Embedding(10, 48)
    transformer = nn.Transformer(48, 4, 1, 1, 96, dropout=0.0, batch_first=True)
    head = nn.Linear(48, 40)
    mask = nn.Transformer.generate_square_subsequent_mask(10)

    def loss(source: Tensor, target: Tensor) -> Tensor:
        earlier = F.pad(target[:, :-1], (1, 0))
        inputs = words(source) + places.weight, words(earlier) + places.weight
        return F.cross_entropy(head(transformer(*inputs, tgt_mask=mask)).mT, target)

    model = nn.ModuleList([words, places, transformer, head])
    data = _split_rows(tokens, tokens.sort().values)
    return Script(model, loss, data, 32, 300, is_scheduled=True, max_grad_norm=1.0)


def point_clouds() -> Script:
    """Classify a digit from 32 of its pixels' coordinates, with a PointNet."""
    point_network = build_mlp([2, 48, 96], nn.ReLU)
    head = build_mlp([96, 96, 10], nn.ReLU)

    def cloud(images: Tensor) -> Tensor:
        pixels = torch.multinomial(images.clamp(min=0) + 1e-6, 32, replacement=True)
        return torch.stack([pixels // 28, pixels % 28], 2) / 14 - 1

    def loss(points: Tensor, labels: Tensor) -> Tensor:
        return F.cross_entropy(head(point_network(points).amax(1)), labels)

    data = [(cloud(images), labels) for images, labels in _digits()]
    return Script(nn.ModuleList([point_network, head]), loss, data, 64, 700)


def distillation() -> Script:
    """Match the soft labels of a random teacher with a student of width 512."""
    inputs = torch.randn(40_000, 32)
    with torch.no_grad():
        logits = build_mlp([32, 64, 64, 20], nn.ReLU)(inputs)
        soft_labels = (3 * (logits - logits.mean(0)) / logits.std(0)).softmax(1)
    student = build_mlp([32, 512, 512, 20], nn.GELU)

    def loss(x: Tensor, wanted: Tensor) -> Tensor:
        return F.kl_div(student(x).log_softmax(1), wanted, reduction="batchmean")

    return Script(student, loss, _split_rows(inputs, soft_labels), 256, 300, is_scheduled=True)


def segmentation() -> Script:
    """Label each pixel of a half-size image with its digit, or as background."""
    model = nn.Sequential()
    for channels, dilation in ((1, 1), (20, 2), (20, 3), (20, 2)):
        model.append(nn.Conv2d(channels, 20, 3, padding=dilation, dilation=dilation, bias=False))
        model.extend([nn.BatchNorm2d(20), nn.ReLU()])
    model.append(nn.Conv2d(20, 11, 1))

    def labelled(images: Tensor, labels: Tensor) -> Split:
        small = F.avg_pool2d(images.view(-1, 1, 28, 28), 2)
        return small, labels[:, None, None].where(small[:, 0] > 0.3, 10)

    data = [labelled(*split) for split in _digits()]
    return Script(
        model, lambda x, y: F.cross_entropy(model(x), y), data, 16, 350, is_scheduled=True
    )


def triplets() -> Script:
    """Embed digits so that those of one class are close, by a triplet loss."""
    model = build_mlp([784, 192, 96, 16], nn.ReLU)

    def with_partners(images: Tensor, labels: Tensor) -> Split:
        by_class = images[labels.argsort(stable=True)]
        return by_class, by_class.roll(1, 0), images

    def loss(*triplet: Tensor) -> Tensor:
        embeddings = [F.normalize(model(images)) for images in triplet]
        return F.triplet_margin_loss(*embeddings, margin=0.5)

    return Script(model, loss, [with_partners(*split) for split in _digits()], 64, 600)


def quantiles() -> Script:
    """Predict nine quantiles of Friedman's function with skewed noise, by the pinball loss."""
    x = torch.rand(30_000, 10)
    mean = 10 * torch.sin(torch.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3]
    y = mean + (0.1 + x[:, 4]) * torch.empty(len(x)).exponential_()
    levels = torch.linspace(0.1, 0.9, 9)
    model = build_mlp([10, 128, 128, 9], nn.ELU)

    def loss(features: Tensor, targets: Tensor) -> Tensor:
        errors = targets[:, None] - model(features)
        return torch.maximum(levels * errors, (levels - 1) * errors).mean()

    return Script(model, loss, _split_rows(x, y), 256, 1200, is_scheduled=True)


def click_rates() -> Script:
    """Predict clicks from eight categorical fields, by embeddings and an MLP."""
    fields, categories = 8, 200
    popularity = 1 / torch.arange(3, categories + 3)
    drawn = torch.multinomial(popularity, 100_000 * fields, replacement=True).view(-1, fields)
    ids = drawn + categories * torch.arange(fields)
    factors = torch.randn(fields * categories, 3)[ids]
    interactions = (factors.sum(1).square() - factors.square().sum(1)).sum(1)
    clicks = torch.bernoulli(torch.sigmoid(interactions / 8 - 1))
    embedding = nn.Embedding(fields * categories, 8)
    nn.init.normal_(embedding.weight, std=0.05)
    model = nn.Sequential(embedding, nn.Flatten(), build_mlp([fields * 8, 128, 64, 1], nn.ReLU))

    def loss(x: Tensor, y: Tensor) -> Tensor:
        return F.binary_cross_entropy_with_logits(model(x)[:, 0], y)

    return Script(model, loss, _split_rows(ids, clicks), 256, 900)


def deep_residual() -> Script:
    """Classify noisy digits with 24 residual blocks."""
    blocks = [_Residual(nn.LayerNorm(64), build_mlp([64, 64, 64], nn.SiLU)) for _ in range(24)]
    model = nn.Sequential(nn.Linear(784, 64), *blocks, nn.LayerNorm(64), nn.Linear(64, 10))
    data = [(images + 0.3 * torch.randn_like(images), labels) for images, labels in _digits()]
    return Script(
        model, lambda x, y: F.cross_entropy(model(x), y), data, 128, 200, is_scheduled=True
    )


def mixture_of_experts() -> Script:
    """Classify digits with the best two of six experts."""
    stem = nn.Sequential(nn.Linear(784, 96), nn.ReLU())
    router = nn.Linear(96, 6)
    experts = nn.ModuleList(build_mlp([96, 96, 10], nn.ReLU) for _ in range(6))

    def loss(images: Tensor, labels: Tensor) -> Tensor:
        hidden = stem(images)
        best = router(hidden).topk(2)
        gates = hidden.new_zeros(len(hidden), 6).scatter(1, best.indices, best.values.softmax(1))
        outputs = torch.stack([expert(hidden) for expert in experts], 1)
        return F.cross_entropy((gates[..., None] * outputs).sum(1), labels)

    return Script(nn.ModuleList([stem, router, experts]), loss, _digits(), 128, 500)


def inpainting() -> Script:
    """Fill in the middle rows of a digit, with an MLP of width 640."""
    model = build_mlp([560, 640, 640, 224], nn.LeakyReLU)

    def cut(images: Tensor) -> Split:
        top, middle, bottom = images.split([280, 224, 280], 1)
        return torch.cat([top, bottom], 1), middle

    data = [cut(images) for images, _ in _digits()]
    return Script(model, lambda x, y: F.mse_loss(model(x), y), data, 128, 250, is_scheduled=True)


HELD_OUT: dict[str, Callable[[], Script]] = {
    script.__name__: script
    for script in (
        mlp_mixer,
        adding_problem,
        sorting_transformer,
        point_clouds,
        distillation,
        segmentation,
        triplets,
        quantiles,
        click_rates,
        deep_residual,
        mixture_of_experts,
        inpainting,
    )
}
