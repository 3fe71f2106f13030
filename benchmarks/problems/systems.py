"""Singular and badly scaled systems of equations from Moré, Garbow and Hillstrom (1981).

Each system has a root. Its function maps the unknowns, a vector, to the vector of residuals. The
last system, "chebyshev", is from the experiments of the paper that torch_gnr implements.
"""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, cos, exp, sin

from examples.support.problems import chebyshev, rosenbrock


def _one_to(count: int, like: Tensor) -> Tensor:
    """Return 1, 2, …, `count`, with the dtype and device of `like`."""
    return torch.arange(1, count + 1, dtype=like.dtype, device=like.device)


def _powell_singular(x: Tensor) -> Tensor:
    """Return the residuals of Powell's function, whose Jacobian is singular at the root, 0."""
    linear = [x[0] + 10 * x[1], 5**0.5 * (x[2] - x[3])]
    return torch.stack([*linear, (x[1] - 2 * x[2]) ** 2, 10**0.5 * (x[0] - x[3]) ** 2])


def _brown_badly_scaled(x: Tensor) -> Tensor:
    """Return the residuals of Brown's function with the root (10⁶, 2·10⁻⁶)."""
    return torch.stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def _powell_badly_scaled(x: Tensor) -> Tensor:
    """Return the residuals of Powell's function with a root near (10⁻⁵, 9)."""
    return torch.stack([1e4 * x[0] * x[1] - 1, exp(-x[0]) + exp(-x[1]) - 1.0001])


def _helical_valley(x: Tensor) -> Tensor:
    """Return the residuals of a valley that winds around the third axis."""
    # The angle of (x₀, x₁) in turns. The left half-plane adds half a turn to the arctangent.
    turns = torch.atan(x[1] / x[0]) / (2 * math.pi) + 0.5 * (x[0] < 0)
    return torch.stack([10 * (x[2] - 10 * turns), 10 * (torch.hypot(x[0], x[1]) - 1), x[2]])


def _wood(x: Tensor) -> Tensor:
    """Return the residuals of Wood's function: two coupled Rosenbrock valleys."""
    valleys = [10 * (x[1] - x[0] ** 2), 1 - x[0], 90**0.5 * (x[3] - x[2] ** 2), 1 - x[2]]
    return torch.stack([*valleys, 10**0.5 * (x[1] + x[3] - 2), (x[1] - x[3]) / 10**0.5])


def _box(x: Tensor) -> Tensor:
    """Return the residuals of Box's three-dimensional fit of exponentials."""
    t = _one_to(10, x) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def _beale(x: Tensor) -> Tensor:
    """Return the residuals of Beale's function."""
    return x.new_tensor([1.5, 2.25, 2.625]) - x[0] * (1 - torch.stack([x[1], x[1] ** 2, x[1] ** 3]))


def _brown_almost_linear(x: Tensor) -> Tensor:
    """Return the residuals of Brown's system, which is linear but for its last equation."""
    return torch.cat([x[:-1] + x.sum() - (len(x) + 1), x.prod()[None] - 1])


def _neighbours(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return each entry's left and right neighbours, with zeros beyond the ends."""
    padded = F.pad(x, (1, 1))
    return padded[:-2], padded[2:]


def _broyden_tridiagonal(x: Tensor) -> Tensor:
    """Return the residuals of Broyden's system with a tridiagonal Jacobian."""
    left, right = _neighbours(x)
    return (3 - 2 * x) * x - left - 2 * right + 1


def _boundary_value(x: Tensor) -> Tensor:
    """Return the residuals of u″ = (u + t + 1)³/2 with zero ends, by central differences."""
    h = 1 / (len(x) + 1)
    left, right = _neighbours(x)
    return 2 * x - left - right + h**2 * (x + h * _one_to(len(x), x) + 1) ** 3 / 2


def _variably_dimensioned(x: Tensor) -> Tensor:
    """Return x − 1, followed by a weighted sum of its entries and that sum's square."""
    total = (_one_to(len(x), x) * (x - 1)).sum()
    return torch.cat([x - 1, torch.stack([total, total**2])])


def _trigonometric(x: Tensor) -> Tensor:
    """Return the residuals of the trigonometric function."""
    return len(x) - cos(x).sum() + _one_to(len(x), x) * (1 - cos(x)) - sin(x)


# Each system's residual function and standard starting point.
SYSTEMS: dict[str, tuple[Callable[[Tensor], Tensor], list[float]]] = {
    "rosenbrock": (rosenbrock, [-1.2, 1]),
    "powell singular": (_powell_singular, [3, -1, 0, 1]),
    "powell badly scaled": (_powell_badly_scaled, [0, 1]),
    "brown badly scaled": (_brown_badly_scaled, [1, 1]),
    "helical valley": (_helical_valley, [-1, 0, 0]),
    "wood": (_wood, [-3, -1, -3, -1]),
    "box": (_box, [0, 10, 20]),
    "beale": (_beale, [1, 1]),
    "brown almost linear": (_brown_almost_linear, [0.5] * 10),
    "broyden tridiagonal": (_broyden_tridiagonal, [-1] * 100),
    "boundary value": (_boundary_value, [i / 51 * (i / 51 - 1) for i in range(1, 51)]),
    "variably dimensioned": (_variably_dimensioned, [1 - i / 10 for i in range(1, 11)]),
    "trigonometric": (_trigonometric, [0.1] * 10),
    "chebyshev": (chebyshev, [-1, 1, 1, 1, 1, 1]),
}
