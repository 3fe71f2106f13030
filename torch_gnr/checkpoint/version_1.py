"""Converts a `state_dict` of format 1 to format 3, from where `version_3.py` takes it on.

Format 1 has no entry for each parameter. All of its state is in one dict, `state["memory"]`, whose
vectors span the flattened parameters. Its "moving" lists [index, size] for each parameter that they
cover. A *record* is a dataclass as a plain dict; see `records.py`.
"""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..dispatch.detector import StochasticityDetector
from ..full_batch.contest import Contest
from ..full_batch.state import FullBatchState
from ..layout import Group, all_parameters, as_real
from ..rates import LrHistory
from .records import (
    DamagedStateDict,
    Record,
    SavedState,
    check_parameter_size,
    make_record,
    to_plain,
)

_MEMORY_KEYS = {
    "steps",
    "gamma",
    "loss",
    "changes",
    "first_grad_norm",
    "rest",
    "moving",
    "factors",
    "factors_age",
    "magnitudes",
    "subgradient",
    "products",
    "direct",
    "leverage",
    "blocks",
    "blocks_grad_norm",
    "batches",
    "running_factors",
    "velocity",
    "untested",
    "curvature",
}
# These have the same name and meaning in the full-batch record.
_UNCHANGED_KEYS = (
    "gamma",
    "first_grad_norm",
    "factors_age",
    "magnitudes",
    "subgradient",
    "products",
    "direct",
    "moving",
)
_LITERAL_LR_HISTORY = LrHistory(peak=1.0)  # Format 1 never rescales `lr`; see `rates.py`.

_VELOCITY_MULTIPLE = 4  # A step of format 1 adds its velocity this many times over.
# These two belong to format 3, and must not follow changes to the mini-batch update.
_MOMENTUM_HORIZON = 12  # The newest direction has the weight horizon/(steps + horizon).
_MOMENTUM_SHARE = 0.8  # The momentum's share of a step.


def read_state_dict(state_dict: dict[str, Any], groups: Sequence[Group]) -> SavedState:
    """Return the contents of a `state_dict` of format 1, with entries of format 3."""
    memory = state_dict["state"].get("memory")
    if memory is None:
        return SavedState(entries={}, lr_history=_LITERAL_LR_HISTORY)
    mismatched_keys = set(memory) ^ _MEMORY_KEYS
    if mismatched_keys:
        raise DamagedStateDict(f"its memory lacks or adds {sorted(mismatched_keys)}")

    full_batch = _full_batch_record(memory)
    detector = StochasticityDetector(
        steps=memory["steps"],
        last_end_loss=memory["loss"],
        change_bits=memory["changes"],
        last_tested_step=memory["steps"],
    )
    listed_keys = [key for group in state_dict["param_groups"] for key in group["params"]]
    unique_keys = list(dict.fromkeys(listed_keys))
    return SavedState(
        entries=_mini_batch_entries(memory, unique_keys, all_parameters(groups)),
        detector=to_plain(detector),
        full_batch=full_batch,
        lr_history=_LITERAL_LR_HISTORY,
    )


def _full_batch_record(memory: dict[str, Any]) -> Record:
    """Return the record of the full-batch stepper. What format 1 lacks has its default value."""
    record = to_plain(FullBatchState())
    for key in _UNCHANGED_KEYS:
        record[key] = memory[key]
    record["converged_at"] = memory["rest"]
    record["factors"] = _factors_record(memory["factors"])
    if memory["first_grad_norm"] is not None:
        record["contest"] = to_plain(Contest(is_secant=False))  # Format 1 has only Newton steps.
    if memory["leverage"] is not None:
        sample = [memory["leverage"], memory["blocks"], memory["blocks_grad_norm"]]
        record["sample"] = make_record("sample", sample)
    return record


def _factors_record(tensors: dict[str, Tensor]) -> Record | None:
    """Return the record of the metric's Kronecker factors, or None if there are none.

    Beside "scale" and "ridge", format 1 names its tensors "<label>/<kind>". The label describes a
    block of the parameters, as "<start>:<outputs>:<inputs>:<flipped>:<bias>". A layer's block has
    the kinds "inputs", "outputs" and perhaps "density". Any other block has only "diagonal".
    """
    if not tensors:
        return None
    layer_blocks = []
    diagonal_blocks = []
    for name, tensor in tensors.items():
        label, _, kind = name.partition("/")
        if kind == "inputs" and f"{label}/outputs" in tensors:
            outputs = tensors[f"{label}/outputs"]
            density = tensors.get(f"{label}/density")
            layer_blocks.append(_block_factors_record(label, tensor, outputs, density))
        elif kind == "diagonal":
            diagonal_blocks.append(_block_factors_record(label, tensor))
    blocks = layer_blocks + diagonal_blocks
    return make_record("factors", [tensors["scale"], blocks, tensors.get("ridge", 0.0)])


def _block_factors_record(
    label: str, inputs: Tensor, outputs: Tensor | None = None, density: Tensor | None = None
) -> Record:
    """Return the record of one block's factors. A diagonal block has its diagonal as `inputs`."""
    block = make_record("block", [int(number) for number in label.split(":")])
    return make_record("block_factors", [block, inputs, outputs, density])


def _mini_batch_entries(
    memory: dict[str, Any], keys: list[Any], parameters: list[Tensor]
) -> dict[Any, Any]:
    """Return an entry of format 3 for each parameter that has a velocity, by its saved key.

    The step count is kept. The velocity's direction becomes the momentum, and its length gives the
    step size γ, such that the momentum's part of the step stays the same:

        4·velocity = −γ·√size·0.8·momentum

    Format 1's preconditioner and its means of the loss belong to a rule that reads the model's
    graph, so they are dropped. The present rule gets its own from the next gradients.
    """
    if memory["velocity"] is None:
        return {}
    steps = int(memory["batches"].get("steps", 0))
    velocities = memory["velocity"].split([size for _, size in memory["moving"]])
    entries = {}
    for (index, size), velocity in zip(memory["moving"], velocities, strict=True):
        check_parameter_size(index, size, parameters)
        # The norm of a moving average of unit vectors is about the root of the newest one's weight.
        momentum_norm = math.sqrt(_MOMENTUM_HORIZON / (steps + _MOMENTUM_HORIZON))
        step_norm = _VELOCITY_MULTIPLE * float(velocity.norm())
        gamma = step_norm / (math.sqrt(size) * _MOMENTUM_SHARE * momentum_norm)
        momentum = (velocity * (-momentum_norm / velocity.norm())).nan_to_num()
        momentum = momentum.view(as_real(parameters[index]).shape)
        entries[keys[index]] = {"long": momentum, "steps": steps, "gamma": gamma}
    return entries
