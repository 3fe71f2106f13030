"""The `backward()` calls of one closure call: put off, and carried out only if someone looks."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..graph.products import backward
from ..graph.tape import leaves_of
from .replay import Replay


class NoLoss(ValueError):
    """The closure neither returned anything nor called `backward`."""


def checked_loss(loss: object) -> Tensor:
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


def added(total: Tensor | None, term: Tensor | None) -> Tensor | None:
    return term if total is None else total if term is None else total + term


def _as_sequence(value: Any) -> Sequence[Any]:
    return value if isinstance(value, list | tuple) else [value]


class DeferredBackward:
    """`losses` are those whose gradients the parameters would hold by now."""

    def __init__(self, parameters: Sequence[Tensor], replay: Replay) -> None:
        self.losses: list[Tensor] = []
        self.delivered = 0
        self.gradients: list[Tensor | None] = []  # Of the delivered losses, before any clipping.
        self._parameters, self._replay = parameters, replay
        self._inputs: Sequence[Tensor] | None = None
        self._create_graph = self.reaches_others = False

    def hold(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
        """False for a call that is about other tensors alone, and should simply run."""
        if (inputs := kwargs.get("inputs")) is not None:
            if not set(_as_sequence(inputs)) & set(self._parameters):
                return False
            self._inputs = _as_sequence(inputs)
        held = (p.grad is not None and p.grad.any() for p in self._parameters)
        if self.delivered and not any(held):
            del self.losses[: self.delivered]  # The closure has cleared their gradients.
            self.delivered = 0
        self._create_graph = bool(kwargs.get("create_graph"))
        losses = _as_sequence(args[0])
        weights = args[1] if args[1:] else kwargs.get("gradient", kwargs.get("grad_tensors"))
        weights = [None] * len(losses) if weights is None else _as_sequence(weights)
        for loss, weight in zip(losses, weights, strict=True):
            scalar = loss if weight is None else (loss * weight.detach()).sum()
            self.losses.append(checked_loss(scalar))
        return True

    def other_leaves(self) -> list[Tensor]:
        """Those that are not ours, and that `backward()` would have reached."""
        pending, ours = self.losses[self.delivered :], set(self._parameters)
        return [leaf for leaf in self._inputs or leaves_of(pending) if pending and leaf not in ours]

    def accumulate(self, leaves: Sequence[Tensor], gradients: Sequence[Tensor | None]) -> None:
        ours = set(self._parameters if leaves else ())
        for leaf, gradient in zip(leaves, gradients, strict=True):
            if gradient is not None:
                if leaf not in ours:
                    self._replay.track_gradient(leaf)
                    self.reaches_others = True
                leaf.grad = gradient.clone() if leaf.grad is None else leaf.grad + gradient

    def deliver(self) -> None:
        """A closure that reads `.grad` after `backward()` finds it there, at the cost of a pass."""
        if self.delivered == len(self.losses):
            return
        leaves = [*self._parameters, *self.other_leaves()]
        terms = [(loss, torch.ones_like(loss)) for loss in self.losses[self.delivered :]]
        gradients = backward(terms, leaves, self._create_graph)
        for parameter in () if self.delivered else self._parameters:
            parameter.grad = None  # The closure need not have cleared it.
        ours = gradients[: len(self._parameters)]
        self.gradients = [*map(added, self.gradients, ours)] if self.delivered else [*ours]
        self.delivered = len(self.losses)
        self.accumulate(leaves, gradients)
