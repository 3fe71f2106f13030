"""Several gloo processes on loopback, compared with one process."""

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from tests import ranks, sharded_worker
from tests.distributed_worker import (
    CHECKPOINTS,
    PARTS,
    PENALTIES,
    SCENARIOS,
    loss_of,
    problem,
    shardable,
)
from tests.support import assert_identical, flat, run, train_on_batches
from torch_gnr import GradRegNewton

pytestmark = pytest.mark.xdist_group("distributed")  # So that the ranks are launched only once.


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("two_ranks")


@pytest.fixture(scope="module")
def two_ranks(folder):
    return ranks.launch("tests.distributed_worker", 2, folder)


@pytest.fixture(scope="module")
def results(two_ranks):
    return two_ranks[0]


@pytest.fixture(scope="module")
def four_ranks(tmp_path_factory):
    return ranks.launch("tests.sharded_worker", 4, tmp_path_factory.mktemp("four_ranks"))


def test_the_ranks_agree_exactly(two_ranks):
    assert_identical(*two_ranks)


@pytest.mark.parametrize("name", SCENARIOS)
def test_each_kind_of_step_lowers_the_loss(results, name):
    _, losses, is_stochastic = results[name]
    assert is_stochastic == name.startswith("mini batch")
    assert losses[-1] < 0.4 * losses[0]


@pytest.mark.parametrize("name", ["paper cg", "paper direct"])
def test_the_papers_steps_are_those_of_one_process(results, name):
    width, _, steps, options = SCENARIOS[name]
    model, x, y = problem(width)
    run(GradRegNewton(model.parameters(), **options), lambda: loss_of(model)(x, y), steps)
    torch.testing.assert_close(results[name][0], flat(model))


def test_mini_batch_cg_steps_are_those_of_one_process(results):
    """Only the identity can be compared: other metrics draw random signs for each rank's rows."""
    name = "mini batch, cg, B = I"
    width, batch, steps, options = SCENARIOS[name]
    model, x, y = problem(width)
    optimizer = GradRegNewton(model.parameters(), **options)
    train_on_batches(optimizer, loss_of(model), (x, y), 2 * batch, steps)
    torch.testing.assert_close(results[name][0], flat(model))


def test_a_nan_on_one_rank_stops_the_start_or_fails_the_trial_on_both(results):
    has_raised, is_unchanged = results["nan at the start"]
    assert has_raised and is_unchanged
    _, trials = results["nan in a trial"]
    assert trials > 1


def test_pickling_a_process_group_warns(results):
    assert any("process_group cannot be pickled" in message for message in results["pickle"])


@pytest.mark.parametrize("engine", ["ddp", "fsdp"])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_steps_without_a_closure_are_those_of_one_process(results, engine, penalty):
    model = shardable()
    _, x, y = problem(8)
    optimizer = GradRegNewton(model.parameters(), weight_decay=1e-3, **PENALTIES[penalty])
    train_on_batches(optimizer, loss_of(model), (x, y), 32, 10, closure=False)
    torch.testing.assert_close(results[engine + penalty], flat(model))


@pytest.mark.parametrize("variant", [*CHECKPOINTS, "closure"])
def test_neither_a_checkpoint_nor_a_closure_changes_a_sharded_run(results, variant):
    assert torch.equal(results[f"fsdp, {variant}"], results["fsdp"])


def test_each_rank_keeps_half_of_the_momentum(results):
    assert 2 * results["local means"] == len(results["fsdp"])


def test_what_two_ranks_saved_in_shards_goes_on_in_one_process(results, folder):
    model = shardable()
    _, x, y = problem(8)
    optimizer = GradRegNewton(model.parameters())
    saved = dict(zip(PARTS, get_state_dict(model, optimizer), strict=True))
    dcp.load(saved, checkpoint_id=folder / "sharded")
    set_state_dict(model, optimizer, **saved)
    train_on_batches(optimizer, loss_of(model), (x, y), 32, 5, 5, closure=False)
    torch.testing.assert_close(flat(model), results["fsdp"])


def test_the_zero_redundancy_optimizer_takes_the_steps_of_one_process_and_resumes(results):
    model, x, y = problem(8)
    optimizer = GradRegNewton(model.parameters())
    train_on_batches(optimizer, loss_of(model), (x, y), 32, 40, closure=False)
    torch.testing.assert_close(results["zero"], flat(model))
    assert torch.equal(results["zero, resumed"], results["zero"])


def test_training_works_if_one_ranks_closure_differs(results):
    assert all(loss < 0.7 for _, loss in results["one rank differs"].values())


def test_lightning_trains_on_two_ranks(results):
    assert all(loss < 0.3 for _, loss in results["lightning"])


def test_four_processes_take_the_steps_of_one_however_they_share_the_model(four_ranks):
    model, x, y = sharded_worker.problem()
    optimizer = GradRegNewton(model.parameters(), weight_decay=1e-3)
    wanted = sharded_worker.trained(model, optimizer, x, y)
    for results in four_ranks:
        for engine in sharded_worker.ENGINES:
            torch.testing.assert_close(results[engine][0], wanted, msg=engine)


def test_a_gradient_that_is_a_pending_sum_is_summed_first(four_ranks):
    for results in four_ranks:
        assert results["pending"][1] == 2 * results["pending"][0] < 0


def test_a_sharded_step_needs_few_small_collectives_and_all_ranks_skip_a_nan(four_ranks):
    for results in four_ranks:
        parameters, (collective_sizes, has_stayed_after_a_nan) = results["sharded"]
        assert len(collective_sizes) == 4
        assert sum(collective_sizes) < len(parameters) / 3
        assert has_stayed_after_a_nan
