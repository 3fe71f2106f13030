"""Format 2 of `state_dict`, which holds only tensors and plain values.

`torch.distributed.checkpoint` keeps nothing but the groups and the entries of trainable
parameters, and loads into the keys and shapes that a new optimizer has. So each such parameter has
the same keys whatever the regime, and what varies sits in tuples, which it treats as single values.
The first of them also has "run": the format version, and the records of the engine and steppers.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..engine import Engine
from ..layout import Group, real_size
from ..options import Options, check_group
from . import records, version_1

FORMAT_VERSION = 2


def parameters_of(groups: Sequence[Group]) -> list[Tensor]:
    return list({id(p): p for group in groups for p in group["params"]}.values())


def entries(engine: Engine, groups: Sequence[Group]) -> dict[Tensor, dict[str, Any]]:
    """What goes under each parameter."""
    parameters = parameters_of(groups)
    state: dict[Tensor, dict[str, Any]] = {
        p: {} for p in [p for p in parameters if p.requires_grad] or parameters[:1]
    }
    parts = engine.state, engine.full_batch.state, engine.mini_batch.state
    for entry in list(state.values())[:1]:
        entry["run"] = (FORMAT_VERSION, *map(records.written, parts))
    return state


def finished(state_dict: dict[str, Any]) -> dict[str, Any]:
    for group in state_dict["param_groups"]:
        if group["penalty"] is not None:
            # `torch.load` refuses objects, so the penalty comes from the loading optimizer.
            group["penalty"] = type(group["penalty"]).__name__
    return {**state_dict, "format_version": FORMAT_VERSION}


def _run_of(state_dict: dict[str, Any]) -> Sequence[Any] | None:
    found = (entry.get("run") for entry in state_dict.get("state", {}).values())
    return next(filter(None, found), None)


def _version_of(state_dict: dict[str, Any]) -> int:
    version = state_dict.get("format_version", (_run_of(state_dict) or [None])[0])
    if version is None:
        raise ValueError(
            "This state_dict has no format_version, so GradRegNewton did not write it. "
            "Load the model's weights alone, and start with a new optimizer."
        )
    if version not in (1, FORMAT_VERSION):
        raise ValueError(
            f"This state_dict has format version {version}, and this release of torch-gnr reads "
            f"versions up to {FORMAT_VERSION}. Upgrade torch-gnr."
        )
    return int(version)


def _loaded_group(saved: Group, group: Group) -> Group:
    if saved["penalty"] is not None and group["penalty"] is None:
        raise ValueError(
            f"This state_dict was saved with the penalty {saved['penalty']}, which it cannot "
            "hold. Pass the same penalty to the optimizer before loading."
        )
    check_group({**saved, "params": group["params"], "penalty": group["penalty"]})
    return saved


def loaded(
    state_dict: dict[str, Any], groups: Sequence[Group], options: Options
) -> tuple[Engine, list[Group]]:
    """A new engine, and the saved groups. Raises if they do not fit, and changes nothing."""
    version, engine = _version_of(state_dict), Engine(options)
    saved = state_dict["param_groups"]
    saved = [*map(_loaded_group, saved, groups), *saved[len(groups) :]]
    parts: Sequence[Any] | None = None
    if version == 1 and "memory" in state_dict["state"]:
        parts = version_1.migrated(state_dict["state"]["memory"])
    elif version == FORMAT_VERSION and (run := _run_of(state_dict)):
        parts = records.read(run[1:])
    if parts is not None:
        engine.state, engine.full_batch.state, engine.mini_batch.state = parts
    sizes = dict(enumerate(map(real_size, parameters_of(groups))))
    for index, size in engine.state.moving:
        if sizes.get(index) != size:
            raise ValueError(
                f"This state_dict is for another model: parameter {index} had {size} entries, and "
                f"has {sizes.get(index, 0)} here. Build the optimizer as it was built for saving."
            )
    return engine, saved
