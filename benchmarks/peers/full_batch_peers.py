"""Runners that minimise a full-batch problem, one for each optimizer in the comparison.

A runner takes a problem and a callback, `look`, which it calls at each iterate or evaluation
with that point written into the problem's model. The callback measures the error, and ends the run
by raising an exception. The runners therefore switch off their optimizers' own stopping tests as
far as they can.
"""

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

from benchmarks.peers.training import warmup_cosine
from benchmarks.problems.fits import FullBatchProblem
from benchmarks.problems.networks import MNIST_CLASSES, MNIST_PIXELS
from torch_gnr import GradRegNewton
from torch_gnr.full_batch.curvatures.choice import curvature_at
from torch_gnr.full_batch.metrics.base import Identity
from torch_gnr.full_batch.solvers.direct import direct_system
from torch_gnr.gamma import evaluate_current_point

Observer = Callable[[], None]  # The type of `look`.

_MAX_ITERATIONS = 10**6  # More than any run has time for.
_MAX_LINE_SEARCH_TRIALS = 30  # Of the natural gradient, which halves its step for each trial.


def run_grad_reg_newton(fit: FullBatchProblem, look: Observer, **options: Any) -> None:
    """Run GradRegNewton, with `options` for its constructor."""

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = fit.loss(False)
        loss.backward()
        return loss

    optimizer = GradRegNewton(fit.model.parameters(), weight_decay=fit.weight_decay, **options)
    optimizer.minimize(closure, _MAX_ITERATIONS, callback=lambda _: look(), progress=False)


def run_paper_configuration(fit: FullBatchProblem, look: Observer) -> None:
    """Run GradRegNewton as the paper configures it for a loss of Ax − b, in the metric AᵀA."""
    (matrix,) = fit.data
    run_grad_reg_newton(
        fit,
        look,
        metric=matrix.T @ matrix,
        curvature="weighted_gauss_newton",
        solver="direct",
        search="function",
    )


def lbfgs(fit: FullBatchProblem, look: Observer, history: int = 100, scale: float = 1.0) -> None:
    """Run `torch.optim.LBFGS` with a strong Wolfe line search.

    The loss is multiplied by `scale`. That lifts a tiny loss over the absolute threshold of the
    curvature test by which L-BFGS decides whether to update its history.
    """
    parameters = list(fit.model.parameters())

    def closure() -> Tensor:
        look()
        fit.model.zero_grad()
        loss = fit.loss(True)
        if fit.weight_decay:
            squared_norm = sum(parameter.double().square().sum() for parameter in parameters)
            loss = loss + fit.weight_decay / 2 * squared_norm
        loss = scale * loss
        loss.backward()
        return loss

    optimizer = torch.optim.LBFGS(
        parameters,
        max_iter=_MAX_ITERATIONS,
        history_size=history,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )
    optimizer.step(closure)


@torch.no_grad()
def _load_coefficients(fit: FullBatchProblem, coefficients: Tensor) -> None:
    """Copy (classes, features + 1) coefficients, with the bias last, into the linear model."""
    fit.model.weight.copy_(coefficients[:, :-1])
    fit.model.bias.copy_(coefficients[:, -1])


def scikit_learn(fit: FullBatchProblem, look: Observer, solver: str) -> None:
    """Run scikit-learn's `LogisticRegression` on the MNIST softmax problem.

    It has no callback, so a method of its loss is patched to call `look`. It does not decay its
    intercept, so the bias is fitted as the weight of a column of ones.
    """
    images, labels = fit.data
    method_name = "loss_gradient" if solver == "lbfgs" else "gradient_hessian_product"
    original_method = getattr(LinearModelLoss, method_name)

    def observed_method(self: LinearModelLoss, coef: np.ndarray, *args: Any, **kwargs: Any) -> Any:
        _load_coefficients(fit, torch.tensor(coef.reshape(MNIST_CLASSES, -1, order="F")))
        look()
        return original_method(self, coef, *args, **kwargs)

    estimator = LogisticRegression(
        C=1 / (len(images) * fit.weight_decay),
        solver=solver,
        fit_intercept=False,
        tol=0,
        max_iter=_MAX_ITERATIONS,
    )
    with mock.patch.object(LinearModelLoss, method_name, observed_method):
        features = F.pad(images, (0, 1), value=1.0)
        estimator.fit(features.numpy(), labels.numpy())


