"""Validates one parameter's saved entry of `Optimizer.state` before it is loaded."""

from torch import Tensor

from ..graph.internals import local_shard
from ..layout import as_real
from ..mini_batch.adaptation import Adaptation
from ..mini_batch.state import HISTORY_SHAPE, SAMPLE_ENTRIES, TENSOR_KEYS, Entry
from .records import DamagedStateDict

_ADAPTATION_SHAPE = (len(Adaptation._fields),)
_SAMPLES_SHAPE = (2, SAMPLE_ENTRIES)  # Some entries of the last direction, and their average.


def check_entry(index: object, entry: Entry, parameter: Tensor) -> None:
    """Raise if a saved entry is malformed, is not finite, or does not fit the parameter's shape.

    `index` is the parameter's key in the `state_dict`, for the error messages. Missing tensors are
    allowed, since the optimizer fills them in.
    """
    tensors = {key: entry[key] for key in TENSOR_KEYS if key in entry}
    for key, tensor in tensors.items():
        if not isinstance(tensor, Tensor):
            raise DamagedStateDict(f"the {key} of parameter {index} is no tensor")
        if not tensor.is_meta and not local_shard(tensor).isfinite().all():
            raise DamagedStateDict(f"the {key} of parameter {index} has NaN or infinity")

    if "adaptation" in tensors and tensors["adaptation"].shape != _ADAPTATION_SHAPE:
        raise DamagedStateDict(f"the adaptation of parameter {index} has the wrong length")
    if "samples" in tensors and tensors["samples"].shape != _SAMPLES_SHAPE:
        raise DamagedStateDict(f"the samples of parameter {index} have the wrong shape")
    if "history" in tensors and tensors["history"].shape != HISTORY_SHAPE:
        raise DamagedStateDict(f"the history of parameter {index} has the wrong shape")
    if "exp_avg" in tensors and tensors["exp_avg"].shape != as_real(parameter).shape:
        raise ValueError(
            f"This state_dict is for another model: parameter {index} had the shape "
            f"{tuple(tensors['exp_avg'].shape)}, and has {tuple(as_real(parameter).shape)} here. "
            "Build the optimizer as it was built for saving."
        )
