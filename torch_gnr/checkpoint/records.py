"""Converts the dataclasses and named tuples of the state to plain dicts, and back.

Such a dict is a *record*: {"record": its kind, saved field name: value, ...}. The saved names are
listed here and matched to a class's fields by position. So a field can be renamed without changing
the format, but fields cannot be reordered, added or removed.

The file also has what the readers of all formats share: their result, and their errors.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..dispatch.detector import StochasticityDetector
from ..full_batch.contest import Contest
from ..full_batch.curvatures.secant import SecantPairs
from ..full_batch.metrics.factors import BlockFactors, Factors
from ..full_batch.metrics.layer_blocks import Block
from ..full_batch.solvers.base import SampledSolverState
from ..full_batch.state import FullBatchState
from ..layout import real_size
from ..rates import LrHistory

Record = dict[str, Any]

_DETECTOR_FIELDS = (
    "steps",
    "loss",
    "changes",
    "jitter",
    "single_calls",
    "returns_loss",
    "tested_at",
    "last_start",
    "falls",
    "gradient_norm",
    "repeats_batches",
)
_FULL_BATCH_FIELDS = (
    "gamma",
    "first_grad_norm",
    "converged_at",
    "factors",
    "factors_age",
    "magnitudes",
    "subgradient",
    "products",
    "direct",
    "sample",
    "first_loss",
    "contest",
    "pairs",
    "pairs_metric",
    "secant_gamma",
    "sketch_rows",
    "last_step",
    "gammas",
    "last_move",
    "moving",
    "entered_at",
)
_CONTEST_FIELDS = ("secant", "challenging", "turn", "spent", "rate", "gained", "shrunk", "unit")
# For each kind of record: its class, and the saved name of each field, in the class's order.
_RECORDS: dict[str, tuple[type, tuple[str, ...]]] = {
    "watch": (StochasticityDetector, _DETECTOR_FIELDS),
    "full_batch": (FullBatchState, _FULL_BATCH_FIELDS),
    "contest": (Contest, _CONTEST_FIELDS),
    "pairs": (SecantPairs, ("vectors", "gram", "count", "sigma")),
    "factors": (Factors, ("scale", "blocks", "ridge")),
    "block_factors": (BlockFactors, ("block", "inputs", "outputs", "density")),
    "block": (Block, ("start", "outputs", "inputs", "flipped", "bias")),
    "sample": (SampledSolverState, ("leverage", "blocks", "grad_norm")),
}
_KIND_OF_CLASS = {record_class: kind for kind, (record_class, _) in _RECORDS.items()}


class SavedState(NamedTuple):
    """The contents of a `state_dict`, as the reader of any format returns them.

    Attributes:
        entries: The mini-batch state of each parameter, by its key in the `state_dict`.
        detector: The record of the `StochasticityDetector`, or None for a new run.
        full_batch: The record of the `FullBatchState`, or None for a new run.
        lr_history: The history of `lr` for all groups, or None if each group has its own.
    """

    entries: dict[Any, Any]
    detector: Record | None = None
    full_batch: Record | None = None
    lr_history: LrHistory | None = None


class DamagedStateDict(ValueError):
    """Raised for a `state_dict` that is incomplete or malformed. `what` names the damage."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"This state_dict is damaged: {what}. Load another checkpoint, or start with a new "
            "optimizer."
        )


def check_parameter_size(index: int, saved_size: int, parameters: Sequence[Tensor]) -> None:
    """Raise unless `parameters[index]` has `saved_size` real entries. A missing one has none."""
    size = real_size(parameters[index]) if index < len(parameters) else 0
    if saved_size != size:
        raise ValueError(
            f"This state_dict is for another model: parameter {index} had {saved_size} entries, "
            f"and has {size} here. Build the optimizer as it was built for saving."
        )


def make_record(kind: str, values: Iterable[Any]) -> Record:
    """Return a record of this kind, given the plain values of its fields in order."""
    _, field_names = _RECORDS[kind]
    return {"record": kind, **dict(zip(field_names, values, strict=True))}


def to_plain(value: Any) -> Any:
    """Return `value` with each instance of a listed class replaced by its record, recursively.

    Tensors are not copied. That is safe because a step replaces the tensors of these classes, and
    never changes them in place.
    """
    kind = _KIND_OF_CLASS.get(type(value))
    if kind is not None:
        return make_record(kind, [to_plain(field) for field in _field_values(value)])
    if isinstance(value, list):
        return [to_plain(item) for item in value]
    return value


def _field_values(instance: Any) -> list[Any]:
    """Return the values of the fields of a dataclass or a named tuple, in order."""
    if dataclasses.is_dataclass(instance):
        return [getattr(instance, field.name) for field in dataclasses.fields(instance)]
    return list(instance)


def from_plain(value: Any) -> Any:
    """Undo `to_plain`. Tensors are cloned, so that later changes to `value` have no effect."""
    if isinstance(value, dict):
        return _from_record(value)
    if isinstance(value, list | tuple):
        return [from_plain(item) for item in value]
    if isinstance(value, Tensor):
        return value.detach().clone()
    return value


def _from_record(record: Record) -> Any:
    """Return the instance that a record describes. Raise if its kind or its fields are wrong."""
    kind = record.get("record")
    if kind not in _RECORDS:
        raise DamagedStateDict(f"it has a record of the unknown kind {kind!r}")
    record_class, field_names = _RECORDS[kind]
    mismatched_names = {"record", *field_names} ^ set(record)
    if mismatched_names:
        raise DamagedStateDict(f"its {kind} record lacks or adds {sorted(mismatched_names)}")
    # By position, because the class may have other names for its fields.
    values = [from_plain(record[name]) for name in field_names]
    return record_class(*values)
