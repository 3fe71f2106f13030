"""Format 4 of `state_dict`, which holds only tensors and plain values.

"state" is `Optimizer.state` itself: see `mini_batch/state.py`. The rest of a run varies in shape,
and `torch.distributed.checkpoint` allows that only among a group's options. So the first group's
"run" is a tuple: the records of the watch and of the one-batch half as JSON, and their tensors.
"""

import json
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..dispatch.dispatcher import Dispatcher
from ..groups import check_group
from ..layout import Group, all_parameters
from ..mini_batch import state as entries
from ..options import Options
from ..protocols import Penalty
from ..rates import Rates
from . import checks, records, version_1, version_2, version_3

FORMAT_VERSION = 4
GROUP_KEYS = {
    "maximize": False,
    "decoupled_weight_decay": False,
    "momentum": 0.0,  # Unused. Cyclic schedulers and fastai write one, and fail if there is none.
    "format_version": FORMAT_VERSION,  # PyTorch's tools keep the groups, and drop the dict's own.
    "rates": tuple(Rates()),
    "run": None,
}
"""Every live group has these. Groups of earlier formats lack some."""


class Loaded(NamedTuple):
    """PyTorch would cast `entries` to the parameters' dtypes, so they are not `for_torch`."""

    dispatcher: Dispatcher
    entries: dict[Tensor, dict[str, Any]]
    penalties: list[Penalty | None]
    for_torch: dict[str, Any]


def finished(dispatcher: Dispatcher, _: object, state_dict: dict[str, Any]) -> dict[str, Any]:
    tensors: list[Tensor] = []

    def set_aside(tensor: Tensor) -> dict[str, int]:
        if tensor.untyped_storage().nbytes() > tensor.nbytes:  # The rest would be saved too.
            tensor = tensor.clone()
        tensors.append(torch.atleast_1d(tensor))  # A full state dict cannot take a new scalar.
        return {"tensor": len(tensors), "dimensions": tensor.ndim}

    text = json.dumps(
        records.written([dispatcher.detector, dispatcher.full_batch.state]), default=set_aside
    )
    state_dict["param_groups"][0]["run"] = (text, *tensors)
    for group in state_dict["param_groups"]:
        if group["penalty"] is not None:
            # `torch.load` refuses objects, so the penalty comes from the loading optimizer.
            group["penalty"] = type(group["penalty"]).__name__
    return {**state_dict, "format_version": FORMAT_VERSION}


def _current(state_dict: dict[str, Any], *_: object) -> records.Saved:
    run = next(filter(None, (group.get("run") for group in state_dict["param_groups"])), None)

    def put_back(found: dict[str, Any]) -> Any:
        tensor = run[found["tensor"]] if run and "tensor" in found else None
        return found if tensor is None else tensor if found["dimensions"] else tensor[0]

    try:
        parts = json.loads(run[0], object_hook=put_back) if run else ()
    except (IndexError, ValueError):
        raise records.Damaged(
            "a part of its run is missing. A run on one batch must be loaded on every rank, "
            "without broadcast_from_rank0"
        ) from None
    return records.Saved(state_dict["state"], *parts)


_READERS: dict[int, Callable[..., records.Saved]] = {
    1: version_1.upgraded,
    2: version_2.upgraded,
    3: _current,
    FORMAT_VERSION: _current,
}


def _from_format_3(saved: records.Saved) -> records.Saved:
    """Upgrade what the readers of formats 1 to 3 return."""
    upgraded = {key: version_3.upgraded_entry(entry) for key, entry in saved.entries.items()}
    detector = saved.detector and {
        "gradient_norm": None,
        "repeats_batches": False,
        **saved.detector,
    }
    full_batch = saved.full_batch and {"entered_at": None, **saved.full_batch}
    return saved._replace(entries=upgraded, detector=detector, full_batch=full_batch)


def upgrade_in_place(state: entries.State, multiplier: float) -> None:
    """Upgrade entries that `ZeroRedundancyOptimizer` has loaded by writing them to the state."""
    if not state or "long" not in next(iter(state.values())):
        return
    old = version_2.entries_of(state, multiplier) if version_2.is_its(state) else state
    state.update({key: version_3.upgraded_entry(entry) for key, entry in old.items()})


def _version_of(state_dict: dict[str, Any]) -> int:
    in_groups = (state_dict.get("param_groups") or [{}])[0].get("format_version")
    in_parts = 2 if version_2.is_its(state_dict.get("state", {})) else in_groups
    if (version := state_dict.get("format_version", in_parts)) is None:
        raise ValueError(
            "This state_dict has no format_version, so GradRegNewton did not write it. "
            "Load the model's weights alone, and start with a new optimizer."
        )
    if version not in _READERS:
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
    saved = {key: group.get(key, value) for key, value in GROUP_KEYS.items()} | saved
    check_group({**saved, "params": group["params"], "penalty": group["penalty"]})
    return saved | {"run": None, "format_version": FORMAT_VERSION, "rates": tuple(saved["rates"])}


def loaded(state_dict: dict[str, Any], groups: Sequence[Group], options: Options) -> Loaded:
    """Raises if it does not fit, and changes nothing."""
    version = _version_of(state_dict)
    saved = _READERS[version](state_dict, groups, options.gamma)
    if version < FORMAT_VERSION:
        saved = _from_format_3(saved)
    dispatcher = Dispatcher(options)
    saved_groups, parameters = state_dict["param_groups"], all_parameters(groups)
    pairs = list(zip(saved_groups, groups, strict=False))
    new_groups = [*(_loaded_group(*pair) for pair in pairs), *saved_groups[len(groups) :]]
    for group in new_groups[: len(groups)]:
        rates = saved.rates or Rates(*group["rates"])
        if version < FORMAT_VERSION:  # That place held another flag.
            rates = rates._replace(warned_of_harm=False)
        group["rates"] = tuple(rates)
    if saved.detector is not None:
        dispatcher.detector, dispatcher.full_batch.state = records.read(
            [saved.detector, saved.full_batch]
        )
    for index, size in dispatcher.full_batch.state.moving:
        records.check_size(index, size, parameters[index] if index < len(parameters) else None)
    named = {k: p for old, g in pairs for k, p in zip(old["params"], g["params"], strict=False)}
    own, others = {}, dict(saved.entries)
    for key in named.keys() & saved.entries.keys():
        entry, parameter = saved.entries[key], named[key]
        checks.check_entry(key, entry, parameter)
        own[parameter] = entries.copied({k: v for k, v in entry.items() if k in entries.KEYS})
        others[key] = {k: v for k, v in entry.items() if k not in entries.KEYS}
    penalties = [old["penalty"] and group["penalty"] for old, group in pairs]
    return Loaded(dispatcher, own, penalties, {"state": others, "param_groups": new_groups})
