"""A `PrivateUse1` backend that wraps CPU tensors, and is as strict as a real device.

It rejects mixed devices and, like MPS, has no float64 and lacks some of `linalg`. It counts kernel
launches and reads by the host. Importing it registers the backend for the life of the process.
"""

import collections

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import (
    _DummyBackendModule,
    _setup_privateuseone_for_python_backend,
)

aten = torch.ops.aten
COUNTS = collections.Counter()
_TRANSFERS = (aten._to_copy.default, aten.copy_.default)
_MISSING = {aten._linalg_eigh, aten.linalg_qr, aten._linalg_svd, aten.cholesky_inverse}
_READS = {aten._local_scalar_dense, aten.nonzero, aten.equal, aten.allclose}


class _Backend(_DummyBackendModule):
    def get_rng_state(self, device):
        return torch.get_rng_state()

    def set_rng_state(self, state, device):
        torch.set_rng_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


_setup_privateuseone_for_python_backend("simulated", _Backend())
DEVICE = torch.device("simulated:0")


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner):
        if inner.dtype == torch.float64:
            raise TypeError("The simulated device has no float64.")
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            inner.shape,
            inner.stride(),
            inner.storage_offset(),
            dtype=inner.dtype,
            device=DEVICE,
        )
        tensor.inner = inner
        return tensor

    def __repr__(self):
        return f"DeviceTensor({self.inner})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        result = _run(func, args, kwargs)
        if func.is_view or func._schema.is_mutable and "foreach" not in func.__name__:
            return return_and_correct_aliasing(func, args, kwargs, result)
        return result


def _mapped(function, value):
    """Apply a function to each leaf of an operator's argument, far quicker than `tree_map`."""
    if isinstance(value, list | tuple):
        return type(value)([_mapped(function, part) for part in value])
    return function(value)


def _on_host(value):
    if isinstance(value, torch.device):
        return torch.device("cpu")
    return value.inner if isinstance(value, DeviceTensor) else value


def _on_device(value):
    return DeviceTensor(value) if isinstance(value, torch.Tensor) else value


def _run(func, args, kwargs):
    if func.overloadpacket in _MISSING:
        raise NotImplementedError(f"The simulated device lacks {func}.")
    leaves = []
    _mapped(leaves.append, [*args, *kwargs.values()])
    tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
    if func not in _TRANSFERS and any(t.is_cpu and t.ndim for t in tensors):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {func}.")
    if func is aten.binary_cross_entropy.default and (args[0].inner - 0.5).abs().max() > 0.5:
        raise SystemExit("As on CUDA, an assertion on the device has ended the process.")
    target = kwargs.get("device") or (args[0].device if func is aten.copy_.default else DEVICE)
    COUNTS["reads"] += target.type == "cpu" or func.overloadpacket in _READS
    COUNTS["launches"] += not func.is_view

    host_kwargs = {name: _mapped(_on_host, value) for name, value in kwargs.items()}
    result = func(*_mapped(_on_host, args), **host_kwargs)
    return result if target.type == "cpu" else _mapped(_on_device, result)


_library = torch.library.Library("aten", "IMPL")
for _factory in (
    *(aten.empty.memory_format, aten.empty_strided.default, aten.arange.default, aten.eye.default),
    *(aten.arange.start, aten.arange.start_step, aten.eye.m),
):
    _library.impl(_factory, lambda *a, _f=_factory, **k: _run(_f, a, k), "PrivateUse1")


def _copy_from(source, target, non_blocking=False):
    _run(aten.copy_.default, (target, source), {})
    return target


_library.impl(aten._copy_from.default, _copy_from, "PrivateUse1")
