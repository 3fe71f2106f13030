"""The `backward()` calls in one call of the closure, put off so that the graph survives.

Most closures never look at `.grad` after `backward()`, and then those calls never run. For one that
does, for example to clip the gradient, they run at that moment, and keep the graph.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..graph.products import backward
from ..graph.tape import leaves_of
from .gradients import add_optional, has_nonzero_gradient
from .replay import Replay


class NoLoss(ValueError):
    """Raised for a closure that neither returned anything nor called `backward`."""


def checked_loss(loss: object) -> Tensor:
    """Return the loss if it is one real number with a graph, and otherwise raise."""
    if loss is None:
        raise NoLoss("The closure returned None and did not call backward(). Return the loss.")
    if not isinstance(loss, Tensor) or not loss.requires_grad:
        kind = "a detached tensor" if isinstance(loss, Tensor) else f"a {type(loss).__name__}"
        raise ValueError(
            f"The closure's loss is {kind}, which has no graph. Return the loss tensor itself "
            "(no .item(), .detach() or no_grad), or call backward() on it inside the closure."
        )
    if loss.numel() != 1 or loss.is_complex():
        raise ValueError(
            f"The loss must be a real scalar, but has shape {tuple(loss.shape)} and dtype "
            f"{loss.dtype}. Reduce it with .mean() or .sum()."
        )
    return loss


def _as_sequence(value: Any) -> Sequence[Any]:
    """Return a list or a tuple as it is, and anything else in a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def _named_inputs(kwargs: dict[str, Any]) -> Sequence[Any] | None:
    """Return the `inputs` of a `backward` call, or None if it names none."""
    inputs = kwargs.get("inputs")
    if inputs is None:
        return None
    if isinstance(inputs, Tensor | list | tuple):
        return _as_sequence(inputs)
    if isinstance(inputs, Mapping):
        return list(inputs.values())
    # Reading uses up an iterator, and the call may still have to run.
    listed = list(inputs)
    kwargs["inputs"] = listed
    return listed


def _loss_weights(args: tuple[Any, ...], kwargs: dict[str, Any], count: int) -> Sequence[Any]:
    """Return the weight of each of a `backward` call's `count` losses, or None where it has none.

    `Tensor.backward` calls this argument `gradient`, and `autograd.backward` `grad_tensors`.
    """
    weights = args[1] if len(args) > 1 else kwargs.get("gradient", kwargs.get("grad_tensors"))
    if weights is None:
        return [None] * count
    return _as_sequence(weights)


class DeferredBackward:
    """Collects the losses on which a closure calls `backward`, and differentiates them on demand.

    Attributes:
        losses: The scalar losses whose gradients the parameters would hold by now, had each
            `backward` run.
        completed_count: How many of `losses`, from the first, have been differentiated into
            `.grad`.
        gradients: Each parameter's gradient of those losses, before the closure could clip or
            otherwise edit it. It is empty until the first are differentiated.
        has_reached_other_leaves: Whether a leaf that is no parameter of this optimizer has got a
            gradient.
        leaves_out_a_parameter: Whether one of `losses` depends on a parameter that the `inputs` of
            its `backward` do not name.
    """

    def __init__(self, parameters: Sequence[Tensor], replay: Replay) -> None:
        self.losses: list[Tensor] = []
        self.completed_count = 0
        self.gradients: list[Tensor | None] = []
        self.has_reached_other_leaves = False
        self.leaves_out_a_parameter = False
        self._parameters = parameters
        self._replay = replay
        # The closure's own arguments to `backward`.
        self._inputs: Sequence[Tensor] | None = None
        self._create_graph = False

    def hold(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
        """Note a `backward` call with these arguments, in place of running it, and return True.

        Return False if its `inputs` name none of the optimizer's parameters. The caller should
        then run it.
        """
        inputs = _named_inputs(kwargs)
        if inputs is not None:
            if not set(inputs) & set(self._parameters):
                return False
            self._inputs = inputs

        if self.completed_count and not has_nonzero_gradient(self._parameters):
            # The closure has cleared these losses' gradients, so they are no part of the objective.
            del self.losses[: self.completed_count]
            self.completed_count = 0
            self.leaves_out_a_parameter = False

        self._create_graph = bool(kwargs.get("create_graph"))
        losses = _as_sequence(args[0])
        weights = _loss_weights(args, kwargs, len(losses))
        for loss, weight in zip(losses, weights, strict=True):
            scalar = loss if weight is None else (loss * weight.detach()).sum()
            self.losses.append(checked_loss(scalar))
        if inputs is not None:
            left_out = set(self._parameters) - set(inputs)
            self.leaves_out_a_parameter |= not left_out.isdisjoint(leaves_of(losses))
        return True

    def other_leaves(self) -> list[Tensor]:
        """Return the leaves outside this optimizer that the pending `backward` calls reach."""
        pending_losses = self.losses[self.completed_count :]
        if not pending_losses:
            return []
        own_parameters = set(self._parameters)
        reached = self._inputs or leaves_of(pending_losses)
        return [leaf for leaf in reached if leaf not in own_parameters]

    def accumulate(self, leaves: Sequence[Tensor], gradients: Sequence[Tensor | None]) -> None:
        """Add each gradient to its leaf's `.grad`, as `backward` would, but never in place.

        The `.grad` of a leaf outside this optimizer is saved first, so that it can be rewound.
        """
        if not leaves:
            return
        own_parameters = set(self._parameters)
        for leaf, gradient in zip(leaves, gradients, strict=True):
            if gradient is None:
                continue
            if leaf not in own_parameters:
                self._replay.track_gradient(leaf)
                self.has_reached_other_leaves = True
            leaf.grad = gradient.clone() if leaf.grad is None else leaf.grad + gradient

    def run_pending(self) -> None:
        """Run the pending `backward` calls now, and keep the graph.

        A closure that reads `.grad` after `backward()` then finds it there, at the cost of a
        backward pass.
        """
        if self.completed_count == len(self.losses):
            return
        leaves = [*self._parameters, *self.other_leaves()]
        weighted_losses = [
            (loss, torch.ones_like(loss)) for loss in self.losses[self.completed_count :]
        ]
        gradients = backward(weighted_losses, leaves, self._create_graph)
        own_gradients = gradients[: len(self._parameters)]
        if self.completed_count:
            self.gradients = list(map(add_optional, self.gradients, own_gradients))
        else:
            for parameter in self._parameters:
                parameter.grad = None  # The closure need not have cleared it.
            self.gradients = list(own_gradients)
        self.completed_count = len(self.losses)
        self.accumulate(leaves, gradients)
