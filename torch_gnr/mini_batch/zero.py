"""The communication between the ranks of a `ZeroRedundancyOptimizer`.

Each rank's optimizer has only some of the parameters, but their step size γ depends on the whole
model. Without that wrapper, nothing is communicated.
"""

from typing import Any

from torch import Tensor

from .. import frameworks
from ..graph.internals import local_shard
from ..layout import all_parameters, working_dtype
from .collectives import gather_rows
from .signals import POOLED_TOTALS


def gather(row: Tensor) -> Tensor:
    """Stack one vector from each rank, as (ranks, entries)."""
    wrapper = frameworks.calling_zero_optimizer()
    return gather_rows(row, wrapper.process_group if wrapper else None)


def alone(row: Tensor) -> Tensor:
    """Stack this process's vector alone, as (1, entries): `gather` without ZeRO."""
    return row[None]


def on_any_rank(flag: bool) -> bool:
    """Tell whether any rank's flag is set."""
    wrapper = frameworks.calling_zero_optimizer()
    return flag if wrapper is None else bool(gather(_zeros(wrapper, 1) + flag).any())


def join_without_stepping() -> None:
    """Take part in a step that moves nothing here, so that no other rank waits."""
    if on_any_rank(False):  # Another rank adapts γ in this step.
        gather(_zeros(frameworks.calling_zero_optimizer(), POOLED_TOTALS))


def _zeros(wrapper: Any, length: int) -> Tensor:
    """Make a vector of zeros on the device and in the working dtype of the wrapper's parameters."""
    parameters = all_parameters(wrapper.param_groups)
    return local_shard(parameters[0]).new_zeros(length, dtype=working_dtype(parameters))