def pytorch_minimize(fit: FullBatchProblem, look: Observer) -> None:
    """Run the Newton-CG method of pytorch-minimize on the MNIST softmax problem."""
    images, labels = fit.data

    def loss(x: Tensor) -> Tensor:
        coefficients = x.view(MNIST_CLASSES, -1)
        logits = F.linear(images, coefficients[:, :-1], coefficients[:, -1]).double()
        cross_entropy = F.cross_entropy(logits, labels)
        penalty = fit.weight_decay / 2 * coefficients.double().square().sum()
        return cross_entropy + penalty

    def load_and_look(x: Tensor) -> None:
        _load_coefficients(fit, x.view(MNIST_CLASSES, -1))
        look()

    torchmin.minimize(
        loss,
        torch.zeros(MNIST_CLASSES * (MNIST_PIXELS + 1)),
        "newton-cg",
        tol=1e-12,
        options={"cg_max_iter": 50},
        callback=load_and_look,
    )


def levenberg_marquardt(fit: FullBatchProblem, look: Observer, batch: int) -> None:
    """Run torch-levenberg-marquardt on a regression problem, in batches of `batch` rows."""
    inputs, targets = fit.data
    trainer = tlm.training.LevenbergMarquardtModule(
        fit.model,
        tlm.loss.MSELoss(),
        learning_rate=1.0,
        attempts_per_step=10,
        solve_method="cholesky",
    )
    for _ in range(_MAX_ITERATIONS):
        for rows in torch.randperm(len(inputs)).split(batch):
            trainer.training_step(inputs[rows], targets[rows])
            look()


def _make_closure(
    fit: FullBatchProblem, look: Observer, scale: float = 1.0
) -> Callable[[], Tensor]:
    """Return a closure that calls `look`, and then computes the scaled loss and its gradient.

    Only the parameters get gradients, although a PINN's collocation points require them too.
    """

    def closure() -> Tensor:
        look()
        fit.model.zero_grad()
        loss = scale * fit.loss(True)
        loss.backward(inputs=list(fit.model.parameters()))
        return loss

    return closure


def self_scaled_broyden(fit: FullBatchProblem, look: Observer) -> None:
    """Run ScimBa's self-scaled Broyden method, a dense quasi-Newton method."""
    # The package is large, and only this runner needs it.
    from scimba_torch.optimizers.ssbroyden import SSBroyden

    optimizer = SSBroyden(fit.model.parameters(), tolerance_grad=1e-300, method="ssbroyden")
    for _ in range(_MAX_ITERATIONS):
        optimizer.step(_make_closure(fit, look))


def first_order(
    fit: FullBatchProblem, look: Observer, make: Callable[..., Any], lr: float, seconds: float
) -> None:
    """Run the optimizer `make(parameters, lr)` with a cosine schedule over `seconds` of CPU time.

    The time that `look` takes does not advance the schedule.
    """
    optimizer = make(fit.model.parameters(), lr)
    elapsed = 0.0
    while elapsed < seconds:
        look()
        step_start = time.process_time()
        optimizer.param_groups[0]["lr"] = lr * warmup_cosine(elapsed / seconds)
        optimizer.step(_make_closure(fit, look=lambda: None))
        elapsed += time.process_time() - step_start


def natural_gradient(fit: FullBatchProblem, look: Observer, damping: float) -> None:
    """Run the energy natural gradient: a damped Gauss-Newton direction, and a line search on it.

    The damping never exceeds the loss. The line search halves the step until the loss has improved
    and stops improving. The matrix is built by torch_gnr's direct solver, which is far quicker
    than per-sample autograd.
    """
    parameters = list(fit.model.parameters())
    for _ in range(_MAX_ITERATIONS):
        with evaluate_current_point(
            GradRegNewton(parameters).param_groups, partial(fit.loss, True)
        ) as start:
            system = direct_system(curvature_at(start, "gauss_newton"), Identity(start.x))
            step_damping = min(damping, start.loss)
            direction = system.direction(step_damping)
            best = start
            if direction is None:  # The Cholesky factorisation failed because of rounding.
                direction = system.build_fallback().direction(step_damping)

            for halvings in range(_MAX_LINE_SEARCH_TRIALS):
                trial = start.objective.evaluate_at(start.x + direction / 2**halvings)
                if trial.loss < best.loss:
                    best = trial
                elif trial.loss >= best.loss and best is not start:  # A NaN loss goes on halving.
                    break
        start.objective.layout.write(best.x)
        look()
