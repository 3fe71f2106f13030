"""A rate that was meant for Adam gives the steps of the same schedule with a peak of 1."""

import warnings

import pytest
import torch
import torch.nn.functional as F
from torch.optim import lr_scheduler

from tests.support import blobs, flat, leaf, mlp, train_on_batches
from torch_gnr import GradRegNewton

pytestmark = pytest.mark.usefixtures("float64")
each_call = pytest.mark.parametrize("closure", [False, True])


def trained(closure, lr=1.0, groups=({}, {}), before=None, scheduler=None):
    """The parameters after 24 steps, and how many warnings there were."""
    torch.manual_seed(0)
    model, data = mlp(6, 16, 3), blobs(480)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        layers = zip(model[::2], groups, strict=True)
        optimizer = GradRegNewton([{"params": m.parameters(), **own} for m, own in layers], lr)
        schedule = scheduler and scheduler(optimizer)
        for step in range(24):
            for group in optimizer.param_groups if before else ():
                group["lr"] = before(step)
            loss = lambda x, y: F.cross_entropy(model(x), y)  # noqa: E731
            train_on_batches(optimizer, loss, data, 40, 1, step, closure)
            schedule and schedule.step()
    return flat(model), len(caught)


def cosine(optimizer):
    return lr_scheduler.CosineAnnealingLR(optimizer, 24)


def one_cycle(peak):
    return lambda optimizer: lr_scheduler.OneCycleLR(optimizer, peak, 25)


# name: (with Adam's rates, the same without them)
SCRIPTS = {
    "constructor": ({"lr": 3e-4}, {}),
    "constructor and scheduler": ({"lr": 1e-3, "scheduler": cosine}, {"scheduler": cosine}),
    "scheduler": ({"scheduler": one_cycle(3e-3)}, {"scheduler": one_cycle(1.0)}),
    "one group": ({"groups": ({"lr": 2e-5}, {})}, {}),
    "ratios": ({"groups": ({"lr": 2e-3}, {"lr": 1e-2})}, {"groups": ({"lr": 0.2}, {})}),
    "before": ({"before": lambda k: 1e-2 * 0.9**k}, {"before": lambda k: 0.9**k}),
    "after": (
        {"before": lambda k: 1e-2 if k else 1.0},
        {"before": lambda k: 1.0},
    ),
}


@each_call
@pytest.mark.parametrize("name", SCRIPTS)
def test_it_costs_nothing_and_is_mentioned_once(name, closure):
    (with_rate, said), (without, unsaid) = (trained(closure, **how) for how in SCRIPTS[name])
    torch.testing.assert_close(with_rate, without)
    assert (said, unsaid) == (1, 0)


@each_call
def test_a_warm_up_by_hand_learns_from_its_first_step_and_gets_no_alarm(closure):
    slow, said = trained(closure, before=lambda k: 1e-7 * (k + 1))
    torch.testing.assert_close(slow, trained(closure, before=lambda k: 1 + 1e-12 * (k + 1))[0])
    assert not said


def last_move(rates, **options):
    """On a constant slope, with the first group's `lr` set to each rate that is not None."""
    w, other = leaf(1, 2, 3), leaf(1)
    groups = [{"params": [w], **options.pop("group", {})}, {"params": [other]}]
    with warnings.catch_warnings(action="ignore"):
        optimizer = GradRegNewton(groups, **options)
        for rate in rates:
            optimizer.param_groups[0].update({} if rate is None else {"lr": rate})
            before, w.grad = w.detach().clone(), torch.ones(3)
            optimizer.step()
    return (w - before).norm().item()


def test_rates_that_were_meant_keep_their_meaning():
    assert last_move([None], lr=0.005) == pytest.approx(0.005 * last_move([None]))
    assert last_move([None], group={"lr": 0.01}) == pytest.approx(0.01 * last_move([None]))
    assert last_move([1, 0.5, 1e-4]) == pytest.approx(1e-4 * last_move([1, 0.5, 1]), rel=0.5)


def test_on_one_batch_a_small_rate_shortens_the_step():
    moves = []
    for lr in (1.0, 1e-3):
        w = leaf(1, 2)
        with warnings.catch_warnings(action="ignore"):
            GradRegNewton([w], lr, search="fixed").step(lambda w=w: w.square().sum())
        moves.append(w.detach() - torch.tensor([1, 2]))
    torch.testing.assert_close(moves[1], 1e-3 * moves[0])


def averaging(optimizer):
    return torch.optim.swa_utils.SWALR(optimizer, swa_lr=1e-3, anneal_epochs=5)


HARMFUL = {
    "a sudden drop": {"before": lambda step: 1.0 if step < 10 else 1e-4},
    "SWALR": {"scheduler": averaging},
    "far above 1": {"lr": 10.0},
}


@pytest.mark.parametrize("name", HARMFUL)
def test_a_harmful_rate_is_mentioned_once(name):
    assert trained(False, **HARMFUL[name])[1] == 1


def test_a_staircase_down_to_adams_size_is_not():
    assert trained(False, before=lambda step: 0.1 ** (step // 5))[1] == 0


def test_a_decay_after_a_plateau_never_lengthens_the_steps():
    def late_steps(rates):
        torch.manual_seed(0)
        w = torch.zeros(100, requires_grad=True)
        optimizer = GradRegNewton([w])
        steps = []
        for rate in [1.0] * 300 + rates:
            optimizer.param_groups[0]["lr"] = rate
            w.grad = w.detach() + torch.randn(100)
            optimizer.step()
            steps.append(optimizer.last_step.relative_steps[0])
        return torch.tensor(steps[300:])

    decay = [1 - step / 100 for step in range(1, 31)]
    assert (late_steps(decay) < 1.02 * late_steps([1.0] * 30)).all()


@each_call
def test_the_report_gives_each_tensors_step_over_its_size(closure):
    model, frozen = mlp(6, 16, 3), torch.ones(4)
    optimizer = GradRegNewton([frozen, model[2].weight, model[0].weight], lr=0.5)
    before = [model[2].weight.detach().clone(), model[0].weight.detach().clone()]
    loss = lambda x, y: F.cross_entropy(model(x), y)  # noqa: E731
    (report,) = train_on_batches(optimizer, loss, blobs(40), 40, 1, closure=closure)
    pairs = zip((model[2].weight, model[0].weight), before, strict=True)
    wanted = [((new - old).norm() / old.norm()).item() for new, old in pairs]
    assert report.relative_steps == pytest.approx([0, *wanted])
