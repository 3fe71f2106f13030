"""The interfaces that a custom curvature, metric or penalty must implement.

Any object with the right methods will do: it need not inherit from these classes. No method may
modify its arguments in place.
"""

from typing import Protocol, runtime_checkable

from torch import Tensor


@runtime_checkable
class Curvature(Protocol):
    """Interface of a custom curvature: a symmetric positive semidefinite matrix H(x).

    H stands in for the Hessian of the loss. The optimizer adds weight decay to it.

    Vectors are 1-D tensors that hold the trainable parameters in the optimizer's order, as returned
    by `torch.nn.utils.parameters_to_vector`. They must not be modified in-place.
    """

    def product(self, x: Tensor, v: Tensor) -> Tensor:
        """Return the matrix-vector product H(x)·v, with the same shape as `v`.

        During the call, the model's parameters hold the values `x`.
        """


@runtime_checkable
class Metric(Protocol):
    """Interface of a custom metric, or preconditioner: a symmetric positive definite matrix B.

    B defines the norm in which steps are measured. It must not change within a step.

    Vectors are 1-D tensors that hold the trainable parameters in the optimizer's order, as returned
    by `torch.nn.utils.parameters_to_vector`. They must not be modified in-place.
    """

    def multiply(self, v: Tensor) -> Tensor:
        """Return B·v, with the same shape as `v`."""

    def solve(self, v: Tensor) -> Tensor:
        """Return B⁻¹·v, with the same shape as `v`."""


@runtime_checkable
class Penalty(Protocol):
    """Interface of a custom regularizer or constraint: a closed convex function ψ.

    ψ need not be differentiable. It is applied separately to each parameter of its parameter group,
    so `x` has the shape of that parameter. `x` must not be modified in-place.
    """

    def value(self, x: Tensor) -> Tensor | float:
        """Return the scalar ψ(x), which is infinite where `x` violates a constraint."""

    def prox(self, x: Tensor, step: float) -> Tensor:
        """Return the proximal point: the y that minimises step·ψ(y) + ‖y − x‖²/2.

        It has the same shape as `x`.
        """
