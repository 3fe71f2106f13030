"""State records as plain values. The saved names stand here, so a field can be renamed freely."""

import dataclasses
from typing import Any, NamedTuple

from torch import Tensor

from ..dispatch.detector import StochasticityDetector
from ..full_batch.contest import Contest
from ..full_batch.curvatures.secant import Pairs
from ..full_batch.metrics.factors import Block, BlockFactors, Factors
from ..full_batch.solvers.base import Sample
from ..full_batch.state import FullBatchState
from ..layout import real_size
from ..rates import Rates

Record = dict[str, Any]
_DETECTOR = """steps loss changes jitter single_calls returns_loss tested_at last_start falls
    gradient_norm repeats_batches"""
_FULL_BATCH = """gamma first_grad_norm converged_at factors factors_age magnitudes subgradient
    products direct sample first_loss contest pairs pairs_metric secant_gamma sketch_rows last_step
    gammas last_move moving entered_at"""
# For each kind of record: its class, and the saved name of each field, in the class's order.
_RECORDS: dict[str, tuple[type, str]] = {
    "watch": (StochasticityDetector, _DETECTOR),
    "full_batch": (FullBatchState, _FULL_BATCH),
    "contest": (Contest, "secant challenging turn spent rate gained shrunk unit"),
    "pairs": (Pairs, "vectors gram count sigma"),
    "factors": (Factors, "scale blocks ridge"),
    "block_factors": (BlockFactors, "block inputs outputs density"),
    "block": (Block, "start outputs inputs flipped bias"),
    "sample": (Sample, "leverage blocks grad_norm"),
}
_KINDS = {made: kind for kind, (made, _) in _RECORDS.items()}


class Saved(NamedTuple):
    """What a `state_dict` of any format holds, in today's terms. None stands for a new run."""

    entries: dict[Any, Any]
    detector: Record | None = None
    full_batch: Record | None = None
    rates: Rates | None = None


class Damaged(ValueError):
    def __init__(self, what: str) -> None:
        super().__init__(
            f"This state_dict is damaged: {what}. Load another checkpoint, or start with a new "
            "optimizer."
        )


def check_size(index: object, size: int, parameter: Tensor | None) -> None:
    if size != (here := 0 if parameter is None else real_size(parameter)):
        raise ValueError(
            f"This state_dict is for another model: parameter {index} had {size} entries, and "
            f"has {here} here. Build the optimizer as it was built for saving."
        )


def record(kind: str, *values: Any) -> Record:
    return {"record": kind, **dict(zip(_RECORDS[kind][1].split(), values, strict=True))}


def written(value: Any) -> Any:
    """Tensors are shared: a step replaces those of a record, and never changes them."""
    if (kind := _KINDS.get(type(value))) is not None:
        fields = value
        if dataclasses.is_dataclass(value):
            fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return record(kind, *map(written, fields))
    return [*map(written, value)] if isinstance(value, list) else value


def read(value: Any) -> Any:
    """A copy that the caller's later changes cannot reach."""
    if isinstance(value, dict):
        if value.get("record") not in _RECORDS:
            raise Damaged(f"it has a record of the unknown kind {value.get('record')!r}")
        kind, names = _RECORDS[value["record"]]
        if wrong := {"record", *names.split()} ^ set(value):
            raise Damaged(f"its {value['record']} record lacks or adds {sorted(wrong)}")
        return kind(*(read(value[name]) for name in names.split()))
    if isinstance(value, list | tuple):
        return [*map(read, value)]
    return value.detach().clone() if isinstance(value, Tensor) else value
