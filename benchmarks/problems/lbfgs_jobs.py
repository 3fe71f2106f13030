"""Problems of the kinds that PyTorch users give to L-BFGS.

Each function draws its data from the global random generator, and returns the parameters and a
function that computes the loss. The caller must have made float64 the default dtype.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.problems.networks import build_mlp, cached_mnist

Job = tuple[list[Tensor], Callable[[], Tensor]]  # The parameters, and the loss.

_PICTURE_SIZE = 56  # Two MNIST digits on a side.


def _random_features(rows: int, columns: int) -> Tensor:
    """Return (rows, columns) features that are correlated, and whose scales span a factor of 10."""
    mixing = torch.eye(columns) + torch.randn(columns, columns) / columns**0.5
    return torch.randn(rows, columns) @ mixing * torch.logspace(-1, 0, columns)


def _l2_penalty(model: nn.Module, weight: float) -> Tensor:
    """Return `weight` times the squared norm of the model's parameters."""
    return weight * sum(parameter.square().sum() for parameter in model.parameters())


def logistic_regression() -> Job:
    """Return binary logistic regression with a weak L2 penalty."""
    features = _random_features(5000, 100)
    model = nn.Linear(100, 1)
    true_logits = features @ torch.randn(100, 1) / 3
    labels = torch.bernoulli(true_logits.sigmoid())

    def loss() -> Tensor:
        cross_entropy = F.binary_cross_entropy_with_logits(model(features), labels)
        return cross_entropy + _l2_penalty(model, 1e-5)

    return list(model.parameters()), loss


def poisson_regression() -> Job:
    """Return a log-linear model of counts."""
    features = _random_features(3000, 20)
    model = nn.Linear(20, 1)
    true_log_rates = 1 + features @ torch.randn(20, 1) / 5
    counts = torch.poisson(true_log_rates.exp())

    def loss() -> Tensor:
        return F.poisson_nll_loss(model(features), counts)

    return list(model.parameters()), loss


def multinomial_regression() -> Job:
    """Return softmax regression on eight noisy classes, with an L2 penalty."""
    features = _random_features(2000, 50)
    model = nn.Linear(50, 8)
    true_logits = features @ torch.randn(50, 8)
    labels = (true_logits + 3 * torch.randn(2000, 8)).argmax(1)

    def loss() -> Tensor:
        return F.cross_entropy(model(features), labels) + _l2_penalty(model, 1e-4)

    return list(model.parameters()), loss


def gaussian_process() -> Job:
    """Return the negative log marginal likelihood of a Gaussian process with an RBF kernel.

    The parameters are the logarithms of three length scales, the signal's variance and the noise's.
    """
    samples = 150
    jitter = 1e-6  # Keeps the kernel matrix positive definite.
    x = 4 * torch.rand(samples, 3)
    y = x[:, 0].sin() * x[:, 1] + 0.1 * torch.randn(samples)
    squared_differences = (x - x[:, None]).square()  # (samples, samples, 3)
    log_parameters = torch.zeros(5, requires_grad=True)

    def loss() -> Tensor:
        log_signal_variance = log_parameters[3]
        inverse_squared_lengths = (-2 * log_parameters[:3]).exp()
        signal = (log_signal_variance - squared_differences @ inverse_squared_lengths / 2).exp()
        noise_variance = log_parameters[4].exp() + jitter
        kernel = signal + noise_variance * torch.eye(samples)
        cholesky = torch.linalg.cholesky(kernel)
        whitened = torch.linalg.solve_triangular(cholesky, y[:, None], upper=False)
        return whitened.square().sum() / 2 + cholesky.diagonal().log().sum()

    return [log_parameters], loss


def temperature_scaling() -> Job:
    """Return the calibration of an overconfident classifier's logits by one temperature."""
    labels = torch.randint(10, (5000,))
    logits = 7 * F.one_hot(labels) + 4 * torch.randn(5000, 10)
    temperature = torch.ones(1, requires_grad=True)

    def loss() -> Tensor:
        return F.cross_entropy(logits / temperature, labels)

    return [temperature], loss


