"""The residual functions and data sets of the paper's experiments."""

import io
import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .text import read_text

_RELATIVE_RIDGE = 1e-8  # Of the mean diagonal entry of a Gram matrix.


def data_folder() -> Path:
    """Return the folder that `$TORCH_GNR_DATA` names, or exit if that is not set."""
    if not os.environ.get("TORCH_GNR_DATA"):
        raise SystemExit("Set TORCH_GNR_DATA to a folder laid out as in docs/benchmarks.md.")
    return Path(os.environ["TORCH_GNR_DATA"])


def rosenbrock(x: Tensor) -> Tensor:
    """Return the two residuals whose sum of squares is Rosenbrock's function."""
    return torch.stack([1 - x[0], 10 * (x[1] - x[0] ** 2)])


def chebyshev(x: Tensor) -> Tensor:
    """Return the residuals of Nesterov's Chebyshev-Rosenbrock function, one for each unknown."""
    return torch.cat([(1 - x[:1]) / 2, x[1:] - (2 * x[:-1] ** 2 - 1)])


def uniform_data(rows: int, columns: int, seed: int) -> tuple[Tensor, Tensor]:
    """Return a (rows, columns) matrix and a (rows,) vector, in float64 and uniform in [−1, 1]."""
    generator = torch.Generator().manual_seed(seed)
    values = torch.rand(rows, columns + 1, dtype=torch.float64, generator=generator) * 2 - 1
    return values[:, :-1].contiguous(), values[:, -1].contiguous()


def centred_at_zero(matrix: Tensor, offsets: Tensor, mu: float) -> Tensor:
    """Return A with its rows shifted so that x = 0 minimises the soft maximum of Ax − b.

    A is `matrix`, b is `offsets`, and `mu` is the soft maximum's smoothing.
    """
    gradient_at_zero = torch.softmax(-offsets / mu, 0) @ matrix
    return matrix - gradient_at_zero


def read_libsvm(path: Path) -> tuple[Tensor, Tensor]:
    """Return a two-class LIBSVM file's features as a dense float64 matrix, and its labels as ±1."""
    from sklearn.datasets import load_svmlight_file

    try:
        features, labels = load_svmlight_file(io.BytesIO(read_text(path).encode()))
    except ValueError as error:
        raise SystemExit(f"{path} is not in the LIBSVM format: {error}") from None
    class_count = len(set(labels))
    if class_count != 2:
        raise SystemExit(f"{path} must have two classes, and has {class_count}.")
    signs = np.where(labels == labels.max(), 1.0, -1.0)
    return torch.tensor(features.toarray()), torch.tensor(signs)


def ridged_gram(matrix: Tensor) -> Tensor:
    """Return AᵀA plus a small ridge, for use as a metric.

    Without the ridge, constant or dependent columns would make it singular.
    """
    gram = matrix.T @ matrix
    gram.diagonal().add_(_RELATIVE_RIDGE * gram.diagonal().mean())
    return gram
