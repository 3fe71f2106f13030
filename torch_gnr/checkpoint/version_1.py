"""Reads format 1, which kept one flat "memory" entry beside the parameters."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..dispatch.detector import StochasticityDetector
from ..full_batch.contest import Contest
from ..full_batch.state import FullBatchState
from ..layout import Group, all_parameters, real
from ..rates import Rates
from .records import Damaged, Record, Saved, check_size, record, written

_KEYS = (
    "steps gamma loss changes first_grad_norm rest moving factors factors_age magnitudes "
    "subgradient products direct leverage blocks blocks_grad_norm batches running_factors "
    "velocity untested curvature"
)
_HORIZON = 12  # These two are the constants of format 3, whose entries this file writes.
_MOMENTUM_SHARE = 0.8


def _factors(named: dict[str, Tensor]) -> Record | None:
    """They were named "<start>:<outputs>:<inputs>:<flipped>:<bias>/<kind>"."""
    blocks = []
    for wanted in ("inputs", "diagonal"):
        for name, value in named.items():
            label, _, kind = name.partition("/")
            if kind == wanted and (kind == "diagonal" or f"{label}/outputs" in named):
                others = [named.get(f"{label}/{k}") for k in ("outputs", "density")]
                others = others if kind == "inputs" else [None, None]
                block = record("block", *map(int, label.split(":")))
                blocks.append(record("block_factors", block, value, *others))
    return record("factors", named["scale"], blocks, named.get("ridge", 0.0)) if named else None


def upgraded(state_dict: dict[str, Any], groups: Sequence[Group], _: float) -> Saved:
    if (memory := state_dict["state"].get("memory")) is None:
        return Saved({}, None, None, Rates(peak=1.0))
    if wrong := set(memory) ^ set(_KEYS.split()):
        raise Damaged(f"its memory lacks or adds {sorted(wrong)}")
    kept = "gamma first_grad_norm factors_age magnitudes subgradient products direct moving"
    full_batch = written(FullBatchState()) | {name: memory[name] for name in kept.split()}
    full_batch.update(converged_at=memory["rest"], factors=_factors(memory["factors"]))
    if memory["first_grad_norm"] is not None:
        full_batch["contest"] = written(
            Contest(secant=False)
        )  # That format knew only Newton steps.
    if memory["leverage"] is not None:
        sample = memory["leverage"], memory["blocks"], memory["blocks_grad_norm"]
        full_batch["sample"] = record("sample", *sample)
    detector = StochasticityDetector(
        memory["steps"], memory["loss"], memory["changes"], tested_at=memory["steps"]
    )
    keys = dict.fromkeys(key for group in state_dict["param_groups"] for key in group["params"])
    entries = _entries(memory, list(keys), all_parameters(groups))
    return Saved(entries, written(detector), full_batch, Rates(peak=1.0))


def _entries(memory: dict[str, Any], keys: list[Any], parameters: list[Tensor]) -> dict[Any, Any]:
    """The run keeps its age and its momentum, whose length gives each tensor its γ.

    That format's factors and means of the loss belong to a rule that read the model's graph. Those
    of the present rule come from the next gradients.
    """
    if memory["velocity"] is None:
        return {}
    steps, entries = int(memory["batches"].get("steps", 0)), {}
    pieces = memory["velocity"].split([size for _, size in memory["moving"]])
    for (index, size), piece in zip(memory["moving"], pieces, strict=True):
        check_size(index, size, parameters[index] if index < len(parameters) else None)
        # It was added four times over. A long mean is about as long as the root of its weight.
        share = math.sqrt(_HORIZON / (steps + _HORIZON))
        gamma = 4 * float(piece.norm()) / (math.sqrt(size) * _MOMENTUM_SHARE * share)
        long = (piece * (-share / piece.norm())).nan_to_num().view(real(parameters[index]).shape)
        entries[keys[index]] = {"long": long, "steps": steps, "gamma": gamma}
    return entries
