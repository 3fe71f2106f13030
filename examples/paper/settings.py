"""The format of the files in `configs/experiments/`."""

from typing import Annotated, Literal

from pydantic import Field, PositiveFloat, PositiveInt

from examples.support.config import Settings

Power = Annotated[float, Field(ge=2)]  # The exponent p of a loss ‖residuals‖ᵖ/p.


class Method(Settings):
    """One configuration of GradRegNewton, which gives one line in each plot.

    Attributes:
        label: Names the method in the legend and the printed output.
        curvature: The Hessian or its approximation. "zero" gives a gradient method.
        metric: The norm that steps are measured in. "gram" is AᵀA for the data matrix A, with a
            small ridge because real data makes it singular.
        search: The rule that chooses the step size γ.
        exponent: The `exponent` of `GradientSearch`. Other searches ignore it.
    """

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


class DataProblem(Settings):
    """The settings that all problems on a data matrix A and targets b share.

    Attributes:
        data: The data set.
        rows: How many rows to take from the top of real data (all by default), or to draw.
        columns: How many columns to draw. Real data ignores it.
    """

    data: Literal["random", "a9a", "mushrooms", "mnist"]
    rows: PositiveInt | None = None
    columns: PositiveInt = 100


class SoftMaximum(DataProblem):
    """The soft maximum (log-sum-exp) of Ax − b, with smoothing `mu`."""

    kind: Literal["soft_maximum"]
    mu: PositiveFloat


class PowerNorm(DataProblem):
    """The `p`-th power of the norm of Ax − b."""

    kind: Literal["power_norm"]
    p: Power


class Logistic(DataProblem):
    """Logistic regression, with the signs of b as labels."""

    kind: Literal["logistic"]


class Rosenbrock(Settings):
    """The `p`-th power of the norm of Rosenbrock's residuals. Without `p`, the plain function."""

    kind: Literal["rosenbrock"]
    p: Power | None = None


class Chebyshev(Settings):
    """The `p`-th power of the norm of the Chebyshev residuals, in `dimension` unknowns."""

    kind: Literal["chebyshev"]
    p: Power
    dimension: int = Field(ge=2)


Problem = SoftMaximum | PowerNorm | Logistic | Rosenbrock | Chebyshev


class Experiment(Settings):
    """One file's experiment, in which every method is run on every problem.

    Attributes:
        steps: The most steps that a run may take.
        gap: A run ends once its gap to the optimum has shrunk to this fraction of the first.
        starts: Adds the contour plot of Rosenbrock's residuals, and a map of this many starting
            points along each axis.
        methods: The configurations to compare.
        problems: The objectives, each chosen by its `kind`.
    """

    steps: PositiveInt
    gap: float = Field(1e-10, gt=0, lt=1)
    starts: Annotated[int, Field(ge=2)] | None = None
    methods: list[Method] = Field(min_length=1)
    problems: list[Annotated[Problem, Field(discriminator="kind")]] = Field(min_length=1)
