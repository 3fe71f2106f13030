"""What PyTorch users give to L-BFGS. Each function returns the parameters and the loss."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.problems.networks import digits, stack

Job = tuple[list[Tensor], Callable[[], Tensor]]


def _features(rows: int, columns: int) -> Tensor:
    """Correlated, and of different sizes."""
    mixing = torch.eye(columns) + torch.randn(columns, columns) / columns**0.5
    return torch.randn(rows, columns) @ mixing * torch.logspace(-1, 0, columns)


def _decay(model: nn.Module, weight: float) -> Tensor:
    return weight * sum(p.square().sum() for p in model.parameters())


def logistic_regression() -> Job:
    x, model = _features(5000, 100), nn.Linear(100, 1)
    y = torch.bernoulli((x @ torch.randn(100, 1) / 3).sigmoid())
    return [
        *model.parameters()
    ], lambda: F.binary_cross_entropy_with_logits(model(x), y) + _decay(model, 1e-5)


def poisson_regression() -> Job:
    x, model = _features(3000, 20), nn.Linear(20, 1)
    y = torch.poisson((1 + x @ torch.randn(20, 1) / 5).exp())
    return [*model.parameters()], lambda: F.poisson_nll_loss(model(x), y)


def multinomial_regression() -> Job:
    x, model = _features(2000, 50), nn.Linear(50, 8)
    y = (x @ torch.randn(50, 8) + 3 * torch.randn(2000, 8)).argmax(1)
    return [*model.parameters()], lambda: F.cross_entropy(model(x), y) + _decay(model, 1e-4)


def gaussian_process() -> Job:
    x, p = 4 * torch.rand(150, 3), torch.zeros(5, requires_grad=True)
    y = x[:, 0].sin() * x[:, 1] + 0.1 * torch.randn(150)
    squares = (x - x[:, None]).square()

    def loss() -> Tensor:
        kernel = (p[3] - squares @ (-2 * p[:3]).exp() / 2).exp() + (p[4].exp() + 1e-6) * torch.eye(
            150
        )
        root = torch.linalg.cholesky(kernel)
        whitened = torch.linalg.solve_triangular(root, y[:, None], upper=False)
        return whitened.square().sum() / 2 + root.diagonal().log().sum()

    return [p], loss


def temperature_scaling() -> Job:
    labels, temperature = torch.randint(10, (5000,)), torch.ones(1, requires_grad=True)
    logits = 7 * F.one_hot(labels) + 4 * torch.randn(5000, 10)
    return [temperature], lambda: F.cross_entropy(logits / temperature, labels)


def _picture() -> Tensor:
    return digits()[0][:4].view(2, 2, 28, 28).transpose(1, 2).reshape(1, 1, 56, 56).double()


def feature_inversion() -> Job:
    network = nn.Sequential(nn.Conv2d(1, 6, 3), nn.Tanh(), nn.Conv2d(6, 8, 3, 2), nn.Tanh())
    wanted, image = network.requires_grad_(False)(_picture()), torch.zeros(1, 1, 56, 56)
    return [
        image.requires_grad_()
    ], lambda: F.mse_loss(network(image), wanted) + 1e-3 * image.square().mean()


def deblurring() -> Job:
    kernel = torch.ones(1, 1, 5, 5) / 25
    blurred = F.conv2d(_picture(), kernel, padding=2) + 0.01 * torch.randn(56, 56)
    image = blurred.clone().requires_grad_()

    def loss() -> Tensor:
        edges = image.diff(dim=2)[..., 1:].square() + image.diff(dim=3)[:, :, 1:].square()
        misfit = F.conv2d(image, kernel, padding=2) - blurred
        return misfit.square().sum() + 0.01 * (edges + 1e-3).sqrt().sum()

    return [image], loss


def lennard_jones() -> Job:
    lattice = torch.cartesian_prod(*[torch.tensor([0.0, 1, 2])] * 3)
    lattice = torch.cat([lattice, lattice + 0.5]) * 1.3
    atoms, (i, j) = (
        (lattice + 0.02 * torch.randn(54, 3)).requires_grad_(),
        torch.triu_indices(54, 54, 1),
    )

    def energy() -> Tensor:
        sixth = (atoms[i] - atoms[j]).square().sum(1) ** -3
        return 4 * (sixth.square() - sixth).sum()

    return [atoms], energy


def tanh_classifier() -> Job:
    x, model = torch.randn(500, 4), stack([4, 16, 3], nn.Tanh)
    y = ((x @ torch.randn(4, 3)).sin() + 0.2 * torch.randn(500, 3)).argmax(1)
    return [*model.parameters()], lambda: F.cross_entropy(model(x), y) + _decay(model, 1e-3)


def matrix_completion() -> Job:
    ratings, seen = torch.randn(120, 4) @ torch.randn(4, 100), torch.rand(120, 100) < 0.25
    factors = nn.ParameterList([torch.randn(120, 4) / 10, torch.randn(4, 100) / 10])
    return [
        *factors
    ], lambda: ((factors[0] @ factors[1] - ratings) * seen).square().sum() + _decay(factors, 0.1)


JOBS: dict[str, Callable[[], Job]] = {
    job.__name__.replace("_", " "): job
    for job in (
        *(logistic_regression, poisson_regression, multinomial_regression, gaussian_process),
        *(temperature_scaling, feature_inversion, deblurring, lennard_jones, tanh_classifier),
        matrix_completion,
    )
}
