"""What the schedule asks of one step, and the updates of factors that come before it.

A *bucket* is a stack of parameters of one shape. It is *loose* if it is stepped by itself, and not
in a *pack*, the flat buffer that small buckets share.
"""

from typing import NamedTuple

from . import preconditioner, schedule, tuning, update
from .buckets import Bucket
from .collectives import run_coalesced
from .model import PackedModel
from .preconditioner import Refresh
from .selection import Selection
from .stages import Gradients


class Due(NamedTuple):
    """What is due in one step."""

    adaptation: bool  # Whether the step adapts the step size γ.
    host_read: bool  # Whether the host checks the gradient, even if that needs a synchronisation.
    rare: dict[Bucket, Refresh]  # The updates of factors that come before the step.
    frequent: list[Refresh | None]  # For each loose bucket, its update inside the step, if any.


def find_due(selection: Selection, is_compiled: bool) -> Due:
    """Look up what the schedule asks of this step.

    A compiled graph takes in a wide layer's updates only once their settings have settled.
    """
    adaptation = False
    is_any_update_due = False
    for bucket in selection.timed_buckets:
        adaptation |= schedule.is_adaptation_due(bucket.factor_age)
        is_any_update_due |= _is_update_due(bucket)
    first = selection.buckets[:1]
    host_read = not (first and selection.has_started) or schedule.is_read_due(first[0].factor_age)
    if not is_any_update_due:
        return Due(adaptation, host_read, {}, selection.no_refreshes)

    rare: dict[Bucket, Refresh] = {}
    frequent: dict[Bucket, Refresh] = {}
    for bucket in selection.buckets:
        if not _is_update_due(bucket) or _is_left_to_the_graph(bucket):
            continue
        is_settled = not is_compiled or bucket.factor_age >= tuning.EARLY_DAMPING_STEPS
        updates = frequent if bucket.is_wide and is_settled else rare
        updates[bucket] = preconditioner.refresh_of(bucket)
    return Due(adaptation, host_read or bool(rare), rare, [*map(frequent.get, selection.loose)])


def _is_update_due(bucket: Bucket) -> bool:
    """Tell whether this step updates the bucket's Kronecker factors."""
    is_sparse = bucket.active_rows is not None
    return schedule.is_update_due(
        bucket.factor_age, bucket.update_interval, bucket.is_wide, is_sparse
    )


def _is_left_to_the_graph(bucket: Bucket) -> bool:
    """Tell whether an update can be skipped, since a closure's graph feeds the bucket's factors."""
    age = bucket.factor_age
    is_fed = age < bucket.entries[0]["graph_age"]
    if bucket.is_wide or not is_fed:
        return False
    return not schedule.is_update_due_beside_graph(age, bucket.update_interval)


def refresh_factors(
    model: PackedModel, selection: Selection, gradients: Gradients, due: dict[Bucket, Refresh]
) -> None:
    """Update the Kronecker factors of the buckets in `due` from their gradients."""
    matrices = dict(zip(selection.loose, gradients.matrices, strict=True))
    for pack in selection.packs:
        matrices |= pack.gradients
    computations = [
        update.refresh(bucket, matrices[bucket], model.table_of[bucket], refresh)
        for bucket, refresh in due.items()
    ]
    run_coalesced(computations)
