"""The format of the files in `configs/experiments/`."""

from typing import Annotated, Literal

from pydantic import Field, PositiveFloat, PositiveInt

from examples.support.config import Settings

Power = Annotated[float, Field(ge=2)]


class Method(Settings):
    """The metric "gram" is AᵀA, with a small ridge because real data makes it singular."""

    label: str
    curvature: Literal[
        "hessian",
        "gauss_newton",
        "weighted_gauss_newton",
        "jacobian_gram",
        "rank_one_fisher",
        "fisher",
        "zero",
    ]
    metric: Literal["identity", "gram"] = "identity"
    search: Literal["function", "gradient", "smoothness"] = "function"
    exponent: float = Field(1.0, ge=0, le=1)


class OnData(Settings):
    """`rows` takes the first rows of real data, and `columns` is for random data."""

    data: Literal["random", "a9a", "mushrooms", "mnist"]
    rows: PositiveInt | None = None
    columns: PositiveInt = 100


class SoftMaximum(OnData):
    kind: Literal["soft_maximum"]
    mu: PositiveFloat


class PowerNorm(OnData):
    kind: Literal["power_norm"]
    p: Power


class Logistic(OnData):
    kind: Literal["logistic"]


class Rosenbrock(Settings):
    """Without `p`, the plain function."""

    kind: Literal["rosenbrock"]
    p: Power | None = None


class Chebyshev(Settings):
    kind: Literal["chebyshev"]
    p: Power
    dimension: int = Field(ge=2)


Problem = SoftMaximum | PowerNorm | Logistic | Rosenbrock | Chebyshev


class Experiment(Settings):
    """A run ends once the gap to the optimum has shrunk by `gap`.

    `starts` adds the contour plot of Rosenbrock's residuals, and a map of that many starting
    points along each axis.
    """

    steps: PositiveInt
    gap: float = Field(1e-10, gt=0, lt=1)
    starts: Annotated[int, Field(ge=2)] | None = None
    methods: list[Method] = Field(min_length=1)
    problems: list[Annotated[Problem, Field(discriminator="kind")]] = Field(min_length=1)
