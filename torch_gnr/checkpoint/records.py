"""State records as plain values. The saved names stand here, so a field can be renamed freely."""

import dataclasses
from typing import Any

from torch import Tensor

from ..batches.radius import Radius
from ..batches.rates import Rates
from ..curvatures.secant import Pairs
from ..metrics.factors import Block, BlockFactors, Factors
from ..solvers.base import Sample
from ..steppers.contest import Contest
from ..steppers.state import FullBatchState, RunState

# For each kind of record: its class, and the saved name of each field, in the class's order.
_RECORDS: dict[str, tuple[type, str]] = {
    "run": (
        RunState,
        "steps loss changes moving jitter rates single_calls returns_loss tested_at "
        "last_start falls",
    ),
    "full_batch": (
        FullBatchState,
        "gamma first_grad_norm converged_at factors factors_age magnitudes subgradient products "
        "direct sample first_loss contest pairs pairs_metric secant_gamma "
        "sketch_rows last_step",
    ),
    "radius": (Radius, "steps growth first_size size mean_norm mean_slope measured peak_norm"),
    "rates": (Rates, "last peak earlier_peak trusted foreign"),
    "contest": (Contest, "secant challenging turn spent rate gained shrunk unit"),
    "pairs": (Pairs, "vectors gram count sigma"),
    "factors": (Factors, "scale blocks ridge"),
    "block_factors": (BlockFactors, "block inputs outputs density"),
    "block": (Block, "start outputs inputs flipped bias"),
    "sample": (Sample, "leverage blocks grad_norm"),
}
_KINDS = {record: kind for kind, (record, _) in _RECORDS.items()}


class Damaged(ValueError):
    def __init__(self, what: str) -> None:
        super().__init__(
            f"This state_dict is damaged: {what}. Load another checkpoint, or start with a new "
            "optimizer."
        )


def written(value: Any) -> Any:
    """Tensors are shared: a step replaces those of a record, and never changes them."""
    if (kind := _KINDS.get(type(value))) is not None:
        fields = value
        if dataclasses.is_dataclass(value):
            fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        names = _RECORDS[kind][1].split()
        return {"record": kind, **dict(zip(names, map(written, fields), strict=True))}
    return [*map(written, value)] if isinstance(value, list) else value


def read(value: Any) -> Any:
    """A copy that the caller's later changes cannot reach."""
    if isinstance(value, dict):
        if value.get("record") not in _RECORDS:
            raise Damaged(f"it has a record of the unknown kind {value.get('record')!r}")
        record, names = _RECORDS[value["record"]]
        if wrong := {"record", *names.split()} ^ set(value):
            raise Damaged(f"its {value['record']} record lacks or adds {sorted(wrong)}")
        return record(*(read(value[name]) for name in names.split()))
    if isinstance(value, list | tuple):
        return [*map(read, value)]
    return value.detach().clone() if isinstance(value, Tensor) else value
