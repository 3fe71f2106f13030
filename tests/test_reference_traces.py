"""The authors' NumPy implementation, step for step."""

import json

import pytest
import torch

from examples.support.problems import chebyshev, rosenbrock
from torch_gnr import GradRegNewton, losses


@pytest.mark.parametrize("solver", ["cg", "direct"])
@pytest.mark.parametrize("number", range(10))
def test_reference_run(data, float64, number, solver):
    traces = json.loads((data / "reference_traces.json").read_text())
    case, matrix, b = traces["cases"][number], torch.tensor(traces["A"]), torch.tensor(traces["b"])
    x = torch.tensor(case["x0"], requires_grad=True)
    operator = {"rosenbrock": rosenbrock, "chebyshev": chebyshev}.get(
        case["problem"], lambda x: matrix @ x - b
    )

    def closure():
        if case["problem"] == "softmax":
            return losses.soft_maximum(operator(x), case["mu"])
        return losses.power_norm(operator(x), case["p"])

    optimizer = GradRegNewton(
        [x],
        curvature=case["curvature"],
        metric=matrix.T @ matrix if case["metric"] == "gram" else "identity",
        solver=solver,
        search="function",
    )
    for k, gamma in enumerate(case["gamma"][1:]):
        optimizer.step(closure)
        report = optimizer.last_step
        assert report.loss == pytest.approx(case["loss"][k], rel=1e-7)
        assert report.grad_norm == pytest.approx(case["grad_norm"][k], rel=1e-5)
        assert (report.gamma, report.solver) == (gamma / 2, solver)
    assert x.tolist() == pytest.approx(case["x_final"], abs=1e-7)
