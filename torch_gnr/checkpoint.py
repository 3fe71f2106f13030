"""The format of `state_dict`, which holds only tensors and plain values."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

from .layout import Group, real_size
from .memory import Memory
from .options import check_group

FORMAT_VERSION = 1
MEMORY = "memory"
"""The key in `Optimizer.state`. PyTorch leaves entries alone that no parameter owns."""


def exported(state_dict: dict[str, Any]) -> dict[str, Any]:
    groups = [dict(group) for group in state_dict["param_groups"]]
    for group in groups:
        if group["penalty"] is not None:
            # `torch.load` refuses objects, so the penalty comes from the loading optimizer.
            group["penalty"] = type(group["penalty"]).__name__
    state = {key: dict(value) for key, value in state_dict["state"].items()}
    return {**state_dict, "state": state, "param_groups": groups, "format_version": FORMAT_VERSION}


def check_loadable(state_dict: dict[str, Any], groups: Sequence[Group]) -> None:
    version = state_dict.get("format_version")
    if version is None:
        raise ValueError(
            "This state_dict has no format_version, so GradRegNewton did not write it. "
            "Load the model's weights alone, and start with a new optimizer."
        )
    if version != FORMAT_VERSION:
        raise ValueError(
            f"This state_dict has format version {version}, and this release of torch-gnr reads "
            f"version {FORMAT_VERSION}. Upgrade torch-gnr."
        )
    for saved, group in zip(state_dict["param_groups"], groups, strict=False):
        if saved["penalty"] is not None and group["penalty"] is None:
            raise ValueError(
                f"This state_dict was saved with the penalty {saved['penalty']}, which it cannot "
                "hold. Pass the same penalty to the optimizer before loading."
            )
        check_group({**saved, "params": group["params"], "penalty": group["penalty"]})
    memory = state_dict["state"].get(MEMORY)
    if memory is not None:
        _check_memory(memory, groups)


def _check_memory(memory: dict[str, Any], groups: Sequence[Group]) -> None:
    if wrong := set(memory) ^ {field.name for field in dataclasses.fields(Memory)}:
        raise ValueError(
            f"This state_dict is damaged: its memory lacks or adds {sorted(wrong)}. "
            "Load another checkpoint, or start with a new optimizer."
        )
    sizes = dict(enumerate({id(p): real_size(p) for g in groups for p in g["params"]}.values()))
    for index, size in memory["moving"]:
        if sizes.get(index) != size:
            raise ValueError(
                f"This state_dict is for another model: parameter {index} had {size} entries, and "
                f"has {sizes.get(index, 0)} here. Build the optimizer as it was built for saving."
            )


def detached(state: dict[Any, Any]) -> dict[Any, Any]:
    """A copy that the caller's later changes cannot reach."""
    return {MEMORY: copy.deepcopy(state[MEMORY])} if MEMORY in state else {}
