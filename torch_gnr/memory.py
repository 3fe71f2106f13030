"""What the optimizer carries from one step to the next."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .layout import Layout


@dataclass
class Memory:
    """A step works on a copy and replaces tensors, never changes them, so a failure loses nothing.

    Attributes:
        steps: How many steps have been taken.
        gamma: The γ that the next full-batch step starts from.
        loss: The closure's loss where the last step ended, if that was computed.
        changes: Whether the objective had changed, one bit for each recent step, the last lowest.
        first_grad_norm: ‖g‖* where the current objective was first seen.
        rest: The objective and ‖g‖* at which the last step found nothing to gain.
        moving: The index and size of each parameter that the vectors below span.
        factors: Kronecker factors, named as in `metrics.factors`.
        factors_age: Steps since the factors were measured.
        magnitudes: The typical size of each entry, for the diagonal metric.
        subgradient: ψ′ from the last composite step.
        products: How many products the last step took.
        direct: Whether CG has ever taken more products than a direct solve is worth.
        leverage: How unusual each row of a large linear model's data is.
        blocks: The Cholesky factors of the blocks that precondition such a model.
        blocks_grad_norm: ‖g‖* where they were built.
        batches: The running values of the mini-batch regime.
        running_factors: Its factors, averaged over batches.
        velocity: The weighted mean of its steps.
        untested: Its last step, if that was taken on trust.
        curvature: The name of the H that it last measured.
    """

    steps: int = 0
    gamma: float = 1.0
    loss: float | None = None
    changes: int = 1
    first_grad_norm: float | None = None
    rest: list[float] | None = None
    moving: list[list[int]] = field(default_factory=list)
    factors: dict[str, Tensor] = field(default_factory=dict)
    factors_age: int = 0
    magnitudes: Tensor | None = None
    subgradient: Tensor | None = None
    products: int = 0
    direct: bool = False
    leverage: Tensor | None = None
    blocks: Tensor | None = None
    blocks_grad_norm: float = 0.0
    batches: dict[str, float] = field(default_factory=dict)
    running_factors: dict[str, Tensor] = field(default_factory=dict)
    velocity: Tensor | None = None
    untested: Tensor | None = None
    curvature: str = ""

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def resume(cls, saved: dict[str, Any], layout: Layout) -> "Memory":
        """A working copy. Vectors are dropped if other parameters move now."""
        memory = cls(**saved)
        moving = [[slot.index, slot.span.stop - slot.span.start] for slot in layout.slots]
        if memory.moving != moving:
            kept = ("steps", "gamma", "loss", "changes")
            return cls(**{name: getattr(memory, name) for name in kept}, moving=moving)

        def moved(tensor: Tensor) -> Tensor:
            return tensor.to(layout.device, layout.dtype)

        for name, value in vars(memory).items():
            if isinstance(value, Tensor):
                setattr(memory, name, moved(value))
            elif name.endswith("factors") and value and moved(value["scale"]) is not value["scale"]:
                setattr(memory, name, {key: moved(factor) for key, factor in value.items()})
        return memory

    def forget_batches(self) -> None:
        self.batches, self.running_factors, self.velocity = {}, {}, None

    def forget_objective(self) -> None:
        """Drop what holds for one fixed objective only."""
        self.factors = {}
        self.first_grad_norm = self.rest = self.subgradient = self.leverage = self.blocks = None
