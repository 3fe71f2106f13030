"""Reads format 1, which kept one flat "memory" entry beside the parameters."""

from typing import Any

from torch import Tensor

from ..metrics.factors import Block, BlockFactors, Factors
from ..solvers.base import Sample
from ..steppers.state import FullBatchState, MiniBatchState, RunState
from .records import Damaged, read

_KEYS = (
    "steps gamma loss changes first_grad_norm rest moving factors factors_age magnitudes "
    "subgradient products direct leverage blocks blocks_grad_norm batches running_factors "
    "velocity untested curvature"
)


def _factors(named: dict[str, Tensor]) -> Factors | None:
    """They were named "<start>:<outputs>:<inputs>:<flipped>:<bias>/<kind>"."""
    if not named:
        return None
    layers, loose = [], []
    for name, value in named.items():
        label, _, kind = name.partition("/")
        if kind == "diagonal":
            loose.append(BlockFactors(Block(*map(int, label.split(":"))), read(value)))
        elif kind == "inputs" and f"{label}/outputs" in named:
            others = [named.get(f"{label}/{part}") for part in ("outputs", "density", "learned")]
            layers.append(BlockFactors(Block(*map(int, label.split(":"))), *read([value, *others])))
    return Factors(read(named["scale"]), layers + loose, read(named.get("ridge", 0.0)))


def migrated(memory: dict[str, Any]) -> tuple[RunState, FullBatchState, MiniBatchState]:
    if wrong := set(memory) ^ set(_KEYS.split()):
        raise Damaged(f"its memory lacks or adds {sorted(wrong)}")

    def taken(names: str) -> list[Any]:
        return [read(memory[name]) for name in names.split()]

    gamma, first_grad_norm, converged_at = taken("gamma first_grad_norm rest")
    full_batch = FullBatchState(
        gamma,
        first_grad_norm,
        converged_at,
        _factors(memory["factors"]),
        *taken("factors_age magnitudes subgradient products direct"),
    )
    if memory["leverage"] is not None:
        full_batch.sample = Sample(*taken("leverage blocks blocks_grad_norm"))
    renamed = {"bend": "kappa", "restraint": "cap_share"}
    mini_batch = MiniBatchState(**{renamed.get(k, k): v for k, v in memory["batches"].items()})
    mini_batch.factors = _factors(memory["running_factors"])
    mini_batch.velocity, mini_batch.untested, mini_batch.curvature = taken(
        "velocity untested curvature"
    )
    return RunState(*taken("steps loss changes moving")), full_batch, mini_batch
