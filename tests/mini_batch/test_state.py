"""`Optimizer.state` is the store, so scripts and wrappers may edit it as they do Adam's."""

import copy
import gc
import weakref

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import assert_identical, blobs, flat, mlp, train_on_batches
from torch_gnr import GradRegNewton

each_call = pytest.mark.parametrize("closure", [False, True])


class Training:
    def __init__(self, closure, steps=6, dtype=torch.float32):
        torch.manual_seed(0)
        self.model, (x, y) = mlp(6, 140, 140, 140, 3).to(dtype), blobs(320)
        self.optimizer, self.closure, self.steps = (
            GradRegNewton(self.model.parameters()),
            closure,
            0,
        )
        self.data = x.to(dtype), y
        self.train(steps)

    def loss(self, x, y):
        return F.cross_entropy(self.model(x), y)

    def train(self, steps, batch=32):
        train_on_batches(
            self.optimizer, self.loss, self.data, batch, steps, self.steps, self.closure
        )
        self.steps += steps
        return flat(self.model)


@pytest.mark.parametrize(("closure", "batch"), [(False, 32), (True, 32), (True, 320)])
def test_entries_are_flat_and_keep_their_keys_and_shapes(closure, batch):
    def outline(optimizer):
        return [
            {k: getattr(v, "shape", ()) for k, v in e.items()} for e in optimizer.state.values()
        ]

    early, late = Training(False, 1), Training(closure, 0)
    late.train(10 if batch == 32 else 3, batch)
    assert outline(early.optimizer) == outline(late.optimizer)
    values = [value for entry in late.optimizer.state.values() for value in entry.values()]
    assert values and all(isinstance(value, torch.Tensor | int | float) for value in values)


@each_call
@pytest.mark.parametrize("how", ["values", "data", "entries", "state"])
def test_replacing_the_tensors_by_copies_changes_no_step(closure, how):
    whole, offloaded = Training(closure), Training(closure)
    for _ in range(4):
        state = offloaded.optimizer.state
        for parameter, entry in list(state.items()):
            copies = {k: v.clone() for k, v in entry.items() if torch.is_tensor(v)}
            for key, value in copies.items() if how == "data" else ():
                entry[key].data = value
            if how == "values":
                entry.update(copies)
            elif how != "data":
                state[parameter] = entry | copies
        offloaded.optimizer.state = copy.copy(state) if how == "state" else state
        assert torch.equal(offloaded.train(1), whole.train(1))
    assert_identical(offloaded.optimizer.state_dict(), whole.optimizer.state_dict())


def test_an_edit_in_place_is_used():
    whole, edited = Training(False), Training(False)
    edited.optimizer.state[edited.model[2].weight]["exp_avg"].zero_()
    whole.train(1), edited.train(1)
    pairs = zip(whole.model[::2], edited.model[::2], strict=True)
    assert [torch.equal(a.weight, b.weight) for a, b in pairs] == [True, False, True, True]


@pytest.mark.parametrize("how", ["del", "clear"])
def test_a_deleted_entry_starts_afresh_alone(how):
    whole, edited = Training(False), Training(False)
    state, weight = edited.optimizer.state, edited.model[2].weight
    state.pop(weight) if how == "del" else state[weight].clear()
    before = flat(whole.model[4])
    whole.train(1), edited.train(1)
    assert [state[layer.weight]["factor_age"] for layer in edited.model[::2]] == [7, 1, 7, 7]
    # Other layers feel it only through what is pooled over the model.
    usual, found = (flat(run.model[4]) - before for run in (whole, edited))
    assert (found - usual).norm() < 0.25 * usual.norm()


@each_call
@pytest.mark.parametrize("drops_state", [False, True])
def test_a_table_that_grows_goes_on(closure, drops_state):
    table, head, wanted = nn.Embedding(40, 12), nn.Linear(12, 1), torch.randn(50, 1)
    optimizer = GradRegNewton([*table.parameters(), *head.parameters()])

    def loss(rows):
        return F.mse_loss(head(table(rows)), wanted[rows])

    train_on_batches(optimizer, loss, [torch.randint(40, (320,))], 32, 10, closure=closure)
    table.weight.data, table.weight.grad = torch.cat([table.weight.data, torch.randn(10, 12)]), None
    if drops_state:
        del optimizer.state[table.weight]
    train_on_batches(optimizer, loss, [torch.randint(50, (3200,))], 32, 150, closure=closure)
    assert loss(torch.arange(50)) < 0.01


@pytest.mark.parametrize(("closure", "batch"), [(False, 32), (True, 32), (True, 320)])
def test_a_removed_parameter_is_freed(closure, batch):
    training = Training(closure, 0)
    training.train(6, batch)
    old, training.model[0].weight = (
        weakref.ref(training.model[0].weight),
        nn.Parameter(torch.randn(140, 6)),
    )
    training.optimizer.param_groups[0]["params"][0] = training.model[0].weight
    training.train(1, batch)
    gc.collect()
    assert old() is None
    assert len(training.optimizer.state_dict()["state"]) == 8


@pytest.mark.parametrize(("closure", "batch"), [(False, 32), (True, 32), (True, 320)])
def test_keys_of_others_survive_steps_and_checkpoints(closure, batch):
    first, second = Training(closure, 0), Training(closure, 0)
    for parameter in first.model.parameters():
        first.optimizer.state[parameter].update(slow=parameter.detach().clone(), counter=3)
    first.train(10, batch)
    second.optimizer.load_state_dict(copy.deepcopy(first.optimizer.state_dict()))
    for parameter in second.model.parameters():
        entry = second.optimizer.state[parameter]
        assert torch.equal(entry["slow"], parameter) and entry["counter"] == 3


@pytest.mark.parametrize(("steps", "batch"), [(0, 32), (3, 32), (3, 320)])
def test_state_dict_allocates_nothing(steps, batch):
    training = Training(True, 0)
    training.train(steps, batch)
    with torch.profiler.profile(profile_memory=True) as profile:
        saved = training.optimizer.state_dict()
    assert len(saved["state"]) == (8 if steps else 0)
    assert not any(event.self_cpu_memory_usage > 0 for event in profile.events())


def test_it_round_trips_on_the_meta_device():
    with torch.device("meta"):
        optimizer = GradRegNewton(mlp(6, 140, 3).parameters())
    optimizer.load_state_dict(optimizer.state_dict())
    assert not optimizer.state


def test_loading_shares_no_tensor_and_keeps_the_precision():
    first, second = Training(False, dtype=torch.bfloat16), Training(False, 0, torch.bfloat16)
    second.optimizer.load_state_dict(first.optimizer.state_dict())
    wanted = copy.deepcopy(first.optimizer.state_dict())
    first.train(2)
    assert_identical(second.optimizer.state_dict(), wanted)


def test_many_small_tensors_on_a_device_need_no_table_far_larger_than_they_are():
    """A pack sums its chunks with a matrix of (parameters, chunks), which grows quadratically."""
    sizes = [size for size in range(1000, 1010) for _ in range(150)]
    parameters = [torch.zeros(size, device="meta", requires_grad=True) for size in sizes]
    optimizer = GradRegNewton(parameters)
    store = optimizer._dispatcher.mini_batch.store
    store.bind(optimizer.param_groups, optimizer.state)
    tables = [pack._ownership.numel() for pack in store.model().packs]
    assert 0 < max(tables) < 3 * sum(sizes)
