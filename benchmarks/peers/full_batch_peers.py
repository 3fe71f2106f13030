"""How each optimizer runs a full-batch workload. Each calls `look` at every point it evaluates."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch
import torch.nn.functional as F
import torch_levenberg_marquardt as tlm
import torchmin
from sklearn.linear_model import LogisticRegression
from sklearn.linear_model._linear_loss import LinearModelLoss
from torch import Tensor

from benchmarks.peers.training import cosine
from benchmarks.problems.fits import Fit
from torch_gnr import GradRegNewton
from torch_gnr.full_batch.curvatures.choice import curvature_at
from torch_gnr.full_batch.metrics.base import Identity
from torch_gnr.full_batch.solvers.direct import direct_system
from torch_gnr.gamma import point_of

Look = Callable[[], None]
_ENDLESS = 10**6


def ours(fit: Fit, look: Look, **options: Any) -> None:
    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = fit.loss(False)
        loss.backward()
        return loss

    optimizer = GradRegNewton(fit.model.parameters(), weight_decay=fit.weight_decay, **options)
    optimizer.minimize(closure, _ENDLESS, callback=lambda _: look(), progress=False)


def paper(fit: Fit, look: Look) -> None:
    (matrix,) = fit.data
    options = dict(curvature="weighted_gauss_newton", solver="direct", search="function")
    ours(fit, look, metric=matrix.T @ matrix, **options)


def lbfgs(
    fit: Fit, look: Look, history: int = 100, scale: float = 1.0, adam_steps: int = 0
) -> None:
    """`scale` lifts a tiny loss over the absolute threshold of L-BFGS's curvature test."""
    parameters = list(fit.model.parameters())

    def closure() -> Tensor:
        look()
        fit.model.zero_grad()
        loss = fit.loss(True)
        if fit.weight_decay:
            loss = loss + fit.weight_decay / 2 * sum(p.double().square().sum() for p in parameters)
        (loss := scale * loss).backward()
        return loss

    adam = torch.optim.Adam(parameters, fused=True)
    for _ in range(adam_steps):
        adam.step(closure)
    settings = dict(tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe")
    torch.optim.LBFGS(parameters, max_iter=_ENDLESS, history_size=history, **settings).step(closure)


@torch.no_grad()
def _place(fit: Fit, matrix: Tensor) -> None:
    fit.model.weight.copy_(matrix[:, :-1])
    fit.model.bias.copy_(matrix[:, -1])


def scikit_learn(fit: Fit, look: Look, solver: str) -> None:
    """It has no callback, so its loss is watched. A column of ones gets the bias decayed too."""
    images, labels = fit.data
    watched = "loss_gradient" if solver == "lbfgs" else "gradient_hessian_product"
    original = getattr(LinearModelLoss, watched)

    def watch(self: LinearModelLoss, coef: np.ndarray, *args: Any, **kwargs: Any) -> Any:
        _place(fit, torch.tensor(coef.reshape(10, -1, order="F")))
        look()
        return original(self, coef, *args, **kwargs)

    strength = 1 / (len(images) * fit.weight_decay)
    peer = LogisticRegression(
        C=strength, solver=solver, fit_intercept=False, tol=0, max_iter=_ENDLESS
    )
    with mock.patch.object(LinearModelLoss, watched, watch):
        peer.fit(F.pad(images, (0, 1), value=1.0).numpy(), labels.numpy())


def pytorch_minimize(fit: Fit, look: Look) -> None:
    images, labels = fit.data

    def loss(x: Tensor) -> Tensor:
        matrix = x.view(10, -1)
        logits = F.linear(images, matrix[:, :-1], matrix[:, -1]).double()
        return (
            F.cross_entropy(logits, labels) + fit.weight_decay / 2 * matrix.double().square().sum()
        )

    def watch(matrix: Tensor) -> None:
        _place(fit, matrix.view(10, -1))
        look()

    torchmin.minimize(
        loss,
        torch.zeros(7850),
        "newton-cg",
        tol=1e-12,
        options={"cg_max_iter": 50},
        callback=watch,
    )


def levenberg_marquardt(fit: Fit, look: Look, batch: int) -> None:
    module = tlm.training.LevenbergMarquardtModule(
        fit.model,
        tlm.loss.MSELoss(),
        learning_rate=1.0,
        attempts_per_step=10,
        solve_method="cholesky",
    )
    for _ in range(_ENDLESS):
        for rows in torch.randperm(len(fit.data[0])).split(batch):
            module.training_step(*(part[rows] for part in fit.data))
            look()


def _closure(fit: Fit, look: Look, scale: float = 1.0) -> Callable[[], Tensor]:
    def closure() -> Tensor:
        look()
        fit.model.zero_grad()
        (loss := scale * fit.loss(True)).backward(inputs=list(fit.model.parameters()))
        return loss

    return closure


def self_scaled_broyden(fit: Fit, look: Look) -> None:
    from scimba_torch.optimizers.ssbroyden import SSBroyden  # It is large, and only this needs it.

    optimizer = SSBroyden(fit.model.parameters(), tolerance_grad=1e-300, method="ssbroyden")
    for _ in range(_ENDLESS):
        optimizer.step(_closure(fit, look))


def first_order(fit: Fit, look: Look, make: Callable[..., Any], lr: float, seconds: float) -> None:
    """With a cosine decay over `seconds`, which `look` stands outside of."""
    optimizer, spent = make(fit.model.parameters(), lr), 0.0
    while spent < seconds:
        look()
        start = time.process_time()
        optimizer.param_groups[0]["lr"] = lr * cosine(spent / seconds)
        optimizer.step(_closure(fit, lambda: None))
        spent += time.process_time() - start


def natural_gradient(fit: Fit, look: Look, damping: float) -> None:
    """The energy natural gradient: a damped Gauss-Newton direction, and a search along it.

    It builds its matrix with our own direct solver, which is far quicker than per-sample autograd.
    """
    parameters = list(fit.model.parameters())
    for _ in range(_ENDLESS):
        with point_of(GradRegNewton(parameters).param_groups, partial(fit.loss, True)) as start:
            system = direct_system(curvature_at(start, "gauss_newton"), Identity(start.x))
            direction, best = system.direction(min(damping, start.loss)), start
            if direction is None:  # Rounding has failed Cholesky.
                direction = system.steadier().direction(min(damping, start.loss))
            for halvings in range(30):
                trial = start.objective.at(start.x + direction / 2**halvings)
                if trial.loss >= best.loss and best is not start:
                    break
                best = trial if trial.loss < best.loss else best
        start.objective.layout.write(best.x)
        look()
