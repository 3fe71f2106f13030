"""What the schedule asks of one step, and the updates of factors that come before it."""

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

    adaptation: bool
    read: bool  # Whether the host looks at the gradient, even where that means a wait.
    rare: dict[Bucket, Refresh]  # Updates of factors before the step,
    frequent: list[Refresh | None]  # and those inside it, for each loose bucket.


def find_due(selection: Selection, is_compiled: bool) -> Due:
    """Look up the schedule. A graph takes in a wide layer's updates once their settings settle."""
    buckets = selection.buckets
    kinds = [
        (b.entries[0]["factor_age"], b.update_interval, b.is_wide, b.active_rows is not None)
        for b in buckets
    ]
    adaptation = False
    rare: dict[Bucket, Refresh] = {}
    frequent: dict[Bucket, Refresh] = {}
    for kind in dict.fromkeys(kinds):
        age = kind[0]
        adaptation |= schedule.is_adaptation_due(age)
        if not schedule.is_update_due(*kind):
            continue
        is_settled = not is_compiled or age >= tuning.EARLY_DAMPING_STEPS
        for bucket in (b for b, own in zip(buckets, kinds, strict=True) if own == kind):
            side = frequent if bucket.is_wide and is_settled else rare
            side[bucket] = preconditioner.refresh_of(bucket)
    read = (
        bool(rare) or not buckets or not selection.has_started or schedule.is_read_due(kinds[0][0])
    )
    return Due(adaptation, read, rare, [*map(frequent.get, selection.loose)])


def refresh_factors(
    model: PackedModel, selection: Selection, gradients: Gradients, due: dict[Bucket, Refresh]
) -> None:
    """Take the gradients into these buckets' factors."""
    matrices = dict(zip(selection.loose, gradients.matrices, strict=True))
    for pack in selection.packs:
        matrices |= pack.gradients
    computations = [
        update.refresh(bucket, matrices[bucket], model.table_of[bucket], refresh)
        for bucket, refresh in due.items()
    ]
    run_coalesced(computations)
