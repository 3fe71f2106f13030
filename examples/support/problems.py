"""The operators and data sets of the paper's experiments."""

import io
import os
from pathlib import Path

import torch
from torch import Tensor

from .text import decoded


def data_folder() -> Path:
    if not os.environ.get("TORCH_GNR_DATA"):
        raise SystemExit("Set TORCH_GNR_DATA to a folder laid out as in docs/benchmarks.md.")
    return Path(os.environ["TORCH_GNR_DATA"])


def rosenbrock(x: Tensor) -> Tensor:
    return torch.stack([1 - x[0], 10 * (x[1] - x[0] ** 2)])


def chebyshev(x: Tensor) -> Tensor:
    return torch.cat([(1 - x[:1]) / 2, x[1:] - (2 * x[:-1] ** 2 - 1)])


def uniform_data(rows: int, columns: int, seed: int) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(seed)
    values = torch.rand(rows, columns + 1, dtype=torch.float64, generator=generator) * 2 - 1
    return values[:, :-1].contiguous(), values[:, -1].contiguous()


def centred_at_zero(matrix: Tensor, offsets: Tensor, mu: float) -> Tensor:
    """The rows shifted so that x = 0 minimises the soft maximum of Ax − b."""
    return matrix - torch.softmax(-offsets / mu, 0) @ matrix


def read_libsvm(path: Path) -> tuple[Tensor, Tensor]:
    """Dense float64 features, and two-class labels as ±1."""
    from sklearn.datasets import load_svmlight_file

    try:
        features, labels = load_svmlight_file(io.BytesIO(decoded(path).encode()))
    except ValueError as error:
        raise SystemExit(f"{path} is not in the LIBSVM format: {error}") from None
    if len(set(labels)) != 2:
        raise SystemExit(f"{path} must have two classes, and has {len(set(labels))}.")
    return torch.tensor(features.toarray()), torch.tensor(2.0 * (labels == labels.max()) - 1)


def ridged_gram(matrix: Tensor) -> Tensor:
    """AᵀA as a metric. Constant or dependent columns would make it singular."""
    gram = matrix.T @ matrix
    gram.diagonal().add_(1e-8 * gram.diagonal().mean())
    return gram
