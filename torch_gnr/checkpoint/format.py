"""Format 2 of `state_dict`, which holds only tensors and plain values.

`torch.distributed.checkpoint` keeps nothing but the groups and the entries of trainable
parameters, and loads into the keys and shapes that a new optimizer has. So each such parameter has
the same keys whatever the regime, and what varies sits in tuples, which it treats as single values:

    "short", "long"  The running means of mini-batch steps, in the parameter's shape and sharding.
    "layer"          () or (radius, factors), for the weight of a layer that has taken such steps.
    "run"            The first of them alone: (format version, engine's record, full-batch record).
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..batches.stacks import real
from ..batches.update import ParameterState
from ..engine import Engine
from ..layout import Group, all_parameters, real_size, working_dtype
from ..options import NEWER_GROUP_OPTIONS, Options, check_group
from ..steppers.mini_batch import MiniBatchState, MiniBatchStepper
from . import records, version_1

FORMAT_VERSION = 2
Entries = dict[Tensor, dict[str, Any]]


def _entry(state: ParameterState) -> dict[str, Any]:
    layer = () if state.radius is None else (records.written(state.radius), state.factors)
    return {"short": state.short, "long": state.long, "layer": layer}


def _holders(parameters: list[Tensor]) -> list[Tensor]:
    return [p for p in parameters if p.requires_grad] or parameters[:1]


def live_entries(engine: Engine, groups: Sequence[Group]) -> Entries:
    """For `Optimizer.state`: the keys of the format, with views of the means that are in use."""
    states = engine.batches.stepper.state(copied=False).parameters
    found: Entries = {p: {} for p in _holders(all_parameters(groups))}
    found |= {p: {**_entry(state), "layer": ()} for p, state in states.items()}
    for p in _holders(all_parameters(groups))[:1]:
        found[p]["run"] = ()
    return found


def entries(engine: Engine, groups: Sequence[Group]) -> Entries:
    """What is saved under each parameter. Later steps do not change it."""
    parameters, states = all_parameters(groups), engine.batches.stepper.state().parameters
    holders = _holders(parameters)
    for p in set(holders) - set(states):
        like = real(p.detach()).to(working_dtype([p]))
        states[p] = ParameterState(torch.zeros_like(like), torch.zeros_like(like))
    found = {p: _entry(states[p]) for p in parameters if p in states}
    for p in holders[:1]:
        parts = engine.state, engine.full_batch.state
        found[p]["run"] = (FORMAT_VERSION, *map(records.written, parts))
    return found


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
    saved = {key: group.get(key, False) for key in NEWER_GROUP_OPTIONS} | saved
    check_group({**saved, "params": group["params"], "penalty": group["penalty"]})
    return saved


def _check_size(index: object, size: int, parameter: Tensor | None) -> None:
    if size != (here := 0 if parameter is None else real_size(parameter)):
        raise ValueError(
            f"This state_dict is for another model: parameter {index} had {size} entries, and "
            f"has {here} here. Build the optimizer as it was built for saving."
        )


def _mini_batch_state(state_dict: dict[str, Any], groups: Sequence[Group]) -> MiniBatchState:
    pairs = zip(state_dict["param_groups"], groups, strict=False)
    named = {k: p for saved, g in pairs for k, p in zip(saved["params"], g["params"], strict=False)}
    state = MiniBatchState()
    for key, entry in state_dict["state"].items():
        if missing := {"short", "long", "layer"} - set(entry):
            raise records.Damaged(f"the entry of parameter {key} lacks {sorted(missing)}")
        _check_size(key, entry["long"].numel(), named.get(key))
        if entry["layer"] or entry["long"].any():
            parts = records.read([entry["short"], entry["long"], *entry["layer"]])
            state.parameters[named[key]] = ParameterState(*parts)
    return state


def loaded(
    state_dict: dict[str, Any], groups: Sequence[Group], options: Options
) -> tuple[Engine, list[Group]]:
    """A new engine, and the saved groups. Raises if they do not fit, and changes nothing."""
    version, engine, batches = _version_of(state_dict), Engine(options), MiniBatchState()
    saved, parameters = state_dict["param_groups"], all_parameters(groups)
    saved = [*map(_loaded_group, saved, groups), *saved[len(groups) :]]
    memory = state_dict["state"].get("memory") if version == 1 else None
    if memory is not None:
        engine.state, engine.full_batch.state = version_1.run_records(memory)
    elif version == FORMAT_VERSION and state_dict["state"]:
        if (run := _run_of(state_dict)) is None:
            raise records.Damaged("no parameter's entry has the run's records")
        engine.state, engine.full_batch.state = records.read(run[1:])
        batches = _mini_batch_state(state_dict, groups)
    for index, size in engine.state.moving:
        _check_size(index, size, parameters[index] if index < len(parameters) else None)
    if memory is not None:
        batches = version_1.mini_batch_state(memory, parameters)
    engine.batches.stepper = MiniBatchStepper(options, batches)
    return engine, saved
