"""The parts of a mini-batch step."""

import math
from collections.abc import Sequence

from torch import Tensor

from .. import tuning
from ..batches.factors import DenseFactors, DiagonalFactors, IdentityFactors, LowRankFactors
from ..batches.stacks import Stack
from ..layout import Group
from ..options import Options
from ..penalties import is_penalised


def running_metric(options: Options) -> str:
    return "kronecker" if options.metric == "auto" else str(options.metric)


def running_factors(options: Options, stack: Stack) -> IdentityFactors:
    """A prox is exact only where B is diagonal, and the user's own takes one step size."""
    like, name, columns = stack.gradient, running_metric(options), stack.gradient.shape[2]
    if name == "identity" or stack.group["penalty"] is not None:
        return IdentityFactors(like)
    if name == "diagonal" or columns == 1 or is_penalised(stack.group):
        return DiagonalFactors(like)
    is_kernel = stack.layers[0].weight.ndim > 2
    dense = columns <= (tuning.DENSE_KERNEL_COLUMNS if is_kernel else tuning.DENSE_COLUMNS)
    return DenseFactors(like) if dense else LowRankFactors(like)


def first_layer(groups: Sequence[Group]) -> Tensor | None:
    """The weight that is taken to read the data, if its few columns may be in any units.

    The columns of a wide one are words or pixels, which are small because they are rare.
    """
    first = next((p for group in groups for p in group["params"] if p.ndim > 1), None)
    return (
        first if first is not None and math.prod(first.shape[1:]) < tuning.DENSE_COLUMNS else None
    )


def first_batch_gamma(size: int) -> float:
    usual = tuning.FIRST_GAMMA * (size / tuning.USUAL_SIZE) ** -tuning.GAMMA_POWER
    return min(usual, tuning.LARGEST_FIRST_GAMMA)
