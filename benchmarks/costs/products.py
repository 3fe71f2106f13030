"""What a curvature-vector product and a full-batch step cost in time and memory, on MNIST."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from curvlinops import GGNLinearOperator
from torch import Tensor, nn

from benchmarks.problems.networks import build_mlp, cached_mnist, convolutional_network
from benchmarks.support.measuring import Result, median_seconds, peak_megabytes
from examples.support.problems import ridged_gram
from torch_gnr import GradRegNewton, losses
from torch_gnr.full_batch.curvatures.choice import curvature_at
from torch_gnr.gamma import evaluate_current_point

ModelFactory = Callable[[], nn.Module]

# Each model, with a number of images on which their gradients take about equally long.
_MODELS: dict[str, tuple[ModelFactory, int]] = {
    "linear": (lambda: nn.Linear(784, 10), 60_000),
    "MLP": (lambda: build_mlp([784, 256, 256, 10], nn.ReLU), 6000),
    "CNN": (convolutional_network, 600),
}
_SCALING_STEPS = 3


def _first_digits(rows: int) -> tuple[Tensor, Tensor]:
    """Return MNIST's first training images, (rows, 784), and their labels, (rows,)."""
    images, labels = cached_mnist()[:2]
    return images[:rows], labels[:rows]


def _model_and_loss(make_model: ModelFactory, rows: int) -> tuple[nn.Module, Callable[[], Tensor]]:
    """Return a new model, and a function that computes its loss on the first `rows` images."""
    torch.manual_seed(0)
    model = make_model()
    images, labels = _first_digits(rows)
    return model, lambda: F.cross_entropy(model(images), labels)


def _product_row(name: str) -> dict[str, object]:
    """Time one model's gradient and Gauss-Newton products, and return its row of the table."""
    make_model, rows = _MODELS[name]
    model, compute_loss = _model_and_loss(make_model, rows)
    parameters = list(model.parameters())
    curvlinops_matrix = GGNLinearOperator(
        model, nn.CrossEntropyLoss(), parameters, [_first_digits(rows)], check_deterministic=False
    )
    with evaluate_current_point(GradRegNewton(parameters).param_groups, compute_loss) as start:
        curvature = curvature_at(start, "gauss_newton")
        vector = torch.randn_like(start.x)

        @torch.enable_grad()
        def gradient() -> object:
            return torch.autograd.grad(compute_loss(), parameters)

        def repeated_product() -> object:
            return curvature.product(vector)

        def first_product() -> object:
            return curvature_at(start.objective.evaluate_at(start.x), "gauss_newton").product(
                vector
            )

        @torch.enable_grad()
        def curvlinops_product() -> object:
            return curvlinops_matrix @ vector

        gradient_seconds, repeated_seconds, first_seconds, curvlinops_seconds = median_seconds(
            gradient, repeated_product, first_product, curvlinops_product
        )
    return {
        "model": name,
        "rows": rows,
        "gradient, ms": 1e3 * gradient_seconds,
        "ours": first_seconds / gradient_seconds,
        "curvlinops": curvlinops_seconds / gradient_seconds,
        "ours again": repeated_seconds / gradient_seconds,
    }


def products(seeds: int) -> Result:
    """Time one Gauss-Newton product, in units of one gradient, beside that of curvlinops.

    Both include the forward pass. "Ours again" is a further product at the same point, which
    reuses the graph.
    """
    return Result([_product_row(name) for name in _MODELS])


def _scaling_row(name: str, make_model: ModelFactory, rows: int) -> dict[str, object]:
    """Measure a model's first steps and its gradient, and return its row of the table."""

    def take_steps() -> list[int]:
        """Take the steps on a new model, and return how many products each needed."""
        model, compute_loss = _model_and_loss(make_model, rows)
        optimizer = GradRegNewton(
            model.parameters(), weight_decay=1e-4, stochastic=False, curvature="gauss_newton"
        )
        reports = optimizer.minimize(compute_loss, _SCALING_STEPS, progress=False)
        return [report.products for report in reports]

    model, compute_loss = _model_and_loss(make_model, rows)

    def compute_gradient() -> None:
        compute_loss().backward()

    product_count = sum(take_steps())
    gradient_megabytes = peak_megabytes(compute_gradient)
    steps_seconds, gradient_seconds = median_seconds(take_steps, compute_gradient, repeats=1)
    steps_megabytes = peak_megabytes(take_steps)
    return {
        "model": name,
        "parameters": sum(parameter.numel() for parameter in model.parameters()),
        "rows": rows,
        "step, ms": steps_seconds * 1e3 / _SCALING_STEPS,
        "gradient, ms": 1e3 * gradient_seconds,
        "products": product_count / _SCALING_STEPS,
        "peak MB": steps_megabytes,
        "gradient's MB": gradient_megabytes,
    }


def scaling(seeds: int) -> Result:
    """Give the mean cost of the first three full-batch steps, on two batches a factor 10 apart."""
    result = Result()
    for name, (make_model, usual_rows) in _MODELS.items():
        if name == "linear":  # It has all of MNIST already.
            row_counts = (usual_rows // 10, usual_rows)
        else:
            row_counts = (usual_rows // 4, usual_rows * 10 // 4)
        for rows in row_counts:
            result.rows.append(_scaling_row(name, make_model, rows))
    result.rows.append(
        _scaling_row("narrow MLP", lambda: build_mlp([784, 32, 32, 10], nn.ReLU), rows=15_000)
    )
    return result


class _PowerNormRun:
    """A run on ‖Ax − b‖⁴/4 with one curvature, which notes how many trials each step needs."""

    def __init__(self, curvature: str, matrix: Tensor, targets: Tensor, metric: Tensor) -> None:
        self._matrix = matrix  # (rows, variables)
        self._targets = targets  # (rows,)
        self._x = torch.ones_like(matrix[0], requires_grad=True)
        self._optimizer = GradRegNewton(
            [self._x], curvature=curvature, metric=metric, search="function"
        )
        self.trial_counts: list[int] = []

    def step(self) -> None:
        """Take one step."""
        self._optimizer.step(lambda: losses.power_norm(self._matrix @ self._x - self._targets, 4))
        self.trial_counts.append(self._optimizer.last_step.trials)


def rank_one(seeds: int) -> Result:
    """Time a step with the rank-one Fisher curvature, over one with no curvature.

    The paper claims that the two cost about the same.
    """
    images, labels = cached_mnist()[:2]
    matrix = images.double()
    targets = labels.double()
    metric = ridged_gram(matrix)
    runs = {
        "rank_one_fisher": _PowerNormRun("rank_one_fisher", matrix, targets, metric),
        "gradient method": _PowerNormRun("zero", matrix, targets, metric),
    }
    steps = [run.step for run in runs.values()]
    seconds = dict(zip(runs, median_seconds(*steps, repeats=12), strict=True))
    result = Result()
    for name, run in runs.items():
        result.rows.append(
            {
                "method": name,
                "step, ms": 1e3 * seconds[name],
                "ratio": seconds[name] / seconds["gradient method"],
                "trials": sum(run.trial_counts) / len(run.trial_counts),
            }
        )
    return result
