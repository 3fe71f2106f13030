"""Published test functions for unconstrained minimisation, each with its standard starting point.

The first group are least-squares problems of Moré, Garbow and Hillstrom (1981), which are written
as residual vectors. `FUNCTIONS` gives each as the sum of its squared residuals. The second group,
named in capitals, are scalable functions of the CUTEst collection, which are written as scalars.
All take a float64 vector as long as their starting point. Their constants and one-letter names
belong to the published formulas.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

Function = Callable[[Tensor], Tensor]


def _one_to(n: int) -> Tensor:
    """Return 1, 2, …, n in float64."""
    return torch.arange(1, n + 1, dtype=torch.float64)


def _repeat_to_length(values: list[float], n: int) -> list[float]:
    """Return `values` repeated to a length of `n`."""
    return (values * n)[:n]


def _rosenbrock(x: Tensor) -> Tensor:
    """Return the residuals of Rosenbrock's valley, for each pair of entries."""
    return torch.cat([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def _freudenstein_roth(x: Tensor) -> Tensor:
    """Return the residuals of Freudenstein and Roth's function, which has a local minimum too."""
    a, b = x
    return torch.stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def _powell(x: Tensor) -> Tensor:
    """Return the residuals of Powell's singular function, for each block of four entries."""
    a, b, c, d = x.view(-1, 4).T
    return torch.cat([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def _wood(x: Tensor) -> Tensor:
    """Return the residuals of Wood's function, for each block of four entries."""
    a, b, c, d = x.view(-1, 4).T
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return torch.cat([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def _brown_dennis(x: Tensor) -> Tensor:
    """Return the residuals of Brown and Dennis's function, which stay large at the minimum."""
    t = _one_to(20) / 5
    return (x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2


def _box(x: Tensor) -> Tensor:
    """Return the residuals of Box's three-dimensional fit of exponentials."""
    t = _one_to(10) / 10
    return (-t * x[0]).exp() - (-t * x[1]).exp() - x[2] * ((-t).exp() - (-10 * t).exp())


def _biggs(x: Tensor) -> Tensor:
    """Return the residuals of Biggs's EXP6, a fit of three exponentials."""
    t = _one_to(13) / 10
    y = (-t).exp() - 5 * (-10 * t).exp() + 3 * (-4 * t).exp()
    return x[2] * (-t * x[0]).exp() - x[3] * (-t * x[1]).exp() + x[5] * (-t * x[4]).exp() - y


def _watson(x: Tensor) -> Tensor:
    """Return the residuals of Watson's fit of a polynomial to u′ = u² + 1 with u(0) = 0."""
    powers = (_one_to(29) / 29)[:, None] ** (_one_to(len(x)) - 1)
    fit = powers[:, :-1] @ (x[1:] * _one_to(len(x) - 1)) - (powers @ x) ** 2 - 1
    return torch.cat([fit, x[:1], x[1:2] - x[:1] ** 2 - 1])


def _variably_dimensioned(x: Tensor) -> Tensor:
    """Return x − 1, followed by a weighted sum of its entries and that sum's square."""
    total = (_one_to(len(x)) @ (x - 1))[None]
    return torch.cat([x - 1, total, total**2])


def _neighbours(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return each entry's left and right neighbours, with zeros beyond the ends."""
    padded = torch.nn.functional.pad(x, (1, 1))
    return padded[:-2], padded[2:]


def _boundary_value(x: Tensor) -> Tensor:
    """Return the residuals of u″ = (u + t + 1)³/2 with zero ends, by central differences."""
    h = 1 / (len(x) + 1)
    left, right = _neighbours(x)
    return 2 * x - left - right + h**2 * (x + h * _one_to(len(x)) + 1) ** 3 / 2


def _broyden(x: Tensor) -> Tensor:
    """Return the residuals of Broyden's system with a tridiagonal Jacobian."""
    left, right = _neighbours(x)
    return (3 - 2 * x) * x - left - 2 * right + 1


def _chebyquad(x: Tensor) -> Tensor:
    """Return the errors of averaging over the nodes `x` to integrate Chebyshev polynomials."""
    polynomials = [torch.ones_like(x), 2 * x - 1]
    for _ in range(len(x) - 1):
        polynomials.append(2 * polynomials[1] * polynomials[-1] - polynomials[-2])
    degrees = _one_to(len(x))
    means = torch.stack(polynomials[1:]).mean(1)
    negated_integrals = torch.where(degrees % 2 == 0, 1 / (degrees**2 - 1), 0)
    return means + negated_integrals


def _brown_badly_scaled(x: Tensor) -> Tensor:
    """Return the residuals of Brown's function with the root (10⁶, 2·10⁻⁶)."""
    return torch.stack([x[0] - 1e6, x[1] - 2e-6, x.prod() - 2])


def _beale(x: Tensor) -> Tensor:
    """Return the residuals of Beale's function."""
    return x.new_tensor([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** _one_to(3))


def _jennrich_sampson(x: Tensor) -> Tensor:
    """Return the residuals of Jennrich and Sampson's fit of two exponentials."""
    return 2 + 2 * _one_to(10) - (_one_to(10)[:, None] * x).exp().sum(1)


def _penalty_one(x: Tensor) -> Tensor:
    """Return the residuals of penalty function I: a weak pull to 1, and a penalty on ‖x‖² − ¼."""
    return torch.cat([1e-5**0.5 * (x - 1), (x @ x - 0.25)[None]])


def _trigonometric(x: Tensor) -> Tensor:
    """Return the residuals of the trigonometric function."""
    return len(x) - x.cos().sum() + _one_to(len(x)) * (1 - x.cos()) - x.sin()


def _sum_of_squares(residual: Function) -> Function:
    """Return the objective that is the sum of the squares of `residual`."""
    return lambda x: residual(x).square().sum()


# Each least-squares problem's residual function and starting point.
_RESIDUALS: dict[str, tuple[Function, list[float]]] = {
    "Rosenbrock": (_rosenbrock, [-1.2, 1]),
    "Freudenstein and Roth": (_freudenstein_roth, [0.5, -2]),
    "Brown, badly scaled": (_brown_badly_scaled, [1, 1]),
    "Beale": (_beale, [1, 1]),
    "Jennrich and Sampson": (_jennrich_sampson, [0.3, 0.4]),
    "Box": (_box, [0, 10, 20]),
    "Powell, singular": (_powell, [3, -1, 0, 1]),
    "Wood": (_wood, [-3, -1, -3, -1]),
    "Brown and Dennis": (_brown_dennis, [25, 5, -5, -1]),
    "Biggs": (_biggs, [1, 2, 1, 1, 1, 1]),
    "Watson": (_watson, [0] * 9),
    "Chebyquad": (_chebyquad, [j / 9 for j in range(1, 9)]),
    "penalty I": (_penalty_one, list(range(1, 101))),
    "variably dimensioned": (_variably_dimensioned, [1 - j / 100 for j in range(1, 101)]),
    "trigonometric": (_trigonometric, [0.005] * 200),
    "boundary value": (_boundary_value, [j / 41 * (j / 41 - 1) for j in range(1, 41)]),
    "Broyden, tridiagonal": (_broyden, [-1] * 1000),
    "extended Rosenbrock": (_rosenbrock, _repeat_to_length([-1.2, 1], 1000)),
    "extended Powell": (_powell, _repeat_to_length([3, -1, 0, 1], 1000)),
}


def _bdqrtic(x: Tensor) -> Tensor:
    """Return BDQRTIC, a quartic whose Hessian is banded but for its last row and column."""
    squares = x.square()
    sums = (
        squares[:-4] + 2 * squares[1:-3] + 3 * squares[2:-2] + 4 * squares[3:-1] + 5 * squares[-1]
    )
    return ((3 - 4 * x[:-4]) ** 2 + sums**2).sum()


def _cragglvy(x: Tensor) -> Tensor:
    """Return CRAGGLVY, the extended function of Cragg and Levy."""
    a, b, c, d = x[:-2:2], x[1:-2:2], x[2::2], x[3::2]
    terms = (a.exp() - b) ** 4 + 100 * (b - c) ** 6 + ((c - d).tan() + c - d) ** 4
    return (terms + a**8 + (d - 1) ** 2).sum()


def _dixmaane(x: Tensor) -> Tensor:
    """Return DIXMAANE, version E of Dixon and Maany's function."""
    m = len(x) // 3
    weights = _one_to(len(x)) / len(x)
    couplings = (x[: 2 * m] ** 2 * x[m:] ** 4).sum() + (x[:m] * x[2 * m :] * weights[:m]).sum()
    return 1 + weights @ x**2 + couplings / 8


def _schmvett(x: Tensor) -> Tensor:
    """Return SCHMVETT, the function of Schmidt and Vetters."""
    a, b, c = x[:-2], x[1:-1], x[2:]
    bump = (-(((a + c) / b - 2) ** 2)).exp()
    return -(1 / (1 + (a - b) ** 2) + ((math.pi * b + c) / 2).sin() + bump).sum()


def _arwhead(x: Tensor) -> Tensor:
    """Return ARWHEAD, a quartic whose Hessian is an arrowhead matrix."""
    return ((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3).sum()


def _cosine(x: Tensor) -> Tensor:
    """Return COSINE, a non-convex sum of cosines of neighbouring entries."""
    return (x[:-1] ** 2 - x[1:] / 2).cos().sum()


def _dqrtic(x: Tensor) -> Tensor:
    """Return DQRTIC, a separable quartic whose Hessian vanishes at the minimum."""
    return ((x - _one_to(len(x))) ** 4).sum()


def _edensch(x: Tensor) -> Tensor:
    """Return EDENSCH, the extended function of Dennis and Schnabel."""
    return 16 + ((x[:-1] - 2) ** 4 + (x[1:] * (x[:-1] - 2)) ** 2 + (x[1:] + 1) ** 2).sum()


def _engval1(x: Tensor) -> Tensor:
    """Return ENGVAL1, a quartic with a tridiagonal Hessian."""
    return ((x[:-1] ** 2 + x[1:] ** 2) ** 2 - 4 * x[:-1] + 3).sum()


def _genrose(x: Tensor) -> Tensor:
    """Return GENROSE, a chain of Rosenbrock valleys."""
    return 1 + (100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[1:] - 1) ** 2).sum()


def _liarwhd(x: Tensor) -> Tensor:
    """Return LIARWHD, a quartic that couples every entry with the first."""
    return (4 * (x**2 - x[0]) ** 2 + (x - 1) ** 2).sum()


def _nondia(x: Tensor) -> Tensor:
    """Return NONDIA, whose Rosenbrock valleys all share the first entry."""
    return (x[0] - 1) ** 2 + 100 * ((x[0] - x[:-1] ** 2) ** 2).sum()


def _power(x: Tensor) -> Tensor:
    """Return POWER, the square of a weighted sum of squares."""
    return (_one_to(len(x)) @ x**2) ** 2


def _tridia(x: Tensor) -> Tensor:
    """Return TRIDIA, a quadratic with a tridiagonal Hessian."""
    return (x[0] - 1) ** 2 + _one_to(len(x))[1:] @ (2 * x[1:] - x[:-1]) ** 2


# Each problem's scalar objective and starting point.
FUNCTIONS: dict[str, tuple[Function, list[float]]] = {
    **{name: (_sum_of_squares(residual), start) for name, (residual, start) in _RESIDUALS.items()},
    "ARWHEAD": (_arwhead, [1] * 5000),
    "BDQRTIC": (_bdqrtic, [1] * 1000),
    "COSINE": (_cosine, [1] * 10_000),
    "CRAGGLVY": (_cragglvy, [1] + [2] * 999),
    "DIXMAANE": (_dixmaane, [2] * 3000),
    "DQRTIC": (_dqrtic, [2] * 5000),
    "EDENSCH": (_edensch, [8] * 2000),
    "ENGVAL1": (_engval1, [2] * 5000),
    "GENROSE": (_genrose, [j / 101 for j in range(1, 101)]),
    "LIARWHD": (_liarwhd, [4] * 10_000),
    "NONDIA": (_nondia, [-1] * 5000),
    "POWER": (_power, [1] * 10_000),
    "SCHMVETT": (_schmvett, [0.5] * 5000),
    "TRIDIA": (_tridia, [1] * 1000),
    "WOODS": (_sum_of_squares(_wood), _repeat_to_length([-3, -1], 4000)),
}
