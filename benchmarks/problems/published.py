"""Published test functions, each with its standard start.

The residuals are those of Moré, Garbow and Hillstrom (1981). The functions in capitals are
scalable ones of the CUTEst collection.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

Function = Callable[[Tensor], Tensor]


def _count(n: int) -> Tensor:
    return torch.arange(1, n + 1, dtype=torch.float64)


def _repeated(values: list[float], n: int) -> list[float]:
    return (values * n)[:n]


def _rosenbrock(x: Tensor) -> Tensor:
    return torch.cat([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def _freudenstein_roth(x: Tensor) -> Tensor:
    a, b = x
    return torch.stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def _powell(x: Tensor) -> Tensor:
    a, b, c, d = x.view(-1, 4).T
    return torch.cat([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def _wood(x: Tensor) -> Tensor:
    a, b, c, d = x.view(-1, 4).T
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return torch.cat([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def _brown_dennis(x: Tensor) -> Tensor:
    t = _count(20) / 5
    return (x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2


def _box(x: Tensor) -> Tensor:
    t = _count(10) / 10
    return (-t * x[0]).exp() - (-t * x[1]).exp() - x[2] * ((-t).exp() - (-10 * t).exp())


def _biggs(x: Tensor) -> Tensor:
    t = _count(13) / 10
    y = (-t).exp() - 5 * (-10 * t).exp() + 3 * (-4 * t).exp()
    return x[2] * (-t * x[0]).exp() - x[3] * (-t * x[1]).exp() + x[5] * (-t * x[4]).exp() - y


def _watson(x: Tensor) -> Tensor:
    powers = (_count(29) / 29)[:, None] ** (_count(len(x)) - 1)
    fit = powers[:, :-1] @ (x[1:] * _count(len(x) - 1)) - (powers @ x) ** 2 - 1
    return torch.cat([fit, x[:1], x[1:2] - x[:1] ** 2 - 1])


def _variably_dimensioned(x: Tensor) -> Tensor:
    total = (_count(len(x)) @ (x - 1))[None]
    return torch.cat([x - 1, total, total**2])


def _neighbours(x: Tensor) -> tuple[Tensor, Tensor]:
    padded = torch.nn.functional.pad(x, (1, 1))
    return padded[:-2], padded[2:]


def _boundary_value(x: Tensor) -> Tensor:
    h, (left, right) = 1 / (len(x) + 1), _neighbours(x)
    return 2 * x - left - right + h**2 * (x + h * _count(len(x)) + 1) ** 3 / 2


def _broyden(x: Tensor) -> Tensor:
    left, right = _neighbours(x)
    return (3 - 2 * x) * x - left - 2 * right + 1


def _chebyquad(x: Tensor) -> Tensor:
    rows = [torch.ones_like(x), 2 * x - 1]
    for _ in range(len(x) - 1):
        rows.append(2 * rows[1] * rows[-1] - rows[-2])
    k = _count(len(x))
    return torch.stack(rows[1:]).mean(1) + torch.where(k % 2 == 0, 1 / (k**2 - 1), 0)


def _squares(residual: Function) -> Function:
    return lambda x: residual(x).square().sum()


_RESIDUALS: dict[str, tuple[Function, list[float]]] = {
    "Rosenbrock": (_rosenbrock, [-1.2, 1]),
    "Freudenstein and Roth": (_freudenstein_roth, [0.5, -2]),
    "Brown, badly scaled": (lambda x: torch.stack([x[0] - 1e6, x[1] - 2e-6, x.prod() - 2]), [1, 1]),
    "Beale": (lambda x: x.new_tensor([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** _count(3)), [1, 1]),
    "Jennrich and Sampson": (
        lambda x: 2 + 2 * _count(10) - (_count(10)[:, None] * x).exp().sum(1),
        [0.3, 0.4],
    ),
    "Box": (_box, [0, 10, 20]),
    "Powell, singular": (_powell, [3, -1, 0, 1]),
    "Wood": (_wood, [-3, -1, -3, -1]),
    "Brown and Dennis": (_brown_dennis, [25, 5, -5, -1]),
    "Biggs": (_biggs, [1, 2, 1, 1, 1, 1]),
    "Watson": (_watson, [0] * 9),
    "Chebyquad": (_chebyquad, [j / 9 for j in range(1, 9)]),
    "penalty I": (
        lambda x: torch.cat([1e-5**0.5 * (x - 1), (x @ x - 0.25)[None]]),
        list(range(1, 101)),
    ),
    "variably dimensioned": (_variably_dimensioned, [1 - j / 100 for j in range(1, 101)]),
    "trigonometric": (
        lambda x: len(x) - x.cos().sum() + _count(len(x)) * (1 - x.cos()) - x.sin(),
        [0.005] * 200,
    ),
    "boundary value": (_boundary_value, [j / 41 * (j / 41 - 1) for j in range(1, 41)]),
    "Broyden, tridiagonal": (_broyden, [-1] * 1000),
    "extended Rosenbrock": (_rosenbrock, _repeated([-1.2, 1], 1000)),
    "extended Powell": (_powell, _repeated([3, -1, 0, 1], 1000)),
}


def _bdqrtic(x: Tensor) -> Tensor:
    s = x.square()
    quartic = s[:-4] + 2 * s[1:-3] + 3 * s[2:-2] + 4 * s[3:-1] + 5 * s[-1]
    return ((3 - 4 * x[:-4]) ** 2 + quartic**2).sum()


def _cragglvy(x: Tensor) -> Tensor:
    a, b, c, d = x[:-2:2], x[1:-2:2], x[2::2], x[3::2]
    terms = (a.exp() - b) ** 4 + 100 * (b - c) ** 6 + ((c - d).tan() + c - d) ** 4
    return (terms + a**8 + (d - 1) ** 2).sum()


def _dixmaane(x: Tensor) -> Tensor:
    m, weights = len(x) // 3, _count(len(x)) / len(x)
    couplings = (x[: 2 * m] ** 2 * x[m:] ** 4).sum() + (x[:m] * x[2 * m :] * weights[:m]).sum()
    return 1 + weights @ x**2 + couplings / 8


def _schmvett(x: Tensor) -> Tensor:
    a, b, c = x[:-2], x[1:-1], x[2:]
    bump = (-(((a + c) / b - 2) ** 2)).exp()
    return -(1 / (1 + (a - b) ** 2) + ((math.pi * b + c) / 2).sin() + bump).sum()


FUNCTIONS: dict[str, tuple[Function, list[float]]] = {
    **{name: (_squares(residual), start) for name, (residual, start) in _RESIDUALS.items()},
    "ARWHEAD": (lambda x: ((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3).sum(), [1] * 5000),
    "BDQRTIC": (_bdqrtic, [1] * 1000),
    "COSINE": (lambda x: (x[:-1] ** 2 - x[1:] / 2).cos().sum(), [1] * 10_000),
    "CRAGGLVY": (_cragglvy, [1] + [2] * 999),
    "DIXMAANE": (_dixmaane, [2] * 3000),
    "DQRTIC": (lambda x: ((x - _count(len(x))) ** 4).sum(), [2] * 5000),
    "EDENSCH": (
        lambda x: 16 + ((x[:-1] - 2) ** 4 + (x[1:] * (x[:-1] - 2)) ** 2 + (x[1:] + 1) ** 2).sum(),
        [8] * 2000,
    ),
    "ENGVAL1": (lambda x: ((x[:-1] ** 2 + x[1:] ** 2) ** 2 - 4 * x[:-1] + 3).sum(), [2] * 5000),
    "GENROSE": (
        lambda x: 1 + (100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[1:] - 1) ** 2).sum(),
        [j / 101 for j in range(1, 101)],
    ),
    "LIARWHD": (lambda x: (4 * (x**2 - x[0]) ** 2 + (x - 1) ** 2).sum(), [4] * 10_000),
    "NONDIA": (lambda x: (x[0] - 1) ** 2 + 100 * ((x[0] - x[:-1] ** 2) ** 2).sum(), [-1] * 5000),
    "POWER": (lambda x: (_count(len(x)) @ x**2) ** 2, [1] * 10_000),
    "SCHMVETT": (_schmvett, [0.5] * 5000),
    "TRIDIA": (
        lambda x: (x[0] - 1) ** 2 + _count(len(x))[1:] @ (2 * x[1:] - x[:-1]) ** 2,
        [1] * 1000,
    ),
    "WOODS": (_squares(_wood), _repeated([-3, -1], 4000)),
}
