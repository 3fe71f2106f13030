import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.support import blobs, classification, flat, mlp, nothing_changes, run, train_on_batches
from torch_gnr import GradRegNewton

pytestmark = pytest.mark.usefixtures("device")


class Model(nn.Module):
    """`function(x, *parts)` as a module."""

    def __init__(self, function, *parts):
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(parts)

    def forward(self, x):
        return self.function(x, *self.parts)


def tokens(x):
    return (x > 0).long() + 2 * torch.arange(6)


def recurrent(kind):
    parts = kind(3, 12, batch_first=True), mlp(12, 3)
    return Model(lambda x, rnn, head: head(rnn(x.view(-1, 2, 3))[0][:, -1]), *parts)


def tied():
    table, head = nn.Embedding(12, 8), nn.Linear(8, 12)
    head.weight = table.weight
    return Model(lambda x, table, head: head(table(tokens(x)).mean(1)), table, head)


def transposed():
    model = mlp(6, 12, 3)
    model[0].weight = nn.Parameter(torch.randn(6, 12).T / 3)
    return model


def images(*layers):
    return nn.Sequential(
        mlp(6, 18), nn.Unflatten(1, (2, 3, 3)), *layers, nn.Flatten(), nn.LazyLinear(3)
    )


def checkpointed(reentrant):
    def forward(x, first, rest):
        return checkpoint(rest, first(x), use_reentrant=reentrant)

    return Model(forward, mlp(6, 12), mlp(12, 12, 3))


MODELS = {
    "attention": lambda: nn.Sequential(
        *(mlp(6, 16), nn.Unflatten(1, (2, 8))),
        nn.TransformerEncoderLayer(8, 2, 8, 0.0, batch_first=True),
        *(nn.Flatten(), mlp(16, 3)),
    ),
    "lstm": lambda: recurrent(nn.LSTM),
    "gru": lambda: recurrent(nn.GRU),
    "sparse embedding": lambda: Model(
        lambda x, e: e(tokens(x)).sum(1), nn.Embedding(40, 3, sparse=True)
    ),
    "tied": tied,
    "norms": lambda: images(nn.GroupNorm(1, 2), nn.BatchNorm2d(2), nn.LayerNorm(3), nn.RMSNorm(3)),
    "called twice": lambda: Model(lambda x, a, b: b(a(a(x).tanh())), mlp(6, 6), mlp(6, 3)),
    "dict input": lambda: Model(lambda x, a: Model(lambda d: a(d["x"]))({"x": x}), mlp(6, 12, 3)),
    "transposed": transposed,
    "channels last": lambda: images(nn.Conv2d(2, 4, 2).to(memory_format=torch.channels_last)),
    "grouped and transposed": lambda: images(
        nn.Conv2d(2, 4, 2, groups=2), nn.ConvTranspose2d(4, 2, 2)
    ),
    "mixed dtypes": lambda: Model(
        lambda x, a, b: b(a(x).double()), mlp(6, 12), mlp(12, 3).double()
    ),
    "complex": lambda: Model(
        lambda x, a, b: b(a(x + 1j * x.flip(1)).imag),
        nn.Linear(6, 8, dtype=torch.cfloat),
        mlp(8, 3),
    ),
    "weight norm": lambda: nn.Sequential(
        nn.utils.parametrizations.weight_norm(nn.Linear(6, 12)), mlp(12, 3)
    ),
    "compiled": lambda: torch.compile(mlp(6, 12, 3), backend="aot_eager"),
    "checkpointed": lambda: checkpointed(False),
}


@pytest.mark.parametrize(("batch", "curvature"), [(96, "gauss_newton"), (96, "auto"), (32, "auto")])
@pytest.mark.parametrize("name", MODELS)
def test_awkward_models_train_in_place(name, batch, curvature):
    model, x = MODELS[name](), torch.randn(96, 6)
    y = (x[:, 0] > 0).long() + (x[:, 4] > 0).long()
    model(x)
    places = [(p.data_ptr(), p.stride(), p.dtype) for p in model.parameters()]
    optimizer = GradRegNewton(model.parameters(), curvature=curvature)
    steps = 60 if batch == 32 else 3 if curvature == "auto" else 12
    reports = train_on_batches(
        optimizer, lambda x, y: F.cross_entropy(model(x), y), (x, y), batch, steps
    )
    assert curvature in ("auto", reports[-1].curvature)
    assert F.cross_entropy(model(x), y) < 0.62 * reports[0].loss
    assert [(p.data_ptr(), p.stride(), p.dtype) for p in model.parameters()] == places


