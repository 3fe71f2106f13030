"""The shapes, dtypes and sparse gradients that large models have."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.support import blobs, flat, mlp, train_on_batches
from torch_gnr import GradRegNewton
from torch_gnr.mini_batch import rounding

SHAPES = [(8, 768), (768, 8), (64, 1024), (8, 256, 512), (1, 197, 384), (384, 384), (256, 64, 3, 3)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_the_state_is_at_most_a_fifth_larger_than_adams(shape, dtype):
    w = torch.randn(shape, dtype=dtype, requires_grad=True)
    w.grad, optimizer = torch.randn_like(w), GradRegNewton([w])
    optimizer.step()
    state = sum(value.nbytes for value in optimizer.state[w].values() if torch.is_tensor(value))
    assert w.nbytes < state <= 1.2 * 2 * w.nbytes


@pytest.mark.parametrize("shape", [(1, 40, 150), (4, 10, 150), (1, 1, 40, 150)], ids=str)
def test_a_pile_of_matrices_moves_as_one_tall_matrix(float64, shape):
    start, gradients, ends = torch.randn(40, 150), torch.randn(6, 40, 150), []
    for w in (start.clone().requires_grad_(), start.view(shape).clone().requires_grad_()):
        optimizer = GradRegNewton([w])
        for gradient in gradients:
            w.grad = gradient.view(w.shape)
            optimizer.step()
        ends.append(w.flatten())
    torch.testing.assert_close(*ends)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_steps_under_the_rounding_error_add_up(dtype):
    moves = []
    for w in (torch.ones(2000), torch.ones(2000, dtype=dtype)):
        optimizer = GradRegNewton([w.requires_grad_()], gamma=5e-4)
        for _ in range(100):
            w.grad = (torch.arange(2000) % 2).to(w)
            optimizer.step()
        assert (w[::2] == 1).all()
        moves.append((1 - w[1::2].float()).mean().item())
    assert moves[0] < 100 * torch.finfo(dtype).eps / 4
    assert moves[1] == pytest.approx(moves[0], rel=0.05)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_rounding_picks_a_neighbour_and_has_no_bias(dtype):
    x = torch.randn(1, 300).sign() * torch.logspace(-4, 3, 300)
    phases = rounding.PHASE_PER_STEP * torch.arange(200, dtype=torch.int32)
    levels = (rounding.thresholds(1, 300, phase) for phase in phases)
    rounded = torch.stack([rounding.rounded(x, dtype, own).to(dtype) for own in levels]).float()
    last_digit = torch.finfo(dtype).eps * x.abs()
    assert ((rounded - x).abs() <= last_digit).all()
    assert ((rounded.mean(0) - x).abs() < last_digit / 32).all()


@pytest.mark.parametrize("closure", [False, True])
def test_a_network_in_bfloat16_learns_as_in_float32(closure):
    (x, y), first, losses = blobs(1024), mlp(6, 32, 3), []
    for dtype in (torch.float32, torch.bfloat16):
        model = copy.deepcopy(first).to(dtype)
        loss = lambda x, y, model=model: F.cross_entropy(model(x).float(), y)  # noqa: E731
        optimizer, data = GradRegNewton(model.parameters(), gamma=0.01), (x.to(dtype), y)
        train_on_batches(optimizer, loss, data, 64, 150, closure=closure)
        losses.append(loss(*data).item())
    assert losses[1] == pytest.approx(losses[0], rel=0.1) and losses[0] < 0.95


class Largest(TorchDispatchMode):
    """The most entries that an operation has made."""

    entries = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not (func.is_view or func.overloadpacket is torch.ops.aten.index_copy_):
            made = [
                t.numel() for t in tree_leaves(result) if torch.is_tensor(t) and not t.is_sparse
            ]
            self.entries = max([self.entries, *made])
        return result


def table_problem(sparse):
    torch.manual_seed(0)
    table, wanted = nn.Embedding(20_000, 8, sparse=sparse), 0.3 * torch.randn(20_000, 8)
    nn.init.normal_(table.weight, std=0.1)
    rows = torch.multinomial(1 / torch.arange(5.0, 10_005), 64 * 400, True)
    return table, lambda rows: F.mse_loss(table(rows), wanted[rows]), rows


def test_a_step_on_a_sparse_table_works_on_the_touched_rows_alone():
    table, loss, rows = table_problem(sparse=True)
    optimizer = GradRegNewton(table.parameters())
    train_on_batches(optimizer, loss, [rows], 64, 41, closure=False)
    before = table.weight.detach().clone()
    with Largest() as largest:
        optimizer.step()
    assert largest.entries <= 64 * 8
    assert torch.equal((table.weight != before).any(1).nonzero()[:, 0], rows.split(64)[40].unique())


@pytest.mark.parametrize("closure", [False, True])
def test_a_sparse_table_learns_as_well_as_a_dense_one(closure):
    losses = []
    for sparse in (False, True):
        table, loss, rows = table_problem(sparse)
        train_on_batches(GradRegNewton(table.parameters()), loss, [rows], 64, 400, closure=closure)
        losses.append(loss(rows).item())
    assert losses[1] < 1.1 * losses[0] < 0.05


def test_a_run_on_a_sparse_table_resumes_exactly():
    (table, loss, rows), (other, other_loss, _) = table_problem(True), table_problem(True)
    first, second = GradRegNewton(table.parameters()), GradRegNewton(other.parameters())
    train_on_batches(first, loss, [rows], 64, 72, closure=False)
    other.load_state_dict(table.state_dict())
    second.load_state_dict(first.state_dict())
    for optimizer, own in ((first, loss), (second, other_loss)):
        train_on_batches(optimizer, own, [rows], 64, 10, 72, closure=False)
    assert torch.equal(table.weight, other.weight)


def test_the_flat_parameters_of_fsdp1_are_refused():
    model = mlp(6, 3)
    model[0].weight._is_flat_param, before = True, flat(model)
    model(torch.ones(6)).sum().backward()
    with pytest.raises(ValueError, match="FSDP1.*fully_shard"):
        GradRegNewton(model.parameters()).step()
    assert torch.equal(flat(model), before)


def test_replicas_that_round_differently_do_not_drift_apart():
    models, data = [mlp(6, 160, 160, 3)], blobs(640)
    models.append(copy.deepcopy(models[0]))
    (first, second), start = (GradRegNewton(m.parameters()) for m in models), flat(models[0])
    for step in range(150):
        loss = lambda x, y: F.cross_entropy(models[0](x), y)  # noqa: E731
        train_on_batches(first, loss, data, 32, 1, step, closure=False)
        for p, q in zip(*(model.parameters() for model in models), strict=True):
            q.grad = p.grad * (1 + 2**-23 * torch.randn_like(p))
        second.step()
    assert (flat(models[0]) - flat(models[1])).norm() < 1e-4 * (flat(models[0]) - start).norm()
