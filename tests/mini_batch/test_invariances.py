"""What must not change the steps."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import blobs, flat, mlp, train_on_batches
from torch_gnr import GradRegNewton
from torch_gnr.mini_batch import buckets, packs

pytestmark = pytest.mark.usefixtures("float64")


def trained(arrange=list, closure=False):
    torch.manual_seed(0)
    model, data = mlp(6, 12, 12, 12, 12, 12, 3), blobs(400)
    optimizer = GradRegNewton(arrange(list(model.parameters())))
    loss = lambda x, y: F.cross_entropy(model(x), y)  # noqa: E731
    train_on_batches(optimizer, loss, data, 40, 12, closure=closure)
    return flat(model)


ARRANGEMENTS = {
    "reversed": lambda tensors: tensors[::-1],
    "vectors apart": lambda tensors: [{"params": tensors[::2]}, {"params": tensors[1::2]}],
    "a group each": lambda tensors: [{"params": [tensor]} for tensor in tensors],
}


@pytest.mark.parametrize("closure", [False, True])
@pytest.mark.parametrize("name", ARRANGEMENTS)
def test_the_order_and_the_groups_of_the_parameters(name, closure):
    torch.testing.assert_close(trained(ARRANGEMENTS[name], closure), trained(closure=closure))


def test_which_parameters_share_a_bucket(monkeypatch):
    stacked = trained()
    monkeypatch.setattr(buckets, "_CPU_ENTRIES", 1)
    torch.testing.assert_close(trained(), stacked)


def test_a_start_of_a_millionth_in_place_of_zero():
    moves = []
    for start in (0.0, 1e-6):
        torch.manual_seed(0)
        scale = nn.Parameter(torch.full((16,), start))
        optimizer = GradRegNewton([scale])
        for _ in range(10):
            scale.grad = scale.detach() - 1 + torch.randn(16)
            optimizer.step()
        moves.append(scale.detach() - start)
    torch.testing.assert_close(*moves, rtol=1e-3, atol=0)


def test_a_constant_that_hides_the_changes_of_the_loss():
    x = torch.randn(800, 6, dtype=torch.float32)
    model = mlp(6, 16, 3).float()
    optimizer = GradRegNewton(model.parameters())
    loss = lambda x, y: F.mse_loss(model(x), y) + 1e7  # noqa: E731
    reports = train_on_batches(optimizer, loss, (x, x[:, :3]), 20, 40)
    assert all(report.stochastic for report in reports)
    assert F.mse_loss(model(x), x[:, :3]) < 0.1


def test_groups_that_are_shown_one_at_a_time_keep_their_state():
    """DeepSpeed steps so."""
    tensors = [nn.Parameter(torch.ones(5)), nn.Parameter(torch.ones(7))]
    optimizer = GradRegNewton([{"params": [tensor]} for tensor in tensors])
    groups = optimizer.param_groups
    for _ in range(3):
        for group, tensor in zip(groups, tensors, strict=True):
            tensor.grad = torch.ones_like(tensor)
            optimizer.param_groups = [group]
            optimizer.step()
    assert [optimizer.state[tensor]["factor_age"] for tensor in tensors] == [3, 3]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weight_decay": 0.01, "maximize": True},
        {"weight_decay": 0.1, "decoupled_weight_decay": True},
        {"metric": "identity"},
    ],
    ids=repr,
)
def test_packing_small_tensors_changes_only_the_rounding(float64, monkeypatch, options):
    """The layers have dense, low-rank and diagonal factors, and two share a shape."""
    data = blobs(200)
    ends = []
    for largest_packed in (2**16, 0):
        monkeypatch.setattr(packs, "_LARGEST_TENSOR", largest_packed)
        torch.manual_seed(1)
        model = mlp(6, 140, 20, 20, 20, 3)
        optimizer = GradRegNewton(model.parameters(), **options)

        def loss(x, y, model=model):
            return F.cross_entropy(model(x), y) * (-1 if options.get("maximize") else 1)

        reports = train_on_batches(optimizer, loss, data, 50, 40, closure=False)
        assert bool(optimizer._dispatcher.mini_batch.store.model().packs) == bool(largest_packed)
        ends.append((flat(model), reports[-1].relative_steps))
    torch.testing.assert_close(*ends)


def test_a_layer_and_an_embedding_of_one_shape_may_share_a_group():
    """A closure's graph feeds the factors of the layer, and not those of the embedding."""

    def train(arrange):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Embedding(12, 12), *mlp(12, 12, 3))
        tokens = torch.randint(12, (400,))
        optimizer = GradRegNewton(arrange(list(model.parameters())))
        loss = lambda x, y: F.cross_entropy(model(x), y)  # noqa: E731
        train_on_batches(optimizer, loss, (tokens, tokens % 3), 40, 12)
        return flat(model)

    torch.testing.assert_close(train(list), train(ARRANGEMENTS["a group each"]))