def test_groups_are_solved_jointly(float64):
    ends = []
    for split in (False, True):
        torch.manual_seed(0)
        model, closure = classification(4)
        first, *rest = model.parameters()
        optimizer = GradRegNewton(
            [{"params": [first]}, {"params": []}] if split else [first, *rest]
        )
        if split:
            optimizer.add_param_group({"params": rest})
        run(optimizer, closure, 4)
        ends.append(flat(model))
    assert torch.equal(*ends)


@pytest.mark.parametrize("stochastic", [False, True])
def test_frozen_unused_and_added_parameters(stochastic):
    (model, closure), unused = classification(12), nn.Parameter(torch.ones(3))
    options = dict(weight_decay=1e-3, stochastic=stochastic)
    optimizer = GradRegNewton([*model[0].parameters(), unused], **options)
    run(optimizer, closure, 3)
    optimizer.add_param_group({"params": model[2].parameters()})
    run(optimizer, closure, 2)
    frozen, moving = flat(model[0].requires_grad_(False)), flat(model[2])
    assert run(optimizer, closure, 1)[-1].status == "accepted"
    assert torch.equal(flat(model[0]), frozen) and not torch.equal(flat(model[2]), moving)
    assert unused.tolist() == [1, 1, 1] and unused.grad is None


def test_complex_least_squares(float64):
    a, b = torch.randn(12, 4, dtype=torch.cdouble), torch.randn(12, dtype=torch.cdouble)
    x = torch.zeros(4, dtype=torch.cdouble, requires_grad=True)
    GradRegNewton([x]).minimize(lambda: (a @ x - b).abs().square().sum(), progress=False)
    torch.testing.assert_close(x.detach(), a.pinverse() @ b)


def test_reentrant_checkpointing_steps_from_the_gradient_unless_an_option_forbids_it():
    model, (x, y) = checkpointed(True), blobs(100)
    optimizer = GradRegNewton(model.parameters(), search="function")
    with (
        nothing_changes(model, optimizer),
        pytest.raises(ValueError, match="reentrant.*named search"),
    ):
        optimizer.step(lambda: F.cross_entropy(model(x), y))
    reports = run(GradRegNewton(model.parameters()), lambda: F.cross_entropy(model(x), y), 60)
    assert reports[-1].loss < 0.2 and not reports[-1].tested


def test_a_checkpointed_lstm():
    model, (x, y) = recurrent(nn.LSTM), blobs(40)
    optimizer = GradRegNewton(model.parameters(), stochastic=False)
    reports = run(
        optimizer, lambda: F.cross_entropy(checkpoint(model, x, use_reentrant=False), y), 3
    )
    assert reports[-1].loss_after < 0.5 * reports[0].loss


def test_several_devices_are_refused_where_a_step_needs_one_vector():
    x, y = torch.ones(2, requires_grad=True), torch.ones(2, device="meta", requires_grad=True)
    with pytest.raises(ValueError, match="several devices"):
        GradRegNewton([x, y], stochastic=False).step(x.sum)


@pytest.mark.parametrize("stochastic", [False, True])
def test_a_vocabulary_too_wide_for_a_factor(stochastic):
    model = nn.Sequential(nn.Embedding(50_000, 4), nn.Linear(4, 50_000))
    words = torch.randint(50_000, (16,))

    def closure():
        return F.cross_entropy(model(words), words)

    optimizer = GradRegNewton(model.parameters(), metric="kronecker", stochastic=False)
    with nothing_changes(model, optimizer), pytest.raises(ValueError, match="metric='auto'"):
        optimizer.step(closure)
    reports = run(
        GradRegNewton(model.parameters(), stochastic=stochastic), closure, 8 if stochastic else 1
    )
    assert reports[-1].loss_after < 0.9 * reports[0].loss