def _picture_of_digits() -> Tensor:
    """Return the first four MNIST digits as one float64 image of shape (1, 1, 56, 56)."""
    tiles = cached_mnist().train_images[:4].view(2, 2, 28, 28)
    return tiles.transpose(1, 2).reshape(1, 1, _PICTURE_SIZE, _PICTURE_SIZE).double()


def feature_inversion() -> Job:
    """Return the recovery of an image from its features under a frozen random CNN."""
    network = nn.Sequential(nn.Conv2d(1, 6, 3), nn.Tanh(), nn.Conv2d(6, 8, 3, stride=2), nn.Tanh())
    network.requires_grad_(False)
    target_features = network(_picture_of_digits())
    image = torch.zeros(1, 1, _PICTURE_SIZE, _PICTURE_SIZE, requires_grad=True)

    def loss() -> Tensor:
        return F.mse_loss(network(image), target_features) + 1e-3 * image.square().mean()

    return [image], loss


def deblurring() -> Job:
    """Return the recovery of a blurred, noisy image, with a smoothed total-variation penalty."""
    box_filter = torch.ones(1, 1, 5, 5) / 25
    noise = 0.01 * torch.randn(_PICTURE_SIZE, _PICTURE_SIZE)
    observed = F.conv2d(_picture_of_digits(), box_filter, padding=2) + noise
    image = observed.clone().requires_grad_()

    def loss() -> Tensor:
        vertical_squares = image.diff(dim=2)[..., 1:].square()
        horizontal_squares = image.diff(dim=3)[:, :, 1:].square()
        squared_gradient = vertical_squares + horizontal_squares
        residuals = F.conv2d(image, box_filter, padding=2) - observed
        data_loss = residuals.square().sum()
        total_variation = (squared_gradient + 1e-3).sqrt().sum()
        return data_loss + 0.01 * total_variation

    return [image], loss


def lennard_jones() -> Job:
    """Return the energy 4·Σ(r⁻¹² − r⁻⁶) of 54 atoms, from near a body-centred cubic lattice."""
    axis = torch.tensor([0.0, 1, 2])
    corners = torch.cartesian_prod(axis, axis, axis)
    lattice = torch.cat([corners, corners + 0.5]) * 1.3
    atoms = len(lattice)
    positions = (lattice + 0.02 * torch.randn(atoms, 3)).requires_grad_()
    first, second = torch.triu_indices(atoms, atoms, offset=1)  # Every pair, once.

    def energy() -> Tensor:
        squared_distances = (positions[first] - positions[second]).square().sum(1)
        inverse_sixth_powers = squared_distances**-3
        return 4 * (inverse_sixth_powers.square() - inverse_sixth_powers).sum()

    return [positions], energy


def tanh_classifier() -> Job:
    """Return a classifier with one small hidden layer and an L2 penalty."""
    features = torch.randn(500, 4)
    model = build_mlp([4, 16, 3], nn.Tanh)
    true_scores = (features @ torch.randn(4, 3)).sin()
    labels = (true_scores + 0.2 * torch.randn(500, 3)).argmax(1)

    def loss() -> Tensor:
        return F.cross_entropy(model(features), labels) + _l2_penalty(model, 1e-3)

    return list(model.parameters()), loss


def matrix_completion() -> Job:
    """Return the factorisation of a matrix of rank 4, of which a quarter is observed."""
    ratings = torch.randn(120, 4) @ torch.randn(4, 100)
    observed_mask = torch.rand(120, 100) < 0.25
    factors = nn.ParameterList([torch.randn(120, 4) / 10, torch.randn(4, 100) / 10])

    def loss() -> Tensor:
        residuals = (factors[0] @ factors[1] - ratings) * observed_mask
        return residuals.square().sum() + _l2_penalty(factors, 0.1)

    return list(factors), loss


JOBS: dict[str, Callable[[], Job]] = {
    "logistic regression": logistic_regression,
    "poisson regression": poisson_regression,
    "multinomial regression": multinomial_regression,
    "gaussian process": gaussian_process,
    "temperature scaling": temperature_scaling,
    "feature inversion": feature_inversion,
    "deblurring": deblurring,
    "lennard jones": lennard_jones,
    "tanh classifier": tanh_classifier,
    "matrix completion": matrix_completion,
}
