"""The 27 nonlinear regression problems of NIST's Statistical Reference Datasets.

Each model is NIST's published formula. It takes the parameters `b`, where `b[0]` is NIST's b1, and
the predictors `x` of shape (n,), or (n, 2) for Nelson. It returns predictions of shape (n,).
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, atan, cos, exp, sin

from examples.support.problems import data_folder
from examples.support.text import read_text

Model = Callable[[Any, Tensor], Tensor]

_LEAST_RELATIVE_ERROR = 1e-11  # NIST certifies its values to 11 digits.


def _saturation(b: Any, x: Tensor) -> Tensor:
    """Return an exponential rise to a plateau."""
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b: Any, x: Tensor) -> Tensor:
    """Return an exponential decay divided by a linear function."""
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _lanczos(b: Any, x: Tensor) -> Tensor:
    """Return a sum of three exponential decays."""
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def _gauss(b: Any, x: Tensor) -> Tensor:
    """Return two Gaussian peaks on an exponentially decaying baseline."""
    first_peak = b[2] * exp(-(((x - b[3]) / b[4]) ** 2))
    second_peak = b[5] * exp(-(((x - b[6]) / b[7]) ** 2))
    return b[0] * exp(-b[1] * x) + first_peak + second_peak


def _cubic_ratio(b: Any, x: Tensor) -> Tensor:
    """Return a ratio of two cubic polynomials."""
    return (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))


def _enso(b: Any, x: Tensor) -> Tensor:
    """Return a constant plus three cycles: one of 12 months, and two of unknown period."""
    total = b[0]
    for period, cosine_index in ((12, 1), (b[3], 4), (b[6], 7)):
        angle = 2 * math.pi * x / period
        total = total + b[cosine_index] * cos(angle) + b[cosine_index + 1] * sin(angle)
    return total


MODELS: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _cubic_ratio,
    "Kirby2": lambda b, x: (b[0] + x * (b[1] + x * b[2])) / (1 + x * (b[3] + x * b[4])),
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - atan(b[2] / (x - b[3])) / math.pi,
    "Thurber": _cubic_ratio,
}


@dataclass(frozen=True)
class Problem:
    """One regression problem, with NIST's starting points and certified answer, in float64.

    Attributes:
        model: The formula to fit.
        x: The predictors, of shape (n,) or (n, 2).
        y: The responses, of shape (n,).
        starts: Two starting points, of shape (2, parameters). The first is the farther one.
        certified: The certified parameters.
        standard_errors: Their certified standard errors.
    """

    model: Model
    x: Tensor
    y: Tensor
    starts: Tensor
    certified: Tensor
    standard_errors: Tensor

    def residual(self, b: Tensor) -> Tensor:
        """Return the residuals, of shape (n,), at the parameters `b`."""
        return self.model(b, self.x) - self.y

    def correct_digits(self, b: Tensor) -> float:
        """Return the number of digits to which the worst of the parameters `b` is correct."""
        relative_errors = (b.detach() - self.certified) / self.certified
        worst_error = float(relative_errors.abs().max())
        if not math.isfinite(worst_error):
            return 0.0
        return -math.log10(max(worst_error, _LEAST_RELATIVE_ERROR))


def _parse_numbers(lines: list[str]) -> Tensor:
    """Return a float64 matrix with one row for each line that is not blank."""
    rows = [[float(word) for word in line.split()] for line in lines if line.strip()]
    return torch.tensor(rows, dtype=torch.float64)


def load(name: str) -> Problem:
    """Read the problem `name`, a key of `MODELS`, from NIST's file in the data folder."""
    text = read_text(data_folder() / "nist" / f"{name}.dat")

    # A parameter's line reads "b1 = first start, second start, certified value, standard error".
    parameters = _parse_numbers(re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE))

    # The last "Data:" starts the line of column names. The response is the first column.
    _, _, data_section = text.rpartition("Data:")
    observations = _parse_numbers(data_section.splitlines()[1:])
    y = observations[:, 0]
    if name == "Nelson":  # Its model predicts log y.
        y = y.log()

    return Problem(
        model=MODELS[name],
        x=observations[:, 1:].squeeze(1),
        y=y,
        starts=parameters[:, :2].T,
        certified=parameters[:, 2],
        standard_errors=parameters[:, 3],
    )
