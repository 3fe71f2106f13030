"""The secant curvature against the dense BFGS recursion."""

import pytest
import torch

from tests.support import columns, leaf, minimized
from torch_gnr.full_batch.curvatures.secant import SecantMatrix
from torch_gnr.full_batch.metrics.base import DenseMetric, Identity

pytestmark = pytest.mark.usefixtures("float64")


def positive_definite(size):
    root = torch.randn(size, size)
    return root @ root.T + size * torch.eye(size)


def dense_bfgs(metric, pairs):
    step, change = pairs[-1]
    matrix = metric * (change @ metric.inverse() @ change) / (step @ change)
    for step, change in pairs:
        image = matrix @ step
        matrix = (
            matrix - image.outer(image) / (step @ image) + change.outer(change) / (step @ change)
        )
    return matrix


@pytest.mark.parametrize("count", [1, 3, 4, 7, 8])
@pytest.mark.parametrize("kind", ["identity", "dense", "changed"])
def test_products_and_solves(kind, count):
    x, b, vector = (
        torch.zeros(9),
        torch.eye(9) if kind == "identity" else positive_definite(9),
        torch.randn(9),
    )
    metric = Identity(x) if kind == "identity" else DenseMetric(b)
    matrix = SecantMatrix(None, Identity(x) if kind == "changed" else metric, 4, x)
    pairs = [(step, positive_definite(9) @ step) for step in torch.randn(count, 9)]
    for pair in pairs:
        matrix.add(*pair, descent=0.0)
    matrix = SecantMatrix(matrix.pairs, metric, 0, x)
    if kind == "changed":
        matrix.recompute_for_new_metric()
    wanted = dense_bfgs(b, pairs[-4:])
    torch.testing.assert_close(columns(matrix.product, x), wanted)
    for damping in (0.0, 0.3, 1e6):
        solved = matrix.inverse(damping, vector, metric.solve(vector))
        torch.testing.assert_close(solved, torch.linalg.solve(wanted + damping * b, vector))


def test_negative_curvature_leaves_it_positive_definite():
    x = torch.zeros(5)
    matrix = SecantMatrix(None, Identity(x), 4, x)
    for sign, step in zip((1, -1, -1), torch.randn(3, 5), strict=True):
        matrix.add(step, sign * step, descent=-1.0)
    assert matrix.pairs.count == 3 and torch.linalg.eigvalsh(columns(matrix.product, x))[0] > 0


@pytest.mark.parametrize("options", [{}, {"search": "function"}, {"bounds": (None, 0.5)}], ids=str)
def test_it_solves_rosenbrock_without_a_product(options):
    x = leaf(-1.2, 0.4)
    _, optimizer = minimized(
        [x],
        lambda: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        1000,
        curvature="secant",
        **options,
    )
    assert x.tolist() == pytest.approx([0.5, 0.25] if "bounds" in options else [1, 1], abs=1e-6)
    assert (optimizer.last_step.curvature, optimizer.last_step.products) == ("secant", 0)


def test_a_pair_of_a_cubic_gets_the_curvature_at_the_end_of_its_step():
    """For x³ from 3 to 2, the second derivative ends at 12, and its mean is 15."""
    x = torch.tensor([2.0])
    matrix = SecantMatrix(None, Identity(x), 4, x)
    matrix.add(torch.tensor([-1.0]), torch.tensor([12.0 - 27.0]), descent=27.0, decrease=27.0 - 8.0)
    assert matrix.product(torch.ones(1)).item() == pytest.approx(12.0)
