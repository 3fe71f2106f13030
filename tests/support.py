"""Models, closures and independent dense answers that the tests share."""

import contextlib
import copy
import functools

import torch
import torch.nn.functional as F
from torch import nn
from torch.func import functional_call
from torch.nn.utils import parameters_to_vector

from torch_gnr import GradRegNewton, gamma


def mlp(*widths, activation=nn.Tanh):
    layers = []
    for fan_in, fan_out in zip(widths, widths[1:], strict=False):
        layers += [nn.Linear(fan_in, fan_out), activation()]
    return nn.Sequential(*layers[:-1])


def blobs(rows, features=6, classes=3):
    """Classes that a linear model separates, so that a low loss is within reach."""
    x = torch.randn(rows, features)
    return x, (x @ torch.randn(features, classes)).argmax(1)


def classification(*hidden, rows=60):
    """A model and its closure, in the shape that `torch.optim.LBFGS` documents."""
    x, y = blobs(rows)
    model = mlp(6, *hidden, 3)

    def closure():
        model.zero_grad()
        loss = F.cross_entropy(model(x), y)
        loss.backward()
        return loss

    return model, closure


class Absolute:
    """The L1 norm as a user's own penalty."""

    def __init__(self, weight):
        self.weight = weight

    def value(self, x):
        return self.weight * x.abs().sum()

    def prox(self, x, step):
        return F.softshrink(x, step * self.weight)


def flat(parameters):
    parameters = parameters.parameters() if isinstance(parameters, nn.Module) else parameters
    return torch.cat([p.detach().reshape(-1) for p in parameters])


def run(optimizer, closure, steps):
    reports = []
    for _ in range(steps):
        optimizer.step(closure)
        reports.append(optimizer.last_step)
    return reports


def leaf(*values):
    return torch.tensor([float(value) for value in values], requires_grad=True)


def minimized(parameters, closure, steps=300, **options):
    """The loss at the end, and the optimizer."""
    optimizer = GradRegNewton(parameters, **options)
    optimizer.minimize(closure, steps, progress=False)
    return closure().item(), optimizer


def train_on_batches(optimizer, loss, data, batch, steps, start=0, closure=True):
    """Batches in order, so that a run can be continued. Returns the reports."""
    batches, reports = list(zip(*(part.split(batch) for part in data), strict=True)), []
    for step in range(start, start + steps):
        compute = functools.partial(loss, *batches[step % len(batches)])
        if closure:
            optimizer.step(compute)
        else:
            optimizer.zero_grad()
            compute().backward()
            optimizer.step()
        reports.append(getattr(optimizer, "optim", optimizer).last_step)  # ZeRO wraps it.
    return reports


def point_of(parameters, closure, weight_decay=0.0):
    """The optimizer's view of a closure at the parameters' values."""
    group = {"params": list(parameters), "lr": 1.0, "weight_decay": weight_decay}
    return gamma.evaluate_current_point([group], closure)


def columns(product, like):
    return torch.stack([product(unit) for unit in torch.eye(len(like)).to(like)])


def functional(model, *inputs):
    """The model's outputs as a function of its flat parameters, and their present values."""
    named = dict(model.named_parameters())

    def outputs(x):
        pieces = zip(named.items(), x.split([p.numel() for p in named.values()]), strict=True)
        buffers = {name: buffer.clone() for name, buffer in model.named_buffers()}
        return functional_call(
            model, ({n: v.view(p.shape) for (n, p), v in pieces}, buffers), inputs
        )

    return outputs, parameters_to_vector(named.values()).detach()


def dense_gauss_newton(outputs, head, x):
    z = outputs(x).detach()
    jacobian = torch.autograd.functional.jacobian(outputs, x).reshape(z.numel(), -1)
    hessian = torch.autograd.functional.hessian(head, z).reshape(z.numel(), -1)
    return jacobian.T @ hessian @ jacobian


def assert_identical(first, second):
    """Bit for bit, through dicts and lists."""
    if isinstance(first, torch.Tensor):
        assert first.dtype == second.dtype
        assert torch.equal(first, second)
    elif isinstance(first, dict):
        assert first.keys() == second.keys()
        for key in first:
            assert_identical(first[key], second[key])
    elif isinstance(first, list | tuple):
        for pair in zip(first, second, strict=True):
            assert_identical(*pair)
    else:
        assert first == second


@contextlib.contextmanager
def nothing_changes(model, optimizer):
    before = copy.deepcopy([model.state_dict(), optimizer.state_dict()])
    modes = torch._C._len_torch_function_stack()
    yield
    assert_identical([model.state_dict(), optimizer.state_dict()], before)
    assert not nn.modules.module._global_forward_pre_hooks
    assert torch._C._len_torch_function_stack() == modes
