"""Decides which periodic tasks are due in a step, and runs those that come before it.

The tasks are adapting the step size γ, checking the gradient on the host, and updating the
preconditioner's Kronecker factors. `schedule.py` has their intervals, and says which layers count
as *wide*: their factors are updated every few steps throughout the run.

A *bucket* is a stack of parameters of one shape. It is *loose* if it is stepped by itself, and not
in a *pack*, the flat buffer that small buckets share.
"""

from typing import NamedTuple

from . import preconditioner, schedule, tuning, update
from .buckets import Bucket
from .collectives import run_coalesced
from .model import PackedModel
from .preconditioner import FactorUpdate
from .selection import Selection
from .stages import Gradients


class Due(NamedTuple):
    """What is due in one step."""

    adaptation: bool  # Whether the step adapts the step size γ.
    host_read: bool  # Whether the host checks the gradient, even if that needs a synchronisation.
    # The updates of factors that run eagerly, after that check and before the step.
    updates_before_step: dict[Bucket, FactorUpdate]
    # For each loose bucket, the update of its factors inside the step, if any.
    updates_in_step: list[FactorUpdate | None]


def find_due(selection: Selection, is_compiled: bool) -> Due:
    """Look up which tasks are due in this step.

    A wide layer's factors are updated inside the step, and all others before it. Under
    `torch.compile`, a wide layer's join the others until their early damping has ended, since each
    new damping would compile the step again.
    """
    adaptation = False
    is_any_update_due = False
    for bucket in selection.timed_buckets:
        adaptation |= schedule.is_adaptation_due(bucket.factor_age)
        is_any_update_due |= _is_update_due(bucket)
    host_read = True
    if selection.buckets and selection.has_started:
        host_read = schedule.is_read_due(selection.buckets[0].factor_age)
    if not is_any_update_due:
        return Due(adaptation, host_read, {}, selection.no_factor_updates)

    before_step: dict[Bucket, FactorUpdate] = {}
    in_step: dict[Bucket, FactorUpdate] = {}
    for bucket in selection.buckets:
        if not _is_update_due(bucket) or _can_skip_update(bucket):
            continue
        is_settled = not is_compiled or bucket.factor_age >= tuning.EARLY_DAMPING_STEPS
        updates = in_step if bucket.is_wide and is_settled else before_step
        updates[bucket] = preconditioner.next_factor_update(bucket)
    return Due(
        adaptation=adaptation,
        host_read=host_read or bool(before_step),
        updates_before_step=before_step,
        updates_in_step=[in_step.get(bucket) for bucket in selection.loose],
    )


def _is_update_due(bucket: Bucket) -> bool:
    """Tell whether this step updates the bucket's Kronecker factors."""
    is_sparse = bucket.active_rows is not None
    return schedule.is_update_due(
        bucket.factor_age, bucket.update_interval, bucket.is_wide, is_sparse
    )


def _can_skip_update(bucket: Bucket) -> bool:
    """Tell whether to skip an update from the gradient, since `fisher.py` measures the factors."""
    age = bucket.factor_age
    expiry_age = bucket.entries[0]["graph_age"]  # Of the last measurement from an autograd graph.
    if bucket.is_wide or age >= expiry_age:
        return False
    return not schedule.is_update_due_beside_graph(age, bucket.update_interval)


def run_factor_updates(
    model: PackedModel,
    selection: Selection,
    gradients: Gradients,
    factor_updates: dict[Bucket, FactorUpdate],
) -> None:
    """Update the Kronecker factors of the buckets in `factor_updates` from their gradients."""
    matrices = dict(zip(selection.loose, gradients.matrices, strict=True))
    for pack in selection.packs:
        matrices |= pack.gradients
    computations = [
        update.update_preconditioner(
            bucket, matrices[bucket], model.table_of[bucket], factor_update
        )
        for bucket, factor_update in factor_updates.items()
    ]
    run_coalesced(computations)
