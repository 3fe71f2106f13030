"""A closure means what it means under `torch.optim.LBFGS`, and a step leaks nothing."""

import threading

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import blobs, flat, minimized, mlp, nothing_changes, run
from torch_gnr import GradRegNewton

each_regime = pytest.mark.parametrize("stochastic", [False, True])


@each_regime
@pytest.mark.parametrize("clears", [False, True])
def test_other_leaves_get_the_starts_gradient_once(stochastic, clears):
    model, (x, y) = mlp(6, 5, 3), blobs(40)
    wanted = torch.autograd.grad(F.cross_entropy(model(x), y), model[0].weight)[0]
    model[0].weight.grad = torch.ones_like(wanted)

    def closure():
        if clears:
            model.zero_grad(set_to_none=False)
        F.cross_entropy(model(x), y).backward()

    GradRegNewton(model[2].parameters(), stochastic=stochastic).step(closure)
    torch.testing.assert_close(model[0].weight.grad, wanted + (not clears))


@pytest.mark.parametrize("how", ["zero_grad", "in place", "inputs"])
def test_an_inner_backward_is_read_and_is_no_part_of_the_objective(float64, how):
    a, w, seen = torch.randn(20, 3), torch.ones(3, requires_grad=True), []
    optimizer = GradRegNewton([w])

    def closure():
        z = a.clone().requires_grad_()
        (z @ w).backward(torch.full((20,), 7.0), inputs=[z] if how == "inputs" else None)
        seen.append(torch.equal(z.grad[0], 7 * w))
        optimizer.zero_grad(set_to_none=how == "zero_grad")
        (a @ (w - 2)).square().sum().backward()

    optimizer.minimize(closure, progress=False)
    assert all(seen) and w.tolist() == pytest.approx([2] * 3)


@pytest.mark.parametrize("how", ["hook", "edit"])
def test_masked_entries_stay_still_and_the_others_are_fitted(float64, how):
    a, b, w = (
        torch.randn(30, 5) @ torch.randn(5, 5),
        torch.randn(30),
        torch.ones(5, requires_grad=True),
    )
    free = torch.tensor([True, False, True, True, False])
    if how == "hook":
        w.register_hook(lambda gradient: gradient * free)

    def closure():
        (loss := (a @ w - b).square().sum()).backward()
        w.grad *= free if how == "edit" else 1
        return loss

    GradRegNewton([w]).minimize(closure, progress=False)
    assert w[~free].tolist() == [1, 1]
    torch.testing.assert_close(w[free].detach(), a[:, free].pinverse() @ (b - a[:, ~free].sum(1)))


@pytest.mark.parametrize("through_data", [False, True])
@pytest.mark.parametrize("floor", [-100.0, 0.5])
def test_a_clamp_works_while_it_is_idle_and_is_otherwise_refused(through_data, floor):
    model = nn.ParameterList([torch.ones(3)])
    w, optimizer = (
        model[0],
        GradRegNewton(model.parameters(), curvature="gauss_newton", solver="cg", gamma=1e3),
    )

    def closure():
        with torch.no_grad():
            (w.data if through_data else w).clamp_(min=floor)
        return (w * w.exp() + 0.2).square().sum()

    if floor < 0:
        assert optimizer.minimize(closure, progress=False)[-1].loss_after < 1e-12
    else:
        with nothing_changes(model, optimizer), pytest.raises(RuntimeError, match="bounds"):
            optimizer.minimize(closure, progress=False)


def test_inexact_kernels_are_one_objective():
    model, x, source = mlp(3, 6, 1), torch.randn(200, 3), np.random.default_rng(0)
    reports = run(
        GradRegNewton(model.parameters()),
        lambda: F.mse_loss(model(x) * (1 + 3e-7 * source.normal()), x[:, :1].cos()),
        40,
    )
    assert not any(report.stochastic for report in reports)
    assert reports[-1].loss_after < 1e-3


def test_threads_whose_steps_overlap_leave_the_global_switches_alone():
    def switches():
        stance = torch._dynamo.eval_frame._stance.stance
        return stance, torch.backends.cuda.flash_sdp_enabled(), torch.autograd.backward

    inside, first_done = [threading.Event(), threading.Event()], threading.Event()
    ends, before = [], switches()

    def work(number):
        x = torch.ones(3, requires_grad=True)

        def closure():
            inside[number].set()
            assert (first_done if number else inside[1]).wait(20)
            return (x - number).square().sum()

        assert not number or inside[0].wait(20)
        minimized([x], closure)
        first_done.set()
        ends.append(flat([x]).tolist())

    threads = [threading.Thread(target=work, args=(number,)) for number in range(2)]
    for action in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            action(thread)
    assert switches() == before
    assert sorted(ends) == [pytest.approx([0] * 3, abs=1e-6), pytest.approx([1] * 3)]


@pytest.mark.parametrize("stochastic", [None, True])
def test_a_parameter_that_backward_leaves_out_stays_still(stochastic):
    a = torch.ones(3, requires_grad=True)
    b = torch.ones(3, requires_grad=True)

    def closure():
        loss = (a + b).square().sum()
        loss.backward(inputs=[a])
        return loss

    run(GradRegNewton([a, b], stochastic=stochastic), closure, 10)
    assert (a < 1).all()
    assert (b.tolist(), b.grad) == ([1, 1, 1], None)


def test_full_batch_steps_refuse_a_backward_that_leaves_out_a_parameter():
    model = mlp(6, 3)
    optimizer = GradRegNewton(model.parameters(), stochastic=False)

    def closure():
        model(torch.ones(6)).square().sum().backward(inputs=model[0].weight)

    with nothing_changes(model, optimizer), pytest.raises(ValueError, match="inputs="):
        optimizer.step(closure)


@pytest.mark.parametrize("collect", [list, iter])
def test_backward_may_name_all_parameters_that_the_loss_uses(collect):
    used = torch.ones(3, requires_grad=True)
    unused = torch.ones(3, requires_grad=True)

    def closure():
        loss = (used - 2).square().sum()
        loss.backward(inputs=collect([used]))
        return loss

    GradRegNewton([used, unused], stochastic=False).minimize(closure, progress=False)
    assert used.tolist() == pytest.approx([2] * 3)
