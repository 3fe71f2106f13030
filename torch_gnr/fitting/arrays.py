"""Turns what a script passes into tensors, and back into NumPy arrays. NumPy is optional."""

from typing import Any

import torch
from torch import Tensor

from ..numerics import has_float64

_COMPLEX_INPUT_MESSAGE = (
    "curve_fit takes real numbers. Join the real and imaginary parts as points."
)


def as_tensor(value: Any, device: torch.device | None) -> Tensor:
    """Return the numbers in any container as a detached tensor, which may share their memory.

    It is float64, or float32 on a device without float64.
    """
    dtype = torch.float64 if device is None or has_float64(device) else torch.float32
    if isinstance(value, list | tuple) and value and hasattr(value[0], "shape"):
        return torch.stack([as_tensor(part, device) for part in value])
    if hasattr(value, "__array__") and not isinstance(value, Tensor):
        value = _native_array(value)
    if torch.as_tensor(value).is_complex():
        raise TypeError(_COMPLEX_INPUT_MESSAGE)
    tensor = torch.as_tensor(value, dtype=dtype, device=device).detach()
    return tensor.clone() if tensor.is_inference() else tensor


def _native_array(value: Any) -> Any:
    """Return the value as a NumPy array of floats that PyTorch accepts.

    PyTorch takes no array that is reversed, read-only or big-endian, and no data frame.
    """
    import numpy

    array = numpy.asarray(value)
    if array.dtype.kind == "c":
        raise TypeError(_COMPLEX_INPUT_MESSAGE)
    return numpy.require(array, float, ["C_CONTIGUOUS", "WRITEABLE"])


def as_tensor_if_numeric(value: Any, device: torch.device | None) -> Tensor | None:
    """Convert as `as_tensor` does, or return None for an object that holds no array of reals."""
    try:
        return as_tensor(value, device)
    except (RuntimeError, TypeError, ValueError):
        return None


def mask_of(value: Any, like: Tensor) -> Tensor | None:
    """Return which entries a NumPy masked array, or a list with some, hides. Otherwise None.

    `like` is `value` as a tensor, and gives the mask its shape and device.
    """
    if isinstance(value, list | tuple) and value and hasattr(value[0], "shape"):
        masks = [mask_of(part, like[0]) for part in value]
        if all(mask is None for mask in masks):
            return None
        nothing = torch.zeros_like(like[0], dtype=torch.bool)
        return torch.stack([nothing if mask is None else mask for mask in masks])
    if not hasattr(value, "filled"):  # A method of NumPy's masked arrays.
        return None
    return torch.tensor(value.mask.copy(), device=like.device).expand(like.shape)


def as_array(tensor: Tensor) -> Any:
    """Return a NumPy array of the tensor's numbers."""
    return tensor.detach().cpu().numpy()
