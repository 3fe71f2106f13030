"""`l1` and `bounds` beside the solvers that were written for each problem."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.optimize import lsq_linear, nnls
from sklearn.linear_model import Lasso, LogisticRegression
from torch import Tensor

from benchmarks.support.measuring import Result, median_seconds
from examples.support.problems import uniform_data
from torch_gnr import GradRegNewton, losses


def composite(seeds: int) -> Result:
    a, noise = uniform_data(4000, 400, seed=0)
    a += a[:, :1].clone() / 2
    b = a[:, 1:41] @ torch.linspace(-1, 1, 40, dtype=a.dtype) + noise
    result, matrix, target = Result(), a.numpy(), b.numpy()

    def squares(x: Tensor) -> Tensor:
        return (a @ x - b).square().mean() / 2

    def compare(
        name: str,
        peer: str,
        theirs: Callable[[], np.ndarray],
        loss: Callable[[Tensor], Tensor],
        **term: Any,
    ) -> None:
        def ours() -> np.ndarray:
            x = torch.zeros_like(a[0], requires_grad=True)
            GradRegNewton([x], **term).minimize(lambda: loss(x), progress=False)
            return x.detach().numpy()

        mine, other = ours(), theirs()
        kinks = [bound for bound in term.get("bounds", [0]) if bound is not None]
        same = np.array_equal(np.isin(mine, kinks), np.isin(other.round(14), kinks))
        times = dict(
            zip(
                ("seconds", "peer's seconds"),
                median_seconds(ours, theirs, repeats=seeds),
                strict=True,
            )
        )
        agreement = {"largest difference": float(abs(mine - other).max()), "same active set": same}
        result.rows.append({"problem": name, "peer": peer, **times, **agreement})

    lasso = Lasso(0.01, fit_intercept=False, tol=1e-12, max_iter=10**5)
    compare("lasso", "scikit-learn", lambda: lasso.fit(matrix, target).coef_, squares, l1=0.01)
    logistic = LogisticRegression(
        l1_ratio=1, C=0.05, solver="liblinear", fit_intercept=False, tol=1e-8
    )
    compare(
        "L1 logistic",
        "liblinear",
        lambda: logistic.fit(matrix, np.sign(target)).coef_[0],
        lambda x: losses.logistic(-b.sign() * (a @ x), "sum"),
        l1=20.0,
    )
    compare(
        "non-negative", "SciPy nnls", lambda: nnls(matrix, target)[0], squares, bounds=(0, None)
    )
    box = (-0.25, 0.5)
    compare(
        "box", "SciPy bvls", lambda: lsq_linear(matrix, target, box, "bvls").x, squares, bounds=box
    )
    return result
