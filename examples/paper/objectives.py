"""From a problem's settings to its loss, start and optimal value."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from examples.support import problems
from examples.support.mnist import load_mnist
from torch_gnr import GradRegNewton, losses

from . import settings


class Objective(NamedTuple):
    title: str
    loss: Callable[[Tensor], Tensor]
    start: Tensor
    optimum: float = 0.0
    gram: Tensor | None = None


def _uniform(size: int) -> Tensor:
    return problems.uniform_data(size, 0, seed=1)[1]


def _data(problem: settings.OnData) -> tuple[Tensor, Tensor]:
    if problem.data == "random":
        return problems.uniform_data(problem.rows or 1000, problem.columns, seed=0)
    if problem.data == "mnist":
        a, b = load_mnist()[:2]
    else:
        a, b = problems.read_libsvm(problems.data_folder() / "libsvm" / problem.data)
    return a[: problem.rows].double(), b[: problem.rows].double()


def _on_data(problem: settings.SoftMaximum | settings.PowerNorm | settings.Logistic) -> Objective:
    a, b = _data(problem)
    title, best = f"{problem.data} {a.shape[0]}×{a.shape[1]}", torch.zeros_like(a[0])
    if problem.kind == "soft_maximum":
        a, title = problems.centred_at_zero(a, b, problem.mu), f"{title}, μ = {problem.mu:g}"
    elif problem.kind == "power_norm":
        best = torch.linalg.lstsq(a, b[:, None], driver="gelsd").solution[:, 0]
        title = f"{title}, p = {problem.p:g}"

    def loss(x: Tensor) -> Tensor:
        if problem.kind == "soft_maximum":
            return losses.soft_maximum(a @ x - b, problem.mu)
        if problem.kind == "power_norm":
            return losses.power_norm(a @ x - b, problem.p)
        return losses.logistic(-b.sign() * (a @ x), "sum")

    if problem.kind == "logistic":
        GradRegNewton([best.requires_grad_()]).minimize(lambda: loss(best), 60, progress=False)
    start = torch.ones_like(best)
    if problem.data != "random":
        # Every row of mushrooms has the same sum, which would make this start optimal.
        start += _uniform(len(start))
    return Objective(title, loss, start, loss(best).item(), problems.ridged_gram(a))


def build(problem: settings.Problem) -> Objective:
    if isinstance(problem, settings.OnData):
        return _on_data(problem)
    if problem.kind == "chebyshev":
        operator, start = problems.chebyshev, ((_uniform(problem.dimension) + 1) / 2).tolist()
        title = f"Chebyshev, d = {problem.dimension}"
    else:
        operator, start, title = problems.rosenbrock, [-2.0, 2.0], "Rosenbrock"
    x = torch.tensor(start, dtype=torch.float64)
    if (p := problem.p) is None:
        return Objective(title, lambda x: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2, x)
    return Objective(f"{title}, p = {p:g}", lambda x: losses.power_norm(operator(x), p), x)
