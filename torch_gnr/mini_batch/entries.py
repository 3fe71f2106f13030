"""`Optimizer.state[p]`, which is all that this half keeps. Keys that others add are left alone.

Every trainable parameter has `MEANS`, in its shape and sharding. The weight of a layer also has
`NUMBERS`, `FIGURES` and its factors. Which keys and shapes it has follows from the parameters and
the options alone, as `torch.distributed.checkpoint` needs.
"""

from collections.abc import MutableMapping
from typing import Any

import torch
from torch import Tensor

from ..layout import real
from .factors import FACTORS, IdentityFactors
from .radius import NUMBERS, Figures
from .stacks import Layer

Entry = dict[str, Any]
State = MutableMapping[Tensor, Entry]

MEANS = ("short", "long")
FIGURES = Figures._fields
KEYS = frozenset((*MEANS, *FIGURES, *NUMBERS, *FACTORS))


def _fits(entry: Entry, key: str, shape: torch.Size) -> bool:
    return isinstance(entry.get(key), Tensor) and entry[key].shape == shape


def complete(state: State, layer: Layer, kind: type[IdentityFactors], like: Tensor) -> None:
    """Whatever is missing, or no longer fits a resized parameter, starts afresh."""
    for parameter in layer.parameters:
        entry, value = state.setdefault(parameter, {}), real(parameter.detach())
        if not all(_fits(entry, key, value.shape) for key in MEANS):
            forget(entry)
            entry.update({key: torch.zeros_like(value, dtype=like.dtype) for key in MEANS})
    if layer.bias is not None:
        forget(state[layer.bias], KEYS.difference(MEANS))
    entry, shapes = state[layer.weight], kind.shapes(*layer.shape)
    entry.update({key: value for key, value in NUMBERS.items() if key not in entry})
    entry.update({key: like.new_zeros(()) for key in FIGURES if not _fits(entry, key, like.shape)})
    forget(entry, frozenset(FACTORS).difference(shapes))
    if not all(_fits(entry, key, torch.Size(shape)) for key, shape in shapes.items()):
        entry.update(kind.fresh(*layer.shape, like), measured=0)


def forget(entry: Entry, keys: frozenset[str] = KEYS) -> None:
    for key in keys.intersection(entry):
        del entry[key]


def copied(entry: Entry) -> Entry:
    return {k: v.clone() if k in KEYS and isinstance(v, Tensor) else v for k, v in entry.items()}
