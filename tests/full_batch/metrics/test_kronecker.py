import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import columns, dense_gauss_newton, functional, point_of, run
from torch_gnr import GradRegNewton
from torch_gnr.full_batch.metrics.factors import measure_factors
from torch_gnr.full_batch.metrics.kronecker import KroneckerMetric

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("kind", ["linear", "convolution", "embedding"])
def test_one_layer_under_squares_has_exactly_kronecker_curvature(kind):
    model, x = {
        "linear": (nn.Linear(4, 3), torch.randn(30, 4)),
        "convolution": (nn.Conv2d(2, 1, (2, 3), (2, 1), 1, (1, 2)), torch.randn(20, 2, 4, 5)),
        "embedding": (nn.Embedding(5, 3), torch.arange(12) % 5),
    }[kind]
    outputs, at = functional(model, x)
    wanted = dense_gauss_newton(outputs, lambda z: z.square().mean(), at)
    with point_of(model.parameters(), lambda: model(x).square().mean()) as point:
        factors = measure_factors(point, widest=100, exact=False, seed=0)
    metric = KroneckerMetric("kronecker", factors, (0, 0, 0), at)
    torch.testing.assert_close(factors.scale * metric.matrix, wanted)
    torch.testing.assert_close(columns(metric.solve, at), metric.matrix.inverse())
    torch.testing.assert_close(metric.diagonal(), metric.matrix.diagonal())


def test_attention_gets_factors_and_a_wide_layer_a_diagonal():
    table, attention = nn.Embedding(200, 8), nn.MultiheadAttention(8, 2)
    norm, head, text = nn.LayerNorm(8), nn.Linear(8, 200), torch.randint(200, (5, 4))

    def closure():
        h = table(text)
        return F.cross_entropy(head(norm(attention(h, h, h)[0])).flatten(0, 1), text.flatten())

    with point_of(nn.ModuleList([table, attention, norm, head]).parameters(), closure) as point:
        factors = measure_factors(point, widest=100, exact=False, seed=0)
    found = {
        (*part.block[1:3], kind, factor.ndim)
        for part in factors.blocks
        for kind, factor in (
            [("diagonal", part.inputs)]
            if part.outputs is None
            else [("inputs", part.inputs), ("outputs", part.outputs)]
        )
    }
    assert found == {
        *((8, 200, "inputs", 1), (8, 200, "outputs", 2)),
        *((24, 8, "inputs", 2), (24, 8, "outputs", 2), (8, 8, "inputs", 2), (8, 8, "outputs", 2)),
        *((1, 8, "diagonal", 1), (200, 8, "inputs", 2), (200, 8, "outputs", 1)),
    }


@pytest.mark.parametrize("seed", range(4))
def test_a_gain_that_a_later_norm_cancels_does_not_take_the_step(seed):
    """Its gradient is only rounding error, and so is its diagonal in B."""
    torch.manual_seed(seed)
    norms = nn.LayerNorm(12), nn.BatchNorm1d(12)
    model, x = nn.Sequential(nn.Linear(6, 12), *norms, nn.Linear(12, 3)), torch.randn(96, 6)
    optimizer = GradRegNewton(model.parameters(), curvature="secant", metric="kronecker")
    run(optimizer, lambda: F.cross_entropy(model(x), x[:, :3].argmax(1)), 10)
    assert norms[0].bias.abs().max() < 0.05
