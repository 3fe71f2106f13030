"""A wide layer costs what a narrow one does, for as long as its batch is small."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from tests.support import assert_identical, blobs, flat, mlp, train_on_batches
from torch_gnr import GradRegNewton

WIDTH = 300
SMALL_BATCH = 40
LARGE_BATCH = 600


class Run:
    def __init__(self):
        torch.manual_seed(0)
        self.model = mlp(WIDTH, WIDTH, WIDTH, 3, activation=nn.GELU)
        self.data = blobs(4 * LARGE_BATCH, WIDTH)
        self.optimizer = GradRegNewton(self.model.parameters(), stochastic=True)

    def loss(self, x, y):
        return F.cross_entropy(self.model(x), y)

    def train(self, batch, steps, closure=False):
        train_on_batches(self.optimizer, self.loss, self.data, batch, steps, closure=closure)

    def backward(self, rows):
        self.optimizer.zero_grad()
        self.loss(*(part[:rows] for part in self.data)).backward()

    def ranks(self):
        return [self.optimizer.state[self.model[k].weight]["gradient_rank"] for k in (0, 2)]

    def operations_in_eight_steps(self):
        with FlopCounterMode(display=False) as counter:
            for _ in range(8):
                self.optimizer.step()
        return counter.get_total_flops()


@pytest.mark.parametrize("batch", [1, SMALL_BATCH, 200])
def test_the_rank_is_the_size_of_a_small_batch(batch):
    run = Run()
    run.train(batch, 1)
    assert run.ranks() == [batch, batch]


def test_a_small_batch_makes_the_steps_far_cheaper():
    small, large = Run(), Run()
    small.train(SMALL_BATCH, 33)
    large.train(LARGE_BATCH, 33)
    assert 0 < small.operations_in_eight_steps() < large.operations_in_eight_steps() / 3


@pytest.mark.parametrize("closure", [False, True])
def test_a_batch_that_grows_gets_the_steps_of_a_large_one(closure):
    grown, large = Run(), Run()
    grown.train(SMALL_BATCH, 4, closure)
    grown.train(LARGE_BATCH, 29, closure)
    large.train(LARGE_BATCH, 33, closure)
    assert grown.loss(*grown.data) < 0.1
    assert grown.operations_in_eight_steps() == large.operations_in_eight_steps()


def test_a_head_that_starts_at_zero_does_not_pass_for_a_small_batch():
    run = Run()
    nn.init.zeros_(run.model[-1].weight)
    run.train(LARGE_BATCH, 9)
    assert min(run.ranks()) > 256


def test_a_first_gradient_that_is_not_finite_leaves_no_trace():
    run, undisturbed = Run(), Run()
    run.backward(SMALL_BATCH)
    run.model[0].weight.grad[0, 0] = torch.nan
    with pytest.warns(RuntimeWarning, match="NaN or infinity"):
        run.optimizer.step()
    for each in (run, undisturbed):
        each.train(LARGE_BATCH, 3)
    assert_identical(flat(run.model), flat(undisturbed.model))


@pytest.mark.parametrize("closure", [False, True])
def test_a_run_on_small_batches_resumes_exactly(closure):
    run, resumed = Run(), Run()
    run.train(SMALL_BATCH, 10, closure)
    resumed.model.load_state_dict(run.model.state_dict())
    resumed.optimizer.load_state_dict(copy.deepcopy(run.optimizer.state_dict()))
    for each in (run, resumed):
        each.train(SMALL_BATCH, 10, closure)
    assert_identical(flat(run.model), flat(resumed.model))


def test_compiled_steps_on_small_batches_are_the_eager_ones(float64):
    compiled, eager = Run(), Run()
    step = torch.compile(compiled.optimizer.step, backend="aot_eager")
    for _ in range(10):
        for run, take in ((compiled, step), (eager, eager.optimizer.step)):
            run.backward(SMALL_BATCH)
            take()
    torch.compiler.reset()
    torch.testing.assert_close(flat(compiled.model), flat(eager.model), rtol=1e-6, atol=1e-8)
