"""Reads format 1, which kept one flat "memory" entry beside the parameters."""

from typing import Any

from torch import Tensor

from .. import tuning
from ..batches.radius import Radius
from ..batches.rates import Rates
from ..batches.stacks import real
from ..batches.update import ParameterState
from ..metrics.factors import Block, BlockFactors, Factors
from ..solvers.base import Sample
from ..steppers.contest import Contest
from ..steppers.mini_batch import MiniBatchState
from ..steppers.state import FullBatchState, RunState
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
            others = [named.get(f"{label}/{part}") for part in ("outputs", "density")]
            layers.append(BlockFactors(Block(*map(int, label.split(":"))), *read([value, *others])))
    return Factors(read(named["scale"]), layers + loose, read(named.get("ridge", 0.0)))


def run_records(memory: dict[str, Any]) -> tuple[RunState, FullBatchState]:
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
    if first_grad_norm is not None:
        full_batch.contest = Contest(secant=False)  # That format knew only Newton steps.
    if memory["leverage"] is not None:
        full_batch.sample = Sample(*taken("leverage blocks blocks_grad_norm"))
    run = RunState(*taken("steps loss changes moving"))
    run.tested_at, run.rates = run.steps, Rates(trusted=True)
    return run, full_batch


def mini_batch_state(memory: dict[str, Any], parameters: list[Tensor]) -> MiniBatchState:
    """The run keeps its age and its momentum, and each γ starts where a run that old has it.

    That format's factors and means of the loss belong to a rule that read the model's graph. Those
    of the present rule come from the next gradients.
    """
    state, velocity = MiniBatchState(), memory["velocity"]
    if velocity is None:
        return state
    steps = int(memory["batches"].get("steps", 0))
    pieces = velocity.split([size for _, size in memory["moving"]])
    for (index, _), piece in zip(memory["moving"], pieces, strict=True):
        parameter = parameters[index]
        # It was added four times over, where the long mean now makes up four fifths of a step.
        radius = Radius(steps, growth=(1 + steps / tuning.GAIN_STEPS) ** -0.5)
        mean = (piece * (4 / tuning.LONG_SHARE / radius.growth)).view(real(parameter).shape)
        state.parameters[parameter] = ParameterState(mean.clone(), mean, radius)
    return state
