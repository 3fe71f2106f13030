"""What a user's own curvature, metric or penalty has to provide.

Vectors are flat: the trainable parameters in the optimizer's order, as by `parameters_to_vector`.
No method may change its arguments.
"""

from typing import Protocol, runtime_checkable

from torch import Tensor


@runtime_checkable
class Curvature(Protocol):
    """A symmetric positive semidefinite H(x). Weight decay is added to it."""

    def product(self, x: Tensor, v: Tensor) -> Tensor:
        """H(x)·v. During the call the model's parameters hold x."""


@runtime_checkable
class Metric(Protocol):
    """A symmetric positive definite B that is constant within a step."""

    def multiply(self, v: Tensor) -> Tensor:
        """B·v."""

    def solve(self, v: Tensor) -> Tensor:
        """B⁻¹·v."""


@runtime_checkable
class Penalty(Protocol):
    """A closed convex ψ, applied to each parameter of its group in that parameter's shape."""

    def value(self, x: Tensor) -> Tensor | float:
        """ψ(x), which is infinite outside a constraint."""

    def prox(self, x: Tensor, step: float) -> Tensor:
        """The y that minimises step·ψ(y) + ‖y − x‖²/2."""
