"""What a saved entry of the mini-batch state must satisfy before it is loaded."""

from torch import Tensor

from ..graph.internals import local
from ..layout import real
from ..mini_batch.adaptation import Adaptation
from ..mini_batch.state import HISTORY_SHAPE, SAMPLE_ENTRIES, TENSOR_KEYS, Entry
from .records import Damaged


def check_entry(index: object, entry: Entry, parameter: Tensor) -> None:
    """Refuse an entry that belongs to another parameter, or that has NaN or infinity."""
    tensors = {key: entry[key] for key in TENSOR_KEYS if key in entry}
    for key, tensor in tensors.items():
        if not isinstance(tensor, Tensor):
            raise Damaged(f"the {key} of parameter {index} is no tensor")
        if not tensor.is_meta and not local(tensor).isfinite().all():
            raise Damaged(f"the {key} of parameter {index} has NaN or infinity")
    if "adaptation" in tensors and tensors["adaptation"].shape != (len(Adaptation._fields),):
        raise Damaged(f"the adaptation of parameter {index} has the wrong length")
    if "samples" in tensors and tensors["samples"].shape != (2, SAMPLE_ENTRIES):
        raise Damaged(f"the samples of parameter {index} have the wrong shape")
    if "history" in tensors and tensors["history"].shape != HISTORY_SHAPE:
        raise Damaged(f"the history of parameter {index} has the wrong shape")
    if "exp_avg" in tensors and tensors["exp_avg"].shape != real(parameter).shape:
        raise ValueError(
            f"This state_dict is for another model: parameter {index} had the shape "
            f"{tuple(tensors['exp_avg'].shape)}, and has {tuple(real(parameter).shape)} here. "
            "Build the optimizer as it was built for saving."
        )
