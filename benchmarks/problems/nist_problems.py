"""The 27 nonlinear regression problems of NIST's Statistical Reference Datasets."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, atan, cos, exp, sin

from examples.support.problems import data_folder
from examples.support.text import decoded

Model = Callable[[Any, Tensor], Tensor]


def _saturation(b: Any, x: Tensor) -> Tensor:
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b: Any, x: Tensor) -> Tensor:
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _lanczos(b: Any, x: Tensor) -> Tensor:
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def _gauss(b: Any, x: Tensor) -> Tensor:
    peaks = [b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5)]
    return b[0] * exp(-b[1] * x) + peaks[0] + peaks[1]


def _cubic_ratio(b: Any, x: Tensor) -> Tensor:
    return (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))


def _enso(b: Any, x: Tensor) -> Tensor:
    total = b[0]
    for period, i in ((12, 1), (b[3], 4), (b[6], 7)):
        angle = 2 * math.pi * x / period
        total = total + b[i] * cos(angle) + b[i + 1] * sin(angle)
    return total


MODELS: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    **dict.fromkeys(("Gauss1", "Gauss2", "Gauss3"), _gauss),
    "Hahn1": _cubic_ratio,
    "Kirby2": lambda b, x: (b[0] + x * (b[1] + x * b[2])) / (1 + x * (b[3] + x * b[4])),
    **dict.fromkeys(("Lanczos1", "Lanczos2", "Lanczos3"), _lanczos),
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
    model: Model
    x: Tensor
    y: Tensor
    starts: Tensor
    certified: Tensor
    errors: Tensor

    def residual(self, b: Tensor) -> Tensor:
        return self.model(b, self.x) - self.y

    def digits(self, b: Tensor) -> float:
        """Correct digits of the worst parameter."""
        error = float(((b.detach() - self.certified) / self.certified).abs().max())
        return -math.log10(max(error, 1e-11)) if math.isfinite(error) else 0.0


def load(name: str) -> Problem:
    text = decoded(data_folder() / "nist" / f"{name}.dat")

    def table(lines: list[str]) -> Tensor:
        rows = [[float(word) for word in line.split()] for line in lines if line.strip()]
        return torch.tensor(rows, dtype=torch.float64)

    parameters = table(re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE))
    data = table(text.rpartition("Data:")[2].splitlines()[1:])
    y = data[:, 0].log() if name == "Nelson" else data[:, 0]
    answers = parameters[:, :2].T, parameters[:, 2], parameters[:, 3]
    return Problem(MODELS[name], data[:, 1:].squeeze(1), y, *answers)
