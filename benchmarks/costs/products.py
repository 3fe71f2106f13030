"""What a product and a step cost, in time and memory."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from curvlinops import GGNLinearOperator
from torch import Tensor, nn

from benchmarks.problems.networks import convolutional_network, digits, stack
from benchmarks.support.measuring import Result, median_seconds, peak_megabytes
from examples.support.problems import ridged_gram
from torch_gnr import GradRegNewton, losses
from torch_gnr.full_batch.curvatures.choice import curvature_at
from torch_gnr.gamma import point_of

_MODELS: dict[str, tuple[Callable[[], nn.Module], int]] = {
    "linear": (lambda: nn.Linear(784, 10), 60_000),
    "MLP": (lambda: stack([784, 256, 256, 10], nn.ReLU), 6000),
    "CNN": (convolutional_network, 600),
}


def _problem(make: Callable[[], nn.Module], rows: int) -> tuple[nn.Module, Callable[[], Tensor]]:
    torch.manual_seed(0)
    model, (x, y) = make(), (part[:rows] for part in digits()[:2])
    return model, lambda: F.cross_entropy(model(x), y)


def _product_row(name: str) -> dict[str, object]:
    make, rows = _MODELS[name]
    model, closure = _problem(make, rows)
    parameters, batch = list(model.parameters()), [(digits()[0][:rows], digits()[1][:rows])]
    peer = GGNLinearOperator(
        model, nn.CrossEntropyLoss(), parameters, batch, check_deterministic=False
    )
    with point_of(GradRegNewton(parameters).param_groups, closure) as start:
        curvature, v = curvature_at(start, "gauss_newton"), torch.randn_like(start.x)
        gradient, reused, ours, theirs = median_seconds(
            torch.enable_grad()(lambda: torch.autograd.grad(closure(), parameters)),
            lambda: curvature.product(v),
            lambda: curvature_at(start.objective.at(start.x), "gauss_newton").product(v),
            torch.enable_grad()(lambda: peer @ v),
        )
    row = {"model": name, "rows": rows, "gradient, ms": 1e3 * gradient}
    return {
        **row,
        "ours": ours / gradient,
        "curvlinops": theirs / gradient,
        "ours again": reused / gradient,
    }


def products(seeds: int) -> Result:
    return Result([_product_row(name) for name in _MODELS])


def _step_row(name: str, make: Callable[[], nn.Module], rows: int) -> dict[str, object]:
    def steps() -> list[int]:
        model, closure = _problem(make, rows)
        optimizer = GradRegNewton(
            model.parameters(), weight_decay=1e-4, stochastic=False, curvature="gauss_newton"
        )
        return [report.products for report in optimizer.minimize(closure, 3, progress=False)]

    model, closure = _problem(make, rows)
    size, count = sum(p.numel() for p in model.parameters()), sum(steps())
    gradient = peak_megabytes(lambda: closure().backward())
    seconds, once = median_seconds(steps, lambda: closure().backward(), repeats=1)
    row = {"model": name, "parameters": size, "rows": rows, "step, ms": seconds * 1e3 / 3}
    return {
        **row,
        "gradient, ms": 1e3 * once,
        "products": count / 3,
        "peak MB": peak_megabytes(steps),
        "gradient's MB": gradient,
    }


def scaling(seeds: int) -> Result:
    """The mean of the first three full-batch steps."""
    result = Result()
    for name, (make, rows) in _MODELS.items():
        sizes = (rows // 10, rows) if name == "linear" else (rows // 4, rows * 10 // 4)
        result.rows += [_step_row(name, make, size) for size in sizes]
    result.rows.append(_step_row("narrow MLP", lambda: stack([784, 32, 32, 10], nn.ReLU), 15_000))
    return result


def rank_one(seeds: int) -> Result:
    a, b = (part.double() for part in digits()[:2])
    metric, calls, trials = ridged_gram(a), [], []
    for curvature in ("rank_one_fisher", "zero"):
        x = torch.ones_like(a[0], requires_grad=True)
        optimizer = GradRegNewton([x], curvature=curvature, metric=metric, search="function")
        trials.append([])

        def step(
            x: Tensor = x, optimizer: GradRegNewton = optimizer, seen: list[int] = trials[-1]
        ) -> None:
            optimizer.step(lambda: losses.power_norm(a @ x - b, 4))
            seen.append(optimizer.last_step.trials)

        calls.append(step)
    times = median_seconds(*calls, repeats=12)
    names = ("rank_one_fisher", "gradient method")
    return Result(
        [
            {"method": name, "step, ms": 1e3 * t, "ratio": t / times[1], "trials": sum(n) / len(n)}
            for name, t, n in zip(names, times, trials, strict=True)
        ]
    )
