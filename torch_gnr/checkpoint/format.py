"""The current format of `state_dict`, format 4. It holds only tensors and plain values.

    "state"             `Optimizer.state`, the mini-batch stepper's entry for each parameter;
                        see `mini_batch/state.py`
    "param_groups"      the groups, with the keys of `GROUP_DEFAULTS` beside the user's options
    "format_version"    4

The rest of the state belongs to no single parameter: that of the `StochasticityDetector` and that
of the full-batch stepper. Its shapes vary during a run, and `torch.distributed.checkpoint` allows
that only among a group's options. So it is saved in the first group:

    param_groups[0]["run"] = (json_text, tensor_1, tensor_2, ...)

The JSON is a list of those two records (see `records.py`). Each tensor in them is replaced by
{"tensor": its position in the tuple, "dimensions": its `ndim`}.
"""

import json
from typing import Any

import torch
from torch import Tensor

from ..dispatch.dispatcher import Dispatcher
from ..rates import LrHistory
from . import records

FORMAT_VERSION = 4
GROUP_DEFAULTS = {
    "maximize": False,
    "decoupled_weight_decay": False,
    "momentum": 0.0,  # Unused. Cyclic schedulers and fastai set it, and fail if it is missing.
    "format_version": FORMAT_VERSION,  # PyTorch's tools keep groups, but drop the top-level key.
    "rates": tuple(LrHistory()),  # What is remembered of the group's `lr`; see `rates.py`.
    "run": None,  # It is filled only in a `state_dict`.
}
"""Every live group has these keys. The saved groups of earlier formats lack some."""


def complete_state_dict(state_dict: dict[str, Any], dispatcher: Dispatcher) -> dict[str, Any]:
    """Return the result of `Optimizer.state_dict` in this format. Its groups change in place."""
    state_dict["param_groups"][0]["run"] = _encode_run(dispatcher)
    for group in state_dict["param_groups"]:
        if group["penalty"] is not None:
            # `torch.load` refuses arbitrary objects, so only the name is saved. The penalty itself
            # comes from the optimizer that loads the state.
            group["penalty"] = type(group["penalty"]).__name__
    return {**state_dict, "format_version": FORMAT_VERSION}


def _encode_run(dispatcher: Dispatcher) -> tuple[Any, ...]:
    """Return the "run" tuple, which holds the states of the detector and the full-batch stepper."""
    tensors: list[Tensor] = []

    def replace_by_reference(tensor: Tensor) -> dict[str, int]:
        if tensor.untyped_storage().nbytes() > tensor.nbytes:
            tensor = tensor.clone()  # Saving a view would save all of its storage.
        # A full state dict of `torch.distributed.checkpoint` cannot take a new scalar tensor.
        tensors.append(torch.atleast_1d(tensor))
        position = len(tensors)  # Position 0 is the JSON text.
        return {"tensor": position, "dimensions": tensor.ndim}

    plain = records.to_plain([dispatcher.detector, dispatcher.full_batch.state])
    json_text = json.dumps(plain, default=replace_by_reference)
    return (json_text, *tensors)


def read_state_dict(state_dict: dict[str, Any]) -> records.SavedState:
    """Return the contents of a `state_dict` of format 4 or 3, which have the same "run" tuple."""
    for group in state_dict["param_groups"]:
        if group.get("run"):
            run_records = _decode_run(group["run"])
            return records.SavedState(state_dict["state"], *run_records)
    return records.SavedState(state_dict["state"])


def _decode_run(run: tuple[Any, ...]) -> list[Any]:
    """Return the detector's record and the full-batch stepper's record from the "run" tuple."""

    def resolve_reference(json_object: dict[str, Any]) -> Any:
        tensor = run[json_object["tensor"]] if "tensor" in json_object else None
        if tensor is None:
            return json_object
        was_scalar = not json_object["dimensions"]
        return tensor[0] if was_scalar else tensor

    try:
        return json.loads(run[0], object_hook=resolve_reference)
    except (IndexError, ValueError):
        raise records.DamagedStateDict(
            "a part of its run is missing. A full-batch run must be loaded on every rank, "
            "without broadcast_from_rank0"
        ) from None
